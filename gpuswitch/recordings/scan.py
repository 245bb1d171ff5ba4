"""The search for the highest of several maxima of a likelihood, for the fits of `compare`.

The local optimiser stops at the nearest maximum, or on a plateau. So the likelihood is also evaluated along each
parameter's axis through that point, and the optimiser is run again from the best other maximum on those lines. This
finds the maximum from a start that is far off in one parameter. It is no global search.
"""

import math

import numpy as np

from gpuswitch.recordings.optimiser import maximise_locally
from gpuswitch.recordings.surface import HOPELESS, LikelihoodSurface, SurfacePoint, likeliest

# The shifts of a log parameter that are tried.
NARROW_SCAN = np.log([1 / 20, 1 / 4, 1, 4, 20])
WIDE_SCAN = np.log(10) * np.array([-9, -6, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6, 9])
LOOSE_ERROR = 0.5  # a log parameter with a larger standard error may be on a plateau, and gets the wide scan
LEAST_GAIN = 0.01  # in log-likelihood, for a maximum to count as higher
MAX_SCANS = 8
COMMON_SCAN = np.log(2) * np.arange(-8, 9)  # the shifts of all log parameters together
RESTARTS = np.log([1 / 8, 8])
DISTINCT = 3.0  # standard errors of some parameter, by which two maxima must differ to count as two


def maximise(surface: LikelihoodSurface, start: np.ndarray) -> SurfacePoint:
    """Return the highest maximum that is found from `start`, and from scans around each maximum on the way."""
    best = maximise_locally(surface, start)
    for scans_done in range(MAX_SCANS):
        is_loose = surface.covariance(best.theta).diagonal() > LOOSE_ERROR**2
        if scans_done == 0:
            # The first candidate is followed up even if it is lower, unless the model can hardly be solved there.
            worth_following = HOPELESS * surface.weights.sum() / 2
            centres = [best.theta, surface.start] if is_loose.any() else [best.theta]
        elif is_loose.any():
            worth_following = best.log_likelihood + LEAST_GAIN
            centres = [best.theta]
        else:
            break

        candidate = _best_other_maximum(surface, centres, is_loose, best.theta)
        if candidate is None or candidate.log_likelihood < worth_following:
            break
        other = maximise_locally(surface, candidate.theta)
        if other.log_likelihood < best.log_likelihood + LEAST_GAIN:
            break
        best = other
    return best


def rival_maximum(surface: LikelihoodSurface, best: SurfacePoint, thorough: bool) -> SurfacePoint | None:
    """Return the likeliest other maximum that is found by scaling all parameters together, or None.

    With missed events, a switch with slow rates may look just like one whose rates are so fast that most of its stays
    are missed. No single parameter's axis leads from the one to the other. A `thorough` search also runs the optimiser
    from larger and from smaller values where the scan shows no maximum.
    """
    line = [surface.point(surface.clip(best.theta + shift)) for shift in COMMON_SCAN]
    ends_and_middle = (line[0], line[len(line) // 2], line[-1])
    others = [point for point in _maxima_on_line(line) if all(point is not each for each in ends_and_middle)]
    starts = [likeliest(*others).theta] if others else []
    if thorough:
        starts += [surface.clip(best.theta + shift) for shift in RESTARTS]

    # The profiles would take a slightly higher rival for a better fit of the same maximum, so it is not recorded.
    best_found = surface.best_found
    maxima = [maximise_locally(surface, start) for start in starts]
    surface.best_found = best_found
    errors = np.sqrt(surface.covariance(best.theta).diagonal())
    rivals = [point for point in maxima if (np.abs(point.theta - best.theta) > DISTINCT * errors).any()]
    return likeliest(*rivals) if rivals else None


def _best_other_maximum(
    surface: LikelihoodSurface, centres: list[np.ndarray], is_loose: np.ndarray, known: np.ndarray
) -> SurfacePoint | None:
    """Return the highest maximum, other than the `known` one, along any axis through any of the centres."""
    maxima = []
    for centre in centres:
        for axis, loose in zip(np.eye(centre.size), is_loose, strict=True):
            shifts = WIDE_SCAN if loose else NARROW_SCAN
            maxima += _maxima_on_line([surface.point(surface.clip(centre + shift * axis)) for shift in shifts])
    others = [point for point in maxima if not np.allclose(point.theta, known, atol=1e-9)]
    return likeliest(*others) if others else None


def _maxima_on_line(line: list[SurfacePoint]) -> list[SurfacePoint]:
    """Return the points that are above the one before them, and not below the one after. The ends can count."""
    values = np.array([-math.inf, *(point.log_likelihood for point in line), -math.inf])
    is_maximum = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])
    return [line[index] for index in np.flatnonzero(is_maximum)]
