"""The fourth step of `compare`: test the fitted model against the recording.

Successive dwells are correlated, so the usual tables of chi-square would be far too strict. Each statistic is instead
ranked among those of recordings that are simulated from the fitted model, which is a parametric bootstrap. In every
array over recordings, the measured one comes first.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpuswitch.analysis.histogram import filled_starts
from gpuswitch.recordings.estimates import FitEstimates
from gpuswitch.recordings.fit_problem import FitProblem
from gpuswitch.recordings.simulation import COUNT, SUM, Declined, RecordingSimulator, Simulated
from gpuswitch.recordings.surface import LikelihoodSurface

MIN_EXPECTED = 10  # dwells in a bin of the chi-square
FEW_DWELLS = 60  # a state with fewer makes do with half as many in a bin
# A combination of parameters absorbs nothing if changing it by a factor e moves the counts by fewer standard errors.
LEAST_INFLUENCE = 0.1


class Memory(NamedTuple):
    """The correlation between the logarithms of a state's successive dwells, as in `Comparison.memory`.

    The model accounts for the recording's memory if `measured` is within two or three times `scatter` of `expected`.

    Attributes
    ----------
    measured : float
        The lag-1 correlation coefficient in the recording.
    expected : float
        Its mean over the recordings that were simulated from the fitted model.
    scatter : float
        Its standard deviation between those recordings.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> coin = gs.Scheme({"on": ["A"], "off": ["B"]}, {"A -> B": 1, "B -> A": 1})
    >>> memory = gs.compare(coin, gs.record(coin, duration=400, seed=1)).memory["on"]
    >>> abs(memory.measured - memory.expected) < 3 * memory.scatter
    True
    """

    measured: float
    expected: float
    scatter: float


@dataclass(frozen=True)
class FitTests:
    """The results of the tests. The defaults stand for tests that were not made."""

    simulations: int = 0
    chi_square: float = math.nan
    bins: int = 0  # of the chi-square
    p_value: float = math.nan  # of the chi-square
    heterogeneity: float = math.nan  # the p-value of the differences between cells
    memory: dict[str, Memory] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class _ChiSquare(NamedTuple):
    """Pearson's test of both states' histograms."""

    statistic: float
    bins: int
    p_value: float


def run_tests(problem: FitProblem, estimates: FitEstimates, simulator: RecordingSimulator) -> FitTests:
    """Test the dwells' histograms, the differences between cells, and the correlation of successive dwells."""
    fitted = estimates.fitted
    simulated = estimates.simulated
    if simulated is None:
        simulated = simulator.simulate(fitted.cell_models)
    if isinstance(simulated, Declined):
        return FitTests(notes=(_note_on_declined(simulated),))

    tests = FitTests(simulations=simulated.simulations)
    if len(problem.used.cells) > 1:
        tests = replace(tests, heterogeneity=_heterogeneity_test(simulated))
    if problem.ordered:
        memory = {problem.model.states[x]: _memory_of(simulated, x) for x in problem.used.present_states}
        tests = replace(tests, memory=memory)

    binned = problem.binned
    surface = LikelihoodSurface([binned], problem.model, problem.shared + problem.per_cell)
    scores = surface.scores(fitted.mean_theta).reshape(-1, *binned.counts.shape)
    try:
        chi_square = _chi_square_test(simulated, scores * binned.probabilities(fitted.model))
    except Declined as reason:
        return replace(tests, notes=(_note_on_declined(reason),))
    return replace(tests, chi_square=chi_square.statistic, bins=chi_square.bins, p_value=chi_square.p_value)


def _note_on_declined(reason: Declined) -> str:
    return f"the goodness of fit is not tested: {reason}"


def _p_value(statistics: np.ndarray) -> float:
    """Return the share of all recordings whose statistic is at least that of the measured one."""
    return float((statistics >= statistics[0]).mean())


def _chi_square_test(simulated: Simulated, derivatives: np.ndarray) -> _ChiSquare:
    """Rank Pearson's statistic of the measured histograms among those of the simulated ones.

    `derivatives` are those of the bins' probabilities by the log parameters, over (parameter, state, fine bin). The
    parameters were fitted to the measured recording alone. To treat all recordings alike, whatever the parameters
    could absorb is projected out of every recording's residuals. Raises Declined if nothing is left to test.
    """
    measured_states = np.flatnonzero(simulated.counts[0].any(axis=1))
    by_state = [
        _pearson_residuals(simulated.counts[:, x], simulated.coarsen(derivatives[:, x])) for x in measured_states
    ]
    residuals = np.hstack([residuals for residuals, _ in by_state])
    influences = np.hstack([influences for _, influences in by_state])

    bins = residuals.shape[1]
    degrees_of_freedom = bins - measured_states.size
    if influences.size:
        _, strengths, directions = np.linalg.svd(influences, full_matrices=False)
        absorbed = directions[strengths > LEAST_INFLUENCE]
        residuals = residuals - residuals @ absorbed.T @ absorbed
        degrees_of_freedom -= len(absorbed)
    if degrees_of_freedom < 1:
        raise Declined("the dwells fill too few bins, beside the parameters that were fitted")
    statistics = (residuals**2).sum(axis=1)
    return _ChiSquare(float(statistics[0]), bins, _p_value(statistics))


def _pearson_residuals(counts: np.ndarray, derivatives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge one state's bins until each expects enough dwells, and return residuals in standard errors.

    `counts` is over (recording, coarse bin), and `derivatives` over (parameter, coarse bin). The first result is over
    (recording, merged bin). The second is how each log parameter moves the expected counts, in standard errors too,
    over (parameter, merged bin).
    """
    measured_dwells = counts[0].sum()
    least = MIN_EXPECTED if measured_dwells >= FEW_DWELLS else MIN_EXPECTED // 2
    pair_starts = np.arange(0, counts.shape[1], 2)  # a merged bin is made of pairs of coarse bins
    starts = pair_starts[filled_starts(np.add.reduceat(counts.mean(axis=0), pair_starts), least)]
    merged = np.add.reduceat(counts, starts, axis=1)

    # These come from the recordings and not from the model, since short records hold too few of the long dwells.
    probabilities = np.maximum(merged.sum(axis=0), 1) / merged.sum()
    expected = np.maximum(merged.sum(axis=1, keepdims=True), 1) * probabilities
    residuals = (merged - expected) / np.sqrt(expected)
    influences = np.add.reduceat(derivatives, starts, axis=1) * np.sqrt(measured_dwells / probabilities)
    return residuals, influences


def _heterogeneity_test(simulated: Simulated) -> float:
    """Return the p-value of the scatter between the cells' mean log dwells."""
    counts = simulated.sums[..., COUNT]  # these arrays are over (recording, cell, state)
    totals = simulated.sums[..., SUM]
    expected = totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    deviations = np.where(counts > 0, totals / np.maximum(counts, 1) - expected, 0)
    weights = np.where(counts.any(axis=0), 1 / np.maximum(deviations.var(axis=0), 1e-12), 0.0)
    # A shift that all cells of a recording share is no difference between them.
    common = (deviations * weights).sum(axis=1, keepdims=True) / np.maximum(weights.sum(axis=0), 1e-300)
    return _p_value(((deviations - common) ** 2 * weights).sum(axis=(1, 2)))


def _memory_of(simulated: Simulated, x: int) -> Memory:
    """Return the lag-1 correlation of the log dwells in state `x`, with all cells of a recording pooled."""
    count, total, squares, pairs, products, pair_sums = simulated.sums[:, :, x].sum(axis=1).T
    mean = total / np.maximum(count, 1)
    centred_products = products - mean * pair_sums + pairs * mean**2
    centred_squares = squares - count * mean**2
    correlations = centred_products / np.maximum(centred_squares, 1e-300)
    return Memory(float(correlations[0]), float(correlations[1:].mean()), float(correlations[1:].std()))
