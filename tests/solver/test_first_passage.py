"""First-passage times against closed forms, a dense solve and the sampler."""

import json
import math

import numpy as np
import pytest
from scipy import integrate, stats

import gpuswitch as gs

DECAY = gs.Network({"X": 5}, [("X ->", "X")])
pytestmark = pytest.mark.filterwarnings("error")


def branching(birth, death, start):
    return gs.Network({"X": start}, [("X -> 2 X", f"{birth}*X"), ("X ->", f"{death}*X")])


def test_five_molecules_that_decay_take_137_sixtieths():
    time = gs.first_passage(DECAY, "X == 0")
    t = np.geomspace(1e-3, 30, 40)
    assert time.mean() == pytest.approx(137 / 60, rel=1e-13)
    assert time.var() == pytest.approx(sum(1 / n**2 for n in range(1, 6)), rel=1e-12)
    np.testing.assert_allclose(time.cdf(t), (-np.expm1(-t)) ** 5, rtol=1e-8)
    assert (time.probability, time.cut_error, time.warnings) == (pytest.approx(1, abs=1e-15), 0, [])


def test_a_threshold_in_pure_production_has_a_gamma_distribution():
    time = gs.first_passage(gs.Network({"X": 0}, [("-> 3 X", 2)]), "X >= 200")
    t = np.linspace(15, 70, 12)
    np.testing.assert_allclose(time.pdf(t), stats.gamma.pdf(t, 67, scale=0.5), rtol=1e-6)


@pytest.mark.parametrize("goal", [20, 60, 120])
def test_a_rare_count_takes_the_time_of_the_birth_death_formula(goal):
    """The mean times reach 1e82."""
    time = gs.first_passage(gs.Network({"X": 0}, [("-> X", 10), ("X ->", "X")]), f"X >= {goal}")
    n = np.arange(goal)
    assert time.mean() == pytest.approx((stats.poisson.cdf(n, 10) / stats.poisson.pmf(n, 10)).sum() / 10, rel=1e-10)
    assert time.probability == pytest.approx(1, abs=1e-13)


def test_extinction_below_the_critical_point_is_certain():
    time = gs.first_passage(branching(0.9, 1, 3), "X == 0")
    t = np.geomspace(0.1, 100, 12)
    np.testing.assert_allclose(time.cdf(t), (np.expm1(-0.1 * t) / (0.9 * np.exp(-0.1 * t) - 1)) ** 3, rtol=1e-7)
    assert time.cut_error < 1e-15


def test_a_population_that_may_escape_dies_out_as_one_with_its_rates_swapped():
    with pytest.warns(gs.AccuracyWarning, match=r"not certain.* probability 0\.125,.* 0\.875 leave the enumerated"):
        time = gs.first_passage(branching(2, 1, 3), "X == 0")
    assert time.probability == pytest.approx(1 / 8, rel=1e-13)
    swapped = integrate.quad(lambda t: 1 - (np.expm1(-t) / (np.exp(-t) / 2 - 1)) ** 3, 0, 60, epsabs=1e-12)[0]
    assert time.mean() == pytest.approx(swapped, rel=1e-10)


@pytest.mark.parametrize("capacity", [30, 400])
def test_a_population_with_a_capacity_is_not_taken_for_one_that_escapes(capacity):
    """It dies out at once or after up to 1e52, and the few late ends set the mean."""
    network = gs.Network({"X": 1}, [("X -> 2 X", "2*X"), ("X ->", f"X + X*X/{capacity}")])
    n = np.arange(1.0, 6 * capacity)
    deaths = n + n * n / capacity
    expected = np.exp(np.cumsum(np.log(np.append(1, 2 * n[:-1]) / deaths))).sum()
    time = gs.first_passage(network, "X == 0")
    assert time.probability == pytest.approx(1, abs=1e-12) and time.mean() == pytest.approx(expected, rel=1e-9)


def test_commitment_to_one_of_two_fates_has_the_gamblers_probability_and_time():
    network = gs.Network({"A": 3, "B": 7}, [("A -> B", "1 if A*B > 0 else 0"), ("B -> A", "1 if A*B > 0 else 0")])
    with pytest.warns(gs.AccuracyWarning, match=r"0\.7 get to counts from which it cannot hold, such as A = 0, B = 10"):
        time = gs.first_passage(network, "B == 0")
    assert time.probability == pytest.approx(0.3, rel=1e-13)
    assert time.mean() == pytest.approx((100 - 9) / 3 / 2, rel=1e-13)


def test_another_fate_that_goes_on_for_ever_is_no_obstacle():
    reactions = [("S -> A", "S"), ("S -> B", "3*S"), ("-> X", "5*B"), ("X ->", "X")]
    with pytest.warns(gs.AccuracyWarning, match=r"probability 0\.25,"):
        time = gs.first_passage(gs.Network({"S": 1, "A": 0, "B": 0, "X": 0}, reactions), "A > 0 and X == 0")
    assert time.mean() == pytest.approx(1 / 4, rel=1e-13)


@pytest.mark.parametrize("seed", range(5))
def test_random_networks_agree_with_a_dense_solve(seed):
    make, feed, lose_a, lose_b = np.random.default_rng(seed).uniform(0.5, 2, 4).round(3)
    reactions = [("A -> 2 A", f"{make}*A if A < 12 else 0"), ("A -> B", f"{feed}*A*(9 - B)/9")]
    reactions += [("A ->", f"{lose_a}*A/3"), ("B ->", f"{lose_b}*B")]
    cells = [(a, b) for a in range(1, 13) for b in range(6)]
    generator = np.zeros((len(cells), len(cells)))
    arriving = np.zeros(len(cells))
    for i, (a, b) in enumerate(cells):
        jumps = {(a + 1, b): make * a * (a < 12), (a - 1, b + 1): feed * a * (9 - b) / 9}
        for target, rate in (jumps | {(a - 1, b): lose_a * a / 3, (a, b - 1): lose_b * b}).items():
            generator[i, i] -= rate
            arriving[i] += rate * (target[1] == 6)
            if target in cells:
                generator[i, cells.index(target)] += rate
    chances = np.linalg.solve(-generator, arriving)
    start = cells.index((4, 0))
    with pytest.warns(gs.AccuracyWarning, match="not certain"):
        time = gs.first_passage(gs.Network({"A": 4, "B": 0}, reactions), "B >= 6")
    assert time.probability == pytest.approx(chances[start], rel=1e-9)
    assert time.mean() == pytest.approx(np.linalg.solve(-generator, chances)[start] / chances[start], rel=1e-9)


def test_the_sampler_finds_as_many_extinct_by_each_time():
    """False alarm 4e-6. A birth rate that is 5% higher is rejected."""
    times = np.array([0.5, 1, 2, 4, 8, 16])

    def network(birth):
        reactions = [("X -> 2 X", f"{birth}*X"), ("X ->", "X + X*X/10")]
        return gs.Network({"X": 2}, reactions, derived={"extinct": "1 if X == 0 else 0"})

    run = gs.ensemble(network(1.5), times, 1e5, seed=1, progress=False).sel(species="extinct")
    for birth, is_right in ((1.5, True), (1.575, False)):
        z = (gs.first_passage(network(birth), "extinct > 0").cdf(times) - run.count_mean) / run.count_mean_stderr
        assert (abs(z).max() < 5) == is_right


def test_states_and_species_that_cannot_matter_are_ignored():
    reactions = [("X -> W", "X"), ("-> Y", "100*(1 + X)"), ("Y ->", "Y/100")]
    network = gs.Network({"X": 5, "Y": 0, "W": 0}, reactions, {"low": "Y < 3", "high": "Y > 9"})
    time = gs.first_passage(network, "X == 0")
    assert time.configurations == 5 and time.mean() == pytest.approx(137 / 60)


@pytest.mark.parametrize(
    ("model", "condition", "message"),
    [
        (DECAY, "X > 2", r"holds at the starting counts already \(X = 5\)"),
        (DECAY, "X > 5", "never holds: it is true at no counts"),
        (DECAY, "X", "must compare counts"),
        (DECAY, "Y == 0", "Y"),
        (DECAY, "X = 0", "=="),
        (DECAY, 0, "must be a text"),
        (gs.preset("fig1b"), "Y == 0", "this is a Model"),
        (gs.Network({"X": 5, "Y": 1}, [("X ->", "X")]), "Y == 0", "no reaction changes"),
        (gs.Network({"X": 0}, [("X -> 2 X", "X")]), "X > 5", "never holds"),
        (gs.Network({"X": 0}, [("-> X", "2.5 - X")]), "X > 5", r"is negative \(-0.5\) at X = 3"),
        (gs.Network({"X": 0}, [("-> X", 1), ("X ->", "X")]), "X > 115", "beyond double precision"),
        (gs.Network({"X": 0}, [("-> X", 1), ("X ->", "X")]), "X > 999", "beyond double precision"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_with_its_cause(model, condition, message):
    with pytest.raises(gs.InputError, match=message):
        gs.first_passage(model, condition)


def test_too_many_configurations_are_refused_with_another_way(monkeypatch):
    monkeypatch.setenv("GPUSWITCH_MEMORY", "50MB")
    with pytest.raises(gs.InputError, match=r"too many more.*gpuswitch ensemble"):
        gs.first_passage(gs.preset("ring"), "active == 34")


def test_a_fault_beyond_the_goal_does_not_matter():
    time = gs.first_passage(gs.Network({"X": 0}, [("-> X", "2.5 - X")]), "X == 3")
    assert time.mean() == pytest.approx(1 / 2.5 + 1 / 1.5 + 2)


def test_the_command_reports_and_draws(cli, tmp_path):
    (tmp_path / "decay.toml").write_text('reactions = [["X ->", "k*X"]]\nspecies = {X = 5}\nparameters = {k = 1}')
    done = cli("first-passage", "decay.toml", "X == 0", "--set", "k=2", "--plot", "time.png", "--json")
    facts = json.loads(done.out)
    assert facts["mean"] == pytest.approx(137 / 120) and (tmp_path / "time.png").stat().st_size > 5000
    assert facts["quantiles"]["0.5"] == pytest.approx(-math.log(1 - 0.5**0.2) / 2)
    assert "mean 2.283333333" in cli("first-passage", "decay.toml", "X == 0").out
    assert cli("first-passage", "decay.toml", "X == 5").status == 2


def test_a_state_that_is_never_left_points_here():
    reactions = [("X -> 2 X", "X"), ("X ->", "1.1*X")]
    for states in ({"low": "X <= 2", "high": "X >= 4"}, {"dead": "X == 0", "alive": "X >= 1"}):
        with pytest.raises(gs.InputError, match=r"never left.*gpuswitch first-passage"):
            gs.exact(gs.Network({"X": 5}, reactions, states))


def compute_sir_mean(susceptible_count, infection_rate, recovery_rate, infected_count):
    """Return the mean duration of an outbreak, by backward recursion over its acyclic state graph."""
    total_count = susceptible_count + infected_count
    means = [0.0] * (total_count + 2)
    for susceptible in range(susceptible_count + 1):
        previous_means, means = means, [0.0] * (total_count + 2)
        infection = infection_rate * susceptible
        for infected in range(1, total_count - susceptible + 1):
            weighted_sum = infection * previous_means[infected + 1] + recovery_rate * means[infected - 1]
            means[infected] = (1 / infected + weighted_sum) / (infection + recovery_rate)
    return means[infected_count]


def make_sir_network(size):
    return gs.Network({"S": size, "I": 5}, [("S + I -> 2 I", f"0.5*S*I/{size}"), ("I ->", "0.2*I")])


@pytest.mark.parametrize("size", [30, 120, 300])
def test_closed_epidemic_always_ends(size):
    passage = gs.first_passage(make_sir_network(size), "I == 0")
    assert passage.probability == pytest.approx(1, abs=1e-13)
    assert passage.mean() == pytest.approx(compute_sir_mean(size, 0.5 / size, 0.2, 5), rel=1e-11)


@pytest.mark.parametrize(
    ("network", "condition"),
    [
        (make_sir_network(10**6), "I == 0"),
        (gs.Network({"X": 1}, [("X -> 2 X", "2*X"), ("X ->", "X + X*X/1e12")]), "X == 0"),
        (gs.Network({"X": 1}, [("X -> 2 X", "2*X if X != 5e6 else 0"), ("X ->", "X")]), "X == 0"),
        (branching(1, 1, 1), "X == 0"),
    ],
    ids=["large outbreak", "distant capacity", "distant barrier", "critical"],
)
def test_unproved_escape_is_withheld(network, condition, monkeypatch):
    monkeypatch.setenv("GPUSWITCH_MEMORY", "200MB")
    with pytest.raises(gs.InputError, match=r"may still meet the condition later.*GPUSWITCH_MEMORY.*multiply"):
        gs.first_passage(network, condition)


def test_extinction_beyond_double_precision_is_withheld_and_the_suggested_bound_works():
    def make_network(factor):
        return gs.Network({"X": 1}, [("X -> 2 X", f"2*X*{factor}"), ("X ->", f"(X + X*X/2000)*{factor}")])

    with pytest.raises(gs.InputError, match=r"beyond double precision.*\(1 if X < N else 0\)"):
        gs.first_passage(make_network("1"), "X == 0")
    with pytest.warns(gs.AccuracyWarning, match="not certain"):
        passage = gs.first_passage(make_network("(1 if X < 100 else 0)"), "X == 0")
    ratios = np.cumprod((1 + np.arange(1, 100) / 2000) / 2)
    assert passage.probability == pytest.approx(ratios.sum() / (1 + ratios.sum()), rel=1e-12)


def test_escape_of_a_difference_of_counts_has_the_random_walk_values():
    with pytest.warns(gs.AccuracyWarning, match="diverge"):
        passage = gs.first_passage(gs.Network({"A": 0, "B": 0}, [("-> A", 1), ("-> B", 3)]), "A >= B + 4")
    assert (passage.probability, passage.mean()) == pytest.approx((3.0**-4, 2), rel=1e-12)


@pytest.mark.parametrize("threshold", [150, 250, 300])
def test_rarely_entered_regime_sets_the_mean_or_is_withheld(threshold):
    """The high state is entered with a probability below 1e-30, and lies beyond the first round."""
    reactions = [("X -> 2 X", f"2*X*X/({threshold} + X)"), ("X ->", "X + X*X/3500")]
    counts = np.arange(1.0, 8000)
    births, deaths = 2 * counts**2 / (threshold + counts), counts + counts**2 / 3500
    expected = np.exp(np.cumsum(np.log(np.append(1, births[:-1]) / deaths))).sum()
    network = gs.Network({"X": 1}, reactions)
    if threshold == 150:  # the mean is 3e197
        with pytest.raises(gs.InputError, match="beyond double precision"):
            gs.first_passage(network, "X == 0")
    else:
        assert expected > 1e3 and gs.first_passage(network, "X == 0").mean() == pytest.approx(expected, rel=1e-9)


def test_standard_deviation_is_finite_where_the_variance_overflows():
    passage = gs.first_passage(gs.Network({"X": 0}, [("-> X", 1), ("X ->", "X")]), "X > 105")
    assert passage.mean() > 1e160 and passage.std() == pytest.approx(passage.mean(), rel=1e-10)


def test_quantile_far_below_the_mean_is_found():
    passage = gs.first_passage(gs.Network({"X": 1}, [("X -> 2 X", "2*X"), ("X ->", "X + X*X/900")]), "X == 0")
    assert passage.mean() > 1e110
    assert passage.cdf(passage.ppf(0.05)) == pytest.approx(0.05, rel=1e-8)
