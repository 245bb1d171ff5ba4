"""Writing a store: one writer at a time, in commits that happen whole or not at all.

Runs, merges and sweeps all save through a `Writer`. They `stage` *blobs* (packed checkpoints), commit them with `save`
or `checkpoint`, and at the end `publish` the *view*, which is the Zarr arrays that xarray shows. A commit goes in four
steps, and a kill between any two leaves a whole store:

1. Write the new blobs into the *ledger*, the folder `ledger/`, each under its *digest* (its SHA-256).
2. Write a *manifest* there, which has the digest of every key of the new state.
3. Replace the *root*, the key `zarr.json`, by one that names this manifest. This one atomic write is the commit.
4. Delete the keys that the manifest does not name.

Where there are no locks, a writer holds a *lease*: a random token in the root, which changes each time that the root is
written. A second writer watches the token, and takes over only if it stands still for `LEASE_SECONDS`.
"""

import json
import secrets
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Literal, Self

from gpuswitch.store import blobs
from gpuswitch.store.commit import (
    FORMAT,
    LEDGER,
    Commit,
    Lost,
    Manifest,
    digest,
    has_ledger,
    read_root,
    require_commit,
)
from gpuswitch.store.files import ROOT, Files, PutKey, TransientFault, second_writer
from gpuswitch.store.recovery import recover
from gpuswitch.store.retrying import RetryingFiles
from gpuswitch.support.doubts import warn_of_unused
from gpuswitch.support.errors import InputError, StoreError
from gpuswitch.support.types import Json

CHECKPOINT_SECONDS = 3.0
LEASE_SECONDS = 8.0  # a writer that has not touched the root for this long is taken to be dead
LEASE_POLL_SECONDS = 0.25
GROUP = {"zarr_format": 3, "node_type": "group"}  # the metadata of an empty Zarr group
UNKNOWN_COMMIT = "unknown"  # stands for the commit of a root that cannot be read

# The policy for a store that exists already. "require" is "continue", but also refuses to start a new store.
IfExists = Literal["refuse", "continue", "require", "overwrite"]
# A function that writes the Zarr arrays through the given function, and returns the root's Zarr metadata.
WriteView = Callable[[PutKey], Json]


def if_exists(resume: bool, overwrite: bool, out: object) -> IfExists:
    """Turn a user's `resume` and `overwrite` into a policy. `out` is the store, or None if none is wanted."""
    if resume and overwrite:
        raise InputError("resume and overwrite exclude each other")
    if out is None and (resume or overwrite):
        warn_of_unused("resume" if resume else "overwrite", "there is no store; name one with `out`")
    if resume:
        return "continue"
    if overwrite:
        return "overwrite"
    return "refuse"


def check_writable(files: Files, policy: IfExists) -> Json | None:
    """Raise, with nothing changed, if the policy forbids writing this store.

    Returns the attributes of the root that is there, or None if the writer is to start afresh. If the root is lost and
    the store is to be continued, the attributes name `UNKNOWN_COMMIT`.
    """
    if policy == "overwrite" and has_ledger(files):
        with suppress(StoreError):  # a damaged store of ours may be replaced too
            return read_root(files)
        return None
    try:
        root = read_root(files)
    except Lost:
        if policy == "refuse":
            raise
        return _identifying_attributes(UNKNOWN_COMMIT)
    if policy == "require":
        return require_commit(files, root)
    if root is None or root["commit"] is None:
        files.was_uncommitted = True
    elif policy == "refuse":
        if files.was_uncommitted:  # the first commit was made since this process last checked
            raise second_writer(files.name)
        raise InputError(f"{files.name} exists; continue it with --resume, or replace it with --overwrite")
    return root


def is_continuing(files: Files, policy: IfExists) -> bool:
    """Return whether the store holds earlier work that is to be continued. Raises if it may not be written."""
    root = check_writable(files, policy)
    return root is not None and root["commit"] is not None and policy != "overwrite"


class Writer:
    """The one writer of a store, as a context manager that holds its lock or lease.

    `commit` is the newest commit. It is None until the first `save` of a store that is new or being overwritten.
    """

    def __init__(self, files: Files, policy: IfExists) -> None:
        self.files = RetryingFiles(files)
        self.commit: Commit | None = None
        self._policy = policy
        self._plain_files = files  # for requests that are not worth waiting for
        self._found: Json | None = None  # the attributes of the root that was there on entering
        self._root: Json | None = None  # the whole root, as this writer last wrote it
        self._staged: dict[str, str] = {}  # from entry to digest, for blobs that are written but not yet committed
        self._unwritten: dict[str, bytes] = {}  # from entry to blob, for those staged while the store was failing
        self._own_keys: set[str] | None = None  # the keys that are ours to delete; None until writing has begun
        self._last_save = time.monotonic()

    def __enter__(self) -> Self:
        # Look first without the lock, which would leave a file behind. A store that fails already is not waited for.
        check_writable(self._plain_files, self._policy)
        self.files.was_uncommitted = self._plain_files.was_uncommitted
        self.files.lock()
        try:
            self._found = check_writable(self.files, self._policy)
            if self._found is not None:
                self._wait_out_lease(self._found)
                if self._found["commit"] is not None and self._policy != "overwrite":
                    self.commit = self._whole_commit(self._found)
        except BaseException:
            self.files.unlock()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if self._root is not None and "lease" in self._root["attributes"]:
                with suppress(StoreError), self.files.unless_failing():  # if this fails, the lease runs out by itself
                    self._put_root(self._root, leased=False)
        finally:
            self.files.unlock()

    def _whole_commit(self, root: Json) -> Commit:
        """Return the commit that the root names if all its blobs are whole, and else what can be recovered."""
        try:
            if root["commit"] == UNKNOWN_COMMIT:
                read_root(self.files)  # raises Lost again, which says what is wrong with the root
            commit = Commit.named_by(self.files, root)
            for entry in commit.manifest.entries:
                commit.blob(entry)  # raises Lost if the blob is damaged
        except Lost as cause:
            commit = recover(self.files, cause.what)
            warnings.warn(f"{self.files.name}: {cause.what}; going on from what its ledger holds", stacklevel=2)
        return commit

    def _wait_out_lease(self, root: Json) -> None:
        """Wait until another writer's lease has run out. Raises StoreError if that writer shows that it is alive."""
        if "lease" not in root:
            return
        deadline = time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(LEASE_POLL_SECONDS)
            if read_root(self.files) != root:
                raise second_writer(self.files.name)

    @property
    def is_due(self) -> bool:
        """Whether it is time for the next `checkpoint`."""
        return time.monotonic() - self._last_save >= CHECKPOINT_SECONDS

    @property
    def committed(self) -> Commit:
        """The newest commit, for callers that know that there is one."""
        assert self.commit is not None
        return self.commit

    def stage(self, entry: str, blob: bytes) -> None:
        """Write a blob, which the next commit will name as `entry`. If the store is failing, it waits in memory."""
        self._unwritten[entry] = blobs.labelled(blob, entry)
        if len(self._unwritten) == 1:  # if others are waiting, the store is failing, and the next commit tries again
            with self.files.unless_failing():
                self._write_staged()

    def _write_staged(self) -> None:
        """Write the staged blobs that are still in memory."""
        for entry in list(self._unwritten):
            self._staged[entry] = self._put_blob(self._unwritten[entry])
            del self._unwritten[entry]

    def save(self, kind: str, attributes: Json) -> None:
        """Commit what is staged, waiting out any transient fault. `kind` is that of the result, such as "run".

        Entries that were not staged again are kept. The store is left unfinished: plain Zarr readers see no arrays.
        """
        self._write_staged()
        earlier_entries = self.commit.manifest.entries if self.commit else {}
        manifest = Manifest(kind, entries=earlier_entries | self._staged, view={}, attributes=attributes)
        no_arrays = {"kind": "inline", "must_understand": False, "metadata": {}}
        self._commit(manifest, GROUP | {"consolidated_metadata": no_arrays}, leased=True)

    def checkpoint(self, kind: str, attributes: Json) -> None:
        """Try to `save` in the midst of work. After a transient fault, leave it to the next checkpoint."""
        with self.files.unless_failing():
            self.save(kind, attributes)
        self._last_save = time.monotonic()

    def publish(self, write_view: WriteView) -> None:
        """Add the Zarr arrays of a finished result, and commit them. The result must just have been saved."""
        assert not self.committed.manifest.view
        view: dict[str, str] = {}
        leftovers = defaultdict(list)  # the keys that exist already, by array
        for key in self.files.keys():  # noqa: SIM118
            leftovers[_array_of(key)].append(key)

        def put(key: str, data: bytes) -> None:
            # A writer that was killed while it published may have left this array in another shape.
            for old_key in leftovers.pop(_array_of(key), ()):
                self.files.delete(old_key)
            self._put(key, data)
            view[key] = digest(data)
            # Publishing a large sweep can outlast the lease, so it is renewed on the way.
            if self.files.needs_lease and self.is_due and self._root is not None:
                self._put_root(self._root, leased=True)

        root = write_view(put)
        manifest = replace(self.committed.manifest, view=view, attributes=root["attributes"])
        self._commit(manifest, root, leased=False)

    def _commit(self, manifest: Manifest, root: Json, leased: bool) -> None:
        """Write the manifest, then a root that names it, and only then delete what is no longer needed."""
        name = self._put_blob(json.dumps(asdict(manifest)).encode())
        attributes = _identifying_attributes(name) | manifest.attributes
        self._put_root(root | {"attributes": attributes}, leased)
        self.commit = Commit(self.files, name, manifest)
        self._staged = {}
        self._delete_all_but(self.commit)

    def _delete_all_but(self, commit: Commit) -> None:
        """Delete those of our keys that are no part of the commit."""
        assert self._own_keys is not None
        in_ledger = {LEDGER + name for name in (commit.name, *commit.manifest.entries.values())}
        needed = in_ledger | commit.manifest.view.keys()
        for key in self._own_keys - needed:
            with suppress(TransientFault):  # the next commit, or the next writer, tries again
                self._plain_files.delete(key)
                self._own_keys.remove(key)

    def _put_root(self, root: Json, leased: bool) -> None:
        """Write the root: with a fresh lease if it is to be `leased` and the files need one, and else with none."""
        attributes = {key: value for key, value in root["attributes"].items() if key != "lease"}
        if leased and self.files.needs_lease:
            attributes["lease"] = secrets.token_hex(8)
        root = root | {"attributes": attributes}
        self.files.put_root(json.dumps(root, indent=1).encode())
        self._root = root
        self._last_save = time.monotonic()

    def _put_blob(self, blob: bytes) -> str:
        """Write a blob or a manifest into the ledger, and return its digest."""
        name = digest(blob)
        self._put(LEDGER + name, blob)
        return name

    def _put(self, key: str, data: bytes) -> None:
        """Write a key, and note that it is ours. The first write also claims the store."""
        if self._own_keys is None:
            self._claim()
            self._own_keys = self._keys_of_earlier_writers()
        self._own_keys.add(key)
        self.files.put(key, data)

    def _claim(self) -> None:
        """Mark the place as a store of ours, and take the lease if one is needed."""
        if self._found is None:  # the root goes first, so that no kill leaves keys without one
            self._put_root(GROUP | {"attributes": _identifying_attributes(None)}, leased=True)
        elif self.files.needs_lease and self._found["commit"] != UNKNOWN_COMMIT:
            self._put_root(GROUP | {"attributes": self._found}, leased=True)
        self.files.put(LEDGER + ROOT, json.dumps(GROUP).encode())

    def _keys_of_earlier_writers(self) -> set[str]:
        """Return the keys in the ledger and those of the last view. A user's own files are not among them."""
        present = set(self.files.keys())
        ours = {key for key in present if key.startswith(LEDGER)} - {LEDGER + ROOT}
        if self._found is not None and self._found["commit"] is not None:
            with suppress(StoreError):
                ours |= Commit.named_by(self.files, self._found).manifest.view.keys() & present
        return ours


def _array_of(key: str) -> str:
    """Return the name of the Zarr array that a key belongs to, such as "counts" for "counts/c/0/0"."""
    return key.partition("/")[0]


def _identifying_attributes(commit: str | None) -> Json:
    """Return the attributes that every root has. A result that needs a later format overrides the version."""
    return {"format": FORMAT, "format_version": 1, "commit": commit}
