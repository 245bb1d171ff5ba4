"""Recordings made in the plainest way. Nothing here comes from the package, so a mistake cannot cancel."""

import math
import random
from bisect import bisect_right
from collections.abc import Callable
from itertools import groupby

import pandas as pd

STATES = ("cw", "ccw")
LEAD = 10.0  # seconds before and after a record, in which the detector runs too

History = list[tuple[int, float]]  # the state and the length of each dwell
Cell = Callable[[random.Random, float], History]  # simulates a given time, from a random moment of the steady state


def motor(kd: float, alpha: float = 40, y0: int = 25, tau: float = 15, k: float = 1.3) -> Cell:
    """Return a motor with the saturating rate law, simulated by Gillespie's method after a burn-in of 20 tau."""

    def cell(generator: random.Random, duration: float) -> History:
        time = -20 * tau
        dwell_start = 0.0
        x = 0
        y = y0
        history = []
        while True:
            drive = alpha / 2 * (0.5 - y / (y + kd))
            birth = y0 / tau
            death = y / tau
            switch = k * math.exp(drive if x == 0 else -drive)
            time += generator.expovariate(birth + death + switch)
            if time >= duration:
                return [*history, (x, duration - dwell_start)]
            draw = generator.random() * (birth + death + switch)
            if draw >= switch:
                y += 1 if draw < switch + birth else -1
                continue
            if time > 0:
                history.append((x, time - dwell_start))
                dwell_start = time
            x = 1 - x

    return cell


def coin(rates: tuple[float, float]) -> Cell:
    """Return a switch without memory, given the rate of leaving each state."""

    def cell(generator: random.Random, duration: float) -> History:
        x = 1 if generator.random() < rates[0] / sum(rates) else 0
        history = []
        while duration > 0:
            length = min(generator.expovariate(rates[x]), duration)
            history.append((x, length))
            duration -= length
            x = 1 - x
        return history

    return cell


def filmed(history: History, frame: float) -> History:
    """Read the state once a frame. The lengths that are returned are counts of frames."""
    edges = [0.0]
    for _, length in history:
        edges.append(edges[-1] + length)
    readings = [history[bisect_right(edges, number * frame) - 1][0] for number in range(int(edges[-1] / frame))]
    return [(x, len(list(run))) for x, run in groupby(readings)]


def with_dead_time(history: History, dead_time: float) -> History:
    """Join each event that is shorter than the dead time with its neighbours."""
    dwells = history[:1]
    for x, length in history[1:]:
        apparent_state, so_far = dwells[-1]
        if x == apparent_state or length < dead_time:
            dwells[-1] = (apparent_state, so_far + length)
        else:
            dwells.append((x, length))
    return dwells


def between(history: History, start: float, stop: float) -> History:
    """Return the part of a history that lies between two times."""
    time = 0.0
    inside = []
    for x, length in history:
        overlap = min(time + length, stop) - max(time, start)
        if overlap > 0:
            inside.append((x, overlap))
        time += length
    return inside


def recording(
    cells: list[Cell], generator: random.Random, duration: float, frame: float = 0.0, resolution: float = 0.0
) -> pd.DataFrame:
    """Watch each cell for `duration`, and return a table of dwells that says nothing of its detector."""
    unit = frame or 1.0  # of the lengths
    rows = []
    for number, cell in enumerate(cells):
        history = cell(generator, duration + 2 * LEAD)
        if frame:
            dwells = with_dead_time(filmed(history, frame), round(resolution / frame))
        else:
            dwells = with_dead_time(history, resolution)
        dwells = between(dwells, round(LEAD / unit), round((LEAD + duration) / unit))
        for place, (x, length) in enumerate(dwells):
            is_complete = 0 < place < len(dwells) - 1
            rows.append((number, STATES[x], length * unit, is_complete))
    return pd.DataFrame(rows, columns=["cell", "state", "duration", "complete"])
