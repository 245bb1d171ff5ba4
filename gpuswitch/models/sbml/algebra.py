"""The little algebra that reading a rate law takes: its factors and terms, its sign and its zeros.

A law is an `Expression` tree of amounts and parameters. Whatever is proved here holds for all amounts that are not
negative, at the present values of the parameters.
"""

import copy
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple, Self

from gpuswitch.chains.expression_tree import Expression, applied, names_in, number, substituted
from gpuswitch.chains.folding import ONE, ConstantFolder, falling_powers, sign_of

# What a parameter of 0 counts as. With kr = 0, kf*A - kr*B still has a backward term, since kr can be set later.
NEARLY_ZERO = 1e-20


class Product(NamedTuple):
    """A tree as a sign, times the factors `above` the line, divided by those `below` it."""

    sign: int
    above: tuple[Expression, ...]
    below: tuple[Expression, ...] = ()

    @classmethod
    def of(cls, tree: Expression) -> Self:
        """Take a tree apart into its factors. One that is no product or quotient is its own only factor."""
        if tree.op not in ("*", "/", "neg"):
            return cls(1, () if tree == ONE else (tree,))
        parts = [cls.of(each) for each in tree.args]
        if tree.op == "/":
            parts[1] = cls(parts[1].sign, parts[1].below, parts[1].above)
        sign = -1 if tree.op == "neg" else 1
        for part in parts:
            sign *= part.sign
        above = tuple(factor for part in parts for factor in part.above)
        below = tuple(factor for part in parts for factor in part.below)
        return cls(sign, above, below)

    def tree(self) -> Expression:
        """Put the factors together again. Those that stand both above and below the line cancel."""
        above = Counter(self.above)
        below = Counter(self.below)
        tree = _multiplied(above - below)
        if below - above:
            tree = applied("/", tree, _multiplied(below - above))
        return tree if self.sign > 0 else applied("neg", tree)


def _multiplied(powers: Mapping[Expression, int]) -> Expression:
    """Return the product of some factors, each to its power."""
    factors = [each if power == 1 else applied("**", each, number(power)) for each, power in powers.items()]
    if len(factors) > 1:
        return applied("*", *factors)
    return factors[0] if factors else ONE


def terms_of(tree: Expression) -> list[Expression]:
    """Return the terms of a sum, with a + (b - c) as three. A tree that is no sum is its own only term."""
    if tree.op != "+":
        return [tree]
    return [term for operand in tree.args for term in terms_of(operand)]


def sum_of(terms: list[Expression]) -> Expression:
    """Return the sum of one or more terms."""
    return terms[0] if len(terms) == 1 else applied("+", *terms)


class LinearTerm(NamedTuple):
    """A term of a linear form."""

    coefficient: Product
    variable: str | None  # None for a constant term


def expand_linear(tree: Expression, variables: Collection[str]) -> list[LinearTerm] | None:
    """Expand a tree into terms that are constant or proportional to one of `variables`. Return None if nonlinear."""
    product = Product.of(tree)
    varying = [factor for factor in product.above + product.below if not names_in(factor).isdisjoint(variables)]
    if not varying:
        return [LinearTerm(product, None)]
    if len(varying) > 1 or varying[0] in product.below or varying[0].op not in ("name", "+"):
        return None
    scale = product._replace(above=tuple(factor for factor in product.above if factor != varying[0]))
    if varying[0].op == "name":
        return [LinearTerm(scale, varying[0].leaf)]
    terms = []
    for operand in terms_of(varying[0]):
        inner_terms = expand_linear(operand, variables)
        if inner_terms is None:
            return None
        for inner, variable in inner_terms:
            coefficient = Product(scale.sign * inner.sign, scale.above + inner.above, scale.below + inner.below)
            terms.append(LinearTerm(coefficient, variable))
    return terms


class Prover:
    """Proofs about rate laws at given values of the parameters. Any name that is no parameter is an amount.

    So is each of the `remainders`, which are differences such as the T - X by which a rule defines a species.
    """

    def __init__(self, parameters: Mapping[str, float], remainders: Collection[Expression] = ()) -> None:
        self._remainders = set(remainders)
        self._values = {name: number(value or NEARLY_ZERO) for name, value in parameters.items()}
        self._folder = ConstantFolder({})

    def add_remainders(self, remainders: Collection[Expression]) -> Self:
        """Return a prover that also treats `remainders` as amounts."""
        prover = copy.copy(self)
        prover._remainders = {*self._remainders, *remainders}
        return prover

    def sign(self, tree: Expression) -> int:
        """Return 1 if a tree is never negative, -1 if it is never positive, and 0 if neither can be proved.

        X (X - 1) counts as never negative: who writes it means whole numbers.
        """
        return sign_of(self._folder.fold(self._with_numbers(tree)))

    def _with_numbers(self, tree: Expression) -> Expression:
        """Return a tree with values in place of its parameters, and with even powers and remainders under abs."""
        if tree.op == "name":
            return substituted(tree, self._values)
        is_remainder = tree.op == "+" and tree in self._remainders
        tree = tree._replace(args=tuple(map(self._with_numbers, tree.args)))
        is_even_power = tree.op == "**" and tree.args[1].op == "number" and tree.args[1].leaf % 2 == 0
        return applied("abs", tree) if is_even_power or is_remainder else tree

    def has_falling_factorial(self, tree: Expression) -> bool:
        """Return whether a tree is X (X - 1) times non-negative factors, which is a valid rate only for integer X.

        This excludes a macroscopic cubic such as X (X - 1) (K - X).
        """
        folded = self._folder.fold(self._with_numbers(tree))
        return any(power > 1 for power in falling_powers(folded).values()) and sign_of(folded) > 0

    def is_constant(self, tree: Expression) -> bool:
        """Return whether a tree reads no amount."""
        return names_in(tree) <= self._values.keys()

    def vanishes_without(self, tree: Expression, species: str) -> bool:
        """Return whether a tree is 0 wherever a species is absent, if it is defined there at all."""
        match tree.op:
            case "name":
                return tree.leaf == species
            case "number":
                return tree.leaf == 0
            case "*":
                return any(self.vanishes_without(each, species) for each in tree.args)
            case "+" | "neg" | "sqrt" | "abs" | "max":
                return all(self.vanishes_without(each, species) for each in tree.args)
            case "if":
                return all(self.vanishes_without(each, species) for each in tree.args[1:])
            case "/":
                return self.vanishes_without(tree.args[0], species)
            case "**":
                return self.vanishes_without(tree.args[0], species) and self.is_positive(tree.args[1])
        return False

    def is_positive(self, tree: Expression) -> bool:
        """Return whether a tree is above 0 at all amounts, as K + X is and X + Y is not."""
        match tree.op:
            case "name":
                return tree.leaf in self._values and self._values[tree.leaf].leaf > NEARLY_ZERO
            case "number":
                return tree.leaf > 0
            case "*" | "/" | "sqrt":
                return all(map(self.is_positive, tree.args))
            case "+":
                return any(map(self.is_positive, tree.args)) and all(self.sign(each) > 0 for each in tree.args)
            case "**":
                return self.is_positive(tree.args[0])
        return tree.op == "exp"
