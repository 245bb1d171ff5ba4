"""From an ensemble's integer sums to the means and standard deviations in its Dataset, for `dataset.py`.

An *amount* is a species' count, or a derived expression of the counts. The kernels sum each amount and its square over
the trajectories. Here those sums become Python's unbounded integers, so nothing is rounded before the last division.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from gpuswitch.chains.expression_tree import evaluate
from gpuswitch.models.network import Network
from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.sampler.direct.step import BANDS, varies
from gpuswitch.sampler.direct.tables import EnsembleTables
from gpuswitch.support.types import Json

# A derived amount is a whole number of 2^-150. It is summed in BANDS columns, each worth 256 times the one before.
UNIT_BITS = 150


class _Moments(NamedTuple):
    """The mean and the standard deviation of one amount, over time."""

    mean: np.ndarray
    deviation: np.ndarray


def ensemble_dataset(checkpoint: Checkpoint, attributes: Json) -> xr.Dataset:
    """Return the Dataset of an ensemble's checkpoint, with these attributes."""
    network = cast(Network, checkpoint.model)
    tables = cast(EnsembleTables, checkpoint.tables)
    trajectories = checkpoint.samples
    amounts = list(_moments_of_amounts(tables, checkpoint.progress.tally.counts, trajectories))
    means = np.array([each.mean for each in amounts])
    deviations = np.array([each.deviation for each in amounts])
    dimensions = ("species", "time")
    variables = {
        "count_mean": (dimensions, means),
        "count_std": (dimensions, deviations),
        "count_mean_stderr": (dimensions, deviations / math.sqrt(trajectories or 1)),
    }
    coordinates = {"species": np.array([*network.species, *network.derived], object), "time": tables.times}
    return xr.Dataset(variables, coordinates, attributes)


def _moments_of_amounts(tables: EnsembleTables, sums: np.ndarray, trajectories: int) -> Iterator[_Moments]:
    """Yield the moments of each species, and then of each derived amount, from a tally's `sums`."""
    sums = sums[::-1].astype(object)  # the kernels put the last time first
    totals = sums[..., 0]  # over (time, column)
    squares = sums[..., 1] * 2**32 + sums[..., 2]
    for species in range(tables.step.species):
        yield _moments(totals[:, species], squares[:, species], trajectories, scale=1)

    band_weights = np.array([256**band for band in range(BANDS)], object)
    column = tables.step.species
    for tree in tables.program.derived:
        if varies(tree):
            bands = slice(column, column + BANDS)
            column += BANDS
            total = totals[:, bands] @ band_weights
            square = squares[:, bands] @ band_weights**2
            yield _moments(total, square, trajectories, scale=2**UNIT_BITS)
        else:
            yield _Moments(np.full(tables.times.size, evaluate(tree, {}), float), np.zeros(tables.times.size))


def _moments(totals: np.ndarray, squares: np.ndarray, trajectories: int, scale: int) -> _Moments:
    """Return an amount's moments, from the sums of `scale` times it and of the squares of that.

    What too few trajectories cannot tell is NaN.
    """
    n = trajectories
    unknown = np.full(totals.size, np.nan)
    mean = totals / (n * scale) if n > 0 else unknown
    variance = (n * squares - totals * totals) / (n * (n - 1) * scale**2) if n > 1 else unknown
    return _Moments(mean.astype(float), np.sqrt(variance.astype(float)))
