"""Checks of single arguments, shared by the library and the command line.

Each function takes a value as a user gave it, and returns it in a standard form or raises InputError. `name` is what
the message calls the argument.
"""

import math
import numbers
import secrets
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import cast

from gpuswitch.support.errors import InputError, unknown_name
from gpuswitch.support.wording import shown

STATES = ("cw", "ccw")  # of the flagellar motor, for X = 0 and X = 1
STATE_WORDS = {
    **dict.fromkeys(("cw", "tumble", "tumbles", "clockwise"), "cw"),
    **dict.fromkeys(("ccw", "run", "runs", "counterclockwise", "anticlockwise"), "ccw"),
}
MAX_SAMPLES = 10**18  # with events, still inside 64-bit counters


def finite_number(name: str, value: object) -> float:
    """Return a real number of either sign as a float. Text, truth values, NaN and infinity are refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {shown(value)}")
    try:
        number = float(value) + 0.0  # adding zero turns -0.0 into 0.0: equal models must hash alike
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {number}")
    return number


def real_number(name: str, value: object, *, positive: bool = False) -> float:
    """Return a finite number that is not negative, or with `positive` one that is above zero."""
    number = finite_number(name, value)
    if positive and number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    if number < 0:
        raise InputError(f"{name} must be zero or positive, not {number:g}")
    return number


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """Return an integer from `low` to `high`, both included. It may be given as a float or as text, such as "1e10"."""
    number = _as_decimal(value)
    if not number.is_finite() or number != number.to_integral_value():
        raise InputError(f"{name} must be a whole number, not {shown(value)}")
    if not low <= number <= high:
        raise InputError(f"{name} must be between {low} and {high}, not {number:.20g}")
    return int(number)


def _as_decimal(value: object) -> Decimal:
    """Convert a number or its text without rounding, which a float would do to a 64-bit seed. Else return NaN."""
    try:
        if type(value) is int or type(value) is float:  # not isinstance, which would take True for 1
            return Decimal(value)
        return Decimal(str(value).strip())
    except (InvalidOperation, ValueError):
        return Decimal("nan")


def sample_count(samples: object, name: str = "samples") -> int:
    """Return a number of samples as a positive integer. A number with a fraction, such as 10**4.5, is rounded up."""
    if isinstance(samples, numbers.Real | str):
        with suppress(ValueError, OverflowError):  # `whole_number` then says what is wrong
            number = float(samples)
            if number > 1 and number % 1 != 0:
                samples = math.ceil(number * (1 - 1e-14))  # 0.07 * 1e4 is 700, whatever its last bit says
    return whole_number(name, samples, 1, MAX_SAMPLES)


def given_or_fresh_seed(seed: object) -> int:
    """Return the user's seed, which may have 64 bits, or draw a random one if it is None."""
    if seed is None:
        return secrets.randbits(53)  # so that JSON readers which only have doubles keep it whole
    return whole_number("seed", seed, 0, 2**64 - 1)


def one_of(kind: str, name: object, known: Iterable[str]) -> str:
    """Return `name` if it is among the `known` ones. `kind` says what it names, such as "backend"."""
    names = list(known)
    if name not in names:
        raise unknown_name(kind, name, names)
    return str(name)


def state_name(name: object, states: Sequence[str] = STATES) -> str:
    """Return the one of `states` that a user means.

    CW and CCW may be given by any of `STATE_WORDS`, such as "tumble" and "run", in any letter case. None stands for the
    state whose tail is usually wanted: CCW, or else the second.
    """
    if name is None:
        return "ccw" if "ccw" in states else states[-1]
    usual_name = STATE_WORDS.get(str(name).strip().lower())
    if name not in states and usual_name in states:
        return str(usual_name)
    return one_of("state", str(name), states)


def time_window(name: str, value: object) -> tuple[float, float]:
    """Return a range of times as (low, high), with 0 < low < high."""
    pair = cast(Sequence[object], value)  # or an array; the next line makes sure
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"{name} must be two times, (low, high), not {value!r:.60}")
    low, high = (real_number(name, end, positive=True) for end in pair)
    if low < 1e-100 or high > 1e100:
        raise InputError(f"{name} must lie between 1e-100 and 1e100")
    if low >= high:
        raise InputError(f"{name} must run from a shorter time to a longer one, not from {low:g} to {high:g}")
    return low, high
