"""Means from splitting against exact ones.

Each comparison allows 4.5 standard errors. With the slight skew of these errors, a false alarm has a chance of about
1e-4. bench/splitting.py measures the coverage over many seeds.
"""

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.splitting import rounds
from tests.helpers import SWITCHES, outside, published
from tests.splitting.examples import TOGGLE, TWO_WAYS_OUT, birth_death, schlogl, toggle


def exact_means(model):
    solution = gs.exact(model)
    return np.array([solution[state].mean() for state in solution.states])


def reference_means(name):
    return np.array(list(SWITCHES[name]["mean_dwell"].values()))


def agrees(rates, means):
    return bool((abs(rates["mean_dwell"] - means) < 4.5 * rates["mean_dwell_stderr"]).all())


def rates_of(model, precision=0.05, **options):
    return gs.switching_rates(model, precision, seed=1, budget=2e10, progress=False, **options)


@pytest.mark.parametrize(
    ("name", "precision", "exponential"),
    [
        ("gardner", 0.03, [True, False]),
        ("markevich", 0.2, [True, True]),
        ("gene", 0.005, [False, False]),
        ("bursts", 0.005, [False, False]),
    ],
)
def test_the_reference_switches(name, precision, exponential):
    rates = rates_of(published(name), precision)
    assert agrees(rates, reference_means(name))
    assert (rates["mean_dwell_stderr"] <= precision * rates["mean_dwell"]).all()
    assert rates["is_exponential"].values.tolist() == exponential
    np.testing.assert_allclose(rates["rate"] * rates["mean_dwell"], 1)
    assert rates.attrs["warnings"] == [] and rates.attrs["finished"]


def test_quick_returns_count_as_dwells():
    """Some 6% of the toggle's dwells end at once. The mean time from basin to basin would be so much too long."""
    rates = rates_of(TOGGLE, 0.009)
    assert agrees(rates, reference_means("toggle"))
    assert not agrees(rates, reference_means("toggle") / (1 - rates["quick_share"]))
    exact_share = gs.exact(TOGGLE)["a"].cdf(2 * rates["relaxation_time"][0].item())
    np.testing.assert_allclose(rates["quick_share"], exact_share, rtol=0.25)


def test_walkers_are_followed_for_as_long_as_they_may_turn_back():
    """The basin of the starting counts is forgotten within a unit or two of time, but 1% return after five or more."""
    for seed in range(200, 206):
        rates = gs.switching_rates(TOGGLE, 0.5, seed=seed)
        followed = rounds.ARRIVING_MEMORIES * rates["relaxation_time"].min().item()
        assert np.diff(gs.exact(TOGGLE)["a"].cdf([followed, 30])) < 0.003


def test_splitting_saves_a_thousandfold_on_gardners_toggle():
    rates = rates_of(published("gardner"), 0.03).sel(state="u")
    plain_events = SWITCHES["gardner"]["events_per_cycle"] * (rates["mean_dwell"] / rates["mean_dwell_stderr"]) ** 2
    assert plain_events > 1000 * rates.attrs["events"]
    # The levels were put where the chance halves.
    assert 0.4 < rates["level_probability"][-1] ** (1 / (rates.sizes["level"] - 1)) < 0.6


LADDER = gs.Scheme(
    {"a": [f"s{i}" for i in range(15)], "b": [f"s{i}" for i in range(15, 30)]},
    {f"s{i} -> s{i + 1}": 1 if i < 15 else 4 for i in range(29)}
    | {f"s{i + 1} -> s{i}": 4 if i < 14 else 1 for i in range(29)},
)
HARD = {
    "one basin, and both states far from it": birth_death("X <= 10", "X >= 58"),
    "states that touch": birth_death("X < 64", "X >= 64"),
    "a mean of 1e25": birth_death("X <= 30", "X >= 105"),
    "states that begin on the barrier": schlogl("X <= 245", "X >= 250"),
    "a negated condition": birth_death("not (X > 30)", "not (X < 60 and X != 59)"),
    "two ways out": TWO_WAYS_OUT,
    "a state that barely lasts": toggle(b_rate="22/(1 + (A/6)**2)"),
    "a seldom burst that triggers switches": toggle(("-> 40 B", 2e-5)),
    "a slow gate": toggle(("-> Z", "0.02*(1 - Z)"), ("Z ->", "0.02*Z"), b_rate="(40 + 20*Z)/(1 + (A/6)**2)", Z=0),
    "one slow step and no other": gs.Network(
        {"G": 0}, [("-> G", "1e-12*(1 - G)"), ("G ->", "G")], {"off": "G == 0", "on": "G == 1"}
    ),
    "a rare scheme": LADDER,
    "ch82": gs.preset("ch82"),
    "the paper's motor": gs.preset("fig1b"),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_cases(name):
    assert agrees(rates_of(HARD[name], 0.06), exact_means(HARD[name]))


@pytest.mark.parametrize("coordinate", ["A - B", "B - A", "A + B", "log(1 + A)"])
def test_a_users_coordinate_is_used_in_either_sense(coordinate):
    rates = rates_of(TOGGLE, coordinate=coordinate)
    assert agrees(rates, reference_means("toggle"))
    assert all(text in (coordinate, f"-({coordinate})") for text in rates["coordinate"].values)


@pytest.mark.parametrize("coordinate", ["X", "Y"])
def test_a_coordinate_that_is_blind_to_one_of_two_ways_gives_way(coordinate):
    """Along one alone, the mean would be twice too long, with a small error."""
    with pytest.warns(gs.AccuracyWarning, match=f"{coordinate} misses a way out of usual, so max"):
        rates = rates_of(TWO_WAYS_OUT, coordinate=coordinate)
    assert agrees(rates, exact_means(TWO_WAYS_OUT))


def test_thinning_a_crowded_replica_keeps_the_means(monkeypatch):
    usual = rates_of(TOGGLE)
    monkeypatch.setattr(rounds, "crowd_limit", lambda trunks: 8 * trunks)
    thinned = rates_of(TOGGLE)
    assert not thinned.equals(usual) and agrees(thinned, reference_means("toggle"))


def test_a_published_file_with_its_own_names():
    model = gs.read_model(
        outside("outside/biomodels/BIOMD0000000507.xml"), {"u": "U >= 100", "v": "V >= 10 and U <= 2"}, system_size=1
    )
    assert agrees(rates_of(model, coordinate="10*V - U"), reference_means("gardner"))
