"""A Dask cluster as a pool of workers that come and go. sampler/hardware.py opens it when a scheduler is given.

A *node* is one Dask worker, and a *slot* is room for one task on a node. The dispatcher sees each slot as a `Worker`.
The *founders* are the nodes that were there when the pool was opened. A node's *greeting* is its first task, which
checks its version and says what it samples with.

Each task is pinned to one node and sized for its speed. When that node is lost, the batch comes back to the dispatcher
to be divided anew, because a GPU's batch would hold a CPU for minutes.
"""

from __future__ import annotations

import math
import re
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import TYPE_CHECKING

from gpuswitch.sampler.batch import Abandoned, Batch, Tally, Worker
from gpuswitch.sampler.cluster import tasks
from gpuswitch.sampler.direct.tables import NetworkFault
from gpuswitch.sampler.tables import Tables
from gpuswitch.support.errors import GpuswitchError, InputError
from gpuswitch.support.wording import several

if TYPE_CHECKING:
    from distributed import Client, Future


POLL_SECONDS = 0.25  # between looks at which nodes are there
CONNECT_SECONDS = 10
SILENCE_SECONDS = 60  # after which a scheduler counts as lost
GREETING_SECONDS = 20  # for which the first node to answer waits for the other founders


class ClusterNode:
    """One Dask worker. It has no slots until `admit` has heard its greeting, and `gone` is set when it is lost."""

    def __init__(self, client: Client, address: str, threads: int, backend: str) -> None:
        self.client = client
        self.address = address
        self.threads = threads
        self.backend = backend
        self.gone = threading.Event()
        self.slots: list[Slot] = []
        self.greeting = self.submit(tasks.describe)

    def submit[Result](self, task: Callable[..., Result], *arguments: object) -> Future[Result]:
        """Send a function from tasks.py to this node and no other."""
        fingerprint = tasks.fingerprint()
        return self.client.submit(task, self.backend, fingerprint, *arguments, workers=[self.address], pure=False)

    def result[Result](self, future: Future[Result], stop: threading.Event) -> Result:
        """Wait for a task's result. Raise `Abandoned` if `stop` is set first, or the node or the task is lost."""
        from distributed import KilledWorker

        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        try:
            while not (stop.is_set() or self.gone.is_set()):
                if done.wait(0.1):
                    with suppress(TimeoutError):  # the result may have died with its node
                        return future.result(timeout=2)
        except (CancelledError, KilledWorker):
            stop.wait(POLL_SECONDS)  # until the pool has seen the loss too
        except NetworkFault:  # this is the model's fault, and not the node's
            raise
        except Exception as error:
            if not (stop.is_set() or self.gone.is_set()):
                raise self._failure(error) from error
        finally:
            future.release()
        raise Abandoned

    def _failure(self, error: Exception) -> GpuswitchError:
        """Name this node in a task's error, with a hint if it looks as if gpuswitch were missing there."""
        cause = str(error).strip().partition("\n")[0]
        message = f"Dask worker {self.address}: {cause}"
        if isinstance(error, ImportError | RuntimeError):
            message += "; install this gpuswitch on the scheduler and on every worker"
        return GpuswitchError(message)

    def admit(self) -> None:
        """Wait for the node's greeting, and then open its slots."""
        facts = self.result(self.greeting, self.gone)
        # It gets one task more than it has threads, so that the next is there when one ends.
        self.slots = [Slot(self, facts) for _ in range(self.threads + 1)]


class Slot:
    """A `Worker` that has one task at a time in flight on a node. sampler/batch.py explains the attributes."""

    is_remote = True
    batch_seconds = 2.0
    grace_seconds = 10.0

    def __init__(self, node: ClusterNode, facts: tasks.NodeFacts) -> None:
        self.node = node
        self.backend = facts.backend
        self.device = facts.device
        self.lanes = facts.lanes
        self.sharing = facts.sharing
        self.nominal_lone_rate = facts.nominal_lone_rate
        self.nominal_rate = facts.nominal_rate

    def compile_kernel(self, tables: Tables) -> None:
        """Do nothing, since the node compiles in its first batch."""

    def run(self, batch: Batch, stop: threading.Event) -> Tally:
        """Run a batch on the node, or raise `Abandoned` if `stop` is set or the node is lost."""
        if self.node.gone.is_set():
            raise Abandoned
        future = self.node.submit(tasks.run_batch, batch)
        return tasks.unpack(self.node.result(future, stop), batch)


class ClusterPool:
    """A `Pool` of the slots of a Dask cluster, which a background thread keeps up to date.

    `scheduler` is an address or a `distributed.Client`. `backend` is what each node is asked to sample with.
    """

    reason = "as asked"

    def __init__(self, scheduler: object, backend: str) -> None:
        self._owns_client = isinstance(scheduler, str)
        self._client = _connect(scheduler)
        self._backend = backend
        self._nodes: dict[str, ClusterNode] = {}  # by address
        self._failure: Exception | None = None  # from a background thread, for `workers` to raise
        self._closed = threading.Event()
        self._first_answer = math.inf  # the time of the first greeting
        self._founders = set(self._client.nthreads())
        waiting = "" if self._founders else ", waiting for the first"
        self.summary = f"dask, {several(len(self._founders), 'worker')} at {self._client.scheduler.address}{waiting}"
        threading.Thread(target=self._watch, name="gpuswitch-cluster", daemon=True).start()

    def workers(self) -> Sequence[Worker]:
        """Return the slots that can take batches now. Raise if the scheduler is lost or a founder is unfit."""
        if self._failure:
            raise self._failure
        nodes = dict(self._nodes)  # a copy, as of the founders below, since other threads change both
        if time.monotonic() > self._first_answer + GREETING_SECONDS:
            self._founders.clear()  # those that are silent may join later
        # No batch starts before every founder has shown its version.
        if any(address not in nodes or not nodes[address].slots for address in set(self._founders)):
            return []
        return [slot for node in nodes.values() for slot in node.slots]

    def _watch(self) -> None:
        """Keep the nodes up to date until the pool is closed or the scheduler is lost, and then give them all up."""
        while not self._closed.is_set():
            try:
                self._update_nodes()
            except Exception as error:
                self._failure = GpuswitchError(f"lost the Dask scheduler ({type(error).__name__})")
                break
            self._closed.wait(POLL_SECONDS)
        for node in self._nodes.values():
            node.gone.set()

    def _update_nodes(self) -> None:
        """Drop the nodes that the scheduler no longer has, and begin to admit the new ones."""
        threads_at = self._client.nthreads(callback_timeout=SILENCE_SECONDS)
        self._founders &= threads_at.keys()
        for address in self._nodes.keys() - threads_at.keys():
            self._nodes.pop(address).gone.set()
        for address in threads_at.keys() - self._nodes.keys():
            node = ClusterNode(self._client, address, threads_at[address], self._backend)
            self._nodes[address] = node
            threading.Thread(target=self._admit, args=(node,), daemon=True).start()

    def _admit(self, node: ClusterNode) -> None:
        """Wait for one node's greeting. An unfit founder ends the run, and an unfit latecomer is left out."""
        try:
            node.admit()
            self._first_answer = min(self._first_answer, time.monotonic())
        except Abandoned:
            self._founders.discard(node.address)
        except GpuswitchError as error:
            if node.address in self._founders:
                self._failure = error
            else:  # a latecomer's fault must not end a run that is going well
                warnings.warn(f"not using {error}", stacklevel=1)

    def close(self) -> None:
        """Stop watching the cluster, and close the client unless it is the user's own."""
        self._closed.set()
        if self._owns_client:
            with suppress(Exception):
                self._client.close(timeout=0.5)


def _connect(scheduler: object) -> Client:
    """Return the user's client, or a new one for the scheduler at their address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: run pip install ".[dask]" in a clone of gpuswitch') from None
    if isinstance(scheduler, Client):
        return scheduler
    if not isinstance(scheduler, str) or not re.fullmatch(r"(\w+://)?[^@\s]+:\d+", scheduler):
        raise InputError("scheduler must be a distributed.Client, or an address like tcp://host:8786")
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise GpuswitchError(f"no Dask scheduler answers at {scheduler}") from error
