"""The input files that the Python calls and the commands both read."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import gpuswitch as gs
from bench.mass_action import VILAR, MassAction, mixer
from tests.helpers import SWITCHES, recording

FRAME_SECONDS = 1e-4


def write_network(name: str, path: Path) -> None:
    network = SWITCHES[name]
    lines = [f"reactions = {json.dumps(network['reactions'])}"]
    for table in ("species", "states"):
        lines += [f"[{table}]", *(f"{key} = {json.dumps(value)}" for key, value in network[table].items())]
    path.write_text("\n".join(lines))


def write_sbml(network: MassAction, path: Path) -> None:
    path.write_text(network.sbml())


def simulate_level_trace(frame_count: int) -> np.ndarray:
    """Return two levels with a mean dwell of 100 frames, and white noise of a quarter of the step."""
    random = np.random.default_rng(1)
    return np.cumsum(random.random(frame_count) < 0.01) % 2 + random.normal(0, 0.25, frame_count)


def write_level_trace(frame_count: int, path: Path) -> None:
    pd.DataFrame({"current": simulate_level_trace(frame_count)}).to_csv(path, index=False, float_format="%.4f")


def write_dwells(cycle_count: int, path: Path) -> None:
    pd.DataFrame(recording(gs.preset("fig1b"), cycle_count, seed=1)).to_csv(path, index=False)


WRITERS: dict[str, Callable[[Path], None]] = {
    **{f"{name.replace(' ', '-')}.toml": partial(write_network, name) for name in SWITCHES},
    "vilar.xml": partial(write_sbml, VILAR),
    "900-reactions.xml": partial(write_sbml, mixer(900)),
    "trace-1e4.csv": partial(write_level_trace, 10**4),
    "trace-3e6.csv": partial(write_level_trace, 3 * 10**6),
    "dwells-1e3.csv": partial(write_dwells, 10**3),
    "dwells-1e5.csv": partial(write_dwells, 10**5),
}


def write_input(name: str, directory: str) -> Path:
    path = Path(directory, name)
    WRITERS[name](path)
    return path
