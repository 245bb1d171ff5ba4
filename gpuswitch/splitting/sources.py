"""The pilot's choice of a coordinate for the way out of a basin, which with its levels makes a *source*.

A user's coordinate is tried first, then one that is fitted, and last that of the other state's condition. One is passed
over if it does not lead to the other state, or if it is *blind*: low at a *brink*, the counts from which a quick
climb, or *survey*, along the pilot's own coordinate was about to switch. It would then leave out that way, and no error
would show it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuswitch.chains.expression_tree import Expression, walk
from gpuswitch.chains.program import Program
from gpuswitch.splitting.basins import Stay
from gpuswitch.splitting.coordinates import Coordinate, default_coordinate, foresighted
from gpuswitch.splitting.levels import MOST_LEVELS, Climb, Effort, climb, leg_for_levels
from gpuswitch.splitting.scouts import Crowd, Scouts
from gpuswitch.support.errors import InputError

SURVEY = Effort(256, 5e7)
MOST_SURVEYS = 3
MOST_WAYS = 8  # alternatives of a condition that get a survey each
FINAL_CLIMB = Effort(1024, 1e9)
FIRST_LIMITS = (50, 200)  # on the levels along a user's coordinate
FITTED_WALKERS = 8192  # in the regression that improves a coordinate
FORESIGHT = 1 / 8  # the share of a memory by which that looks ahead
# A coordinate is blind if this share of the walkers at a brink are more than so many levels below its top.
BLIND_SHARE = 0.02
BLIND_LEVELS = 10


class Source(NamedTuple):
    """Where some trunks live, and how their walkers are split. With no `thresholds` they are plain trajectories."""

    state: int
    starts: np.ndarray  # each replica's first counts, over (replica, species)
    start_states: np.ndarray  # and its first state, which differs from `state` only if neither state is lasting
    coordinate: Coordinate | None
    thresholds: np.ndarray  # the coordinate's value at level 1, 2 and so on
    leg: int  # its events

    def estimate_replica_size(self, trunk_count: int) -> int:
        """Return the typical number of walkers in a replica while its trunks run."""
        return trunk_count * (1 + len(self.thresholds) // 2)

    def levels_at(self, program: Program, counts: np.ndarray) -> np.ndarray:
        """Return the level of each walker, from counts over (walker, species)."""
        if self.coordinate is None:
            return np.zeros(len(counts), np.int64)
        return np.searchsorted(self.thresholds, self.coordinate.at(program, counts), side="right")


def senses_of(program: Program, stay: Stay, given: Coordinate | None) -> list[Coordinate]:
    """Return a user's coordinate and its reverse, with the one first that is likelier to grow on the way out."""
    if given is None:
        return []
    basin = stay.crowd.counts
    own = given.at(program, basin)
    usual = default_coordinate(program, stay.state, basin).at(program, basin)
    agrees = np.mean((own - own.mean()) * (usual - usual.mean())) >= 0
    return [given, given.reversed()] if agrees else [given.reversed(), given]


def source_in(scouts: Scouts, stay: Stay, given: list[Coordinate]) -> tuple[Source, Climb]:
    """Find a basin's coordinate and levels. Also return the climb that has found them."""
    program = scouts.program
    default = default_coordinate(program, stay.state, stay.crowd.counts)
    fitted, brinks = _fitted(scouts, stay, default)
    if given:
        brinks += _brinks_of_each_way(scouts, stay, fitted)
    passed_over: dict[Coordinate, Climb] = {}
    for coordinate, most_levels in _attempts(given, fitted, default):
        if coordinate in passed_over and not passed_over[coordinate].is_cut_short:
            continue
        found = climb(scouts, stay, coordinate, FINAL_CLIMB._replace(most_levels=most_levels))
        source = Source(stay.state, stay.crowd.counts, stay.crowd.states, coordinate, found.thresholds, leg=0)
        is_blind = coordinate != default and any(_is_blind(program, source, brink) for brink in brinks)
        if not found.stall and not is_blind:
            return source._replace(leg=leg_for_levels(scouts, stay, coordinate, found)), found
        passed_over[coordinate] = found
    raise InputError(
        f"state {program.states[1 - stay.state]} cannot be reached from {program.states[stay.state]}: walkers that "
        f"climbed along {default.text} {passed_over[default].stall}, and no further. If it can, then either another "
        "coordinate is needed, or a single step is too rare to split; `gpuswitch exact MODEL` takes any rate"
    )


def _attempts(given: list[Coordinate], fitted: Coordinate, default: Coordinate) -> Iterator[tuple[Coordinate, int]]:
    """Yield coordinates to climb along, each with the levels that it may take.

    A user's coordinate may lead ever higher and nowhere. So its limit is raised by degrees, and the fitted one takes
    over if it needs only half as many levels.
    """
    for most_levels in FIRST_LIMITS if given else ():
        yield from ((each, most_levels) for each in given)
        yield fitted, most_levels // 2
    yield from ((each, MOST_LEVELS) for each in dict.fromkeys([*given, fitted, default]))


def _ways(coordinate: Coordinate) -> list[Expression]:
    """Return the alternatives within a coordinate that comes from a condition with an `or`, and else none."""
    return [way for node in walk(coordinate.tree) if node.op == "max" for way in node.args]


def _fitted(scouts: Scouts, stay: Stay, default: Coordinate) -> tuple[Coordinate, list[np.ndarray]]:
    """Make a survey, and fit a better coordinate along its way. If it has stalled, try again with that coordinate.

    Also return the brink of the survey that has switched, if one has. Nothing is fitted if the counts can move in only
    one direction, or if the condition has an `or`, which no linear coordinate can follow.
    """
    program = scouts.program
    if _ways(default) or np.linalg.matrix_rank(program.changes[:, program.influences()]) < 2:
        return default, []

    best = default
    for _ in range(MOST_SURVEYS):
        survey = climb(scouts, stay, best, SURVEY)
        before, stages = survey.sample(FITTED_WALKERS)
        scouts.task = f"fitting a coordinate out of {program.states[stay.state]}"
        after = scouts.moved(Crowd.at(before, stay.state), int(FORESIGHT * stay.memory))
        best = foresighted(program, best, before, after.counts, stages) or best
        if not survey.stall:
            return best, [survey.last_starts]
    return best, []


def _brinks_of_each_way(scouts: Scouts, stay: Stay, own: Coordinate) -> list[np.ndarray]:
    """Return the brinks against which a user's coordinate is tested.

    One climb tends to keep only one of two ways. So this has more trials, and each way that is known has its own.
    """
    coordinates = [own, *map(Coordinate.of, _ways(own)[:MOST_WAYS])]
    surveys = [climb(scouts, stay, each, SURVEY._replace(trials=FINAL_CLIMB.trials)) for each in coordinates]
    return [survey.last_starts for survey in surveys if not survey.stall]


def _is_blind(program: Program, source: Source, brink: np.ndarray) -> bool:
    """Tell whether a source's levels are low at a brink, whose counts are over (walker, species)."""
    too_low = source.levels_at(program, brink) < len(source.thresholds) - BLIND_LEVELS
    return bool(too_low.mean() > BLIND_SHARE)
