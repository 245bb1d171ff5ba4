"""The enumeration reaches published switches, follows the probability, and keeps to its limits."""

import re
import signal
import threading

import numpy as np
import pytest
from scipy import stats

import gpuswitch as gs
from gpuswitch.chains import compiled, enumeration
from gpuswitch.chains.forecast import FULL_DEPTH
from gpuswitch.chains.linear_noise import estimate_peak
from gpuswitch.chains.state_space import StateSpace
from gpuswitch.sampler.kernels import KernelChoice, chain_for_table_kernel
from gpuswitch.solver import law
from gpuswitch.support import progress
from gpuswitch.support.interrupts import deferred_interrupts
from gpuswitch.support.memory import memory_limit
from tests.helpers import SWITCHES, published


@pytest.fixture(autouse=True)
def nothing_solved_before(monkeypatch):
    monkeypatch.delenv("GPUSWITCH_MEMORY", raising=False)
    compiled._any_truncation.cache_clear()
    law._solved.cache_clear()


@pytest.fixture
def rounds(monkeypatch):
    """The number of vectors that are explored by the end of each round."""
    explored = []
    analyse = enumeration._ExploredNetwork

    def count_and_analyse(space):
        explored.append(len(space.explored))
        return analyse(space)

    monkeypatch.setattr(enumeration, "_ExploredNetwork", count_and_analyse)
    return explored


def independent(low, high, **means):
    reactions = [each for name, mean in means.items() for each in ((f"-> {name}", mean), (f"{name} ->", name))]
    return gs.Network(means, reactions, {"low": f"X <= {low}", "high": f"X >= {high}"})


@pytest.mark.parametrize("name", ["gardner", "markevich", "toggle", "gene", "bursts"])
def test_a_published_switch_has_its_reference_means(name, rounds):
    truncation = published(name).compile().truncation()
    chain = truncation.stationary
    means = [np.exp(chain.log_mean_dwell(x)) for x in (0, 1)]
    assert means == pytest.approx(list(SWITCHES[name]["mean_dwell"].values()), rel=1e-11)
    assert chain.events_per_cycle == pytest.approx(SWITCHES[name]["events_per_cycle"], rel=1e-9)
    assert truncation.error < 1e-18 and len(rounds) <= 5


def test_the_stated_error_covers_what_is_left_out_of_a_known_distribution():
    truncation = independent(90, 110, X=100, Y=3).compile().truncation()
    chain = truncation.stationary
    x, y = np.mgrid[:400, :100]
    visits = stats.poisson.pmf(x, 100) * stats.poisson.pmf(y, 3) * (103 + x + y) * np.exp(-chain.log_flux)
    visits[chain.labels["X"], chain.labels["Y"]] = 0
    assert truncation.error / 10 < visits.sum() < 1e-18


def test_the_search_keeps_to_a_long_thin_peak(rounds):
    """The peak is some 40 times as long in X as in Y, and a breadth-first search would go equally far in both."""
    chain = independent(1950, 2050, X=2000, Y=1).compile().truncation().stationary
    kept = np.unique(np.column_stack(list(chain.labels.values())), axis=0)
    assert rounds[-1] < 1.5 * len(kept)


def test_large_bursts_are_followed(rounds):
    """The mean of Y is that of any chain with these rates: what is made, times the lifetime."""
    reactions = [("-> 200 Y", 0.02), ("Y ->", "Y/50"), ("-> G", "1 - G"), ("G ->", "G*(0.02 + Y/20)")]
    network = gs.Network({"Y": 3, "G": 0}, reactions, {"on": "G == 1", "off": "G == 0"})
    chain = network.compile().truncation().stationary
    assert chain.joint @ chain.labels["Y"] == pytest.approx(200, rel=1e-11)
    assert rounds[-1] < 4 * chain.size


def test_exploring_a_copy_leaves_the_original_as_it_was():
    space = StateSpace(published("toggle").compile().dwell_program())
    space.explore(np.zeros(1, int), 100)
    before = space.graph().rates
    space.copy().explore(np.setdiff1d(np.arange(len(space.counts)), space.explored), 1000)
    assert len(space.explored) == 100 and (space.graph().rates != before).nnz == 0


@pytest.mark.parametrize(
    "network", [gs.preset("ring"), independent(3, 7, X=5, A=5, B=5, C=5, D=5, E=5)], ids=["ring", "six species"]
)
def test_a_hopeless_network_is_refused_early_with_the_other_way(network, rounds):
    with pytest.raises(gs.InputError, match=r"fit in 8 GB.*GPUSWITCH_MEMORY.*`gpuswitch run MODEL`"):
        gs.exact(network)
    assert rounds[-1] < 15_000


def make_cascade(mean):
    reactions = [("-> A", mean), ("A ->", "A"), ("-> B", "A"), ("B ->", "B"), ("-> C", "B"), ("C ->", "C")]
    return gs.Network(dict.fromkeys("ABC", mean), reactions, {"low": f"C <= {mean}", "high": f"C >= {1.25 * mean}"})


@pytest.mark.parametrize("network", [make_cascade(200), independent(99_700, 100_300, X=10**5, Y=10**5)], ids=["3", "2"])
def test_peak_much_wider_than_the_explored_counts_is_refused_early(network, rounds):
    with pytest.raises(gs.InputError, match="fit in 8 GB"):
        gs.exact(network)
    assert rounds[-1] < 15_000


def test_peak_size_estimate_matches_the_enumeration():
    network = independent(90, 110, X=100, Y=100)
    program = network.compile().dwell_program()
    space = StateSpace(program)
    space.explore(np.zeros(1, int), 1500)
    chain = network.compile().truncation().stationary
    vector_count = len(np.unique(np.column_stack(list(chain.labels.values())), axis=0))
    assert 0.5 < estimate_peak(program, space, FULL_DEPTH).vector_count / vector_count < 1


def test_divergent_count_is_refused_early(rounds):
    reactions = [("-> X", "1 + 1/(1 + Y)"), ("X ->", "X"), ("-> Y", 1)]
    with pytest.raises(gs.InputError, match="fit in 8 GB"):
        gs.exact(gs.Network({"X": 0, "Y": 0}, reactions, {"low": "X == 0", "high": "X > 2"}))
    assert rounds[-1] < 100_000


def test_a_network_that_looks_hopeless_but_is_bounded_is_solved(monkeypatch):
    """Thirteen independent gates, of which the first is watched."""
    monkeypatch.setenv("GPUSWITCH_MEMORY", "1GB")
    names = [f"G{i}" for i in range(13)]
    reactions = [each for name in names for each in ((f"-> {name}", f"2*(1 - {name})"), (f"{name} ->", name))]
    solution = gs.exact(gs.Network(dict.fromkeys(names, 0), reactions, {"off": "G0 == 0", "on": "G0 == 1"}))
    assert solution.off.mean() == pytest.approx(0.5, rel=1e-12) and solution.cut_error == 0


def test_the_limit_that_a_refusal_suggests_lets_the_network_be_solved(monkeypatch):
    monkeypatch.setenv("GPUSWITCH_MEMORY", "20MB")
    with pytest.raises(gs.InputError, match="fit in 20 MB") as refusal:
        gs.exact(published("gene"))
    monkeypatch.setenv("GPUSWITCH_MEMORY", re.search(r"GPUSWITCH_MEMORY=(\w+)", str(refusal.value))[1])
    assert gs.exact(published("gene")).low.mean() == pytest.approx(SWITCHES["gene"]["mean_dwell"]["low"], rel=1e-11)


@pytest.mark.parametrize(("text", "limit"), [("", 8e9), ("16GB", 16e9), (" 1.5 g", 1.5e9), ("512MiB", 2**29)])
def test_ways_to_write_the_limit(text, limit, monkeypatch):
    monkeypatch.setenv("GPUSWITCH_MEMORY", text)
    assert memory_limit() == limit


@pytest.mark.parametrize("text", ["16", "lots", "-1GB", "0GB"])
def test_a_limit_that_makes_no_sense_is_named(text, monkeypatch):
    monkeypatch.setenv("GPUSWITCH_MEMORY", text)
    with pytest.raises(gs.InputError, match="GPUSWITCH_MEMORY must be an amount of memory with its unit"):
        gs.exact(published("bursts"))


def test_a_state_that_is_never_reached_is_named():
    with pytest.raises(gs.InputError, match=r"state high is never reached from X = \d+, Y = \d+, or so seldom"):
        gs.exact(independent(0, 10**6, X=1, Y=1))


def test_the_kernel_depends_neither_on_the_limit_nor_on_what_was_solved_before(monkeypatch):
    monkeypatch.setattr(compiled, "BRIEF_MEMORY", 2e6)
    monkeypatch.setenv("GPUSWITCH_MEMORY", "100GB")
    large = published("toggle").compile()
    assert chain_for_table_kernel(large, KernelChoice("table")) is large.truncation()
    assert chain_for_table_kernel(large, KernelChoice()) is None

    monkeypatch.setenv("GPUSWITCH_MEMORY", "0.1MB")
    assert chain_for_table_kernel(published("bursts").compile(), KernelChoice()) is not None


def test_a_sample_of_switches_that_are_far_too_rare_is_refused_with_their_cost():
    with pytest.raises(gs.InputError, match=r"8\.52e\+?27 events.*no machine can finish"):
        gs.sample(published("markevich"), 10)


def test_a_long_solve_shows_progress_unless_it_is_silenced(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    with progress.quiet_solver():
        gs.exact(published("toggle"))
    assert capsys.readouterr().err == ""
    gs.exact(published("bursts"))
    assert "enumerating" in capsys.readouterr().err


def test_an_interrupt_that_a_sweep_puts_off_stops_the_solves_on_its_threads(sigint_heeded):
    has_begun, is_signalled, outcomes = threading.Event(), threading.Event(), []

    def solve():
        with progress.solving():
            has_begun.set()
            is_signalled.wait()
            try:
                outcomes.append(gs.exact(published("toggle")))
            except KeyboardInterrupt:
                outcomes.append("stopped")

    thread = threading.Thread(target=solve)
    with pytest.raises(KeyboardInterrupt), deferred_interrupts():
        thread.start()
        has_begun.wait()
        signal.raise_signal(signal.SIGINT)
        is_signalled.set()
        thread.join()
    assert outcomes == ["stopped"]
