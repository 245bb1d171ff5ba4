"""The reactions of an SBML model as one-way *steps*, each with its reactants, its products and its rate law.

`directions.py` makes two steps of a reversible reaction. The laws are still in the file's own amounts.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, NamedTuple, Self

from gpuswitch.chains.expression_text import text_of
from gpuswitch.chains.expression_tree import Expression, evaluate, names_in
from gpuswitch.models.expressions import parse
from gpuswitch.models.initial_assignments import is_count
from gpuswitch.models.sbml.document import in_brackets, inexpressible
from gpuswitch.models.sbml.formulas import FormulaWriter, name_for
from gpuswitch.support.errors import InputError

if TYPE_CHECKING:
    import libsbml

Side = tuple[tuple[str, int], ...]  # each species with its number of molecules, in the order of the file


class Step(NamedTuple):
    """A reaction that goes one way."""

    label: str  # the file's id for the reaction, and after a split its direction
    reactants: Side
    products: Side
    law: Expression
    text: str  # the law as an expression
    rule_reactants: Side = ()  # required species that a rule defines, and that the equation therefore omits

    @property
    def needs(self) -> Counter[str]:
        """The molecules of each reactant."""
        return _molecules(self.reactants)

    @property
    def consumed(self) -> Counter[str]:
        """The molecules that the step takes away on balance."""
        return _molecules(self.reactants) - _molecules(self.products)

    @property
    def made(self) -> Counter[str]:
        """The molecules that the step adds on balance."""
        return _molecules(self.products) - _molecules(self.reactants)

    @property
    def changes(self) -> dict[str, int]:
        """The net change of each species whose count the step changes."""
        return {**self.made, **{species: -count for species, count in self.consumed.items()}}

    @property
    def equation(self) -> str:
        """The equation, as in "2 X + Y -> Z"."""
        return f"{_side_text(self.reactants)} -> {_side_text(self.products)}"

    def without(self, species: Collection[str]) -> Self:
        """Return the step with these species left out of its equation."""
        reactants = tuple(each for each in self.reactants if each[0] not in species)
        products = tuple(each for each in self.products if each[0] not in species)
        return self._replace(reactants=reactants, products=products)

    def forward(self, law: Expression) -> Step:
        """Return the way forward of a reversible reaction, with this law."""
        return Step(f"{self.label} forward", self.reactants, self.products, law, text_of(law))

    def backward(self, law: Expression) -> Step:
        """Return the way back of a reversible reaction, with this law."""
        return Step(f"{self.label} backward", self.products, self.reactants, law, text_of(law))


def _molecules(side: Side) -> Counter[str]:
    """Add up the molecules of each species on a side, which may name one twice."""
    molecules = Counter[str]()
    for species, number in side:
        molecules[species] += number
    return +molecules


def _side_text(side: Side) -> str:
    return " + ".join(species if molecules == 1 else f"{molecules} {species}" for species, molecules in side)


def is_fixed(model: libsbml.Model, species: libsbml.Species) -> bool:
    """Return whether reactions leave a species' amount as it is."""
    return species.getBoundaryCondition() or species.getConstant() or bool(model.getRule(species.getId()))


def as_written(model: libsbml.Model, reaction: libsbml.Reaction, writer: FormulaWriter) -> Step:
    """Return a reaction with its net rate, and with the fixed species still in its equation."""
    reactants = _side(model, reaction, reaction.getListOfReactants(), writer)
    products = _side(model, reaction, reaction.getListOfProducts(), writer)
    try:
        text = writer.kinetic_law(reaction)
        species = [name_for(each.getId()) for each in model.getListOfSpecies()]
        law = parse("its kinetic law", text, {*species, *writer.parameters})
    except InputError as error:
        raise InputError(f"reaction {reaction.getId()}: {error}") from None
    return Step(reaction.getId(), reactants, products, law, text)


def _side(
    model: libsbml.Model,
    reaction: libsbml.Reaction,
    references: Iterable[libsbml.SpeciesReference],
    writer: FormulaWriter,
) -> Side:
    """Return the reactants or the products of a reaction."""
    side = []
    for reference in references:
        species = model.getSpecies(reference.getSpecies())
        if species is None:
            raise InputError(f"reaction {reaction.getId()} has an unknown species, {reference.getSpecies()}")
        molecules = _evaluate_stoichiometry(reference, writer)
        if molecules is None and not is_fixed(model, species):
            where = f"{species.getId()} in reaction{in_brackets(reaction.getId())}"
            raise inexpressible(f"a stoichiometry of {where} that is not a constant integer")
        side.append((name_for(species.getId()), 1 if molecules is None else molecules))
    return tuple(side)


def _evaluate_stoichiometry(reference: libsbml.SpeciesReference, writer: FormulaWriter) -> int | None:
    """Return the stoichiometry of a reactant or product, or None if it is not a constant, non-negative integer."""
    try:
        tree = parse("a stoichiometry", writer.write_stoichiometry(reference), writer.parameters)
    except InputError:  # it depends on time or on a species, or is undefined
        return None
    writer.stoichiometry_parameters |= names_in(tree)
    molecules = float(evaluate(tree, writer.parameters))
    return round(molecules) if is_count(molecules) else None
