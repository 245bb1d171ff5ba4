"""The legs of walkers on the CPU. sampler/legs.py explains the terms, and kernels/splitting_step.cuh has the GPU's.

Whatever takes lanes emits LLVM instructions, in the order of its statements, and runs nothing. A *lane* is one position
in a SIMD vector, and holds one walker. A Philox block serves two events, and `half` (0 or 1) says which.

All legs are equally long, so the lanes are filled and emptied together, by whole vectors. A lane's PLACE falls by one
at each switch, and is odd in state 1.
"""

from llvmlite import ir

from gpuswitch.sampler.cpu.counting import Clocks, EndedDwells
from gpuswitch.sampler.cpu.direct_step import SwitchingStep
from gpuswitch.sampler.cpu.function import Array, Function
from gpuswitch.sampler.cpu.lanes import BLOCK, CARRY, COUNTS, LANES, PLACE, TIME, TRAJECTORY, Lanes
from gpuswitch.sampler.cpu.philox import DRAWN_TOGETHER, draw, open_lane
from gpuswitch.sampler.cpu.render import render
from gpuswitch.sampler.cpu.simd import F32, U32, U64, WIDTH, Value
from gpuswitch.sampler.cpu.step import FINISHED
from gpuswitch.sampler.cpu.wait import WAITED_TOGETHER, find_waits
from gpuswitch.sampler.direct.step import NO_REACTION
from gpuswitch.sampler.legs import FIRST_COUNT, MOST_BLOCKS, NUMBER, STATE, SWITCHES, TIMES, LegTables

FIRST_PLACE = 4 * MOST_BLOCKS  # of a walker in state 0, and more than a leg's switches
NO_WALKER = -1  # the STATE with which the host marks the rest of the last lanes


class LegStep(SwitchingStep):
    """The step that fires a reaction, and keeps the time that is spent in each state, in two fields of its own."""

    tables: LegTables

    def __init__(self, tables: LegTables) -> None:
        super().__init__(tables)
        self._times_field = self.fields
        self.fields += 2

    def end_dwells(self, lanes: Lanes, place: Value, clocks: Clocks, leaves: Value, ended: EndedDwells) -> None:
        """Emit code that adds the dwell of each lane that `leaves` to its state's time."""
        with lanes.code.when(leaves.any(), likely=False):
            self._add_times(lanes, place, leaves.select(clocks.time, 0.0))

    def _add_times(self, lanes: Lanes, place: Value, time: Value) -> None:
        for state in (0, 1):
            field = self._times_field + state
            lanes[field] = lanes[field].view(F32) + (place & 1).equals(state).select(time, 0.0)

    def fill(self, lanes: Lanes, walkers: Array) -> None:
        """Emit code that puts a vector of walkers into these lanes. `walkers` begins at the first one's first field."""

        def field(number: int) -> Value:
            return walkers.load(lanes.code.argument("room") * number, WIDTH)

        lanes[TRAJECTORY] = field(NUMBER)
        lanes[TRAJECTORY + 1] = field(NUMBER + 1)
        lanes[PLACE] = field(STATE).is_negative().select(FINISHED, field(STATE) + FIRST_PLACE)
        for cleared in (BLOCK, BLOCK + 1, TIME, CARRY, self._times_field, self._times_field + 1):
            lanes[cleared] = 0
        for species in range(self.generated.species):
            lanes[COUNTS + species] = field(FIRST_COUNT + species)
        self.rates.forget(lanes)
        open_lane(lanes)

    def empty(self, lanes: Lanes, walkers: Array) -> None:
        """Emit code that writes the results of a vector's legs back to its walkers."""
        code = lanes.code
        room = code.argument("room")
        place = lanes[PLACE]
        self._add_times(lanes, place, lanes[TIME].view(F32))
        walkers[room * SWITCHES] = walkers.load(room * STATE, WIDTH) + FIRST_PLACE - place
        for state in (0, 1):
            walkers[room * (TIMES + state)] = lanes[self._times_field + state]
        for species in range(self.generated.species):
            walkers[room * (FIRST_COUNT + species)] = lanes[COUNTS + species]

        observed = render(self.generated.observe, lanes, COUNTS)
        for index in range(self.generated.derived):
            band_field = self.tables.first_derived + 2 * index
            walkers[room * band_field] = observed["band", index]
            walkers[room * (band_field + 1)] = observed["amount", index]
        self.report(lanes, code.number(0), place.filled(NO_REACTION), observed["faulty"] & ~place.is_negative())


def emit_legs(code: Function, step: LegStep) -> ir.Module:
    """Emit the function that takes a leg of "steps" blocks with "count" walkers, of which the array has "room"."""
    lanes = Lanes(code, code.array("lanes"), 1)
    ended = EndedDwells(code)
    with code.each(code.argument("count"), LANES) as first:
        walkers = code.array("walkers", U32).at(first)
        active = (code.argument("count") - first).call("umin", LANES)
        with code.each(active, WIDTH) as start:
            step.fill(lanes.at(start, WIDTH), walkers.at(start))
        with code.each(code.argument("steps")):
            with code.each(active, DRAWN_TOGETHER) as start:
                drawing = lanes.at(start, DRAWN_TOGETHER)
                draw(drawing, code.array("keys", U64))
                drawing[BLOCK] = drawing[BLOCK] + 1
            with code.each(active, WAITED_TOGETHER) as start:
                find_waits(lanes.at(start, WAITED_TOGETHER))
            step.walk(lanes, active, ended)
        with code.each(active, WIDTH) as start:
            step.empty(lanes.at(start, WIDTH), walkers.at(start))
    return code.finish(code.number(0))
