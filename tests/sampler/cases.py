"""Batches for every backend. The small ones are certain to take the paths which random ones almost never do."""

from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import gpuswitch as gs
from gpuswitch.sampler.batch import Batch, Tally
from gpuswitch.sampler.cuda.self_check import digest_of
from tests import reference
from tests.helpers import FIG1B, on_cpu, tables_of
from tests.sampler import examples
from tests.sampler.examples import GATE, dwell_tables, random_chain, random_network, table_of
from tests.sampler.scripts import Script, scripts_obeyed

SEED = 7
TOP = 2**31 - 1  # the greatest count
MIXED = random_network(0)
# Each count is so large that single precision cannot tell it from the next, and only their differences matter.
HUGE = gs.Network(
    species={"X": TOP - 3, "Y": TOP - 5, "G": 0},
    reactions=[
        ("-> X", f"{TOP} - X"),
        ("X ->", f"max(X - {TOP - 9}, 0)/2"),
        ("-> Y", f"exp((X - Y)/4) if Y < {TOP} else 0"),
        ("Y ->", "X*Y*Y/1e28"),
        ("-> G", f"(1 - G)*(1 if X + Y > {2 * TOP - 7} else 0.1)"),
        ("G ->", "G*(X/2e9)**2.5"),
    ],
    states=GATE,
)


class Case(NamedTuple):
    """A batch, and for the direct kernel the network that its tables were made from."""

    batch: Batch
    network: gs.Network | None = None

    def stated(self, skipped=0):
        """Return the tally that the plain Python of tests/reference.py gives."""
        batch = self.batch
        return Tally(*reference.counts(batch.tables, batch.seed, batch.first, batch.count, self.network, skipped))


@cache
def plain(kernel):
    """Return a kernel's ordinary case: a few short trajectories, whose numbers pass 32 bits."""
    tables = {
        "birth-death": lambda: tables_of(FIG1B, cycles=4),
        "small chain": lambda: tables_of(gs.preset("ch82"), cycles=4),
        "chain": lambda: table_of(random_chain(1, 40, 9), cycles=4),
        "direct": lambda: dwell_tables(MIXED, cycles=3, warmup=1),
    }[kernel]()
    return Case(Batch(tables, 2**64 - 59, 2**32 - 2, 5), MIXED if kernel == "direct" else None)


def changed(kernel, **changes):
    """Return a kernel's plain case with other fields in its batch."""
    case = plain(kernel)
    return case._replace(batch=replace(case.batch, **changes))


def _extreme(kernel, half, word):
    """Return a case in which event `half` draws its wait from this word."""
    return changed(kernel, seed=Script(half, time_word=word), first=0, count=1)


def _scaled(kernel, factor):
    """Return a case whose dwells are `factor` times as long as its bins were made for."""
    tables = plain(kernel).batch.tables
    if kernel == "direct":
        return changed(kernel, tables=dwell_tables(MIXED, cycle_time=1 / factor), count=2)
    rows = tables.rows.copy()
    scale_column = 2 if kernel == "birth-death" else 3
    rows.view("f4")[:, scale_column] *= factor
    return changed(kernel, tables=replace(tables, rows=rows))


def _birth_death_tie(half, threshold, offset, low_word):
    """In every inner row one threshold is at a choice word of trajectory 0, or next to it so that their tops tie."""
    tables = tables_of(FIG1B, cycles=2)
    tables.rows[2:-2, :2] = 0, 2**32 - 2**24
    tables.rows[2:-2, threshold] = 2**31 + 999 + offset
    tables.low_words[2:-2, threshold] = low_word
    return Case(Batch(tables, Script(half, draw=2**31 + 999 << 32), 0, 1))


def _chain_tie(exits, half, offset):
    """The draw is at the threshold of the slot that has the rarest exit, in its first 64 bits or all but the last."""
    tables = examples.fork_chain([1e-15, *range(1, exits)], half)
    slot = 2 + 2 * half
    draw = int(tables.rows[slot, 0]) << 32 | int(tables.low_words[slot]) >> 32
    return Case(Batch(tables, Script(half, draw + offset), 0, 1))


def _direct_tie(half, offset):
    """The rare reaction has 18 million draws, in the middle of their range."""
    network = examples.fork_network([0.25, 0.25, 1e-12, 0.5], half)
    return Case(Batch(dwell_tables(network, cycles=1), Script(half, 2**63 + offset), 0, 1), network)


def _network(network, count):
    return Case(Batch(dwell_tables(network), SEED, 0, count), network)


KERNELS = "birth-death", "small chain", "chain", "direct"  # the first is the birth-death kernel
HALVES = 0, 1  # the two events that share a block of random numbers
SIDES = -1, 1
SMALL = {
    **{f"{kernel}: plain": partial(plain, kernel) for kernel in KERNELS},
    **{f"{a[0]}: extreme wait {a[1:]}": partial(_extreme, *a) for a in product(KERNELS, HALVES, (0, 2**32 - 1))},
    **{f"{kernel}: above the last bin": partial(_scaled, kernel, 2.0**24) for kernel in KERNELS},
    **{f"{kernel}: below the first bin": partial(_scaled, kernel, 2.0**-52) for kernel in KERNELS},
    **{f"birth-death: tie {a}": partial(_birth_death_tie, *a) for a in product(HALVES, (0, 1), [0], (0, 2**32 - 1))},
    **{f"birth-death: near tie {a}": partial(_birth_death_tie, *a) for a in product(HALVES, (0, 1), SIDES, [0])},
    **{f"chain: tie {a}": partial(_chain_tie, *a) for a in product((3, 40), HALVES, (-1, 0, 1))},
    **{f"direct: tie {a}": partial(_direct_tie, *a) for a in product(HALVES, (-(10**7), 0, 10**7))},
    "direct: counts at the limit": partial(_network, HUGE, 8),
}
LARGE = {
    "fig1b": lambda: tables_of(FIG1B),
    "fig1b at y0 = 500": lambda: tables_of(FIG1B.replace(y0=500)),
    "ch82": lambda: tables_of(gs.preset("ch82"), cycles=100),
    "many exits": lambda: table_of(random_chain(2, 300, 200, decades=15), cycles=100),
    "20,000 configurations": lambda: table_of(examples.long_chain(20_000), cycles=100),
    "mixed network": lambda: dwell_tables(MIXED, cycles=20, warmup=3),
    "another network": lambda: dwell_tables(random_network(1), cycles=20),
    "counts at the limit": lambda: dwell_tables(HUGE, cycles=20),
    "ring of 4": lambda: dwell_tables(gs.preset("ring", protomers=4), cycle_time=0.01),
    "ensemble": lambda: examples.ensemble_tables(MIXED, [0, 0.5, 0.6, 9]),
}


@cache
def large(name):
    """Return a batch with more trajectories than the CPU has lanes, and no whole number of vectors."""
    return Batch(LARGE[name](), 5, 9, 601)


def digests():
    """Return a hash of the CPU's tally for every case, by its name."""
    with scripts_obeyed():
        batches = {name: make().batch for name, make in SMALL.items()} | {name: large(name) for name in LARGE}
        return {name: digest_of(on_cpu(batch)) for name, batch in batches.items()}
