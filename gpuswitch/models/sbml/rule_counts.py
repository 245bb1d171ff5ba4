"""Species whose assignment rule is a molecule count, such as the free monomer M = T - 2*D of a conserved total.

Such a species is a reactant like any other. Kinetic laws refer to it by name, so that it gets a falling factorial and a
guard, and its total is rounded like a starting count.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

from gpuswitch.chains.expression_text import text_of
from gpuswitch.chains.expression_tree import Expression, applied, evaluate, named
from gpuswitch.models.expressions import parse
from gpuswitch.models.initial_assignments import is_count, rounded
from gpuswitch.models.sbml.algebra import LinearTerm, Prover, expand_linear, sum_of
from gpuswitch.models.sbml.steps import Step


class RuleCount(NamedTuple):
    """A rule for an amount that is linear in the other amounts, with integer weights for those that react."""

    terms: list[LinearTerm]
    weights: Counter[str]  # by reacting species

    @property
    def is_remainder(self) -> bool:
        """Whether the rule subtracts some reacting species from a total."""
        return min(self.weights.values()) < 0

    def compute_loss(self, step: Step) -> int:
        """Return the number of molecules by which one firing of `step` decreases the count."""
        return -sum(self.weights[name] * change for name, change in step.changes.items())

    def format_count(self, size_name: str | None, parameters: Mapping[str, float]) -> str:
        """Return the expression of the count. With a system size, which `size_name` names, its total is rounded."""
        terms = []
        for coefficient, name in self.terms:
            if name is not None:
                is_rounded = size_name is not None and name not in self.weights
                count = _round_tree(named(name), [name]) if is_rounded else named(name)
                terms.append(coefficient._replace(above=(*coefficient.above, count)).tree())
        constants = [coefficient.tree() for coefficient, name in self.terms if name is None]
        if size_name is None:
            terms += constants
        elif constants:
            # The total goes last. As the first term it would merge with the enclosing sum, and not be rounded alone.
            total = applied("*", named(size_name), sum_of(constants))
            if evaluate(total, parameters) >= 0:
                terms.append(_round_tree(total, parameters))
            else:
                terms.append(applied("neg", _round_tree(applied("neg", total), parameters)))
        return text_of(sum_of(terms))


def _round_tree(tree: Expression, known_names: Collection[str]) -> Expression:
    return parse("a conserved total", rounded(text_of(tree)), known_names)


def parse_rule_count(
    amount: Expression, species: Collection[str], reacting: Collection[str], parameters: Mapping[str, float]
) -> RuleCount | None:
    """Return the rule for `amount` as a count, or None if it is constant, nonlinear or has non-integer weights."""
    terms = expand_linear(amount, species)
    if terms is None:
        return None
    weights = Counter[str]()
    for coefficient, name in terms:
        if name is not None and name in reacting:
            weight = float(evaluate(coefficient.tree(), parameters))
            if not is_count(abs(weight)):
                return None
            weights[name] += round(weight)
    return RuleCount(terms, weights) if any(weights.values()) else None


def add_rule_reactants(step: Step, rule_counts: Mapping[str, RuleCount], prover: Prover) -> Step:
    """Return `step` with the rule counts that it requires, whether or not its equation lists them."""
    rule_reactants = []
    for name, rule_count in rule_counts.items():
        loss = rule_count.compute_loss(step)
        if name in step.needs and loss == -step.changes.get(name, 0):
            rule_reactants.append((name, step.needs[name]))
        elif loss > 0 and (name in step.needs or prover.vanishes_without(step.law, name)):
            rule_reactants.append((name, loss))
    return step._replace(rule_reactants=tuple(rule_reactants))
