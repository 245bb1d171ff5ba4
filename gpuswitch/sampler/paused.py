"""Trajectories that have paused between two events, in a form that every backend can go on with and a store can keep.

They are a numpy array of records, one for each trajectory, in rising order of their numbers. A trajectory pauses only
after a whole *block* of random numbers, which serves two events. A *stage* is a dwell, or an ensemble's interval
between two times. The fields are part of the format of stores:

trajectory
    Its number.
blocks
    How many it has drawn. With none it has not begun, and only its number and `stages_left` have a meaning.
watched
    A value that `blocks` has had during the present stage. It shows a trajectory that has stopped switching, and no
    count depends on it.
stages_left
    With the present one. The state is 1 while an even number of dwells is left.
row
    The configuration, as a table kernel's tables number it. It is 0 with the direct kernel.
time, carry
    The time since the stage began, in the kernels' unit, and what rounding has dropped from that.
counts
    Of each species, with the direct kernel.
"""

import numpy as np

from gpuswitch.sampler.tables import Tables

type Paused = np.ndarray


def not_begun(tables: Tables, numbers: np.ndarray) -> Paused:
    """Return the records of the trajectories with these numbers, as they are before their first event."""
    fields = [
        ("trajectory", "<u8"),
        ("blocks", "<u8"),
        ("watched", "<u8"),
        ("stages_left", "<u4"),
        ("row", "<u4"),
        ("time", "<f4"),
        ("carry", "<f4"),
        ("counts", "<i4", (tables.species,)),
    ]
    paused = np.zeros(len(numbers), np.dtype(fields))
    paused["trajectory"] = numbers
    paused["stages_left"] = tables.stages
    return paused


def joined(*parts: Paused) -> Paused:
    """Put the records of different trajectories together, in the order of their numbers."""
    whole = np.concatenate(parts)
    return whole[np.argsort(whole["trajectory"], kind="stable")]


def from_words(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the 64-bit numbers that a kernel keeps as two 32-bit words each."""
    return low.astype(np.uint64) | (high.astype(np.uint64) << np.uint64(32))


def to_words(numbers: np.ndarray) -> np.ndarray:
    """Split 64-bit numbers into 32-bit words, over (word, number), with the low word first."""
    return np.stack([numbers, numbers >> np.uint64(32)]).astype(np.uint32)
