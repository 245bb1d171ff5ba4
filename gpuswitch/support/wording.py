"""Formatting numbers, values and tables for messages and reports, as people and their scripts read them."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

SECONDS_PER_YEAR = 3.156e7


class _DurationUnit(NamedTuple):
    """A unit in which `duration` can state a time."""

    name: str
    seconds: int
    limit: int  # from this many on, the next unit is used


DURATION_UNITS = (
    _DurationUnit("s", 1, 100),
    _DurationUnit("min", 60, 100),
    _DurationUnit("h", 3600, 48),
    _DurationUnit("days", 86400, 730),
)


def count(number: float) -> str:
    """Format a count without ever rounding it: as "1e9" if it is large and round, and else in full, as "12,345"."""
    short = scientific(number)
    if number >= 1e4 and float(short) == number:
        return short
    return f"{int(number):,}"


def printable(text: str) -> str:
    """Make a user's text safe to print or draw.

    Tabs and line breaks become spaces. Other control characters, and bytes of a file's name that were no text, become
    question marks.
    """
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    if character.isprintable():
        return character
    return " " if character.isspace() else "?"


def shown(value: object, width: int = 60) -> str:
    """Return the `repr` of a value for a message: on one line, and cut to `width` characters."""
    try:
        text = repr(value).replace("\n", " ")
    except (ValueError, RecursionError):  # Python refuses to print an integer of thousands of digits
        return f"an overlong {type(value).__name__}"
    if len(text) <= width:
        return text
    return text[: width - 3] + "..."


def several(number: int, thing: str) -> str:
    """Format a number of things with the right plural, as "1 point" or "1,600 points"."""
    noun = thing if number == 1 else f"{thing}s"
    return f"{number:,} {noun}"


def scientific(number: float, digits: int = 3) -> str:
    """Format a number to so many significant digits, with a short exponent if it is large or small, as "6.4e8"."""
    needs_no_exponent = number == 0 or 1e-3 <= abs(number) < 10 ** min(digits, 4)
    if needs_no_exponent or not math.isfinite(number):
        return f"{number:.{digits}g}"
    mantissa, exponent = f"{number:.{digits - 1}e}".split("e")
    return f"{float(mantissa):.{digits}g}e{int(exponent)}"


def with_error(value: float, error: float) -> str:
    """Format a value and its error, both to the place of the error's second digit, as "2.164 +/- 0.012"."""
    if math.isfinite(value) and math.isnan(error):
        return f"{value:.6g} (error unknown)"
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if 0 <= decimals <= 10:
        return f"{value:.{decimals}f} +/- {error:.{decimals}f}"
    exponent = math.floor(math.log10(abs(value) or error))
    digits = max(decimals + 1 + exponent, 1)
    return f"{scientific(value, digits)} +/- {scientific(error, 2)}"


def duration(seconds: float) -> str:
    """Format a time in a unit that suits it, as "6.0 min" or "30 days"."""
    for unit in DURATION_UNITS:
        amount = seconds / unit.seconds
        if amount < unit.limit:
            decimals = 1 if amount < 10 else 0
            return f"{amount:.{decimals}f} {unit.name}"
    return f"{scientific(seconds / SECONDS_PER_YEAR, 2)} years"


def as_json(value: object, indent: int | None = 1) -> str:
    """Return strict JSON, which has null for NaN and infinity. numpy's scalars are taken as Python's."""
    return json.dumps(_json_ready(value), indent=indent, allow_nan=False)


def _json_ready(value: object) -> object:
    """Replace numpy's scalars by Python's, and NaN and infinity by None, at any depth of dicts and lists."""
    if isinstance(value, dict):
        return {key: _json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_ready(item) for item in value]
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def aligned(rows: Iterable[Sequence[str]]) -> str:
    """Lay out rows of texts in left-aligned columns. Every row must have the same length."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = [text.ljust(width) for text, width in zip(row, widths, strict=True)]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)
