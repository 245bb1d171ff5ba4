"""A network's generated routines as CUDA C++. sampler/cpu/render.py does the same for the CPU.

A *routine* is a list of numbered arithmetic instructions, from sampler/direct/code.py. Instruction n becomes the C++
variable `vn`, and its *kind* is its type, such as F32. `program_kernels.py` puts the text before
kernels/program_step.cuh.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from gpuswitch.chains.program import Program
from gpuswitch.sampler.direct.choice import MAX_TOTAL_RATE
from gpuswitch.sampler.direct.code import DTYPES, F32, F64, FLAG, I32, I64, Instruction, Routine
from gpuswitch.sampler.direct.step import separate_routines
from gpuswitch.sampler.direct.tables import ProgramTables

MAX_CONSTANTS_BY_VALUE = 900  # in 32-bit words, since a kernel's arguments may have 4 kB in all
# Integers are declared unsigned, so that they wrap, and are cast where their sign matters.
TYPES = {F32: "float", F64: "double", I32: "u32", I64: "u64", FLAG: "bool"}
SIGNED = {I32: "(int)", I64: "(long long)", F32: "", F64: ""}
FROM_BITS = {F32: "__uint_as_float({})", F64: "__longlong_as_double((long long)({}))", I32: "{}", I64: "{}"}
TO_BITS = {F32: "__float_as_uint({})", F64: "(u64)__double_as_longlong({})"}
# Each rounding is written out, so that the compiler can neither fuse nor approximate.
ROUNDED = {
    F32: {op: f"__f{op}_rn" for op in ("add", "sub", "mul", "div", "sqrt")} | {"fma": "__fmaf_rn", "abs": "fabsf"},
    F64: {op: f"__d{op}_rn" for op in ("add", "sub", "mul", "div", "sqrt")} | {"fma": "__fma_rn", "abs": "fabs"},
}
PREFIXES = {"not": "!", "neg": "-"}
SYMBOLS = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "and": "&",
    "or": "|",
    "shl": "<<",
    "shr": ">>",
    "lt": "<",
    "le": "<=",
    "eq": "==",
}
RESULTS = """
struct Reaction { bool begins[2], faulty; };
struct Amounts { u32 band[DERIVED + 1], amount[DERIVED + 1]; bool faulty; };
"""


def render_common(tables: ProgramTables, renews: bool) -> Iterator[str]:
    """Yield the C++ that both ways to find the rates need: sizes, types, `observe` and `test_conditions`."""
    step = tables.step
    yield f"#define RENEWS {int(renews)}"
    yield f"constexpr u32 SPECIES = {step.species}, REACTIONS = {step.reactions}, DERIVED = {step.derived};"
    yield f"constexpr float MAX_TOTAL_RATE = {float(np.float32(MAX_TOTAL_RATE)).hex()}f;"
    yield _constants_type(tables.constants.size)
    yield RESULTS
    _, conditions = separate_routines(tables.program, step.reactions)
    yield "template <class Counts>"
    yield from function("Amounts", "observe", "const Counts& counts", step.observe)
    yield "template <class Counts>"
    yield from function("Reaction", "test_conditions", "const Counts& counts", conditions)


def pack_changes(program: Program) -> np.ndarray:
    """Return the table of changes for kernels/all_rates.cuh, over (reaction or none, padded species).

    Its type is int8 if every change fits that, and otherwise int32. A row has 4, 8 or a multiple of 16 bytes.
    """
    changes = program.changes.astype(np.int8 if np.abs(program.changes).max() < 128 else np.int32, order="C")
    row_bytes = changes[0].nbytes
    alignment = min(max(4, 1 << (row_bytes - 1).bit_length()), 16)
    return np.pad(changes, ((0, 1), (0, -row_bytes % alignment // changes.itemsize)))


def render_all_rates(tables: ProgramTables) -> Iterator[str]:
    """Yield the C++ that comes before kernels/all_rates.cuh."""
    changes = pack_changes(tables.program)
    yield f"constexpr u32 CHANGE_WORDS = {changes[0].nbytes // 4}, CHANGES_PER_WORD = {4 // changes.itemsize};"
    yield "struct AllRates { float rate[REACTIONS]; bool faulty; };"
    choose = tables.step.choose
    outputs = {name: number for name, number in choose.outputs.items() if name == "faulty" or name[0] == "rate"}
    # The compiler removes the routine's own search, since kernels/tree_search.cuh needs fewer instructions.
    routine = choose._replace(outputs=outputs)
    yield from function("AllRates", "compute_all_rates", "const u32* counts", routine, {"word": "0"})


def _constants_type(words: int) -> str:
    """Declare `Constants`: a struct that is passed by value if it fits, and otherwise a pointer to global memory."""
    if words > MAX_CONSTANTS_BY_VALUE:
        return "typedef const u32* Constants;"
    return f"struct Constants {{ u32 word[{words}]; __device__ u32 operator[](u32 i) const {{ return word[i]; }} }};"


def function(
    result_type: str, name: str, parameters: str, routine: Routine, inputs: dict[str, str] | None = None
) -> Iterator[str]:
    """Yield the lines of the device function for one routine. `inputs` spells those that are not parameters."""
    kinds: dict[int, str] = {}
    yield f"__device__ __forceinline__ {result_type} {name}(const Constants& constants, {parameters}) {{"
    yield from statements(routine.instructions, kinds, inputs or {})
    yield f"    {result_type} out = {{}};"
    for output, number in routine.outputs.items():
        yield f"    {_assignment(output, f'v{number}', kinds[number])};"
    yield "    return out;"
    yield "}"


def _assignment(output: str | tuple[str, int], value: str, kind: str) -> str:
    """Return the statement that stores a routine's output: in place as bits for a count, and else in the result."""
    if isinstance(output, str):
        return f"out.{output} = {value}"
    name, index = output
    if name == "count":
        return f"counts[{index}] = {TO_BITS.get(kind, '{}').format(value)}"
    return f"out.{name}[{index}] = {value}"


def statements(instructions: Iterable[Instruction], kinds: dict[int, str], inputs: dict[str, str]) -> Iterator[str]:
    """Yield the lines for some instructions, and note the kind of each in `kinds`, by its number."""
    for instruction in instructions:
        number, op, kind, args, detail = instruction
        kinds[number] = kind
        if op == "rarely":
            flag, usual, rare = args
            yield f"    {TYPES[kind]} v{number} = v{usual};"
            yield f"    if (__builtin_expect(v{flag}, 0)) {{"
            yield from statements(detail, kinds, inputs)
            yield f"    v{number} = v{rare};"
            yield "    }"
        elif op == "input":
            yield f"    const {TYPES[kind]} v{number} = {inputs.get(detail, detail)};"
        else:
            value = _operation(instruction, kinds[args[0]]) if args else _leaf(instruction)
            yield f"    const {TYPES[kind]} v{number} = {value};"


def _leaf(instruction: Instruction) -> str:
    """Return the expression for an instruction with no operands: a count, a literal or a constant.

    A number is written as its bits, so that no compiler has to round it.
    """
    _, op, kind, _, detail = instruction
    if op == "count":
        return f"counts[{detail}]"
    if kind == FLAG:
        return "true" if detail else "false"
    has_64_bits = kind in (F64, I64)
    if op == "literal":
        number = int.from_bytes(np.array(detail, DTYPES[kind]).tobytes(), "little")
        bits = f"{number:#x}ull" if has_64_bits else f"{number:#x}u"
    elif has_64_bits:
        bits = f"constants[{detail}] | (u64)constants[{detail + 1}] << 32"
    else:
        bits = f"constants[{detail}]"
    return FROM_BITS[kind].format(bits)


def _operation(instruction: Instruction, operand_kind: str) -> str:
    """Return the expression for an instruction with operands, of which the first has `operand_kind`."""
    op = instruction.op
    kind = instruction.kind
    args = [f"v{number}" for number in instruction.args]
    if op == "select":
        return f"{args[0]} ? {args[1]} : {args[2]}"
    if op == "view":
        template = TO_BITS[operand_kind] if operand_kind in TO_BITS else FROM_BITS[kind]
        return template.format(args[0])
    if op == "convert":
        return f"({TYPES[kind]}){SIGNED[operand_kind]}{args[0]}"
    if op in ROUNDED.get(kind, ()):
        return f"{ROUNDED[kind][op]}({', '.join(args)})"
    if op in PREFIXES:
        return PREFIXES[op] + args[0]
    cast = SIGNED[operand_kind] if op in ("shr", "lt", "le") else ""
    return f"{cast}{args[0]} {SYMBOLS[op]} {cast}{args[1]}"
