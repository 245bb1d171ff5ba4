"""What an SBML file's units say about its system size."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from gpuswitch.chains.program import MAX_COUNT
from gpuswitch.models.sbml.formulas import name_for
from gpuswitch.support.wording import scientific

if TYPE_CHECKING:
    import libsbml

AVOGADRO = 6.02214076e23
FEMTOLITRE = 1e-15  # in litres; about the volume of E. coli
LARGEST_CELL = 0.999e-9  # in litres; a larger compartment is taken to be nominal, as the usual 1 litre is
# What one of each base unit is worth, by the unit and its exponent.
MOLECULES_IN = {("mole", 1): AVOGADRO, ("avogadro", 1): AVOGADRO, ("item", 1): 1.0}
LITRES_IN = {("litre", 1): 1.0, ("metre", 3): 1000.0}
UNIT_TOLERANCE = 1e-3  # relative; files define a molecule with different values of the Avogadro constant
DEFAULTS_OF_LEVEL_2 = {"substance": "mole", "volume": "litre"}


def molecules_per_unit(model: libsbml.Model, species: libsbml.Species) -> float | None:
    """Return the molecules in one unit of a species' amount, or None if the file does not say."""
    return _worth(model, _get_substance_unit(model, species), MOLECULES_IN)


def is_unitless_amount(model: libsbml.Model, species: libsbml.Species) -> bool:
    """Return whether a species is never a concentration and has no declared unit, although level 2 defaults to mole."""
    is_amount = species.getHasOnlySubstanceUnits() and not species.isSetInitialConcentration()
    return is_amount and not _declares_unit(model, species)


def _get_substance_unit(model: libsbml.Model, species: libsbml.Species) -> str:
    return species.getSubstanceUnits() or model.getSubstanceUnits() or "substance"


def _declares_unit(model: libsbml.Model, species: libsbml.Species) -> bool:
    unit = _get_substance_unit(model, species)
    return unit != "substance" or model.getUnitDefinition(unit) is not None


def find_system_size(
    model: libsbml.Model, reacting_species: Collection[libsbml.Species], changes: Mapping[str, float]
) -> float | None:
    """Return the molecules for each unit of amount, if the file's units determine it and it is not 1.

    All species and the reaction extent must have one unit. Concentrations also need a real volume: in the usual nominal
    litre they do not determine a number of molecules. `changes` may override the size of a compartment.
    """
    unit_sizes = [molecules_per_unit(model, species) for species in model.getListOfSpecies()]
    if model.isSetExtentUnits():
        unit_sizes.append(_worth(model, model.getExtentUnits(), MOLECULES_IN))
    molecules = unit_sizes[0] if reacting_species else None
    if molecules is None or _is_one_molecule(molecules):
        return None
    if not all(size is not None and math.isclose(size, molecules) for size in unit_sizes):
        return None
    if molecules <= MAX_COUNT and all(species.getHasOnlySubstanceUnits() for species in reacting_species):
        return molecules
    compartments = [model.getCompartment(species.getCompartment()) for species in reacting_species]
    volumes = [
        _compute_litres(model, compartment, changes)
        for compartment in compartments
        if compartment is None or compartment.getSpatialDimensionsAsDouble() not in (0, 1, 2)
    ]
    return molecules if volumes and all(litres and litres < LARGEST_CELL for litres in volumes) else None


def describe_macroscopic_units(model: libsbml.Model, reacting_species: Collection[libsbml.Species]) -> str | None:
    """Return a clause that says why the file's amounts are not numbers of molecules, or None if they are."""
    for species in model.getListOfSpecies():
        molecules = molecules_per_unit(model, species)
        if molecules is not None and not _is_one_molecule(molecules) and not is_unitless_amount(model, species):
            return (
                f"one unit of {species.getId()} is {scientific(molecules)} molecules, but the file does not give one "
                "substance unit and a cell-sized volume for the conversion"
            )
    for species in reacting_species:
        if molecules_per_unit(model, species) is not None:
            continue
        unit = _get_substance_unit(model, species)
        is_declared = _declares_unit(model, species)
        is_assigned = model.getInitialAssignment(species.getId()) is not None
        is_concentration = not species.getHasOnlySubstanceUnits()
        if species.isSetInitialConcentration() or (is_concentration and (is_declared or is_assigned)):
            return f"{species.getId()} is a concentration with no unit that converts to molecules"
        if is_declared and _worth(model, unit, {("dimensionless", 1): 1.0}) != 1:
            return f"the unit {unit} of {species.getId()} does not convert to molecules"
    if model.isSetExtentUnits():
        molecules = _worth(model, model.getExtentUnits(), MOLECULES_IN)
        if molecules is not None and not _is_one_molecule(molecules):
            return f"one unit of reaction extent is {scientific(molecules)} molecules, unlike that of the species"
    return None


def _is_one_molecule(molecules: float) -> bool:
    return abs(molecules - 1) <= UNIT_TOLERANCE


def advice_on_system_size(model: libsbml.Model) -> str:
    """Return the clause that asks for a system size, with its value for a femtolitre where the units tell it."""
    advice = (
        "pass system_size (--system-size), the number of molecules for each unit of the file's amounts, which is 1 if "
        "they are molecules"
    )
    homes = Counter((each.getCompartment(), molecules_per_unit(model, each)) for each in model.getListOfSpecies())
    if not homes:
        return advice
    (identifier, molecules), _ = homes.most_common(1)[0]
    litres = _compute_litres(model, model.getCompartment(identifier), {})
    if molecules is None or not litres:
        return advice
    advice += (
        f"; by the file's units it is {scientific(molecules * FEMTOLITRE / litres)} if {identifier} is a femtolitre"
    )
    if litres < LARGEST_CELL and abs(litres / FEMTOLITRE - 1) > 1e-3:
        advice += f", and {scientific(molecules)} at its own {scientific(litres)} litres"
    return advice


def _compute_litres(
    model: libsbml.Model, compartment: libsbml.Compartment | None, changes: Mapping[str, float]
) -> float | None:
    """Return a compartment's volume in litres, or None if the file does not state it."""
    if compartment is None or compartment.getSpatialDimensionsAsDouble() in (0, 1, 2):
        return None
    if model.getRule(compartment.getId()) or model.getInitialAssignment(compartment.getId()):
        return None
    litres = _worth(model, compartment.getUnits() or model.getVolumeUnits() or "volume", LITRES_IN)
    size = changes.get(name_for(compartment.getId()), compartment.getSize() if compartment.isSetSize() else None)
    return None if litres is None or size is None else litres * size


def _worth(model: libsbml.Model, name: str, base_units: dict[tuple[str, int], float]) -> float | None:
    """Return what a named unit is worth, or None if it is no multiple of one of the `base_units`."""
    import libsbml

    definition = model.getUnitDefinition(name)
    if not definition:
        base = DEFAULTS_OF_LEVEL_2.get(name, name) if model.getLevel() == 2 else name
        return base_units.get((base, 1))
    if definition.getNumUnits() != 1:
        return None
    unit = definition.getUnit(0)
    exponent = unit.getExponentAsDouble()
    worth = base_units.get((libsbml.UnitKind_toString(unit.getKind()), exponent))
    if worth is None or abs(unit.getScale()) > 50:
        return None
    return worth * (unit.getMultiplier() * 10.0 ** unit.getScale()) ** exponent
