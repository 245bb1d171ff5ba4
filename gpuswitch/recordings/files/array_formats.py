"""Decode files of arrays, which are numpy's .npy and .npz and MATLAB's .mat, into a sheet. `decoding` calls this."""

import io
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuswitch.recordings.files.sheet import TEXT, Sheet
from gpuswitch.support.errors import InputError

HDF5_SIGNATURE = b"\x89HDF"
SIGNATURES = (b"\x93NUMPY", b"MATLAB", HDF5_SIGNATURE)  # how such files begin; HDF5 is known only to be refused
NUMBER_KINDS = "biuf"  # the values of `dtype.kind` for real numbers
TEXT_KINDS = "SUO"


class NamedArray(NamedTuple):
    """An array of a file, under the name of its variable or field."""

    name: str
    values: np.ndarray


def load_variables(file: io.BufferedReader) -> dict[str, object]:
    """Load the variables of a file by name. The one array of a .npy file is named "". Pickles are never loaded."""
    start = file.peek(16)
    if start.startswith((b"MATLAB 7.3", HDF5_SIGNATURE)):
        raise InputError("it is HDF5, as MATLAB writes with -v7.3; save it with -v7, or as CSV")
    if start.startswith(b"MATLAB"):
        from scipy.io import loadmat

        variables = loadmat(file, simplify_cells=True)
        if "None" in variables:  # scipy's name for an object that it cannot decode
            raise InputError("it holds a MATLAB table or string; save plain arrays, or use writetable")
        return {name: value for name, value in variables.items() if not name.startswith("__")}
    loaded = np.load(file, allow_pickle=False)
    return {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)


def sheet_from_variables(source: str, variables: dict[str, object], all_names: list[str]) -> Sheet:
    """Make a sheet from one matrix, or from vectors that each become a column.

    `all_names` are those of all the file's variables, which a message offers if the user has to pick one.
    """
    arrays = [array for array in _arrays_in(variables) if array.values.size]
    if not arrays or any(array.values.dtype.kind not in NUMBER_KINDS + TEXT_KINDS for array in arrays):
        raise InputError(f"{source} must hold arrays of real numbers")
    if len(arrays) == 1:
        return _sheet_from_array(source, arrays[0])

    are_vectors = all(array.values.ndim == 1 for array in arrays)
    names_differ = len({array.name for array in arrays}) == len(arrays)
    if not (are_vectors and names_differ):
        raise InputError(f"{source} holds {', '.join(all_names):.200}; pick one with --sheet")
    return Sheet.of_columns(source, {name: np.strings.strip(values.astype(TEXT)) for name, values in arrays})


def _sheet_from_array(source: str, array: NamedArray) -> Sheet:
    """Make a sheet from a vector, which gives its name to the column, or from a matrix, whose columns have none."""
    values = array.values
    if values.ndim > 2:
        raise InputError(f"{source} holds an array of shape {values.shape}, and a table has two dimensions")
    names = [array.name] if values.ndim == 1 else [""] * values.shape[1]
    entries = values.reshape(len(values), -1).astype(float if values.dtype.kind in NUMBER_KINDS else TEXT)
    return Sheet(source, names, entries, np.arange(1, len(entries) + 1))


def _arrays_in(variables: dict[str, object]) -> Iterator[NamedArray]:
    """Yield the plain arrays in some variables, however deeply they are nested. Scalars are left out.

    The fields of a struct or a structured array take its place, under their own names.
    """
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _arrays_in(value)
        elif isinstance(value, list):
            yield from _arrays_among(name, np.fromiter(value, object))
        elif isinstance(value, np.ndarray) and value.dtype.names:
            yield from _arrays_in({field: value[field] for field in value.dtype.names})
        elif isinstance(value, np.ndarray) and value.ndim > 0:
            yield from _arrays_among(name, value)


def _arrays_among(name: str, items: np.ndarray) -> Iterator[NamedArray]:
    """Yield an array itself, or if its items are arrays or structs, the arrays in them with a number from 1."""
    is_nested = items.dtype == object and any(isinstance(item, dict | np.ndarray) for item in items.flat)
    if not is_nested:
        yield NamedArray(name, np.atleast_1d(items.squeeze()))
        return
    for number, item in enumerate(items.flat, 1):
        for inner in _arrays_in({name: item}):
            yield NamedArray(f"{inner.name} {number}", inner.values)
