"""Each sampler at its fastest fair setting, as a process that serves bench.speed.

The peers have no way to bin dwells as they go, so they are timed recording next to nothing.
"""

import json
import math
import os
import resource
import sys
import time
from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from bench.works import COURSES, GRID, PAPER, RING, TABLES, WORKS, Task, model_of

PEER_GRID = 2000  # times at which a peer records the state of a motor
LEAST_TRAJECTORIES = 2048  # of a long kind: fewer would leave our lanes idle
Outcome = tuple[float, dict[str, float]]  # events, and estimates to check


def _gpuswitch(task: Task, **hardware: Any) -> Outcome:
    import gpuswitch as gs

    model, options = model_of(task.work), {"seed": task.seed, "progress": False, **hardware}
    if task.work in COURSES:
        run = gs.ensemble(model, task.times, max(task.cycles, LEAST_TRAJECTORIES), **options)
        watched = run.count_mean.sel(species=COURSES[task.work].watched)
        return run.attrs["events"], {"mean_count": float(watched.mean())}
    if task.work == RING:
        samples = max(task.cycles, LEAST_TRAJECTORIES) if task.events > 1e7 else task.cycles
        run = gs.sample(model, samples, warmup=1, cycles_per_trajectory=2, **options)
        return run.attrs["events"], {"cycle_time": float(run.mean_dwell.sum())}
    run = gs.sample(model, task.cycles, **options)
    means = run.mean_dwell.values
    return run.attrs["events"], {"occupancy": means[0] / means.sum(), "cycle_time": means.sum()}


def _textbook(task: Task) -> Outcome:
    from bench.plain_ring import mean_dwell
    from bench.textbook import textbook

    if task.work == RING:
        return int(task.events), {"cycle_time": 2 * mean_dwell(int(task.events), task.seed)}
    counts, times = textbook(task.model, int(task.events), task.seed)
    return int(task.events), {"occupancy": times[0] / times.sum(), "cycle_time": times.sum() / counts[0].sum()}


def _ceiling(task: Task) -> Outcome:
    from bench.ceiling import draw_waits

    events, mean = draw_waits(int(task.events), task.seed)
    return events, {"mean_wait": mean}


def _propensities(p: dict[str, Any]) -> tuple[str, str]:
    """Into CCW and out of it, with the constants folded in. W is 1 - X, and N counts cycles."""

    def rate(k: float, alpha: float) -> str:
        if p["law"] == "saturating":
            return f"exp({math.log(k) - alpha / 4} + {alpha * p['kd'] / 2} / (Y + {p['kd']}))"
        return f"exp({math.log(k) + alpha} + {-alpha / p['y0']} * Y)"

    return f"W * {rate(p['k_plus'], p['alpha_plus'])}", f"X * {rate(p['k_minus'], -p['alpha_minus'])}"


def _from_grid(task: Task, x: Any, cycles: Any) -> Outcome:
    events = float(cycles[-1]) * 2 + task.events * (1 - 2 / task.events_per_cycle)  # Y's are as expected
    return events, {"occupancy": 1 - float(x[1:].mean()), "cycle_time": task.duration / float(cycles[-1])}


def _from_courses(task: Task, counts: dict[str, np.ndarray]) -> Outcome:
    """The peers do not count events, so the total rate is integrated over their grids."""
    network = COURSES[task.work]
    events = np.trapezoid(network.total_rate(counts), task.times).sum()
    return float(events), {"mean_count": float(counts[network.watched].mean())}


@cache
def _roadrunner_of(work: str) -> Any:
    import roadrunner

    runner = roadrunner.RoadRunner(COURSES[work].sbml())
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    return runner


def _roadrunner(task: Task) -> Outcome:
    runner, names, courses = _roadrunner_of(task.work), list(COURSES[task.work].start), []
    runner.integrator.seed = task.seed + 1
    for _ in range(task.cycles):
        runner.reset()
        courses.append(np.array(runner.simulate(0, task.cycle_time, GRID + 1, names)))
    return _from_courses(task, dict(zip(names, np.moveaxis(courses, 2, 0), strict=True)))


def _rebop(task: Task, sparse: bool) -> Outcome:
    import rebop

    if task.work in COURSES:
        start, system, random = COURSES[task.work].start, COURSES[task.work].rebop(), np.random.default_rng(task.seed)
        runs = [system.run(start, task.cycle_time, GRID, rng=random, sparse=sparse) for _ in range(task.cycles)]
        return _from_courses(task, {name: np.array([run.variables[name].data for run in runs]) for name in start})
    p, system = task.model, rebop.Gillespie()
    into, out = _propensities(p)
    system.add_reaction(p["y0"] / p["tau"], [], ["Y"], 1 / p["tau"])
    system.add_reaction(into, ["W"], ["X", "N"])
    system.add_reaction(out, ["X"], ["W"])
    found = system.run({"Y": int(p["y0"]), "X": 1}, task.duration, PEER_GRID, rng=task.seed, sparse=sparse)
    return _from_grid(task, found["X"].values, found["N"].values)


@cache
def _gillespy2_solver(keywords: str) -> Any:
    import gillespy2 as g

    p, model = json.loads(keywords), g.Model()
    into, out = _propensities(p)
    starts = {"Y": int(p["y0"]), "W": 0, "X": 1, "N": 0}
    model.add_species([g.Species(name, initial_value=start, mode="discrete") for name, start in starts.items()])
    model.add_parameter([g.Parameter("gain", p["y0"] / p["tau"]), g.Parameter("loss", 1 / p["tau"])])
    model.add_reaction(
        [
            g.Reaction("birth", {}, {"Y": 1}, rate="gain"),
            g.Reaction("death", {"Y": 1}, {}, rate="loss"),
            g.Reaction("into", {"W": 1}, {"X": 1, "N": 1}, propensity_function=into),
            g.Reaction("out", {"X": 1}, {"W": 1}, propensity_function=out),
        ]
    )
    return g.SSACSolver(model=model, variable=False)


def _gillespy2(task: Task) -> Outcome:
    solver = _gillespy2_solver(json.dumps(task.model))
    step = max(round(task.duration / PEER_GRID), 1)
    task = task._replace(events=task.events * step * PEER_GRID / task.duration)
    solver.model.tspan = None  # the last run has left its own
    found = solver.run(t=step * PEER_GRID, increment=step, seed=task.seed + 1)[0]
    return _from_grid(task, found["X"], found["N"])


class Contender(NamedTuple):
    run: Callable[[Task], Outcome]
    works: Collection[str] = tuple(PAPER)
    needs: tuple[str, ...] = ()  # modules, or "avx512" or "release"
    environment: tuple[tuple[str, str], ...] = ()


AVX2_ONLY = (("NUMBA_CPU_NAME", "haswell"), ("NUMBA_CPU_FEATURES", "+avx2,+fma,+bmi,+bmi2,+lzcnt,+popcnt"))
PLAIN, ONE_CORE, TWO_CORES = "plain numba loop", "gpuswitch, 1 core", "gpuswitch, 2 cores"
RELEASE, CEILING = "earlier release, 1 core", "generator and logarithm alone"
NUMBA = "gpuswitch, numba backend, 1 core"
RELEASE_FOLDER = "GPUSWITCH_BENCH_RELEASE"  # in the environment
_on_one_core = partial(_gpuswitch, backend="cpu", threads=1)
CONTENDERS = {
    "GillesPy2, C++ solver": Contender(_gillespy2, needs=("gillespy2",)),
    "libroadrunner": Contender(_roadrunner, COURSES, ("roadrunner", "libsbml")),
    "rebop, dense": Contender(partial(_rebop, sparse=False), [*PAPER, *COURSES], ("rebop",)),
    "rebop, sparse": Contender(partial(_rebop, sparse=True), [*PAPER, *COURSES], ("rebop",)),
    PLAIN: Contender(_textbook, [*PAPER, RING]),
    NUMBA: Contender(partial(_gpuswitch, backend="numba", threads=1), [*PAPER, *TABLES]),
    f"{RELEASE}, AVX2 only": Contender(_on_one_core, PAPER, ("release", "avx512"), AVX2_ONLY),
    RELEASE: Contender(_on_one_core, WORKS, ("release",)),
    f"{ONE_CORE}, AVX2 only": Contender(_on_one_core, WORKS, ("avx512",), AVX2_ONLY),
    ONE_CORE: Contender(_on_one_core, WORKS),
    TWO_CORES: Contender(partial(_gpuswitch, backend="cpu", threads=2), WORKS),
    CEILING: Contender(_ceiling),
}


def serve(name: str) -> None:
    if "release" in CONTENDERS[name].needs:
        sys.path.insert(0, os.environ[RELEASE_FOLDER])
    for line in sys.stdin:
        began = time.perf_counter()
        events, estimates = CONTENDERS[name].run(Task(*json.loads(line)))
        rate = events / (time.perf_counter() - began)
        print(json.dumps({"rate": rate, "estimates": estimates, "megabytes": peak_megabytes()}), flush=True)


def peak_megabytes() -> float:
    """From /proc where there is one: on Linux, getrusage counts the parent's memory at the fork too."""
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    serve(sys.argv[1])
