"""Memory in which a long generated routine keeps the values that it needs again much later.

A *routine* is a network's numbered arithmetic instructions, which render.py emits as vector code, with one *lane*, or
position, for each trajectory. The methods of `SpillArea` emit LLVM's stores and loads too, and run nothing.
"""

from collections import defaultdict

from gpuswitch.sampler.cpu.lanes import Lanes
from gpuswitch.sampler.cpu.simd import U32, Value
from gpuswitch.sampler.direct.code import F32, Routine

NEAR = 30  # a value that is used within so many instructions is taken from its register
FAR = 100  # a value that is used after more instructions than this gets room in the spill area


def long_lived(routine: Routine) -> list[int]:
    """Return the numbers of the computed float32 values, such as rates and their sums, that are used much later."""
    computed_at = {
        instruction.number: position
        for position, instruction in enumerate(routine.instructions)
        if instruction.kind == F32 and instruction.args
    }
    used_late = (
        number
        for position, instruction in enumerate(routine.instructions)
        for number in instruction.args
        if number in computed_at and position - computed_at[number] > FAR
    )
    return list(dict.fromkeys(used_late))


class SpillArea:
    """Room on the stack for the values with the given numbers, over (value, lane), each stored as soon as it is known.

    Left to itself, LLVM takes a long routine stage by stage, and spills every stage.
    """

    def __init__(self, lanes: Lanes, numbers: list[int]) -> None:
        self._width = lanes.width
        self._offsets: dict[int, list[int]] = defaultdict(list)  # two reactions with the same rate share a number
        for slot, number in enumerate(numbers):
            self._offsets[number].append(slot * lanes.width)
        self._memory = lanes.code.scratch(U32, len(numbers) * lanes.width)
        # Loads go through an offset that LLVM does not know to be zero. It would otherwise pass the values on itself.
        self.array = self._memory.at(lanes.code.argument("zero"))

    def put(self, number: int, value: Value) -> None:
        """Store a value, if there is room for its number."""
        for offset in self._offsets.get(number, ()):
            self._memory[offset] = value

    def take(self, number: int, value: Value) -> Value:
        """Load the stored copy of a value, or return the value itself if there is no room for its number."""
        if number not in self._offsets:
            return value
        return self.array.load(self._offsets[number][0], self._width, value.element)
