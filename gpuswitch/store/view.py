"""Writing and opening the *view* of a store: the Zarr arrays that xarray shows once the work is finished.

zarr does the encoding, but never touches the store. It works on a MemoryStore whose keys are passed on to functions of
ours, so that each is written durably and has its checksum recorded or checked. Runs and sweeps both use this module.
A *store* is a folder or URL with a saved result, a *commit* is its last complete save, and a commit's *manifest* lists
the checksum of every key.
The *root* is the key `zarr.json`; each array has a key of that name too, for its own metadata.
"""

import json
import warnings
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import xarray as xr
import zarr
from zarr.core.buffer import Buffer, cpu
from zarr.storage import MemoryStore

from gpuswitch.store.commit import Commit, read_checked
from gpuswitch.store.files import ROOT, PutKey
from gpuswitch.support.types import Json

# Returns the bytes under a key, and raises KeyError for a key that was never written.
GetKey = Callable[[str], bytes]


class _ForwardedKeys(MutableMapping[str, Buffer]):
    """The mapping in which zarr's MemoryStore keeps its buffers.

    Chunks of arrays are handed to `put` at once. Metadata stays here, because zarr rewrites it and reads it back.
    """

    def __init__(self, put: PutKey, get: GetKey) -> None:
        self.metadata: dict[str, bytes] = {}
        self._put = put
        self._get = get

    def __setitem__(self, key: str, buffer: Buffer) -> None:
        if key.endswith(ROOT):
            self.metadata[key] = buffer.to_bytes()
        else:
            self._put(key, buffer.to_bytes())

    def __getitem__(self, key: str) -> Buffer:
        data = self.metadata[key] if key in self.metadata else self._get(key)
        return cpu.Buffer.from_bytes(data)

    def __delitem__(self, key: str) -> None:
        del self.metadata[key]

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.metadata))

    def __len__(self) -> int:
        return len(self.metadata)


def _get_nothing(key: str) -> bytes:
    """Report every key as absent, since writing a view never reads one back."""
    raise KeyError(key)


def _refuse_to_put(key: str, _data: bytes) -> None:
    raise PermissionError(key)


def write_view(put: PutKey, dataset: xr.Dataset, fill: Callable[[zarr.Group], None] | None = None) -> Json:
    """Encode a Dataset as Zarr, pass every key but the root to `put`, and return the root for the caller to commit.

    `fill` may add arrays that are too large for memory. It must write each chunk only once, since none is read back.
    """
    keys = _ForwardedKeys(put, _get_nothing)
    store = MemoryStore(keys)
    with warnings.catch_warnings():
        # zarr warns that consolidated metadata is not standard, but without that metadata xarray warns every reader.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(store, zarr_format=3, consolidated=False, write_empty_chunks=True)
        if fill:
            fill(zarr.open_group(store))
        zarr.consolidate_metadata(store)
    root = json.loads(keys.metadata.pop(ROOT))
    for key, data in keys.metadata.items():
        put(key, data)
    return root


def open_view(get: GetKey) -> xr.Dataset:
    """Open Zarr keys as a lazy Dataset, which fetches a chunk with `get` only when it is used."""
    store: Any = MemoryStore(_ForwardedKeys(_refuse_to_put, get), read_only=True)  # xarray's hints omit Zarr stores
    dataset = xr.open_dataset(store, engine="zarr", consolidated=True, zarr_format=3, decode_timedelta=False)
    dataset.attrs.pop("commit", None)  # the store's own bookkeeping, and no fact about the result
    return dataset


def open_committed_view(commit: Commit) -> xr.Dataset:
    """Open the arrays of a finished store lazily, checking every key against the manifest as it is read.

    The stored root has no checksum, so its copy of the arrays' metadata is not used. A root is built from checked keys.
    """
    digests = commit.manifest.view

    def read(key: str) -> bytes:
        return read_checked(commit.files, key, digests[key])

    metadata = {key.removesuffix("/" + ROOT): json.loads(read(key)) for key in digests if key.endswith(ROOT)}
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": commit.manifest.attributes,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": metadata},
    }
    return open_view(lambda key: json.dumps(root).encode() if key == ROOT else read(key))
