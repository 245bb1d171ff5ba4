"""The splitting kernel must give the CPU's walkers and sums, bit for bit."""

from dataclasses import replace

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.sampler.cuda.faults import WrongCounts
from gpuswitch.sampler.cuda.kernel import Variant
from gpuswitch.sampler.direct.tables import NetworkFault
from gpuswitch.sampler.plain.legs import PlainLegs
from gpuswitch.splitting import cuda_parts
from gpuswitch.splitting.branching import ARRIVALS, DWELLS, RESTING, SETTLED_DWELLS
from gpuswitch.splitting.cuda_parts import are_equal, check_against_cpu, run_part
from gpuswitch.splitting.walking import WalkingPart
from tests.cuda.host_build import HostStream
from tests.helpers import published
from tests.sampler.cuda.test_sanitizers import MEMORY, RACES, sanitized
from tests.sampler.examples import random_network
from tests.splitting.examples import birth_death, create_part_batch

SMALL_BLOCK = Variant(threads=32, blocks=1, copies=0, add_one=False)
BIRTH_DEATH = birth_death("X <= 3", "X >= 9", mean=3)


@pytest.fixture(params=["host build", pytest.param("cupy", marks=pytest.mark.gpu)])
def stream(request):
    stream = HostStream() if request.param == "host build" else request.getfixturevalue("gpu").stream
    with stream.current():
        yield stream


def run_on_cpu(batch):
    walking = WalkingPart(batch, PlainLegs(batch.tables, batch.seed))
    for _ in range(batch.generations):
        walking.take_generation()
    return walking.paused()


def create_birth_death_batch(**rule_changes):
    return create_part_batch(BIRTH_DEATH, "X", [4, 5, 6, 7], **rule_changes)


def test_round_with_switches_arrivals_and_resting_trunks_matches_cpu(stream):
    batch = create_birth_death_batch()
    expected = run_on_cpu(batch)
    assert expected.sums[:, [DWELLS, SETTLED_DWELLS, ARRIVALS, RESTING]].all() and expected.reached.all()
    assert not np.array_equal(expected.next_homes, batch.part.next_homes)
    assert are_equal(run_part(stream, batch, SMALL_BLOCK), expected)


def test_thinning_of_large_population_matches_cpu(stream):
    batch = create_birth_death_batch(crowd=12, legs=100)
    expected = run_on_cpu(batch)
    assert expected.marks["boost"].max() > 1
    assert are_equal(run_part(stream, batch, SMALL_BLOCK), expected)


def test_launch_is_repeated_after_buffer_overflow(stream, monkeypatch):
    monkeypatch.setattr(cuda_parts, "CAPACITY_FACTOR", 2)
    batch = create_part_batch(BIRTH_DEATH, "X", np.arange(4, 5, 1 / 8), legs=100)
    expected = run_on_cpu(batch)
    assert expected.sizes.max() > 2 * 5 * batch.part.sizes.max()
    assert are_equal(run_part(stream, batch, SMALL_BLOCK), expected)


def test_replicas_resume_after_launch_reaches_work_limit(stream, monkeypatch):
    monkeypatch.setattr(cuda_parts, "LAUNCH_WORK", 100)
    batch = replace(create_birth_death_batch(), generations=1000)
    parts = [batch.part]
    while len(parts[-1].marks):
        parts.append(run_part(stream, replace(batch, part=parts[-1]), SMALL_BLOCK))
    assert len(parts) > 4 and are_equal(parts[-1], run_on_cpu(batch))


@pytest.mark.parametrize("seed", [1, 2])
def test_random_network_matches_cpu(stream, seed):
    network = random_network(seed)
    species = next(iter(network.species))
    batch = create_part_batch(network, species, network.species[species] + np.arange(1, 5))
    assert are_equal(run_part(stream, batch, SMALL_BLOCK), run_on_cpu(batch))


def test_source_without_coordinate_matches_cpu(stream):
    batch = create_part_batch(published("bursts"), None, [])
    assert are_equal(run_part(stream, batch, SMALL_BLOCK), run_on_cpu(batch))


@pytest.mark.parametrize("variant", [Variant(32, 1, 1, False, 4), Variant(32, 1, 0, False, 1)], ids=str)
def test_incremental_update_matches_cpu_under_address_sanitizer(variant):
    batch = create_part_batch(gs.preset("ring"), "S0", [1])
    assert are_equal(run_part(sanitized(MEMORY), batch, variant), run_on_cpu(batch))


def test_kernel_has_no_data_race():
    batch = create_birth_death_batch()
    assert are_equal(run_part(sanitized(RACES), batch, SMALL_BLOCK), run_on_cpu(batch))


@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        ([("X ->", "X"), ("-> G", "0*G")], "no reaction can fire at .*X = 0"),
        ([("-> X", "1/X"), ("X ->", "1000*X")], "infinite"),
    ],
)
def test_invalid_network_raises_network_fault(reactions, message):
    network = gs.Network({"X": 2, "G": 0}, reactions, {"shut": "G == 0", "open": "G == 1"})
    with pytest.raises(NetworkFault, match=message):
        run_part(HostStream(), create_part_batch(network, "X", [5]), SMALL_BLOCK)


def test_self_check_rejects_kernel_that_swaps_state_times():
    batch = create_birth_death_batch()
    check_against_cpu(HostStream(), batch, SMALL_BLOCK)
    faulty_stream = HostStream(
        edit=lambda source: source.replace("weight, segment.times[0]", "weight, segment.times[1]")
    )
    with pytest.raises(WrongCounts, match="walkers differ"):
        check_against_cpu(faulty_stream, batch, SMALL_BLOCK)
