"""The self-check: before a kernel's first batch on a GPU, it must repeat a small one bit for bit.

`worker.py` runs it once for each kernel and variant. The two table kernels have known answers, which the tests tie to
the CPU backend, so that need not be compiled. Their tables are made with integers alone, and so are the same on every
machine. A network's kernel is generated for that network, and is compared with the CPU's there and then.

A *table kernel* looks each event up in tables, and a *variant* is one way to lay those out on the card. A *stream* is a
queue of work on the card. A *lane* holds one trajectory. The random numbers come from Philox, a *block* of four words
at a time, and a wait is *refined* with more bits when its word is near 0 or 1.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from gpuswitch.sampler.alias_tables import SLOT_SHIFT, STATE_BIT, AliasTables
from gpuswitch.sampler.batch import Batch, Tally
from gpuswitch.sampler.birth_death_tables import BirthDeathTables, birth_death_rows
from gpuswitch.sampler.cuda import faults
from gpuswitch.sampler.cuda.kernel import Variant
from gpuswitch.sampler.cuda.launch import CudaBatch, KernelStream
from gpuswitch.sampler.cuda.program_kernels import ProgramKernel
from gpuswitch.sampler.cuda.shape import WARP, Shape
from gpuswitch.sampler.cuda.steps import step_for
from gpuswitch.sampler.host import running_batch
from gpuswitch.sampler.tables import CERTAIN, Tables

# The `digest_of` the tally of each `known_batch`.
KNOWN_ANSWERS: dict[type[Tables], str] = {BirthDeathTables: "ee2245e401f868e4", AliasTables: "7c6cb249f51758bc"}
SEED = 0x9E3779B97F4A7C15
FIRST = 2**32 - 1000  # the known batches' first trajectory, so that their numbers pass 32 bits
KNOWN_TRAJECTORIES = 4500
KNOWN_CYCLES = 40
KNOWN_ROWS = 16
GENERATED_TRAJECTORIES = 64
# Philox blocks between comparisons. The first are few, since an ensemble's trajectories may soon be over.
GENERATED_STEPS = 1, 4, 15, 60, 220
COMPARED_FIELDS = "trajectory", "blocks", "stages_left", "time", "carry", "counts"  # of paused trajectories


class _ArbitraryNumbers(NamedTuple):
    """Fixed numbers with no meaning, of which the known tables are made."""

    words: np.ndarray  # uint64, over (4, row)
    scales: np.ndarray  # float32: the scale of each row's wait
    entry: np.ndarray  # uint64: a cumulative distribution over KNOWN_ROWS / 2 starts


def _arbitrary_numbers() -> _ArbitraryNumbers:
    noise = hashlib.shake_128(b"gpuswitch").digest(32 * KNOWN_ROWS)
    words = np.frombuffer(noise, "<u8").reshape(4, KNOWN_ROWS).copy()
    scales = np.ldexp((words[2] % 2**20 + 1).astype(np.float32), 50)
    entry = np.append(np.sort(words[3, : KNOWN_ROWS // 2 - 1]), np.uint64(CERTAIN))
    return _ArbitraryNumbers(words, scales, entry)


def _known_birth_death_tables() -> BirthDeathTables:
    """Make a birth-death chain with arbitrary thresholds."""
    words, scales, entry = _arbitrary_numbers()
    thresholds = np.sort(words[:2].T, axis=1)
    thresholds[:2, 0] = 0  # no death at the lowest Y
    thresholds[-2:, 1] = thresholds[-2:, 0]  # no birth at the highest
    return BirthDeathTables(
        cycles=KNOWN_CYCLES,
        time_unit=1.0,
        rows=birth_death_rows(thresholds, scales),
        low_words=thresholds.astype(np.uint32),
        entry=entry,
        y_min=0,
    )


def _known_alias_tables() -> AliasTables:
    """Make a chain of eight configurations, four in each state, with two slots each and arbitrary successors.

    In the alias method a random slot is drawn, and its threshold picks one of its two successors. A *handle* packs a
    configuration's first slot, its state, and the shift that turns a random word into one of its slots.
    """
    words, scales, entry = _arbitrary_numbers()
    configurations = KNOWN_ROWS // 2
    slots = np.arange(KNOWN_ROWS, dtype=np.uint64)
    first_slots = slots[::2]
    states = first_slots // (KNOWN_ROWS // 2)
    handles = (first_slots << SLOT_SHIFT) | (states * STATE_BIT) | 31  # a shift of 31 leaves one bit to pick the slot
    thresholds = ((slots % 2) << 31) | (words[0] >> 33)
    below, above = handles[words[1:3] % configurations]
    return AliasTables(
        cycles=KNOWN_CYCLES,
        time_unit=1.0,
        rows=np.column_stack([thresholds, below, above, scales.view(np.uint32)]).astype(np.uint32),
        low_words=words[1],
        entry=entry,
        starts=np.tile(handles[configurations // 2 :], 2).astype(np.uint32),
    )


_KNOWN_TABLES: dict[type[Tables], Callable[[], Tables]] = {
    BirthDeathTables: _known_birth_death_tables,
    AliasTables: _known_alias_tables,
}


@cache
def known_batch(kind: type[Tables]) -> Batch:
    """Return the batch with a known answer for this kind of tables.

    It is large enough to need several launches, several trajectories in a thread, and refined waits.
    """
    return Batch(_KNOWN_TABLES[kind](), SEED, FIRST, KNOWN_TRAJECTORIES)


def digest_of(tally: Tally) -> str:
    """Hash a tally's counts and events into 16 hexadecimal digits."""
    return hashlib.sha256(tally.counts.astype("<i8").tobytes() + str(tally.events).encode()).hexdigest()[:16]


def self_check(stream: KernelStream, tables: Tables, variant: Variant) -> None:
    """Raise `WrongCounts` unless this variant of the kernel for `tables` computes on `stream` what the CPU does."""
    step = step_for(tables)
    if isinstance(step, ProgramKernel):
        _check_generated(stream, step, variant)
    else:
        _check_known_answer(stream, type(tables), variant)


def _check_known_answer(stream: KernelStream, kind: type, variant: Variant) -> None:
    """Run the known batch. Only if its answer is wrong, run it on the CPU too, to say how wrong."""
    batch = known_batch(kind)
    work = CudaBatch(stream, batch, variant, Shape(64, 2 * WARP))
    finished = any(work.advance(50) for _ in range(100))  # bounded, since a broken kernel may never end
    if finished and digest_of(work.tally()) == KNOWN_ANSWERS[kind]:
        return

    reference = running_batch(batch)
    while not reference.advance(1000):
        pass
    on_cpu = reference.tally()
    on_gpu = work.tally()
    detail = (
        f"{np.count_nonzero(on_cpu.counts != on_gpu.counts):,} counts differ from the CPU's, "
        f"and {on_gpu.events:,} events stand against {on_cpu.events:,}"
    )
    raise faults.wrong_counts(str(stream.gpu), f"failed its self-check ({detail})")


def _check_generated(stream: KernelStream, step: ProgramKernel, variant: Variant) -> None:
    """Compare the first events of some trajectories with the CPU's: their counts, and their clocks to the last bit."""
    batch = Batch(step.tables_for_self_check(), SEED, 0, GENERATED_TRAJECTORIES)
    on_cpu = running_batch(batch)
    on_gpu = CudaBatch(stream, batch, variant, Shape(GENERATED_TRAJECTORIES, 1))  # thread i runs trajectory i
    agreements = []
    for steps in GENERATED_STEPS:
        on_cpu.advance(steps)
        on_gpu.advance(steps)
        expected = on_cpu.paused()
        found = on_gpu.paused()
        agreements += [found[field].tobytes() == expected[field].tobytes() for field in COMPARED_FIELDS]
    if not (all(agreements) and np.array_equal(on_cpu.tally().counts, on_gpu.tally().counts)):
        detail = "this network's events differ from the CPU's"
        raise faults.wrong_counts(str(stream.gpu), f"failed its self-check ({detail})")
