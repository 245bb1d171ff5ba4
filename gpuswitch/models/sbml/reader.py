"""`network_from_sbml`, which `read_model` calls: the species, reactions and rules of an SBML model as a `Network`.

Each formula is written out as the text of an expression, so the network is then made and stored like any other. What
had to be interpreted on the way is said in the network's notes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

from gpuswitch.chains.expression_text import text_of
from gpuswitch.chains.expression_tree import Expression, evaluate, names_in
from gpuswitch.chains.program import MAX_COUNT
from gpuswitch.models.annotations import Annotations, format_interpretation
from gpuswitch.models.expressions import NAME, parse
from gpuswitch.models.initial_assignments import Amounts, amount_of, is_count, parameters_in, rounded
from gpuswitch.models.network import Network
from gpuswitch.models.sbml.algebra import Prover
from gpuswitch.models.sbml.directions import Directions
from gpuswitch.models.sbml.document import checked_document
from gpuswitch.models.sbml.formulas import FormulaWriter, has_value, name_for
from gpuswitch.models.sbml.interpretations import validate_interpretations
from gpuswitch.models.sbml.names import hidden_names, ids_by_name, resolve_changes
from gpuswitch.models.sbml.notes import Note, Notes, listed
from gpuswitch.models.sbml.placeholders import find_placeholders
from gpuswitch.models.sbml.plausibility import require_reachable, require_size_independence
from gpuswitch.models.sbml.reversible import remainders_in
from gpuswitch.models.sbml.rule_counts import RuleCount, add_rule_reactants, parse_rule_count
from gpuswitch.models.sbml.steps import Step, as_written, is_fixed
from gpuswitch.models.sbml.system_size import (
    Scaling,
    apply_conditions,
    build_guard,
    find_remainder_powers,
    with_falling_factorial,
)
from gpuswitch.models.sbml.units import (
    advice_on_system_size,
    describe_macroscopic_units,
    find_system_size,
    is_unitless_amount,
)
from gpuswitch.support.errors import InputError
from gpuswitch.support.wording import scientific

if TYPE_CHECKING:
    import libsbml

MAX_MOLAR_RATE = 1e-12  # per unit time; a lower rate is plausible in moles, but not in molecules


def network_from_sbml(
    text: str,
    states: Mapping[str, str] | None,
    system_size: float | None,
    interpret: Mapping[str, str] | None,
    changes: Mapping[str, float],
) -> Network:
    """Make a network from the text of an SBML file. The other arguments are those of `read_model`."""
    document = checked_document(text)
    model = document.getModel()
    interpretations = {} if interpret is None else validate_interpretations(model, interpret)
    changes_by_id = resolve_changes(model, changes)
    reader = _Reader(model, system_size, interpretations, changes_by_id)
    if system_size is None and not reader.discrete_reactions:
        declared_size = find_system_size(model, reader.get_reacting_elements(), changes_by_id)
        if declared_size is not None:
            reader = _Reader(model, declared_size, interpretations, changes_by_id)
            reader.notes.add(Note.CONVERTED, scientific(declared_size))
    network = reader.build_network(states)
    if changes:
        return network._apply_changes(changes, states)
    if states is not None:
        return network._with_states(states)
    network._validate_start()
    return network


class _Reader:
    """The reading of one model, at one system size or with none. `changes` are by id."""

    def __init__(
        self,
        model: libsbml.Model,
        system_size: float | None,
        interpretations: Mapping[str, str],
        changes: Mapping[str, float],
    ) -> None:
        self.notes = Notes()
        self._model = model
        self._interpretations = interpretations
        self._changes = changes
        self._species = {name_for(each.getId()): each for each in model.getListOfSpecies()}
        self._fixed = {name for name, species in self._species.items() if is_fixed(model, species)}
        self._compartments = [name_for(each.getId()) for each in model.getListOfCompartments()]
        self._writer = FormulaWriter(model, changes, system_size)
        self._parameters = self._writer.parameters  # it fills up as formulas are written
        self._size = self._writer.size_name
        self._left_out: dict[str, str] = {}  # the reason for each symbol that cannot be expressed
        self._unscaled_trees: list[Expression] = []  # the rules and starting amounts, in the file's units
        self._rounded_amounts: dict[str, float] = {}  # the starts, in molecules, that are rounded to 0

        self._rule_counts = self._find_rule_counts()
        self._writer.symbolic_rules = set(self._rule_counts)
        steps = self._build_steps()
        assigned_names = {*changes, *(name_for(item.getSymbol()) for item in model.getListOfInitialAssignments())}
        self._placeholders = find_placeholders(steps, self._species, interpretations, assigned_names)
        self._steps = [step.without(self._placeholders) for step in steps]
        self._reacting = {species for step in self._steps for species, _ in (*step.reactants, *step.products)}
        self._read = {name for step in self._steps for name in names_in(step.law)}
        self._prover = Prover(self._parameters)
        # The reactions whose laws are valid only for numbers of molecules.
        self.discrete_reactions = [step.label for step in self._steps if self._prover.has_falling_factorial(step.law)]

    def get_reacting_elements(self) -> list[libsbml.Species]:
        """Return the species that are in some reaction's equation."""
        return [species for name, species in self._species.items() if name in self._reacting]

    def build_network(self, states: Mapping[str, str] | None) -> Network:
        """Return the network, unvalidated and without its `states`, which only determine the rules that it needs."""
        (counts, derived), assignments = self._starting_amounts()
        rules = self._rules()
        read_only = self._find_read_only()
        self._collect_for_conditions()
        start_values = self._evaluate_start(rules, {**counts, **derived})
        self._require_determined(start_values)
        # Conditions may need any rule. With no system size all are kept too, or stored ensembles could not be resumed.
        if states is None and self._size is not None:
            # Time courses report every rule, so a 0/0 would stop them.
            undefined = [name for name in rules if not math.isfinite(start_values[name])]
            self.notes.add(Note.UNDEFINED, *undefined)
            rules = {name: text for name, text in rules.items() if name not in undefined}
        derived |= rules
        reactions = [(step.equation, self._write_propensity(step)) for step in self._steps]
        self._require_not_left_out(states)

        ids = {*counts, *derived, *self._parameters}
        if self._size is not None:
            self.notes.add(Note.SYSTEM_SIZE, self._size)
        self.notes.add(Note.ROUNDED_AWAY, *self._rounded_amounts)
        self.notes.add(Note.PLACEHOLDER, *self._placeholders)
        self.notes.add(Note.HIDDEN_NAME, *hidden_names(self._model, ids))
        self.notes.add(Note.UNSIZED, *self._writer.unsized)
        self.notes.add(Note.LEFT_OUT, *self._left_out)
        annotations = Annotations(
            notes=self.notes.sentences(),
            names=ids_by_name(self._model, ids, self._writer.local_ids),
            reaction_labels=[step.label for step in self._steps],
            read_only=read_only,
        )
        amounts = Amounts(counts, derived)
        return Network._create_unvalidated(amounts, reactions, None, self._parameters, assignments, annotations)

    def _find_rule_counts(self) -> dict[str, RuleCount]:
        """Return the rules that are molecule counts of a reactant, a product or the remainder of a total."""
        listed_species = {
            name_for(reference.getSpecies())
            for reaction in self._model.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        }
        reacting = listed_species - self._fixed
        rule_counts = {}
        for name, species in self._species.items():
            if self._model.getAssignmentRule(species.getId()):
                with suppress(InputError):  # it is raised again if a rate uses the rule
                    amount = self._tree("a rule", self._writer.amount(species, at_start=False))
                    rule_count = parse_rule_count(amount, self._species, reacting, self._parameters)
                    if rule_count and (name in listed_species or rule_count.is_remainder):
                        rule_counts[name] = rule_count
                        self._unscaled_trees.append(amount)
        return rule_counts

    def _build_steps(self) -> list[Step]:
        """Return the one-way reactions that change a count, without the fixed species."""
        reactions = []
        for reaction in self._model.getListOfReactions():
            step = as_written(self._model, reaction, self._writer)
            if step.changes.keys() - self._fixed:
                reactions.append((step, reaction.getReversible()))
            else:
                self.notes.add(Note.NO_EFFECT, step.label)
        if not reactions:
            raise InputError("it has no reaction that changes a count")
        read = {name for step, _ in reactions for name in names_in(step.law)} & self._species.keys()
        remainders = self._remainders()
        prover = Prover(self._parameters, remainders)
        directions = Directions(prover, read, self._fixed, self._compartments, self.notes)
        steps = directions.resolve_reactions(reactions, self._interpretations)
        return [add_rule_reactants(step, self._rule_counts, prover).without(self._fixed) for step in steps]

    def _remainders(self) -> list[Expression]:
        """Return the differences by which rules define species as what is left of a conserved total."""
        remainders = []
        for species in self._species.values():
            if self._model.getAssignmentRule(species.getId()):
                with suppress(InputError):  # no rate uses the rule then
                    tree = self._tree("a rule", self._writer.symbol(species.getId(), at_start=False))
                    remainders += remainders_in(tree, self._species, self._compartments)
        return remainders

    def _starting_amounts(self) -> tuple[Amounts, dict[str, str]]:
        """Return the start of each species that no rule sets, and the starting formulas that use parameters.

        A species that is in no equation need not be whole. It is then a derived constant. If no rate reads it
        either, it need not have a start at all.
        """
        counts = {}
        constants: dict[str, str | float] = {}
        assignments = {}
        for name, species in self._species.items():
            if self._model.getRule(species.getId()) or self._writer.differential_or_algebraic_rule(species.getId()):
                continue
            try:
                formula = self._starting_formula(name)
            except InputError as error:
                if name in self._changes:
                    counts[name] = 0  # `Network._apply_changes` sets it
                elif name in self._reacting | self._read or self._is_in_rule_count(name):
                    raise
                else:
                    self._left_out[name] = str(error)
                continue
            amount = amount_of(name, formula, self._parameters)
            if name in self._reacting and name in self._changes:
                counts[name] = 0  # as above; the file's amount need not be a count
                continue
            if parameters_in(formula, self._parameters):
                assignments[name] = formula
            if is_count(amount):
                counts[name] = round(amount)
            elif name in self._reacting:
                raise self._no_count(name, amount)
            else:
                constants = {name: amount} | constants
        return Amounts(counts, constants), assignments

    def _is_in_rule_count(self, name: str) -> bool:
        """Return whether a rule count that some rate reads depends on the species `name`."""
        read_rules = (rule_count for rule_name, rule_count in self._rule_counts.items() if rule_name in self._read)
        return any(term.variable == name for rule_count in read_rules for term in rule_count.terms)

    def _starting_formula(self, name: str) -> str:
        """Write a species' start in molecules."""
        formula = self._writer.amount(self._species[name], at_start=True)
        if name in self._changes:
            return formula if self._size is None else f"{formula} * {self._size}"
        if self._writer.unsized:
            self._unscaled_trees.append(self._tree(f"the starting amount of {name}", formula))
        if self._size is None:
            return formula
        formula = text_of(self._tree(f"the starting amount of {name}", f"{formula} * {self._size}"))
        if name not in self._reacting:
            return formula
        amount = amount_of(name, formula, self._parameters)
        if 0 < amount <= 0.5:
            self._rounded_amounts[name] = amount
        return rounded(formula)

    def _no_count(self, name: str, amount: float) -> InputError:
        """Return the error for a reacting species that would start at this amount."""
        if self._size is not None and amount > MAX_COUNT:
            return InputError(
                f"{name} would start at {amount:.3g} molecules, past the limit of {MAX_COUNT:,}, and needs a "
                f"smaller system_size; {advice_on_system_size(self._model)}"
            )
        message = f"{name} starts at an amount of {amount:.10g}, which is no count of molecules"
        if self._size is None and 0 < amount < math.inf:
            if reason := describe_macroscopic_units(self._model, self.get_reacting_elements()):
                message += f"; {reason}"
            message += f"; {advice_on_system_size(self._model)}"
        return InputError(message)

    def _rules(self) -> dict[str, str]:
        """Return the derived amount for each rule. The rates are written by now, so one that fails is not needed."""
        model = self._model
        formulas = {}
        for element in (*model.getListOfSpecies(), *model.getListOfParameters()):
            identifier = element.getId()
            name = name_for(identifier)
            if model.getRule(identifier) or self._writer.differential_or_algebraic_rule(identifier):
                try:
                    formulas[name] = self._rule(identifier)
                except InputError as error:
                    self._left_out[name] = str(error)
        # The other rules refer to the rule counts by name, so those go first.
        return {name: formulas[name] for name in self._rule_counts if name in formulas} | formulas

    def _evaluate_start(self, rules: dict[str, str], amounts: Mapping[str, str | float]) -> dict[str, float]:
        """Return the initial value of every name, or raise InputError if a reactant that a rule defines is negative."""
        values = self._parameters | {name: float(amount) for name, amount in amounts.items()} | dict(self._changes)
        for name, text in rules.items():
            values[name] = float(evaluate(self._tree("a rule", text), values))
        for name in {name for step in self._steps for name, _ in step.rule_reactants}:
            if values.get(name, 0) < -1e-6:
                raise InputError(
                    f"the rule for the reactant {name} gives {values[name]:.10g} molecules at the starting counts; "
                    "pass counts that do not exceed its total, in changes (--set)"
                )
        return values

    def _rule(self, identifier: str) -> str:
        """Write the rule of a species, in molecules, or that of a parameter, in its own units."""
        species = self._model.getSpecies(identifier)
        text = self._writer.amount(species, at_start=False) if species else self._writer.symbol(identifier, False)
        tree = self._tree(f"the rule for {identifier}", text)
        self._unscaled_trees.append(tree)
        rule_count = self._rule_counts.get(name_for(identifier))
        if rule_count is not None:
            return rule_count.format_count(self._size, self._parameters)
        if self._size is None:
            return text
        scaling = Scaling(self._size, self._species, set(), Prover({}))
        text = text_of(scaling.in_molecules(tree) if species else scaling.of_counts(tree))
        self._tree(f"the rule for {identifier}", text)  # it has grown, and may now be too long
        return text

    def _collect_for_conditions(self) -> None:
        """Collect the parameters that no formula uses, since the states' conditions may."""
        for parameter in filter(has_value, self._model.getListOfParameters()):
            identifier = parameter.getId()
            if self._model.getRule(identifier) or self._writer.differential_or_algebraic_rule(identifier):
                continue
            try:
                self._writer.symbol(identifier, at_start=False)
            except InputError as error:  # in its initial assignment
                self._left_out[name_for(identifier)] = str(error)

    def _tree(self, what: str, text: str) -> Expression:
        return parse(what, text, (self._species.keys() - self._left_out.keys()) | self._parameters.keys())

    def _write_propensity(self, step: Step) -> str:
        """Write the propensity of a step.

        A reactant that no law reads may be a placeholder, so it has no guard unless it is interpreted as finite. The
        run then stops with an error if it is exhausted.
        """
        guarded = {name: count for name, count in step.needs.items() if self._interpretations.get(name) == "finite"}
        guarded |= dict(step.rule_reactants)
        if self._size is None:
            guards = [
                build_guard(name, count)
                for name, count in guarded.items()
                if count > 1 or not self._prover.vanishes_without(step.law, name)
            ]
            if not guards:
                return step.text
            self.notes.add(Note.GUARDED, step.label)
            return text_of(apply_conditions(step.law, guards))
        reactants = {name: count for name, count in step.needs.items() if name in self._read} | guarded
        scaling = Scaling(self._size, self._species, self._reacting | self._rule_counts.keys(), self._prover)
        propensity = scaling.propensity(step.law, reactants, step.changes)
        if propensity.has_falling_factorial:
            self.notes.add(Note.FALLING_FACTORIAL, step.label)
        if propensity.is_guarded:
            self.notes.add(Note.GUARDED, step.label)
        if propensity.has_limit:
            self.notes.add(Note.LIMITED, step.label)
        return text_of(propensity.tree)

    def _require_determined(self, start_values: Mapping[str, float]) -> None:
        """Raise InputError if the file and the arguments do not determine the counts and the propensities."""
        if self._size is None:
            self._require_molecules(start_values)
        elif self.discrete_reactions and self._parameters[self._size] != 1:
            raise InputError(
                f"the law of {listed(self.discrete_reactions)} has X*(X - 1), so the file is in molecules and "
                f"system_size={self._parameters[self._size]:g} does not apply; pass system_size=1 (--system-size 1)"
            )
        trees = [*self._unscaled_trees, *(step.law for step in self._steps)]
        for compartment in self._writer.unsized:
            require_size_independence(compartment, trees, self._parameters)
        absent_species = [name for name in self._reacting if start_values[name] == 0]
        require_reachable(self._rounded_amounts, absent_species, self._steps, self._prover)

    def _require_molecules(self, start_values: Mapping[str, float]) -> None:
        """Raise InputError if a file that has no system size is macroscopic."""
        power_labels = [step.label for step in self._steps if self._has_macroscopic_power(step)]
        reason = describe_macroscopic_units(self._model, self.get_reacting_elements())
        if reason and self.discrete_reactions and not power_labels:
            self.notes.add(Note.AS_MOLECULES, *self.discrete_reactions)
            return
        if power_labels and not reason:
            reason = f"the law of {listed(power_labels)} has the X**2 of macroscopic mass action"
        unitless = [name for name in sorted(self._reacting) if is_unitless_amount(self._model, self._species[name])]
        if unitless and not reason and not any(start_values[name] for name in self._reacting):
            max_rate = max(float(evaluate(step.law, start_values)) for step in self._steps)
            if 0 < max_rate < MAX_MOLAR_RATE:
                reason = f"the file declares no unit, and its largest initial rate, {max_rate:.3g}, may be in moles"
        if reason:
            raise InputError(f"{reason}; {advice_on_system_size(self._model)}")
        self.notes.add(Note.UNITLESS, *unitless)

    def _has_macroscopic_power(self, step: Step) -> bool:
        """Return whether a law has a power of a reactant where a propensity has a falling factorial."""
        reactants = {**step.needs, **dict(step.rule_reactants)}
        if any(with_falling_factorial(step.law, name, order) for name, order in reactants.items() if order > 1):
            return True
        powers = find_remainder_powers(step.law, step.changes, self._reacting, self._prover)
        return any(power.is_mass_action for power in powers)

    def _find_read_only(self) -> dict[str, str]:
        """Return the names whose values are built into the network, each with the reason and the alternative."""
        uses = dict.fromkeys(sorted(self._writer.copied_starts), "uses its starting amount in other formulas")
        uses |= dict.fromkeys(sorted(self._writer.stoichiometry_parameters), "uses it in a stoichiometry")
        read_only = {
            name: f"the file {use}; read the file with changes={{{name!r}: VALUE}} (--set {name}=VALUE)"
            for name, use in uses.items()
        }
        for name in self._placeholders:
            read_only[name] = f"it is a placeholder; read the file with {format_interpretation(name, 'finite')}"
        if self._size is not None and self.discrete_reactions:
            read_only[self._size] = f"the law of {listed(self.discrete_reactions)} has X*(X - 1), and is in molecules"
        return read_only

    def _require_not_left_out(self, states: object) -> None:
        """Raise InputError with the reason if a condition uses a symbol that was left out."""
        conditions = states.values() if isinstance(states, Mapping) else ()
        for name in NAME.findall(" ".join(map(str, conditions))):
            if name in self._left_out:
                raise InputError(f"a condition uses {name}, but {self._left_out[name]}")
