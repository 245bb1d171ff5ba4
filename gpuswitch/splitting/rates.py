"""The public function `switching_rates`, and the steps that it shares with `resume`: the pilot, the run, the store."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from gpuswitch.chains.as_program import program_of
from gpuswitch.chains.compiled import brief_enumeration
from gpuswitch.chains.enumeration import NotEnumerable
from gpuswitch.chains.expression_tree import is_condition
from gpuswitch.chains.program import Program
from gpuswitch.chains.stationary import saturating_exp
from gpuswitch.models.expressions import expression_text, parse
from gpuswitch.models.network import Network
from gpuswitch.models.switch import Switch, require_states
from gpuswitch.runs.sampling import A_KIND
from gpuswitch.sampler.hardware import Hardware
from gpuswitch.sampler.legs import LegTables
from gpuswitch.splitting.checkpoint import Splitting, Tallied
from gpuswitch.splitting.coordinates import Coordinate, require_varying
from gpuswitch.splitting.dataset import dataset_of
from gpuswitch.splitting.plan import Plan, make_plan, with_coordinate
from gpuswitch.splitting.running import Runner, rough_demand, save
from gpuswitch.splitting.scouts import PilotFailed, Scouts
from gpuswitch.splitting.storing import KIND, from_blob
from gpuswitch.store.commit import Commit
from gpuswitch.store.files import Location
from gpuswitch.store.locations import open_files
from gpuswitch.store.view import write_view
from gpuswitch.store.writer import IfExists, Writer, if_exists, is_continuing
from gpuswitch.support.checks import finite_number, given_or_fresh_seed, real_number
from gpuswitch.support.doubts import warn_of
from gpuswitch.support.errors import InputError
from gpuswitch.support.interrupts import deferred_interrupts
from gpuswitch.support.progress import Reporter, quiet_solver

DEFAULT_PRECISION = 0.05
DEFAULT_WORK = 1e12  # the default budget, in events of the birth-death kernel: about ten minutes on two cores
MOST_EVENTS = 1e17  # which keeps the numbers of the legs' trajectories apart


class Request(NamedTuple):
    """What a user has asked for. What is None is left to an existing store, or to the defaults."""

    model: Switch | None = None
    precision: float | None = None
    seed: int | None = None
    coordinate: str | None = None
    budget: float | None = None


def switching_rates(
    model: Switch,
    precision: float = DEFAULT_PRECISION,
    seed: int | None = None,
    coordinate: str | None = None,
    *,
    budget: float | None = None,
    backend: str = "auto",
    threads: int | None = None,
    devices: Sequence[int] | str | None = None,
    out: Location | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate a switch's mean dwell times by splitting, however rare its switches and however many its species.

    Trajectories that get nearer to the other state are copied, and their weight is shared among the copies. Every event
    is an exact Gillespie step, and the flux is unbiased. A pilot finds the progress coordinate and its levels, so there
    is nothing to tune. A switch that is not rare is sampled plainly. The hardware and interruptions change no number.

    Parameters
    ----------
    model : Network, Model or Scheme
        The switch, which must have two states.
    precision : float, default 0.05
        The relative standard error that is wanted of both means, between 0 and 1. The run also goes on until its errors
        pass their tests, so it may end with smaller ones.
    seed : int, optional
        The seed of the random numbers, from 0 to 2**64 - 1. By default one is drawn, and kept in `attrs["seed"]`.
    coordinate : str, optional
        An expression of the counts, such as "A - B", that rises or falls on the way from one state to the other. By
        default one is made from the states' conditions, and then improved by the pilot.
    budget : float, optional
        The events after which the run stops, with those of the pilot. The default is about ten minutes' worth on two
        cores. The last round is finished if it can be within twice the budget.
    backend : {"auto", "cuda", "cpu", "numba"}, default "auto"
        Where the walkers advance, as in `sample`. The pilot and the copying always run on the CPU.
    threads : int, optional
        The number of CPU threads. The default is one for each usable core.
    devices : sequence of int or str, optional
        The GPUs to use, as indices, as a text such as "0,2", or as "all".
    out : str or path-like, optional
        The path or URL of a Zarr store, in which progress is saved every few seconds and on Ctrl-C.
    resume : bool, default False
        Whether to continue the run in `out`, if there is one. It may be given a finer precision or a larger budget.
    overwrite : bool, default False
        Whether to replace the store in `out`, if there is one.
    progress : bool, optional
        Whether to report progress on stderr. By default only work that takes over two seconds does.

    Returns
    -------
    xarray.Dataset
        The result, in the model's unit of time. These variables are over state:

        - `mean_dwell`, and its inverse `rate`. Each has a standard error, whose name ends in `_stderr`. They are NaN
          where `trusted` is false, and a warning then says why.
        - `is_exponential` says whether the mean determines the distribution. That needs a mean of a hundred times the
          `relaxation_time`, and a `quick_share` of at most 0.1: the share of dwells that end within two such times.
        - `coordinate` is the expression along which the state was left, or "" if its walkers were not split.

        `threshold` and `level_probability` are over (state, level): the coordinate's value at each level, and the
        chance to get there from the first. `running_mean` and `running_stderr` are over (state, step), and have the
        estimate after `work` events, trusted or not. The attributes include `model`, `seed`, `events` and `warnings`.

    Raises
    ------
    InputError
        If an argument is not valid, the coordinate is constant, a state cannot be reached, `out` exists and is neither
        resumed nor overwritten, or a network comes to counts at which it makes no sense.
    StoreError
        If the store cannot be read or written.
    DeviceError
        If a GPU that was asked for cannot be used, or one gives wrong counts.

    Warns
    -----
    AccuracyWarning
        If a mean cannot be trusted, or the budget ended before the precision was met.

    See Also
    --------
    exact : The whole distribution, if the configurations fit in memory.
    sample : The whole distribution, if a cycle costs less than about 1e9 events.

    Notes
    -----
    The method is forward flux sampling with branched growth (Allen et al. 2009), whose trials are pruned as in RESTART
    (Villén-Altamirano and Villén-Altamirano 2011). Errors come from 256 independent replicas.

    References
    ----------
    R. J. Allen, C. Valeriani and P. R. ten Wolde (2009), "Forward flux sampling for rare event simulations",
    arXiv:0906.4758.

    M. Villén-Altamirano and J. Villén-Altamirano (2011), "The rare event simulation method RESTART: efficiency analysis
    and guidelines for its application", Lecture Notes in Computer Science 5233, 509-547.

    Examples
    --------
    A toggle switch that flips once in seven million events. Its exact mean dwell is 70,752.

    >>> import gpuswitch as gs
    >>> toggle = gs.Network(
    ...     {"A": 50, "B": 0},
    ...     [("-> A", "50/(1 + (B/6)**2)"), ("-> B", "50/(1 + (A/6)**2)"), ("A ->", "A"), ("B ->", "B")],
    ...     {"a": "A >= B + 10", "b": "B >= A + 10"},
    ... )
    >>> rates = gs.switching_rates(toggle, precision=0.03, seed=1)
    >>> bool((abs(rates.mean_dwell - 70752) < 4 * rates.mean_dwell_stderr).all())
    True
    """
    require_states(model)
    request = Request(model, checked_precision(precision), seed, coordinate, budget)
    hardware = Hardware(backend, threads, devices)
    return rates_into(out, if_exists(resume, overwrite, out), request, hardware, Reporter(progress))


def checked_precision(precision: object) -> float:
    """Return a relative standard error, which must be between 0 and 1."""
    value = finite_number("precision", precision)
    if not 0 < value < 1:
        raise InputError(f"precision must be between 0 and 1, as 0.05 for a standard error of 5%, not {value:g}")
    return value


def rates_into(
    out: Location | None, policy: IfExists, request: Request, hardware: Hardware, reporter: Reporter
) -> xr.Dataset:
    """Start a run, or continue the one in the store `out` if `policy` allows, and return its Dataset.

    All that can refuse the request comes before the store is created or changed.
    """
    if request.budget is not None:
        request = request._replace(budget=min(real_number("budget", request.budget, positive=True), MOST_EVENTS))
    files = None if out is None else open_files(out)
    has_earlier_work = files is not None and is_continuing(files, policy)
    if hardware.backend == "cuda" or hardware.devices is not None:
        hardware.open().close()  # so that a missing GPU is reported before the pilot

    with ExitStack() as stack:
        stack.enter_context(closing(reporter))
        stack.enter_context(quiet_solver(reporter.is_silent))
        writer: Writer | None = None
        if files is not None and has_earlier_work:
            writer = stack.enter_context(Writer(files, "require"))
            run = _stored_run(writer.committed, request, reporter)
        else:
            run = _new_run(request, reporter)

        runner = None
        if not run.finished:
            for tables in run.tables:
                tables.require_same_step()
            runner = Runner(run, stack.enter_context(closing(hardware.open(rough_demand(run)))), reporter)
        if files is not None and writer is None:
            writer = stack.enter_context(Writer(files, "overwrite" if policy == "overwrite" else "refuse"))
        if runner is not None:
            with deferred_interrupts() as interrupts:
                runner.finish(writer, interrupts)
            run = runner.run

        result = dataset_of(run)
        if writer is not None and not _has_already(writer, result):
            save(run, writer)
            writer.publish(lambda put: write_view(put, result))
    warn_of(result.attrs["warnings"])
    return result


def _has_already(writer: Writer, result: xr.Dataset) -> bool:
    """Tell whether a store is complete with this very result, and can stay as it is."""
    if writer.commit is None or not writer.commit.has_whole_view():
        return False
    return all(writer.commit.manifest.attributes[name] == result.attrs[name] for name in ("precision", "budget"))


def _new_run(request: Request, reporter: Reporter) -> Splitting:
    """Run the pilot, and return the run that has not begun."""
    model = request.model
    assert model is not None and request.precision is not None, "only a stored run can be asked for without these"
    began = time.perf_counter()
    seed = given_or_fresh_seed(request.seed)
    program = program_of(model.compile(), model.states)
    given = _given_coordinate(model, program, request.coordinate)
    plain_tables = LegTables.for_program(program)
    budget = request.budget or float(f"{DEFAULT_WORK / plain_tables.event_cost:.1g}")
    scouts = Scouts(plain_tables, seed, budget, reporter)
    try:
        plan = make_plan(scouts, given)._replace(exact_means=_solve_means(model))
    except PilotFailed as failure:
        plan = Plan.failed(str(failure), scouts.events)
    return Splitting(
        model=model,
        given=given,
        seed=seed,
        precision=request.precision,
        budget=budget,
        plan=plan,
        tables=tuple(LegTables.for_program(with_coordinate(program, source)) for source in plan.sources),
        tallied=tuple(map(Tallied.nothing, plan.sources)),
        seconds=time.perf_counter() - began,
    )


def _solve_means(model: Switch) -> tuple[float, ...]:
    """Return the exact mean dwells, or none if a brief enumeration fails or leaves a regime out.

    Raise PilotFailed if the enumeration shows that no one distribution describes the dwells.
    """
    try:
        with brief_enumeration():
            truncation = model.compile().truncation()
    except NotEnumerable:
        return ()
    except InputError as error:
        raise PilotFailed(str(error)) from None
    if truncation.departures:
        return ()
    return tuple(saturating_exp(truncation.stationary.log_mean_dwell(state)) for state in (0, 1))


def _given_coordinate(model: Switch, program: Program, coordinate: object) -> Coordinate | None:
    """Parse and check a user's coordinate, if there is one."""
    if coordinate is None:
        return None
    what = "the coordinate"
    text = str(expression_text(what, coordinate))
    tree = model._tree_of_counts(what, text) if isinstance(model, Network) else parse(what, text, program.species)
    if is_condition(tree):
        raise InputError(f"the coordinate must be a number that changes by degrees, and {text} is a condition")
    given = Coordinate(tree, text)
    require_varying(program, given)
    return given


def run_in(commit: Commit) -> Splitting:
    """Return the run in a store of switching rates."""
    return from_blob(commit.blob(KIND))


def _stored_run(commit: Commit, request: Request, reporter: Reporter) -> Splitting:
    """Return the store's run, aimed at what is now asked for. Raise InputError if it is another run."""
    name = commit.files.name
    if commit.manifest.kind != KIND:
        raise InputError(f"{name} holds {A_KIND[commit.manifest.kind]}, not {A_KIND[KIND]}")
    run = run_in(commit)
    if request.model is not None and request.model != run.model:
        raise InputError(f"{name} holds another model ({run.model})")
    if request.seed is not None and given_or_fresh_seed(request.seed) != run.seed:
        raise InputError(f"{name} has seed {run.seed}, not {request.seed}")
    stored_coordinate = None if run.given is None else run.given.text
    if request.coordinate is not None and expression_text("the coordinate", request.coordinate) != stored_coordinate:
        raise InputError(f"{name} has the coordinate {stored_coordinate or 'that its pilot chose'}")

    run = replace(run, precision=request.precision or run.precision, budget=request.budget or run.budget)
    if run.plan.failure and request.budget is not None:  # the pilot begins again, and may now get further
        return _new_run(Request(run.model, run.precision, run.seed, stored_coordinate, run.budget), reporter)
    return run
