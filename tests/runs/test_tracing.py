"""`trace` for each kind of model."""

import numpy as np
import pytest
from scipy import stats

import gpuswitch as gs
from gpuswitch.runs import network_trace, trace_events
from tests.helpers import FIG1B
from tests.models.examples import NETWORK, SCHEME

SBML_00020 = {1: (0.95163, 0.97551), 10: (6.3212, 2.5142), 50: (9.9326, 3.1516)}  # t: mean and SD of Y


def worst_deviation_from_sbml(model, traces):
    runs = (gs.trace(model, 50, seed, y_start=0) for seed in range(traces))
    y = np.array([run.y.values[run.time.values.searchsorted(list(SBML_00020)) - 1] for run in runs])
    mean, sd = np.transpose(list(SBML_00020.values()))
    means, variances = stats.ttest_1samp(y, mean), stats.ttest_1samp((y - mean) ** 2, sd**2)
    return np.abs([means.statistic, variances.statistic]).max()


def test_case_00020_of_the_sbml_stochastic_test_suite():
    """Six tests, with a false-alarm rate of 1e-3 in all."""
    limit = stats.norm.isf(1e-3 / 12)
    model = FIG1B.replace(y0=10, tau=10)
    assert worst_deviation_from_sbml(model, 5000) < limit < worst_deviation_from_sbml(model.replace(tau=11), 2000)


def test_each_event_changes_one_thing_by_one():
    trace = gs.trace(FIG1B, 1000, seed=1)
    assert (np.abs(np.diff(trace.x)) + np.abs(np.diff(trace.y)) == 1).all()
    assert trace.time[0] == 0 and (np.diff(trace.time) >= 0).all() and 990 < trace.time[-1] <= 1000


def test_a_longer_trace_continues_a_shorter_one():
    short, long = gs.trace(FIG1B, 20, seed=1), gs.trace(FIG1B, 2000, seed=1)
    assert short.equals(long.isel(event=slice(short.sizes["event"])))


def test_a_start_far_from_the_stationary_range():
    trace = gs.trace(FIG1B.replace(alpha=1), 500, seed=1, y_start=400)
    assert trace.y[0] == 400 and trace.y[-1] < 50


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"duration": 0}, "positive"), ({"duration": 1e12}, "limit"), ({"y_start": -1}, "y_start must be between")],
)
def test_bad_requests(arguments, message):
    with pytest.raises(gs.InputError, match=message):
        gs.trace(FIG1B, **arguments)


def test_a_schemes_trace_follows_its_arrows_at_their_rates():
    """False alarm 1e-3."""
    trace = gs.trace(SCHEME, 100, seed=1)
    names = trace.configuration.values
    waits = np.diff(trace.time)
    assert np.array_equal(np.array(SCHEME.states)[trace.x] == "open", names == "O")
    rates = {"CB": 100, "BC": 500, "BO": 2e3, "OB": 700.5}
    jumps = names[:-1] + names[1:]
    assert set(jumps) == set(rates)
    for jump, rate in rates.items():
        expected = rate * waits[names[:-1] == jump[0]].sum()
        assert abs((jumps == jump).sum() - expected) < stats.norm.isf(1e-3 / 8) * expected**0.5 < 0.06 * expected


def test_a_networks_trace_shows_its_hysteresis():
    trace = gs.trace(NETWORK, 200, seed=1)
    state = -1
    states = []
    for count in trace.X.values:
        if count <= 7:
            state = 0
        elif count >= 13:
            state = 1
        states.append(state)
    assert trace.x.values.tolist() == states and set(states) == {-1, 0, 1}
    assert trace.X[0] == 10 and (np.abs(np.diff(trace.X)) == 1).all()
    assert trace.isel(event=slice(50)).equals(gs.trace(NETWORK, seed=1).isel(event=slice(50)))


@pytest.mark.parametrize("duration", [None, 1000])
def test_extinction_ends_a_trace(duration):
    trace = gs.trace(gs.Network({"X": 3}, [("X ->", "X")], derived={"half": "X/2"}), duration, seed=1)
    assert trace.X.values.tolist() == [3, 2, 1, 0] and trace.half.values.tolist() == [1.5, 1, 0.5, 0]
    assert gs.trace(gs.Network({"X": 0}, [("X ->", "X")]), duration).X.values.tolist() == [0]


def test_a_species_that_clashes_with_a_variable_is_named():
    with pytest.raises(gs.InputError, match="the species time clashes"):
        gs.trace(gs.Network({"time": 3}, [("time ->", "time")]))


def test_a_duration_too_long_to_time_the_first_waits_is_refused():
    decay = gs.Network({"X": 100}, [("X ->", "X")])
    np.testing.assert_allclose(gs.trace(decay, 1e18, seed=1).time, gs.trace(decay, 100, seed=1).time, rtol=1e-12)
    with pytest.raises(gs.InputError, match="waits of 1e-02, and one clock cannot time those"):
        gs.trace(decay, 1e24, seed=1)


@pytest.mark.parametrize(
    "reactions", [[("-> X", 100), ("X ->", "X")], [("X -> 2 X", "2*X"), ("X ->", "X")]], ids=["stationary", "growing"]
)
def test_oversized_network_trace_is_refused_after_the_first_forecast(reactions):
    with pytest.raises(gs.InputError, match=r"duration=1e\+06 needs more than .*: 1e\+06 events reached only"):
        gs.trace(gs.Network({"X": 100}, reactions), 1e6, seed=1)


@pytest.mark.parametrize(
    ("count", "reactions"),
    [
        (10**5, [("X ->", "X")]),
        (10**5, [("X ->", "min(X, 1)")]),
        (10**5, [("X ->", "X"), ("-> X", 1e-6)]),
        (30, [("X -> 2 X", "2*X"), ("X ->", "X + X*X/30")]),
    ],
    ids=["decay", "constant rate", "slows down", "extinction"],
)
def test_forecast_does_not_refuse_a_trace_that_slows_or_ends(count, reactions, monkeypatch):
    monkeypatch.setattr(trace_events, "FIRST_FORECAST_EVENTS", 5000)
    monkeypatch.setattr(network_trace, "MAX_EVENTS", 10**7)
    trace = gs.trace(gs.Network({"X": count}, reactions), 1e9, seed=1)
    assert trace.X[-1] <= 1 and trace.sizes["event"] > 5000
