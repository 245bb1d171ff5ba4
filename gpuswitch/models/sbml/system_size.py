"""Turning a macroscopic rate law into a propensity, at a given system size.

The *system size* is the number of molecules for each unit of a file's amounts. A count is an amount times that size,
and a propensity is that size times the law at those amounts. The rate equations then hold in the limit of large sizes
(N. G. van Kampen, Stochastic Processes in Physics and Chemistry).
"""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from gpuswitch.chains.expression_tree import Expression, applied, named, names_in, number, substituted
from gpuswitch.models.sbml.algebra import Product, Prover, expand_linear, sum_of, terms_of

MAX_ORDER = 20  # the highest power that becomes a falling factorial
REMAINDER_TOLERANCE = 0.01  # in molecules; it absorbs the floating-point error of a remainder


class RemainderPower(NamedTuple):
    """A factor (T - n*X)**exponent of a law, whose base each firing of the reaction decreases."""

    base: Expression
    exponent: int
    decrement: Expression  # of the base, for one firing
    is_mass_action: bool  # whether one firing consumes `exponent` molecules of the remainder


class Propensity(NamedTuple):
    """A reaction's propensity, and what was done to its law besides scaling it."""

    tree: Expression
    has_falling_factorial: bool
    is_guarded: bool  # whether it had to be set to 0 where a reactant is missing
    has_limit: bool  # whether it is set to 0 where a count has passed a total or a threshold by rounding


class Scaling:
    """The change from the amounts of some `species` to their counts. The parameter `size` holds the system size.

    The `reacting` species are those whose counts can change.
    """

    def __init__(self, size: str, species: Iterable[str], reacting: set[str], prover: Prover) -> None:
        self._reacting = reacting
        self._size = named(size)
        self._amounts = {name: applied("/", named(name), self._size) for name in species}
        self._prover = prover

    def of_counts(self, tree: Expression) -> Expression:
        """Rewrite a formula of amounts as one of counts, with the same value."""
        return substituted(tree, self._amounts)

    def in_molecules(self, tree: Expression) -> Expression:
        """Rewrite a formula for an amount, or for an amount per unit time, as one for molecules."""
        return Product.of(applied("*", self._size, self.of_counts(tree))).tree()

    def propensity(self, law: Expression, reactants: Mapping[str, int], changes: Mapping[str, int]) -> Propensity:
        """Return the propensity of a reaction that requires the `reactants` and adds `changes` to the counts."""
        tree = self.in_molecules(law)
        limits = self._limits(tree)
        has_falling_factorial = False
        for power in find_remainder_powers(tree, changes, self._reacting, self._prover):
            tree, limit = _discretize_remainder_power(tree, power)
            limits.append(limit)
            has_falling_factorial |= power.is_mass_action
        guards = []
        for species, molecules in reactants.items():
            falling = with_falling_factorial(tree, species, molecules) if molecules > 1 else None
            if falling is not None:
                tree = falling
                has_falling_factorial = True
            vanishes = falling is not None or (molecules == 1 and self._prover.vanishes_without(tree, species))
            if not vanishes or self._may_be_zero_by_zero(tree, species):
                guards.append(build_guard(species, molecules))
        tree = apply_conditions(tree, guards + limits)
        return Propensity(tree, has_falling_factorial, is_guarded=bool(guards), has_limit=bool(limits))

    def _limits(self, tree: Expression) -> list[Expression]:
        """Return a condition for each factor like T - X, which fails where that is negative by rounding alone.

        The total T is seldom a whole number of molecules, so X can pass it by a fraction of one. If X is further past
        it than that, the law itself has turned negative, and that must still stop the run.
        """
        product = Product.of(tree)
        signs = [self._prover.sign(each) for each in product.above]
        if product.sign < 0 or -1 in signs or self._prover.sign(tree) > 0:
            return []
        limits = []
        for factor, sign in zip(product.above, signs, strict=True):
            one_back = self._one_molecule_back(factor) if sign == 0 else None
            if one_back is not None:
                limits.append(applied("or", applied(">=", factor, number(0)), applied("<", one_back, number(0))))
        return limits

    def _one_molecule_back(self, factor: Expression) -> Expression | None:
        """Return a constant plus multiples of counts, with each count moved by 1 so as to raise it. Else None."""
        terms = terms_of(factor)
        if all(map(self._varies, terms)) or not self._varies(factor):
            return None
        moved = []
        for term in terms:
            product = Product.of(term)
            varying = list(filter(self._varies, product.above))
            is_linear = len(varying) <= 1 and all(each.op == "name" for each in varying)
            if not is_linear or any(map(self._varies, product.below)):
                return None
            step = number(1) if self._prover.sign(term) > 0 else applied("neg", number(1))
            moved.append(substituted(term, {each.leaf: applied("+", each, step) for each in varying}))
        return sum_of(moved)

    def _varies(self, tree: Expression) -> bool:
        """Return whether a tree reads a count that can change."""
        return bool(names_in(tree) & self._reacting)

    def _may_be_zero_by_zero(self, tree: Expression, species: str) -> bool:
        """Return whether a denominator may vanish along with a species, as that of X / (X + Y) does."""
        if tree.op == "/" and species in names_in(tree.args[1]) and not self._prover.is_positive(tree.args[1]):
            return True
        return any(self._may_be_zero_by_zero(each, species) for each in tree.args)


def build_guard(species: str, molecules: int) -> Expression:
    """Return the condition that at least `molecules` of `species` are present."""
    return applied(">=", named(species), number(molecules))


def apply_conditions(tree: Expression, conditions: list[Expression]) -> Expression:
    """Return a tree that equals `tree` where all `conditions` hold, and 0 elsewhere."""
    if not conditions:
        return tree
    return applied("if", conditions[0] if len(conditions) == 1 else applied("and", *conditions), tree, number(0))


def find_remainder_powers(
    law: Expression, changes: Mapping[str, int], reacting: Collection[str], prover: Prover
) -> list[RemainderPower]:
    """Return the factors of `law` that are a power of a remainder which `changes` decreases, as (T - 2*D)**2 is."""
    factors = Product.of(law).above
    powers = []
    for factor in dict.fromkeys(factors):
        base, exponent = factor, factors.count(factor)
        if factor.op == "**" and factor.args[1].op == "number" and factor.args[1].leaf in range(2, MAX_ORDER + 1):
            base, exponent = factor.args[0], int(factor.args[1].leaf)
        if exponent < 2 or base.op != "+":
            continue
        terms = [
            (coefficient, changes[name])
            for coefficient, name in expand_linear(base, reacting) or ()
            if name is not None and name in changes
        ]
        if not terms or any(prover.sign(coefficient.tree()) >= 0 or change < 0 for coefficient, change in terms):
            continue
        decrements = [applied("*", number(-change), coefficient.tree()) for coefficient, change in terms]
        molecules = sum(
            change * math.prod(weight.leaf for weight in coefficient.above if weight.op == "number")
            for coefficient, change in terms
        )
        powers.append(RemainderPower(base, exponent, sum_of(decrements), is_mass_action=molecules == exponent))
    return powers


def _discretize_remainder_power(tree: Expression, power: RemainderPower) -> tuple[Expression, Expression]:
    """Return `tree` with a mass-action `power` as a falling factorial, and the condition for a nonzero rate.

    An even power is positive past the total, so without the condition the count would continue to grow.
    """
    base, exponent, decrement, is_mass_action = power

    def subtract_decrement(fraction: float) -> Expression:
        return applied("+", base, applied("*", number(-fraction), decrement))

    is_far_past_total = applied("<=", subtract_decrement(-1), number(0))
    if not is_mass_action:
        return tree, applied("or", applied(">=", base, number(0)), is_far_past_total)
    product = Product.of(tree)
    others = [factor for factor in product.above if factor not in (base, applied("**", base, number(exponent)))]
    falling = [base, *(subtract_decrement(index / exponent) for index in range(1, exponent))]
    is_available = applied(">=", subtract_decrement(1 - REMAINDER_TOLERANCE / exponent), number(0))
    return product._replace(above=(*others, *falling)).tree(), applied("or", is_available, is_far_past_total)


def with_falling_factorial(tree: Expression, species: str, order: int) -> Expression | None:
    """Replace X**n by X (X - 1) ... (X - n + 1), where X is the `species` and n the `order`.

    Returns None unless the tree is mass action in X: that power, times something that does not depend on X.
    """
    if order > MAX_ORDER:
        return None
    count = named(species)
    product = Product.of(_with_powers_as_products(tree, species))
    if any(species in names_in(each) for each in product.below):
        return None
    reading = [each for each in product.above if species in names_in(each)]
    if reading == [count] * order:
        factors = [count, *(applied("+", count, applied("neg", number(step))) for step in range(1, order))]
    elif len(reading) == 1 and reading[0].op == "+":  # as in k1*X**2 + k2*E*X**2
        terms = [with_falling_factorial(each, species, order) for each in terms_of(reading[0])]
        if None in terms:
            return None
        factors = [sum_of([each for each in terms if each is not None])]
    else:
        return None
    replacements = iter(factors)
    above = tuple(next(replacements) if each in reading else each for each in product.above)
    return product._replace(above=above).tree()


def _with_powers_as_products(tree: Expression, species: str) -> Expression:
    """Write out the whole powers among a tree's factors that read a species, as (X/V)*(X/V) for (X/V)**2."""
    if tree.op in ("*", "/", "neg"):
        return applied(tree.op, *(_with_powers_as_products(each, species) for each in tree.args))
    if tree.op == "**" and species in names_in(tree.args[0]):
        base, exponent = tree.args
        if exponent.op == "number" and exponent.leaf in range(1, MAX_ORDER + 1):
            return applied("*", *[base] * int(exponent.leaf))
    return tree
