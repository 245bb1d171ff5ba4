"""Fig. 5a: the configurations (X, Y) of the paper's model, and the transitions between them. `panels` calls this.

There is a column for each state X of the motor, CW and CCW. Along a column, the count Y of the regulator is a
birth-death chain, of which three levels are shown. Level i is drawn at height i.
"""

from matplotlib.axes import Axes

from gpuswitch.plots.style import state_colour

LEVELS = ("Y-1", "Y", "Y+1")
CW_COLUMN = 0.0  # the horizontal position of each column
CCW_COLUMN = 1.5
GAP = 0.07  # sets the distance between an arrow and its opposite


def draw_diagram(ax: Axes) -> None:
    """Draw the diagram over the whole of these axes."""
    _draw_column(ax, CW_COLUMN, x=0, state="cw")
    _draw_column(ax, CCW_COLUMN, x=1, state="ccw")
    _draw_switches(ax)
    ax.set(xlim=(CW_COLUMN - 0.45, CCW_COLUMN + 0.55), ylim=(-0.65, 2.9))
    ax.set_axis_off()


def _draw_column(ax: Axes, column: float, x: int, state: str) -> None:
    """Draw the configurations of one state, with the births and deaths of Y between them."""
    box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": state_colour(state), "linewidth": 1.3}
    ax.text(column, 2.72, state.upper(), ha="center", va="center")
    for height in (-0.42, 2.42):
        ax.text(column, height, r"$\vdots$", ha="center", va="center")
    for height, level in enumerate(LEVELS):
        ax.text(column, height, f"${x},\\ {level}$", ha="center", va="center", size=7, bbox=box)

    for lower in range(len(LEVELS) - 1):
        upper = lower + 1
        birth_rate = r"$\frac{Y_0}{\tau}$"
        death_rate = rf"$\frac{{{LEVELS[upper]}}}{{\tau}}$"
        _draw_arrow(ax, (column - GAP, lower), (column - GAP, upper), shrink=9)
        _draw_arrow(ax, (column + GAP, upper), (column + GAP, lower), shrink=9)
        ax.text(column - 2 * GAP, lower + 0.5, birth_rate, ha="right", va="center", size=9)
        ax.text(column + 2 * GAP, lower + 0.5, death_rate, ha="left", va="center", size=9)


def _draw_switches(ax: Axes) -> None:
    """Draw the motor's switches between the two columns, at each level of Y."""
    middle = (CW_COLUMN + CCW_COLUMN) / 2
    for height, level in enumerate(LEVELS):
        _draw_arrow(ax, (CW_COLUMN, height + GAP / 2), (CCW_COLUMN, height + GAP / 2), shrink=21)
        _draw_arrow(ax, (CCW_COLUMN, height - GAP / 2), (CW_COLUMN, height - GAP / 2), shrink=21)
        ax.text(middle, height + GAP, f"$K^+({level})$", ha="center", va="bottom", size=7)
        ax.text(middle, height - GAP, f"$K^-({level})$", ha="center", va="top", size=7)


def _draw_arrow(ax: Axes, start: tuple[float, float], end: tuple[float, float], shrink: float) -> None:
    """Draw an arrow that stops `shrink` typographic points short of both ends, to clear the boxes there."""
    style = {
        "arrowstyle": "-|>",
        "color": "black",
        "linewidth": 0.7,
        "shrinkA": shrink,
        "shrinkB": shrink,
        "mutation_scale": 7,
    }
    ax.annotate("", end, start, arrowprops=style)
