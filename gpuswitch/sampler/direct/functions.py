"""exp and log as generated code, for the rates that `arithmetic.py` translates.

The functions of maths libraries differ between machines in their last bit, which would change a seed's counts. These
are built from correctly rounded operations alone, so every backend gets the same bits.
"""

import math
from typing import NamedTuple

from gpuswitch.sampler.direct.code import F32, F64, I32, I64, Term


class _FloatFormat(NamedTuple):
    """What the two functions need to know about a kind of float."""

    integer_kind: str  # of the same width
    mantissa_bits: int
    exp_terms: int  # that the series needs for full precision
    log_terms: int


FORMATS = {
    F32: _FloatFormat(I32, mantissa_bits=23, exp_terms=8, log_terms=5),
    F64: _FloatFormat(I64, mantissa_bits=52, exp_terms=13, log_terms=11),
}
# ln 2 in two parts. The first has few bits, so its multiples are exact.
LN2_HIGH = 0.693359375
LN2_LOW = -2.1219444005469058e-4
LOG2_E = 1.4426950408889634
SQRT_HALF = 0.7071067811865476
SMALLEST = 2.3e-308  # just above the subnormal doubles; log takes anything less for zero


def _polynomial(x: Term, coefficients: list[float]) -> Term:
    """Evaluate a polynomial by Horner's rule. The constant coefficient comes first."""
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.apply("fma", x, coefficient)
    return total


def exp(x: Term) -> Term:
    """Emit exp(x), as 2^k exp(r) with x = k ln 2 + r and a Taylor series in r.

    In single precision x must be within 80 of zero. In double precision it may be anything.
    """
    floats = FORMATS[x.kind]
    # Adding this rounds to a whole number, which then stands in the low bits of the sum.
    shifter = 1.5 * 2.0**floats.mantissa_bits
    shifted = x.apply("fma", LOG2_E, shifter)
    k = shifted - shifter
    rough_rest = k.apply("fma", -LN2_HIGH, x)
    rest = k.apply("fma", -LN2_LOW, rough_rest)
    exp_of_rest = _polynomial(rest, [1 / math.factorial(n) for n in range(floats.exp_terms)])

    # Adding k to a float's exponent field multiplies it by 2^k.
    bits = exp_of_rest.bits_as(floats.integer_kind)
    k_as_exponent = shifted.bits_as(floats.integer_kind) << floats.mantissa_bits
    value = (bits + k_as_exponent).bits_as(x.kind)
    if x.kind == F32:
        return value
    underflows = x < -707
    value = (x <= 709).select(value, x + math.inf)  # the sum is infinite, or NaN if x is
    return underflows.select(0.0, value)


def log(x: Term) -> Term:
    """Emit ln(x), as k ln 2 + ln(m) with x = 2^k m and m between sqrt(1/2) and sqrt(2).

    In single precision x must be positive and finite. In double precision it may be anything.
    """
    floats = FORMATS[x.kind]
    bits = x.bits_as(floats.integer_kind)
    exponent = (bits - x.like(SQRT_HALF).bits_as(floats.integer_kind)) >> floats.mantissa_bits
    m = (bits - (exponent << floats.mantissa_bits)).bits_as(x.kind)
    k = exponent.to(I32).to(x.kind)

    # ln(m) = 2 atanh(s) = 2 (s + s^3/3 + s^5/5 + ...)
    s = (m - 1) / (m + 1)
    log_of_m = s * _polynomial(s * s, [2 / (2 * n + 1) for n in range(floats.log_terms)])
    small_part = k.apply("fma", LN2_LOW, log_of_m)
    value = k.apply("fma", LN2_HIGH, small_part)
    if x.kind == F32:
        return value
    is_negative = x < 0
    is_zero = x < SMALLEST
    value = (x < math.inf).select(value, x)  # infinity and NaN are passed on
    value = is_zero.select(-math.inf, value)
    return is_negative.select(math.nan, value)
