"""Our exact maps of the exponent against the authors', cell by cell: python -m bench.authors_maps FILE [--out DIR]

FILE has a row for each cell of the published maps: map, x_name, x_low, x_high, y_name, y_low, y_high and gamma. That is
the mean over the cell's four corners, a rejected corner counting as 0. We solve the same corners and average alike.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from scipy import ndimage

import gpuswitch as gs
from gpuswitch.paper.catalogue import MAPS
from gpuswitch.plots.maps import GAMMA_RANGE
from gpuswitch.plots.style import GREEN, ORANGE, PAGE, sheet, symbol
from gpuswitch.support.wording import aligned

BASES = {each.panel: each.base for maps in MAPS.values() for each in maps}
AROUND = np.ones((3, 3), bool)
DIFFERENCE_RANGE = 0.5


def corners_of(cells: pd.DataFrame) -> dict[str, np.ndarray]:
    return {cells[f"{axis}_name"].iloc[0]: np.union1d(cells[f"{axis}_low"], cells[f"{axis}_high"]) for axis in "xy"}


def over_corners(values: np.ndarray) -> np.ndarray:
    return np.array([values[:-1, :-1], values[1:, :-1], values[:-1, 1:], values[1:, 1:]])


def _median(values: np.ndarray, places: int) -> str:
    return f"{np.median(values):.{places}f}" if values.size else "-"


class Match:
    """One map, theirs and ours. Arrays are over the cells' (x, y)."""

    def __init__(self, cells: pd.DataFrame, sweep: xr.Dataset) -> None:
        self.corners = corners_of(cells)
        sweep = sweep.sel(state="ccw").transpose(*self.corners, ...)
        self.theirs = cells.pivot(index="x_low", columns="y_low", values="gamma").to_numpy()
        accepted = sweep["accepted"].values
        self.ours = over_corners(np.where(accepted, sweep["gamma"], 0)).mean(axis=0).clip(max=GAMMA_RANGE[1])
        self.known = over_corners(sweep["status"].values == "exact").all(axis=0)
        self.only_theirs = self.known & (self.theirs > 0) & (self.ours == 0)
        self.only_ours = self.known & (self.theirs == 0) & (self.ours > 0)
        # A cell with no white neighbour may still have a rejected corner, but only in a hole or a crack.
        inner = ndimage.binary_erosion(self.theirs > 0, AROUND, border_value=1)
        self.inner = inner & over_corners(accepted).all(axis=0)
        self.best_r2 = over_corners(sweep["r2"].fillna(0).values).max(axis=0)
        self.differences = (self.ours - self.theirs)[self.inner]

    def distances(self) -> np.ndarray:
        """From each disputed cell to the nearest that they have coloured as we have, in cells."""
        to_white, to_colour = (ndimage.distance_transform_cdt(each) for each in (self.theirs > 0, self.theirs == 0))
        return np.append(to_white[self.only_theirs], to_colour[self.only_ours])

    def summary(self) -> dict[str, str]:
        sizes, disputed = np.abs(self.differences), self.distances()
        return {
            "cells": f"{self.theirs.size}",
            "unsolved": f"{(~self.known).sum()}",
            "same verdict": f"{1 - disputed.size / self.known.sum():.1%}",
            "only ours": f"{self.only_ours.sum()}",
            "  our median gamma there": _median(self.ours[self.only_ours], 1),
            "only theirs": f"{self.only_theirs.sum()}",
            "  our median R2 there": _median(self.best_r2[self.only_theirs], 3),
            "of both, within 3 of their border": f"{(disputed <= 3).sum()}",
            "inner cells": f"{sizes.size}",
            "median ours - theirs": f"{np.median(self.differences):+.3f}",
            "median size": f"{np.median(sizes):.3f}",
            "90% within": f"{np.quantile(sizes, 0.9):.2f}",
            "largest": f"{sizes.max():.2f}",
        }


def draw(matches: dict[str, Match], target: Path) -> None:
    footnote = "Exact laws at the corners of the authors' cells, fitted on the bins that 1e10 samples would fill."
    kinds = {"only ours coloured": GREEN, "only theirs": ORANGE, "on a border": "0.55", "unsolved": "black"}
    with sheet(target, PAGE, 5.4, footnote) as figure:
        axes = figure.subplots(2, 2)
        for ax, (name, match) in zip(axes.flat, matches.items(), strict=False):
            x, y = match.corners.values()
            border = (match.theirs > 0) & (match.ours > 0) & ~match.inner
            for colour, cells in zip(
                kinds.values(), (match.only_ours, match.only_theirs, border, ~match.known), strict=True
            ):
                ax.pcolormesh(x, y, np.ma.masked_where(~cells, cells).T, cmap=ListedColormap([colour]))
            shown: Any = np.ma.masked_where(~match.inner, match.ours - match.theirs).T
            mesh = ax.pcolormesh(x, y, shown, cmap="coolwarm", vmin=-DIFFERENCE_RANGE, vmax=DIFFERENCE_RANGE)
            labels = [symbol(each) for each in match.corners]
            ax.set(xscale="log", yscale="log", xlabel=labels[0], ylabel=labels[1], title=f"Fig. {name}")
        figure.colorbar(mesh, ax=axes, label=r"our $\gamma$ $-$ the authors'", extend="both", shrink=0.6, pad=0.02)
        shown_kinds = list(kinds.items())[: 3 + any(not each.known.all() for each in matches.values())]
        keys = [Patch(facecolor=colour, label=label) for label, colour in shown_kinds]
        keys.append(Patch(facecolor="white", edgecolor="black", linewidth=0.5, label="white in both"))
        figure.legend(handles=keys, loc="outside upper center", ncols=len(keys))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--out", type=Path, default=Path("authors-maps"), help="for the sweeps and the picture")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    matches = {}
    for name, cells in pd.read_csv(arguments.file).groupby("map"):
        store = arguments.out / f"fig{name}.zarr"
        sweep = gs.sweep(BASES[name], corners_of(cells), "exact", threads=arguments.threads, out=store, resume=True)
        matches[name] = Match(cells, sweep)
    summaries = [each.summary() for each in matches.values()]
    print(aligned([["map", *matches], *([key, *(each[key] for each in summaries)] for key in summaries[0])]))
    draw(matches, arguments.out / "authors-maps.png")


if __name__ == "__main__":
    main()
