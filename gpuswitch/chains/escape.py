"""Proved upper bounds on the probability that a network ever meets a condition, from counts that are not enumerated.

A truncated chain cannot tell an escape to infinity from a finite outbreak or a distant carrying capacity. These proofs
read the rate expressions instead, for all counts up to MAX_ANALYZED_COUNT.

- `find_unreachable` encloses the reachable counts in a box, on which the condition is false.
- `bound_hitting_probability` finds a linear *distance* d(x) that is at most 0 wherever the condition holds, and proves
  that exp(-d) is a supermartingale where d exceeds a threshold. By optional stopping, the probability of a return from
  x is then at most exp(threshold - d(x)).
"""

from typing import NamedTuple

import numpy as np

from gpuswitch.chains.expression_tree import Expression
from gpuswitch.chains.intervals import Box, Interval, bound_expression, bound_weighted_sum
from gpuswitch.chains.program import Program
from gpuswitch.chains.reachability import extract_linear_constraints

MAX_ANALYZED_COUNT = 1e30
MAX_BOX_UPDATES = 2_000_000  # boxes times nonzero stoichiometric coefficients, in one pass of `find_unreachable`
MAX_BOX_COUNT = 100_000  # in the branch and bound of one proof
MAX_COUNTEREXAMPLES = 8  # after which the search for a distance ends
MAX_MULTIPLIER = 5.0  # of each constraint in a distance
# Pairs of a factor on the steepest feasible distance, and a threshold as a fraction of the distance of the frontier.
PROOF_SETTINGS = ((0.9, 0.0), (0.5, 0.5))


class _Distance(NamedTuple):
    """The linear function ``counts @ weights - offset``."""

    weights: np.ndarray
    offset: float

    def evaluate_at(self, counts: np.ndarray) -> np.ndarray:
        """Return the distance of each row of `counts`."""
        return counts @ self.weights - self.offset


def find_unreachable(program: Program, condition: Expression, counts: np.ndarray) -> np.ndarray:
    """Mark the rows of `counts` from which `condition` is proved never to hold."""
    is_unreachable = np.zeros(len(counts), bool)
    analyzed = counts[: MAX_BOX_UPDATES // np.count_nonzero(program.changes)]
    if len(analyzed):
        box = _make_box(program, *_enclose_reachable_counts(program, analyzed, analyzed))
        is_unreachable[: len(analyzed)] = bound_expression(condition, box).upper == 0
    return is_unreachable


def bound_hitting_probability(
    program: Program, condition: Expression, counts: np.ndarray, target_index: int
) -> np.ndarray:
    """Return an upper bound on the probability that `condition` ever holds, from each row of `counts`.

    The bound is optimized for the row `target_index`. It is 1 where nothing can be proved.
    """
    if condition.op == "or":
        bounds = [bound_hitting_probability(program, operand, counts, target_index) for operand in condition.args]
        return np.minimum(np.sum(bounds, axis=0), 1.0)
    lower, upper = _enclose_reachable_counts(program, counts.min(axis=0)[None], counts.max(axis=0)[None])
    if np.all(bound_expression(condition, _make_box(program, lower, upper)).upper == 0):
        return np.zeros(len(counts))

    identity = np.eye(len(program.species))
    is_bounded = upper[0] < MAX_ANALYZED_COUNT
    matrix, limits = extract_linear_constraints(program, condition)
    matrix = np.vstack([matrix, -identity, identity[is_bounded]])
    limits = np.concatenate([limits, -lower[0], upper[0, is_bounded]])
    target = counts[target_index].astype(float)
    for factor, threshold_fraction in PROOF_SETTINGS:
        points = [target]
        for _ in range(MAX_COUNTEREXAMPLES):
            multipliers = factor * _optimize_multipliers(program, matrix, matrix @ target - limits, np.array(points))
            distance = _Distance(multipliers @ matrix, float(multipliers @ limits))
            if not distance.evaluate_at(target) > 1:
                break
            threshold = threshold_fraction * float(distance.evaluate_at(target))
            is_proved, counterexample = _verify_supermartingale(program, distance, threshold, lower, upper)
            if is_proved:
                return np.exp(np.minimum(threshold - distance.evaluate_at(counts), 0.0))
            if counterexample is None:
                break
            points.append(counterexample)
    return np.ones(len(counts))


def _make_box(program: Program, lower: np.ndarray, upper: np.ndarray) -> Box:
    """Return the boxes whose corners are the rows of `lower` and `upper`."""
    return {name: Interval(lower[:, index], upper[:, index]) for index, name in enumerate(program.species)}


def _enclose_reachable_counts(program: Program, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Widen each box until no reaction leads out of it, first to the hull of all boxes and then without limit."""
    lower, upper = np.array(lower, float, order="F"), np.array(upper, float, order="F")
    hull_lower, hull_upper = lower.min(axis=0), np.maximum(upper.max(axis=0), 1)
    box = _make_box(program, lower, upper)  # of views, which follow the updates below
    has_changed = True
    while has_changed:
        has_changed = False
        for reaction, index in np.argwhere(program.changes):
            change = program.changes[reaction, index]
            low, high = lower[:, index], upper[:, index]
            if change > 0:
                face = Interval(np.maximum(low, high - change + 1), high)
                bounds, widened = high, np.where(high < hull_upper[index], hull_upper[index], MAX_ANALYZED_COUNT)
            else:
                face = Interval(low, np.minimum(high, low - change - 1))
                bounds, widened = low, np.where(low > hull_lower[index], hull_lower[index], 0.0)
            if (widened == bounds).all():
                continue
            can_fire = bound_expression(program.rates[reaction], {**box, program.species[index]: face}).upper > 0
            is_widened = can_fire & (widened != bounds)
            bounds[is_widened] = widened[is_widened]
            has_changed |= bool(is_widened.any())
    return lower, upper


def _compute_jump_probabilities(program: Program, points: np.ndarray) -> np.ndarray:
    """Return the probability of each reaction at each point, or zeros at a point with an invalid rate."""
    rates = program.values(program.rates, points)
    rates[~((rates >= 0) & (rates < np.inf)).all(axis=1)] = 0.0
    return rates / np.maximum(rates.sum(axis=1, keepdims=True), np.finfo(float).tiny)


def _optimize_multipliers(program: Program, matrix: np.ndarray, gains: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Maximize ``gains @ multipliers`` such that exp(-multipliers @ matrix @ x) has no upward drift at `points`."""
    from scipy.optimize import minimize

    probabilities = _compute_jump_probabilities(program, points)
    steps = program.changes @ matrix.T  # over (reaction, constraint)
    objective = -gains / max(np.abs(gains).max(), 1.0)

    def compute_factors(multipliers: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(-steps @ multipliers, 100))

    result = minimize(
        lambda multipliers: objective @ multipliers,
        np.zeros(gains.size),
        jac=lambda _: objective,
        method="SLSQP",
        bounds=[(0, MAX_MULTIPLIER)] * gains.size,
        constraints={
            "type": "ineq",
            "fun": lambda multipliers: probabilities @ (1 - compute_factors(multipliers)),
            "jac": lambda multipliers: (probabilities * compute_factors(multipliers)) @ steps,
        },
        options={"ftol": 1e-12},
    )
    return np.where(result.x > 1e-9, result.x, 0.0)


def _verify_supermartingale(
    program: Program, distance: _Distance, threshold: float, lower: np.ndarray, upper: np.ndarray
) -> tuple[bool, np.ndarray | None]:
    """Prove by branch and bound that exp(-distance) has no upward drift in a box, where distance > `threshold`.

    Returns whether that is proved, and a count vector that disproves it if one was found.
    """
    coefficients = np.expm1(np.minimum(-program.changes @ distance.weights, 100))
    box_count = 0
    while (box_count := box_count + len(lower)) <= MAX_BOX_COUNT:
        max_drift = bound_weighted_sum(program.rates, coefficients, _make_box(program, lower, upper)).upper
        farthest = np.where(distance.weights > 0, upper, lower)
        is_open = (distance.evaluate_at(farthest) > threshold) & ~np.less_equal(max_drift, 0)
        if not is_open.any():
            return True, None
        lower, upper = lower[is_open], upper[is_open]

        corners = np.vstack([lower, upper, farthest[is_open]])
        drifts = _compute_jump_probabilities(program, corners) @ coefficients
        drifts[distance.evaluate_at(corners) <= threshold] = 0.0
        if drifts.max() > 0:
            return False, corners[drifts.argmax()]

        # Bisect the widest range on a logarithmic scale. A binary species, such as a promoter, goes first.
        widths = np.where((lower == 0) & (upper == 1), np.inf, np.log1p(upper) - np.log1p(lower))
        if not widths.any(axis=1).all():
            break
        is_split = np.arange(lower.shape[1]) == widths.argmax(axis=1)[:, None]
        middle = np.floor(np.sqrt((lower + 1) * (upper + 1)) - 1)
        lower, upper = (
            np.vstack([lower, np.where(is_split, middle + 1, lower)]),
            np.vstack([np.where(is_split, middle, upper), upper]),
        )
    return False, None
