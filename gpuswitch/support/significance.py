"""Z-scores, and the correction for making many tests at once. The checks of runs and of sweeps use them.

A *deviate* is the size of a z-score: how many standard deviations out a normal variable would lie to be as unlikely as
the outcome of a test. A *false alarm* is a correct run that fails. The correction is Sidak's, which is exact for
independent tests.
"""

import math

import numpy as np
from scipy import special

FALSE_ALARM = 1e-3  # the chance that a check fails a correct run


def normal_deviate(log_tail: np.ndarray) -> np.ndarray:
    """Return the deviate whose one-sided tail probability has this logarithm, or 0 for a probability over a half."""
    return np.abs(special.ndtri_exp(np.minimum(log_tail, math.log(0.5))))


def student_deviate(t: np.ndarray, groups: int) -> np.ndarray:
    """Return the deviate that is as unlikely as Student's `t`, whose variance was estimated from so many groups."""
    tail = special.stdtr(groups - 1, -np.abs(t))
    return normal_deviate(np.log(np.maximum(tail, 1e-300)))


def chance_of_worst(z: float, tests: int) -> float:
    """Return the chance that the worst of so many two-sided tests lies at least `z` out, by Sidak's bound."""
    chance_in_one = 2 * float(special.ndtr(-abs(z)))
    if chance_in_one == 1:
        return 1.0
    return -math.expm1(tests * math.log1p(-chance_in_one))  # 1 - (1 - chance)**tests, accurate for small chances


def chance_in_each(false_alarm: float, tests: int) -> float:
    """Return the false-alarm rate that each of so many independent tests may have, for `false_alarm` in all."""
    return -math.expm1(math.log1p(-false_alarm) / tests)


def limit_for(false_alarm: float, tests: int) -> float:
    """Return the deviate that the worst of so many two-sided tests exceeds with probability `false_alarm`."""
    return float(-special.ndtri(chance_in_each(false_alarm, tests) / 2))
