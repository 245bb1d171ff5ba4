"""What a network's file says of it beyond its dynamics: the reader's notes, and the names that people use.

An SBML file calls a species `species_1` in its formulas, and "U" for people. A network keeps the first, which is the
*id*, and its annotations translate the second. They change no count, no seed, and no comparison of two networks.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Self

from gpuswitch.models.expressions import KEYWORDS, NAME
from gpuswitch.support.errors import InputError
from gpuswitch.support.types import Json

QUOTED_NAME = r"""(?P<quote>["'`])(?P<quoted>.+?)(?P=quote)"""


def format_interpretation(identifier: str, interpretation: str) -> str:
    """Return the argument of `read_model` that selects an interpretation, in Python and command-line form."""
    return f"interpret={{{identifier!r}: {interpretation!r}}} (--interpret {identifier}={interpretation})"


@dataclass(frozen=True)
class Annotations:
    """The annotations of one network. A network that was typed in has empty ones."""

    notes: list[str] = field(default_factory=list)  # a sentence for each thing that the reader interpreted
    names: dict[str, list[str]] = field(default_factory=dict)  # the ids that each name may stand for
    reaction_labels: list[str] = field(default_factory=list)  # what the file calls each reaction
    # The species and parameters that `replace` cannot change, each with the reason.
    read_only: dict[str, str] = field(default_factory=dict)

    def id_of(self, name: str, ids: Collection[str]) -> str:
        """Return the id that a name stands for. One of the `ids`, or a name that is unknown, is returned as it is."""
        if name in ids or name not in self.names:
            return name
        candidates = self.names[name]
        if len(candidates) > 1:
            raise InputError(f"the name {name} is ambiguous; write {' or '.join(candidates)}")
        return candidates[0]

    def with_ids(self, condition: str, ids: Collection[str]) -> str:
        """Return a condition with each name in it replaced by its id.

        A name such as NF-kB has to stand in quotes, since it reads as a formula.
        """
        if not self.names:
            return condition

        def replacement(match: re.Match[str]) -> str:
            name = match["quoted"] or match[0]
            is_function = condition[match.end() :].lstrip().startswith("(")
            if match["quoted"] is None and (name in KEYWORDS or is_function):
                return name
            if name not in ids and name not in self.names:
                self._refuse_unquoted_name(name, condition)
                if match["quoted"] is not None:
                    raise InputError(f"no species has the name {match[0]}")
            return self.id_of(name, ids)

        return re.sub(f"{QUOTED_NAME}|{NAME.pattern}", replacement, condition)

    def _refuse_unquoted_name(self, unknown: str, condition: str) -> None:
        """Raise InputError if an unknown word of a condition is a part of a longer name that lacks its quotes."""
        for name in sorted(self.names, key=len, reverse=True):
            if unknown in NAME.findall(name) and name in condition:
                raise InputError(f'write the name {name} in quotes, as "{name}", or write {self.names[name][0]}')

    def labelled(self, identifier: str) -> str:
        """Return an id with its name, as in "species_1 (U)", or alone if it has no name of its own."""
        own_names = (name for name, candidates in self.names.items() if candidates == [identifier])
        name = next(own_names, None)
        return identifier if name is None or identifier.endswith(f"_{name}") else f"{identifier} ({name})"

    def require_changeable(self, identifier: str) -> None:
        """Raise InputError if the reader has built the value of a species or parameter into the network."""
        if identifier in self.read_only:
            raise InputError(
                f"{self.labelled(identifier)} cannot be changed by replace, a sweep or a fit, because "
                f"{self.read_only[identifier]}"
            )

    def advise_on_depletion(self, species: str, is_read: bool) -> str:
        """Return the arguments that resolve a reaction which fires without `species`. `is_read`: by any rate."""
        advice = f"Pass {format_interpretation(species, 'finite')} to stop the reaction when {species} is exhausted"
        if is_read:
            return f"{advice}, or system_size (--system-size) if the law is macroscopic"
        return f"{advice}, or {format_interpretation(species, 'placeholder')} if it represents an empty side"

    def to_attributes(self) -> Json:
        """Return the entry for a store's attributes, or nothing if the annotations are empty.

        It stands beside the model's keywords and not among them, where earlier releases would refuse it.
        """
        entries = asdict(self)
        if not self.read_only:
            del entries["read_only"]
        return {} if self == Annotations() else {"annotations": entries}

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Json]) -> Self:
        """Return the annotations among a store's attributes, which are empty if it has none."""
        entries = attributes.get("annotations", {})
        return cls(**{member.name: entries[member.name] for member in fields(cls) if member.name in entries})
