"""A run or an ensemble as the xarray.Dataset that users hold.

`run_dataset` makes one from a checkpoint. The functions after it read one back, for the analyses, plots and reports.
A run's trajectories fall into independent *groups*, whose histograms are kept apart for the sake of standard errors.
"""

from collections.abc import Collection

import numpy as np
import xarray as xr

from gpuswitch.chains.bins import BINS, GROUPS, bin_centres
from gpuswitch.chains.birth_death.rates import RATE_NAMES
from gpuswitch.models.keywords import stored_model
from gpuswitch.models.model import Model
from gpuswitch.models.switch import Switch
from gpuswitch.runs.amounts import ensemble_dataset
from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.runs.estimates import cw_bias_of, summarise, withhold_means
from gpuswitch.runs.run_doubts import doubts_of_run, list_reasons_to_withhold
from gpuswitch.sampler.direct.tables import EARLY, LATE
from gpuswitch.store.commit import FORMAT
from gpuswitch.support.errors import InputError
from gpuswitch.support.significance import FALSE_ALARM
from gpuswitch.support.types import Json

type _Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # the dimensions and values of each, by name

_DIMENSIONS_OF_ESTIMATE = {0: (), 1: ("state",), 2: ("state", "bin")}  # by their number
_DIMENSIONS_OF_GROUPS = ("group", "state", "bin")


def hardware_attributes(hardware: Collection[tuple[str, str]]) -> dict[str, str]:
    """Return the attributes "backend" and "device", from the (backend, device) of each worker that contributed."""
    return {
        "backend": "+".join(sorted({backend for backend, _ in hardware})),
        "device": "; ".join(sorted({device for _, device in hardware})),
    }


def run_attributes(checkpoint: Checkpoint) -> Json:
    """Return the attributes of a run or an ensemble, but for its warnings. An unfinished store shows them too."""
    if checkpoint.kind == "run":
        settings = checkpoint.settings
    else:
        settings = {"kernel": checkpoint.tables.kernel, "trajectories": checkpoint.samples}
    return {
        "format": FORMAT,
        "format_version": checkpoint.format_version,
        "kind": checkpoint.kind,
        "finished": checkpoint.finished,
        "model": checkpoint.model.to_dict(),
        **checkpoint.model._annotations.to_attributes(),
        "seed": checkpoint.seed,
        "merged_seeds": [seed for seed, _ in checkpoint.merged],
        "samples": checkpoint.samples,
        "target_samples": checkpoint.target_samples,
        "events": checkpoint.events,
        "seconds": checkpoint.seconds,
        **hardware_attributes(checkpoint.progress.hardware),
        **settings,
        "cut_error": checkpoint.cut_error,
        "package_version": checkpoint.package_version,
        "stream_version": checkpoint.stream_version,
        **checkpoint.tables.attributes,
    }


def run_dataset(checkpoint: Checkpoint, false_alarm: float = FALSE_ALARM) -> xr.Dataset:
    """Return the Dataset of a run or an ensemble.

    `false_alarm` is the chance that a correct run is warned of too short a burn-in.
    """
    attributes = run_attributes(checkpoint) | {"warnings": doubts_of_run(checkpoint, false_alarm)}
    if checkpoint.kind == "ensemble":
        return ensemble_dataset(checkpoint, attributes)
    model_variables, model_coordinates = arrays_of_model(checkpoint.model)
    is_withheld = bool(attributes["warnings"] and list_reasons_to_withhold(checkpoint, false_alarm))
    variables = _estimates(checkpoint, is_withheld) | _counts_by_group(checkpoint) | model_variables
    coordinates = _histogram_coordinates(checkpoint.model.states, checkpoint.tables.edges) | model_coordinates
    return xr.Dataset(variables, coordinates, attributes)


def _estimates(checkpoint: Checkpoint, is_withheld: bool) -> _Variables:
    """Return a run's histograms, mean dwells and occupancies, with their standard errors."""
    estimates = summarise(checkpoint.progress.tally.group_counts, checkpoint.tables.edges, checkpoint.covariance)
    if is_withheld:
        estimates = withhold_means(estimates)
    estimates |= cw_bias_of(checkpoint.model.states, estimates)
    if not checkpoint.exact_errors:  # a run of an earlier release opens as it was written, without these
        del estimates["occupancy"], estimates["occupancy_stderr"]
    return {name: (_DIMENSIONS_OF_ESTIMATE[np.ndim(values)], values) for name, values in estimates.items()}


def _counts_by_group(checkpoint: Checkpoint) -> _Variables:
    """Return each group's histograms, and after a burn-in also those of the early and of the late dwells."""
    tally = checkpoint.progress.tally
    variables: _Variables = {"group_counts": (_DIMENSIONS_OF_GROUPS, tally.group_counts)}
    if checkpoint.tables.has_burn_in:
        variables["early_counts"] = (_DIMENSIONS_OF_GROUPS, tally.counts[EARLY])
        variables["late_counts"] = (_DIMENSIONS_OF_GROUPS, tally.counts[LATE])
    return variables


def _histogram_coordinates(states: tuple[str, ...], edges: np.ndarray) -> _Variables:
    """Return the names of the states, and each bin's edges and centre."""
    return {
        "state": (("state",), np.array(states, object)),  # Zarr 3 has no fixed-width strings
        "t_low": (("bin",), edges[:-1]),
        "t": (("bin",), bin_centres(edges)),
        "t_high": (("bin",), edges[1:]),
    }


def arrays_of_model(model: Switch) -> tuple[_Variables, _Variables]:
    """Return the variables and the coordinates that hold what is too large for the attribute "model"."""
    if isinstance(model, Model) and model.table is not None:
        coordinates: _Variables = {"rate": (("rate",), np.array(RATE_NAMES, object)), "y": (("y",), model.table.y)}
        return {"log_rates": (("rate", "y"), model.table.logs)}, coordinates
    return {name: ((f"{name}_item",), values) for name, values in model.to_arrays().items()}, {}


def require_run(run: object) -> xr.Dataset:
    """Return a user's argument if it is a whole run with some samples, and else raise InputError."""
    if not isinstance(run, xr.Dataset) or "group_counts" not in run or "model" not in run.attrs:
        kind = run.attrs.get("kind", "dataset") if isinstance(run, xr.Dataset) else type(run).__name__
        article = "an" if kind[0] in "aeiouAEIOU" else "a"
        raise InputError(f"expected a run from gpuswitch.sample or gpuswitch.load, not {article} {kind}")
    if run["group_counts"].shape != (GROUPS, 2, BINS):
        raise InputError("expected a whole run, not a selection from one")
    if run.attrs["samples"] == 0:
        raise InputError("the run has no samples yet; finish it with `gpuswitch resume`")
    return run


def model_of(run: xr.Dataset) -> Switch:
    """Rebuild the model that a result was made from."""
    return stored_model(run.attrs["model"], run, run.attrs)


def states_of(result: xr.Dataset) -> list[str]:
    """Return the names of a result's states, also where a single one has been selected."""
    return np.atleast_1d(result["state"].values).tolist()


def edges_of(run: xr.Dataset) -> np.ndarray:
    """Return the edges of a run's bins, which are one more than the bins."""
    return np.append(run["t_low"].values, run["t_high"].values[-1])


def groups_of(run: xr.Dataset, state: str) -> np.ndarray:
    """Return the counts of one state's dwells, over (group, bin)."""
    return run["group_counts"].sel(state=state).values
