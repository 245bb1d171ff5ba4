"""Solving the points of a sweep exactly, on several threads. `sweep` calls this for the method "exact"."""

import time
import warnings
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice

from gpuswitch.support.errors import AccuracyWarning, GpuswitchError
from gpuswitch.support.progress import Reporter
from gpuswitch.support.wording import several
from gpuswitch.sweeps import points
from gpuswitch.sweeps.plan import Plan
from gpuswitch.sweeps.saving import PointSaver

TICK_SECONDS = 0.1  # the longest wait before interrupts, progress and checkpoints are seen to
POINTS_PER_THREAD = 4  # that are submitted at a time, so that no thread idles during a checkpoint


def solve_points(plan: Plan, threads: int, reporter: Reporter, saver: PointSaver) -> None:
    """Solve and stage each point that the store does not have yet, until all are done or an interrupt comes."""
    to_solve = [index for index in range(plan.grid.size) if not saver.has_point(index)]
    reporter.note(f"{several(len(to_solve), 'point')} to solve on {several(threads, 'thread')}")
    waiting = iter(to_solve)
    running: set[Future[tuple[int, bytes]]] = set()
    done = 0
    began = time.perf_counter()
    executor = ThreadPoolExecutor(threads)
    reporter.update(0, len(to_solve), "points", 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # a point's note says it instead
            while done < len(to_solve) and not saver.is_interrupted:
                room = POINTS_PER_THREAD * threads - len(running)
                running |= {executor.submit(_solve, plan, index) for index in islice(waiting, room)}
                ready, running = wait(running, TICK_SECONDS, FIRST_COMPLETED)
                for future in ready:
                    index, blob = future.result()
                    saver.stage(index, blob)
                done += len(ready)
                reporter.update(done, len(to_solve), "points", time.perf_counter() - began)
                if saver.is_due:
                    saver.checkpoint()
    finally:
        executor.shutdown(wait=False, cancel_futures=True)  # an interrupt should not wait for a slow point


def _solve(plan: Plan, index: int) -> tuple[int, bytes]:
    """Return a point's index and its packed result. A point that cannot be solved is marked as failed."""
    try:
        blob = points.exact_point(plan, plan.grid.model_at(index))
    except GpuswitchError as error:
        blob = points.skipped_point(points.FAILED, str(error))
    return index, blob
