"""`sample` and `ensemble` on each kernel: the kernel alone, the whole call, and all CPU cores on the same work."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial

import xarray as xr

from bench.features.runner import Case, Measurements, time_call
from bench.features.workloads import WORKLOADS, Workload
from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.sampler import cost
from gpuswitch.sampler.batch import Batch
from gpuswitch.sampler.cuda.kernel import Variant
from gpuswitch.sampler.cuda.launch import CudaBatch
from gpuswitch.sampler.cuda.shape import Shape
from gpuswitch.sampler.cuda.worker import CudaWorker, checked_workers
from gpuswitch.sampler.hardware import Hardware
from gpuswitch.sampler.tables import Tables
from gpuswitch.support.cores import usable_cores

# In events of the birth-death kernel. The medium input takes the cores a second or two, and only a GPU runs the large.
WORK = {"small": 1e7, "medium": 6e8 * usable_cores(), "large": 4e11}
LAUNCH_SECONDS = 0.03


def time_kernel(worker: CudaWorker, tables: Tables, variant: Variant, shape: Shape | None = None) -> float:
    """Return the events per second of a launch in which no thread runs out of trajectories."""
    with worker.stream.current():
        batch = CudaBatch(worker.stream, Batch(tables, seed=1, first=0, count=2**40), variant, shape)

        def time_launch(steps: int) -> float:
            return time_call(partial(batch.advance, steps))[1]

        steps = 16
        while (seconds := time_launch(steps)) < LAUNCH_SECONDS / 4:
            steps *= 4
        steps = min(max(int(steps * LAUNCH_SECONDS / seconds), 256), batch.shape.max_steps)
        return 2 * steps * batch.threads / min(time_launch(steps) for _ in range(2))


def measure_kernel(tables: Tables) -> Measurements:
    worker = checked_workers([0])[0]
    _, compile_seconds = time_call(partial(worker.compile_kernel, tables))
    rates = {variant: time_kernel(worker, tables, variant) for variant in worker.card.tuner(tables).variants}
    return {
        "compile_seconds": compile_seconds,
        "variants": {str(variant): rate for variant, rate in rates.items()},
        "rate": max(rates.values()),
        "single_thread_rate": time_kernel(worker, tables, next(iter(rates)), Shape(1, 1)),
    }


def measure_call(workload: Workload, checkpoint: Checkpoint, backend: str) -> tuple[xr.Dataset, Measurements]:
    """Time one call. `estimated_seconds` is what a run announces, and `sampling_seconds` what that estimates."""
    job = checkpoint.job()
    with closing(Hardware(backend).open(cost.Demand.of(job))) as pool:
        for worker in pool.workers():
            worker.compile_kernel(job.tables)
        nominal_seconds = cost.estimate_seconds(cost.Demand.of(job), pool.workers())
        estimated_seconds = cost.timed_estimate(job, pool.workers())
    result, seconds = time_call(partial(workload.run, checkpoint.target_samples, backend))
    return result, {
        "seconds": seconds,
        "rate": result.attrs["events"] / seconds,
        "sampling_seconds": result.attrs["seconds"],
        "nominal_seconds": nominal_seconds,
        "estimated_seconds": estimated_seconds,
    }


def measure_workload(name: str, scale: float, has_gpu: bool) -> Measurements:
    workload = WORKLOADS[name]
    checkpoint, prepare_seconds = time_call(workload.create_checkpoint)
    tables = checkpoint.tables
    result: Measurements = {"prepare_seconds": prepare_seconds, "event_cost": tables.event_cost}
    result["first_call_seconds"] = time_call(partial(workload.run, 1, "cpu"))[1]
    if has_gpu:
        result["kernel"] = measure_kernel(tables)

    backends = {"small": ["cpu"], "medium": ["cpu"]}
    if has_gpu:
        backends = {"small": ["cpu", "cuda"], "medium": ["cpu", "cuda"], "large": ["cuda"]}
    for size in backends:
        samples = scale * WORK[size] / checkpoint.events_per_sample / tables.event_cost
        sized = checkpoint.aimed_at(max(int(float(f"{samples:.1g}")), 1))
        with closing(Hardware("auto").open(cost.Demand.of(sized.job()))) as pool:
            result[size] = {"samples": sized.target_samples, "auto": pool.workers()[0].backend}
        datasets = []
        for backend in backends[size]:
            dataset, result[size][backend] = measure_call(workload, sized, backend)
            datasets.append(dataset)
        xr.testing.assert_equal(datasets[0], datasets[-1])
    return result


def list_cases(scale: float, has_gpu: bool) -> Iterator[Case]:
    for name in WORKLOADS:
        yield Case("sampling", name, partial(measure_workload, name, scale, has_gpu))
