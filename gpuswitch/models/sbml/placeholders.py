"""Detection of placeholder species, which represent the empty side of a reaction, as in EmptySet -> X.

A real species with zero-order consumption has the same structure, so structure alone never identifies a placeholder.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from gpuswitch.chains.expression_tree import names_in
from gpuswitch.models.sbml.steps import Step
from gpuswitch.support.errors import InputError

if TYPE_CHECKING:
    import libsbml

EMPTY_SET_SBO_TERM = 291
EMPTY_SET_NAME = re.compile(
    r"[\W_]*(empty[ _]?set|empty|es|null|nil|none|nothing|void|source|src|sink|trash|\N{EMPTY SET})[\W_\d]*",
    re.IGNORECASE,
)


def find_placeholders(
    steps: list[Step],
    species: Mapping[str, libsbml.Species],
    interpretations: Mapping[str, str],
    assigned_names: Collection[str],
) -> list[str]:
    """Return the placeholders. `assigned_names` are the species whose initial attribute in the file is overridden."""
    read_names = {name for step in steps for name in names_in(step.law)}
    placeholders = []
    for name, element in species.items():
        if name in interpretations:
            is_placeholder = interpretations[name] == "placeholder"
            if is_placeholder and name in read_names:
                raise InputError(f"interpret: {name} cannot be a placeholder, because a kinetic law reads its amount")
        else:
            is_candidate = name not in read_names and name not in assigned_names
            is_placeholder = is_candidate and _represents_empty_set(name, element, steps)
        if is_placeholder:
            placeholders.append(name)
    return placeholders


def _represents_empty_set(name: str, species: libsbml.Species, steps: list[Step]) -> bool:
    """Return whether the file identifies a reactant that no kinetic law reads as the empty set."""
    consuming_steps = [step for step in steps if name in step.consumed]
    if not consuming_steps:
        return False
    if species.getSBOTerm() == EMPTY_SET_SBO_TERM:
        return True
    if any(len(step.consumed) > 1 or not step.made for step in consuming_steps):
        return False
    producing_steps = [step for step in steps if name in step.made]
    start = species.getInitialAmount() if species.isSetInitialAmount() else species.getInitialConcentration()
    if start == 0 and not producing_steps:
        return True  # as a real species it would never exist
    return start in (0, 1) and any(map(EMPTY_SET_NAME.fullmatch, (name, species.getName())))
