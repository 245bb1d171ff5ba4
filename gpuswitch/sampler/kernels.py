"""Choosing the kernel that samples a model, and building its tables.

There are three kernels, of which users know the first two as "table":

- the birth-death kernel, for the paper's Model;
- the alias kernel, for a Scheme, or a Network whose configurations can be enumerated. Unless the user asks for this
  kernel, the enumeration is only a brief one;
- the direct kernel, for any Network. It has no stationary distribution to start from, and so needs a burn-in. The
  *pilot*, a few short trial runs, finds how long that must be.

Runs, sweeps and simulated recordings all begin with `prepare`. A *cycle* is one dwell in each state, and a *doubt* is a
sentence that warns of a limit to a result's accuracy.
"""

import math
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from gpuswitch.chains.compiled import CompiledModel, brief_enumeration
from gpuswitch.chains.enumeration import NotEnumerable
from gpuswitch.chains.regime_messages import TransientRegime
from gpuswitch.chains.stationary import SolvedChain, Truncation, saturating_exp
from gpuswitch.sampler import pilot
from gpuswitch.sampler.alias_tables import SLOT_SHIFT, AliasTables, alias_tables
from gpuswitch.sampler.birth_death_tables import BirthDeathTables, birth_death_tables
from gpuswitch.sampler.cpu import step as table_step
from gpuswitch.sampler.direct.tables import MAX_CYCLES, DirectTables, EnsembleTables, ensemble_units
from gpuswitch.sampler.tables import MIN_EVENTS_PER_TRAJECTORY, Tables
from gpuswitch.sampler.trial import Trial
from gpuswitch.support.checks import one_of, whole_number
from gpuswitch.support.doubts import warn_of_unused
from gpuswitch.support.errors import InputError
from gpuswitch.support.progress import solving
from gpuswitch.support.types import Json
from gpuswitch.support.wording import scientific

KERNELS = ("auto", "table", "direct")
STREAM_VERSIONS = ", ".join(str(each.stream_version) for each in (BirthDeathTables, AliasTables, DirectTables))
# By default, a trajectory has stopped switching if a dwell outlasts so many events, and those of so many mean cycles.
STALL_EVENTS = 10**8
STALL_CYCLES = 10**4
HIGHEST_EVENT_LIMIT = 2**62
COSTLY_TRAJECTORY_EVENTS = 1e5  # 1e5 such trajectories are a minute on a core
MAX_SLOTS = 2 ** (32 - SLOT_SHIFT)  # that the alias kernel can address
MAX_SUMS = 400_000  # of an ensemble: its times, multiplied by the columns of its tally


@dataclass(frozen=True)
class KernelChoice:
    """The checked arguments of `sample` that concern the kernel. What is None follows from the model."""

    kernel: str = "auto"
    warmup: int | None = None
    cycles_per_trajectory: int | None = None
    max_events: int | None = None

    def __post_init__(self) -> None:
        one_of("kernel", self.kernel, KERNELS)
        self._check_whole("warmup", 0, MAX_CYCLES)
        self._check_whole("cycles_per_trajectory", 1, MAX_CYCLES)
        self._check_whole("max_events", 1, HIGHEST_EVENT_LIMIT)
        if self.kernel == "table" and self.warmup:
            raise InputError(
                "a warmup is for the direct kernel; the table kernel starts from the stationary distribution"
            )

    def _check_whole(self, name: str, low: int, high: int) -> None:
        """Check a field that was given, and make it an int, since users may write 1e6."""
        value = getattr(self, name)
        if value is not None:
            object.__setattr__(self, name, whole_number(name, value, low, high))

    @property
    def given(self) -> Json:
        """The arguments that the user has set, by name."""
        return {name: value for name, value in asdict(self).items() if value not in (None, "auto")}

    @property
    def asks_for_direct(self) -> bool:
        """Whether the user has asked for the direct kernel, by its name or by setting a burn-in."""
        return self.kernel == "direct" or bool(self.warmup)


class Prepared(NamedTuple):
    """A model that is ready to be sampled, and what was learned about it on the way."""

    compiled: CompiledModel
    tables: Tables
    events_per_cycle: float  # for an ensemble, per trajectory
    cut_error: float = 0.0  # the share of cycles that truncating the state space may change
    departures: float = 0.0  # per cycle, to a regime that the run is not about
    doubts: tuple[str, ...] = ()


def prepare(model: CompiledModel, choice: KernelChoice = KernelChoice()) -> Prepared:
    """Choose the kernel for a model's dwells, and build its tables."""
    return prepare_with_chain(model, choice, chain_for_table_kernel(model, choice))


def chain_for_table_kernel(model: CompiledModel, choice: KernelChoice) -> Truncation | None:
    """Return the model's solved chain if a table kernel is to sample it, or None if the direct kernel is."""
    if choice.asks_for_direct:
        if model.program is None:
            kind = "Scheme" if model.birth_death is None else "Model"
            raise InputError(f"the direct kernel and its warmup are for a Network; a {kind} needs neither")
        return None
    try:
        with brief_enumeration(choice.kernel != "table"):
            return model.truncation()
    except NotEnumerable as error:
        if choice.kernel == "table":
            raise NotEnumerable(f"the table kernel cannot be used: {error}") from None
        return None


def prepare_with_chain(model: CompiledModel, choice: KernelChoice, truncation: Truncation | None) -> Prepared:
    """Do the rest of `prepare`, for a caller that has the answer of `chain_for_table_kernel` already."""
    if truncation is None:
        return prepare_direct_kernel(model, choice)
    return _prepare_table_kernel(model, choice, truncation)


def _prepare_table_kernel(model: CompiledModel, choice: KernelChoice, truncation: Truncation) -> Prepared:
    """Build the tables of the birth-death kernel or of the alias kernel."""
    chain = truncation.stationary
    if model.birth_death is None and 2 * chain.rates.nnz >= MAX_SLOTS:  # a jump takes up to two slots
        raise InputError(f"the table kernel cannot hold {chain.size:,} configurations; use the direct kernel")
    tables = alias_tables(chain) if model.birth_death is None else birth_death_tables(chain)
    cycles = choice.cycles_per_trajectory
    if cycles is not None:
        if cycles > table_step.MAX_CYCLES:
            raise InputError(
                f"the table kernel takes up to {table_step.MAX_CYCLES} cycles_per_trajectory, not {cycles}"
            )
        tables = replace(tables, cycles=cycles)
    _require_within_limit(choice.max_events, chain.events_per_cycle / 2, "a dwell")
    with brief_enumeration(choice.kernel != "table"):
        doubts = model.doubts()
    return Prepared(model, tables, chain.events_per_cycle, truncation.error, truncation.departures, doubts)


class _CycleSize(NamedTuple):
    """How long a network's mean cycle is, in time and in events."""

    time: float
    events: float
    events_in_longest_dwell: float = 0.0  # where that is known

    @classmethod
    def of_chain(cls, chain: SolvedChain) -> Self:
        return cls(saturating_exp(-chain.log_flux), chain.events_per_cycle, chain.events_in_longest_dwell)

    @classmethod
    def of_trial(cls, trial: Trial) -> Self:
        return cls(trial.cycle_time, trial.events_per_cycle)


@lru_cache(maxsize=256)
@solving()
def prepare_direct_kernel(model: CompiledModel, choice: KernelChoice) -> Prepared:
    """Build the tables of the direct kernel. They are cached, since the pilot may take a minute."""
    if choice.cycles_per_trajectory == 1:
        raise InputError("the direct kernel needs 2 or more cycles_per_trajectory, to compare early dwells with late")
    truncation, doubts = known_from_enumeration(model, choice)
    # The unit of time, the cycles and the burn-in are all replaced below.
    limit = choice.max_events or pilot.SCOUT_EVENTS
    draft = DirectTables.of(model.dwell_program(), 2.0**-64, cycles=1, warmup=0, max_events=limit)
    if truncation is None:
        cycle = _CycleSize.of_trial(pilot.scout(draft, may_raise_limit=choice.max_events is None))
    else:
        cycle = _CycleSize.of_chain(truncation.stationary)
    _require_within_limit(choice.max_events, cycle.events / 2, "a dwell")

    if choice.warmup is None:
        is_regime_known = truncation is not None and truncation.departures > 0
        burn_in = pilot.find_burn_in(_suited_to(cycle, draft, choice), cycle.events, is_regime_known)
        if truncation is None and burn_in.trial is not None:
            cycle = _CycleSize.of_trial(burn_in.trial)  # a longer trial than the scout's
    else:
        burn_in = pilot.check_burn_in(_suited_to(cycle, draft, choice), cycle.events, choice.warmup)
    # Where enumeration has named another regime, it knows more about it than the pilot does.
    distant_regimes = () if doubts else burn_in.distant_regimes

    cycles = choice.cycles_per_trajectory or _cycles_to_count(burn_in.cycles, cycle.events)
    return Prepared(
        compiled=model,
        tables=replace(_suited_to(cycle, draft, choice), warmup=burn_in.cycles, cycles=cycles),
        events_per_cycle=cycle.events,
        departures=0.0 if truncation is None else truncation.departures,
        doubts=(*doubts, *burn_in.slow_changes, *distant_regimes),
    )


def known_from_enumeration(model: CompiledModel, choice: KernelChoice) -> tuple[Truncation | None, tuple[str, ...]]:
    """Return the solved chain, if it has one, of a network that the direct kernel is to sample, and its doubts.

    What enumeration proves to be wrong with the network is raised.
    """
    if not choice.asks_for_direct:
        return None, ()  # the direct kernel was chosen because enumeration has failed
    try:
        with brief_enumeration():
            return model.truncation(), model.doubts()
    except NotEnumerable:
        return None, ()
    except TransientRegime as error:
        if choice.warmup is None:
            raise
        return None, (str(error),)  # the user has said which cycles are wanted


def _suited_to(cycle: _CycleSize, tables: DirectTables, choice: KernelChoice) -> DirectTables:
    """Return the tables with bins, and a limit on a dwell's events, that suit cycles of this size."""
    stall = max(STALL_EVENTS, STALL_CYCLES * cycle.events, 100 * cycle.events_in_longest_dwell)
    limit = choice.max_events or int(min(stall, HIGHEST_EVENT_LIMIT))
    return pilot.timed_for(tables, cycle.time).with_max_events(limit)


def _cycles_to_count(burn_in: int, events_per_cycle: float) -> int:
    """Return the default number of cycles that a trajectory of the direct kernel counts after its burn-in.

    A burn-in should be a small part of the work. But a GPU needs 1e5 trajectories to be full, and with costly ones a
    run has few. Those count only as many cycles as they discard, which at worst doubles the work.
    """
    is_costly = burn_in > 100 or 4 * burn_in * events_per_cycle > COSTLY_TRAJECTORY_EVENTS
    factor = 1 if is_costly else 4
    least = max(burn_in * factor, MIN_EVENTS_PER_TRAJECTORY / events_per_cycle, 10)
    return min(_round_up(least), MAX_CYCLES)


def _round_up(number: float) -> int:
    """Round up to 1, 2 or 5 times a power of ten, so that round numbers of samples are whole trajectories."""
    number *= 1 - 1e-9  # or a round number would go up on one machine and not on another, by its last bit
    power = 10 ** math.floor(math.log10(number))
    return next(digit * power for digit in (1, 2, 5, 10) if digit * power >= number)


def prepare_ensemble(network: CompiledModel, times: np.ndarray, max_events: int | None) -> Prepared:
    """Build the direct kernel's tables for an ensemble at these rising times, and measure a trajectory's cost."""
    last_time = times[-1]
    if last_time and not pilot.SHORTEST_TIME < last_time < pilot.LONGEST_TIME:
        raise InputError(f"the last time, {last_time:g}, is beyond the direct kernel's range")
    time_unit, time_units = ensemble_units(times)
    tables = EnsembleTables.of(
        network.ensemble_program(),
        time_unit,
        cycles=1,
        max_events=max_events or pilot.SCOUT_EVENTS,
        times=times,
        time_units=time_units,
    )
    _, columns, _ = tables.tally_shape
    if times.size * columns > MAX_SUMS:
        raise InputError(f"this network can be followed at {MAX_SUMS // columns:,} times at most")

    events = pilot.events_per_trajectory(tables)  # with one for each time of the grid
    _require_within_limit(max_events, events / times.size - 1, "the way from one time to the next")
    limit = max_events or int(min(max(STALL_EVENTS, 100 * events), HIGHEST_EVENT_LIMIT))
    return Prepared(network, tables.with_max_events(limit), events)


def _require_within_limit(max_events: int | None, events: float, stage: str) -> None:
    """Raise InputError if a `stage` of a trajectory takes more events on average than the user allows.

    The kernels would not always notice: the table kernels do not watch the limit, and the direct kernel looks only now
    and then.
    """
    if max_events is not None and events > max_events:
        raise InputError(
            f"{stage} takes {scientific(events)} events on average, which is more than the {max_events:,} that are "
            "allowed; raise max_events"
        )


def warn_of_unused_limit(choice: KernelChoice, tables: Tables) -> None:
    """Warn if the user has set `max_events` for a kernel that does not watch it."""
    if choice.max_events is not None and not tables.can_stall:
        warn_of_unused("max_events", "the table kernel cannot stall, and the cost of its cycles is known beforehand")


def latest_stream(model: CompiledModel) -> int:
    """Return the highest stream version among the kernels that can sample this kind of model.

    A new stream takes the next free number, so a change in any of those kernels changes this.
    """
    if model.birth_death is not None:
        return BirthDeathTables.stream_version
    if model.program is None:
        return AliasTables.stream_version
    return max(AliasTables.stream_version, DirectTables.stream_version)


def restored_tables(model: CompiledModel, header: Json, arrays: dict[str, np.ndarray]) -> Tables:
    """Rebuild tables from what `Tables.to_parts` gave. The names of the arrays tell which kernel they are for."""
    fields: Json = {**header, **arrays}
    if "times" in arrays:
        return EnsembleTables.restored(model.ensemble_program(), **fields)
    if "constants" in arrays:
        return DirectTables.restored(model.dwell_program(), **fields)
    if "starts" in arrays:
        return AliasTables(**fields)
    return BirthDeathTables(**fields)
