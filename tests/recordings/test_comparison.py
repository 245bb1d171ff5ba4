"""`compare`: estimates, confidence intervals, tests and the report."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpuswitch as gs
from gpuswitch.recordings import simulation
from gpuswitch.support.errors import AccuracyWarning
from tests.helpers import FIG1B, FIG3, SELF_REGULATING, recording

FEW_MOLECULES = FIG1B.replace(y0=4, tau=10, alpha_minus=3)  # quick to fit
COIN = gs.Scheme({"cw": ["A"], "ccw": ["B"]}, {"A -> B": "a", "B -> A": "b"}, {"a": 0.2, "b": 0.2})


def motor(y0, tau=15):
    return FIG3.replace(y0=y0, kd=y0 * 3.06 / 2.59, tau=tau, alpha=40, k=1.3)


def is_near(estimate, truth):
    """Return whether the truth is within twice the 95% confidence interval: 3.9 sigma, a false-alarm rate of 1e-4."""
    return abs(np.log(estimate.value / truth)) < np.log(estimate.high / estimate.low)


def has_note(comparison, words):
    return any(words in note for note in comparison.notes)


def cells_of(models, duration):
    return pd.concat([gs.record(each, duration, seed=number).assign(cell=number) for number, each in enumerate(models)])


@pytest.fixture
def few_simulations(monkeypatch):
    monkeypatch.setattr(simulation, "SIMULATIONS", 99)


def test_tau_and_alpha_are_recovered_from_a_wrong_start():
    """Twice a 95% confidence interval is 3.9 sigma: a false-alarm rate of 2e-4."""
    start = FIG1B.replace(tau=10, alpha_minus=5)
    comparison = gs.compare(start, recording(FIG1B, 10**4, seed=1), fit="tau,alpha_minus")
    for name, (value, low, high) in comparison.estimates.items():
        assert abs(np.log(value / FIG1B.parameters[name])) < np.log(high / low) < 0.8
    assert comparison.p_value > 0.002 and comparison.model.tau == comparison.estimates["tau"].value


@pytest.mark.parametrize("ordered", [True, False])
def test_intervals_cover_the_truth_and_are_no_wider_than_they_need_be(ordered, few_simulations):
    """False alarm 1e-3 for each of the two checks."""
    seeds = 40
    estimates = [
        gs.compare(FEW_MOLECULES, recording(FEW_MOLECULES, 1000, seed), "alpha_minus", ordered=ordered, seed=seed + 100)
        for seed in range(seeds)
    ]
    value, low, high = np.log([each.estimates["alpha_minus"] for each in estimates]).T - np.log(3)
    assert ((low > 0) | (high < 0)).sum() <= stats.binom.isf(1e-3, seeds, 0.05)
    assert ((value / ((high - low) / 3.92)) ** 2).sum() > stats.chi2.ppf(1e-3, seeds)


def test_goodness_of_fit_allows_for_correlated_dwells(few_simulations):
    """False alarm 1e-3. Read as independent, the same statistics would condemn the true model."""
    results = [gs.compare(FIG3, recording(FIG3, 3000, seed), seed=seed + 100) for seed in range(40)]
    most = stats.binom.isf(1e-3, len(results), 0.1)
    assert sum(each.p_value <= 0.1 for each in results) <= most
    assert sum(stats.chi2.sf(each.chi_square, each.cells - 2) <= 0.1 for each in results) > most


def test_a_wrong_model_fits_badly_and_is_less_likely():
    dwells = recording(FIG1B, 5000, seed=1)
    right = gs.compare(FIG1B, dwells)
    wrong = gs.compare(FIG1B.replace(alpha_minus=5), dwells)
    assert wrong.p_value <= 0.001 < right.p_value and wrong.log_likelihood < right.log_likelihood - 50


def test_short_dwells_that_were_missed():
    dwells = {state: times[times >= 0.1] for state, times in recording(FIG1B, 5000, seed=1).items()}
    assert gs.compare(FIG1B, dwells).p_value <= 0.001 < gs.compare(FIG1B, dwells, shortest=0.1).p_value
    cut = gs.compare(FIG1B, dwells, shortest=0.2)
    assert cut.left_out["cw"] == (dwells["cw"] < 0.2).sum() and "below 0.2 left out" in str(cut)


def test_the_likelihood_of_independent_exponentials():
    dwells = {"cw": np.random.default_rng(1).exponential(0.5, 500) + 0.1}
    comparison = gs.compare(FIG1B.replace(alpha=0, k=2), dwells, shortest=0.1)
    assert comparison.log_likelihood == pytest.approx(stats.expon(0.1, 0.5).logpdf(dwells["cw"]).sum())


def test_what_the_data_cannot_determine_is_said(few_simulations):
    uncoupled = FEW_MOLECULES.replace(alpha=0)
    comparison = gs.compare(uncoupled, recording(uncoupled, 500, seed=1), fit=["tau", "k_minus"])
    assert comparison.estimates["k_minus"].determined and not comparison.estimates["tau"].determined
    assert "not determined by these data" in str(comparison)


def test_sorted_dwells_have_no_order(few_simulations):
    comparison = gs.compare(FIG1B, {"ccw": np.sort(recording(FIG1B, 500, seed=1)["ccw"])})
    assert not comparison.ordered and "sorted" in comparison.notes[0]


class TestTheInstrument:
    """A true model's p-value is at or below 0.001 once in 1000 times."""

    def test_whole_frames_are_detected_and_allowed_for(self):
        filmed = gs.record(FEW_MOLECULES, 3000, seed=1, frame=0.1)
        filmed.attrs = {}
        found = gs.compare(FEW_MOLECULES, filmed)
        assert found.frame == pytest.approx(0.1) and has_note(found, "whole frames of 0.1") and found.p_value > 0.001
        assert gs.compare(FEW_MOLECULES, filmed, frame=0).p_value <= 0.001

    @pytest.mark.parametrize("frame", [None, 0.25])
    def test_missed_events(self, frame):
        blurred = gs.record(COIN, 3e4, seed=1, frame=frame, resolution=1)
        found, naive = (gs.compare(COIN, blurred, "a,b", resolution=each) for each in (None, 0))
        assert is_near(found.estimates["a"], 0.2) and found.p_value > 0.001 and found.resolution == 1
        assert not is_near(naive.estimates["a"], 0.2) and naive.p_value <= 0.001

    def test_short_records_need_their_censored_dwells(self):
        short = gs.record(COIN, 30, 600, seed=1)
        found = gs.compare(COIN, short, "a,b")
        assert is_near(found.estimates["a"], 0.2) and found.p_value > 0.001 and found.cut_dwells > 1150
        ends_in_a_switch = short["cell"].duplicated(keep="last")
        exits_from_cw = (short["state"][ends_in_a_switch] == "cw").sum()
        time_in_cw = short.query("state == 'cw'")["duration"].sum()
        assert found.estimates["a"].value == pytest.approx(exits_from_cw / time_in_cw, rel=0.01)
        with pytest.warns(gs.AccuracyWarning, match="lack the censored dwells at their ends"):
            assert not is_near(gs.compare(COIN, short.query("complete"), "a,b").estimates["a"], 0.2)

    @pytest.mark.parametrize("detector", [{}, {"frame": 0.5}, {"resolution": 1}, {"frame": 0.5, "resolution": 1}])
    def test_the_distribution_that_is_drawn_is_that_of_the_detector(self, detector, few_simulations):
        """False alarm 1e-4 each."""
        found = gs.compare(COIN, gs.record(COIN, 5e4, seed=1, **detector))
        edges = [0, 1.25, 2.25, 5.25, 15.25, np.inf]
        counts = np.histogram(found.dwells["cw"], edges)[0]
        assert stats.chisquare(counts, counts.sum() * found.bin_probabilities("cw", np.array(edges))).pvalue > 1e-4

    def test_a_share_does_not_depend_on_the_other_bins(self, few_simulations):
        found = gs.compare(COIN, gs.record(COIN, 1000, seed=1), shortest=1)
        assert found.bin_probabilities("cw", [2, 3, 5]) == pytest.approx(-np.diff(np.exp(-0.2 * np.array([1, 2, 4]))))


class TestCells:
    RATES = 0.2 * np.exp(np.linspace(-1, 1, 8))

    def test_cells_that_differ_are_found_out_and_given_their_own_rates(self):
        cells = cells_of([COIN.replace(a=each) for each in self.RATES], 1000)
        pooled = gs.compare(COIN, cells, "a,b")
        own = gs.compare(COIN, cells, "b", per_cell="a")
        assert pooled.heterogeneity <= 0.001 and has_note(pooled, "per_cell") and pooled.recorded_cells == 8
        assert all(is_near(own.per_cell["a"][cell], rate) for cell, rate in enumerate(self.RATES))
        assert is_near(own.estimates["b"], 0.2) and own.p_value > 0.001 and own.heterogeneity > 0.001
        assert own.aic == pytest.approx(2 * 9 - 2 * own.log_likelihood) and own.aic < pooled.aic - 100

    def test_cells_alike_pass(self):
        assert gs.compare(FEW_MOLECULES, gs.record(FEW_MOLECULES, 200, 10, seed=1)).heterogeneity > 0.001

    def test_differences_between_cells_do_not_pass_for_a_slow_regulator(self, few_simulations):
        rates = np.random.default_rng(1).lognormal(0, 0.7, 12)
        found = gs.compare(FEW_MOLECULES, cells_of([COIN.replace(a=1, b=each) for each in rates], 150), "tau")
        assert has_note(found, "per_cell")


class TestOrder:
    def test_the_whole_sequence_is_used_where_it_is_known(self, few_simulations):
        model = FEW_MOLECULES.replace(alpha=2)
        sequence = gs.record(model, 3000, seed=1).query("complete")
        columns = {state: rows["duration"].to_numpy() for state, rows in sequence.groupby("state")}
        whole = gs.compare(model, sequence)
        apart = gs.compare(model, columns)
        singly = gs.compare(model, columns, ordered=False)
        assert (whole.interleaved, apart.interleaved, apart.ordered, singly.ordered) == (True, False, True, False)
        assert whole.log_likelihood == pytest.approx(gs.log_likelihood(model, sequence))
        assert whole.log_likelihood > apart.log_likelihood + 20 > singly.log_likelihood + 40

    def test_columns_keep_their_likelihood(self, few_simulations):
        """As the first release gave it."""
        random = np.random.default_rng(1)
        dwells = {"cw": random.exponential(1, 200), "ccw": random.lognormal(0, 1.5, 200)}
        assert gs.compare(FIG1B, dwells).log_likelihood == pytest.approx(-545.024409177, abs=1e-6)
        assert gs.compare(FIG1B, dwells, shortest=0.1).log_likelihood == pytest.approx(-501.287368044, abs=1e-6)


class TestTheSearch:
    @pytest.mark.parametrize("start", [{"tau": 0.02}, {"tau": 1e7}, {"k_minus": 1e4}, {"k_minus": 1e-5}])
    def test_a_far_start_finds_what_a_near_one_does(self, start, few_simulations):
        dwells = recording(FIG1B, 1000, seed=1)
        (name,) = start
        near, far = (gs.compare(model, dwells, name).estimates[name] for model in (FIG1B, FIG1B.replace(**start)))
        assert far.determined and far == pytest.approx(near, rel=0.02)

    def test_many_molecules_leave_tau_undetermined(self, few_simulations):
        found = gs.compare(motor(1559), recording(motor(1559), 300, seed=1), "tau")
        assert not found.estimates["tau"].determined and found.simulations == 99

    def test_a_limit_of_the_model_is_not_a_finding(self, few_simulations):
        uncoupled = FEW_MOLECULES.replace(alpha=0)
        found = gs.compare(uncoupled, recording(uncoupled, 100, seed=1), "y0")
        assert not found.estimates["y0"].determined and has_note(found, "y0 hit a limit")

    def test_intervals_end_where_the_profile_has_fallen(self, few_simulations, monkeypatch):
        monkeypatch.setattr("gpuswitch.recordings.likelihood.STRETCHES", 1)  # so that nothing widens them
        times = np.random.default_rng(1).exponential(5, 30)
        value, *ends = gs.compare(COIN, {"cw": times}, "a").estimates["a"]
        log_likelihoods = stats.expon.logpdf(times[:, None], scale=1 / np.array([value, *ends])).sum(axis=0)
        assert value == pytest.approx(1 / times.mean(), rel=0.01)
        assert log_likelihoods[0] - log_likelihoods[1:] == pytest.approx(1.92, abs=0.03)


class TestNoTestIsWeakened:
    def test_cycles_of_many_events_are_simulated_in_full(self):
        model = motor(1559, tau=0.5)
        solution = gs.exact(model)
        random = np.random.default_rng(1)
        found = gs.compare(model, {state: random.gamma(2, solution[state].mean() / 2, 1000) for state in model.states})
        assert found.p_value <= 0.001 and found.simulations == 999
        for memory in found.memory.values():  # the model has next to none, and 1000 dwells scatter by 0.032
            assert abs(memory.expected) < 0.007 and memory.scatter == pytest.approx(0.032, rel=0.15)

    def test_a_fit_that_leaves_nothing_to_test_says_so(self):
        found = gs.compare(COIN, {"cw": [1.0] * 9 + [2.0] + [1.0] * 15}, "a", frame=1)
        assert np.isnan(found.p_value) and has_note(found, "not tested") and "chi-square" not in str(found)
        assert has_note(found, "little power")


def test_a_unit_that_differs_is_named(tmp_path, few_simulations):
    path = tmp_path / "motor.csv"
    dwells = gs.record(COIN, 1000, seed=1).query("complete")
    pd.DataFrame({"state": dwells["state"], "duration (ms)": 1e3 * dwells["duration"]}).to_csv(path, index=False)
    for read in (gs.read_recording, gs.read_dwells):
        assert has_note(gs.compare(COIN, read(path)), "in ms") and "--unit s" in str(gs.compare(COIN, read(path)))
        assert not gs.compare(COIN, read(path, unit="s")).notes
    assert has_note(gs.compare(COIN, dwells.assign(duration=1e3 * dwells["duration"])), "--file-unit")


def test_the_report_uses_the_fields_words(few_simulations):
    report = str(gs.compare(COIN, gs.record(COIN, 500, 3, seed=1, frame=0.1, resolution=0.3), "a"))
    for words in ("censored dwells 6,", "frame 0.1, dead time 0.3", "95% confidence interval", " bins, ", "3 cells"):
        assert words in report


def test_a_notebook_shows_the_report_with_names_as_text(few_simulations):
    marked = gs.Scheme({"<b>": ["A"], "off": ["B"]}, {"A -> B": "a", "B -> A": 1}, {"a": 1})
    found = gs.compare(marked, gs.record(marked, 200, seed=1), "a")
    assert "&lt;b&gt; dwells" in found._repr_html_() and "<b>" not in found._repr_html_()
    assert "95% confidence interval" in found._repr_html_() and "AIC" in str(found)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fit": "tua"}, "did you mean 'tau'"),
        ({"fit": "kd"}, "unknown parameter"),
        ({"fit": "tau,tau"}, "twice"),
        ({"fit": "tau", "model": SELF_REGULATING}, "no parameters to fit"),
        ({"shortest": 1e3}, "there are 0 cw dwells of at least 1000"),
        ({"shortest": 0.1, "resolution": 0.1}, "give only one"),
        ({"per_cell": "tau"}, "per_cell needs a recording"),
        ({"dwells": {"cw": [1, -1]}}, "cw dwell 2 is -1"),
        ({"dwells": [1, 2]}, "measured dwells must be like"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(gs.InputError, match=message):
        gs.compare(**({"model": FIG1B, "dwells": recording(FIG1B, 100, seed=1)} | arguments))


class TestOneSettingDoesNotUndoAnother:
    CH82 = gs.preset("ch82")

    @pytest.fixture
    def blurred(self):
        return gs.record(self.CH82, 8000, seed=1, resolution=5e-5)

    def test_shortest_keeps_the_recordings_dead_time(self, blurred):
        """False alarm 2e-3. Without the dead time, the true model is rejected."""
        both = gs.compare(self.CH82, blurred, fit="alpha2", shortest=2e-4)
        assert both.resolution == 5e-5 and both.p_value > 0.002 and is_near(both.estimates["alpha2"], 500)
        assert gs.compare(self.CH82, blurred, shortest=2e-4, resolution=0).p_value <= 0.001

    def test_a_shorter_dead_time_than_the_recordings_is_doubted(self, blurred):
        with pytest.warns(AccuracyWarning, match="has a dead time of 5e-05, but 1e-05 is used"):
            gs.log_likelihood(self.CH82, blurred, resolution=1e-5)

    def test_dwells_with_no_order_are_not_joined_in_silence(self, blurred):
        with pytest.warns(AccuracyWarning, match="said to have no order, but"):
            gs.compare(self.CH82, blurred, resolution=1e-4, ordered=False)


class TestTheTwoSolutionsOfMissedEvents:
    """At a dead time of 1, rates of 0.2 look much like rates of 2.1, most of whose stays are missed."""

    @pytest.mark.parametrize(("start", "other"), [(0.1, r"a = 2\.1"), (3, r"a = 0\.19")])
    def test_where_the_data_cannot_decide_the_other_is_named(self, start, other, few_simulations):
        recording = gs.record(COIN, 3000, seed=1, resolution=1)
        with pytest.warns(AccuracyWarning, match=f"{other}.* fits about as well"):
            comparison = gs.compare(COIN.replace(a=start, b=start), recording, "a,b")
        assert has_note(comparison, "fits about as well") and (comparison.model.a > 1) == (start > 1)

    def test_where_they_can_the_true_one_is_found_from_the_other(self, few_simulations):
        """False alarm 1e-4."""
        comparison = gs.compare(COIN.replace(a=3, b=3), gs.record(COIN, 3e5, seed=1, resolution=1), "a,b")
        assert is_near(comparison.estimates["a"], 0.2) and not has_note(comparison, "fits about as well")

    @pytest.mark.parametrize("seed", range(4))
    def test_two_that_lie_close_together_are_never_confused_in_silence(self, seed, few_simulations):
        """Rates of 0.1 and 0.5 have a rival near 0.55 and 1.5, which no scaling of both alike comes by."""
        recording = gs.record(COIN.replace(a=0.1, b=0.5), 5000, seed=seed, resolution=1.5)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            comparison = gs.compare(COIN.replace(a=3, b=3), recording, "a,b")
        assert is_near(comparison.estimates["a"], 0.1) or has_note(comparison, "fits about as well")
