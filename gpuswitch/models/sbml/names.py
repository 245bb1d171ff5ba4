"""The names by which people know the species and parameters of an SBML model, beside the ids that its formulas use."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

from gpuswitch.models.annotations import Annotations
from gpuswitch.models.sbml.formulas import FormulaWriter, name_for
from gpuswitch.support.checks import finite_number
from gpuswitch.support.errors import InputError
from gpuswitch.support.wording import printable

if TYPE_CHECKING:
    import libsbml


def ids_by_name(model: libsbml.Model, ids: set[str], local_ids: Mapping[str, str]) -> dict[str, list[str]]:
    """Return the network's `ids` that each name may stand for. `local_ids` has the file's id of each local parameter.

    An id is never a name of something else. After the ids come species, then global and then local parameters.
    """
    others = (*model.getListOfParameters(), *model.getListOfCompartments())
    ranks = [
        [(each.getName(), name_for(each.getId())) for each in model.getListOfSpecies()],
        [(each.getName(), name_for(each.getId())) for each in others],
        [(local_id, identifier) for identifier, local_id in local_ids.items()],
    ]
    names: dict[str, list[str]] = {}
    for rank in ranks:
        candidates = defaultdict(list)
        for name, identifier in rank:
            candidates[printable(" ".join(name.split()))].append(identifier)
        for name, identifiers in candidates.items():
            if name and name not in ids and ids.issuperset(identifiers):
                names.setdefault(name, identifiers)
    return names


def resolve_changes(model: libsbml.Model, changes: Mapping[str, object]) -> dict[str, float]:
    """Return `changes` by id. An unknown name is kept, so that the network can report it with the valid names."""
    if not changes:
        return {}
    writer = FormulaWriter(model, {}, None)
    for reaction in model.getListOfReactions():
        with suppress(InputError):  # it is raised again, with the reaction's id, when the law is written
            writer.collect_local_parameters(reaction)
    elements = (*model.getListOfSpecies(), *model.getListOfParameters(), *model.getListOfCompartments())
    ids = {name_for(element.getId()) for element in elements} | writer.local_ids.keys()
    annotations = Annotations(names=ids_by_name(model, ids, writer.local_ids))
    return {annotations.id_of(name, ids): finite_number(name, value) for name, value in changes.items()}


def hidden_names(model: libsbml.Model, ids: set[str]) -> list[str]:
    """Return each species whose name is the id of something else, as in "s5 (X)"."""
    return [
        f"{each.getId()} ({each.getName()})"
        for each in model.getListOfSpecies()
        if each.getName() in ids and each.getName() != each.getId()
    ]
