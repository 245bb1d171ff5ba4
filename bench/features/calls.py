"""The Python functions other than `sample` and `ensemble`, each on a small and a large input."""

import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr

import gpuswitch as gs
from bench.features import inputs
from bench.features.runner import CPU_SCALE, Case, Measurements, time_call
from bench.features.sampling import measure_kernel
from bench.features.workloads import Workload
from gpuswitch.paper.catalogue import MAPS
from gpuswitch.sampler.kernels import prepare_ensemble
from gpuswitch.support.wording import scientific
from tests.helpers import published, recording

OPTIONS = {"seed": 1, "progress": False}
PAPER_MAPS = {spec.panel: spec for specs in MAPS.values() for spec in specs}


def measure_backends(run: Callable[..., xr.Dataset], backends: list[str]) -> Measurements:
    """Time a sampling function on each backend, with the GPU's utilization as nvidia-smi samples it."""
    result: Measurements = {}
    for backend in backends:
        query = ["nvidia-smi", "--id=0", "--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "-lms", "100"]
        monitor = subprocess.Popen(query, stdout=subprocess.PIPE, text=True) if backend == "cuda" else None
        dataset, seconds = time_call(partial(run, backend=backend, **OPTIONS))
        events = float(dataset["events"].sum() if "events" in dataset else dataset.attrs["events"])
        result[backend] = {"seconds": seconds, "events": events, "rate": events / seconds}
        result[backend]["backend"] = dataset.attrs["backend"]
        if monitor:
            monitor.terminate()
            percentages = [float(line) for line in monitor.communicate()[0].split()]
            result[backend]["gpu_utilization"] = np.mean(percentages or [np.nan]) / 100
    return result


def measure_map(panel: str, stride: int, samples: float, backends: list[str]) -> Measurements:
    spec = PAPER_MAPS[panel]
    grid = {name: values[::stride] for name, values in spec.axes.items()}
    gs.sweep(spec.base, {"tau": [1, 2]}, samples=1e4, backend=backends[0], **OPTIONS)  # loads the compiled code
    return measure_backends(partial(gs.sweep, spec.base, grid, samples=samples), backends)


def measure_splitting(name: str, precision: float, backends: list[str]) -> Measurements:
    network = published(name)
    for backend in backends:
        gs.switching_rates(network, 0.5, backend=backend, **OPTIONS)  # compiles the kernels
    result = measure_backends(partial(gs.switching_rates, network, precision), backends)
    if "cuda" in backends:
        tables = prepare_ensemble(network.compile(), Workload(lambda: network, duration=100).times, None).tables
        result["direct_kernel_rate"] = measure_kernel(tables)["rate"]
    return result


def measure_cpu_call(prepare_call: Callable[[str], Callable[[], object]], warm_up: Callable | None) -> Measurements:
    """Time the call that `prepare_call(directory)` returns, after another input's has loaded the compiled code."""
    with tempfile.TemporaryDirectory() as directory:
        if warm_up:
            warm_up(directory)()
        return {"cpu": {"seconds": time_call(prepare_call(directory))[1]}}


def prepare_exact(name: str, _directory: str) -> Callable[[], object]:
    model = gs.preset(name) if name.startswith("fig") else published(name)
    return lambda: [gs.exact(model)[state].pdf(1.0) for state in model.states]


def prepare_first_passage(name: str, condition: str, _directory: str) -> Callable[[], object]:
    return lambda: gs.first_passage(published(name), condition).mean()


def prepare_read_model(name: str, directory: str) -> Callable[[], object]:
    return partial(gs.read_model, inputs.write_input(name, directory))


def prepare_idealise(frame_count: int, _directory: str) -> Callable[[], object]:
    return partial(gs.idealise, inputs.simulate_level_trace(frame_count), inputs.FRAME_SECONDS, progress=False)


def prepare_compare(cycle_count: int, _directory: str) -> Callable[[], object]:
    dwells = recording(gs.preset("fig1b"), cycle_count, seed=1)
    return partial(gs.compare, gs.preset("fig1b", tau=20), dwells, fit=["tau"], progress=False)


# For each function: its preparation, the arguments of the warm-up, and those of the small and the large input.
CPU_CALLS = {
    "exact": (prepare_exact, ("fig1b",), {"fig1a": ("fig1a",), "toggle": ("toggle",)}),
    "first_passage": (
        prepare_first_passage,
        ("bursts", "Y <= 6"),
        {"bursts": ("bursts", "Y <= 5"), "gene": ("gene", "P >= 60")},
    ),
    "read_model": (
        prepare_read_model,
        ("vilar.xml",),
        {"TOML, 4 reactions": ("toggle.toml",), "SBML, 900 reactions": ("900-reactions.xml",)},
    ),
    "idealise": (prepare_idealise, (5000,), {"1e4 frames": (10**4,), "3e6 frames": (3 * 10**6,)}),
    "compare": (prepare_compare, (100,), {"1e3 cycles": (10**3,), "1e5 cycles": (10**5,)}),
}


def list_cases(scale: float, has_gpu: bool) -> Iterator[Case]:
    every_backend = ["cuda", "cpu", "auto"] if has_gpu else ["cpu"]
    best_backend = every_backend[:1]
    large_scale = scale * (1 if has_gpu else CPU_SCALE)
    for label, panel, stride, samples, backends in (
        ("4 x 4 points", "4a", 10, scale * 1e6, every_backend),
        ("Fig. 2a", "2a", 1, large_scale * 1e8, best_backend),
    ):
        name = f"sweep, {label} at {scientific(samples, 1)}"
        yield Case("python", name, partial(measure_map, panel, stride, samples, backends))
    for network, precision, backends in (
        ("gardner", 0.1, every_backend),
        ("toggle", min(0.01 / scale**0.5, 0.2), every_backend),
        ("markevich", min(0.01 / large_scale**0.5, 0.2), best_backend),
    ):
        name = f"switching_rates, {network} at {precision:.0%}"
        yield Case("python", name, partial(measure_splitting, network, precision, backends))
    for function, (prepare_call, warm_up, sizes) in CPU_CALLS.items():
        for size, arguments in sizes.items():
            measure = partial(measure_cpu_call, partial(prepare_call, *arguments), partial(prepare_call, *warm_up))
            yield Case("python", f"{function}, {size}", measure)
