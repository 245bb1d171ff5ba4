"""How often `compare`'s confidence intervals hold the truth, and how often its tests reject a true model."""

import random
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gpuswitch as gs
from bench.calibration.recordings_plain import coin, motor, recording
from bench.calibration.seeds import over_seeds
from bench.reporting import print_table
from gpuswitch.models.switch import Switch

RECORDS = 100
KD = 25 * 3.06 / 2.59
MOTOR = gs.Model("saturating", y0=25, kd=KD, tau=15, alpha_plus=40, alpha_minus=40, k_plus=1.3, k_minus=1.3)
COIN = gs.Scheme({"cw": ["A"], "ccw": ["B"]}, {"A -> B": "a", "B -> A": "b"}, {"a": 0.2, "b": 0.2})


class Case(NamedTuple):
    """A kind of recording, and how it is fitted."""

    make_recording: Callable[[random.Random], pd.DataFrame]
    model: Switch
    truth: dict[str, float]  # the true values of the parameters that are fitted
    options: dict[str, Any]  # passed on to `compare`


def scattered(generator: random.Random) -> pd.DataFrame:
    """Record ten motors whose kd scatters by 15%."""
    return recording([motor(KD * generator.lognormvariate(0, 0.15)) for _ in range(10)], generator, 150)


def one_motor(**detector: float) -> Callable[[random.Random], pd.DataFrame]:
    """Return a function that records one motor for 900 s with this detector."""
    return partial(recording, [motor(KD)], duration=900, **detector)


ALPHA = {"alpha": 40.0}
CASES = {
    "600 records of 30 s": Case(partial(recording, [coin((0.2, 0.2))] * 600, duration=30), COIN, COIN.parameters, {}),
    "10 cells, 15% scatter in kd": Case(scattered, MOTOR, ALPHA, {"per_cell": "kd"}),
    "filmed at 100 Hz": Case(one_motor(frame=0.01), MOTOR, ALPHA, {}),
    "dead time of 50 ms": Case(one_motor(resolution=0.05), MOTOR, ALPHA, {"resolution": 0.05}),
    "filmed, with that dead time": Case(one_motor(frame=0.01, resolution=0.05), MOTOR, ALPHA, {"resolution": 0.05}),
    "10 cells alike": Case(partial(recording, [motor(KD)] * 10, duration=150), MOTOR, ALPHA | {"tau": 15}, {}),
    "without order": Case(partial(recording, [motor(KD)], duration=3000), MOTOR, ALPHA, {"ordered": False}),
    "wrong: that scatter ignored": Case(scattered, MOTOR, {}, {}),
    "wrong: that dead time ignored": Case(one_motor(resolution=0.05), MOTOR, ALPHA, {}),
}


def outcome(name: str, seed: int) -> list[float]:
    """Fit one recording, starting 30% below the truth.

    Return 1 or 0 for whether each interval holds the truth, and then the p-values of the fit and of the cells.
    """
    make_recording, model, truth, options = CASES[name]
    start = model.replace(**{parameter: 0.7 * value for parameter, value in truth.items()})
    dwells = make_recording(random.Random(seed))
    found = gs.compare(start, dwells, list(truth), seed=seed, progress=False, **options)
    held = [float(each.low < truth[parameter] < each.high) for parameter, each in found.estimates.items()]
    return [*held, found.p_value, found.heterogeneity]


def row(name: str, outcomes: np.ndarray) -> list[object]:
    """Return a case's line of the table, from its outcomes over (seed, result)."""
    *held, fit_p_values, cell_p_values = outcomes.T
    coverage = ", ".join(
        f"{parameter} {hits.sum():.0f}" for parameter, hits in zip(CASES[name].truth, held, strict=True)
    )
    return [name, coverage, rejections(fit_p_values), rejections(cell_p_values)]


def rejections(p_values: np.ndarray) -> int | str:
    """Count the p-values below 0.05. A test that was never made gets a blank."""
    if np.isnan(p_values).all():
        return ""
    return int((p_values < 0.05).sum())


def main() -> None:
    header = ["recording", "95% confidence interval holds", "goodness of fit below 0.05", "cells differ, below 0.05"]
    rows = [row(name, over_seeds(outcome, RECORDS, name)) for name in CASES]
    print_table(f"compare: counts among {RECORDS} recordings", header, rows)
