"""Detect that measured dwells are whole numbers of frames.

A *frame* is the time from one sample of a camera or a digitiser to the next. The readers of files, the tail fits and
the likelihood all call `chosen_frame`, and this is the only place where a frame is inferred from the dwells themselves.
A file that has a column of time stamps shows its frame directly; see `recordings/files/clock.py`.
"""

from typing import NamedTuple

import numpy as np

from gpuswitch.support.checks import real_number
from gpuswitch.support.errors import InputError

# The most frames that the shortest and the longest dwell may have. A finer grid is only the last digit printed.
MAX_FRAMES_IN_SHORTEST = 64
MAX_FRAMES_IN_LONGEST = 10**8
MIN_DWELLS = 8

# A dwell's *miss* is its distance from a whole number of frames, as a share of one frame. Printing or a jittering
# clock may cause a loose miss, which is allowed once enough different lengths rule out chance. Fewer must be exact.
EXACT_MISS = 1e-3
MIN_EXACT_LENGTHS = 3
LOOSE_MISS = 0.12
MIN_LOOSE_LENGTHS = 12
MAX_STATED_MISS = 0.25  # from a frame that the user or the source has stated
FLOAT32_ERROR = 1e-7  # the relative error of a frame that was once a float32


class FrameFit(NamedTuple):
    """A frame that has been fitted to the different lengths of dwells."""

    frame: float  # in the dwells' unit of time
    multiples: np.ndarray  # the nearest whole number of frames in each length
    miss: float  # the largest, as a share of one frame


def chosen_frame(given: float | None, known: float | None, durations: np.ndarray, detect: bool = True) -> float | None:
    """Decide on the frame of some dwells, or return None if their time is continuous.

    The frame that the user has `given` goes first, and 0 means that there is none. Next comes the one that is `known`
    from the source of the dwells. Either must fit the `durations`. With neither, it is detected, if `detect` allows.
    """
    stated = known if given is None else given
    if stated is None:
        return detect_frame(durations) if detect else None
    frame = real_number("frame", stated)
    if frame == 0:
        return None
    if durations.size:
        multiples = np.maximum(np.rint(durations / frame), 1)
        misses = np.abs(durations / frame - multiples)
        if misses.max() > MAX_STATED_MISS:
            worst = durations[misses.argmax()]
            raise InputError(f"a dwell of {worst:.10g} is no whole number of frames of {frame:.10g}")
    return frame


def detect_frame(durations: np.ndarray) -> float | None:
    """Return the longest time of which all durations are whole multiples, or None if that could be an accident."""
    lengths = np.unique(durations)
    if durations.size < MIN_DWELLS or lengths.size < MIN_EXACT_LENGTHS:
        return None
    for frames_in_shortest in range(1, MAX_FRAMES_IN_SHORTEST + 1):
        guess = lengths[0] / frames_in_shortest
        if lengths[-1] > MAX_FRAMES_IN_LONGEST * guess:
            return None
        fit = _fit_frame(lengths, guess)
        if fit is None:
            continue
        lengths_needed = MIN_EXACT_LENGTHS if fit.miss < EXACT_MISS else MIN_LOOSE_LENGTHS
        if np.unique(fit.multiples).size >= lengths_needed:
            return _rounded(fit, lengths)
    return None


def _fit_frame(lengths: np.ndarray, guess: float) -> FrameFit | None:
    """Refine a guess of the frame by least squares on sorted lengths. Return None if one of them does not fit.

    A rough frame would miscount the frames in a long dwell. So each round takes in lengths up to three times the
    longest so far, and these sharpen the frame for the next round.
    """
    frame = guess
    used = 0
    while used < lengths.size:
        longest = lengths[max(used - 1, 0)]
        in_reach = int(lengths.searchsorted(3 * longest, "right"))
        used = max(in_reach, used + 1)
        multiples = np.rint(lengths[:used] / frame)
        frame = float(multiples @ lengths[:used] / (multiples @ multiples))
        miss = np.abs(lengths[:used] / frame - multiples).max()
        if miss > LOOSE_MISS:
            return None
    return FrameFit(frame, multiples, miss)


def _rounded(fit: FrameFit, lengths: np.ndarray) -> float:
    """Round a fitted frame as a camera would have it: to the roundest time, or rate, that fits about as well."""
    tolerance = 1.5 * fit.miss + np.minimum(FLOAT32_ERROR * fit.multiples, 0.01)
    for digits in range(1, 13):
        round_time = float(f"{fit.frame:.{digits}g}")
        round_rate = float(f"{1 / fit.frame:.{digits}g}")
        for candidate in (round_time, 1 / round_rate):
            if (np.abs(lengths / candidate - fit.multiples) <= tolerance).all():
                return candidate
    return fit.frame
