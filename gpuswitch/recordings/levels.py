"""A signal's two levels, the smoothing that sets them apart, and the frames in which it is at neither.

`idealise` calls `find_levels` for each cell. A signal is a level, or an angle's step from one frame to the next.

A hidden Markov model is fitted by Viterbi training, which finds the likeliest path and re-estimates the levels from it,
in turn. Its four hidden *conditions* are low, high, stalled (between the levels), and lost (spread evenly over the
signal's range, as when tracking fails). The path only decides which frames can be trusted. The dwells themselves come
from thresholds, in `idealising`.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuswitch.recordings.signals import smoothed
from gpuswitch.support.jit import compiled

CONDITIONS = 4
LOW, HIGH, STALLED, LOST = range(CONDITIONS)

# Standard deviations of the smoothed signal, in units of half the distance between the levels.
TARGET_NOISE = 1 / 3  # what smoothing must reach; the far threshold is then four deviations from a level
LEAST_NOISE = 0.3  # the least that the hidden Markov model assumes

# Minus the log of the chance that the condition changes within one width of the smoothing.
SWITCH_COST = 4.0  # between low and high
STALL_COST = 6.0  # into or out of a stall
LOSS_COST = 10.0  # into or out of lost tracking

OUTLIERS = 0.05  # the share of a well-tracked stretch that may lie anywhere
SLOWEST = 0.5  # the least ratio of the speeds in the two directions
MOST_JUMPS = 0.45  # the largest share of jumps in a well-tracked stretch
SQRT_TWO_PI = 2.5066

# The noise is measured in blocks of points, and taken from a calm one.
BLOCK = 32
CALM_QUANTILE = 0.1
CALM_DEVIATIONS = 0.9  # what that measure comes to in Gaussian noise, in standard deviations

ROUNDS = 8  # of Viterbi training, at most
FEWEST_POINTS = 5  # independent ones, from which a level may be estimated
WIDTHS = sorted({round(1.25**power) for power in range(42)})  # the smoothings that are tried, in frames


class Levels(NamedTuple):
    """The hidden Markov model that was fitted to one cell's signal. If the fit failed, `noise` is infinite."""

    low: float
    high: float
    noise: float  # the standard deviation of the smoothed signal, over half the distance between the levels
    width: int  # of the smoothing, in frames
    conditions: np.ndarray  # LOW, HIGH, STALLED or LOST, for each frame
    signal: np.ndarray  # after smoothing
    score: float  # the log-likelihood of the likeliest path


def find_levels(raw: np.ndarray, is_angle: bool, width: int | None) -> Levels | None:
    """Fit two levels to a signal, or return None if it does not have two.

    The smoothing is `width` frames if that is given, and else the least that sets the levels apart.
    """
    if width:
        candidates = [width]
        tolerated_noise = 2 * TARGET_NOISE
    else:
        candidates = [candidate for candidate in WIDTHS if 20 * candidate <= raw.size]
        tolerated_noise = TARGET_NOISE

    worth_trying = 1.0
    for candidate in candidates:
        if candidate < worth_trying:
            continue
        fits = [train(raw, candidate, low, high, is_angle) for low, high in _first_guesses(raw, candidate, is_angle)]
        best = max(fits, key=lambda fit: fit.score, default=None)
        if best is not None and best.noise <= tolerated_noise:
            return best
        excess_noise = math.inf if best is None else best.noise / TARGET_NOISE
        worth_trying = candidate * min(excess_noise, 1.6)
    return None


def train(raw: np.ndarray, width: int, low: float, high: float, is_angle: bool, rounds: int = ROUNDS) -> Levels:
    """Fit the hidden Markov model from a guess at the levels. With `rounds=0`, the levels are not re-estimated."""
    known = raw[~np.isnan(raw)]
    signal_range = np.ptp(np.quantile(known, [0.001, 0.999])) / math.sqrt(width)
    if is_angle:
        raw = without_jumps(raw, max(high, -low), width)
    signal = smoothed(raw, width)
    # Neighbours share their noise, so two points in each width are enough, at half weight.
    stride = max(width // 2, 1)
    points = signal[stride // 2 :: stride]
    weight = stride / width

    noises = [0.0, 0.0]  # the standard deviation at each level
    for turn in range(rounds + 1):
        densities = _emission_densities(points, low, high, noises, signal_range, is_angle)
        path, score = _likeliest_path(weight * np.log(densities), _transition_costs())
        at_level = [points[(path == condition) & ~np.isnan(points)] for condition in (LOW, HIGH)]
        medians = _median_levels(at_level, weight, is_angle) if rounds else (low, high)
        if medians is None or not _are_distinct(*medians, is_angle):
            return Levels(low, high, math.inf, width, path, signal, -math.inf)

        new_low, new_high = _with_similar_speeds(*medians) if is_angle else medians
        moved = abs(low - new_low) + abs(high - new_high)
        has_settled = moved < 0.01 * ((high - low) / 2)
        low, high = new_low, new_high
        noises = _noise_at_levels(at_level, low, high, is_angle)
        if turn > 1 and has_settled:
            break

    most_points = max(each.size for each in at_level)
    noise = max(noises[x] for x in (LOW, HIGH) if 20 * at_level[x].size >= most_points)  # a rare level has no say
    conditions = path[np.minimum(np.arange(signal.size) // stride, path.size - 1)]
    return Levels(low, high, noise / (high - low) * 2, width, conditions, signal, score)


def without_jumps(steps: np.ndarray, speed: float, width: int) -> np.ndarray:
    """Return an angle's steps with NaN in place of jumps, and of stretches that are full of them.

    A tracker that takes one end of a cell for the other jumps by half a turn, which no smoothing would mend. `speed` is
    the usual size of a step, and `width` the smoothing in frames.
    """
    window = 9 + 2 * width
    usual = pd.Series(steps).rolling(window, center=True, min_periods=window // 2).median().to_numpy()
    strays = steps - usual
    is_turning = np.abs(usual) > speed / 2
    jitter = _robust_deviation(strays[is_turning & ~np.isnan(strays)])

    sigmas = 2.5 if jitter < speed else 5.0  # where noise rules, its steps must stay, to cancel their neighbours
    is_unlike_neighbours = np.abs(strays) > 2 * speed + max(sigmas * jitter, speed / 2)
    is_too_large = np.abs(steps) > 2 * speed + 5 * jitter
    is_jump = is_unlike_neighbours | is_too_large
    is_amid_jumps = smoothed(is_jump.astype(float), 16 + width) > MOST_JUMPS
    return np.where(is_jump | is_amid_jumps, np.nan, steps)


def _first_guesses(raw: np.ndarray, width: int, is_angle: bool) -> list[tuple[float, float]]:
    """Return pairs of a low and a high level from which to start training."""
    if is_angle:  # take the speed from where it is steadiest
        means = smoothed(raw, 8 + 2 * width)
        mean_squares = smoothed(raw**2, 8 + 2 * width)
        steadiness = np.nan_to_num(means**2 / (mean_squares + 1e-300))
        steadiest = means[steadiness >= np.quantile(steadiness, 0.9)]
        speed = float(np.median(np.abs(np.nan_to_num(steadiest))))
        pairs = [(-speed, speed)]
    else:  # either level may be rare
        signal = smoothed(raw, width)
        known = signal[~np.isnan(signal)]
        if not known.size:
            return []
        lowest, low, middle, high, highest = np.quantile(known, [1e-3, 0.1, 0.5, 0.9, 0.999])
        pairs = [(low, high), (lowest, middle), (middle, highest)]
    return [(low, high) for low, high in pairs if high > low]


def _emission_densities(
    points: np.ndarray, low: float, high: float, noises: list[float], signal_range: float, is_angle: bool
) -> np.ndarray:
    """Return the density of each point in each condition, over (point, condition)."""
    half_distance = (high - low) / 2
    stalled = 0 if is_angle else low + half_distance
    sigmas = np.maximum([*noises, min(noises)], LEAST_NOISE * half_distance)
    gaussian = np.exp(-0.5 * ((points[:, None] - [low, high, stalled]) / sigmas) ** 2) / sigmas / SQRT_TWO_PI
    uniform = 1 / max(signal_range, 5 * half_distance)
    densities = np.column_stack([(1 - OUTLIERS) * gaussian + OUTLIERS * uniform, np.full(points.size, uniform)])
    # A missing point speaks for lost tracking, and more against a stall than against either level.
    densities[np.isnan(points)] = np.array([3 * OUTLIERS, 3 * OUTLIERS, OUTLIERS, 1]) * uniform
    return densities


def _transition_costs() -> np.ndarray:
    """Return minus the log of the chance of each change, over (earlier condition, later condition)."""
    costs = np.full((CONDITIONS, CONDITIONS), SWITCH_COST)
    costs[STALLED] = costs[:, STALLED] = STALL_COST
    costs[LOST] = costs[:, LOST] = LOSS_COST
    np.fill_diagonal(costs, 0.0)
    return costs


@compiled
def _likeliest_path(log_densities: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each point's condition on the likeliest path, and that path's log-likelihood, by Viterbi's algorithm."""
    points = len(log_densities)
    came_from = np.zeros(log_densities.shape, np.int8)
    best = np.zeros(CONDITIONS)  # the score of the best path so far that ends in each condition
    next_best = np.zeros(CONDITIONS)
    for t in range(points):
        for target in range(CONDITIONS):
            source = 0
            for other in range(1, CONDITIONS):
                if best[other] - costs[other, target] > best[source] - costs[source, target]:
                    source = other
            came_from[t, target] = source
            next_best[target] = best[source] - costs[source, target] + log_densities[t, target]
        best, next_best = next_best, best

    condition = 0
    for other in range(1, CONDITIONS):
        if best[other] > best[condition]:
            condition = other
    score = best[condition]
    path = np.zeros(points, np.int8)
    for t in range(points - 1, -1, -1):
        path[t] = condition
        condition = came_from[t, condition]
    return path, score


def _median_levels(at_level: list[np.ndarray], weight: float, is_angle: bool) -> tuple[float, float] | None:
    """Return the medians of the low points and of the high points, or None if there are too few points."""
    low, high = (float(np.median(points)) if points.size * weight >= FEWEST_POINTS else None for points in at_level)
    if low is not None and high is not None:
        return low, high
    # A motor that is never seen to reverse is taken to do so at the speed that it has.
    if is_angle and high is not None:
        return -high, high
    if is_angle and low is not None:
        return low, -low
    return None


def _are_distinct(low: float, high: float, is_angle: bool) -> bool:
    """Return whether two levels can stand for the two states. Speeds must have opposite signs."""
    if is_angle:
        return low < 0 < high
    return low < high


def _with_similar_speeds(low: float, high: float) -> tuple[float, float]:
    """Keep either speed from falling far below the other, or the rarer direction could settle on the stalls."""
    return min(low, -high * SLOWEST), max(high, -low * SLOWEST)


def _noise_at_levels(at_level: list[np.ndarray], low: float, high: float, is_angle: bool) -> list[float]:
    """Return the standard deviations of the low points and of the high points. An angle has one for both."""
    residuals = [at_level[LOW] - low, at_level[HIGH] - high]
    if is_angle:
        pooled = _robust_deviation(np.concatenate(residuals))
        return [pooled, pooled]
    return [_robust_deviation(each) for each in residuals]


def _robust_deviation(residuals: np.ndarray) -> float:
    """Estimate a standard deviation from the calmer stretches, since tracking often fails by degrees.

    Within a stretch it uses a quantile, so that a rare outlier has no say.
    """
    if not residuals.size:
        return 0.0
    if residuals.size < BLOCK:
        blocks = residuals[None]
    else:
        blocks = residuals[: residuals.size // BLOCK * BLOCK].reshape(-1, BLOCK)
    spreads = np.quantile(np.abs(blocks), 0.75, axis=1)
    return float(np.quantile(spreads, CALM_QUANTILE) / CALM_DEVIATIONS)
