"""What kernels/renewed_rates.cuh needs from the host: its generated functions, and the tables that it calls `plan`.

sampler/direct/renewal.py explains how rates are renewed, and its *packs*, *forms*, *blocks* and *causes*. The code here
grows with the forms and not with the reactions, so even the largest network of mass action compiles in a moment.
"""

from collections.abc import Iterator

import numpy as np

from gpuswitch.sampler.cuda.render import FROM_BITS, statements
from gpuswitch.sampler.direct.code import F64, I64
from gpuswitch.sampler.direct.renewal import Form, Lists, Operand, Renewal
from gpuswitch.sampler.direct.tables import ProgramTables


def plan_tables(tables: ProgramTables, renewal: Renewal) -> dict[str, np.ndarray]:
    """Return the parts of `plan` in their order, by the names under which the kernel knows where they begin.

    The operands are over (pack, column). With several forms, the number of a pack's form is in its last column.
    """
    operands = renewal.operands(tables.constants)
    columns = operands.shape[1] + (1 if len(renewal.forms) > 1 else 0)
    padded = max(-(-columns // 4) * 4, 4) if columns > 2 else 2  # for loads of 64 or 128 bits
    operands = np.pad(operands, ((0, 0), (0, padded - operands.shape[1])))
    form_of = np.zeros(len(operands), np.int64)
    for number, form in enumerate(renewal.forms[1:], 1):
        form_of[form.packs] = operands[form.packs, -1] = number

    # A cause's packs are listed form by form, so that the threads of a warp come to the same form together.
    by_form = np.argsort(form_of, kind="stable")
    marks = [renewal.stale_packs[:, by_form], renewal.stale_blocks]
    numbers = [np.broadcast_to(by_form, marks[0].shape), np.broadcast_to(np.arange(renewal.blocks), marks[1].shape)]
    stale = Lists.by_row(marks, numbers)
    changes = tables.program.change_table()
    first_item = operands.size + changes.size + stale.starts.size
    return {
        "OPERANDS": operands,
        "CHANGES": changes,
        "STALE_STARTS": first_item + stale.starts,
        "STALE": stale.items,
    }


def plan_array(tables: ProgramTables, renewal: Renewal) -> np.ndarray:
    """Return `plan` itself, as uint32."""
    return np.concatenate([part.ravel().astype(np.uint32) for part in plan_tables(tables, renewal).values()])


def render_renewal(tables: ProgramTables, renewal: Renewal) -> Iterator[str]:
    """Yield the lines of C++ that come before kernels/renewed_rates.cuh."""
    parts = plan_tables(tables, renewal)
    sizes = {
        "PACK_SIZE": renewal.pack_size,
        "BLOCK_SIZE": renewal.block_size,
        "RATE_BLOCKS": renewal.blocks,
        "COLUMNS": parts["OPERANDS"].shape[1],
        "CHANGED_SPECIES": parts["CHANGES"].shape[1],
        "CHANGES": parts["OPERANDS"].size,
        "STALE_STARTS": parts["OPERANDS"].size + parts["CHANGES"].size,
    }
    yield from (f"constexpr u32 {name} = {value};" for name, value in sizes.items())
    yield from _rates_of_pack(renewal)


def _rates_of_pack(renewal: Renewal) -> Iterator[str]:
    """Yield the function that computes a pack's rates from its row of operands, by the code of its form."""
    yield "template <class Counts>"
    yield "__device__ __forceinline__ void rates_of_pack("
    yield "    const Constants& constants, const Counts& counts, const u32* operands, float* rates) {"
    yield f"    switch ({'operands[COLUMNS - 1]' if len(renewal.forms) > 1 else 0}) {{"
    for number, form in enumerate(renewal.forms):
        yield f"    case {number}: {{" if number else "    default: {"
        yield from _statements_of(form)
        yield "    } break;"
    yield "    }"
    yield "}"


def _statements_of(form: Form) -> Iterator[str]:
    yield from statements(form.routine.instructions, {}, {each.name: _operand(each) for each in form.operands})
    for (_, index), number in form.routine.outputs.items():
        yield f"    rates[{index}] = v{number};"


def _operand(operand: Operand) -> str:
    """Return the expression that reads an operand."""
    bits = f"operands[{operand.column}]"
    if operand.is_count:
        return f"counts[{bits}]"
    if operand.kind in (F64, I64):
        bits += f" | (u64)operands[{operand.column + 1}] << 32"
    return FROM_BITS[operand.kind].format(bits)
