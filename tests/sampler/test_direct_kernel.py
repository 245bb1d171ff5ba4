"""Generated kernels on every backend: rare reactions, rates, sizes, and trajectories that go wrong."""

import math
import re
from bisect import bisect_left
from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import accumulate
from threading import Event

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuswitch as gs
from gpuswitch.sampler import pilot
from gpuswitch.sampler.batch import Batch
from gpuswitch.sampler.cpu import worker
from gpuswitch.sampler.cuda.steps import step_for
from gpuswitch.sampler.direct.tables import NetworkFault
from gpuswitch.sampler.plain.follower import Follower
from tests import reference
from tests.cuda.host_build import HostStream
from tests.helpers import log_uniform, on_cpu
from tests.sampler.cases import MIXED, TOP, Case
from tests.sampler.examples import (
    FACTORS,
    FAULTS,
    SINK,
    dwell_tables,
    ensemble_tables,
    fork_network,
    random_network,
)
from tests.sampler.running import NO_TABLE, on_stream
from tests.sampler.scripts import Script

RATE_ERROR = 4e-6  # relative: the bound that the docs state
RARE = {"first": [1e-12, 0.3, 0.1, 0.6], "inside": [0.3, 0.1, 1e-12, 0.6], "last": [0.3, 0.1, 0.6, 1e-12]}


@cache
def _fork(rates, half):
    return dwell_tables(fork_network(rates, half), cycles=1)


def reaction_at(run, rates, half, draw):
    """Return the number of the reaction that fires when event `half` has this 64-bit draw."""
    return run(Batch(_fork(tuple(rates), half), Script(half, draw), 0, 1)).events - half - 5


@cache
def first_draw_beyond(place, half, reaction):
    """Return the least draw that fires a later reaction, found by bisection from the CPU kernel's behaviour alone."""
    near = min(max(int(sum(RARE[place][: reaction + 1]) * 2**64) - 2**42, 0), 2**64 - 2**43)
    return near + bisect_left(
        range(2**43), True, key=lambda i: reaction_at(on_cpu, RARE[place], half, near + i) > reaction
    )


@pytest.mark.parametrize(("place", "half"), [("first", 1), ("inside", 0), ("inside", 1), ("last", 0)])
def test_a_reaction_with_1e_12_of_the_total_rate_fires_at_its_own_rate(run, place, half):
    rates = RARE[place]
    rare = rates.index(1e-12)
    first, end = (first_draw_beyond(place, half, reaction) for reaction in (rare - 1, rare))
    assert (end - first) / 2**64 == pytest.approx(1e-12, rel=1e-6, abs=0)
    expected = {first - 1: rare - 1, first: rare, (first + end) // 2: rare, end - 1: rare, end: rare + 1}
    assert all(reaction_at(run, rates, half, draw) == each for draw, each in expected.items() if 0 <= draw < 2**64)


@settings(max_examples=10)
@given(st.lists(log_uniform(1e-12, 1), min_size=21, max_size=21), st.integers(0, 19), st.integers(0, 1))
def test_rounding_in_the_sums_never_changes_the_choice(run, rates, boundary, half):
    """The draws lie on either side of a boundary: next to it, and where single precision begins to be trusted."""
    sums = list(accumulate(reference.single(Fraction(rate)) for rate in rates))
    for distance in (2**9, -(2**9), 2**40, -(2**40), 2**44, -(2**44)):
        draw = min(max(int(sums[boundary] / sums[-1] * 2**64) + distance, 0), 2**64 - 1)
        assert reaction_at(run, rates, half, draw) == sum(each <= sums[-1] * draw / 2**64 for each in sums)


RATES = [
    *(each.format(k="k", n="X") for each in FACTORS),
    "k*X*(X - 1)*(X - 2)/6",
    "k*abs(X - Y)",
    "exp(k*(X - Y)/7) if abs(X - Y) < 100 else 1",
    "exp(k*X/Y - k)",
    "exp(X/1e8)/(1 + Y)",
    "max(X*k - Y*k, 0)",
    "X**k/(Y**k + X**k)",
    "(X/Y)**12 if X < 9*Y else 2",
    "(X/Y)**60 if X < 2*Y else 2",
    "1 - X/(X + 1)",
    "log(1 + 1/(1 + X))",
]


@pytest.mark.parametrize("rate", RATES)
def test_a_rate_is_accurate_at_any_counts(rate):
    """The first wait shows the rate. The bound is for rates that a formula in double precision gets right."""
    network = gs.Network({"X": 3, "Y": 4}, [("-> X + Y", rate)], {"a": "X < 0", "b": "Y < 0"}, {"k": 1.7})
    rng = np.random.default_rng(1)
    stated = reference.Reactions(network, 1.0)
    wait = float(reference.Event(1, 0, 0).wait())
    tables = dwell_tables(network)
    tried = 0
    for x in [*range(40), *(2 ** rng.uniform(5, 31, 60)).astype(int).tolist(), TOP - 2]:
        y = int(x * rng.choice([1, 0.6, 1.3])) + int(rng.integers(-9, 9))
        stated.counts = {"X": x, "Y": min(max(y, 1), TOP - 2)}
        exact = stated.values([rate])[0]
        if 1e-20 < exact < 1e20:
            program = replace(tables.program, start=np.array(list(stated.counts.values())))
            follower = Follower(replace(pilot.timed_for(tables, 1 / exact), program=program), 1, every_event=True)
            follower.begin(0)
            first_wait = next(follower.chunks(1)).waits[0]
            assert wait * math.log(2) / first_wait == pytest.approx(exact, rel=RATE_ERROR, abs=0), x
            tried += 1
    assert tried > 15


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_random_networks_have_the_cpus_counts(gpu, seed):
    """The worker's self-check holds their clocks to the CPU's too, which a last bit of any rate would change."""
    batch = Batch(dwell_tables(random_network(seed, 3 + seed, 5 + 4 * seed), cycles=5, warmup=1), seed, 0, 300)
    assert gpu.run(batch, Event()) == on_cpu(batch) == on_stream(HostStream(), batch)


def test_100_species_and_300_reactions(gpu):
    network = random_network(7, 100, 300)
    case = Case(Batch(dwell_tables(network, cycles=1, cycle_time=0.1), 1, 0, 2), network)
    batch = replace(case.batch, count=200)
    assert on_cpu(case.batch) == case.stated()
    assert gpu.run(batch, Event()) == on_cpu(batch) == on_stream(HostStream(), batch)


def test_constants_too_many_for_arguments_are_read_from_memory(stream, monkeypatch):
    for module in ("render", "program_kernels"):
        monkeypatch.setattr(f"gpuswitch.sampler.cuda.{module}.MAX_CONSTANTS_BY_VALUE", 3)
    batch = Batch(dwell_tables(random_network(77)), 1, 0, 20)  # a network that no other test compiles
    assert on_stream(stream, batch) == on_cpu(batch)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gs.Network({f"X{i}": 0 for i in range(301)}, [("-> X0", 1)]), "1 to 300 names"),
        (lambda: gs.Network({"X": 0}, [("-> X", 1)] * 1001), "1 to 1,000 reactions"),
        (lambda: gs.Network({"X": 0}, [("-> X", "+".join(["X*X"] * 60))] * 1000), "60,000 operations"),
        (lambda: gs.Network({"X": 2**31}, [("-> X", 1)]), "starting count of X"),
        (lambda: gs.sample(MIXED, kernel="direct", warmup=10**9), "warmup"),
        (lambda: gs.sample(MIXED, kernel="direct", cycles_per_trajectory=1), "2 or more cycles_per_trajectory"),
        (lambda: gs.ensemble(MIXED, np.arange(200_000)), "times"),
    ],
)
def test_what_is_past_a_limit_is_refused_before_anything_is_compiled(make, message, monkeypatch):
    monkeypatch.setattr(worker, "function_for", None)
    with pytest.raises(gs.InputError, match=message):
        make()


def sources_of(network, monkeypatch):
    """Return a network's generated source for the GPU and for the CPU."""
    tables = dwell_tables(network)
    emitted = []
    monkeypatch.setattr(worker, "function_for", lambda key, emit: emitted.append(f"{key} {emit()}"))
    worker.CpuBatch(Batch(tables, 0, 0, 0))
    return step_for(tables).source(NO_TABLE), emitted[0]


def test_generated_source_has_no_text_of_a_users_and_no_parameter(monkeypatch):
    def network(x, k, state, value):
        reactions = [(f"-> {x}", f"{k}*exp(-{x}/{k})"), (f"{x} ->", x)]
        return gs.Network({x: int(value)}, reactions, {state: f"{x} < {k}", "high": f"{x} > 9"}, {k: value})

    sources = sources_of(network("Xyzzy", "plugh", "quux", 3.25), monkeypatch)
    assert not re.search("xyzzy|plugh|quux", "".join(sources), re.IGNORECASE)
    assert sources_of(network("float", "threadIdx", "*/ #x", 4.75), monkeypatch) == sources


@pytest.mark.parametrize("message", FAULTS)
def test_a_trajectory_that_goes_wrong_stops_the_batch_and_is_named(run, message):
    with pytest.raises(NetworkFault, match=message):
        run(Batch(dwell_tables(FAULTS[message](), cycles=50, max_events=5000), 1, 0, 3))


@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        ([("-> X", "2.5 - X"), SINK], "is negative"),
        ([("-> X", "1e9"), SINK], "has not reached t = 500 in 5,000 events"),
    ],
)
def test_a_trajectory_that_goes_wrong_stops_an_ensemble_too(run, reactions, message):
    tables = ensemble_tables(gs.Network({"X": 0}, reactions), [0, 1e-12])
    with pytest.raises(NetworkFault, match=message):
        run(Batch(replace(tables, times=np.array([0, 500.0]), max_events=5000), 1, 0, 3))


def test_a_long_trajectory_that_keeps_switching_is_not_overdue(run):
    batch = Batch(dwell_tables(MIXED, cycles=2000, max_events=1000), 1, 0, 2)
    assert run(batch).events > 20 * 1000


@pytest.mark.parametrize(("rate", "fires"), [(1e-12, False), (1e-9, True)])
def test_an_ensembles_slowest_reactions_are_not_hurried(run, rate, fires):
    """The wait is scripted to be about 1e-10 of a mean life."""
    seed = Script(0, time_word=2**32 - 1)
    assert 1e-11 < reference.Event(seed, 0, 0).wait() * math.log(2) < 1e-9
    tables = ensemble_tables(gs.Network({"X": 0}, [("-> X", "k")], parameters={"k": rate}), [1])
    assert run(Batch(tables, seed, 0, 1)).counts[0, 0, 0] == fires
