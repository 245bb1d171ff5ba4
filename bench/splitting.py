"""Splitting against exact means and plain sampling: the coverage of its errors, the events that it saves, its speed.

    python -m bench.splitting coverage [NETWORK or COORDINATE ...]
    python -m bench.splitting savings | plain | speed
    python -m bench.splitting biomodel BIOMD0000000026.xml

On two cores, each takes from two to ten minutes.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from threading import Event
from typing import NamedTuple

import numpy as np

import gpuswitch as gs
from bench.dimer_toggle import dimer_toggle
from bench.reporting import hardware, print_table
from bench.switches import REFERENCES
from gpuswitch.sampler.batch import Batch
from gpuswitch.sampler.cpu.worker import CpuWorker
from gpuswitch.sampler.direct.tables import DirectTables
from gpuswitch.support.cores import usable_cores
from gpuswitch.support.wording import duration, scientific, with_error


def network(name):
    if name in REFERENCES:
        return gs.Network(*(REFERENCES[name][key] for key in ("species", "reactions", "states")))
    if name == "exclusive toggle":
        return dimer_toggle(exclusive=True)
    if name == "toggle with mRNA":  # B is made in bursts, from a short-lived messenger R
        reactions = [("-> A", "36/(1 + (B/4)**3)"), ("A ->", "A"), ("-> R", "30/(1 + (A/4)**3)"), ("R ->", "6*R")]
        reactions += [("-> B", "8*R"), ("B ->", "B")]
        return gs.Network({"A": 36, "R": 0, "B": 0}, reactions, {"a": "A >= B + 15", "b": "B >= A + 15"})
    if name == "two ways out":  # of about equal rates
        reactions = [("-> X", 30), ("X ->", "X"), ("-> Y", 30), ("Y ->", "Y")]
        states = {"usual": "X <= 30 and Y <= 30", "extreme": "X >= 64 or Y >= 64"}
        return gs.Network({"X": 30, "Y": 30}, reactions, states)
    return gs.preset(name)


class Case(NamedTuple):
    name: str
    seeds: int = 100
    precision: float = 0.1
    coordinate: str | None = None
    budget: float | None = None


COVERAGE = [
    Case("gardner"),
    Case("toggle"),
    Case("toggle", 8, 0.005),  # which would show a bias of a few tenths of a per cent
    Case("toggle with mRNA"),
    Case("schlogl"),
    Case("gene"),
    Case("markevich", 50, 0.2),
    Case("two ways out"),
    # Of these poor coordinates, one is blind to a way, one is alike in both basins, and two move with a fast species.
    Case("two ways out", 40, coordinate="X"),
    Case("toggle", coordinate="A + B"),
    Case("gardner", coordinate="V", budget=2e9),
    Case("markevich", 6, 0.2, coordinate="Mpp", budget=5e9),
]


def one_seed(case, seed):
    warnings.simplefilter("ignore", gs.AccuracyWarning)
    options = {"budget": case.budget, "threads": 1, "progress": False}
    rates = gs.switching_rates(network(case.name), case.precision, seed, case.coordinate, **options)
    is_replaced = any("was used" in warning for warning in rates.attrs["warnings"])
    return rates["mean_dwell"].values, rates["mean_dwell_stderr"].values, rates.attrs["events"], is_replaced


def over_seeds(case):
    """Return the means and their errors over (seed, state), and by seed the events and if the coordinate gave way."""
    with ProcessPoolExecutor(usable_cores()) as processes:
        return map(np.array, zip(*processes.map(partial(one_seed, case), range(case.seeds)), strict=True))


def exact_means(name):
    if name in REFERENCES:
        return np.array(list(REFERENCES[name]["mean_dwell"].values()))
    solution = gs.exact(network(name))
    return np.array([solution[state].mean() for state in solution.states])


def both(values, form="{}"):
    return ", ".join(form.format(value) for value in values)


def coverage(*names):
    def row(case):
        exact = exact_means(case.name)
        means, errors, events, replaced = over_seeds(case)
        coordinate = (case.coordinate or "default") + (f", replaced {replaced.sum()} times" if replaced.any() else "")
        trusted = np.isfinite(means).sum(axis=0)
        covered = (np.abs(means - exact) <= 1.96 * errors).sum(axis=0)
        with np.errstate(all="ignore"):  # no seed may be trusted
            bias = np.nansum(means / exact - 1, axis=0) / trusted
            usual_error = np.nansum(errors / means, axis=0) / trusted
        facts = [case.name, coordinate, both(map(scientific, exact)), case.seeds, both(trusted)]
        return [*facts, both(covered), both(usual_error, "{:.1%}"), both(bias, "{:+.1%}"), scientific(events.mean(), 1)]

    header = ["network", "coordinate", "exact means", "seeds", "trusted", "covered", "error", "bias", "events"]
    cases = [case for case in COVERAGE if {case.name, case.coordinate} & set(names) or not names]
    print_table("Seeds whose 95% interval holds the exact mean, in each state", header, map(row, cases))


def savings():
    """Plain sampling needs the events of one cycle for a relative variance of 1, if dwells are exponential."""

    def row(case):
        means, errors, events, _ = over_seeds(case)
        if case.name in REFERENCES:
            cycle_events = REFERENCES[case.name]["events_per_cycle"]
        else:
            cycle_events = means.mean(axis=0).sum() * events_per_time(network(case.name))
        factors = cycle_events / (errors / means).max(axis=1) ** 2 / events
        spread = f"{scientific(np.median(factors), 2)} ({scientific(factors.min(), 2)} at least)"
        pooled = both(map(with_error, means.mean(axis=0), np.sqrt((errors**2).sum(axis=0)) / case.seeds))
        return [case.name, case.precision, case.seeds, scientific(cycle_events, 2), spread, pooled]

    cases = [Case("gardner", 20, 0.1), Case("gardner", 20, 0.02), Case("toggle", 20, 0.02)]
    cases += [Case("exclusive toggle", 10, 0.1), Case("exclusive toggle", 4, 0.03), Case("markevich", 10, 0.1)]
    header = ["network", "precision", "seeds", "events in a cycle", "times fewer events", "pooled means"]
    print_table("Events saved at equal error, with the pilot's: the median over seeds", header, map(row, cases))


def events_per_time(model):
    ensemble = gs.ensemble(model, [1e4], 256, seed=1, progress=False)
    return ensemble.attrs["events"] / 256 / 1e4


def plain_batches(model, seconds):
    """Run the plain direct kernel in every lane of every core. Return its events, switches and events a second."""
    tables = DirectTables.of(model.compile().dwell_program(), 2.0**-40, cycles=1000, warmup=0, max_events=10**15)
    CpuWorker().compile_kernel(tables)

    def on_one_core(seed):
        batch = Batch(tables, seed, 0, CpuWorker.lanes, seconds=seconds)
        began = time.perf_counter()
        tally = CpuWorker().run(batch, Event())
        events = tally.events_taken(batch)
        return events, (tables.stages - tally.paused["stages_left"]).sum(), events / (time.perf_counter() - began)

    with ThreadPoolExecutor(usable_cores()) as threads:
        return np.sum(list(threads.map(on_one_core, range(usable_cores()))), axis=0)


def plain(seconds=360):
    """The exclusive toggle is symmetric, so its mean dwell is a plain run's time over its switches."""
    model = network("exclusive toggle")
    events, switches, _ = plain_batches(model, float(seconds))
    mean = events / events_per_time(model) / switches
    row = [scientific(events), int(switches), with_error(mean, mean / switches**0.5)]
    print_table("The exclusive toggle by plain sampling", ["events", "switches", "mean dwell"], [row])


def speed():
    def row(name, precision):
        model = network(name)
        gs.switching_rates(model, 0.5, seed=1, progress=False)  # to compile
        before = plain_batches(model, 1.5)[-1]
        began = time.perf_counter()
        events = gs.switching_rates(model, precision, seed=1, progress=False).attrs["events"]
        seconds = time.perf_counter() - began
        ratio = events / seconds / np.mean([before, plain_batches(model, 1.5)[-1]])
        return [name, precision, duration(seconds), scientific(events / seconds, 2), f"{ratio:.2f}"]

    cases = {"gardner": 0.005, "toggle": 0.005, "schlogl": 0.01, "exclusive toggle": 0.02, "markevich": 0.05}
    header = ["network", "precision", "time", "events a second", "of the plain kernel's"]
    print_table(f"The whole call, with its pilot; {hardware()}", header, map(row, cases, cases.values()))


def biomodel(path):
    """Markevich's cycle in elementary steps, along the pilot's coordinate and along the phosphates that are bound."""
    warnings.simplefilter("ignore")
    model = gs.read_model(path, states={"low": "Mpp <= 60", "high": "Mpp >= 300"}, system_size=1)

    def row(seed, coordinate):
        rates = gs.switching_rates(model, 0.1, seed, coordinate, progress=False)
        means = map(with_error, rates["mean_dwell"].values, rates["mean_dwell_stderr"].values)
        cost = [scientific(rates.attrs["events"], 2), duration(rates.attrs["seconds"])]
        return [coordinate or "default", *means, *cost, "; ".join(rates.attrs["warnings"])]

    phosphates = "Mp + Mp_MAPKK + Mp_MKP3_dep + Mp_MKP3 + 2*(Mpp + Mpp_MKP3)"
    header = ["coordinate", "low", "high", "events", "time", "warnings"]
    print_table(hardware(), header, map(row, (1, 2), (None, phosphates)))


if __name__ == "__main__":
    parts = {each.__name__: each for each in (coverage, savings, plain, speed, biomodel)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
