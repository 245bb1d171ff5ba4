"""Checking a user's list of reactions, and reading equations such as "2 X + Y -> Z". `Network` calls this."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from gpuswitch.models.expressions import expression_text
from gpuswitch.support.errors import InputError, unknown_name
from gpuswitch.support.wording import shown

MAX_REACTIONS = 1000
MAX_STOICHIOMETRY = 10**6
ONE_WAY_ARROW = re.compile("-{1,2}>|\N{RIGHTWARDS ARROW}")
TWO_WAY_ARROW = re.compile("<[-=]|\N{RIGHTWARDS HARPOON OVER LEFTWARDS HARPOON}")
TERM = re.compile(r"(?P<molecules>\d{1,9})?\s*\*?\s*(?P<species>[^\W\d]\w*)")  # as in X, 2 X, 2X or 2*X
NOTHING = ("", "0", "\N{EMPTY SET}")  # the ways to write an empty side


class Reaction(NamedTuple):
    """A reaction as the user wrote it, but with single spaces."""

    equation: str
    rate: str | float


def checked_reactions(reactions: object) -> list[Reaction]:
    """Check that a user's reactions are pairs of an equation and a rate, or a mapping from equations to rates."""
    # A set is refused because it has no fixed order, and a seed's counts depend on the order.
    if isinstance(reactions, str | set | frozenset) or not isinstance(reactions, Iterable):
        raise InputError(f'reactions must be a list like [("X ->", "k*X")], not {shown(reactions)}')
    pairs = list(reactions.items() if isinstance(reactions, Mapping) else reactions)
    if not 0 < len(pairs) <= MAX_REACTIONS:
        raise InputError(f"a network needs 1 to {MAX_REACTIONS:,} reactions, not {len(pairs):,}")
    for number, pair in enumerate(pairs, 1):
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not isinstance(pair[0], str):
            raise InputError(
                f'reaction {number} must be an equation and a rate, as in ("X ->", "k*X"), not {shown(pair)}'
            )
    return [
        Reaction(" ".join(equation.split()), expression_text(f"the rate of {equation}", rate))
        for equation, rate in pairs
    ]


def stoichiometry(label: str, equation: str, species: tuple[str, ...]) -> np.ndarray:
    """Return the molecules in an equation over (side, species): first the reactants, and then the products.

    `label` names the reaction in errors.
    """
    if TWO_WAY_ARROW.search(equation):
        raise InputError(f"{label} goes both ways; write it as two reactions, each with its own rate")
    sides = ONE_WAY_ARROW.split(equation)
    if len(sides) != 2:
        raise InputError(f"{label} needs one arrow, as in 2 X + Y -> Z")
    molecules = np.array([_molecules_on(side, label, species) for side in sides])
    if molecules.max() > MAX_STOICHIOMETRY:
        raise InputError(f"{label} moves more than {MAX_STOICHIOMETRY:,} molecules of a species at once")
    return molecules


def _molecules_on(side: str, label: str, species: tuple[str, ...]) -> np.ndarray:
    """Count the molecules of each species on one side of an equation."""
    molecules = np.zeros(len(species), np.int64)
    if side.strip() in NOTHING:
        return molecules
    for term in map(str.strip, side.split("+")):
        match = TERM.fullmatch(term)
        if match is None:
            raise InputError(f"{label} has {shown(term)}, which is no whole number of a species")
        if match["species"] not in species:
            raise InputError(f"{label}: {unknown_name('species', match['species'], species)}")
        molecules[species.index(match["species"])] += int(match["molecules"] or 1)
    return molecules
