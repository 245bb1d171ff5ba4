"""Dask workers against threads, and what a batch costs the client and the scheduler."""

import statistics
import time
from typing import Any
from unittest import mock

import gpuswitch as gs
from bench.reporting import hardware, print_table
from gpuswitch.sampler import dispatch
from gpuswitch.sampler.cluster.pool import Slot
from tests.dask_cluster import Cluster
from tests.helpers import FIG1B

ROUNDS, SAMPLES, TASKS = 16, 3e9, 500


def rate(**where: Any) -> float:
    run = gs.sample(FIG1B, SAMPLES, seed=1, backend="cpu", progress=False, **where)
    return run.attrs["events"] / run.attrs["seconds"]


def ratio(cluster: Cluster, turn: int) -> float:
    """Each goes first in every other round, since a shared host drifts."""
    places: list[dict[str, Any]] = [{"scheduler": cluster.client}, {"threads": 2}]
    order = -1 if turn % 2 else 1
    workers, threads = [rate(**where) for where in places[::order]][::order]
    return workers / threads


def cost_of_a_task(cluster: Cluster) -> tuple[float, float]:
    """Processor seconds in the client and in the scheduler, for batches that are short but fill the histogram."""
    with mock.patch.object(dispatch.Dispatcher, "_batch_size", lambda *_: 2000):
        before = time.process_time(), cluster.client.run_on_scheduler(time.process_time)
        gs.sample(FIG1B, TASKS * 2000 * 1000, seed=1, backend="cpu", scheduler=cluster.client, progress=False)
        after = time.process_time(), cluster.client.run_on_scheduler(time.process_time)
    return (after[0] - before[0]) / TASKS, (after[1] - before[1]) / TASKS


def main() -> None:
    with Cluster() as cluster:
        cluster.add_worker(), cluster.add_worker()
        gs.sample(FIG1B, 1e6, backend="cpu", scheduler=cluster.client)
        ratios = [ratio(cluster, turn) for turn in range(ROUNDS)]
        client, scheduler = cost_of_a_task(cluster)
    quartiles = statistics.quantiles(ratios)
    per_gpu = 3 / Slot.batch_seconds  # a worker with two threads has three tasks in flight
    rows = [
        ["two one-core workers over two threads", "{1:.2f} (quartiles {0:.2f} and {2:.2f})".format(*quartiles)],
        ["client's processor time for a task", f"{client * 1e3:.1f} ms"],
        ["scheduler's processor time for a task", f"{scheduler * 1e3:.1f} ms"],
        ["GPUs that would keep the busier of them half busy", f"{0.5 / max(client, scheduler) / per_gpu:.0f}"],
    ]
    print_table(f"Dask on loopback, Fig. 1b; {hardware()}", ["", "measured"], rows)


if __name__ == "__main__":
    main()
