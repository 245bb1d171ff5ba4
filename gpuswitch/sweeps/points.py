"""The result at one point of a sweep, packed as a *blob* (a JSON header and named arrays) for the store.

The header has the point's fits, means and status, under the names of the sweep's variables. The arrays are its bin
edges and histograms. A sampled point also holds the `Checkpoint` of its run, so that it can be extended, or loaded as a
run. `sampled_points` and `exact_points` make these blobs, and `dataset` reads them.
"""

import math

import numpy as np

from gpuswitch.analysis.power_law import PowerLawFit
from gpuswitch.analysis.run_counts import RunCounts
from gpuswitch.models.switch import Switch
from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.runs.estimates import MEAN_NAMES, cw_bias_of, summarise, withhold_means
from gpuswitch.runs.run_doubts import list_reasons_to_withhold
from gpuswitch.solver.birth_death_density import WARNING_ERROR
from gpuswitch.solver.law import solve
from gpuswitch.store import blobs
from gpuswitch.store.commit import Commit
from gpuswitch.support.types import Json
from gpuswitch.sweeps.checks import FAILED as FAILED_CHECK
from gpuswitch.sweeps.checks import checks_of
from gpuswitch.sweeps.plan import Plan

# The values of a sweep's variable `status`.
SAMPLED = "sampled"
EXACT = "exact"
OVER_BUDGET = "over budget"
FAILED = "failed"
UNFINISHED = "unfinished"

# Where a sampled point's blob keeps its checkpoint. Both are part of the format of stores.
CHECKPOINT_KEY = "record"  # in the header
CHECKPOINT_PREFIX = "record/"  # before the names of arrays


def entry_name(index: int) -> str:
    """Return the name under which a store keeps a point's blob."""
    return f"point/{index}"


def stored_blob(commit: Commit | None, index: int) -> bytes | None:
    """Read a point's blob from a state of the store. Returns None if there is no such blob, or no store yet."""
    entry = entry_name(index)
    if commit is None or entry not in commit.manifest.entries:
        return None
    return commit.blob(entry)


def exact_point(plan: Plan, model: Switch) -> bytes:
    """Solve a point's model, fit power laws to its dwell-time distributions, and pack the result."""
    solution = solve(model)
    fits = []
    for state in plan.states:
        fit, _histogram = plan.rule.fit(solution, state, plan.samples)
        fits.append(fit)
    distributions = [solution[state] for state in plan.states]
    error = max(distribution.error for distribution in distributions)

    header = _fit_values(fits) | {
        "status": EXACT,
        "note": f"accurate only to about {error:.0e}" if error > WARNING_ERROR else "",
        "warning": "; ".join(solution.warnings),
        "events_per_cycle": solution.events_per_cycle,
        **cw_bias_of(model.states, {"occupancy": solution.occupancy.values.tolist()}),
        "occupancy": solution.occupancy.sel(state=list(plan.states)).values.tolist(),
        "mean_dwell": [distribution.mean() for distribution in distributions],
    }
    if not plan.histograms:
        return blobs.pack(header, {})
    edges = solution.edges
    probabilities = np.array([distribution.bin_probabilities(edges) for distribution in distributions])
    return blobs.pack(header, {"edges": edges, "density": probabilities / np.diff(edges)})


def sampled_point(plan: Plan, checkpoint: Checkpoint) -> bytes:
    """Fit power laws to a point's run, verify the run if it is finished, and pack the result with its checkpoint."""
    states = checkpoint.model.states
    kept = [states.index(state) for state in plan.states]
    run = RunCounts.of_checkpoint(checkpoint)
    covariance = checkpoint.covariance
    summary = summarise(run.groups, run.edges, covariance)
    fits = [plan.rule.apply(run.histogram(state, run.model, covariance)) for state in plan.states]
    checkpoint_header, checkpoint_arrays = checkpoint.to_parts()

    header = _fit_values(fits) | {
        "status": SAMPLED,
        "events_per_cycle": checkpoint.events_per_cycle,
        "samples": checkpoint.samples,
        "events": checkpoint.progress.tally.events,
        "seed": checkpoint.seed,
        "hardware": sorted(checkpoint.progress.hardware),
        CHECKPOINT_KEY: checkpoint_header,
    }
    if checkpoint.finished:
        header |= checks_of(checkpoint, run, plan.false_alarm)._asdict()
    if header.get("check") == FAILED_CHECK or list_reasons_to_withhold(checkpoint, plan.false_alarm):
        summary = withhold_means(summary)
    for name, value in cw_bias_of(states, summary).items():
        header[name] = float(value)
    for name in MEAN_NAMES:
        header[name] = summary[name][kept].tolist()

    arrays = {CHECKPOINT_PREFIX + name: array for name, array in checkpoint_arrays.items()}
    arrays["edges"] = run.edges
    for name in ("counts", "density", "stderr"):
        arrays[name] = summary[name][kept]
    return blobs.pack(header, arrays)


def _fit_values(fits: list[PowerLawFit]) -> Json:
    """Turn the fit of each state into the sweep's variables, each as a list over the states."""
    return {
        "gamma": [fit.gamma for fit in fits],
        "gamma_error": [fit.gamma_error for fit in fits],
        "r2": [fit.r2 for fit in fits],
        "accepted": [fit.accepted for fit in fits],
        "reason": [fit.reason for fit in fits],
        "window_low": [fit.window[0] for fit in fits],
        "window_high": [fit.window[1] for fit in fits],
    }


def skipped_point(status: str, note: str, events_per_cycle: float = math.nan, earlier: bytes | None = None) -> bytes:
    """Pack a point that is over budget or has failed, with a `note` that says why.

    `earlier` is the point's stored blob, if it has one. A point that cannot be extended keeps the samples in that.
    """
    header, arrays = blobs.unpack(earlier) if earlier else ({}, {})
    if CHECKPOINT_KEY not in header:
        header = {"events_per_cycle": events_per_cycle}
    return blobs.pack(header | {"status": status, "note": note}, arrays)


def checkpoint_in(blob: bytes | None) -> Checkpoint | None:
    """Return the checkpoint of a point's run. Returns None if the point was never sampled, or has no blob."""
    if blob is None:
        return None
    header, arrays = blobs.unpack(blob)
    if CHECKPOINT_KEY not in header:
        return None
    checkpoint_arrays = {
        name.removeprefix(CHECKPOINT_PREFIX): array
        for name, array in arrays.items()
        if name.startswith(CHECKPOINT_PREFIX)
    }
    return Checkpoint.from_parts(header[CHECKPOINT_KEY], checkpoint_arrays)


def status_of(plan: Plan, header: Json) -> str:
    """Return a point's status from its header, which is empty if it has no blob. Too few samples are unfinished."""
    status = header.get("status", UNFINISHED)
    if status == SAMPLED and header["samples"] < plan.samples:
        return UNFINISHED
    return status
