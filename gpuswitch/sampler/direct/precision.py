"""Which rates can be computed in single precision: those with no cancellation, overflow or subnormal on the way.

`arithmetic.py` asks before it translates a rate. The answer comes from the form of the rate's folded expression (see
chains/folding.py), by bounding the magnitude of every intermediate value over all counts up to some size.
"""

import math
from typing import NamedTuple

from gpuswitch.chains.expression_tree import Expression, is_condition
from gpuswitch.chains.folding import offset_of, sign_of, value_of

# Every intermediate value other than zero must lie between these two powers of two.
LOWEST = -100
HIGHEST = 120
# The sizes of counts that are tried, in bits. Where all 31 are too many, larger counts take double precision.
COUNT_BITS = (31, 24, 20, 16, 12, 8)
MAX_EXPONENT = 16  # in single precision, for the magnitudes of all terms under an exp together
MAX_WHOLE_POWER = 64  # that is computed by multiplying


class _Magnitudes(NamedTuple):
    """log2 of the least and of the greatest magnitude that a value can have, other than zero."""

    low: float
    high: float


# The kernel checks the exponent against MAX_EXPONENT as it runs. 1.45 is just above log2(e).
_OF_AN_EXPONENTIAL = _Magnitudes(-1.45 * MAX_EXPONENT, 1.45 * MAX_EXPONENT)


class _NeedsDouble(Exception):
    """Single precision could lose digits somewhere in an expression."""


def whole_power(node: Expression) -> int | None:
    """Return the exponent of a "**" node if it is a small whole constant, so that multiplying can do the work."""
    exponent = node.args[1]
    if exponent.op != "constant":
        return None
    value = value_of(exponent)
    return int(value) if value.is_integer() and abs(value) <= MAX_WHOLE_POWER else None


def safe_count_bits(node: Expression) -> int | None:
    """Return how many bits the counts may have for single precision to do, or None if it never does."""
    for bits in COUNT_BITS:
        try:
            _magnitudes(node, bits, in_exponent=False)
        except _NeedsDouble:
            continue
        return bits
    return None


def _checked(low: float, high: float) -> _Magnitudes:
    """Return these bounds, or raise _NeedsDouble if they leave the safe range of single precision."""
    if not LOWEST <= low <= high <= HIGHEST:
        raise _NeedsDouble
    return _Magnitudes(low, high)


def _magnitudes(node: Expression, bits: int, in_exponent: bool) -> _Magnitudes:
    """Bound the value of an expression for counts below 2^bits, or raise _NeedsDouble.

    `in_exponent` says that the value is a term of an exp's argument. Only its absolute error matters there, so terms
    may cancel.
    """
    if is_condition(node):
        return _Magnitudes(0, 0)
    if node.op == "constant":
        size = math.log2(abs(value_of(node)) or 1)
        return _checked(size, size)
    if node.op == "linear":
        return _of_linear(node, bits)
    may_cancel = node.op == "+" and not sign_of(node)
    if node.op == "log" or (may_cancel and not in_exponent):
        raise _NeedsDouble

    operands = node.args[1:] if node.op == "if" else node.args  # a condition is not computed in single precision
    bounds = [
        _magnitudes(operand, bits, _is_operand_in_exponent(node.op, index, in_exponent))
        for index, operand in enumerate(operands)
    ]
    return _of_operation(node, bounds)


def _is_operand_in_exponent(op: str, index: int, in_exponent: bool) -> bool:
    """Tell whether only the absolute error of operand `index` matters, given whether that holds of the result."""
    if op == "exp":
        return True
    is_divisor = op == "/" and index == 1
    return in_exponent and op in ("+", "neg", "*", "/") and not is_divisor


def _of_linear(node: Expression, bits: int) -> _Magnitudes:
    """Bound a whole-numbered combination of counts plus a constant offset."""
    offset = value_of(offset_of(node))
    # Where the counts can cancel the offset's whole part, its fraction is left.
    least = offset if sign_of(node) else abs(offset - round(offset))
    greatest = sum(abs(weight) for _, weight in node.leaf) * 2**bits + abs(offset)
    return _checked(math.log2(least or 1), math.log2(greatest))


def _of_operation(node: Expression, operands: list[_Magnitudes]) -> _Magnitudes:
    """Bound the result of an operation from the bounds of its operands."""
    first = operands[0]
    if node.op == "exp":
        return _OF_AN_EXPONENTIAL
    if node.op == "**":
        return _of_power(node, first)
    if node.op == "*":
        product = first
        for factor in operands[1:]:
            product = _checked(product.low + factor.low, product.high + factor.high)
        return product
    if node.op == "/":
        divisor = operands[1]
        return _checked(first.low - divisor.high, first.high - divisor.low)
    if node.op == "sqrt":
        return _Magnitudes(first.low / 2, first.high / 2)

    low = min(each.low for each in operands)
    high = max(each.high for each in operands)
    if node.op != "+":
        return _Magnitudes(low, high)  # the result is one of the operands, but for its sign
    if not sign_of(node):
        low -= 24  # terms may cancel down to their last bit
    return _checked(low, high + math.log2(len(operands)))


def _of_power(node: Expression, base: _Magnitudes) -> _Magnitudes:
    """Bound a "**" node from the bounds of its base."""
    power = whole_power(node)
    if power is None:
        # This is exp(exponent * log(base)), which single precision is trusted with only in the simplest case.
        exponent = node.args[1]
        if not (sign_of(node.args[0]) == 1 and exponent.op == "constant" and value_of(exponent) > 0):
            raise _NeedsDouble
        return _OF_AN_EXPONENTIAL
    low, high = sorted((base.low * power, base.high * power))
    if power < 0:
        _checked(-max(abs(low), abs(high)), high)  # the positive power is computed first, and then inverted
    return _checked(low, high)
