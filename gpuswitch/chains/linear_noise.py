"""The size of a network's stationary peak by the linear noise approximation, which `forecast.py` turns into memory.

The drift is linearized by regression over the width of the peak, so a flat potential does not give an infinite width.
Species that are bounded within the explored counts, such as promoters, add neither a dimension nor noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gpuswitch.chains.program import MAX_COUNT, Program
from gpuswitch.chains.state_space import StateSpace

SAMPLE_COUNT = 32  # explored vectors, which supply the counts of the bounded species
MAX_ITERATIONS = 20
REGRESSION_WIDTH = 3.0  # standard deviations
TOLERANCE = 0.1  # on the logarithm of the volume, and on the mean in units of the regression's width


class Peak(NamedTuple):
    """A stationary peak of probability."""

    center: np.ndarray  # the counts of all species
    vector_count: float  # of the count vectors within the requested depth


def estimate_peak(program: Program, space: StateSpace, depth: float) -> Peak | None:
    """Return the peak near the explored counts, down to exp(-depth) of its height, or None if none is stable."""
    explored = space.counts[space.explored].astype(float)
    is_open = (space.counts.max(axis=0) > explored.max(axis=0)) | (space.counts.min(axis=0) < explored.min(axis=0))
    if not is_open.any():
        return None
    # Conservation laws leave fewer independent species, of which the other open ones are linear functions.
    changes = program.changes[:, is_open].astype(float)
    dimension = int(np.linalg.matrix_rank(changes))
    independent = np.flatnonzero(is_open)[linalg.qr(changes, pivoting=True)[2][:dimension]]
    steps = program.changes[:, independent].astype(float)
    lift = np.linalg.lstsq(steps, changes)[0]

    samples = explored[np.linspace(0, len(explored) - 1, SAMPLE_COUNT).astype(int)]
    mean = explored[:, independent].mean(axis=0)
    axes = np.diag(explored[:, independent].std(axis=0) + 1)
    previous_log_volume = np.inf
    for _ in range(MAX_ITERATIONS):
        targets = np.maximum(mean + np.vstack([axes, -axes]), 0)
        points = np.repeat(samples, len(targets), axis=0)
        points[:, is_open] += (np.tile(targets, (SAMPLE_COUNT, 1)) - points[:, independent]) @ lift
        points = np.rint(points).clip(0, MAX_COUNT)
        rates = program.values(program.rates, points)
        if not ((rates >= 0) & (rates < np.inf)).all():
            return None
        design = np.column_stack([np.ones(len(points)), points[:, independent] - mean])
        coefficients = np.linalg.lstsq(design, rates @ steps)[0]
        drift, jacobian = coefficients[0], coefficients[1:].T
        eigenvalues = np.linalg.eigvals(jacobian)
        if eigenvalues.real.max() >= -1e-9 * max(np.abs(eigenvalues).max(), rates.max() / MAX_COUNT):
            return None

        covariance = linalg.solve_continuous_lyapunov(jacobian, -(steps.T * rates.mean(axis=0)) @ steps)
        variances, directions = np.linalg.eigh(covariance)
        widths = np.sqrt(np.maximum(variances, 1 / (8 * depth)))  # no axis is shorter than one count
        log_volume = float(np.log(widths).sum())
        new_mean = np.maximum(mean - np.linalg.solve(jacobian, drift), 0)
        shift = np.abs(np.linalg.solve(axes.T, new_mean - mean)).max()
        if abs(log_volume - previous_log_volume) < TOLERANCE and shift < TOLERANCE:
            log_ball = dimension / 2 * math.log(2 * math.pi * depth) - math.lgamma(dimension / 2 + 1)
            return Peak(np.rint(points.mean(axis=0)), math.exp(min(log_ball + log_volume, 100)))
        mean, previous_log_volume = new_mean, log_volume
        axes = (directions * np.maximum(REGRESSION_WIDTH * widths, 2)).T
    return None
