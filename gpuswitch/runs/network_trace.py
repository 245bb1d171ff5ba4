"""The trace of a Network, for `trace`: its counts after every event of the direct kernel, from its starting counts."""

from functools import partial

import numpy as np

from gpuswitch.chains.program import Program
from gpuswitch.models.network import Network
from gpuswitch.runs.trace_events import DEFAULT_CYCLES, DEFAULT_EVENTS, MAX_EVENTS, EventLog, TimeCourse, log_events
from gpuswitch.sampler.direct.tables import DirectTables
from gpuswitch.sampler.pilot import timed_for
from gpuswitch.sampler.plain.follower import Follower
from gpuswitch.support.errors import InputError

OWN_NAMES = ("time", "x", "event")  # of a trace's Dataset, which no species may have
FORECAST_SAFETY = 1.5  # the factor by which a forecast must exceed the limit on events
FORECAST_SAMPLES = 4000  # about so many recent count vectors are extrapolated
FORECAST_STEPS = 32  # of the extrapolation


def trace_network(network: Network, duration: float | None, seed: int) -> TimeCourse:
    """Follow a network for `duration`, or by default for DEFAULT_CYCLES cycles or DEFAULT_EVENTS events."""
    names = [*network.species, *network.derived]
    for name in names:
        if name in OWN_NAMES:
            raise InputError(f"the species {name} clashes with a trace's own variable of that name; rename it")
    program = network.compile().program
    assert program is not None
    tables = _tables_for(program, duration)

    most_events = DEFAULT_EVENTS if duration is None else 3 * MAX_EVENTS // (len(names) + 3)
    check_forecast = None if duration is None else partial(_check_forecast, program, duration, most_events)
    time, _, counts = log_events(Follower(tables, seed, every_event=True), duration, most_events, check_forecast)
    _require_resolved(tables, time, counts)

    variables = _variables(program, names, counts)
    if duration is None:
        kept = _default_length(variables["x"]) if network.states else time.size
        time = time[:kept]
        variables = {name: values[:kept] for name, values in variables.items()}
        duration = float(time[-1]) or 1.0  # a trace with no event still has a length to draw
    return TimeCourse(time, variables, duration, tables.stream_version)


def _check_forecast(
    program: Program, duration: float, max_events: int, recent: list[EventLog], event_count: int
) -> None:
    """Raise InputError if the `recent` chunks show that a trace of this `duration` will exceed `max_events`.

    Counts with a steady trend are extrapolated, since they may slow the network. Nothing is raised if the network may
    come to rest: if no reaction can fire once the counts that fluctuate near zero have reached it.
    """
    stride = max(sum(chunk.time.size for chunk in recent) // FORECAST_SAMPLES, 1)
    counts = np.concatenate([chunk.counts[::stride] for chunk in recent]).astype(float)
    times = np.concatenate([chunk.time for chunk in recent])
    net_changes = counts[-1] - counts[0]
    spans = np.ptp(counts, axis=0)
    trends = np.where(np.abs(net_changes) > 0.8 * spans, net_changes, 0.0) / times.size  # per event

    def compute_total_rates(points: np.ndarray) -> np.ndarray:
        return program.values(program.rates, np.rint(points).clip(0)).sum(axis=1)

    may_reach_zero = (trends == 0) & (counts.min(axis=0) <= spans / 2)
    if not (compute_total_rates(np.where(may_reach_zero, 0.0, counts)) > 0).all():
        return
    remaining_events = FORECAST_SAFETY * max_events - event_count
    event_offsets = np.linspace(0, remaining_events, FORECAST_STEPS)
    rates = np.array([compute_total_rates(counts + offset * trends) for offset in event_offsets])
    if not (rates > 0).all():
        return
    mean_waits = (1 / rates).mean(axis=1)
    slowdown = (mean_waits[1:].mean() + np.ptp(mean_waits) / FORECAST_STEPS) / mean_waits[0]
    end_time = times[-1] + remaining_events * slowdown * np.ptp(times) / times.size
    if end_time < duration:
        raise InputError(
            f"duration={duration:g} needs more than the limit of {max_events:.1g} events: {event_count:.1g} events "
            f"reached only t = {times[-1]:.3g}; ask for a duration below {end_time / FORECAST_SAFETY:.2g}"
        )


def _tables_for(program: Program, duration: float | None) -> DirectTables:
    """Return tables whose unit of time suits the duration, or if there is none, 1e4 events at the starting rates."""
    tables = DirectTables.of(program, 2.0**-64, cycles=1, warmup=0, max_events=MAX_EVENTS)
    if duration is not None:
        return timed_for(tables, duration)
    return timed_for(tables, 1e4 / (tables.total_rate(program.start) or 1))


def _require_resolved(tables: DirectTables, time: np.ndarray, counts: np.ndarray) -> None:
    """Raise InputError if the trace has a mean wait below the kernel's unit of time, which would have stretched it.

    The unit follows from the duration. Only the counts before the shortest waits are looked at, and 1e4 at most.
    """
    is_brief = np.diff(time) < 100 * tables.time_unit
    suspects = counts[:-1][is_brief]
    suspects = suspects[:: len(suspects) // 10**4 + 1]
    fastest_rate = tables.program.values(tables.program.rates, suspects).sum(axis=1).max(initial=0.0)
    if fastest_rate * tables.time_unit > 0.5:
        raise InputError(
            f"this trace has waits of {1 / fastest_rate:.0e}, and one clock cannot time those over so long a duration; "
            "ask for one that is at most 1e21 times as long"
        )


def _variables(program: Program, names: list[str], counts: np.ndarray) -> dict[str, np.ndarray]:
    """Return the state `x`, if there are states, and the species and derived amounts, which have these `names`.

    `counts` are over (event, species).
    """
    # A million counts at a time bound the memory that evaluating takes.
    chunks = np.array_split(counts, counts.size // 10**6 + 1)
    values = np.vstack([program.values(program.derived + program.conditions, chunk) for chunk in chunks])
    derived, conditions = np.hsplit(values, [len(program.derived)])
    amounts = dict(zip(names, [*counts.T, *derived.T], strict=True))
    if not program.conditions:
        return amounts
    return {"x": _states(conditions > 0)} | amounts


def _states(holds: np.ndarray) -> np.ndarray:
    """Return the state whose condition held last, or -1 before either has, from the conditions over (event, state)."""
    events = np.arange(len(holds))
    last_holding = np.maximum.accumulate(np.where(holds.any(axis=1), events, -1))
    return np.where(last_holding < 0, -1, holds[last_holding, 1]).astype(np.int8)


def _default_length(states: np.ndarray) -> int:
    """Return how many entries of a trace to keep, so that it ends just before the switch after DEFAULT_CYCLES."""
    before_switches = np.flatnonzero(np.diff(states))
    if before_switches.size <= 2 * DEFAULT_CYCLES:
        return states.size
    return int(before_switches[2 * DEFAULT_CYCLES]) + 1
