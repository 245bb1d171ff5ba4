"""Gathering the points of a sweep into one Dataset, with a dimension for each parameter. `sweep` and `load` call this.

Each point is stored as a *blob*, which `points` describes. A *commit* is one consistent state of the store, and its
*view* is the Zarr arrays of the finished Dataset. The histograms of a large sweep need not fit into memory, so they are
written and read a few points at a time.
"""

import json
from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr
import zarr

from gpuswitch.chains.bins import BINS, bin_centres
from gpuswitch.runs.dataset import run_dataset
from gpuswitch.store import blobs
from gpuswitch.store.commit import Commit
from gpuswitch.store.files import ROOT, PutKey
from gpuswitch.store.view import open_committed_view, open_view, write_view
from gpuswitch.support.errors import InputError
from gpuswitch.support.types import Json
from gpuswitch.sweeps import points, variables
from gpuswitch.sweeps.checks import summary_of_warnings
from gpuswitch.sweeps.plan import Plan, plan_of

POINTS_PER_CHUNK = 32
EAGER_BYTES = 2**24  # smaller sweeps are read whole, and so outlive changes to their store


def load_sweep(commit: Commit) -> xr.Dataset:
    """Return the Dataset of a stored sweep, finished or not. The histograms of a large one are read when used."""
    if commit.manifest.view:
        dataset = open_committed_view(commit)
    else:
        # An unfinished sweep has no Zarr arrays yet, so they are made in memory.
        keys: dict[str, bytes] = {}
        root = write_sweep(keys.__setitem__, commit, finished=False)
        keys[ROOT] = json.dumps(root).encode()
        dataset = open_view(keys.__getitem__)
    is_small = dataset.nbytes < EAGER_BYTES
    for variable in dataset.variables.values():
        if is_small or "bin" not in variable.dims:
            variable.load()
    return dataset


def load_point(commit: Commit, point: Mapping[str, object]) -> xr.Dataset:
    """Return one point of a sampled sweep as a run. `point` has the value of each swept parameter."""
    plan = plan_of(commit)
    if not plan.is_sampled:
        raise InputError(f"{commit.files.name} is an exact sweep, and has no runs; use gpuswitch exact")
    blob = points.stored_blob(commit, plan.grid.index_of(point))
    if blob is None:
        raise InputError("this point has no samples: it is unfinished")
    checkpoint = points.checkpoint_in(blob)
    if checkpoint is None:
        raise InputError(f"this point has no samples: {blobs.read_header(blob)['note']}")
    # A point that has fewer samples than the sweep now asks for shows as an unfinished run.
    target = max(plan.samples, checkpoint.samples)
    return run_dataset(checkpoint.aimed_at(target), plan.false_alarm)


def write_sweep(put: PutKey, commit: Commit, finished: bool) -> Json:
    """Encode a stored sweep as Zarr arrays, pass their keys to `put`, and return the root's Zarr metadata."""
    plan = plan_of(commit)
    add_histograms = partial(_add_histograms, plan, commit) if plan.histograms else None
    return write_view(put, _without_histograms(plan, commit, finished), add_histograms)


def _without_histograms(plan: Plan, commit: Commit, finished: bool) -> xr.Dataset:
    """Build the sweep's Dataset, but for the variables over `bin`, from the headers of its points' blobs."""
    arrays = _empty_arrays(plan)
    hardware: set[tuple[str, str]] = set()  # the (backend, device) pairs that sampled any point
    for index in range(plan.grid.size):
        values = _values_of_point(plan, points.stored_blob(commit, index))
        for name in arrays.keys() & values.keys():
            arrays[name][index] = values[name]
        hardware.update((backend, device) for backend, device in values.get("hardware", ()))

    attributes = plan.attributes(finished, hardware)
    attributes["warnings"] = summary_of_warnings(plan.grid, arrays["warning"])
    return _over_grid(plan, arrays, attributes)


def _empty_arrays(plan: Plan) -> dict[str, np.ndarray]:
    """Make an array for each variable, over (point,) or (point, state), as if no point had a result."""

    def filled(shape: tuple[int, ...], value: str | float) -> np.ndarray:
        # numpy's own strings have a fixed length, which would cut longer ones short.
        return np.full(shape, value, dtype=object if isinstance(value, str) else None)

    arrays = {}
    for name, value in variables.per_point(plan).items():
        arrays[name] = filled((plan.grid.size,), value)
    for name, value in variables.per_state(plan).items():
        arrays[name] = filled((plan.grid.size, len(plan.states)), value)
    return arrays


def _values_of_point(plan: Plan, blob: bytes | None) -> Json:
    """Return the header of a point's blob, with the variables that follow from it. A point may have no blob yet."""
    values = blobs.read_header(blob) if blob else {}
    status = points.status_of(plan, values)
    values["status"] = status
    values["flagged"] = bool(values.get("warning"))
    if status in (points.SAMPLED, points.EXACT):
        values["verdict"] = ["accepted" if accepted else "rejected" for accepted in values["accepted"]]
    else:
        values["verdict"] = status
        values["accepted"] = False
        values["reason"] = values.get("note", "")

    if "cw_bias" in values and "occupancy" not in values:  # the first release stored only the occupancy of CW
        cw_bias = values["cw_bias"]
        values["occupancy"] = [cw_bias if state == "cw" else abs(1 - cw_bias) for state in plan.states]
        values["occupancy_stderr"] = values.get("cw_bias_stderr")
    return values


def _over_grid(plan: Plan, arrays: dict[str, np.ndarray], attributes: Json) -> xr.Dataset:
    """Make a Dataset of arrays over (point,) or (point, state), with the point unfolded into the parameters."""
    grid = plan.grid
    data = {}
    for name, array in arrays.items():
        if array.ndim == 1:
            data[name] = (grid.names, array.reshape(grid.shape))
        else:
            data[name] = ((*grid.names, "state"), array.reshape(*grid.shape, len(plan.states)))
    coordinates = {name: np.array(values) for name, values in grid.axes}
    coordinates["state"] = np.array(plan.states, object)
    return xr.Dataset(data, coordinates, attributes)


def _add_histograms(plan: Plan, commit: Commit, group: zarr.Group) -> None:
    """Add the variables over `bin` to a Zarr group. A chunk holds neighbouring points along the last parameter."""
    *outer_shape, row_length = plan.grid.shape
    chunk_length = min(row_length, POINTS_PER_CHUNK)
    arrays = {name: _create_array(group, plan, name, chunk_length) for name in variables.per_bin(plan)}

    for row, place in enumerate(np.ndindex(tuple(outer_shape))):
        for start in range(0, row_length, chunk_length):
            stop = min(start + chunk_length, row_length)
            indices = range(row * row_length + start, row * row_length + stop)
            for name, chunk in _chunks_of(plan, commit, indices, arrays).items():
                arrays[name][(*place, slice(start, stop))] = chunk


def _create_array(group: zarr.Group, plan: Plan, name: str, chunk_length: int) -> zarr.Array:
    """Create the empty Zarr array of one variable over `bin`."""
    if name in variables.BIN_TIMES:
        sizes_at_point = {"bin": BINS}
        attributes: Json = {}
    else:
        sizes_at_point = {"state": len(plan.states), "bin": BINS}
        attributes = {"coordinates": " ".join(variables.BIN_TIMES)}  # so that xarray takes the times as coordinates
    outer_chunks = (1,) * (len(plan.grid.shape) - 1)
    return group.create_array(
        name,
        shape=(*plan.grid.shape, *sizes_at_point.values()),
        chunks=(*outer_chunks, chunk_length, *sizes_at_point.values()),
        dtype="int64" if name == "counts" else "float64",
        fill_value=0 if name == "counts" else np.nan,
        dimension_names=(*plan.grid.names, *sizes_at_point),
        attributes=attributes,
        config={"write_empty_chunks": True},  # so that a missing chunk is always damage
    )


def _chunks_of(plan: Plan, commit: Commit, indices: range, arrays: dict[str, zarr.Array]) -> dict[str, np.ndarray]:
    """Read the histograms of some points into one chunk for each array, over (point, bin) or (point, state, bin)."""
    chunks = {}
    for name, array in arrays.items():
        shape_at_point = array.shape[len(plan.grid.shape) :]
        chunks[name] = np.full((len(indices), *shape_at_point), array.fill_value)
    for offset, index in enumerate(indices):
        for name, values in _histograms_in(points.stored_blob(commit, index)).items():
            chunks[name][offset] = values
    return chunks


def _histograms_in(blob: bytes | None) -> dict[str, np.ndarray]:
    """Return a point's variables over `bin`, or none if it has no result."""
    if blob is None:
        return {}
    _, arrays = blobs.unpack(blob, without=points.CHECKPOINT_PREFIX)
    if not arrays:
        return {}
    edges = arrays.pop("edges")
    return arrays | {"t_low": edges[:-1], "t": bin_centres(edges), "t_high": edges[1:]}
