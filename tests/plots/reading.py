"""Models to draw, and reading what was drawn."""

import gpuswitch as gs

CHANNEL = gs.Scheme(
    states={"open": ["O"], "shut": ["C", "B"]},
    rates={("C", "B"): "1e6*c", ("B", "C"): 5, ("B", "O"): "b", ("O", "B"): 7},
    parameters={"c": 1e-6, "b": 20},
)
DECAY = gs.Network({"X": 100, "Z": 0}, [("X -> Z", "X")])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def tick_labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]
