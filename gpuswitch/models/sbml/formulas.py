"""Writing the formulas of an SBML model as the text of gpuswitch's expressions.

In SBML a species' symbol in a formula usually stands for its concentration. A network has amounts alone, so such a
symbol is written as the amount divided by the size of its compartment.

Networks are compared by their text. So a change to the text that comes out stops stored runs from being resumed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from gpuswitch.models.expressions import KEYWORDS, MAX_LENGTH
from gpuswitch.models.sbml.document import inexpressible
from gpuswitch.models.sbml.mathematics import written_out
from gpuswitch.support.errors import InputError

if TYPE_CHECKING:
    import libsbml

# The kinds of node in a formula that would make a rate depend on more than the present counts.
REFUSED_NODES = {"FUNCTION_DELAY": "a delay", "NAME_TIME": "time itself"}


def name_for(identifier: str) -> str:
    """Return the network's name for an SBML identifier. One that has a meaning in expressions gets an underscore."""
    return f"{identifier}_" if identifier in KEYWORDS else identifier


def has_value(parameter: libsbml.Parameter) -> bool:
    """Return whether a parameter has a value that a network can take."""
    return parameter.isSetValue() and math.isfinite(parameter.getValue())


class FormulaWriter:
    """The writer of one model's formulas.

    Rules and functions are written out where they are used, so the order of their definitions does not matter, and one
    that nothing uses stops nothing. Parameters are collected as the formulas use them.

    Several methods take `at_start`. If it is true, they write a value at time 0, as an expression of the parameters
    alone. If it is false, they write the value during a run, as an expression of the amounts too.

    `changes` overrides the file's parameter values and starting counts by id. `system_size` becomes a parameter.
    """

    def __init__(self, model: libsbml.Model, changes: Mapping[str, float], system_size: float | None) -> None:
        import libsbml

        self.parameters: dict[str, float] = {}
        self.local_ids: dict[str, str] = {}  # the file's id for each parameter that is local to a reaction
        self.unsized: list[str] = []  # the compartments that have no size, and were given 1
        self.copied_starts: set[str] = set()  # the species whose starting amounts other formulas use
        self.stoichiometry_parameters: set[str] = set()
        self.symbolic_rules: set[str] = set()  # the species that formulas refer to by name, although a rule sets them
        self._model = model
        self._changes = changes
        self._references = {
            reference.getId(): reference
            for reaction in model.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId()
        }
        self._node_kinds = {value: name[4:] for name, value in vars(libsbml).items() if name.startswith("AST_")}
        self._being_written: list[str] = []  # the identifiers whose definitions are open, to catch a circle
        self._laws: dict[tuple[str, int, int], str] = {}
        self._calls: dict[tuple[str | bool, ...], str] = {}  # or functions that call each other twice could take ages
        self._algebraic_unknowns = self._unknowns_of_algebraic_rules()
        self.size_name = None if system_size is None else self._collected(self.unused_name("system_size"), system_size)

    def unused_name(self, name: str) -> str:
        """Return a name for a new parameter, with underscores after it if the model has that name already."""
        while self._model.getElementBySId(name) or name in self.parameters:
            name += "_"
        return name

    def differential_or_algebraic_rule(self, identifier: str) -> str | None:
        """Describe the rate rule or algebraic rule that moves a symbol, or return None if there is none."""
        if self._model.getRateRule(identifier):
            return f"a rate rule for {identifier}"
        if identifier in self._algebraic_unknowns:
            return f"an algebraic rule for {identifier}"
        return None

    def kinetic_law(self, reaction: libsbml.Reaction) -> str:
        """Write a reaction's kinetic law. A local parameter k of reaction R becomes the parameter R_k."""
        key = (reaction.getId(), reaction.getLine(), reaction.getColumn())  # an id may be missing, or used twice
        if key not in self._laws:
            with self._writing(reaction.getId()):
                self._laws[key] = self._formula(
                    reaction.getKineticLaw().getMath(), self.collect_local_parameters(reaction), at_start=False
                )
        return self._laws[key]

    def write_stoichiometry(self, reference: libsbml.SpeciesReference) -> str:
        """Write the stoichiometry of a reactant or product."""
        if reference.isSetStoichiometryMath():
            with self._writing(reference.getId() or f"the stoichiometry of {reference.getSpecies()}"):
                return self._formula(reference.getStoichiometryMath().getMath(), {}, at_start=False)
        definition = self._definition(reference.getId(), at_start=False) if reference.isSetId() else None
        return definition or _number_text(reference.getStoichiometry())

    def amount(self, species: libsbml.Species, at_start: bool) -> str:
        """Write a species' amount, as opposed to its concentration."""
        if definition := self._definition(species.getId(), at_start):
            size = self._compartment_size(species, at_start)
            return f"({definition} * {size})" if size else definition
        if not at_start:
            return name_for(species.getId())
        if species.isSetInitialConcentration():
            size = self.symbol(species.getCompartment(), at_start=True)
            return f"({species.getInitialConcentration()!r} * {size})"
        if not species.isSetInitialAmount():
            raise InputError(f"{species.getId()} has no initial amount")
        return repr(species.getInitialAmount())

    def symbol(self, identifier: str, at_start: bool) -> str:
        """Write what the identifier of a species, a global parameter, a compartment or a reaction stands for."""
        model = self._model
        species = model.getSpecies(identifier)
        name = name_for(identifier)
        if species and at_start:
            self.copied_starts.add(name)
            if name in self._changes:
                count = _number_text(self._changes[name])
                amount = f"({count} / {self.size_name})" if self.size_name else count
                return self._write_species_symbol(species, amount, at_start)
        if not at_start and name in self.symbolic_rules:
            return self._write_species_symbol(species, name, at_start)
        if definition := self._definition(identifier, at_start):
            return definition
        if species:
            return self._write_species_symbol(species, self.amount(species, at_start), at_start)
        if identifier in self._references:
            return self.write_stoichiometry(self._references[identifier])
        if not at_start and (reaction := model.getReaction(identifier)):
            return self.kinetic_law(reaction)
        return self._collect_constant(identifier)

    def _collect_constant(self, identifier: str) -> str:
        """Collect a global parameter or the size of a compartment, and return its name."""
        name = name_for(identifier)
        if parameter := self._model.getParameter(identifier):
            if not has_value(parameter):
                raise InputError(f"{identifier} has no value, or none that is finite")
            return self._collected(name, parameter.getValue())
        if compartment := self._model.getCompartment(identifier):
            if not compartment.isSetSize() and name not in self._changes and name not in self.unsized:
                self.unsized.append(name)
            return self._collected(name, compartment.getSize() if compartment.isSetSize() else 1.0)
        raise InputError(f"{identifier} is no species, parameter or compartment")

    def _write_species_symbol(self, species: libsbml.Species, amount: str, at_start: bool) -> str:
        """Write the value of a species' symbol, which is `amount` or the corresponding concentration."""
        size = self._compartment_size(species, at_start)
        return f"({amount} / {size})" if size else amount

    def _unknowns_of_algebraic_rules(self) -> set[str]:
        """Return the symbols that an algebraic rule may determine: those that are not constant, nor set otherwise."""
        model = self._model
        reacting = {
            reference.getSpecies()
            for reaction in model.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        }
        free = {each.getId() for each in (*model.getListOfParameters(), *model.getListOfCompartments())}
        free |= {each.getId() for each in model.getListOfSpecies() if each.getBoundaryCondition()}
        free |= {each.getId() for each in model.getListOfSpecies()} - reacting
        unknowns = set()
        for rule in model.getListOfRules():
            if rule.isAlgebraic() and rule.isSetMath():
                names = free & _names_below(rule.getMath())
                own = {each for each in names if not (model.getElementBySId(each).getConstant() or model.getRule(each))}
                if not own:
                    raise inexpressible("an algebraic rule")
                unknowns |= own
        return unknowns

    def collect_local_parameters(self, reaction: libsbml.Reaction) -> dict[str, str]:
        """Collect a reaction's local parameters, and return the network's name for each."""
        law = reaction.getKineticLaw()
        local_parameters = law.getListOfLocalParameters() if reaction.getLevel() > 2 else law.getListOfParameters()
        local_names = {}
        for parameter in local_parameters:
            name = self.unused_name(f"{reaction.getId()}_{parameter.getId()}")
            if has_value(parameter):
                local_names[parameter.getId()] = self._collected(name, parameter.getValue())
                self.local_ids[name] = parameter.getId()
            elif parameter.getId() in _names_below(law.getMath()):
                raise InputError(f"{name} has no value, or none that is finite")
        return local_names

    def _collected(self, name: str, value: float) -> str:
        """Give the network a parameter, and return its name."""
        self.parameters[name] = self._changes.get(name, value)
        return name

    def _compartment_size(self, species: libsbml.Species, at_start: bool) -> str | None:
        """Write the size of a species' compartment, or return None if its symbol stands for an amount already."""
        compartment = self._model.getCompartment(species.getCompartment())
        if species.getHasOnlySubstanceUnits() or compartment is None or compartment.getSpatialDimensionsAsDouble() == 0:
            return None
        return self.symbol(compartment.getId(), at_start)

    @contextmanager
    def _writing(self, identifier: str) -> Iterator[None]:
        """Mark a definition as open while it is written, and refuse it if it is open already."""
        if identifier in self._being_written:
            others = self._being_written[self._being_written.index(identifier) + 1 :]
            by_way_of = f", by way of {', '.join(others[:5])}" if others else ""
            if self._model.getFunctionDefinition(identifier):
                raise InputError(f"the function {identifier} is recursive: it calls itself{by_way_of}")
            raise InputError(f"{identifier} is defined by itself{by_way_of}")
        self._being_written.append(identifier)
        try:
            yield
        finally:
            self._being_written.pop()

    def _definition(self, identifier: str, at_start: bool) -> str | None:
        """Write the assignment rule or initial assignment that defines a symbol, or return None if neither does.

        An initial assignment defines a parameter or a compartment for good, but a species only at the start.
        """
        other_rule = self.differential_or_algebraic_rule(identifier)
        if other_rule and (not at_start or identifier in self._algebraic_unknowns):
            raise inexpressible(other_rule)
        rule = self._model.getAssignmentRule(identifier)
        source = rule
        if not rule and (at_start or not self._model.getSpecies(identifier)):
            source = self._model.getInitialAssignment(identifier)
        if not source:
            return None
        with self._writing(identifier):
            return self._formula(source.getMath(), {}, at_start=at_start or not rule)

    def _formula(self, node: libsbml.ASTNode | None, local_names: dict[str, str], at_start: bool) -> str:
        """Write a formula. `local_names` has the text for each local parameter, or for each argument of a function."""
        if node is None:
            raise InputError("a rule or a function has no formula")
        kind = self._node_kinds.get(node.getType(), "")
        if kind == "NAME_TIME" and at_start:
            return "0"
        if kind in REFUSED_NODES:
            raise InputError(f"it depends on {REFUSED_NODES[kind]}, which a reaction network cannot express")
        if node.isNumber():
            return _number_text(node.getValue())
        if kind == "NAME":
            return local_names.get(node.getName()) or self.symbol(node.getName(), at_start)

        operands = [self._formula(each, local_names, at_start) for each in _operands_of(node, kind)]
        if sum(map(len, operands)) > MAX_LENGTH:
            raise InputError(f"written out, a formula is longer than {MAX_LENGTH:,} characters")
        function = self._model.getFunctionDefinition(node.getName()) if kind == "FUNCTION" else None
        return self._call(function, operands, at_start) if function else written_out(kind, operands, node.getName())

    def _call(self, function: libsbml.FunctionDefinition, operands: list[str], at_start: bool) -> str:
        """Write the body of a function, with these operands for its arguments."""
        name = function.getId()
        arguments = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
        if len(arguments) != len(operands):
            raise InputError(f"{name} takes {len(arguments)} arguments, not {len(operands)}")
        call = (name, at_start, *operands)
        if call not in self._calls:
            with self._writing(name):
                local_names = dict(zip(arguments, operands, strict=True))
                self._calls[call] = self._formula(function.getBody(), local_names, at_start)
        return self._calls[call]


def _number_text(value: float) -> str:
    if not math.isfinite(value):
        raise InputError(f"it uses {'NaN' if math.isnan(value) else 'infinity'}, which expressions do not have")
    return f"({value!r})" if value < 0 else repr(value).removesuffix(".0")


def _operands_of(node: libsbml.ASTNode, kind: str) -> list[libsbml.ASTNode]:
    """Return a node's operands. libsbml nests a long sum or product two by two, which is undone here."""
    operands = _children(node)
    while kind in ("PLUS", "TIMES") and operands and operands[0].getType() == node.getType():
        operands[:1] = _children(operands[0])
    return operands


def _children(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


def _names_below(node: libsbml.ASTNode) -> set[str]:
    """Return the names that stand in a formula."""
    names = set()
    waiting = [node]
    while waiting:
        node = waiting.pop()
        if node.isName():
            names.add(node.getName())
        waiting += _children(node)
    return names
