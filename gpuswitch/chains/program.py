"""A reaction network as arrays and expression trees, which is called a *program*.

`Network` builds a program from what the user wrote. The enumeration of configurations reads it, and so does the
sampler's direct kernel, which generates code from it. A *configuration* here is a vector of counts, one for each
species.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gpuswitch.chains.expression_tree import Expression, evaluate, names_in

MAX_COUNT = 2**31 - 1
MAX_RATE = 1e33  # a thousand such rates still add up in single precision
SPECIES_SHOWN = 6  # the most counts that a message gives


@dataclass(frozen=True, eq=False)
class Program:
    """The species, reactions and states of a network. Its trees are folded, so they read counts and no parameters."""

    species: tuple[str, ...]
    start: np.ndarray  # the starting counts: int64 over species
    changes: np.ndarray  # what each reaction adds to each count: int64 over (reaction, species)
    needs: np.ndarray  # the molecules that each reaction needs as reactants: int64 over (reaction, species)
    rates: tuple[Expression, ...]  # the propensity of each reaction
    conditions: tuple[Expression, ...]  # the condition at which each of the two states begins; none for time courses
    derived: tuple[Expression, ...]  # amounts that are functions of the counts
    reaction_names: tuple[str, ...]  # for messages alone
    states: tuple[str, ...]  # the states' names, for messages alone
    # By species, a sentence for the message about a reaction that can fire without it.
    depletion_advice: Mapping[str, str] = field(default_factory=dict)

    def essential(self) -> "Program":
        """Return the program without the species that no rate or condition reads, and that no reaction needs.

        Dwells do not depend on those, and a product that merely piles up would have no stationary distribution.
        """
        kept = self._read_by(self.rates + self.conditions) | self.needs.any(axis=0)
        return self.restricted(kept, np.arange(len(self.rates)))

    def restricted(self, species: np.ndarray, reactions: np.ndarray) -> "Program":
        """Return the program of only the marked `species` and the numbered `reactions`, with no derived amounts."""
        return replace(
            self,
            species=tuple(name for name, keep in zip(self.species, species, strict=True) if keep),
            start=self.start[species],
            changes=self.changes[reactions][:, species],
            needs=self.needs[reactions][:, species],
            rates=tuple(self.rates[reaction] for reaction in reactions),
            reaction_names=tuple(self.reaction_names[reaction] for reaction in reactions),
            derived=(),
        )

    def influences(self) -> np.ndarray:
        """Mark the species that can influence the states, directly or by way of other species."""
        marked = self._read_by(self.conditions)
        while True:
            acting = np.flatnonzero(self.changes[:, marked].any(axis=1))
            wider = marked | self._read_by(tuple(self.rates[reaction] for reaction in acting))
            if (wider == marked).all():
                return marked
            marked = wider

    def _read_by(self, trees: tuple[Expression, ...]) -> np.ndarray:
        """Mark the species that any of the trees reads."""
        names = {name for tree in trees for name in names_in(tree)}
        return np.array([name in names for name in self.species])

    def values(self, trees: tuple[Expression, ...], counts: np.ndarray) -> np.ndarray:
        """Evaluate the trees at `counts` over (configuration, species). The result is over (configuration, tree)."""
        columns = dict(zip(self.species, np.ascontiguousarray(counts.T, float), strict=True))
        values = np.empty((len(trees), len(counts)))
        for row, tree in zip(values, trees, strict=True):
            row[:] = evaluate(tree, columns)
        return values.T

    def change_table(self) -> np.ndarray:
        """Return the changes as a sparse table of int32 over (reaction, entry, 2), of a species and its change.

        Rows are filled up with changes of zero, and a last reaction is added that does nothing.
        """
        changes = np.vstack([self.changes, np.zeros_like(self.changes[:1])])
        entries = max(np.count_nonzero(changes, axis=1).max(), 1)
        species = np.argsort(changes == 0, axis=1, kind="stable")[:, :entries]  # those that change come first
        return np.stack([species, np.take_along_axis(changes, species, axis=1)], axis=2).astype(np.int32)

    def lacks_reactants(self, counts: np.ndarray) -> np.ndarray:
        """Mark missing reactants over (configuration, reaction), for `counts` over (configuration, species)."""
        lacking = np.zeros((len(self.rates), len(counts)), bool)
        for reaction, species in np.argwhere(self.needs):
            lacking[reaction] |= counts[:, species] < self.needs[reaction, species]
        return lacking.T

    def describe(self, counts: np.ndarray, first: Expression | None = None) -> str:
        """Return one configuration as text for a message, as in "X = 10, Y = 3".

        If there are too many species to show, those that the tree `first` reads are preferred, or by default those that
        the conditions read. The largest of the other counts come next.
        """
        is_preferred = self._read_by(self.conditions if first is None else (first,))
        by_interest = sorted(range(len(self.species)), key=lambda i: (not is_preferred[i], -int(counts[i])))
        shown = [f"{self.species[i]} = {int(counts[i]):,}" for i in sorted(by_interest[:SPECIES_SHOWN])]
        if len(self.species) > SPECIES_SHOWN:
            shown.append("...")
        return ", ".join(shown)

    def fault_at(self, counts: np.ndarray, reaction: int | None = None) -> str | None:
        """Say what is wrong with one configuration, or with the firing of `reaction` in it. None means nothing is."""
        rates = self.values(self.rates, counts[None])[0]
        fault = (
            self._invalid_rate(counts, rates)
            or self._missing_reactant(counts, rates, reaction)
            or self._count_past_limit(counts, rates)
            or self._overlap_of_states(counts)
        )
        if fault is None and reaction is not None:
            return self._overlap_of_states(counts + self.changes[reaction])
        return fault

    def _invalid_rate(self, counts: np.ndarray, rates: np.ndarray) -> str | None:
        """Describe the first rate that is negative, undefined or too large, if there is one."""
        invalid = np.flatnonzero(~((rates >= 0) & (rates <= MAX_RATE)))
        if not invalid.size:
            return None
        reaction = invalid[0]
        where = self.describe(counts, self.rates[reaction])
        return f"the rate of {self.reaction_names[reaction]} is {_why_invalid(rates[reaction])} at {where}"

    def _missing_reactant(self, counts: np.ndarray, rates: np.ndarray, suspect: int | None) -> str | None:
        """Describe a reaction that can fire without its reactants, if there is one. The `suspect` is named first."""
        culprits = np.flatnonzero(self.lacks_reactants(counts[None])[0] & (rates > 0)).tolist()
        if not culprits:
            return None
        reaction = suspect if suspect is not None and suspect in culprits else culprits[0]
        species = int(np.argmax(counts < self.needs[reaction]))
        name = self.species[species]
        advice = self.depletion_advice.get(name, "A rate is the whole propensity, and must be 0 there")
        return (
            f"{self.reaction_names[reaction]} can fire without its reactants: its rate is {rates[reaction]:.3g} at "
            f"{name} = {counts[species]}. {advice}"
        )

    def _count_past_limit(self, counts: np.ndarray, rates: np.ndarray) -> str | None:
        """Describe the first reaction that can take a count past MAX_COUNT, if there is one."""
        overflows = np.argwhere((counts + self.changes > MAX_COUNT) & (rates > 0)[:, None])
        if not overflows.size:
            return None
        reaction, species = overflows[0]
        return f"{self.reaction_names[reaction]} takes {self.species[species]} past the limit of {MAX_COUNT:,}"

    def _overlap_of_states(self, counts: np.ndarray) -> str | None:
        """Say that the conditions of both states hold at these counts, if they do."""
        if not self.conditions or not self.values(self.conditions, counts[None]).all():
            return None
        where = self.describe(counts, self.conditions[0])
        return f"the conditions of {self.states[0]} and {self.states[1]} overlap: both hold at {where}"


def _why_invalid(rate: float) -> str:
    """Return the words for a rate that is not between 0 and MAX_RATE."""
    if np.isnan(rate):
        return "undefined"
    if np.isinf(rate):
        return "negative (infinite)" if rate < 0 else "infinite"
    return f"negative ({rate:.3g})" if rate < 0 else f"too large ({rate:.3g})"
