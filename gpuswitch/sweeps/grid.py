"""The grid of a sweep: every combination of the given values of some parameters.

Each combination is a *point*. Its *index* counts through the grid with the last parameter changing fastest. `sweep`
makes a `Grid` from its user's mapping, and the command line also uses `axis_values` and `place_of`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpuswitch.models.model_file import parse_value
from gpuswitch.models.switch import Switch, require_states
from gpuswitch.support.checks import finite_number, real_number, whole_number
from gpuswitch.support.errors import InputError

MAX_POINTS = 10**5
MATCH_TOLERANCE = 1e-3  # relative; a user need only name a point to the digits that tables print


@dataclass(frozen=True)
class Grid:
    """A base model, and the values that each swept parameter takes."""

    model: Switch
    axes: tuple[tuple[str, tuple[float, ...]], ...]  # (name, values) for each parameter

    @classmethod
    def over(cls, model: Switch, axes: object) -> Self:
        """Make a grid from a user's mapping of parameters to values, or raise InputError.

        The least and the greatest value of each parameter must make a valid model, with the others at their first.
        """
        if not isinstance(axes, Mapping) or not axes:
            raise InputError("a sweep needs values for at least one parameter, as in {'tau': [1, 10, 100]}")
        model = require_states(model)
        grid = cls(model, tuple((str(name), axis_values(name, given)) for name, given in axes.items()))
        if grid.size > MAX_POINTS:
            raise InputError(f"the grid has {grid.size:,} points, more than the limit of {MAX_POINTS:,}")
        first_point = grid.values_at(0)
        for name, values in grid.axes:
            for value in (min(values), max(values)):
                model.replace(**(first_point | {name: value}))  # raises if the name or the value is wrong
        return grid

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the swept parameters."""
        return tuple(name for name, _ in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each parameter."""
        return tuple(len(values) for _, values in self.axes)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    def values_at(self, index: int) -> dict[str, float]:
        """Return the value of each swept parameter at a point."""
        places = np.unravel_index(index, self.shape)
        return {name: values[place] for (name, values), place in zip(self.axes, places, strict=True)}

    def model_at(self, index: int) -> Switch:
        """Return the base model with the values of a point."""
        return self.model.replace(**self.values_at(index))

    def has_models_of(self, other: "Grid") -> bool:
        """Return whether both grids have one base model, and make the same of it at this grid's first and last point.

        Equal base models are not enough: two equal networks may differ in whether their starting counts follow the
        parameters.
        """
        if self.model != other.model:
            return False
        corners = [self.values_at(0), self.values_at(self.size - 1)]
        try:
            return all(self.model.replace(**corner) == other.model.replace(**corner) for corner in corners)
        except InputError:  # a corner is no valid model
            return self.model.to_dict() == other.model.to_dict()

    def index_of(self, point: Mapping[str, object]) -> int:
        """Return the index of the point that a user names by the value of each swept parameter."""
        if set(point) != set(self.names):
            raise InputError(f"a point of this sweep is named by {' and '.join(self.names)}")
        places = [place_of(name, values, point[name]) for name, values in self.axes]
        return int(np.ravel_multi_index(places, self.shape))


def place_of(name: str, values: Sequence[float], wanted: object) -> int:
    """Return the position of `wanted` among the values of the parameter `name`, to within `MATCH_TOLERANCE`."""
    target = finite_number(name, wanted)
    nearest = min(values, key=lambda value: abs(value - target))
    if abs(nearest - target) > MATCH_TOLERANCE * abs(target):
        raise InputError(f"the sweep has no {name} = {target:g}; the nearest is {nearest:g}")
    return values.index(nearest)


def axis_values(name: str, given: object) -> tuple[float, ...]:
    """Return the values of one parameter, given as a number, a sequence, or a text such as "1,2,5" or "1:100:40"."""
    if isinstance(given, str) and ":" in given:
        given = _parse_range(name, given)
    elif isinstance(given, str):
        given = [parse_value(name, part) for part in given.split(",")]
    values = tuple(finite_number(name, value) for value in np.atleast_1d(np.asarray(given, object)))
    if not values or len(set(values)) < len(values):
        raise InputError(f"{name} needs one or more values, none of them twice")
    return values


def _parse_range(name: str, text: str) -> list[float]:
    """Expand "LOW:HIGH:COUNT" into values with equal steps, or "LOW:HIGH:COUNT:log" into values with equal ratios."""
    parts = [part.strip() for part in text.lower().split(":")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"], ["lin"]):
        raise InputError(f"a range of {name} is LOW:HIGH:COUNT or LOW:HIGH:COUNT:log, not {text!r}")
    is_logarithmic = parts[-1] == "log"

    def parse_end(part: str) -> float:
        value = parse_value(name, part)
        return real_number(name, value, positive=True) if is_logarithmic else finite_number(name, value)

    low = parse_end(parts[0])
    high = parse_end(parts[1])
    count = whole_number(f"the count of {name}", parts[2], 2, MAX_POINTS)
    values = np.geomspace(low, high, count) if is_logarithmic else np.linspace(low, high, count)
    # Rounded, so that 10 is 10 on every grid and machine: a point's seed depends on its values.
    return [float(f"{value:.12g}") for value in values]
