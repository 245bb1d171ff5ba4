"""Every CUDA kernel in every variant. `python -m tests.gpu.kernel_cases` runs them all, for compute-sanitizer."""

import sys
from dataclasses import replace
from threading import Event

import gpuswitch as gs
from bench.mass_action import VILAR, mixer
from gpuswitch.sampler.batch import Batch
from gpuswitch.sampler.cuda.kernel import CudaKernel
from gpuswitch.sampler.cuda.steps import step_for
from gpuswitch.sampler.cuda.worker import checked_workers
from gpuswitch.splitting.cuda_parts import run_part
from tests.helpers import FIG1B, FIG3, tables_of
from tests.sampler.examples import dwell_tables, ensemble_tables, long_chain, random_network, table_of
from tests.splitting.examples import birth_death, create_part_batch

BATCH_TABLES = {
    "birth-death": lambda: tables_of(FIG3, cycles=20),
    "birth-death, large table": lambda: tables_of(FIG1B.replace(y0=1000), cycles=2),
    "alias": lambda: tables_of(gs.preset("ch82"), cycles=10),
    "alias, table in global memory": lambda: table_of(long_chain(20_000), cycles=10),
    "direct": lambda: dwell_tables(random_network(0), cycles=4, warmup=1),
    "direct, incremental update": lambda: dwell_tables(random_network(4, species=10, reactions=51), cycles=3),
    "ensemble": lambda: ensemble_tables(VILAR.network(), [0, 0.1, 0.3]),
    "ensemble, incremental update": lambda: ensemble_tables(mixer(300).network(), [0, 0.002, 0.01]),
}
PART_BATCHES = {
    "splitting": lambda: create_part_batch(birth_death("X <= 3", "X >= 9", mean=3), "X", [4, 5, 6, 7]),
    "splitting, incremental update": lambda: create_part_batch(gs.preset("ring"), "S0", [1]),
}


def run_every_kernel():
    """Run a small batch on each. A batch of trajectories is suspended after its first launch, and resumed."""
    worker = checked_workers([0])[0]
    for create_tables in BATCH_TABLES.values():
        batch = Batch(create_tables(), seed=1, first=5, count=2100)
        for variant in step_for(batch.tables).variants(worker.gpu.limits):
            tally, _ = worker.timed(replace(batch, seconds=0), variant, Event())
            if tally.paused is not None:
                worker.timed(Batch.resuming(batch.tables, batch.seed, tally.paused), variant, Event())
    for create_batch in PART_BATCHES.values():
        batch = create_batch()
        for variant in step_for(batch.tables).variants(worker.gpu.limits):
            with worker.stream.current():
                run_part(worker.stream, batch, variant)


if __name__ == "__main__":
    if "--too-little-shared-memory" in sys.argv:
        CudaKernel.shared_bytes = lambda *_: 0
    run_every_kernel()
    print("every kernel has run")
