"""Translating a network's expressions into generated code, for `step.py`.

The expressions are *folded* (see chains/folding.py). Besides the usual operations they have "constant" nodes, which
read no count, and "linear" nodes, which are a whole-numbered combination of counts plus a constant offset.

Every operation on a `Term` emits an instruction, and stored runs depend on their order (see `code.py`). So the order of
the lines here matters even where the result would be the same.
"""

import math
import operator
from functools import reduce

from gpuswitch.chains.expression_tree import COMPARISONS, Expression, is_condition, names_in
from gpuswitch.chains.folding import is_literal, offset_of, sign_of, value_of
from gpuswitch.chains.program import MAX_COUNT
from gpuswitch.sampler.direct import functions
from gpuswitch.sampler.direct.code import F32, F64, I32, I64, Code, Term
from gpuswitch.sampler.direct.precision import LOWEST, MAX_EXPONENT, safe_count_bits, whole_power

_INEQUALITIES = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Arithmetic:
    """A translator that emits the code of expressions into `code`.

    `counts` has a term for each species, by its number, that the routine has changed. The other counts are read from
    the trajectory.
    """

    def __init__(self, code: Code, species: tuple[str, ...], counts: dict[int, Term] | None = None) -> None:
        self._code = code
        self._species_numbers = {name: number for number, name in enumerate(species)}
        self._changed_counts = counts or {}
        self._needs_double: list[Term] = []  # flags, of which any says that single precision fails the present rate

    def rate(self, node: Expression) -> Term:
        """Emit a rate in single precision, by way of double precision wherever single would lose digits."""
        bits = safe_count_bits(node)
        if bits is None:
            return self.rounded(node)
        self._needs_double = []
        if bits < 31:
            self._needs_double = [self._count(name) >= 2**bits for name in sorted(names_in(node))]
        value = self._real(node, F32)  # exp and powers add flags of their own
        if not self._needs_double:
            return value
        needs_double = reduce(operator.or_, self._needs_double)
        return self._code.rarely(needs_double, value, lambda: self.rounded(node))

    def rounded(self, node: Expression) -> Term:
        """Emit a value in double precision, and round it to single.

        A magnitude below 2^LOWEST becomes zero, or -2^LOWEST if the value is negative, so that the sign is still seen.
        """
        value = self._real(node, F64)
        barely_negative = self._code.literal(F32, -(2.0**LOWEST))
        is_tiny = value.apply("abs") < 2.0**LOWEST
        if_tiny = (value < 0).select(barely_negative, 0.0)
        return is_tiny.select(if_tiny, value.to(F32))

    def condition(self, node: Expression) -> Term:
        """Emit the flag that says whether an expression holds. A number holds if it is not zero."""
        if node.op == "and":
            return reduce(operator.and_, map(self.condition, node.args))
        if node.op == "or":
            return reduce(operator.or_, map(self.condition, node.args))
        if node.op == "not":
            return self.condition(node.args[0]).apply("not")
        if node.op in COMPARISONS:
            return self._comparison(node)
        if node.op == "linear":
            return self._compare_counts("!=", node)
        return self._real(node, F64).equals(0).apply("not")

    def _comparison(self, node: Expression) -> Term:
        """Emit a comparison: in integers if it is of a linear node with zero, and else in double precision."""
        left, right = node.args
        is_with_zero = right.op == "constant" and is_literal(right) and value_of(right) == 0
        if left.op == "linear" and is_with_zero:
            return self._compare_counts(node.op, left)
        left_value = self._real(left, F64)
        right_value = self._real(right, F64)
        if node.op == "==":
            return left_value.equals(right_value)
        if node.op == "!=":
            return left_value.equals(right_value).apply("not")
        return _INEQUALITIES[node.op](left_value, right_value)

    def _count(self, name: str) -> Term:
        number = self._species_numbers[name]
        if number in self._changed_counts:
            return self._changed_counts[number]
        return self._code.count(number)

    def _number(self, constant: Expression, role: str, kind: str, value: float) -> Term:
        """Emit a `value` that follows from a constant node. `role` tells apart several that follow from one node.

        It is an argument of the kernel, unless no parameter can change it.
        """
        if is_literal(constant):
            return self._code.literal(kind, value)
        return self._code.constant((constant.leaf, role), kind, value)

    def _combination(self, node: Expression, kind: str, cap: int | None = None) -> Term:
        """Emit the weighted sum of a linear node's counts, without its offset. Counts above `cap` are taken as it."""

        def count_of(name: str) -> Term:
            count = self._count(name)
            if cap is not None:
                count = count.least(cap)
            return count.to(kind)

        (name, weight), *others = node.leaf
        total = _times(count_of(name), weight)
        for name, weight in others:
            term = _times(count_of(name), abs(weight))
            total = total + term if weight > 0 else total - term
        return total

    def _compare_counts(self, relation: str, node: Expression) -> Term:
        """Emit the comparison of a linear node with zero, exactly, in integers."""
        offset = offset_of(node)
        threshold = -value_of(offset)
        weights = [weight for _, weight in node.leaf]
        kind = _integer_kind(node, 0)
        cap = None
        if kind == I64 and min(weights) > 0 and threshold < MAX_COUNT // sum(weights) - 1:
            # A count as high as the cap settles the comparison alone, and the capped sum fits 32 bits.
            kind = I32
            cap = MAX_COUNT // sum(weights)
        total = self._combination(node, kind, cap)

        limit = 2**31 if kind == I32 else 2**62
        if relation in ("==", "!="):
            can_be_equal = threshold.is_integer() and abs(threshold) < limit
            edge = int(threshold) if can_be_equal else -limit  # which no sum reaches
            is_equal = total.equals(self._number(offset, "equal", kind, edge))
            return is_equal if relation == "==" else is_equal.apply("not")

        # Each inequality is `total > edge` or its negation, for a whole number `edge`.
        if relation in ("<", ">="):
            role = "below"
            edge = math.ceil(threshold) - 1
        else:
            role = "up to"
            edge = math.floor(threshold)
        edge = min(max(edge, -limit), limit - 1)
        is_above = total > self._number(offset, role, kind, edge)
        return is_above if relation in (">", ">=") else is_above.apply("not")

    def _linear(self, node: Expression, kind: str) -> Term:
        """Emit the value of a linear node, as a float of this kind."""
        offset = offset_of(node)
        if kind == F64 or sign_of(node):
            total = self._combination(node, kind)
            role = "value"
            rest = value_of(offset)
        else:
            # Terms may cancel, so all but the offset's fraction is summed in integers.
            whole = round(value_of(offset))
            integer_kind = _integer_kind(node, whole)
            exact = self._combination(node, integer_kind) + self._number(offset, "whole", integer_kind, whole)
            total = exact.to(kind)
            role = "fraction"
            rest = value_of(offset) - whole
        if is_literal(offset) and rest == 0:
            return total
        return total + self._number(offset, role, kind, rest)

    def _real(self, node: Expression, kind: str) -> Term:
        """Emit the value of any expression, as a float of this kind. A condition is 1 or 0."""
        if is_condition(node):
            return self.condition(node).select(self._code.literal(kind, 1), 0)
        if node.op == "constant":
            return self._number(node, "value", kind, value_of(node))
        if node.op == "linear":
            return self._linear(node, kind)
        if node.op == "if":
            condition, chosen, otherwise = node.args
            return self.condition(condition).select(self._real(chosen, kind), self._real(otherwise, kind))
        if node.op == "**":
            return self._power(node, kind)
        values = [self._real(each, kind) for each in node.args]
        if node.op == "exp" and kind == F32:
            return self._single_exp(values[0], self._magnitude(node.args[0]))
        return _operation(node.op, values)

    def _single_exp(self, x: Term, magnitude: Term) -> Term:
        """Emit exp(x) in single precision, and ask for double where x's terms have too great a `magnitude`."""
        self._needs_double.append((magnitude <= MAX_EXPONENT).apply("not"))  # which holds for NaN too
        return functions.exp(x)

    def _magnitude(self, node: Expression) -> Term:
        """Emit what a value would be if no terms cancelled. Its rounding error is a small multiple of that."""
        if not sign_of(node):
            if node.op == "*":
                return reduce(operator.mul, map(self._magnitude, node.args))
            if node.op in ("+", "neg"):
                return reduce(operator.add, map(self._magnitude, node.args))
            if node.op == "/":
                return self._magnitude(node.args[0]) / self._real(node.args[1], F32).apply("abs")
        return self._real(node, F32).apply("abs")

    def _power(self, node: Expression, kind: str) -> Term:
        """Emit a "**" node: by multiplying if its exponent is whole, and else as exp(exponent * log(base))."""
        base = self._real(node.args[0], kind)
        power = whole_power(node)
        if power is not None:
            return _by_squaring(base, power)
        exponent = self._real(node.args[1], kind)
        is_zero = base.equals(0)  # double precision has no use for it, but stored runs have this instruction
        if kind == F64:
            return _double_power(base, exponent)

        # In single precision the exponent is a positive constant, and the base is not negative.
        x = exponent * functions.log(is_zero.select(1.0, base))
        self._needs_double.append((base < math.inf).apply("not"))
        return is_zero.select(0.0, self._single_exp(x, x.apply("abs")))


def _times(term: Term, weight: int) -> Term:
    return term if weight == 1 else term * weight


def _integer_kind(node: Expression, whole: int) -> str:
    """Return the narrowest kind of integer that holds a linear node's sum of counts plus `whole`, at any counts."""
    most_added = sum(weight for _, weight in node.leaf if weight > 0) * MAX_COUNT
    most_subtracted = sum(-weight for _, weight in node.leaf if weight < 0) * MAX_COUNT
    fits = most_added + whole <= MAX_COUNT and most_subtracted - whole <= MAX_COUNT
    return I32 if fits else I64


def _operation(op: str, values: list[Term]) -> Term:
    """Emit an operation that needs nothing but the values of its operands."""
    if op == "+":
        return reduce(operator.add, values)
    if op == "*":
        return reduce(operator.mul, values)
    if op == "/":
        return values[0] / values[1]
    if op in ("min", "max"):
        pick = Term.least if op == "min" else Term.most
        # A NaN in either operand is passed on: `pick` keeps one in b, and only a NaN differs from itself.
        return reduce(lambda a, b: a.equals(a).select(pick(a, b), a), values)
    if op == "exp":
        return functions.exp(values[0])
    if op == "log":
        return functions.log(values[0])
    return values[0].apply(op)


def _by_squaring(base: Term, power: int) -> Term:
    """Emit a whole power, going through the exponent's binary digits from the highest."""
    if power == 0:
        return base.like(1)
    value = base
    for digit in f"{abs(power):b}"[1:]:
        value = value * value
        if digit == "1":
            value = value * base
    return base.like(1) / value if power < 0 else value


def _double_power(base: Term, exponent: Term) -> Term:
    """Emit any power in double precision. A negative base needs a whole exponent, and otherwise gives NaN."""
    size = functions.exp(exponent * functions.log(base.apply("abs")))
    # Adding 2^52 rounds to a whole number, whose parity is then the lowest bit.
    shifted = exponent.apply("abs") + 2.0**52
    is_odd = (shifted.bits_as(I64) & 1).equals(1)
    signed = is_odd.select(size.apply("neg"), size)
    is_negative = base < 0
    is_whole = (shifted - 2.0**52).equals(exponent.apply("abs"))
    value = is_negative.select(is_whole.select(signed, math.nan), size)
    return exponent.equals(0).select(1.0, value)
