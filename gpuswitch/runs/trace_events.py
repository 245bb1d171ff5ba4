"""Collecting the events of one trajectory, which `tracing.py` and `network_trace.py` both do for `trace`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuswitch.sampler.direct.tables import NetworkFault
from gpuswitch.sampler.plain.follower import Follower
from gpuswitch.support.errors import InputError

MAX_EVENTS = 10**8  # 1.3 GB; a network gets fewer, by its number of species
# With no duration, a trace of a Scheme or a Network has about so many cycles, but no more events than this.
DEFAULT_CYCLES = 20
DEFAULT_EVENTS = 200_000
FIRST_FORECAST_EVENTS = 2**20  # the length of a trace is forecast after so many events, and at each doubling


class EventLog(NamedTuple):
    """A trajectory as its kernel saw it, at the start and after every event."""

    time: np.ndarray
    rows: np.ndarray  # by which a table kernel knows its configurations
    counts: np.ndarray  # a network's, over (event, species)


class TimeCourse(NamedTuple):
    """A trajectory in the model's terms, ready to become a Dataset."""

    time: np.ndarray  # of the start and of every event
    variables: dict[str, np.ndarray]  # the values from each of those times on
    duration: float
    stream_version: int


def log_events(
    follower: Follower,
    duration: float | None,
    most_events: int,
    check_forecast: Callable[[list[EventLog], int], None] | None = None,
) -> EventLog:
    """Follow trajectory 0 up to `duration`, or until no event can occur.

    More than `most_events` are an error. With no duration, the log ends after that many. `check_forecast` is
    called with the recent chunks and the number of events so far, and may raise that error early.
    """
    end = duration or np.inf
    start = follower.begin(0)
    parts = [EventLog(np.zeros(1), np.array([start.row], np.int32), start.counts[None])]
    now = 0.0
    events = 0
    next_forecast = FIRST_FORECAST_EVENTS
    try:
        for chunk in follower.chunks():
            times = np.cumsum(np.append(now, chunk.waits))  # one sum from the start, however the chunks are cut
            parts.append(EventLog(times[1:], chunk.rows, chunk.counts))
            now = times[-1]
            events += chunk.waits.size
            if now > end or (duration is None and events >= most_events):
                break
            if events > most_events:
                raise InputError(
                    f"this trace has passed {most_events:.1g} events at t = {now:.3g}; ask for a shorter one"
                )
            if check_forecast and events >= next_forecast:
                check_forecast(parts[len(parts) // 2 :], events)
                next_forecast *= 2
    except NetworkFault:
        if not follower.is_at_rest:
            raise

    time, rows, counts = (np.concatenate(each) for each in zip(*parts, strict=True))
    kept = most_events + 1 if duration is None else int(np.searchsorted(time, end, side="right"))
    return EventLog(time[:kept], rows[:kept], counts[:kept])
