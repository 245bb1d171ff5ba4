"""Selection of the directions of each SBML reaction, from its `reversible` attribute and its kinetic law.

Neither is sufficient alone. In level 2 a reaction is reversible by default, and authors who solve only the rate
equations have no reason to mark a net rate. `reversible.py` has the algebra.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from gpuswitch.chains.expression_tree import Expression, names_in
from gpuswitch.chains.folding import ONE
from gpuswitch.models.annotations import format_interpretation
from gpuswitch.models.sbml.algebra import Product, Prover, expand_linear, terms_of
from gpuswitch.models.sbml.document import in_brackets
from gpuswitch.models.sbml.notes import Note, Notes, listed
from gpuswitch.models.sbml.reversible import Split, negated, remainders_in, split_law
from gpuswitch.models.sbml.steps import Step
from gpuswitch.support.errors import InputError


@dataclass(frozen=True)
class Directions:
    """The properties of one model that determine the directions of its reactions."""

    prover: Prover
    read: set[str]  # the species that some kinetic law reads
    fixed: set[str]  # the species that reactions do not change
    compartments: Collection[str]
    notes: Notes

    def resolve_reactions(self, reactions: list[tuple[Step, bool]], interpretations: Mapping[str, str]) -> list[Step]:
        """Return the one-way steps of `reactions`, which are paired with their `reversible` attributes."""
        steps = []
        ambiguous_ids = []
        for reaction, is_reversible in reactions:
            resolved = self._resolve_reaction(reaction, is_reversible, interpretations.get(reaction.label))
            if resolved is None:
                ambiguous_ids.append(reaction.label)
            steps += resolved or []
        if ambiguous_ids:
            first_id = ambiguous_ids[0]
            raise InputError(
                f"the kinetic law of {listed(ambiguous_ids)} is ambiguous: its difference may be the remainder of a "
                "conserved total, as in k*(T - X), or a forward rate minus a backward rate, and the noise differs. For "
                f"each reaction, pass {format_interpretation(first_id, 'irreversible')} to read it as one rate, or "
                f"{format_interpretation(first_id, 'reversible')} to split it"
            )
        return steps

    def _resolve_reaction(self, reaction: Step, is_reversible: bool, interpretation: str | None) -> list[Step] | None:
        """Return the steps of one reaction, or None if its law is ambiguous and `interpretation` is None."""
        sign = self.prover.sign(reaction.law)
        if interpretation is not None:
            is_reversible = interpretation == "reversible"
        if sign > 0:
            if is_reversible:
                self.notes.add(Note.ONE_WAY, reaction.label)
            return [reaction]
        if not is_reversible:
            return self._resolve_irreversible(reaction) if interpretation is None else self._keep_law(reaction)
        if sign < 0:
            self.notes.add(Note.BACKWARDS, reaction.label)
            return [reaction.backward(negated(reaction.law))]

        split = self._find_split(reaction) if interpretation is None else self._force_split(reaction.law)
        if split is None:
            advice = f"pass {format_interpretation(reaction.label, 'irreversible')} if the law is never negative"
            if self._force_split(reaction.law):
                advice += f", or {format_interpretation(reaction.label, 'reversible')} to split it by sign of term"
            raise InputError(
                f"it has a reversible reaction{in_brackets(reaction.label)} with one net rate that does not determine "
                f"a forward and a backward rate; write each direction as a separate reaction, or {advice}"
            )
        is_determined = interpretation is not None or self._find_mass_action_reactants(reaction, split)
        if not is_determined and self._may_be_remainder(reaction.law):
            return None
        self.notes.add(Note.SPLIT, reaction.label)
        return [reaction.forward(split.forward), reaction.backward(split.backward)]

    def _resolve_irreversible(self, reaction: Step) -> list[Step] | None:
        """Return the steps of a reaction that is marked irreversible but whose law may be negative."""
        split = self._find_split(reaction)
        if split and (reactants := self._find_mass_action_reactants(reaction, split)):
            if reactants <= self.fixed and self._may_be_remainder(reaction.law):
                return None  # the boundary reactant may be the total
            self.notes.add(Note.SPLIT_UNMARKED, reaction.label)
            return [reaction.forward(split.forward), reaction.backward(split.backward)]
        for difference in self._find_differences(reaction.law):
            is_remainder = self._is_linear(difference) and self._may_be_remainder(reaction.law)
            if names_in(difference) & (reaction.changes.keys() - self.fixed) and not is_remainder:
                return None
        return self._keep_law(reaction)

    def _keep_law(self, reaction: Step) -> list[Step]:
        self.notes.add(Note.EITHER_SIGN, reaction.label)
        return [reaction]

    def _find_split(self, reaction: Step) -> Split | None:
        """Split a reaction's law, if its negative part can be the backward rate.

        That rate must depend on a product and require no reactant. This excludes the k*A*I in k*A*(1 - I), which is an
        inhibition of the forward reaction.
        """
        split = split_law(reaction.law, self.prover)
        if split is None:
            return None
        # A fixed species is often part of a constant, and one that no law reads cannot be in the backward rate.
        products = (reaction.made.keys() & self.read) - self.fixed
        reads_products = not products or bool(names_in(split.backward) & products)
        needs_reactant = self._find_required(split.backward, reaction.consumed.keys() - self.fixed)
        return split if reads_products and not needs_reactant else None

    def _force_split(self, law: Expression) -> Split | None:
        """Split a law by the signs of its terms. In kf*(T - X) - kr*X the remainder T - X counts as positive."""
        remainders = [
            remainder
            for difference in self._find_differences(law)
            for term in terms_of(difference)
            for remainder in remainders_in(term, self.read, self.compartments)
        ]
        return split_law(law, self.prover) or split_law(law, self.prover.add_remainders(remainders))

    def _find_mass_action_reactants(self, reaction: Step, split: Split) -> set[str]:
        """Return the reactants that only the forward rate requires, if only the backward rate requires some product.

        A common factor may require a product too, as in f(B)*(A - B), so the bare difference is tested as well.
        """
        bare_splits = [split_law(difference, self.prover) for difference in self._find_differences(reaction.law)]
        reactants = set()
        for forward, backward in filter(None, [split, *bare_splits]):
            forward_species = self._find_required(forward, reaction.changes)
            backward_species = self._find_required(backward, reaction.changes)
            if (backward_species - forward_species) & reaction.made.keys():
                reactants |= (forward_species - backward_species) & reaction.consumed.keys()
        return reactants

    def _find_required(self, rate: Expression, species: Collection[str]) -> set[str]:
        """Return those of `species` without which `rate` is 0."""
        return {name for name in species if self.prover.vanishes_without(rate, name)}

    def _find_differences(self, law: Expression) -> list[Expression]:
        """Return the factors of a law that are sums of indefinite sign with a negative term."""
        return [
            factor
            for factor in Product.of(law).above
            if factor.op == "+" and self.prover.sign(factor) == 0 and -1 in map(self.prover.sign, terms_of(factor))
        ]

    def _is_linear(self, difference: Expression) -> bool:
        """Return whether a difference is linear in the reacting species, and has each of them in one term only."""
        terms = expand_linear(difference, self.read - self.fixed)
        names = [name for _, name in terms or () if name is not None]
        return terms is not None and len(names) == len(set(names))

    def _may_be_remainder(self, law: Expression) -> bool:
        """Return whether a law can be one rate constant times a remainder: k*(T - X), k*(1 - X/T) or k*T - k*X."""
        if remainders_in(law, self.read, self.compartments) or self._find_rate_constants(law):
            return True
        for difference in self._find_differences(law):
            constants: dict[bool, set[Expression]] = {False: set(), True: set()}  # by whether the term is negative
            for term in terms_of(difference):
                constants[self.prover.sign(term) < 0] |= self._find_rate_constants(term)
            if ONE in terms_of(difference) or constants[False] & constants[True]:
                return True
        return False

    def _find_rate_constants(self, tree: Expression) -> set[Expression]:
        """Return the constant factors of a tree, except for compartment sizes."""
        product = Product.of(tree)
        return {
            factor
            for factor in product.above + product.below
            if self.prover.is_constant(factor) and factor.leaf not in self.compartments
        }
