"""What a kernel adds to the shared loop in launch.py, and the part that the two table kernels have in common.

A *step* says how a trajectory begins and how its next event is chosen. The *table kernels* look events up in a table:
one serves the paper's birth-death chain, and the other any finite chain.

A method that takes lanes emits LLVM instructions, in the order of its statements, and runs nothing. A *lane* is one
position in a SIMD vector, and holds one trajectory. A Philox *block* serves two events, and `half` (0 or 1) says which.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuswitch.chains.bins import GROUPS
from gpuswitch.sampler.alias_tables import AliasTables
from gpuswitch.sampler.birth_death_tables import BirthDeathTables
from gpuswitch.sampler.cpu.counting import KEYS, ONE_STATE, Clocks, EndedDwells
from gpuswitch.sampler.cpu.lanes import LEAVES, OWN_FIELDS, PLACE, ROW, SCALE, TRAJECTORY, WAIT, Lanes
from gpuswitch.sampler.cpu.philox import extra_words
from gpuswitch.sampler.cpu.simd import U32, U64, Value
from gpuswitch.sampler.keys import FOR_STARTING
from gpuswitch.sampler.paused import Paused
from gpuswitch.sampler.tables import Tables

# In a table kernel, PLACE is (dwells to come after this one) * ONE_STATE + group * KEYS. That number of dwells is odd
# in state 1, so its lowest bit is the state, and this mask leaves the index of the dwell's first counter.
STATE_AND_GROUP = 2 * ONE_STATE - KEYS
FINISHED = 2**32 - ONE_STATE  # a negative PLACE, with -1 dwells to come
MAX_CYCLES = 2**30 // ONE_STATE  # the most for which a table kernel's PLACE starts positive
EVEN = 2**32 - 2  # the mask that makes a draw even, and so keeps it below a threshold of 2^64 - 1

# The arguments of an emitted function by name. It reads them with `code.array` and `code.argument`.
type Arguments = dict[str, np.ndarray | int]


class CpuStep(ABC):
    """One kernel's step, for given tables.

    Compiled code is cached by `key`. So the code that a step emits may depend on nothing but its key, and must read
    everything else from its `arguments`.
    """

    key: str
    fields = OWN_FIELDS  # the number of fields in a lane
    turns = 2**16  # Philox blocks between looks at the stop flag: some tens of milliseconds
    idle_row = 0  # a ROW from which a lane with no trajectory can safely take events
    counts_dwells = True  # if not, its result is the argument "sums"

    def __init__(self, tables: Tables) -> None:
        self.tables = tables

    @abstractmethod
    def arguments(self) -> Arguments:
        """Return the arrays and integers that this step's emitted code reads or writes."""

    @abstractmethod
    def begin(self, lane: Lanes) -> None:
        """Emit code that sets a new trajectory's PLACE and configuration."""

    @abstractmethod
    def walk(self, lanes: Lanes, active: Value, ended: EndedDwells) -> None:
        """Emit both events of the block that was just drawn, in the first `active` lanes."""

    def tidy(self, lanes: Lanes, active: Value) -> None:  # noqa: B027
        """Emit upkeep that runs at the start of a call, and then once in many blocks. By default there is none."""

    def adopt(self, lane: Lanes) -> None:  # noqa: B027
        """Emit code for a lane that has been given a trajectory from another lane. By default there is none."""

    def end(self, lane: Lanes) -> None:  # noqa: B027
        """Emit code that runs before a finished trajectory gives up its lane. By default there is none."""

    @abstractmethod
    def pause(self, lanes: np.ndarray, paused: Paused) -> None:
        """Copy this step's part of some lanes, over (field, lane), into their records. This is plain Python."""

    @abstractmethod
    def resume(self, lanes: np.ndarray, paused: Paused) -> None:
        """Do the reverse of `pause`."""

    def check(self, arrays: dict[str, np.ndarray], active: int) -> None:  # noqa: B027
        """Raise if a trajectory has gone wrong. This is plain Python, which reads the arrays after each call."""


class ChosenEvent(NamedTuple):
    """What the clocks of some lanes need to know of an event that a table kernel has chosen."""

    half: Value | int
    scale: Value  # the bits of the float32 that turns WAIT into a time
    leaves: Value  # a flag that the state switches


class TableStep(CpuStep):
    """What the steps of the birth-death chain and of the alias tables share: a start, and the end of a dwell."""

    tables: BirthDeathTables | AliasTables

    def arguments(self) -> Arguments:
        """Return the table's rows, the distribution of the start, and the cycles of a trajectory."""
        tables = self.tables
        if tables.cycles > MAX_CYCLES:
            raise ValueError(f"a lane holds a trajectory of at most {MAX_CYCLES} cycles, not {tables.cycles}")
        return {
            "rows": tables.rows,
            "low_words": tables.low_words,
            "entry": tables.entry,
            "levels": tables.entry.size,
            "cycles": tables.cycles,
        }

    def pause(self, lanes: np.ndarray, paused: Paused) -> None:
        """Copy the dwells that are left, and the configuration."""
        paused["stages_left"] = lanes[PLACE] // ONE_STATE + 1
        paused["row"] = lanes[ROW]

    def resume(self, lanes: np.ndarray, paused: Paused) -> None:
        """Set PLACE and ROW."""
        lanes[PLACE] = (paused["stages_left"] - 1) * ONE_STATE + lanes[TRAJECTORY] % GROUPS * KEYS
        lanes[ROW] = paused["row"]

    def draw_start(self, lane: Lanes) -> Value:
        """Set a new trajectory's PLACE, and return an index that is drawn from the cumulative distribution "entry"."""
        code = lane.code
        dwells_to_come = (code.argument("cycles") * 2 - 1).to(U32)
        lane[PLACE] = dwells_to_come * ONE_STATE + (lane[TRAJECTORY] & (GROUPS - 1)) * KEYS
        words = extra_words(lane, FOR_STARTING, code.number(0))
        entry = code.array("entry", U64)
        draw = (words[0].to(U64) << 32) | (words[1] & EVEN).to(U64)

        # A binary search, with no branch that depends on the draw.
        low = code.variable(0)
        size = code.variable(code.argument("levels"))
        with code.repeat() as only_while:
            only_while(size.get() > 1)
            stride = size.get() >> 1
            before = low.get()
            is_above = draw >= entry[low.get() + stride - 1]
            low.set(before + (stride & is_above.to(U64, signed=True)))  # a set flag extends to all ones
            size.set(size.get() - stride)
        return low.get()

    def end_block(self, lanes: Lanes, ended: EndedDwells) -> None:
        """Advance the clocks by both events, and end dwells, from the SCALE and LEAVES that an earlier pass has set.

        As a pass of its own, this need not wait for the table's rows to load.
        """
        events = [ChosenEvent(half, lanes[SCALE + half], lanes[LEAVES + half].is_negative()) for half in (0, 1)]
        self.pass_time(lanes, events, ended)

    @staticmethod
    def pass_time(lanes: Lanes, events: Sequence[ChosenEvent], ended: EndedDwells) -> None:
        """Advance the clocks by one event or by both of a block, and end the dwells of the lanes that switch."""
        clocks = Clocks(lanes)
        place = lanes[events[0].half + PLACE]
        waits = [lanes[event.half + WAIT] for event in events]
        dwells = []
        for event, wait in zip(events, waits, strict=True):
            clocks.advance(wait, event.scale)
            counters = (place & STATE_AND_GROUP) | clocks.key
            dwells.append((counters, event.leaves & ~place.is_negative()))
            clocks.restart(event.leaves)
            place = event.leaves.select(place - ONE_STATE, place)
            lanes[(event.half ^ 1) + PLACE] = place  # the other half is the next event
        clocks.save()
        for counters, is_counted in dwells:  # last, so that this slow work does not hold up the clocks
            ended.add(counters, is_counted)
