"""Warnings about a result or a request, raised at every call and at the user's own line.

A *doubt* is a sentence that says why a result may be less accurate than it looks. Code that finds one returns it, and
it is kept with the result. Only the public functions raise it as a warning, so no cache can swallow it.
"""

import inspect
import warnings
from collections.abc import Iterable
from types import FrameType

from gpuswitch.support.errors import AccuracyWarning


def warn_of(doubts: Iterable[str]) -> None:
    """Raise each doubt as an AccuracyWarning."""
    for doubt in doubts:
        _warn(doubt, AccuracyWarning)


def warn_of_unused(option: str, reason: str) -> None:
    """Warn that an option has no effect. Refusing it would stop programs that pass it and work."""
    _warn(f"{option} has no effect: {reason}", UserWarning)


def _warn(message: str, category: type[Warning]) -> None:
    """Raise a warning at the line from which the user called gpuswitch."""
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back is not None and _module_of(frame).startswith("gpuswitch."):
        frame = frame.f_back
    # warnings.warn would show a message only once for each line, and so hide it from the second call in a loop.
    warnings.warn_explicit(message, category, frame.f_code.co_filename, frame.f_lineno, _module_of(frame))


def _module_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")
