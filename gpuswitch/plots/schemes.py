"""Drawing the diagram of a small scheme for `plot`: a box for each configuration, and an arrow for each rate.

scheme_layout.py chooses the places. Lengths are in units of a usual arrow, unless their names say inches.
"""

import re
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.text import Text

from gpuswitch.models.scheme import ARROW, Scheme
from gpuswitch.plots.scheme_layout import label_shares, places_of
from gpuswitch.plots.style import COLUMN, Style, plain_label, state_colour, state_label
from gpuswitch.support.errors import InputError
from gpuswitch.support.wording import scientific

MOST_CONFIGURATIONS = 20
MOST_RATES = 64
ARROW_INCHES = 1.35  # at least
LETTER_INCHES = 0.075
LONGEST_NAME = 20  # characters in a box
LONGEST_LINE = 22  # characters in one line of an arrow's label
LONGEST_FORMULA = 44  # characters
OFFSET = 0.025  # of each of two opposite arrows from the line between their boxes, and of a label from its arrow
MARGIN = 0.35
ARROW_STYLE: Style = {
    "arrowstyle": "-|>",
    "color": "black",
    "linewidth": 0.7,
    "mutation_scale": 8,
    "shrinkA": 2,
    "shrinkB": 1.5,
}


class Diagram(NamedTuple):
    """The layout of a scheme. Its boxes are numbered in the order of the scheme's configurations."""

    places: np.ndarray  # over (box, x and y)
    pairs: np.ndarray  # over (pair, its two boxes), of those that are joined in either direction
    labels: dict[tuple[int, int], str]  # of the arrow from one box to another
    arrow_inches: float  # the length of a usual arrow, with room for the boxes' names and its label


def figure_size(scheme: Scheme) -> tuple[float, float]:
    """Return the width and height, in inches, of a figure that has room for the scheme's diagram."""
    diagram = _diagram_of(scheme)
    width, height = (np.ptp(diagram.places, axis=0) + 2 * MARGIN) * diagram.arrow_inches
    return max(width, COLUMN), height + 0.3


def draw_scheme(ax: Axes, scheme: Scheme, **style: Any) -> None:
    """Draw the boxes in their states' colours, and each rate beside its own arrow. `style` is for the texts."""
    diagram = _diagram_of(scheme)
    boxes = _draw_boxes(ax, scheme, diagram.places, style)
    for (first, second), share in zip(diagram.pairs.tolist(), label_shares(diagram.places, diagram.pairs), strict=True):
        _draw_arrows_between(ax, diagram, boxes, first, second, share, style)

    right, top = diagram.places.max(axis=0) + MARGIN
    ax.set(xlim=(-right, right), ylim=(-top, top), aspect="equal")
    ax.set_axis_off()
    keys = [Patch(label=state_label(state), **_box_style(scheme, state)) for state in scheme.states]
    ax.legend(handles=keys, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, borderaxespad=0)


@lru_cache(maxsize=1)  # it is asked for twice: to size the figure, and to draw
def _diagram_of(scheme: Scheme) -> Diagram:
    """Lay out a scheme, or raise InputError if it is too large for a diagram."""
    names = scheme.configurations
    rates = scheme.to_dict().get("rates")  # a very large scheme leaves them out
    if len(names) > MOST_CONFIGURATIONS or rates is None or len(rates) > MOST_RATES:
        rate_count = len(rates) if rates else scheme.rate_matrix.nnz
        raise InputError(
            f"a diagram has room for {MOST_CONFIGURATIONS} configurations and {MOST_RATES} rates, and this scheme has "
            f"{len(names):,} and {rate_count:,}; plot its exact distribution instead"
        )

    values = scheme.rate_matrix.toarray()
    labels = {}
    for transition, given in rates.items():
        start, end = (names.index(name) for name in transition.split(f" {ARROW} "))
        labels[start, end] = _rate_label(given, values[start, end])
    pairs = np.unique(np.sort(list(labels), axis=1), axis=0)

    widest_name = min(max(len(name) for name in names), LONGEST_NAME)
    widest_line = max(len(line) for label in labels.values() for line in label.splitlines())
    arrow_inches = max(ARROW_INCHES, LETTER_INCHES * (widest_name + 0.7 * widest_line) + 0.35)
    return Diagram(places_of(len(names), pairs), pairs, labels, arrow_inches)


def _rate_label(given: str | float, value: float) -> str:
    """Return an arrow's label: the rate's value, after its formula if it was given as one.

    A long formula is cut short, and wrapped after its operators. The value is never cut.
    """
    number = scientific(value, 5)
    if not isinstance(given, str):
        return number
    terms = re.findall(r"[^-+*/]+[-+*/]*|[-+*/]+", plain_label(given, LONGEST_FORMULA))
    lines = [""]
    for part in (*terms, f" = {number}"):
        if lines[-1] and len(lines[-1] + part) > LONGEST_LINE:
            lines.append("")
        lines[-1] += part
    return "\n".join(line.strip() for line in lines)


def _box_style(scheme: Scheme, state: str) -> Style:
    """Return the look of a state's boxes: an edge in its colour, around a pale tint of that."""
    colour = state_colour(state, scheme.states)
    tint = tuple(0.8 + 0.2 * channel for channel in to_rgb(colour))
    return {"facecolor": tint, "edgecolor": colour, "linewidth": 1.2}


def _draw_boxes(ax: Axes, scheme: Scheme, places: np.ndarray, style: Style) -> list[Text]:
    """Write each configuration's name in a box at its place, and return them in the scheme's order."""
    boxes = []
    for state, members in scheme.members.items():
        frame = _box_style(scheme, state) | {"boxstyle": "round,pad=0.45"}
        for name in members:
            x, y = places[scheme.configurations.index(name)]
            box = ax.text(x, y, plain_label(name, LONGEST_NAME), ha="center", va="center", size=8, bbox=frame, zorder=4)
            box.set(**style)
            boxes.append(box)
    return boxes


def _draw_arrows_between(
    ax: Axes, diagram: Diagram, boxes: list[Text], first: int, second: int, share: float, style: Style
) -> None:
    """Draw the one or two arrows that join two boxes, with their labels a `share` of the way from the first box."""
    places = diagram.places
    label_place = places[first] + share * (places[second] - places[first])
    directions = [each for each in ((first, second), (second, first)) if each in diagram.labels]
    is_two_way = len(directions) == 2
    for start, end in directions:
        along = (places[end] - places[start]) / np.linalg.norm(places[end] - places[start])
        # Two opposite arrows each move to their own left, with their labels beyond. A lone arrow has its label above.
        side = np.array([-along[1], along[0]])
        if not is_two_way and along[0] < 0:
            side = -side
        shift = OFFSET * side if is_two_way else np.zeros(2)

        arrow = ARROW_STYLE | {"patchA": boxes[start].get_bbox_patch(), "patchB": boxes[end].get_bbox_patch()}
        ax.annotate("", places[end] + shift, places[start] + shift, arrowprops=arrow, zorder=5)
        label = _write_beside(ax, label_place + shift + OFFSET * side, along, side, diagram.labels[start, end])
        label.set(**style)


def _write_beside(ax: Axes, place: np.ndarray, along: np.ndarray, side: np.ndarray, label: str) -> Text:
    """Write a label parallel to the direction `along`, on the given `side` of a place, and never upside down."""
    degrees = (np.degrees(np.arctan2(along[1], along[0])) + 89) % 180 - 89
    up_for_text = [-np.sin(np.radians(degrees)), np.cos(np.radians(degrees))]
    anchor = "bottom" if side @ up_for_text > 0 else "top"
    x, y = place
    return ax.text(x, y, label, size=6.5, ha="center", va=anchor, rotation=degrees, rotation_mode="anchor")
