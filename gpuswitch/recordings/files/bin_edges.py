"""Work out the edges of a histogram's bins, where a file gives only one time for each. `histograms` calls this."""

from typing import Literal, NamedTuple

import numpy as np

TOLERANCE = 0.03  # how far printing may have moved a time from its grid, as a share of one step

Position = Literal["start", "middle", "end"]  # where in its bin a time lies
SHARE_BEFORE = {"start": 0.0, "middle": 0.5, "end": 1.0}  # the share of the bin that lies before that time


class BinGrid(NamedTuple):
    """A regular spacing of times."""

    is_geometric: bool  # whether it is regular in the logarithm of time
    step: float  # in time, or in its natural logarithm


class BinEdges(NamedTuple):
    """The edges of some bins, in the unit of the file's times. A row with no time has a NaN edge."""

    low: np.ndarray
    high: np.ndarray
    frame: float | None = None  # the width, if bins are centred on its whole multiples, as counts of frames are


def find_grid(times: np.ndarray) -> BinGrid | None:
    """Find the step, or the ratio, by which times rise. Return None if they are irregular.

    Empty bins may have been left out, but a grid that has none missing is preferred.
    """
    for may_skip in (False, True):
        step = _common_step(np.diff(times), may_skip)
        if step is not None:
            return BinGrid(is_geometric=False, step=step)
        step = _common_step(np.diff(np.log(times)), may_skip) if times.min() > 0 else None
        if step is not None:
            return BinGrid(is_geometric=True, step=step)
    return None


def _common_step(steps: np.ndarray, may_skip: bool) -> float | None:
    """Return the size that all steps have, or None. With `may_skip`, four in five may be whole multiples of it."""
    multiples = np.ones(steps.size)
    if may_skip and steps.min() > 0:
        multiples = np.maximum(np.rint(steps / steps.min()), 1)
    step = steps.sum() / multiples.sum()
    if step > 0 and np.abs(steps / step - multiples).max() < TOLERANCE and (multiples == 1).mean() >= 0.2:
        return float(step)
    return None


def edges_around(times: np.ndarray, distinct: np.ndarray, position: Position) -> BinEdges:
    """Return the edges of the bin around each time. `distinct` holds the times sorted, without repeats or NaN."""
    before = SHARE_BEFORE[position]
    after = 1 - before
    grid = find_grid(distinct)
    if grid is None:
        return _irregular_edges(times, distinct, before)
    if grid.is_geometric:
        return BinEdges(times * np.exp(-before * grid.step), times * np.exp(after * grid.step))

    first_in_steps = distinct[0] / grid.step
    are_frames = position == "middle" and abs(first_in_steps - round(first_in_steps)) < TOLERANCE
    low = np.maximum(times - before * grid.step, 0)
    high = times + after * grid.step
    return BinEdges(low, high, frame=grid.step if are_frames else None)


def _irregular_edges(times: np.ndarray, distinct: np.ndarray, before: float) -> BinEdges:
    """Place edges between irregular times: on a logarithmic scale, unless the first time is zero."""
    edges = np.exp(_edges_between(np.log(distinct), before)) if distinct[0] > 0 else _edges_between(distinct, before)
    edges = np.append(edges, [np.nan, np.nan])  # a missing time sorts last, and gets no upper edge
    index = distinct.searchsorted(times)
    return BinEdges(edges[index], edges[index + 1])


def _edges_between(values: np.ndarray, before: float) -> np.ndarray:
    """Return an edge between each two sorted values, and one beyond each end as if the last step were repeated."""
    padded = np.pad(values, 1, "reflect", reflect_type="odd")
    return padded[:-1] * before + padded[1:] * (1 - before)
