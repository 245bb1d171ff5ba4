"""Reading a `Model` from a delimited text file of its four rates, with one row for each value of Y.

`read_model` calls this for any file that is neither TOML nor SBML.
"""

import re
from typing import NamedTuple

import numpy as np

from gpuswitch.chains.birth_death.rates import RATE_NAMES
from gpuswitch.models.model import Model
from gpuswitch.support.delimited import UNIT, Chunk, Roles, Table, line_error, unique_roles
from gpuswitch.support.errors import InputError
from gpuswitch.support.numbers import MINUS, NumberReader
from gpuswitch.support.text_files import Source, open_text

MAX_BYTES = 10**8
# What a heading may have beside its name: spaces, _, #, a hyphen within a word, and the word "rate".
DECORATION = re.compile(r"[\s_#]|-(?=\w)|rate")
# The meaning of each heading, in lower case and without its unit and decoration.
COLUMNS = {
    "y": "y",
    "birth": "birth",
    "death": "death",
    "kplus": "k_plus",
    "k+": "k_plus",
    "kminus": "k_minus",
    "k-": "k_minus",
    f"k{MINUS}": "k_minus",
}


class _RateRows(NamedTuple):
    """The rows of a rate table that are not blank, in the order of the file."""

    rates: np.ndarray  # over (row, rate), with the rates in the order of RATE_NAMES
    y: np.ndarray | None  # None if the file has no column y
    lines: np.ndarray  # the line of the file that each row is in


def read_rate_table(path: Source, decimal: str | None = None) -> Model:
    """Read a model from the columns birth, death, k_plus and k_minus.

    With a column y, the rows may be in any order. Without one, they are Y = 0, 1, 2 and so on.
    """
    rows = _read_rows(path, decimal)
    rates = rows.rates
    y_min = 0
    if rows.y is not None:
        order = np.argsort(rows.y, kind="stable")
        rates = rates[order]
        y_min = int(rows.y.min())
        _require_consecutive(path, rows.y[order], y_min, rows.lines[order])
    try:
        return Model.from_rates(*rates.T, y_min=y_min)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_rows(path: Source, decimal: str | None) -> _RateRows:
    """Find the header, and read the numbers below it."""
    value_parts = []
    line_parts = []
    with open_text(path, MAX_BYTES) as file:
        table = Table(path, file)
        layout = table.find_header(_roles_of_columns)
        missing = [name for name in RATE_NAMES if layout is None or name not in layout.roles]
        if layout is None or missing:
            raise InputError(f"{path} has no column {missing[0]}; a rate table has y, {', '.join(RATE_NAMES)}")
        names = [name for name in (*RATE_NAMES, "y") if name in layout.roles]
        numbers = NumberReader(decimal, points_may_group=layout.separator == ";")
        for chunk in table.chunks(layout):
            values = np.array([numbers.read(chunk.column(layout.roles[name]), chunk.fault) for name in names]).T
            is_filled = ~np.isnan(values).all(axis=1)
            _require_valid_values(chunk, values, is_filled, names)
            value_parts.append(values[is_filled])
            line_parts.append(np.array(chunk.lines)[is_filled])
    numbers.finish()
    if not any(len(part) for part in value_parts):
        raise InputError(f"{path} has a header and no rates")

    values = np.concatenate(value_parts)
    y = values[:, -1] if "y" in names else None
    return _RateRows(values[:, : len(RATE_NAMES)], y, np.concatenate(line_parts))


def _roles_of_columns(headings: list[str]) -> Roles:
    """Return the number of the column that holds y, and each of the rates, as far as these headings have them."""

    def role_of(heading: str) -> str | None:
        without_unit = UNIT.sub("", heading).lower()
        return COLUMNS.get(DECORATION.sub("", without_unit))

    return unique_roles(headings, role_of)


def _require_valid_values(chunk: Chunk, values: np.ndarray, is_filled: np.ndarray, names: list[str]) -> None:
    """Refuse a missing or negative value in a row that is not blank. `values` is over (row, name)."""
    invalid = np.argwhere(is_filled[:, None] & ~(values >= 0))
    if invalid.size:
        row, column = invalid[0]
        cause = "missing" if np.isnan(values[row, column]) else "negative"
        raise chunk.fault(row, f"{names[column]} is {cause}")


def _require_consecutive(path: Source, y: np.ndarray, y_min: int, lines: np.ndarray) -> None:
    """Require the sorted column `y` to hold each whole number from y_min on exactly once."""
    misplaced = np.flatnonzero(y != y_min + np.arange(y.size))
    if misplaced.size:
        row = misplaced[0]
        cause = f"y is {y[row]:g} where {y_min + row} is due; each whole number needs one row"
        raise line_error(path, lines[row], cause)
