"""Constant folding: rearranging a rate's tree so that sums, differences and comparisons of counts are exact.

The sampler's direct kernel computes rates in single precision, where `X - Y` or `1 - X/K` could lose all its digits.
`Network` therefore passes each tree through `ConstantFolder`, which brings in two more kinds of node:

"constant"
    A part that reads no counts, and is evaluated once on the host. Its one operand is its value, as a number. Its
    `leaf` is the tree of parameters that it came from, or that same number if it reads no parameter.
"linear"
    A sum of counts with whole weights, plus a constant offset. Its `leaf` holds the terms. Its operands are the same
    sum as a plain tree, and the offset as a "constant" node.

The kernel's code is generated from the folded trees, and a stored run resumes only if that code is the same. So any
change to the trees that come out, even to the order of two factors, stops stored runs from resuming.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from gpuswitch.chains.expression_tree import COMPARISONS, Expression, applied, evaluate, named, names_in, number

ZERO = number(0)
ONE = number(1)
MINUS_ONE = number(-1)
MAX_COEFFICIENT = 2**20  # the largest weight of a count in a linear node
MAX_OFFSET = 2.0**52  # the offset of a linear node is smaller than this
# What each comparison becomes when both of its sides are negated.
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}

Terms = tuple[tuple[str, int], ...]  # pairs of a species and its weight, sorted by species


class Scaled(NamedTuple):
    """A partly folded expression: a constant `scale` times a part that depends on the counts.

    That part is ``terms + offset`` if there are terms, and otherwise the product of the `factors`. `scale` and `offset`
    are plain trees of numbers and parameters. The factors are folded already.
    """

    scale: Expression
    terms: Terms = ()
    offset: Expression = ZERO
    factors: tuple[Expression, ...] = ()

    @property
    def is_constant(self) -> bool:
        """Whether the expression is its scale alone."""
        return not self.terms and not self.factors


def value_of(node: Expression) -> float:
    """Return the value of a "constant" node."""
    return node.args[0].leaf


def offset_of(node: Expression) -> Expression:
    """Return the offset of a "linear" node, which is a "constant" node."""
    return node.args[1]


def is_literal(constant: Expression) -> bool:
    """Return whether a "constant" node is a plain number, which no parameter can change."""
    return constant.leaf.op == "number"


def falling_powers(node: Expression) -> dict[str, int]:
    """Return, for each count X in a folded product, the largest n for which it has X (X - 1) ... (X - n + 1).

    A node that is no product counts as a product of one factor.
    """
    factors = node.args if node.op == "*" else (node,)
    shifted_counts = {each for each in map(_as_shifted_count, factors) if each is not None}
    powers = {}
    for name, _ in shifted_counts:
        power = 0
        while (name, power) in shifted_counts:
            power += 1
        powers[name] = power
    return powers


def _as_shifted_count(node: Expression) -> tuple[str, float] | None:
    """Return (X, n) if a folded node is X - n for one count X and a plain number n, and otherwise None."""
    if node.op != "linear" or len(node.leaf) != 1:
        return None
    name, weight = node.leaf[0]
    if weight != 1 or not is_literal(offset_of(node)):
        return None
    return name, -value_of(offset_of(node))


def sign_of(node: Expression) -> int:
    """Return 1 if a folded tree is never negative, -1 if it is never positive, and 0 if that cannot be told."""
    if node.op == "constant":
        return -1 if value_of(node) < 0 else 1
    if node.op == "linear":
        only_adds = all(weight > 0 for _, weight in node.leaf) and value_of(offset_of(node)) >= 0
        return 1 if only_adds else 0
    if node.op == "*":
        return _sign_of_product(node)
    return _sign_of_operation(node.op, [sign_of(each) for each in node.args])


def _sign_of_product(node: Expression) -> int:
    """Return `sign_of` a product. X (X - 1) ... (X - n + 1) is never negative, although most of its factors can be."""
    powers = falling_powers(node)
    sign = 1
    for index, factor in enumerate(node.args):
        shifted_count = _as_shifted_count(factor)
        if shifted_count is not None:
            name, shift = shifted_count
            is_repeated = factor in node.args[:index]
            if shift in range(powers[name]) and not is_repeated:
                continue  # it belongs to the falling power
        sign *= sign_of(factor)
    return sign


def _sign_of_operation(op: str, signs: list[int]) -> int:
    """Return `sign_of` any operation but a product, given the signs of its operands."""
    match op:
        case "/":
            return math.prod(signs)
        case "neg":
            return -signs[0]
        case "if":
            return _common_sign(signs[1:])  # the first operand is the condition
        case "max" if 1 in signs:
            return 1
        case "+" | "min" | "max":
            return _common_sign(signs)
        case "**":
            return 1 if signs[0] == 1 else 0
        case "log":
            return 0
        case _:  # exp, sqrt, abs and the conditions
            return 1


def _common_sign(signs: list[int]) -> int:
    """Return the sign that all of `signs` share, or 0 if they differ."""
    return signs[0] if len(set(signs)) == 1 else 0


class ConstantFolder:
    """The folding of trees at given values of the parameters. Any name that is no parameter is taken as a count."""

    def __init__(self, parameters: Mapping[str, float]) -> None:
        self._parameters = parameters

    def fold(self, node: Expression) -> Expression:
        """Return a tree of the same value, in which numbers, parameters and counts are constant or linear nodes."""
        return self._finished(self._scaled(node))

    # From a plain tree to its `Scaled` form.

    def _scaled(self, node: Expression) -> Scaled:
        """Separate a tree into a constant scale and the part that depends on the counts."""
        names = names_in(node)
        if not names:
            return Scaled(number(self._value(node)))
        if names <= self._parameters.keys():
            return Scaled(node)
        if node.op == "name":
            return Scaled(ONE, terms=((node.leaf, 1),))

        operands = [self._scaled(each) for each in node.args]
        if node.op == "neg":
            return self._negated(operands[0])
        if node.op == "*":
            return self._product(operands)
        if node.op == "/":
            return self._quotient(*operands)
        if node.op == "+":
            return self._sum(node, operands)
        if node.op in COMPARISONS:
            return _single_factor(self._comparison(node, *operands))
        return _single_factor(applied(node.op, *map(self._finished, operands)))

    def _negated(self, part: Scaled) -> Scaled:
        return self._product([Scaled(MINUS_ONE), part])

    def _product(self, parts: list[Scaled]) -> Scaled:
        """Multiply the parts, and gather all their scales into one."""
        scale = ONE
        for part in parts:
            scale = self._combined("*", scale, part.scale)
        varying = [part for part in parts if not part.is_constant]
        if len(varying) == 1:  # a linear part stays linear, so that it can still join a sum
            return varying[0]._replace(scale=scale)
        return Scaled(scale, factors=tuple(factor for part in varying for factor in self._factors(part)))

    def _quotient(self, numerator: Scaled, denominator: Scaled) -> Scaled:
        """Divide one part by another, and gather both their scales into one."""
        scale = self._combined("/", numerator.scale, denominator.scale)
        if denominator.is_constant:
            return numerator._replace(scale=scale)
        above = self._finished(numerator._replace(scale=ONE))
        below = self._finished(denominator._replace(scale=ONE))
        return Scaled(scale, factors=(applied("/", above, below),))

    def _sum(self, node: Expression, parts: list[Scaled]) -> Scaled:
        """Fold the sum `node`, whose operands have become `parts`."""
        linear = self._linear_sum(parts)
        if linear is not None:
            return linear
        folded = applied("+", *map(self._finished, parts))
        terms_may_cancel = sign_of(folded) == 0
        return _single_factor(self._with_operands_as_written(node) if terms_may_cancel else folded)

    def _comparison(self, node: Expression, left: Scaled, right: Scaled) -> Expression:
        """Fold a comparison. If its sides differ by a linear form, that form is compared with 0, which is exact."""
        difference = self._linear_sum([left, self._negated(right)])
        if difference is not None:
            scale = self._value(difference.scale)
            if scale != 0:
                relation = node.op if scale > 0 else MIRRORED[node.op]
                return applied(relation, *self._factors(difference), self._constant(ZERO))
        return self._with_operands_as_written(node)

    def _linear_sum(self, parts: list[Scaled]) -> Scaled | None:
        """Return the sum of the parts as one scale times a linear form, or None if it cannot be written so."""
        varying = [part for part in parts if part.terms]
        if not varying or any(part.factors for part in parts):
            return None
        # The weights must come out whole, so the parts' scales must be whole multiples of one scale.
        multiples, scales = zip(*(_whole_and_rest(part.scale) for part in varying), strict=True)
        scale = scales[0]
        if any(each != scale for each in scales):
            return None

        weights = Counter[str]()
        offset = ZERO
        for part, multiple in zip(varying, multiples, strict=True):
            weights.update({name: multiple * weight for name, weight in part.terms})
            offset = self._combined("+", offset, self._combined("*", number(multiple), part.offset))
        for part in parts:
            if part.is_constant and part.scale != ZERO:
                offset = self._combined("+", offset, self._combined("/", part.scale, scale))
        terms = tuple(sorted((name, weight) for name, weight in weights.items() if weight))

        total = Scaled(scale, terms, offset)
        if not terms or not self._is_within_limits(total):
            return None
        return self._with_first_weight_positive(total)

    def _is_within_limits(self, linear: Scaled) -> bool:
        """Return whether a linear form's weights and offset are small enough to be exact, and its scale is finite."""
        return (
            all(abs(weight) <= MAX_COEFFICIENT for _, weight in linear.terms)
            and abs(self._value(linear.offset)) < MAX_OFFSET
            and math.isfinite(self._value(linear.scale))
        )

    def _with_first_weight_positive(self, linear: Scaled) -> Scaled:
        """Move a minus sign into the scale if need be, so that X - Y and Y - X have the same linear node."""
        _, first_weight = linear.terms[0]
        if first_weight > 0:
            return linear
        return Scaled(
            scale=self._combined("*", MINUS_ONE, linear.scale),
            terms=tuple((name, -weight) for name, weight in linear.terms),
            offset=self._combined("*", MINUS_ONE, linear.offset),
        )

    def _with_operands_as_written(self, node: Expression) -> Expression:
        """Fold the constants, counts and comparisons below a node, but keep the order of its arithmetic.

        Where terms cancel, rearranging them could turn a zero into a small negative number.
        """
        operands = []
        for operand in node.args:
            if names_in(operand) <= self._parameters.keys():
                operands.append(self._constant(operand))
            elif operand.op == "name" or operand.op in COMPARISONS:
                operands.append(self.fold(operand))
            else:
                operands.append(self._with_operands_as_written(operand))
        return applied(node.op, *operands)

    # From the `Scaled` form to folded nodes.

    def _finished(self, part: Scaled) -> Expression:
        """Return the folded tree for a `Scaled` form. A scale of 1 is left out, unless it is all that there is."""
        factors = self._factors(part)
        if part.scale != ONE or part.is_constant:
            factors = (self._constant(part.scale), *factors)
        return factors[0] if len(factors) == 1 else applied("*", *factors)

    def _factors(self, part: Scaled) -> tuple[Expression, ...]:
        """Return the folded factors of a part, without its scale."""
        if part.terms:
            return (self._linear(part.terms, part.offset),)
        return part.factors

    def _linear(self, terms: Terms, offset: Expression) -> Expression:
        """Return the "linear" node for these terms plus an offset."""
        constant = self._constant(offset, snap_to_whole=True)
        products = [applied("*", number(weight), named(name)) for name, weight in terms]
        return Expression("linear", (applied("+", *products, constant), constant), terms)

    def _constant(self, tree: Expression, snap_to_whole: bool = False) -> Expression:
        """Return the "constant" node for a tree that reads no counts.

        With `snap_to_whole`, a value that is whole but for rounding is made whole. In 1 - X/K the offset is 1/(1/K),
        and the rate must be exactly zero at X = K.
        """
        value = self._value(tree)
        if snap_to_whole and math.isfinite(value) and abs(value - round(value)) <= 8 * math.ulp(value):
            value = round(value)
        origin = tree if names_in(tree) else number(value)
        return Expression("constant", (number(value),), origin)

    # Arithmetic on plain trees that read no counts.

    def _value(self, tree: Expression) -> float:
        return float(evaluate(tree, self._parameters))

    def _combined(self, op: str, a: Expression, b: Expression) -> Expression:
        """Return the tree for a + b, a * b or a / b. A neutral 0 or 1 is dropped, and two numbers become one."""
        neutral = ZERO if op == "+" else ONE
        if b == neutral:
            return a
        if a == neutral and op != "/":
            return b
        tree = applied(op, a, b)
        if a.op == "number" and b.op == "number":
            return number(self._value(tree))
        return tree


def _single_factor(folded: Expression) -> Scaled:
    """Return the `Scaled` form of a folded tree from which no scale can be taken out."""
    return Scaled(ONE, factors=(folded,))


def _whole_and_rest(scale: Expression) -> tuple[int, Expression]:
    """Write a scale as a whole number times the rest, as in (3, k) for 3*k. The whole number may be just 1 or -1."""
    if scale.op == "number":
        value = scale.leaf
        if value.is_integer() and 0 < abs(value) <= MAX_COEFFICIENT:
            return int(value), ONE
        if value < 0:
            return -1, number(-value)
    elif scale.op == "*" and len(scale.args) == 2 and scale.args[0].op == "number":
        whole, rest = _whole_and_rest(scale.args[0])
        if rest == ONE:
            return whole, scale.args[1]
    return 1, scale
