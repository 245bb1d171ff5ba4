"""A network's generated routines as the CPU's vector code. sampler/cuda/render.py does the same for CUDA.

A *routine* is a list of numbered arithmetic instructions, from sampler/direct/code.py. `render` emits LLVM instructions
for each, and runs nothing. Every value is a vector with one *lane*, or position, for each trajectory.
"""

import operator
from collections.abc import Callable, Iterable

from gpuswitch.sampler.cpu import simd
from gpuswitch.sampler.cpu.lanes import Lanes
from gpuswitch.sampler.cpu.simd import Value
from gpuswitch.sampler.cpu.spill_area import NEAR, SpillArea
from gpuswitch.sampler.direct import code as generated
from gpuswitch.sampler.direct.code import Instruction, Routine

type OutputName = str | tuple[str, int]  # such as "total" or ("rate", 3); `GeneratedStep` names them all
type Outputs = dict[OutputName, Value]

ELEMENTS = {
    generated.F32: simd.F32,
    generated.F64: simd.F64,
    generated.I32: simd.U32,
    generated.I64: simd.U64,
    generated.FLAG: simd.FLAG,
}
# A routine's integers are signed, whereas the operators of a `Value` take them as unsigned.
OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shl": operator.lshift,
    "shr": Value.signed_shift,
    "eq": Value.equals,
    "lt": lambda a, b: a < b if a.is_real else a.signed("<", b),
    "le": lambda a, b: a <= b if a.is_real else a.signed("<=", b),
    "neg": lambda a: a.like(a.builder.fneg(a.raw)) if a.is_real else a.filled(0) - a,
    "abs": lambda a: a.call("fabs"),
    "sqrt": lambda a: a.call("sqrt"),
    "fma": Value.fma,
    "select": Value.select,
}


def render(
    routine: Routine,
    lanes: Lanes,
    first_count: int,
    inputs: dict[str, Value] | None = None,
    spill_area: SpillArea | None = None,
) -> Outputs:
    """Emit a routine for some lanes, and return its outputs by name.

    The species' counts are the lanes' fields from `first_count` on. With a `spill_area`, the values for which it has
    room are stored as soon as they are known, and loaded again where they are needed much later.
    """
    renderer = _VectorRenderer(lanes, first_count, spill_area, inputs or {})
    renderer.emit(routine.instructions)
    return {name: renderer.values[number] for name, number in routine.outputs.items()}


def render_in_place(routine: Routine, lanes: Lanes, first_count: int) -> None:
    """Emit a routine whose outputs are all ("count", i), and store each at once, which frees its register."""
    fields = {number: first_count + int(name[1]) for name, number in routine.outputs.items()}
    renderer = _VectorRenderer(lanes, first_count, None, {})
    for instruction in routine.instructions:
        renderer.emit([instruction])
        if instruction.number in fields:
            lanes[fields[instruction.number]] = renderer.values[instruction.number]


class _VectorRenderer:
    """The values that have been emitted so far for one routine, by the numbers of their instructions."""

    def __init__(self, lanes: Lanes, first_count: int, spill_area: SpillArea | None, inputs: dict[str, Value]) -> None:
        self._lanes = lanes
        self._first_count = first_count
        self._spill_area = spill_area
        self._inputs = inputs
        self._constants = lanes.code.array("constants")
        self.values: dict[int, Value] = {}

    def emit(self, instructions: Iterable[Instruction]) -> None:
        for instruction in instructions:
            value = self._value_of(instruction)
            self.values[instruction.number] = value
            if self._spill_area is not None:
                self._spill_area.put(instruction.number, value)

    def _value_of(self, instruction: Instruction) -> Value:
        """Emit one instruction, and return its result."""
        number, op, kind, args, detail = instruction
        lanes = self._lanes
        element = ELEMENTS[kind]
        if op == "literal":
            return lanes.code.number(0, element).spread(lanes.width).filled(detail)
        if op == "constant":
            return self._constants.load(detail, 1, element).spread(lanes.width)
        if op == "count":
            return lanes[self._first_count + detail]
        if op == "input":
            return self._inputs[detail]
        if op == "rarely":
            return self._rarely(instruction)
        if op == "convert":
            return self.values[args[0]].to(element, signed=True)
        if op == "view":
            return self.values[args[0]].view(element)
        return OPERATIONS[op](*(self._operand(each, user=number) for each in args))

    def _rarely(self, instruction: Instruction) -> Value:
        """Emit a choice between a usual value and a rare one, whose code runs only if some lane needs it."""
        flag_number, usual_number, rare_number = instruction.args
        code = self._lanes.code
        flag = self.values[flag_number]
        result = code.variable(self.values[usual_number])
        with code.when(flag.any(), likely=False):
            self.emit(instruction.detail)
            result.set(flag.select(self.values[rare_number], result.get()))
        return result.get()

    def _operand(self, number: int, user: int) -> Value:
        """Return value `number` for instruction `user`, from the spill area if it was computed long before."""
        if self._spill_area is not None and user - number > NEAR:
            return self._spill_area.take(number, self.values[number])
        return self.values[number]
