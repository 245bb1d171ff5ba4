"""The GPU peers on the benchmark's time courses: PySB's CUDA SSA kernel, and crn-jax.

Only a peer's device time counts: no compilation, allocation or transfer. Neither peer counts events, so a trajectory
is credited with the mean event count of a gpuswitch ensemble. bench.dsmts checks that ensemble against exact moments.
"""

import string
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import metadata, util
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from bench.features.ceilings import get_curand_include_option
from bench.features.runner import Case, Measurements, time_call
from bench.features.workloads import TIME_COURSES, WORKLOADS
from bench.mass_action import MassAction

MODELS = ("Vilar", "Schlögl", "100 reactions")
TRAJECTORY_COUNT = 2**18  # about one for each resident thread of an H100
FALSE_ALARM = 1e-4  # of one check
WRONG_DURATION_FACTOR = 1.2  # each check must reject the ensemble of a network that is this much faster

# From the grid of times to the counts over (trajectory, time, species), and the device time in seconds.
type Simulator = Callable[[np.ndarray], tuple[np.ndarray, float]]


def compute_stoichiometry(network: MassAction) -> np.ndarray:
    """Return the change of each count, over (reaction, species)."""
    sides = [(left.split(), right.split()) for _, left, right in network.reactions]
    return np.array([[right.count(name) - left.count(name) for name in network.start] for left, right in sides])


def list_factors(network: MassAction) -> list[list[tuple[int, int]]]:
    """Return each propensity's factors `count[species] - offset`, as (species, offset)."""
    names = list(network.start)
    return [
        [(names.index(name), offset) for name, order in Counter(left.split()).items() for offset in range(order)]
        for _, left, _ in network.reactions
    ]


def render_pysb_source(network: MassAction, dtype: type) -> str:
    """Fill the template in the installed package as `pysb.simulator.CudaSSASimulator` does."""
    template = metadata.distribution("pysb").locate_file("pysb/simulator/templates/cuda_ssa.cu")
    propensities = [
        f"h[{reaction}] = (double){'*'.join([*(f'(y[{i}]-{n})' for i, n in factors), f'param_vec[{reaction}]'])};"
        for reaction, factors in enumerate(list_factors(network))
    ]
    return string.Template(template.read_text()).substitute(
        n_species=len(network.start),
        n_params=len(network.reactions),
        n_reactions=len(network.reactions),
        spc_type="int",
        prec="#define USE_DOUBLE_PRECISION" if dtype is np.float64 else "",
        verbose="",
        stoch=",".join(map(str, compute_stoichiometry(network).ravel())),
        propensities="\n".join(propensities),
    )


def create_pysb_simulators(network: MassAction, trajectory_count: int) -> dict[str, Simulator]:
    """The first setting is PySB's default."""
    import cupy

    @cache
    def compile_kernel(dtype: type) -> Any:
        options = ("-O3", "--use_fast_math", "-w", get_curand_include_option())
        module = cupy.RawModule(code=render_pysb_source(network, dtype), options=options, backend="nvcc")
        return module.get_function("Gillespie_all_steps")

    def simulate(dtype: type, block_size: int, times: np.ndarray) -> tuple[np.ndarray, float]:
        kernel = compile_kernel(dtype)
        counts = cupy.zeros((trajectory_count, times.size, len(network.start)), np.int32)
        arguments = (
            cupy.tile(cupy.array(list(network.start.values()), np.int32), trajectory_count),
            counts,
            cupy.array([*times, np.inf], dtype),  # the kernel reads one element past the last time
            np.int32(times.size),
            cupy.tile(cupy.array([constant for constant, _, _ in network.reactions], dtype), trajectory_count),
            cupy.asarray(np.random.default_rng(1).integers(0, 2**32, trajectory_count, np.uint32)),
        )
        start, end = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        kernel((trajectory_count // block_size,), (block_size,), arguments)
        end.record()
        end.synchronize()
        return counts.get(), cupy.cuda.get_elapsed_time(start, end) / 1000

    settings = [(np.float64, 32), (np.float64, 256), (np.float32, 32), (np.float32, 256)]
    return {f"{dtype.__name__}, {size} threads": partial(simulate, dtype, size) for dtype, size in settings}


def create_crn_jax_simulators(network: MassAction, trajectory_count: int) -> dict[str, Simulator]:
    import jax
    import jax.numpy as jnp
    from crn_jax.gillespie import simulate_trajectory

    class State(NamedTuple):
        time: Any
        next_reaction_time: Any
        counts: Any

    changes = jnp.array(compute_stoichiometry(network), jnp.float32)
    constants = jnp.array([constant for constant, _, _ in network.reactions], jnp.float32)
    # Each propensity is padded to the highest order with the factor 1, which is an extra, constant count.
    factors = list_factors(network)
    order = max(map(len, factors))
    species, offsets = np.array([row + [(len(network.start), 0)] * (order - len(row)) for row in factors]).T
    start = State(jnp.float32(0), jnp.float32(jnp.inf), jnp.array(list(network.start.values()), jnp.float32))

    def compute_propensities(state: State, _: Any) -> Any:
        return constants * jnp.prod(jnp.append(state.counts, 1.0)[species] - offsets, axis=0)

    def simulate(times: np.ndarray) -> tuple[np.ndarray, float]:
        simulate_one = partial(
            simulate_trajectory,
            initial_state=start,
            timestep=float(times[1]),
            n_steps=times.size - 1,
            compute_propensities_fn=compute_propensities,
            apply_reaction_fn=lambda state, reaction: state._replace(counts=state.counts + changes[reaction]),
            max_steps=2**30,
        )
        keys = jax.random.split(jax.random.key(1), trajectory_count)
        compiled = jax.jit(jax.vmap(lambda key: simulate_one(key).counts)).lower(keys).compile()
        counts, seconds = time_call(lambda: compiled(keys).block_until_ready())
        return np.asarray(counts), seconds

    return {"float32": simulate}


# For each peer: its import name, its simulators, and the fraction of a time course that it runs, to bound the time.
PEERS = {"PySB": ("pysb", create_pysb_simulators, 0.25), "crn-jax": ("crn_jax", create_crn_jax_simulators, 0.1)}


def has_same_moments(counts: np.ndarray, expected: xr.Dataset) -> bool:
    """Test each species' mean and variance at the last time. `counts` is over (trajectory, species)."""
    last = expected.isel(time=-1)
    deviations = counts - last.count_mean.values
    residuals = np.hstack([deviations, deviations**2 - last.count_std.values**2])
    standard_errors = residuals.std(axis=0) * np.sqrt(1 / len(counts) + 1 / expected.attrs["samples"])
    limits = stats.norm.isf(FALSE_ALARM / 2 / standard_errors.size) * standard_errors
    return bool((abs(residuals.mean(axis=0)) <= limits).all())


def measure_peer(peer: str, model: str, trajectory_count: int) -> Measurements:
    _, create_simulators, fraction = PEERS[peer]
    workload = WORKLOADS[model]._replace(duration=fraction * TIME_COURSES[model].duration)
    expected = workload.run(trajectory_count, "auto")
    wrong = workload._replace(duration=WRONG_DURATION_FACTOR * workload.duration).run(trajectory_count, "auto")
    rates = {}
    for setting, simulate in create_simulators(TIME_COURSES[model], trajectory_count).items():
        counts, seconds = simulate(workload.times)
        last_counts = counts[:, -1].astype(float)
        if not has_same_moments(last_counts, expected):
            raise AssertionError(f"{peer} with {setting} has wrong moments on {model}")
        if has_same_moments(last_counts, wrong):
            raise AssertionError(f"the check of {peer} on {model} does not reject a wrong ensemble")
        rates[setting] = expected.attrs["events"] / seconds
    return {"version": metadata.version(peer), "model": model, "peer": peer, "rates": rates}


def list_cases(scale: float, has_gpu: bool) -> Iterator[Case]:
    trajectory_count = max(int(scale * TRAJECTORY_COUNT) // 256, 16) * 256
    for peer, (module, _, _) in PEERS.items():
        if has_gpu and util.find_spec(module):
            for model in MODELS:
                yield Case("peers", f"{peer}, {model}", partial(measure_peer, peer, model, trajectory_count))
