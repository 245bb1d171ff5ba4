"""The state of a splitting run, and its way from one *step* to the next. A step is a round of one source, or of both.

Which sources take the next step depends on what has been counted, and not on the precision or the budget. Those only
say where the run stops. So a run that is resumed for more goes just as one that had been asked for more at first.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpuswitch.models.switch import Switch
from gpuswitch.sampler.job import Contributors
from gpuswitch.sampler.legs import LegTables
from gpuswitch.splitting.basins import OFTEN, REPLICAS
from gpuswitch.splitting.branching import COLUMNS, LEGS, TIME
from gpuswitch.splitting.coordinates import Coordinate
from gpuswitch.splitting.estimates import FEWEST_ROUNDS, Verdict
from gpuswitch.splitting.parts import Part, first_part
from gpuswitch.splitting.plan import Plan, SlowReaction
from gpuswitch.splitting.rounds import RoundJob
from gpuswitch.splitting.sources import Source
from gpuswitch.support.version import __version__

OVERRUN = 2  # a step is broken off at so many times the budget
MAX_WALKER_COUNT = 2**24  # in a step. Walkers that rise by several levels in each leg multiply despite the thinning.
LEAST_SHARE = 0.2  # of the other source's events, that a source gets even if its own error is the smaller


class Tallied(NamedTuple):
    """What one source has done."""

    rounds: np.ndarray  # the sums over (round, replica, column). Round 0 is a burn-in.
    reached: np.ndarray  # over level, since that burn-in; see branching.py
    trunks: np.ndarray  # over (replica, trunk, species), where the last round has left them
    homes: np.ndarray  # likewise
    parts: tuple[Part, ...] = ()  # of a round that is under way

    @classmethod
    def nothing(cls, source: Source) -> "Tallied":
        """Return that of a source which has not begun."""
        starts = source.starts[:, None]
        return cls(np.zeros((0, REPLICAS, COLUMNS)), np.zeros(len(source.thresholds), np.int64), starts, starts)

    @property
    def legs(self) -> int:
        """The legs of all its walkers, with those of the round that is under way."""
        return int(self.rounds[..., LEGS].sum() + sum(part.sums[:, LEGS].sum() for part in self.parts))

    def with_round_closed(self) -> "Tallied":
        """Take in the parts, which must all have run out of walkers."""
        if not self.parts:
            return self
        sums = np.concatenate([part.sums for part in self.parts])
        reached = self.reached + sum(part.reached for part in self.parts) if len(self.rounds) else self.reached
        trunks = np.concatenate([part.resting for part in self.parts])
        homes = np.concatenate([part.next_homes for part in self.parts])
        return Tallied(np.concatenate([self.rounds, sums[None]]), reached, trunks, homes)


@dataclass(frozen=True, eq=False)
class Splitting:
    """A run of `switching_rates` at one moment, finished or not."""

    model: Switch
    given: Coordinate | None  # the user's coordinate
    seed: int
    precision: float
    budget: float  # in events, with the pilot's
    plan: Plan
    tables: tuple[LegTables, ...]  # over source, like the next
    tallied: tuple[Tallied, ...]
    steps: tuple[tuple[int, ...], ...] = ()  # after each, the rounds that each source had
    seconds: float = 0.0
    hardware: Contributors = frozenset()
    package_version: str = __version__  # of the release that began the run

    @property
    def events(self) -> int:
        """The events so far, with those of the pilot."""
        return self.plan.events + sum(self._events_by_source)

    @property
    def _events_by_source(self) -> list[int]:
        return [each.legs * source.leg for each, source in zip(self.tallied, self.plan.sources, strict=True)]

    def events_after(self, step: tuple[int, ...]) -> int:
        """Return the events that there had been after one of the `steps`."""
        sources = zip(self.tallied, self.plan.sources, step, strict=True)
        return self.plan.events + sum(int(each.rounds[:n, :, LEGS].sum()) * source.leg for each, source, n in sources)

    def verdict_after(self, step: tuple[int, ...]) -> Verdict | None:
        """Return the verdict that there was after one of the `steps`, or None if only the burn-in was done."""
        if min(step) < 2:
            return None
        return Verdict.of([each.rounds[1:rounds] for each, rounds in zip(self.tallied, step, strict=True)])

    @cached_property
    def verdict(self) -> Verdict | None:
        """The verdict on the finished rounds, if there is any."""
        return self.verdict_after(self.steps[-1]) if self.steps else None

    @property
    def is_in_a_step(self) -> bool:
        """Whether a round is under way."""
        return any(each.parts for each in self.tallied)

    def jobs(self) -> list[RoundJob]:
        """Return the rounds that are under way."""
        return [
            RoundJob(tables, self.seed, self.plan, source, len(each.rounds), each.homes, list(each.parts))
            for tables, source, each in zip(self.tables, self.plan.sources, self.tallied, strict=True)
            if each.parts
        ]

    @property
    def stuck_walker(self) -> np.ndarray | None:
        """The counts of a walker that has outlasted its round's patience, if the step has no other work left."""
        jobs = self.jobs()
        if not all(job.finished for job in jobs):
            return None
        return next((part.counts[:, 0] for job in jobs for part in job.parts if len(part.marks)), None)

    @property
    def has_too_many_walkers(self) -> bool:
        """Whether the step under way exceeds MAX_WALKER_COUNT."""
        return sum(len(part.marks) for each in self.tallied for part in each.parts) > MAX_WALKER_COUNT

    @property
    def has_overrun(self) -> bool:
        """Whether a step has taken so many more events or walkers than its forecast that it was broken off."""
        return self.has_too_many_walkers or (self.is_in_a_step and self.events > OVERRUN * self.budget)

    def firings_of(self, slow: SlowReaction) -> float:
        """Return how often a slow reaction is expected to have fired in the finished rounds, where that samples it."""
        (source,) = (index for index, each in enumerate(self.plan.sources) if each.state == slow.state)
        return slow.sampled_rate * self.tallied[source].rounds[1:, :, TIME + slow.state].sum() * self.time_unit

    @property
    def time_unit(self) -> float:
        """The model's time per unit of the sums."""
        return self.tables[0].time_unit

    @property
    def has_converged(self) -> bool:
        """Whether both means have passed their tests and are precise enough, with no slow reaction to await."""
        verdict = self.verdict
        if verdict is None or not (verdict.is_sound & (verdict.estimate.errors <= self.precision)).all():
            return False
        room = self.budget / self.events
        return not any(OFTEN / room < self.firings_of(slow) < OFTEN for slow in self.plan.slow_reactions)

    @property
    def finished(self) -> bool:
        """Whether the run has stopped for good, at this precision and budget."""
        if self.plan.failure or self.has_overrun or self.stuck_walker is not None:
            return True
        if self.is_in_a_step:
            return False
        return self.has_converged or self.events + self._next_events > self.budget

    @property
    def _next_sources(self) -> list[int]:
        """The sources that take the next step: those that hold up the result, and any that is far behind."""
        everyone = list(range(len(self.tallied)))
        if self.verdict is None or min(self.steps[-1]) <= FEWEST_ROUNDS:
            return everyone
        events = self._events_by_source
        behind = [source for source in everyone if events[source] < LEAST_SHARE * max(events)]
        return sorted({*self.verdict.weakest_sources, *behind})

    @property
    def _next_events(self) -> float:
        """The forecast of the next step's events. A round is about half as large as all before it."""
        return sum(self._events_by_source[source] for source in self._next_sources) / 2

    @property
    def forecast(self) -> float | None:
        """The events that the run needs in all, whatever its budget, or None if that cannot be told yet."""
        if self.verdict is None or not np.isfinite(self.verdict.estimate.errors).all():
            return None
        spent = self.events_after(self.steps[-1]) - self.plan.events
        return self.plan.events + spent * max(self.verdict.shortfall(self.precision), 1.5)

    def with_step_begun(self) -> Self:
        """Return the run with its next rounds under way."""
        tallied = list(self.tallied)
        for index in self._next_sources:
            each = tallied[index]
            part = first_part(self.plan.sources[index], len(each.rounds), each.trunks, each.homes)
            tallied[index] = each._replace(parts=(part,))
        return replace(self, tallied=tuple(tallied))

    def with_progress(self, jobs: list[RoundJob], seconds: float) -> Self:
        """Return the run with the parts that these jobs have now. The step is closed if no walker is left."""
        parts = {job.source.state: tuple(job.parts) for job in jobs}
        sources = zip(self.tallied, self.plan.sources, strict=True)
        tallied = tuple(each._replace(parts=parts.get(source.state, ())) for each, source in sources)
        hardware = self.hardware.union(*(job.progress.hardware for job in jobs))
        run = replace(self, tallied=tallied, hardware=hardware, seconds=self.seconds + seconds)
        if run.has_overrun or any(len(part.marks) for each in tallied for part in each.parts):
            return run
        closed = tuple(each.with_round_closed() for each in tallied)
        return replace(run, tallied=closed, steps=(*self.steps, tuple(len(each.rounds) for each in closed)))
