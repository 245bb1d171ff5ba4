"""`Network`: a switch whose hidden configuration is the counts of some reacting species.

A network keeps what the user wrote, for stores and for display. It compiles that into a `Program` of arrays and
expression trees, which is what the sampler and the solver read.
"""

from __future__ import annotations

import copy
import dataclasses
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from itertools import islice, zip_longest
from typing import Self

import numpy as np

from gpuswitch.chains.compiled import CompiledModel
from gpuswitch.chains.expression_tree import Expression, is_condition, names_in, number, substituted, walk
from gpuswitch.chains.folding import ConstantFolder
from gpuswitch.chains.program import MAX_COUNT, Program
from gpuswitch.models.annotations import Annotations
from gpuswitch.models.expressions import MAX_DEPTH, expression_text, parse, require_name
from gpuswitch.models.initial_assignments import Amounts, checked_assignments, parameters_in, readable, reassigned
from gpuswitch.models.reactions import Reaction, checked_reactions, stoichiometry
from gpuswitch.models.switch import Switch, checked_parameters, checked_states
from gpuswitch.support.checks import finite_number, real_number, whole_number
from gpuswitch.support.display import Rows
from gpuswitch.support.errors import InputError, unknown_name
from gpuswitch.support.types import Json
from gpuswitch.support.wording import several, shown

MAX_SPECIES = 300
# These two limits apply to the trees with their derived amounts written out.
MAX_NODES = 60_000  # in all trees together
MAX_TREE_DEPTH = 2 * MAX_DEPTH + 2
EXAMPLE_STATES = """{"low": "X <= 5", "high": "X >= 15"}"""


class Network(Switch):
    """A network of reactions, with two states that are defined by conditions on its counts.

    A network is immutable. Its parameters read as attributes, and `replace` gives a copy with other parameters or
    starting counts. Time has whatever unit the rates have.

    Parameters
    ----------
    species : mapping of str to int
        The starting count of each species, in molecules. There may be up to 300 species.
    reactions : iterable of (str, str or float)
        Up to 1,000 pairs of an equation and a rate, as in ``("2 X -> Y", "k*X*(X - 1)/2")``. Either side of an equation
        may be empty. A rate is a number, or an expression in the counts and the parameters. It is the reaction's whole
        propensity, per unit time: no mass action is implied, and it must be 0 wherever a reactant is missing.
    states : mapping of str to str, optional
        The names of the two states, each with a condition such as ``"X >= 15"``. A state begins when its condition
        comes true, and lasts until the other's does. So a gap between the conditions keeps noise at one threshold from
        counting as switches. By default there are no states, and the network is for `ensemble` and `trace` alone.
    parameters : mapping of str to float, optional
        Values for the other names in the expressions. These can be set, swept and fitted.
    derived : mapping of str to str or float, optional
        Named expressions of the counts, as in ``{"total": "A + B"}``. Rates, conditions and later definitions may use
        them, and time courses report them.
    initial_assignments : mapping of str to str or float, optional
        Starting counts as expressions of the parameters, as in ``{"A": "2*k"}``, so that `replace` and sweeps work them
        out again. Each must agree with `species`.

    Raises
    ------
    InputError
        If an equation or an expression is malformed or has an unknown name. Also if, at the starting counts, a rate is
        negative or undefined, a reaction can fire without its reactants, or the conditions of both states hold.

    Notes
    -----
    A network has an exact distribution of dwell times only if the configurations that matter can be enumerated, by a
    finite state projection. That leaves room for one or two species with counts in the tens, but seldom three. A larger
    network can still be sampled.

    References
    ----------
    B. Munsky and M. Khammash, "The finite state projection algorithm for the solution of the chemical master equation",
    Journal of Chemical Physics 124, 044104 (2006).

    Examples
    --------
    >>> import gpuswitch as gs
    >>> network = gs.Network(
    ...     species={"X": 0},
    ...     reactions=[("-> X", "k"), ("X ->", "X")],
    ...     states={"low": "X <= 5", "high": "X >= 15"},
    ...     parameters={"k": 10},
    ... )
    >>> print(network)
    network of 1 species and 2 reactions, switching between low and high, k=10
    """

    _amounts: Amounts
    _reactions: list[Reaction]
    _conditions: dict[str, str | float]  # by the name of the state; empty if there are no states
    _assignments: dict[str, str | float]

    def __init__(
        self,
        species: Mapping[str, int],
        reactions: Iterable[tuple[str, str | float]],
        states: Mapping[str, str] | None = None,
        parameters: Mapping[str, float] | None = None,
        *,
        derived: Mapping[str, str | float] | None = None,
        initial_assignments: Mapping[str, str | float] | None = None,
    ) -> None:
        self._initialize(species, reactions, states, parameters, derived, initial_assignments)
        self._validate_start()

    @classmethod
    def _create_unvalidated(
        cls,
        amounts: Amounts,
        reactions: Iterable[tuple[str, str | float]],
        states: Mapping[str, str] | None,
        parameters: Mapping[str, float],
        assignments: Mapping[str, str | float],
        annotations: Annotations,
    ) -> Self:
        """Return an annotated network that is not yet compiled, and whose start has not been validated."""
        network = cls.__new__(cls)
        network._assign(_annotations=annotations)
        network._initialize(amounts.species, reactions, states, parameters, amounts.derived, assignments)
        return network

    def _initialize(
        self,
        species: Mapping[str, int],
        reactions: Iterable[tuple[str, str | float]],
        states: Mapping[str, str] | None,
        parameters: Mapping[str, float] | None,
        derived: Mapping[str, str | float] | None,
        initial_assignments: Mapping[str, str | float] | None,
    ) -> None:
        """Check and store the arguments of the constructor."""
        counts = _checked_species(species)
        self._assign(_reactions=checked_reactions(reactions))
        self._assign(_conditions=_checked_conditions(states))
        self._assign(states=tuple(self._conditions))
        self._assign(_amounts=Amounts(counts, _checked_derived(derived)))
        self._assign(_parameters=checked_parameters(parameters))
        for name, uses in Counter([*counts, *self._amounts.derived, *self._parameters]).items():
            if uses > 1:
                raise InputError(f"{name} names both a species and a parameter, or two species")
        self._assign(_assignments=checked_assignments(initial_assignments or {}, self._amounts, self._parameters))

    def _validate_start(self) -> None:
        """Compile the network, and raise InputError if its rates or states are invalid at the starting counts."""
        if fault := self._program.fault_at(self._program.start):
            raise InputError(fault)

    @property
    def species(self) -> Mapping[str, int]:
        """The starting count of each species, in molecules."""
        return dict(self._amounts.species)

    @property
    def reactions(self) -> list[tuple[str, str | float]]:
        """The equation and the propensity of each reaction, as the constructor takes them."""
        return [(equation, rate) for equation, rate in self._reactions]

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each thing that was interpreted as the network was read from SBML. Any other has none."""
        return tuple(self._annotations.notes)

    @property
    def derived(self) -> Mapping[str, str | float]:
        """The expression, or the constant value, of each derived amount."""
        return dict(self._amounts.derived)

    @property
    def initial_assignments(self) -> Mapping[str, str | float]:
        """The formulas of the starting amounts that follow from the parameters."""
        return dict(self._assignments)

    @property
    def _reacting_species(self) -> set[str]:
        """The names of the species that some reaction needs or changes."""
        program = self._program
        takes_part = program.changes.any(axis=0) | program.needs.any(axis=0)
        return {program.species[index] for index in np.flatnonzero(takes_part)}

    @property
    def _ids(self) -> list[str]:
        """The names that the network's expressions may use."""
        return [*self._parameters, *self._amounts.species, *self._amounts.derived]

    def _annotated(self, annotations: Annotations) -> Self:
        """Return an equal network that has these annotations."""
        network = copy.copy(self)
        network._assign(_annotations=annotations)
        program = dataclasses.replace(self._program, reaction_names=network._format_reaction_labels())
        network._assign(_program=network._add_depletion_advice(program))
        return network

    def _format_reaction_labels(self) -> tuple[str, ...]:
        """Return the label of each reaction for messages, with its SBML id or else its number."""
        labelled = zip_longest(self._reactions, self._annotations.reaction_labels)
        return tuple(
            f"reaction {label or number} ({reaction.equation})" for number, (reaction, label) in enumerate(labelled, 1)
        )

    def _add_depletion_advice(self, program: Program) -> Program:
        """Return `program` with the arguments of `read_model` that resolve a missing reactant, if it is from SBML."""
        if not self._annotations.reaction_labels:
            return program
        read_names = {name for rate in program.rates for name in names_in(rate)}
        advice = {name: self._annotations.advise_on_depletion(name, name in read_names) for name in program.species}
        return dataclasses.replace(program, depletion_advice=advice)

    def _remade(
        self,
        amounts: Amounts,
        parameters: dict[str, float],
        assignments: dict[str, str | float],
        conditions: dict[str, str | float] | None = None,
    ) -> Self:
        """Return a network with the same reactions as this one, and by default with the same states."""
        states = {name: str(condition) for name, condition in (conditions or self._conditions).items()}
        network = self._create_unvalidated(
            amounts, self._reactions, states or None, parameters, assignments, self._annotations
        )
        network._validate_start()
        return network

    def _with_states(self, states: Mapping[str, str]) -> Self:
        """Return the network with these two states. Their conditions may use the names in its file, as well as ids."""
        return self._remade(self._amounts, self._parameters, self._assignments, self._resolve_conditions(states))

    def _resolve_conditions(self, states: Mapping[str, str] | None) -> dict[str, str | float]:
        """Return the conditions of `states` with ids instead of the names in the network's file."""
        return {
            state: self._annotations.with_ids(str(text), self._ids)
            for state, text in _checked_conditions(states).items()
        }

    def _with_condition(self, condition: str) -> Self:
        """Return the network with the states "reached", where a user's condition holds, and "waiting", where not."""
        text = self._annotations.with_ids(str(expression_text("the condition", condition)), self._ids)
        _require_condition("the condition", self._parser().tree_of("the condition", text), tuple(self._amounts.species))
        conditions: dict[str, str | float] = {"reached": text, "waiting": f"not ({text})"}
        return self._remade(self._amounts, self._parameters, self._assignments, conditions)

    def _parser(self) -> _NetworkParser:
        """Return a parser that knows the species, the parameters and the derived amounts."""
        parser = _NetworkParser([*self._amounts.species, *self._parameters])
        for name, definition in self._amounts.derived.items():
            parser.define(name, definition)
        return parser

    def _tree_of_counts(self, what: str, text: str) -> Expression:
        """Parse a user's expression into a tree that reads counts alone. `what` names it in errors."""
        tree = self._parser().tree_of(what, self._annotations.with_ids(text, self._ids))
        return substituted(tree, {name: number(value) for name, value in self._parameters.items()})

    def replace(self, /, **changes: float | str | None) -> Self:
        """Return a copy with other values of some parameters, starting counts or boundary species.

        Parameters
        ----------
        **changes : float
            The new values by name. That of a species is its starting count in molecules, which must be whole if it
            stands in a reaction's equation. A network from SBML also takes the names in its file, where they are
            unambiguous. The `initial_assignments` of the other species are worked out again.

        Returns
        -------
        Network
            The changed network.

        Raises
        ------
        InputError
            If a name is no parameter or species of this network, or the network is not valid at the new values.
            Also if an SBML file uses the value in a stoichiometry, or a starting amount in another formula: pass those
            to `read_model` as `changes`.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> decay = gs.Network({"X": 100}, [("X ->", "k*X")], parameters={"k": 1})
        >>> changed = decay.replace(X=5, k=2)
        >>> changed.species, changed.k
        ({'X': 5}, 2.0)
        """
        if not changes:
            return self
        for name in self._by_id(changes):
            self._annotations.require_changeable(name)
        return self._apply_changes(changes)

    def _apply_changes(self, changes: Mapping[str, object], states: Mapping[str, str] | None = None) -> Self:
        """Return a validated network with the `changes` of `replace`, and with `states` if they are given."""
        parameters: dict[str, object] = dict(self._parameters)
        starts = {}
        for name, value in self._by_id(changes).items():
            if name in parameters:
                parameters[name] = value
            else:
                starts[name] = self._checked_start(name, value)
        return self._with_parameters(checked_parameters(parameters), starts, states)

    def _by_id(self, changes: Mapping[str, object]) -> dict[str, object]:
        """Return the arguments of `replace` by their ids, or raise InputError for one that cannot be set."""
        ids = self._ids
        by_id = {}
        for name, value in changes.items():
            identifier = self._annotations.id_of(name, ids)
            if identifier not in ids:
                raise unknown_name("species or parameter", name, [*ids, *self._annotations.names])
            if identifier in by_id:
                raise InputError(f"{self._annotations.labelled(identifier)} is given twice")
            by_id[identifier] = value
        return by_id

    def _checked_start(self, name: str, value: object) -> float:
        """Check a user's value for a species or a derived constant."""
        present = {**self._amounts.species, **self._amounts.derived}[name]
        if isinstance(present, str):
            raise InputError(f"{name} cannot be set, since it follows from {shown(present)}; set what it depends on")
        what = f"the starting amount of {name}"
        return finite_number(what, value) if present < 0 else real_number(what, value)

    def _with_parameters(
        self,
        parameters: dict[str, float],
        starts: Mapping[str, float] | None = None,
        states: Mapping[str, str] | None = None,
    ) -> Self:
        starts = starts or {}
        assignments = {name: formula for name, formula in self._assignments.items() if name not in starts}
        amounts = reassigned(self._amounts, {**assignments, **starts}, parameters, self._reacting_species)
        return self._remade(amounts, parameters, assignments, self._resolve_conditions(states))

    def with_counts_held(self, parameters: Collection[str]) -> tuple[Self, dict[str, int]]:
        """Return a copy in which no reacting species' starting count follows these parameters, and the counts held.

        A fit needs this, because it varies parameters continuously while a count must stay whole.
        """
        held = [
            name
            for name, formula in self._assignments.items()
            if name in self._reacting_species and parameters_in(formula, self._parameters) & set(parameters)
        ]
        still_assigned = {name: formula for name, formula in self._assignments.items() if name not in held}
        network = self._remade(self._amounts, self._parameters, still_assigned)
        return network, {name: self.species[name] for name in held}

    def compile(self) -> CompiledModel:
        """Return the network as the sampler and the solver read it: as a reaction program."""
        return CompiledModel(self._identity, program=self._program)

    @property
    def store_format(self) -> int:
        """The earliest format of store that can hold this network: 3 if it has initial assignments, and otherwise 2."""
        return 3 if self._assignments else 2

    @cached_property
    def _program(self) -> Program:
        """The network as arrays and folded trees. Building it checks every equation and expression."""
        species = tuple(self._amounts.species)
        parser = self._parser()

        labels = self._format_reaction_labels()
        labelled = list(zip(labels, self._reactions, strict=True))
        molecules = np.array([stoichiometry(label, each.equation, species) for label, each in labelled])
        reactants = molecules[:, 0]
        products = molecules[:, 1]
        rates = [parser.tree_of(f"the rate of {label}", each.rate) for label, each in labelled]

        conditions = [parser.tree_of(f"the condition of {name}", text) for name, text in self._conditions.items()]
        for name, tree in zip(self.states, conditions, strict=True):
            _require_condition(f"the condition of {name}", tree, species)

        folder = ConstantFolder(self._parameters)
        program = Program(
            species=species,
            start=np.array(list(self._amounts.species.values()), np.int64),
            changes=products - reactants,
            needs=reactants,
            rates=tuple(map(folder.fold, rates)),
            conditions=tuple(map(folder.fold, conditions)),
            derived=tuple(map(folder.fold, parser.definitions.values())),
            reaction_names=labels,
            states=self.states,
        )
        return self._add_depletion_advice(program)

    def to_dict(self) -> Json:
        """Return the keywords that make this network.

        Returns
        -------
        dict
            Plain values that JSON can hold: `kind`, which is "network", and the arguments of `Network`.
            `initial_assignments` is there only if the network has some.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> gs.preset("schlogl").to_dict()["states"]
        {'low': 'X <= 82', 'high': 'X >= 563'}
        """
        keywords = self.dynamics()
        if self._assignments:
            keywords["initial_assignments"] = dict(self._assignments)
        return keywords

    def dynamics(self) -> Json:
        """Return `to_dict` without the initial assignments, which change no trajectory at the present parameters."""
        return {
            "kind": "network",
            "species": dict(self._amounts.species),
            "states": dict(self._conditions) if self._conditions else None,
            "derived": dict(self._amounts.derived),
            "reactions": [list(each) for each in self._reactions],
            "parameters": dict(self._parameters),
        }

    def __str__(self) -> str:
        size = f"{len(self.species):,} species and {several(len(self._reactions), 'reaction')}"
        switching = f", switching between {' and '.join(self.states)}" if self.states else ""
        return f"network of {size}{switching}{self._parameters_text()}"

    def summary_rows(self) -> Rows:
        """Yield the rows of the network's table in a notebook."""
        labelled = self._annotations.labelled
        yield "start", ", ".join(f"{labelled(name)} = {count}" for name, count in self.species.items())
        for name, formula in self._assignments.items():
            yield f"start of {name}", readable(formula)
        for state, condition in self._conditions.items():
            yield state, str(condition)
        for name, value in self._parameters.items():
            yield labelled(name), f"{value:.10g}"
        for name, definition in self.derived.items():
            yield labelled(name), str(definition)
        for (equation, rate), label in zip_longest(self._reactions, self._annotations.reaction_labels):
            yield f"{label}: {equation}" if label else equation, str(rate)
        for note in self.notes:
            yield "note", note


class _NetworkParser:
    """The parser of one network's expressions, which writes out derived amounts and limits the size of the result."""

    def __init__(self, names: Iterable[str]) -> None:
        self.definitions: dict[str, Expression] = {}  # the trees of the derived amounts so far
        self._names = set(names)
        self._node_count = 0

    def define(self, name: str, text: str | float) -> None:
        """Add a derived amount, which later expressions may use."""
        self.definitions[name] = self.tree_of(f"the definition of {name}", text)
        self._names.add(name)

    def tree_of(self, what: str, text: str | float) -> Expression:
        """Parse an expression into a tree of counts and parameters alone. `what` names it in errors."""
        tree = substituted(parse(what, text, self._names), self.definitions)
        # Definitions that build on each other can double a tree's size each time, so the count stops at the limit.
        self._node_count += sum(1 for _ in islice(walk(tree), MAX_NODES + 1))
        if self._node_count > MAX_NODES or _depth(tree) > MAX_TREE_DEPTH:
            raise InputError(f"with {what}, the network is past the limit of {MAX_NODES:,} operations, or too deep")
        return tree


def _require_condition(what: str, tree: Expression, species: tuple[str, ...]) -> None:
    """Raise InputError unless a tree is true or false, and reads some count. `what` names it."""
    if not is_condition(tree) or not names_in(tree) & set(species):
        raise InputError(f"{what} must compare counts, as in {species[0]} >= 10")


def _depth(node: Expression) -> int:
    """Return the number of levels in a tree."""
    return 1 + max(map(_depth, node.args), default=0)


def _checked_species(species: object) -> dict[str, int]:
    """Check a user's `species`, and return the starting counts by name."""
    if not isinstance(species, Mapping) or not 0 < len(species) <= MAX_SPECIES:
        given = f"there are {len(species):,}" if isinstance(species, Mapping) else f"not {shown(species)}"
        raise InputError(f"species must map 1 to {MAX_SPECIES} names to starting counts; {given}")
    return {
        require_name("species", name): whole_number(f"the starting count of {name}", count, 0, MAX_COUNT)
        for name, count in species.items()
    }


def _checked_conditions(states: object) -> dict[str, str | float]:
    """Check a user's `states`, and return the text of each one's condition by name."""
    if states is None:
        return {}
    conditions = checked_states(states, EXAMPLE_STATES)
    return {name: expression_text(f"the condition of {name}", text) for name, text in conditions.items()}


def _checked_derived(derived: object) -> dict[str, str | float]:
    """Check a user's `derived`, and return the definitions by name."""
    if not derived:
        return {}
    if not isinstance(derived, Mapping):
        raise InputError(f"derived must map names to expressions, not {shown(derived)}")
    return {require_name("species", name): expression_text(name, text) for name, text in derived.items()}
