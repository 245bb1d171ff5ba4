"""Checks that reject an SBML model whose results would depend on a default or on rounding, and not on the file."""

from collections.abc import Collection, Mapping

import numpy as np

from gpuswitch.chains.expression_tree import Expression, evaluate, names_in
from gpuswitch.models.sbml.algebra import Prover
from gpuswitch.models.sbml.steps import Step
from gpuswitch.support.errors import InputError

PROBE_MAGNITUDES = np.geomspace(1e-9, 1e6, 16)  # of the amounts at which a formula is evaluated
PROBE_VALUE = 0.37  # replaces a compartment's default size, and a parameter of 0, which could hide a dependence


def require_size_independence(compartment: str, trees: Collection[Expression], parameters: Mapping[str, float]) -> None:
    """Raise InputError if one of `trees` depends on the size of a `compartment` for which the file gives none."""
    for tree in trees:
        names = sorted(names_in(tree))
        if compartment not in names:
            continue
        values: dict[str, np.ndarray | float] = {
            name: (parameters[name] or PROBE_VALUE) if name in parameters else PROBE_MAGNITUDES * (index + 1.5)
            for index, name in enumerate(names)
        }
        default_result = evaluate(tree, values)
        probe_result = evaluate(tree, values | {compartment: PROBE_VALUE})
        if not np.allclose(default_result, probe_result, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"compartment {compartment} has no size, but rates or amounts depend on it; pass the size, as in "
                f"changes={{{compartment!r}: 1}} (--set {compartment}=1)"
            )


def require_reachable(
    rounded_amounts: Mapping[str, float], absent_species: Collection[str], steps: list[Step], prover: Prover
) -> None:
    """Raise InputError if a species whose start was rounded to 0 can never be produced, such as a gene or an enzyme.

    `rounded_amounts` has the unrounded starts, and `absent_species` all reacting species that start at 0.
    """
    if not rounded_amounts:
        return
    unreachable = set(absent_species)
    requirements = [
        (step.needs.keys() | {name for name in names_in(step.law) if prover.vanishes_without(step.law, name)}, step)
        for step in steps
    ]
    while produced := unreachable & {
        name for required, step in requirements if not required & unreachable for name in step.made
    }:
        unreachable -= produced
    for name, amount in rounded_amounts.items():
        if name in unreachable:
            raise InputError(
                f"{name} starts at {amount:.3g} molecules, which rounds to 0, and no reaction can then produce it; "
                f"pass a larger system_size (--system-size), or its count, as in changes={{{name!r}: 1}} "
                f"(--set {name}=1)"
            )
