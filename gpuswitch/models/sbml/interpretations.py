"""The `interpret` argument of `read_model`, which selects the meaning of an ambiguous reaction or species."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from gpuswitch.models.sbml.formulas import name_for
from gpuswitch.support.checks import one_of
from gpuswitch.support.errors import InputError, unknown_name
from gpuswitch.support.wording import shown

if TYPE_CHECKING:
    import libsbml

REACTION_INTERPRETATIONS = ("reversible", "irreversible")
SPECIES_INTERPRETATIONS = ("placeholder", "finite")


def validate_interpretations(model: libsbml.Model, interpret: object) -> dict[str, str]:
    """Return `interpret` as a dict, or raise InputError for an unknown id or a value that does not apply to its id."""
    if not isinstance(interpret, Mapping):
        raise InputError(f"interpret must map reaction and species ids to interpretations, not {shown(interpret)}")
    choices = {name_for(species.getId()): SPECIES_INTERPRETATIONS for species in model.getListOfSpecies()}
    choices |= {reaction.getId(): REACTION_INTERPRETATIONS for reaction in model.getListOfReactions()}
    for identifier in interpret:
        if identifier not in choices:
            raise unknown_name("reaction or species id in interpret", identifier, choices)
    return {
        identifier: one_of(f"interpret[{identifier!r}]", value, choices[identifier])
        for identifier, value in interpret.items()
    }
