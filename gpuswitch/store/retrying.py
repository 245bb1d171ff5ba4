"""Retrying the requests to a store while it has a transient fault, such as a busy service or a stale mount.

The `Writer` wraps its files in `RetryingFiles`, so that a short outage does not end a long run.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpuswitch.store.files import Files, TransientFault
from gpuswitch.support.errors import StoreError
from gpuswitch.support.interrupts import is_interrupted
from gpuswitch.support.wording import duration

PATIENCE_SECONDS = 600.0  # how long a store may fail before we give up
INTERRUPTED_SECONDS = 10.0  # the same after Ctrl-C or SIGTERM: job schedulers kill soon after they have asked
PAUSE_SECONDS = 0.5  # between two attempts


class RetryingFiles:
    """`Files` whose requests are repeated until they succeed, or until the store has failed for too long."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self.name = files.name
        self.was_uncommitted = False
        self._failing_since: float | None = None
        self._can_be_put_off = False  # true inside `unless_failing`

    @property
    def needs_lease(self) -> bool:
        """Whether the wrapped files have no lock, so that a writer must hold a lease."""
        return self._files.needs_lease

    @contextmanager
    def unless_failing(self) -> Iterator[None]:
        """Run a block of work that can be done later: a transient fault ends the block, and nothing waits.

        StoreError is still raised once the store has failed for `PATIENCE_SECONDS`.
        """
        self._can_be_put_off = True
        try:
            yield
        except TransientFault as fault:
            self._tolerate(fault, PATIENCE_SECONDS)
        finally:
            self._can_be_put_off = False

    def _tolerate(self, fault: TransientFault, patience: float) -> None:
        """Warn of the first fault of an outage, and raise StoreError once that has lasted `patience` seconds."""
        if self._failing_since is None:
            self._failing_since = time.monotonic()
            warnings.warn(f"{fault}; trying again for up to {duration(PATIENCE_SECONDS)}", stacklevel=2)
        outage = time.monotonic() - self._failing_since
        if outage > patience:
            raise StoreError(f"{fault}; gave up after {duration(outage)}") from None

    def _retry[Reply](self, request: Callable[[], Reply]) -> Reply:
        """Make a request until it succeeds, or only once inside `unless_failing`."""
        while True:
            try:
                return request()
            except TransientFault as fault:
                if self._can_be_put_off:
                    raise
                self._tolerate(fault, INTERRUPTED_SECONDS if is_interrupted() else PATIENCE_SECONDS)
                time.sleep(PAUSE_SECONDS)

    def get(self, key: str) -> bytes | None:
        """Return the bytes under a key, or None if there are none."""
        return self._retry(lambda: self._files.get(key))

    def put(self, key: str, data: bytes) -> None:
        """Write a key atomically."""
        self._retry(lambda: self._files.put(key, data))

    def put_root(self, data: bytes) -> None:
        """Replace the root. Success ends an outage, since only a whole commit shows that the trouble is over."""
        self._retry(lambda: self._files.put_root(data))
        self._failing_since = None

    def delete(self, key: str) -> None:
        """Remove a key, if it exists."""
        self._retry(lambda: self._files.delete(key))

    def keys(self) -> list[str]:
        """Return every key."""
        return self._retry(self._files.keys)

    def is_empty(self) -> bool:
        """Return whether there is nothing here that a new store could destroy."""
        return self._retry(self._files.is_empty)

    def lock(self) -> None:
        """Shut out other writers. This is tried only once."""
        self._files.lock()

    def unlock(self) -> None:
        """Release the lock, if it is held."""
        self._files.unlock()
