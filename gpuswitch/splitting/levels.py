"""The pilot's climb from a basin to the other state, which finds the levels of the coordinate.

This is adaptive multilevel splitting with a fixed number of trials (Cérou and Guyader 2007). In each *stage* they run
until they fall back. The height that the best KEPT_SHARE of them have passed is the next stage's start. The product of
those shares is the chance to get so high, and a level is put wherever that chance has halved.
"""

import math
from typing import NamedTuple

import numpy as np

from gpuswitch.chains.exploration import compute_valid_rates
from gpuswitch.chains.program import Program
from gpuswitch.sampler.legs import MOST_BLOCKS
from gpuswitch.splitting.basins import Stay
from gpuswitch.splitting.coordinates import Coordinate
from gpuswitch.splitting.scouts import Crowd, Scouts
from gpuswitch.support.wording import scientific

KEPT_SHARE = 0.25
FEWEST_KEPT = 30  # a stage is repeated until so many trials have passed its start
LEG_COST = 100  # the pilot's own work on a leg, in events of the birth-death kernel
FALL = 8  # levels below its start at which a trial has fallen back, since only one in 2^FALL would return
PATIENCE = 30  # memories for which a trial may go on
TRIAL_LEGS = 16  # that the median trial should take
SHORT_LEG = 32  # events. With fewer, the host's work on a walker takes longer than its leg.
# The levels by which a leg may move a walker, as a root mean square. A longer leg would let a few walkers rise far
# before they are split, and those would carry the estimate. The limit is wider where the leg is short already.
MOST_MOVEMENT = 0.8
MOST_MOVEMENT_IF_SHORT = 1.75
MOST_LEVELS = 900  # so that the weight of a walker stays a normal double
UNSPLIT_LEVELS = 2  # below the top. A walker that switches runs for long, so only a few should.


class Effort(NamedTuple):
    """How hard a climb tries."""

    trials: int  # in each stage, at least
    most_cost: float  # in events of the birth-death kernel, after which a stage is repeated no more
    most_levels: int = MOST_LEVELS
    stops_at_bound: bool = False  # whether a stage is run only once if no reaction raises the coordinate at its starts


class Climb(NamedTuple):
    """What a climb has found."""

    thresholds: np.ndarray  # the coordinate's value at level 1, 2 and so on
    arrivals: Crowd  # walkers that have just switched, and are in the other state
    waypoints: list[np.ndarray]  # for each stage, some counts that its trials went through, over (walker, species)
    last_starts: np.ndarray  # the counts from which the highest trials began
    heights: np.ndarray  # the coordinate at the start of each stage
    halvings: np.ndarray  # -log2 of the chance to get to each of those
    switch_surprisal: float = math.inf  # -log2 of the chance to switch
    stall: str = ""  # how far the trials got, if they never switched
    is_cut_short: bool = False  # whether they could have gone on, but for the limit on levels

    def sample(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return about so many waypoints, equally many from each stage, and the number of each one's stage."""
        each = max(size // len(self.waypoints), 16)
        chosen = [counts[np.arange(each) * len(counts) // each] for counts in self.waypoints]
        return np.vstack(chosen), np.repeat(np.arange(len(chosen)), each)


class _Records(NamedTuple):
    """Each time that a trial has been higher than before, in the order of time. A switch has an infinite height."""

    trials: np.ndarray
    heights: np.ndarray
    counts: np.ndarray
    states: np.ndarray


class _Stage:
    """The trials from one set of starts, which may be run several times over."""

    def __init__(self, scouts: Scouts, coordinate: Coordinate, starts: Crowd, floor: float, leg: int) -> None:
        self._scouts = scouts
        self._coordinate = coordinate
        self._starts = starts
        self._floor = floor
        self._leg = leg
        self._records: list[_Records] = []
        self.bests = np.empty(0)  # the greatest height of each trial so far
        self.waypoints = starts.counts
        self.median_legs = 0

    def run(self, trials: int, most_legs: int) -> None:
        """Run some more trials until they have switched or fallen back, or all that are left are among the best."""
        program = self._scouts.program
        crowd = self._starts.resized(trials)
        first = len(self.bests)
        best = self._coordinate.at(program, crowd.counts)
        going = np.arange(trials)
        self._records.append(_Records(first + going, best.copy(), crowd.counts, crowd.states))
        for legs in range(1, most_legs + 1):
            crowd = self._scouts.moved(crowd, self._leg)
            heights = np.where(crowd.switches > 0, np.inf, self._coordinate.at(program, crowd.counts))
            rose = heights > best[going]
            best[going[rose]] = heights[rose]
            self._records.append(_Records(first + going[rose], heights[rose], crowd.counts[rose], crowd.states[rose]))
            if 2 * len(going) >= trials:
                self.median_legs = legs
                self.waypoints = crowd.counts[crowd.switches == 0] if not crowd.switches.all() else self.waypoints
            goes_on = (heights > self._floor) & (crowd.switches == 0)
            crowd = crowd.chosen(goes_on)
            going = going[goes_on]
            if not going.size or np.count_nonzero(best >= best[going].min()) <= KEPT_SHARE * trials:
                break
        self.bests = np.append(self.bests, best)

    def first_passages(self, height: float) -> _Records:
        """Return the record with which each trial first got to a height, for those that did."""
        records = _Records(*map(np.concatenate, zip(*self._records, strict=True)))
        high_enough = np.flatnonzero(records.heights >= height)
        _, firsts = np.unique(records.trials[high_enough], return_index=True)
        return _Records(*(each[high_enough[firsts]] for each in records))


def climb(
    scouts: Scouts, stay: Stay, coordinate: Coordinate, effort: Effort, first_floor: float | None = None
) -> Climb:
    """Climb from a basin until switching is as likely as climbing on, or until the trials get no further.

    The first trials have fallen back at `first_floor`, or by default at their median height.
    """
    program = scouts.program
    state = stay.state
    starts = stay.crowd
    heights = [float(np.median(coordinate.at(program, starts.counts)))]
    halvings = [0.0]  # -log2 of the chance to get to each of those heights
    switched = 0.0  # the chance to switch from below the last height
    arrivals = starts.chosen(np.arange(0))
    waypoints = []
    leg = _leg_for(stay.memory / 4)
    while 2.0 ** -halvings[-1] > switched:
        scouts.task = f"climbing out of {program.states[state]}, at a chance of {scientific(2 ** -halvings[-1], 1)}"
        floor = float(np.interp(halvings[-1] - FALL, halvings, heights, left=first_floor))
        stage = _Stage(scouts, coordinate, starts, floor, leg)
        is_at_bound = effort.stops_at_bound and not compute_raising_rates(program, coordinate, starts.counts).any()
        stage_effort = effort._replace(most_cost=0) if is_at_bound else effort
        height = _next_height(scouts, stage, heights[-1], stage_effort, math.ceil(PATIENCE * stay.memory / leg))
        waypoints.append(stage.waypoints)
        if height is None or halvings[-1] > effort.most_levels:
            if switched and height is None:
                break
            stall = _how_far(scouts, starts, halvings[-1])
            path = starts.counts, np.array(heights), np.array(halvings)
            return Climb(np.empty(0), arrivals, waypoints, *path, stall=stall, is_cut_short=height is not None)

        passages = stage.first_passages(height)
        has_switched = np.isinf(passages.heights)
        switched += 2.0 ** -halvings[-1] * np.count_nonzero(has_switched) / len(stage.bests)
        ends = stage.first_passages(np.inf)
        if np.count_nonzero(ends.states != state) > arrivals.size:
            arrivals = Crowd.at(ends.counts[ends.states != state], 1 - state)
        if has_switched.all():
            break
        starts = Crowd.at(passages.counts[~has_switched], state)
        heights.append(height)
        halvings.append(halvings[-1] - math.log2(starts.size / len(stage.bests)))
        if len(waypoints) > 1:  # half of the first stage's trials have begun below their floor
            leg = _leg_for(leg * stage.median_legs)

    top = min(halvings[-1], -math.log2(switched) - UNSPLIT_LEVELS)
    thresholds = np.interp(np.arange(1, math.floor(top) + 1), halvings, heights)
    return Climb(
        thresholds, arrivals, waypoints, starts.counts, np.array(heights), np.array(halvings), -math.log2(switched)
    )


def compute_raising_rates(program: Program, coordinate: Coordinate, counts: np.ndarray) -> np.ndarray:
    """Return the rates over (walker, reaction), with 0 wherever the reaction would not raise the coordinate."""
    rates = compute_valid_rates(program, counts)
    walker, reaction = np.nonzero(rates)
    after = coordinate.at(program, counts[walker] + program.changes[reaction])
    rates[walker, reaction] *= after > coordinate.at(program, counts)[walker]
    return rates


def _leg_for(trial_events: float) -> int:
    """Return the events in a leg of a climb, as a power of two, where the median trial has so many."""
    events = max(trial_events / TRIAL_LEGS, min(trial_events / 4, SHORT_LEG))
    return 2 ** int(math.log2(min(max(events, 2), 2 * MOST_BLOCKS)))


def leg_for_levels(scouts: Scouts, stay: Stay, coordinate: Coordinate, found: Climb) -> int:
    """Return the events in a leg of the run: the largest power of two that moves few levels, and suits the memory."""
    longest = min(max(stay.memory // 4, SHORT_LEG), 2 * MOST_BLOCKS)
    if len(found.thresholds) < 2:
        return longest

    def levels_at(counts: np.ndarray) -> np.ndarray:
        return np.interp(coordinate.at(scouts.program, counts), found.thresholds, np.arange(len(found.thresholds)))

    starts = Crowd.at(found.sample(2048)[0], stay.state)
    leg = 2
    while leg < longest:
        movements = levels_at(scouts.moved(starts, 2 * leg).counts) - levels_at(starts.counts)
        if np.sqrt(np.mean(movements**2)) > (MOST_MOVEMENT_IF_SHORT if leg < SHORT_LEG else MOST_MOVEMENT):
            break
        leg *= 2
    return leg


def _next_height(scouts: Scouts, stage: _Stage, height: float, effort: Effort, most_legs: int) -> float | None:
    """Run a stage, and return the height from which the next one starts, or None if no trial has passed this one's."""

    def cost() -> float:
        return scouts.events * scouts.tables.event_cost + scouts.legs * LEG_COST

    most_cost = cost() + effort.most_cost
    stage.run(effort.trials, most_legs)
    while np.count_nonzero(stage.bests > height) < FEWEST_KEPT and cost() < most_cost:
        stage.run(min(len(stage.bests), 2**16), most_legs)
    higher = np.sort(stage.bests[stage.bests > height])
    if not higher.size:
        return None
    return float(higher[-min(round(KEPT_SHARE * len(stage.bests)), len(higher))])


def _how_far(scouts: Scouts, starts: Crowd, halvings: float) -> str:
    """Say where a climb has ended."""
    where = scouts.program.describe(starts.counts[0])
    return f"got as far as {where}, which has a chance of {scientific(2**-halvings, 1)}"
