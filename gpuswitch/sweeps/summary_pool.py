"""Fitting and verifying the finished points of a sweep in other processes, so that the samplers do not wait for it.

The work is mostly Python, so threads would not help. The pool is never waited for: whatever it has not finished is done
by the caller. A process that starts slowly or dies therefore costs no result.
"""

import signal
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future

from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.support.cores import usable_cores
from gpuswitch.support.progress import quiet_solver
from gpuswitch.sweeps import points
from gpuswitch.sweeps.plan import Plan

MIN_POINT_COUNT = 200  # with fewer, the sweep ends before the processes have imported their libraries
MAX_PROCESS_COUNT = 8  # more would wait for the parent, which does about a quarter of each point's work
PENDING_PER_PROCESS = 3
IDLE_TIMEOUT = 30  # seconds after which a process exits, also if its parent was killed


def count_processes(plan: Plan, point_count: int) -> int:
    """Return the size of the pool. A network gets none, since each process would have to enumerate it again."""
    if point_count < MIN_POINT_COUNT or plan.grid.model.compile().program is not None:
        return 0
    return min(max(usable_cores() - 2, 0), MAX_PROCESS_COUNT)


def _summarize_point(plan: Plan, checkpoint: Checkpoint) -> bytes:
    with quiet_solver():
        return points.sampled_point(plan, checkpoint)


class SummaryPool:
    """Turns the checkpoints of finished points into their blobs. With no process, `collect` does that itself."""

    def __init__(self, plan: Plan, process_count: int) -> None:
        self._plan = plan
        self._max_pending = PENDING_PER_PROCESS * process_count
        self._pending: dict[int, tuple[Checkpoint, Future[bytes] | None]] = {}  # by the point's index
        self._executor = None
        if process_count:
            # Unlike multiprocessing, loky does not import the user's script again, which may have no main guard.
            from loky import ProcessPoolExecutor

            self._executor = ProcessPoolExecutor(
                process_count,
                timeout=IDLE_TIMEOUT,
                initializer=signal.signal,
                initargs=(signal.SIGINT, signal.SIG_IGN),
                env={"OPENBLAS_NUM_THREADS": "1"},
            )

    def add(self, index: int, checkpoint: Checkpoint) -> None:
        """Accept a finished point, and submit it to a process unless all are busy."""
        future = None
        if self._executor and len(self._pending) < self._max_pending:
            try:
                future = self._executor.submit(_summarize_point, self._plan, checkpoint)
            except BrokenExecutor:
                self._max_pending = 0
        self._pending[index] = checkpoint, future

    def collect(self, flush: bool = False) -> Iterator[tuple[int, bytes]]:
        """Yield the index and blob of each point that no process is working on, or with `flush` of every point."""
        for index, (checkpoint, future) in list(self._pending.items()):
            if future is not None and future.done() and future.exception() is None:
                yield index, future.result()
            elif future is None or future.done() or flush:
                yield index, points.sampled_point(self._plan, checkpoint)
            else:
                continue
            del self._pending[index]

    def close(self) -> None:
        """Kill the processes."""
        if self._executor:
            self._executor.shutdown(kill_workers=True)
