"""A walker's leg is a stretch of the direct kernel's trajectory, and is the same on both CPU backends."""

from dataclasses import replace

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.sampler.batch import Batch
from gpuswitch.sampler.cpu.worker import CpuBatch, CpuLegs
from gpuswitch.sampler.direct.tables import DirectTables, NetworkFault
from gpuswitch.sampler.legs import BAND_UNITS, FIRST_COUNT, NUMBER, STATE, SWITCHES, TIMES, LegTables
from gpuswitch.sampler.paused import to_words
from gpuswitch.sampler.plain.legs import PlainLegs
from tests.helpers import published

SEED, FIRST, COUNT = 3, 2**32 - 100, 300  # the numbers pass 32 bits, and the walkers do not fill their last vector


def tables_of(network):
    """The first rate stands in for a coordinate."""
    program = network.compile().dwell_program()
    return LegTables.for_program(replace(program, derived=program.rates[:1]))


def after_legs(legs, tables, *lengths, state=None):
    walkers = tables.new_walkers(COUNT)
    walkers[FIRST_COUNT : tables.first_derived] = tables.program.start[:, None]
    for index, blocks in enumerate(lengths):
        walkers[NUMBER : NUMBER + 2, :COUNT] = to_words(np.arange(COUNT, dtype=np.uint64) + FIRST + index * COUNT)
        walkers[STATE, :COUNT] = np.arange(COUNT) % 2 if state is None else state
        legs.advance(walkers, COUNT, blocks)
    return walkers[:, :COUNT]


@pytest.fixture(params=[CpuLegs, PlainLegs])
def legs_for(request):
    return request.param


def test_a_leg_takes_the_events_of_the_direct_kernel(legs_for):
    tables = tables_of(published("gene"))
    direct = DirectTables.of(tables.program, tables.time_unit, cycles=1000, warmup=0, max_events=10**9)
    batch = CpuBatch(Batch(direct, SEED, FIRST, 256))
    batch.advance(150)
    expected = batch.paused()

    walkers = after_legs(legs_for(tables, SEED), tables, 150, state=direct.starting_state)[:, :256]
    assert np.array_equal(walkers[FIRST_COUNT : tables.first_derived].T, expected["counts"])
    assert np.array_equal(walkers[SWITCHES], direct.stages - expected["stages_left"])
    assert set(walkers[SWITCHES]) >= {0, 1, 2}
    # Up to one switch, the time in the last state is the clock of the dwell that is under way.
    times = walkers[TIMES : TIMES + 2].view(np.float32)[1 - expected["stages_left"] % 2, np.arange(256)]
    assert np.array_equal(times[walkers[SWITCHES] < 2], expected["time"][walkers[SWITCHES] < 2])
    coordinates = tables.program.values(tables.program.derived, expected["counts"])[:, 0]
    np.testing.assert_allclose(walkers[-1] * BAND_UNITS[walkers[-2]], coordinates, rtol=1e-6)


def test_every_backend_gives_the_same_legs_with_many_switches(legs_for):
    tables = tables_of(published("bursts"))
    expected = after_legs(PlainLegs(tables, SEED), tables, 1, 20)
    assert expected[SWITCHES].max() > 10
    assert np.array_equal(after_legs(legs_for(tables, SEED), tables, 1, 20), expected)


def test_renewed_rates_give_the_same_legs():
    tables = tables_of(gs.preset("ring"))
    expected = after_legs(PlainLegs(tables, SEED), tables, 3, 20)
    assert np.array_equal(after_legs(CpuLegs(tables, SEED), tables, 3, 20), expected)


@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        ([("X ->", "X"), ("-> G", "0*G")], "no reaction can fire at .*X = 0"),
        ([("-> X", "1/X"), ("X ->", "1000*X")], "infinite"),
    ],
)
def test_a_fault_is_named(legs_for, reactions, message):
    network = gs.Network({"X": 2, "G": 0}, reactions, {"shut": "G == 0", "open": "G == 1"})
    tables = tables_of(network)
    with pytest.raises(NetworkFault, match=message):
        after_legs(legs_for(tables, SEED), tables, 5)
