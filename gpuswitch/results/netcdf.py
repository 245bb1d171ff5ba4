"""Writing and reading Datasets as netCDF 3, which xarray reads with scipy alone. `export` and `load` call this.

That format has no 64-bit integers, and its attributes cannot nest. So integers are written as doubles, which hold them
exactly up to 2^53, and other attributes as JSON. Both are marked, so that reading gives the Dataset back as it was.
"""

import json
import os
from pathlib import Path

import numpy as np
import xarray as xr

from gpuswitch.store.commit import FORMAT
from gpuswitch.store.files import Location
from gpuswitch.support.errors import InputError

SUFFIX = ".nc"
JSON_MARK = "json_attributes"  # the file's attribute that lists those which are written as JSON
INTEGER_MARK = "integer_type"  # a variable's attribute that names its true dtype


def is_netcdf(location: Location) -> bool:
    """Return whether a location names a netCDF file. A URL or a folder is a store, even if it ends in ".nc"."""
    text = str(location)
    return text.lower().endswith(SUFFIX) and "://" not in text and not os.path.isdir(location)


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write a Dataset so that `read_netcdf` can restore it. Raises InputError if netCDF 3 cannot hold it."""
    plain = dataset.drop_encoding().copy()
    for name, variable in dataset.variables.items():
        if not str(name).isascii():
            raise InputError(f"netCDF 3 cannot name a variable {name}; write CSV or JSON")
        if variable.dtype.kind in "iu" and variable.dtype != np.int8:
            if variable.size and np.abs(variable.values).max() > 2**53:
                raise InputError(f"{name} has numbers past 2^53, which netCDF 3 would round")
            plain[name] = (variable.dims, variable.values.astype(float), {INTEGER_MARK: variable.dtype.name})

    as_json = [name for name, value in dataset.attrs.items() if not _is_native(value)]
    plain.attrs = {name: json.dumps(value) if name in as_json else value for name, value in dataset.attrs.items()}
    plain.attrs[JSON_MARK] = json.dumps(as_json)
    plain.to_netcdf(path, engine="scipy")


def _is_native(value: object) -> bool:
    """Return whether netCDF 3 keeps an attribute's value as it is. Subclasses, such as bool, would lose their type."""
    if type(value) is str:
        return value != "" and value.isprintable()
    if type(value) is int:
        return abs(value) < 2**31
    return type(value) is float


def read_netcdf(path: Location) -> xr.Dataset:
    """Read a file of `write_netcdf` into memory, with its integers and attributes restored."""
    try:
        dataset = xr.load_dataset(os.path.expanduser(path), engine="scipy", decode_timedelta=False).drop_encoding()
        as_json = json.loads(dataset.attrs.pop(JSON_MARK))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(f"{path} is damaged, or was not written by {FORMAT}'s export") from None

    for name, value in dataset.attrs.items():
        if name in as_json:
            dataset.attrs[name] = json.loads(value)
        elif hasattr(value, "item"):  # numbers come back as numpy's scalars
            dataset.attrs[name] = value.item()
    for name, variable in dict(dataset.variables).items():
        if INTEGER_MARK in variable.attrs:
            dataset[name] = (variable.dims, variable.values.astype(variable.attrs[INTEGER_MARK]))
    return dataset
