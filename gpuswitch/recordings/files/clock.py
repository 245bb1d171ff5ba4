"""Find the frame of a camera or a digitiser from a column of time stamps.

A *frame* is the time from one sample to the next. Frames are returned in the unit of the stamps, to six digits. There
are two rules, because they serve different needs:

- `usual_step`, for a column of states (`by_row`, `roles`). The record is cut at any long step, so the odd steps may
  have any length. But there must be few, or the rows are events and not frames.
- `grid_step`, for traces (`traces`). Every value is placed on a grid, so every step must be whole frames. But nearly
  half of them may skip frames.

Neither looks at the lengths of dwells. A file without time stamps gets its frame from `analysis/frames.py`.
"""

import numpy as np

JITTER = 0.25  # how far a step may be from one frame, as a share of it
MOSTLY = 0.9  # the share of a column's rows that must follow a pattern for the column to have it


def usual_step(steps: np.ndarray) -> float | None:
    """Return the frame if nearly all steps between time stamps are equal, and otherwise None."""
    if steps.size < 2:
        return None
    median = np.median(steps)
    is_regular = np.abs(steps - median) < JITTER * median
    if is_regular.mean() < MOSTLY:
        return None
    return _to_six_digits(steps[is_regular].mean())


def grid_step(times: np.ndarray) -> float | None:
    """Return the frame if time stamps rise by whole frames, most often by one, and otherwise None."""
    steps = np.diff(times)
    if steps.size < 2 or not (steps > 0).all():
        return None
    rough_frame = steps[steps < 1.5 * np.median(steps)].mean()
    multiples = np.rint(steps / rough_frame)
    frame = float(steps.sum() / max(multiples.sum(), 1))
    are_mostly_single = (multiples == 1).mean() > 0.5
    are_whole = np.abs(steps / frame - multiples).max() < 1.6 * JITTER and multiples.min() >= 1
    return _to_six_digits(frame) if are_mostly_single and are_whole else None


def _to_six_digits(frame: float) -> float:
    return float(f"{frame:.6g}")
