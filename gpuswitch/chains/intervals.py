"""Interval arithmetic on expression trees: bounds on rates and conditions over boxes of count vectors.

Every function works on many boxes at once. Bounds are not rounded outwards, so callers leave a margin.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpuswitch.chains.expression_tree import COMPARISONS, Expression, evaluate, names_in

MAX_EXPANDED_POWER = 4  # a higher integer power is bounded as one interval


class Interval(NamedTuple):
    """Lower and upper bounds, each a float or an array over boxes. A condition has 0 for false and 1 for true."""

    lower: Any
    upper: Any


type Box = Mapping[str, Interval]  # the range of each species, whose counts are not negative
type Polynomial = dict[tuple[str, ...], Interval]  # from a monomial, as its sorted factors, to its coefficient

ZERO = Interval(0.0, 0.0)


def bound_expression(node: Expression, box: Box) -> Interval:
    """Return bounds on the value of `node` over `box`. They are infinite where the value may be undefined."""
    if node.op == "number":
        return Interval(np.float64(node.leaf), np.float64(node.leaf))
    if node.op == "name":
        return box[node.leaf]
    if node.op in ("constant", "linear"):
        return bound_expression(node.args[0], box)
    with np.errstate(all="ignore"):
        lower, upper = _bound_operation(node.op, [bound_expression(operand, box) for operand in node.args])
        return Interval(np.fmax(lower, -np.inf), np.fmin(upper, np.inf))  # replaces NaN


def _bound_operation(op: str, operands: list[Interval]) -> Interval:
    """Return bounds on the result of one operation on `operands`."""
    first, last = operands[0], operands[-1]
    match op:
        case "+":
            return reduce(_add_intervals, operands)
        case "*":
            return reduce(_multiply_intervals, operands)
        case "/":
            return _multiply_intervals(first, _invert_interval(last))
        case "neg":
            return Interval(-first.upper, -first.lower)
        case "**":
            corners = [np.power(base, exponent) for base in first for exponent in last]
            unknown = np.where(first.lower < 0, np.inf, 0.0)
            return Interval(reduce(np.minimum, corners) - unknown, reduce(np.maximum, corners) + unknown)
        case "exp" | "log" | "sqrt":
            return Interval(getattr(np, op)(first.lower), getattr(np, op)(first.upper))
        case "abs":
            return Interval(np.maximum(first.lower, -first.upper).clip(0), np.maximum(-first.lower, first.upper))
        case _:
            return _bound_selection(op, operands)


def _bound_selection(op: str, operands: list[Interval]) -> Interval:
    """Return bounds on the result of a comparison, a logical operation, `min`, `max` or `if`."""
    first, last = operands[0], operands[-1]
    lowers, uppers = zip(*operands, strict=True)
    match op:
        case "min" | "and":
            return Interval(reduce(np.minimum, lowers), reduce(np.minimum, uppers))
        case "max" | "or":
            return Interval(reduce(np.maximum, lowers), reduce(np.maximum, uppers))
        case "not":
            return Interval(1.0 - first.upper, 1.0 - first.lower)
        case "if":
            return _select_interval(*operands)
        case "==" | "!=":
            is_equal = (first.lower >= last.upper) & (first.upper <= last.lower)
            overlaps = (first.lower <= last.upper) & (first.upper >= last.lower)
            equality = Interval(1.0 * is_equal, 1.0 * overlaps)
            return equality if op == "==" else _bound_selection("not", [equality])
        case _:
            extremes = 1.0 * COMPARISONS[op](first.lower, last.upper), 1.0 * COMPARISONS[op](first.upper, last.lower)
            return Interval(np.minimum(*extremes), np.maximum(*extremes))


def _add_intervals(left: Interval, right: Interval) -> Interval:
    return Interval(left.lower + right.lower, left.upper + right.upper)


def _multiply_intervals(left: Interval, right: Interval) -> Interval:
    products = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in left for b in right]
    return Interval(reduce(np.minimum, products), reduce(np.maximum, products))


def _invert_interval(interval: Interval) -> Interval:
    has_one_sign = (interval.lower >= 0) | (interval.upper < 0)
    upper = np.where(has_one_sign & (interval.lower != 0), np.divide(1.0, interval.lower), np.inf)
    return Interval(np.where(has_one_sign, np.divide(1.0, interval.upper), -np.inf), upper)


def _select_interval(condition: Interval, if_true: Interval, if_false: Interval) -> Interval:
    """Return the branch that `condition` selects, or the hull of both where it is undecided."""
    may_be_true, may_be_false = condition.upper > 0, condition.lower <= 0
    return Interval(
        np.minimum(np.where(may_be_true, if_true.lower, np.inf), np.where(may_be_false, if_false.lower, np.inf)),
        np.maximum(np.where(may_be_true, if_true.upper, -np.inf), np.where(may_be_false, if_false.upper, -np.inf)),
    )


def bound_weighted_sum(nodes: tuple[Expression, ...], weights: np.ndarray, box: Box) -> Interval:
    """Return bounds on ``sum(weights * nodes)`` over `box`. A bound is NaN where the sum may be undefined.

    Equal monomials are collected first, so that 2*X - X is known to be positive however wide the range of X is.
    """
    with np.errstate(all="ignore"):
        terms = [
            _multiply_polynomials({(): Interval(weight, weight)}, _expand_polynomial(node, box, set()))
            for node, weight in zip(nodes, weights, strict=True)
            if weight
        ]
        total = ZERO
        for monomial, coefficient in _add_polynomials(terms).items():
            total = _add_intervals(total, reduce(_multiply_intervals, (box[name] for name in monomial), coefficient))
    return total


def _expand_polynomial(node: Expression, box: Box, bounded_names: set[str]) -> Polynomial:
    """Write `node` as a polynomial with interval coefficients, in the species that are not in `bounded_names`."""
    if names_in(node) <= bounded_names:
        return {(): bound_expression(node, box)}

    def expand_operand(operand: Expression) -> Polynomial:
        return _expand_polynomial(operand, box, bounded_names)

    match node.op:
        case "name":
            lower, upper = box[node.leaf]
            constant, slope = np.where(lower == upper, lower, 0.0), 1.0 * (lower != upper)
            return {(): Interval(constant, constant), (node.leaf,): Interval(slope, slope)}
        case "+" | "linear":
            terms = node.args if node.op == "+" else node.args[0].args
            return _add_polynomials([expand_operand(term) for term in terms])
        case "*":
            return reduce(_multiply_polynomials, map(expand_operand, node.args))
        case "neg":
            return _multiply_polynomials({(): Interval(-1.0, -1.0)}, expand_operand(node.args[0]))
        case "/":
            numerator = _expand_polynomial(node.args[0], box, bounded_names | names_in(node.args[1]))
            return _multiply_polynomials(numerator, {(): _invert_interval(bound_expression(node.args[1], box))})
        case "**" if not names_in(node.args[1]) and evaluate(node.args[1], {}) in range(1, MAX_EXPANDED_POWER + 1):
            return reduce(_multiply_polynomials, [expand_operand(node.args[0])] * int(evaluate(node.args[1], {})))
        case "if":
            condition = bound_expression(node.args[0], box)
            if_true, if_false = map(expand_operand, node.args[1:])
            return {
                monomial: _select_interval(condition, if_true.get(monomial, ZERO), if_false.get(monomial, ZERO))
                for monomial in if_true | if_false
            }
        case _:
            return {(): bound_expression(node, box)}


def _add_polynomials(terms: list[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for term in terms:
        for monomial, coefficient in term.items():
            total[monomial] = _add_intervals(total.get(monomial, ZERO), coefficient)
    return total


def _multiply_polynomials(left: Polynomial, right: Polynomial) -> Polynomial:
    return _add_polynomials(
        [{tuple(sorted(a + b)): _multiply_intervals(left[a], right[b])} for a in left for b in right]
    )
