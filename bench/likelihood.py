"""The cost of a likelihood, of a longer recording, and of a fit."""

import time
from collections.abc import Callable
from functools import partial
from itertools import count

import click
import pandas as pd

import gpuswitch as gs
from bench.calibration.recordings import MOTOR
from bench.reporting import hardware, print_table
from gpuswitch.models.switch import Switch

CH82 = gs.preset("ch82")
FILMED = {"frame": 0.01, "resolution": 0.05}
NUDGES = count(1)


def least_seconds(work: Callable[[], object], repeats: int) -> tuple[float, float]:
    """Return the least wall-clock time and the least processor time that the work took in so many repeats."""
    wall_times = []
    processor_times = []
    for _ in range(repeats):
        wall_start = time.perf_counter()
        processor_start = time.process_time()
        work()
        wall_times.append(time.perf_counter() - wall_start)
        processor_times.append(time.process_time() - processor_start)
    return min(wall_times), min(processor_times)


def recording_of(model: Switch, dwells: int, **detector: float) -> pd.DataFrame:
    """Return a recording of one cell with just so many dwells."""
    mean_cycle = sum(gs.exact(model)[state].mean() for state in model.states)
    duration = dwells * mean_cycle
    while True:
        recording = gs.record(model, duration, seed=1, progress=False, **detector)
        if len(recording) >= dwells:
            return recording[:dwells]
        duration *= 2


def fresh_likelihood(model: Switch, recording: pd.DataFrame) -> float:
    """Evaluate the likelihood with one parameter nudged, so that no cache has the model, as in a fit."""
    name, value = next(iter(model.parameters.items()))
    return gs.log_likelihood(model.replace(**{name: value * (1 + 1e-9 * next(NUDGES))}), recording)


def time_likelihoods() -> None:
    cases = [("ch82", CH82, 10**power, {"resolution": 1e-4}) for power in (4, 5, 6)]
    cases += [("motor(25)", MOTOR, 4000, detector) for detector in ({}, {"frame": 0.01}, {"resolution": 0.05}, FILMED)]
    cases += [("motor(25)", MOTOR, 10**power, detector) for detector in ({}, FILMED) for power in (5, 6)]
    rows = []
    for name, model, dwells, detector in cases:
        recording = recording_of(model, dwells, **detector)
        repeats = 10 if dwells <= 10**4 else 2
        times = least_seconds(partial(fresh_likelihood, model, recording), repeats)
        description = ", ".join(f"{key} {value:g} s" for key, value in detector.items()) or "perfect"
        rows.append([name, description, f"{dwells:,}", *(f"{1e3 * seconds:,.0f}" for seconds in times)])
    print_table(f"log_likelihood on {hardware()}", ["model", "detector", "dwells", "ms", "ms of CPU"], rows)


def time_fit() -> None:
    start = MOTOR.replace(tau=8, alpha=30, k=2)
    recording = recording_of(MOTOR, 4000, **FILMED)
    times = least_seconds(partial(gs.compare, start, recording, fit="tau,alpha,k"), repeats=1)
    title = "compare, with tau, alpha and k fitted to 2,000 filmed cycles with missed events"
    print_table(title, ["s", "s of CPU"], [[f"{seconds:.1f}" for seconds in times]])


@click.command(help=__doc__)
def main() -> None:
    time_likelihoods()
    time_fit()


if __name__ == "__main__":
    main()
