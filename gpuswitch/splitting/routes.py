"""The pilot's search for escape routes that a source's coordinate does not see, and a coordinate that follows them all.

A short climb is made along every species that influences the states, upward and downward. One that ends at a bound,
such as a promoter that is on, continues from there in a further *phase*: along each species that has become much
faster, and along the source's own coordinate. A *route* is a sequence of phases that ends in a switch.

A phase maps its coordinate to *surprisal*, -log2 of the probability of getting that far, which is also the unit of the
levels. So the maximum over all phases of all routes that matter is a coordinate for the run.
"""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from gpuswitch.chains.exploration import can_return, compute_valid_rates
from gpuswitch.chains.expression_tree import Expression, applied, named, number
from gpuswitch.splitting import basins
from gpuswitch.splitting.basins import Stay
from gpuswitch.splitting.coordinates import Coordinate
from gpuswitch.splitting.levels import UNSPLIT_LEVELS, Climb, Effort, climb, compute_raising_rates, leg_for_levels
from gpuswitch.splitting.scouts import Crowd, PilotFailed, Scouts
from gpuswitch.splitting.sources import BLIND_LEVELS, Source
from gpuswitch.support.wording import scientific

EFFORT = Effort(trials=64, most_cost=3e7, stops_at_bound=True)
# A route is left out if its surprisal exceeds the lowest by this much. Two estimates of one surprisal can differ by
# several bits, so the routes left out carry at most about 1e-3 of the flux.
MARGIN = 14
MIN_SURPRISAL = 4  # of a phase that is continued. A bound that is commoner is in the basin, where other climbs begin.
SPEEDUP = 10  # of a species at a bound, for a phase to follow it
MAX_PHASES = 12
MAX_KNOTS = 6  # of the piecewise linear map from a coordinate to surprisal


class _Phase(NamedTuple):
    """A climb along one coordinate. `surprisals` include those of the phases before it."""

    coordinate: Coordinate
    heights: np.ndarray
    surprisals: np.ndarray

    def build_surprisal_tree(self) -> Expression:
        """Return the surprisal as an expression of the counts. It is 0 below the first height."""
        knots = np.unique(np.linspace(0, len(self.heights) - 1, MAX_KNOTS).round().astype(int))
        heights, surprisals = self.heights[knots], self.surprisals[knots]
        value = self.coordinate.tree
        terms = [number(surprisals[0])]
        for low, width, rise in zip(heights, np.diff(heights), np.diff(surprisals), strict=False):
            excess = applied("min", applied("max", applied("+", value, number(-low)), number(0)), number(width))
            terms.append(applied("*", number(rise / width), excess))
        return applied("if", applied(">=", value, number(heights[0])), applied("+", *terms, number(0)), number(0))


class _Route(NamedTuple):
    phases: tuple[_Phase, ...]
    last_climb: Climb
    surprisal: float  # of switching this way
    forced_reaction: int | None = None  # a step on the way that was too rare to wait for

    @property
    def text(self) -> str:
        """The route's coordinates in order."""
        return ", then ".join(phase.coordinate.text for phase in self.phases)


class _RouteSearch:
    """The climbs out of one basin."""

    def __init__(self, scouts: Scouts, stay: Stay, primary: _Route, known_slow_reactions: Collection[str]) -> None:
        self._scouts = scouts
        self._program = scouts.program
        self._stay = stay
        self._primary = primary.phases[0].coordinate
        self._known_slow_reactions = known_slow_reactions
        self._min_surprisal = primary.surprisal
        self.dead_ends: list[tuple[float, np.ndarray]] = []  # the surprisal and counts of each irreversible bound

    def find_routes(self) -> Iterator[_Route]:
        """Yield the routes that begin along each species."""
        speeds = self._compute_speeds(self._stay.crowd)
        for direction in np.argwhere(speeds > 0):
            for route in self._follow((), self._stay.crowd, self._create_coordinate(*direction), None):
                self._min_surprisal = min(self._min_surprisal, route.surprisal)
                yield route

    def _create_coordinate(self, is_downward: int, species: int) -> Coordinate:
        coordinate = Coordinate.of(named(self._program.species[species]))
        return coordinate.reversed() if is_downward else coordinate

    def _compute_speeds(self, walkers: Crowd) -> np.ndarray:
        """Return the mean rate at which each species that influences the states changes, over (up or down, species)."""
        rates = compute_valid_rates(self._program, walkers.counts).mean(axis=0)
        changes = self._program.changes * self._program.influences()
        return np.array([rates @ (changes > 0), rates @ (changes < 0)])

    def _follow(
        self, earlier: tuple[_Phase, ...], starts: Crowd, coordinate: Coordinate, forced_reaction: int | None
    ) -> Iterator[_Route]:
        """Climb one phase, and yield the routes that go through it."""
        offset = earlier[-1].surprisals[-1] if earlier else 0.0
        max_levels = math.floor(self._min_surprisal + MARGIN - offset)
        if max_levels < 0 or len(earlier) >= MAX_PHASES:
            return
        gated, floor = self._gate(coordinate, earlier[-1], starts) if earlier else (coordinate, None)
        effort = EFFORT._replace(most_levels=max_levels)
        result = climb(self._scouts, self._stay._replace(crowd=starts), gated, effort, floor)
        phases = (*earlier, _Phase(gated, result.heights, offset + result.halvings))
        if not result.stall:
            yield _Route(phases, result, offset + result.switch_surprisal, forced_reaction)
        elif not result.is_cut_short:
            yield from self._continue_at_bound(
                phases, starts, Crowd.at(result.last_starts, self._stay.state), forced_reaction
            )

    def _gate(self, coordinate: Coordinate, previous: _Phase, starts: Crowd) -> tuple[Coordinate, float]:
        """Return a coordinate that is low once a walker has left the previous phase's bound, and a height above that.

        A species that is constant in the basin, such as a promoter's next step, may also replace that bound.
        """
        values = coordinate.at(self._program, np.vstack([starts.counts, self._stay.crowd.counts]))
        is_open = applied(">=", previous.coordinate.tree, number(previous.heights[-1]))
        if np.ptp(values) == 0:
            is_open = applied("or", is_open, applied(">", coordinate.tree, number(values[0])))
        floor = float(values.min() - np.ptp(values) - 1)
        return Coordinate(applied("if", is_open, coordinate.tree, number(floor - 1)), coordinate.text), floor

    def _continue_at_bound(
        self, phases: tuple[_Phase, ...], starts: Crowd, at_bound: Crowd, forced_reaction: int | None
    ) -> Iterator[_Route]:
        """Yield the routes that go on from where a climb got no higher."""
        last = phases[-1]
        if (rare_step := self._find_rare_step(last, at_bound)) is not None:
            reaction, surprisal = rare_step
            beyond = basins.fired(self._scouts, at_bound, reaction)
            height = float(last.coordinate.at(self._program, beyond.counts).min())
            last = _Phase(last.coordinate, np.append(last.heights, height), np.append(last.surprisals, surprisal))
            yield from self._follow(
                (*phases[:-1], last),
                beyond._replace(states=at_bound.resized(beyond.size).states),
                last.coordinate,
                reaction,
            )
            return
        if last.surprisals[-1] < MIN_SURPRISAL:
            return
        if not can_return(self._program, at_bound.counts[0], self._stay.crowd.counts):
            self.dead_ends.append((last.surprisals[-1], at_bound.counts[0]))
            return
        if last.coordinate.text == self._primary.text:
            return
        is_faster = self._compute_speeds(at_bound) > SPEEDUP * np.maximum(
            self._compute_speeds(starts), self._compute_speeds(self._stay.crowd)
        )
        coordinates = [self._create_coordinate(*direction) for direction in np.argwhere(is_faster)]
        texts = {phase.coordinate.text for phase in phases} | {last.coordinate.reversed().text, self._primary.text}
        for coordinate in [*(candidate for candidate in coordinates if candidate.text not in texts), self._primary]:
            yield from self._follow(phases, at_bound, coordinate, forced_reaction)

    def _find_rare_step(self, phase: _Phase, at_bound: Crowd) -> tuple[int, float] | None:
        """Return the fastest reaction that would still raise the coordinate, if any, and the surprisal after it."""
        rates = compute_raising_rates(self._program, phase.coordinate, at_bound.counts)
        reaction = int(rates.sum(axis=0).argmax())
        probability = min(rates[:, reaction].mean() * self._stay.duration, 0.5)
        if probability == 0 or self._program.reaction_names[reaction] in self._known_slow_reactions:
            return None
        return reaction, phase.surprisals[-1] - math.log2(probability)


def add_other_routes(
    scouts: Scouts, stay: Stay, source: Source, own_climb: Climb, known_slow_reactions: Collection[str]
) -> tuple[Source, Crowd]:
    """Return the source with a coordinate that follows every route that matters, and walkers that have just switched.

    `known_slow_reactions` are the names of those that the run waits for anyway. Raise PilotFailed if a route that
    matters has a step that is too rare to split, or if the network is about as likely to change for good as to switch.
    """
    assert source.coordinate is not None
    program = scouts.program
    primary = _Route(
        (_Phase(source.coordinate, own_climb.heights, own_climb.halvings),), own_climb, own_climb.switch_surprisal
    )
    if np.linalg.matrix_rank(program.changes[:, program.influences()]) < 2:
        return source, own_climb.arrivals
    search = _RouteSearch(scouts, stay, primary, known_slow_reactions)
    routes = [route for route in search.find_routes() if _is_missed(scouts, source, route)]
    best = min([primary, *routes], key=lambda route: route.surprisal)
    routes = [route for route in routes if route.surprisal <= best.surprisal + MARGIN]
    _require_splittable(
        scouts,
        stay,
        routes,
        [counts for surprisal, counts in search.dead_ends if surprisal <= best.surprisal + MARGIN / 2],
    )
    if not routes:
        return source, own_climb.arrivals

    routes = sorted([*routes, primary], key=lambda route: route.surprisal)
    trees = dict.fromkeys(phase.build_surprisal_tree() for route in routes for phase in route.phases)
    coordinate = Coordinate(applied("max", *trees), "; or ".join(route.text for route in routes))
    thresholds = np.arange(1.0, best.surprisal - UNSPLIT_LEVELS)
    leg = leg_for_levels(scouts, stay, coordinate, best.last_climb._replace(thresholds=thresholds))
    arrivals = best.last_climb.arrivals if best.last_climb.arrivals.size else own_climb.arrivals
    return source._replace(coordinate=coordinate, thresholds=thresholds, leg=leg), arrivals


def _is_missed(scouts: Scouts, source: Source, route: _Route) -> bool:
    """Return whether the source's levels understate the probability of switching, somewhere on the route.

    That is tested at its end, and at the bound where its last phase begins.
    """

    def count_remaining_levels(counts: np.ndarray) -> float:
        return len(source.thresholds) - float(np.median(source.levels_at(scouts.program, counts)))

    last = route.last_climb
    if count_remaining_levels(last.last_starts) > BLIND_LEVELS:
        return True
    return len(route.phases) > 1 and count_remaining_levels(last.waypoints[0]) > last.switch_surprisal + BLIND_LEVELS


def _require_splittable(scouts: Scouts, stay: Stay, routes: list[_Route], dead_ends: list[np.ndarray]) -> None:
    program = scouts.program
    state = program.states[stay.state]
    if dead_ends:
        raise PilotFailed(
            f"before it leaves {state}, the network may get to {program.describe(dead_ends[0])}, from where it never "
            "returns; close that way, for instance with a rate that is 0 for the last molecule"
        )
    for route in routes:
        if route.forced_reaction is not None:
            raise PilotFailed(
                f"{state} is also left along {route.text}, with a probability of about "
                f"{scientific(2**-route.surprisal, 1)}, and {program.reaction_names[route.forced_reaction]} on that "
                "route is too rare to split; `gpuswitch exact MODEL` takes any rate"
            )
