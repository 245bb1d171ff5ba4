"""Colours, sizes and labels that all plots share, and `sheet`, which makes a figure and saves it.

The other modules of plots/ and the paper's figures use these. Nothing here changes matplotlib's global settings.
"""

import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter

from gpuswitch.support.checks import STATES, state_name
from gpuswitch.support.outputs import written_whole
from gpuswitch.support.wording import printable, scientific

# Keyword arguments that are passed on to matplotlib, such as {"color": "red"}.
type Style = dict[str, Any]

# Okabe and Ito's colours, which stay apart under the common colour-vision deficiencies.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PINK = "#CC79A7"
SKY = "#56B4E9"
SERIES_COLOURS = (BLUE, ORANGE, GREEN, PINK, VERMILION, SKY)

COLUMN = 3.5  # the width of a journal's column, in inches
PAGE = 7.1  # the width of its page
POINTS_PER_INCH = 72
FOOTNOTE_POINTS = 6.5
LONGEST_NAME = 40  # characters
LONGEST_FOOTNOTE = 700  # characters

BAND_ERRORS = 2  # an error band or bar reaches this many standard errors to either side
BAND_NOTE = "Bands or bars are two standard errors."

SYMBOLS = {  # for the parameters of the paper's model
    "y0": "$Y_0$",
    "tau": r"$\tau$",
    "alpha": r"$\alpha$",
    "alpha_plus": r"$\alpha^+$",
    "alpha_minus": r"$\alpha^-$",
    "k": "$K_0$",
    "k_plus": "$K_0^+$",
    "k_minus": "$K_0^-$",
    "kd": "$K_d$",
    "hill": "$h$",
}
# matplotlib's settings within `sheet`. Its type stubs would want a literal type for each key.
SETTINGS: dict[Any, object] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 1.8,
    "axes.linewidth": 0.6,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # journals refuse Type 3
    "text.usetex": False,
}


def _shortened(text: str, max_length: int) -> str:
    """Return the text, cut off with an ellipsis if it has more than `max_length` characters."""
    if len(text) <= max_length:
        return text
    return text[: max_length - 1] + "\N{HORIZONTAL ELLIPSIS}"


def plain_label(name: object, max_length: int = LONGEST_NAME) -> str:
    """Turn a name that a user chose into a label that matplotlib prints as it is."""
    text = _shortened(printable(str(name)), max_length)
    text = text.replace("$", r"\$")  # matplotlib reads TeX between dollars
    if text.startswith("_"):  # matplotlib keeps such labels out of legends
        return "\N{ZERO WIDTH SPACE}" + text
    return text


def symbol(parameter: str) -> str:
    """Return the paper's symbol for a parameter, or the parameter's name if the paper has none."""
    return SYMBOLS.get(parameter) or plain_label(parameter)


def with_unit(quantity: str, unit: str | None) -> str:
    """Return an axis label such as "time (ms)", or the quantity alone if its unit is unknown."""
    return f"{quantity} ({plain_label(unit)})" if unit else quantity


def state_label(state: str) -> str:
    """Return a state's name for a legend: CW and CCW in capitals, and any other as the user wrote it."""
    return state.upper() if state in STATES else plain_label(state)


def state_colour(state: str, states: Sequence[str] = STATES) -> str:
    """Return blue for the state whose tail is usually wanted (CCW, or else the second), and orange for the other."""
    has_own_names = len(states) == 2 and set(states) != set(STATES)
    orange_state = states[0] if has_own_names else "cw"
    return ORANGE if state == orange_state else BLUE


def shown_states(state: str | None, states: Sequence[str]) -> list[str]:
    """Return the states to draw: the one that is named, or else all, beginning with CCW or the second."""
    first = state_name(state, states)
    if state is not None:
        return [first]
    return [first, *(each for each in states if each != first)]


def styled(style: Style, **defaults: Any) -> Style:
    """Return the defaults, overridden by the caller's `style`, which may use matplotlib's short names such as lw."""
    return defaults | normalize_kwargs(style, Line2D)


def mark_unfinished(ax: Axes) -> None:
    """Write in red above the axes that the result does not have all its samples yet."""
    ax.set_title("unfinished", loc="left", color="firebrick")


class _MinorLogLabels(Formatter):
    """Labels for the minor ticks of a short logarithmic axis, where matplotlib's own run into each other."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        leading_digit = f"{x:.0e}"[0]
        is_labelled = high < 4 * low or (high < 50 * low and leading_digit in ("2", "5"))
        return scientific(x) if is_labelled else ""


def use_log_x(ax: Axes) -> None:
    """Make the x axis logarithmic, with labels between the decades if it spans few of them."""
    ax.set_xscale("log")
    ax.xaxis.set_minor_formatter(_MinorLogLabels())


@contextmanager
def sheet(target: Path | list[Path], width: float, height: float, footnote: str) -> Iterator[Figure]:
    """Yield a figure to draw on, and then save it to the target file or files.

    `width` and `height` are in inches, and the footnote gets room of its own below that. It may hold a user's text,
    so it is never read as TeX. Nothing is saved if the drawing raises an error.
    """
    targets = target if isinstance(target, list) else [target]
    with matplotlib.rc_context(SETTINGS):
        figure = _figure_with_footnote(width, height, footnote)
        yield figure
        for path in targets:
            with written_whole(path) as partial, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing")  # the picture itself shows that
                # By the creator, the command line knows which pictures are its own to replace.
                figure.savefig(partial, dpi=220, metadata={"Creator": "gpuswitch"})


def _figure_with_footnote(width: float, height: float, footnote: str) -> Figure:
    """Make a figure with `width` by `height` inches for plots, and the wrapped footnote below them."""
    letter_points = 0.56 * FOOTNOTE_POINTS  # the width of an average letter
    letters_per_line = int(width * POINTS_PER_INCH / letter_points)
    lines = textwrap.wrap(_shortened(printable(footnote), LONGEST_FOOTNOTE), letters_per_line)
    footnote_height = 0.04 + len(lines) * 1.25 * FOOTNOTE_POINTS / POINTS_PER_INCH
    full_height = height + footnote_height

    figure = Figure(figsize=(width, full_height))
    figure.set_layout_engine("constrained", rect=(0, footnote_height / full_height, 1, height / full_height))
    figure.text(0.01, 0.006, "\n".join(lines), size=FOOTNOTE_POINTS, color="0.3", va="bottom", parse_math=False)
    return figure
