"""Results describe the regime that the starting counts lead to, and any other regime is named."""

import warnings

import numpy as np
import pytest
from scipy import special

import gpuswitch as gs
from gpuswitch.support.errors import AccuracyWarning
from tests.differential.dense import DenseNetwork
from tests.models.examples import GATE, MARKED_GENE, NETWORK, POPULATION

pytestmark = pytest.mark.filterwarnings("error::gpuswitch.support.errors.AccuracyWarning")

THRESHOLDS = {
    "species": {"X": 100},
    "reactions": POPULATION["reactions"][:2],
    "states": {"low": "X <= 90", "high": "X >= 110"},
    "parameters": {"size": 100},
}


def solved_with_warning(network, words):
    with pytest.warns(AccuracyWarning, match=words):
        solution = gs.exact(network)
    return [solution[state].mean() for state in solution.states]


def test_a_population_that_all_but_never_dies_out_is_not_described_as_extinct():
    means = solved_with_warning(gs.Network(**POPULATION), r"once in 2.8e12 cycles for another regime, around X = 0")
    immortal = POPULATION | {"reactions": [*POPULATION["reactions"], ("-> X", "1 if X == 0 else 0")]}
    assert means == pytest.approx(DenseNetwork(**immortal, most=300).means(1e30).dwells, rel=1e-9)
    assert means[0] == pytest.approx(0.9944, abs=1e-4)


@pytest.mark.parametrize("keywords", [POPULATION, THRESHOLDS], ids=["gene", "thresholds"])
@pytest.mark.parametrize("kernel", ["table", "direct"])
def test_both_kernels_sample_that_population_and_pass(keywords, kernel):
    """False alarm 1e-3 for each. The extinct population, or one that is 10% larger, must be told apart."""
    network = gs.Network(**keywords)
    extinct = gs.Network(**POPULATION | {"species": {"X": 0, "G": 0}})
    wrong = extinct if keywords is POPULATION else network.replace(size=110)
    with pytest.warns(AccuracyWarning, match=r"once in \d\.\de12 cycles"):
        run = gs.sample(network, 1e5, seed=1, kernel=kernel, progress=False)
        assert gs.verify(run).passed
        assert not gs.verify(run, wrong).passed


def test_the_figure_for_dying_out_is_that_of_a_dense_solve():
    network = gs.Network(**THRESHOLDS)
    truth = DenseNetwork(**THRESHOLDS, most=300).means(1e30)
    assert solved_with_warning(network, "once in 1.4e12 cycles.* stops switching there") == pytest.approx(
        truth.dwells, rel=1e-8
    )
    assert network.compile().truncation().departures == pytest.approx(truth.dead_ends, rel=1e-3)


def test_a_run_that_would_see_the_population_die_out_is_refused():
    network = gs.Network(**POPULATION).replace(size=60)
    with pytest.warns(AccuracyWarning), pytest.raises(gs.InputError, match=r"1e9 samples would .* Ask for at most 1e7"):
        gs.sample(network, 1e9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (POPULATION, r"stays around X = 27, G = \d for only about .* cycles, .* close the way out"),
        (THRESHOLDS | {"states": {"low": "X <= 25", "high": "X >= 35"}}, r"never left .* after about .* close the way"),
    ],
    ids=["it goes on switching", "it stops"],
)
def test_a_population_that_soon_dies_out_is_refused_with_a_way_round(keywords, message):
    with pytest.raises(gs.InputError, match=message):
        gs.exact(gs.Network(**keywords).replace(size=30))


def test_the_way_round_works():
    reactions = [POPULATION["reactions"][0], ("X ->", "X + X*X/size if X > 1 else 0"), *POPULATION["reactions"][2:]]
    keywords = POPULATION | {"reactions": reactions, "parameters": {"size": 30}}
    solution = gs.exact(gs.Network(**keywords))
    assert solution.off.mean() == pytest.approx(DenseNetwork(**keywords, most=200).means(1e30).dwells[0], rel=1e-9)


def test_a_second_regime_beyond_the_enumerated_counts_is_named():
    reactions = [("-> X", "1000*(0.05 + 4*X**2/(X**2 + 1500**2))"), ("X ->", "X")]
    network = gs.Network({"X": 60}, reactions, {"low": "X <= 50", "high": "X >= 62"})
    means = solved_with_warning(network, r"less than once in 1e60 cycles for another regime, around X = 3,397")
    # The passages of a birth-death chain that is reflected below the barrier.
    x = np.arange(400)
    births = 1000 * (0.05 + 4 * x**2 / (x**2 + 1500**2))
    weights = np.exp(np.append(0, np.cumsum(np.log(births[:-1]))) - special.gammaln(x + 1))
    below = np.cumsum(weights)[50:62]
    flux = (weights * births)[50:62]
    assert means == pytest.approx([sum(below / flux), sum((weights.sum() - below) / flux)], rel=1e-9)


def test_a_second_regime_of_two_species_is_named():
    reactions = [("-> A", "200/(1 + (B/15)**3)"), ("-> B", "200/(1 + (A/15)**3)"), ("A ->", "A"), ("B ->", "B")]
    network = gs.Network({"A": 200, "B": 0}, reactions, {"low": "A <= 190", "high": "A >= 210"})
    solved_with_warning(network, r"another regime, around A = 0, B = 200.* nearly all of the time")


def test_escapes_that_underflow_leave_the_trimming_on():
    truncation = NETWORK.compile().truncation()
    assert truncation.stationary.size < 100 and 0 < truncation.error < 1e-18


@pytest.mark.parametrize(
    ("flip", "off_time", "words"),
    [(1e-6, 20 / 11, None), (1e-10, 20 / 11, "long-run average over both"), (1e-15, 1.0, "which they leave out")],
)
def test_a_slow_exchange_is_averaged_only_while_some_run_could_see_it(flip, off_time, words):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        solution = gs.exact(gs.Network(**MARKED_GENE).replace(flip=flip))
    assert solution.off.mean() == pytest.approx(off_time, rel=1e-5)
    assert [words in str(each.message) for each in raised] == ([True] if words else [])


def test_a_start_that_leads_to_either_of_two_regimes_is_refused():
    reactions = [("U -> M", "U"), ("U ->", "U"), *MARKED_GENE["reactions"][:2]]
    with pytest.raises(gs.InputError, match=r"by chance it ends up .* probability 0.5"):
        gs.exact(gs.Network({"U": 1, "M": 0, "G": 0}, reactions, GATE))


@pytest.mark.parametrize("name", ["fig1a", "fig1b", "fig3", "ch82", "motors", "schlogl"])
def test_no_preset_has_a_doubt(name):
    assert gs.exact(gs.preset(name)).warnings == []
