"""Likelihoods by other means than the package's, for small generators.

In a generator `q`, the first `size` configurations make up state 0 and the rest state 1. `first` is the state of a
record's first dwell, and `censored` says whether its first dwell and its last are censored.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

import gpuswitch as gs

STATES = ("open", "shut")


class Blocks(NamedTuple):
    """The four blocks of a generator, as seen from one state."""

    inner: np.ndarray  # within the state
    out: np.ndarray  # from it to the other state
    back: np.ndarray
    away: np.ndarray  # within the other state


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def scheme_of(q, size):
    return gs.Scheme.from_matrix(q, states={"open": list(range(size)), "shut": list(range(size, len(q)))})


def sequence(durations, first=0, censored=(False, False), states=STATES):
    """Return a recording of one record, whose states alternate."""
    complete = np.ones(len(durations), bool)
    if censored[0]:
        complete[0] = False
    if censored[1]:
        complete[-1] = False
    names = [states[(first + i) % 2] for i in range(len(durations))]
    return pd.DataFrame({"state": names, "duration": np.array(durations, float), "complete": complete})


def stationary(steps):
    """Return the stationary distribution of a matrix of transition probabilities."""
    size = len(steps)
    equations = np.vstack([steps.T - np.eye(size), np.ones(size)])
    return np.linalg.lstsq(equations, np.append(np.zeros(size), 1.0))[0]


def configurations_of(size, x):
    return slice(size) if x == 0 else slice(size, None)


def blocks(q, size, x):
    own = configurations_of(size, x)
    other = configurations_of(size, 1 - x)
    return Blocks(q[own, own], q[own, other], q[other, own], q[other, other])


def detector_steps(q, size, frame, least):
    """Return the transition matrix over one frame of the model and the detector together, and what each node shows.

    A node is a configuration, the state that the detector shows, and for how many frames that has been wrong.
    """
    one_frame = linalg.expm(q * frame)
    nodes = [(i, x, run) for i in range(len(q)) for x in (0, 1) for run in range(least)]
    steps = np.zeros((len(nodes), len(nodes)))
    for row, (i, x, run) in enumerate(nodes):
        for j in range(len(q)):
            true_state = 0 if j < size else 1
            if true_state == x:
                after = (j, x, 0)
            elif run + 1 < least:
                after = (j, x, run + 1)
            else:
                after = (j, true_state, 0)
            steps[row, nodes.index(after)] = one_frame[i, j]
    return steps, np.array([x for _, x, _ in nodes])


def filmed(q, size, frames, first, censored, frame, least=1):
    """Go frame by frame, through a detector that changes its mind after `least` frames of the other state in a row."""
    steps, shown = detector_steps(q, size, frame, least)
    vector = stationary(steps)
    if not censored[0]:
        vector = (vector * (shown != first)) @ steps * (shown == first)
        vector /= vector.sum()
    readings = np.repeat((first + np.arange(len(frames))) % 2, frames).tolist()
    if not censored[1]:
        readings.append(1 - readings[-1])
    log = 0.0
    for x in readings:
        vector = vector * (shown == x)
        log += np.log(vector.sum())
        vector = vector / vector.sum() @ steps
    return log


def continuous(q, size, durations, first, censored):
    """Multiply the dwells' matrix exponentials, for a perfect detector."""
    vector = stationary(np.eye(len(q)) + q / np.abs(q).max())[configurations_of(size, first)]
    if not censored[0]:
        start = blocks(q, size, first)
        vector = vector @ -start.inner / (vector @ start.out).sum()
    log = 0.0
    for i, time in enumerate(durations):
        here = blocks(q, size, (first + i) % 2)
        vector = vector @ linalg.expm(here.inner * time)
        ends_unseen = censored[1] and i == len(durations) - 1
        if not ends_unseen:
            vector = vector @ here.out
        log += np.log(vector.sum())
        vector = vector / vector.sum()
    return log


def resolved(q, size, durations, resolution):
    """Multiply the matrices of complete apparent dwells, the first in state 0, for a detector with a dead time."""
    states = [blocks(q, size, x) for x in (0, 1)]
    exits = [state.out @ linalg.expm(state.away * resolution) for state in states]  # into a dwell that is detected
    totals = [
        -np.linalg.solve(inner - (out - detected) @ np.linalg.solve(away, back), detected)
        for (inner, out, back, away), detected in zip(states, exits, strict=True)
    ]
    vector = stationary(totals[0] @ totals[1])
    log = 0.0
    for i, time in enumerate(durations):
        x = i % 2
        vector = vector @ apparent_survival(states[x], exits[x], time, resolution) @ exits[x]
        log += np.log(vector.sum())
        vector = vector / vector.sum()
    return log


def apparent_survival(state, exits, time, resolution):
    """Solve the delay equation exactly, as a sum over how many detected excursions are taken out again."""
    whole = np.block([[state.inner, state.out], [state.back, state.away]])
    n = len(state.inner)
    delayed = np.zeros(whole.shape)
    delayed[:n, n:] = -exits
    matrix = np.zeros((n, n))
    for k in range(1, int(time / resolution) + 1):
        chain = np.kron(np.eye(k), whole) + np.kron(np.eye(k, k=1), delayed)
        last_block = (k - 1) * len(whole)
        term = linalg.expm(chain * (time - k * resolution))[:n, last_block : last_block + n]
        matrix += term
        if k > 3 and np.abs(term).max() < 1e-16:
            break
    return matrix
