"""The public function `sample`, and the steps of a run that it shares with `ensemble` and `resume`.

`sample_into` goes through them in order:

1. get a `Checkpoint`: a new one, by compiling the model and building a kernel's tables, or else the store's;
2. open the hardware, and refuse a run that would cost too much;
3. run the remaining trajectories, and save a checkpoint now and then if there is a store;
4. turn the last checkpoint into a Dataset, and publish that in the store.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gpuswitch.models.switch import Switch, require_states
from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.runs.dataset import run_attributes, run_dataset
from gpuswitch.runs.outlook import check_and_announce, unit_of
from gpuswitch.runs.run_doubts import known_doubts
from gpuswitch.sampler import cost
from gpuswitch.sampler.dispatch import Dispatcher
from gpuswitch.sampler.hardware import Hardware
from gpuswitch.sampler.kernels import (
    KernelChoice,
    chain_for_table_kernel,
    prepare_ensemble,
    prepare_with_chain,
    warn_of_unused_limit,
)
from gpuswitch.sampler.local import Pool
from gpuswitch.store.commit import Commit
from gpuswitch.store.files import Location
from gpuswitch.store.locations import open_files
from gpuswitch.store.view import write_view
from gpuswitch.store.writer import IfExists, Writer, if_exists, is_continuing
from gpuswitch.support.checks import given_or_fresh_seed, sample_count
from gpuswitch.support.doubts import warn_of
from gpuswitch.support.errors import InputError, StoreError
from gpuswitch.support.interrupts import deferred_interrupts
from gpuswitch.support.progress import Reporter, quiet_solver
from gpuswitch.support.wording import count

if TYPE_CHECKING:
    from distributed import Client

DEFAULT_SAMPLES = 10**8
DEFAULT_TRAJECTORIES = 10**5  # of an ensemble
# A costly scheme or network gets fewer samples by default: so many events of the birth-death kernel, or half a minute.
DEFAULT_WORK = 2e10
# What a store may hold, for messages.
A_KIND = {"run": "a run", "ensemble": "an ensemble", "sweep": "a sweep", "rates": "switching rates"}


@dataclass(frozen=True, eq=False)
class Request:
    """What a user has asked to be sampled. What is None is left to an existing store, or to the defaults."""

    model: Switch | None = None
    samples: int | None = None  # for an ensemble, trajectories
    seed: int | None = None
    choice: KernelChoice = field(default_factory=KernelChoice)
    times: np.ndarray | None = None  # given for an ensemble, and only then


def sample(
    model: Switch,
    samples: float | None = None,
    seed: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    out: Location | None = None,
    *,
    kernel: str = "auto",
    warmup: int | None = None,
    cycles_per_trajectory: int | None = None,
    max_events: int | None = None,
    devices: Sequence[int] | str | None = None,
    scheduler: str | Client | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Sample histograms of a switch's dwell times in both states, by exact stochastic simulation.

    Many independent trajectories are simulated event by event. Each counts a whole number of cycles, where a cycle is
    one dwell in each state, so no dwell is censored. The counts depend on the model, `seed`, `samples`, `kernel`,
    `warmup` and `cycles_per_trajectory` alone. The hardware, interruptions and extension change none of them.

    Parameters
    ----------
    model : Model, Scheme or Network
        The switch. A Network must have two states.
    samples : float, optional
        The number of dwells in each state, which is rounded up to whole trajectories. The default is 1e8, or fewer for
        a costly Scheme or Network, or the number that a resumed store was begun for.
    seed : int, optional
        The seed of the random numbers, from 0 to 2**64 - 1. By default one is drawn, and kept in `attrs["seed"]`.
    backend : {"auto", "cuda", "cpu", "numba"}, default "auto"
        The sampler, which changes no count. "cuda" runs on NVIDIA GPUs, "cpu" is vector code for the CPU, and "numba"
        is plain and slower code for the CPU. "auto" takes whichever would be done soonest on the machine.
    threads : int, optional
        The number of CPU threads. The default is one for each usable core.
    out : str or path-like, optional
        The path or URL of a Zarr store, in which progress is saved every few seconds and on Ctrl-C. By default nothing
        is written.
    kernel : {"auto", "table", "direct"}, default "auto"
        How an event is drawn. "table" looks it up, and starts each trajectory from the stationary distribution. It
        needs a model whose configurations can be enumerated. "direct" is for any Network: it computes the rates as
        it goes, and starts from the network's starting counts. "auto" takes "table" wherever it can.
    warmup : int, optional
        The burn-in: the cycles that each trajectory of the direct kernel discards. By default short pilot runs choose
        it. A positive value selects the direct kernel, and accepts a result for the regime of the starting counts.
    cycles_per_trajectory : int, optional
        The cycles that each trajectory counts: 1 to 4096 with the table kernel, and 2 to 5e8 with the direct kernel.
        The default follows from the cost of a cycle, and from the burn-in.
    max_events : int, optional
        The events that one dwell may take with the direct kernel. A trajectory that takes more is thought to have
        stopped switching, and stops the run. The default is at least 1e8, and at least the events of 10,000 mean
        cycles.
    devices : sequence of int or str, optional
        The GPUs to use, as indices, as a text such as "0,2", or as "all".
    scheduler : str or distributed.Client, optional
        A Dask scheduler's address, or a client, whose workers do the sampling. By default the local computer does.
    resume : bool, default False
        Whether to continue or extend the run in `out`, if there is one.
    overwrite : bool, default False
        Whether to replace the store in `out`, if there is one.
    progress : bool, optional
        Whether to report progress on stderr. By default only work that takes over two seconds does.

    Returns
    -------
    xarray.Dataset
        The run. Times are in the model's unit, and the bins have the coordinates `t_low`, `t` and `t_high`.

        - `counts`, `density` and its standard error `stderr` are over (state, bin).
        - `mean_dwell` and `occupancy`, the share of time, are over state. Each has a standard error, whose name ends in
          `_stderr`. A model with the states "cw" and "ccw" also has `cw_bias`.
        - `group_counts` has the histograms of 64 independent groups of trajectories. With the direct kernel,
          `early_counts` and `late_counts` have those of the first and the last tenth of each trajectory.
        - The attributes include `model`, `seed`, `samples`, `events`, `kernel` and `warnings`.

    Raises
    ------
    InputError
        If an argument is not valid, the run would take over 30 days, `out` exists and is neither resumed nor
        overwritten, or a network stops switching, comes to counts at which it makes no sense, or has a regime that no
        burn-in outlasts.
    StoreError
        If the store cannot be read or written.
    DeviceError
        If a GPU that was asked for cannot be used, or one gives wrong counts.

    Warns
    -----
    AccuracyWarning
        For each doubt about the result, such as too short a burn-in. They are also kept in `attrs["warnings"]`.
        If the counts are biased, `mean_dwell` and `occupancy` are NaN.

    See Also
    --------
    exact : The distribution that the histograms estimate.
    verify : A test of a run against that distribution.
    sweep : Runs over a grid of parameters.

    Notes
    -----
    Every event is a step of Gillespie's (1977) direct method, with no time step or leaping. For a Scheme or a Network,
    the table kernel chooses it by Walker's (1977) alias method. The random numbers come from the counter-based
    generator Philox4x32-10 of Salmon et al. (2011), so a trajectory is the same wherever it runs.

    References
    ----------
    D. T. Gillespie (1977), "Exact stochastic simulation of coupled chemical reactions", J. Phys. Chem. 81, 2340-2361.

    A. J. Walker (1977), "An efficient method for generating discrete random variables with general distributions",
    ACM Trans. Math. Softw. 3, 253-256.

    J. K. Salmon, M. A. Moraes, R. O. Dror and D. E. Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3",
    Proceedings of SC '11, doi:10.1145/2063384.2063405.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> run = gs.sample(gs.preset("fig1b"), samples=1e5, seed=1)
    >>> int(run.counts.sel(state="ccw").sum())
    100000
    >>> run.density.dims
    ('state', 'bin')
    """
    require_states(model)
    hardware = Hardware(backend, threads, devices, scheduler)
    policy = if_exists(resume, overwrite, out)
    total = None if samples is None else sample_count(samples)
    choice = KernelChoice(kernel, warmup, cycles_per_trajectory, max_events)
    return sample_into(out, policy, Request(model, total, seed, choice), hardware, Reporter(progress))


def sample_into(
    out: Location | None, policy: IfExists, request: Request, hardware: Hardware, reporter: Reporter
) -> xr.Dataset:
    """Start a run or an ensemble, or continue the one in the store `out` if `policy` allows, and return its Dataset.

    All that can refuse the request comes before the store is created or changed.
    """
    seed = given_or_fresh_seed(request.seed)
    files = None if out is None else open_files(out)
    has_earlier_work = files is not None and is_continuing(files, policy)

    with ExitStack() as stack:
        stack.enter_context(closing(reporter))
        stack.enter_context(quiet_solver(reporter.is_silent))
        writer: Writer | None = None
        if files is not None and has_earlier_work:
            writer = stack.enter_context(Writer(files, "require"))
            checkpoint = _stored_checkpoint(writer, request, None if request.seed is None else seed)
        else:
            checkpoint = _new_checkpoint(request, seed, reporter)
        early_doubts = _warn_before_sampling(request, checkpoint, reporter)

        if not checkpoint.finished:
            checkpoint.require_same_kernel()
            cost.require_countable(checkpoint.target_samples, checkpoint.events_per_sample)
            checkpoint.require_lasting_regime()
            pool = stack.enter_context(closing(hardware.open(cost.Demand.of(checkpoint.job()))))
            check_and_announce(checkpoint, pool, reporter)
            if files is not None and writer is None:
                writer = stack.enter_context(Writer(files, "overwrite" if policy == "overwrite" else "refuse"))
            with deferred_interrupts() as interrupts:
                checkpoint = _advance(checkpoint, pool, writer, reporter, interrupts)
            result = finish(checkpoint, writer)
        elif writer is not None and writer.committed.has_whole_view():
            result = run_dataset(checkpoint)  # the store is complete, and stays as it is
        else:
            result = finish(checkpoint, writer)
    warn_of(doubt for doubt in result.attrs["warnings"] if doubt not in early_doubts)
    return result


def _new_checkpoint(request: Request, seed: int, reporter: Reporter) -> Checkpoint:
    """Compile the model, build its kernel's tables, and return the checkpoint of a run that has not begun."""
    model = request.model
    assert model is not None, "only a stored run can be asked for without its model"
    compiled = model.compile()
    choice = request.choice
    if request.times is not None:
        prepared = prepare_ensemble(compiled, request.times, choice.max_events)
        return Checkpoint.new(model, prepared, seed, request.samples or DEFAULT_TRAJECTORIES)

    truncation = chain_for_table_kernel(compiled, choice)
    if truncation is not None:
        cost.require_countable(request.samples or 1, truncation.stationary.events_per_cycle)
    elif choice.warmup is None:
        reporter.note("direct kernel: a pilot is finding how long this network remembers its start")
    checkpoint = Checkpoint.new(model, prepare_with_chain(compiled, choice, truncation), seed, 1)
    return checkpoint.aimed_at(request.samples or min(DEFAULT_SAMPLES, affordable_samples(checkpoint)))


def affordable_samples(checkpoint: Checkpoint) -> int:
    """Return the power of ten of samples, 10 at least, that fits DEFAULT_WORK and stays well within one regime.

    The paper's Model gets DEFAULT_SAMPLES, whatever it costs.
    """
    if checkpoint.model.is_papers_model:
        return DEFAULT_SAMPLES
    within_work = DEFAULT_WORK / checkpoint.events_per_sample / checkpoint.tables.event_cost
    most = min(within_work, checkpoint.most_samples / 10)
    exponent = int(np.log10(most) + 1e-9)  # the offset keeps a round cost's last bit from deciding
    return 10 ** max(exponent, 1)


def _stored_checkpoint(writer: Writer, request: Request, seed: int | None) -> Checkpoint:
    """Return the store's checkpoint, aimed at the samples now asked for. Raise InputError if it is of another run."""
    name = writer.files.name
    stored_kind = writer.committed.manifest.kind
    wanted_kind = "run" if request.times is None else "ensemble"
    # A request with no model takes a run or an ensemble, whichever is there.
    if stored_kind in ("sweep", "rates") or (request.model is not None and stored_kind != wanted_kind):
        raise InputError(f"{name} holds {A_KIND[stored_kind]}, not {A_KIND[wanted_kind]}")

    checkpoint = checkpoint_in(writer.committed)
    if request.model is not None and request.model != checkpoint.model:
        raise InputError(f"{name} holds another model ({checkpoint.model})")
    if seed is not None and seed != checkpoint.seed:
        raise InputError(f"{name} has seed {checkpoint.seed}, not {seed}")
    stored_times = checkpoint.tables.grid_times
    if request.times is not None and (stored_times is None or not np.array_equal(request.times, stored_times)):
        raise InputError(f"{name} has other times")
    checkpoint = checkpoint.continued_with(request.choice, name)
    return checkpoint.aimed_at(checkpoint.target_samples if request.samples is None else request.samples)


def checkpoint_in(commit: Commit) -> Checkpoint:
    """Return the checkpoint in a store that holds a run or an ensemble."""
    return Checkpoint.from_blob(commit.blob(commit.manifest.kind))


def _warn_before_sampling(request: Request, checkpoint: Checkpoint, reporter: Reporter) -> list[str]:
    """Tell the user what is known already, so that a long run need not end first, and return the doubts raised."""
    if request.samples is not None and checkpoint.target_samples != request.samples:
        reporter.note(f"samples rounded up to {count(checkpoint.target_samples)}, a whole number of trajectories")
    warn_of_unused_limit(request.choice, checkpoint.tables)
    doubts = known_doubts(checkpoint)
    warn_of(doubts)
    return doubts


def _advance(
    checkpoint: Checkpoint, pool: Pool, writer: Writer | None, reporter: Reporter, interrupts: list[int]
) -> Checkpoint:
    """Sample until the target is reached, or a signal appears in `interrupts`, and return the last checkpoint.

    After a signal, or any error but the store's own, the batches that have come back are saved here.
    """
    _save(checkpoint, writer)
    dispatcher = Dispatcher(pool.workers)
    job = checkpoint.job()
    start = checkpoint
    unit = unit_of(checkpoint)

    def current() -> Checkpoint:
        return replace(start, progress=job.progress, seconds=start.seconds + dispatcher.seconds)

    reporter.update(checkpoint.samples_worth, checkpoint.target_samples, unit, 0)
    try:
        with closing(dispatcher.run(iter([job]))) as ticks:
            for _ in ticks:
                checkpoint = current()
                if interrupts or checkpoint.finished:
                    break
                reporter.update(checkpoint.samples_worth, checkpoint.target_samples, unit, dispatcher.seconds)
                if writer is not None and writer.is_due:
                    _save(checkpoint, writer, must_succeed=False)
    except StoreError:
        raise
    except BaseException:
        _save(current(), writer)
        raise
    if interrupts:
        _save(checkpoint, writer)
    return checkpoint


def _save(checkpoint: Checkpoint, writer: Writer | None, must_succeed: bool = True) -> None:
    """Commit a checkpoint to the store, if there is one. The store counts as unfinished until `finish` publishes it.

    Without `must_succeed`, a passing fault of the store is left for the next save to make up for.
    """
    if writer is None:
        return
    writer.stage(checkpoint.kind, checkpoint.to_blob())
    attributes = run_attributes(checkpoint) | {"finished": False}
    if must_succeed:
        writer.save(checkpoint.kind, attributes)
    else:
        writer.checkpoint(checkpoint.kind, attributes)


def finish(checkpoint: Checkpoint, writer: Writer | None) -> xr.Dataset:
    """Return a finished run's Dataset. If there is a store, save the run and publish its arrays for Zarr readers."""
    _save(checkpoint, writer)
    result = run_dataset(checkpoint)
    if writer is not None:
        writer.publish(lambda put: write_view(put, result))
    return result
