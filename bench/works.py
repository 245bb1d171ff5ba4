"""What bench.speed times, and the answers that a contender must give first."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bench.mass_action import SCHLOGL, VILAR

PAPER = {
    "Fig. 1b": ("fig1b", {}),
    "Fig. 3": ("fig3", {}),
    "tau = 1": ("fig1b", {"tau": 1}),
    "y0 = 1000": ("fig1b", {"y0": 1000}),
}
TABLES = {"ch82": ("ch82", {}), "motors": ("motors", {})}
COURSES = {"Vilar": VILAR, "Schlögl": SCHLOGL}
RING, RING_DWELL, RING_EVENTS = "ring of 34", 0.721, 22200  # the mean dwell, and the events of a cycle
WORKS = [*PAPER, *TABLES, *COURSES, RING]
GRID = 200  # steps of a time course
BRIEF = 0.03  # of a course's duration, for the checks


class Task(NamedTuple):
    """A cycle stands for a trajectory where the work is a time course."""

    work: str
    events_per_cycle: float
    cycle_time: float
    model: dict[str, Any]  # the keywords of one of the paper's
    events: float = 0
    seed: int = 0

    @property
    def cycles(self) -> int:
        return int(self.events / self.events_per_cycle) + 1

    @property
    def duration(self) -> float:
        return self.events / self.events_per_cycle * self.cycle_time

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.cycle_time, GRID + 1)


@cache
def model_of(work: str) -> Any:
    import gpuswitch as gs

    if work in COURSES:
        return COURSES[work].network()
    name, changes = (PAPER | TABLES).get(work, ("ring", {}))
    return gs.preset(name).replace(**changes)


@cache
def task_and_answers(work: str, brief: bool = False) -> tuple[Task, dict[str, float]]:
    """Exact where there is a law. A time course is held against a large ensemble of ours, which bench.dsmts checks."""
    import gpuswitch as gs

    if work == RING:
        return Task(work, RING_EVENTS, 2 * RING_DWELL, {}), {"cycle_time": 2 * RING_DWELL}
    if work in COURSES:
        task, size = Task(work, 1, COURSES[work].duration * (BRIEF if brief else 1), {}), 10**5 if brief else 10**3
        run = gs.ensemble(model_of(work), task.times, size, seed=2**40, progress=False)
        mean = float(run.count_mean.sel(species=COURSES[work].watched).mean())
        return task._replace(events_per_cycle=run.attrs["events"] / size), {"mean_count": mean}
    law = gs.exact(model_of(work))
    means = [law[state].mean() for state in law.states]
    task = Task(work, law.events_per_cycle, sum(means), model_of(work).to_dict() if work in PAPER else {})
    return task, {"occupancy": means[0] / sum(means), "cycle_time": sum(means), "mean_wait": 1.0}
