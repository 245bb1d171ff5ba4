"""Read every SBML file in ARCHIVE, a tar file of BioModels, and hold each network against libroadrunner's ODE solution.

A network is run as an ensemble, at the largest system size that a fixed number of events allows. Its mean must follow
the ODE for every species. One that does not is run again with ten times the molecules.

The rate equations of the network are also compared with the ODE's own, at each point of its solution. That involves no
noise, so it tells a wrong reading from a mean that is still off the ODE at this size.
"""

import json
import multiprocessing
import re
import sys
import tarfile
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import gpuswitch as gs
from bench.reporting import print_table
from gpuswitch.chains.expression_tree import evaluate
from gpuswitch.models.expressions import parse

MOLECULES = 2000  # by which as many species as possible are to move
MOST_MOLECULES = 1e9  # of any species
TRAJECTORIES = 16
TIMES = 11
HORIZONS = np.geomspace(1e-9, 1e6, 151)  # the last times to choose from
# A mean agrees if it is within the sum of these three of the ODE.
STANDARD_ERRORS = 6
SHARE_OF_RANGE = 0.02  # of the range that the species covers
SPARE_MOLECULES = 2  # for the rounding of starting counts
RESOLVED = 100  # molecules; a species that moves by less puts its reading to no test
DRIFT_TOLERANCE = 1e-6  # of the flux through a species
# The reasons for a refusal, by a pattern in its message. The first that fits is taken.
REFUSALS = {
    "events": "an event",
    "a law or a reactant that needs --interpret": "is ambiguous|can fire without its reactants",
    "a size or a starting count that needs --set": "has no size|rounds to 0|the rule for the reactant",
    "rate rules or algebraic rules": "rate rule|algebraic rule",
    "being a web page": "a web page",
    "a reversible law that cannot be split": "a reversible reaction",
    "time or a delay in a rate": "time itself|a delay",
    "a stoichiometry that is not whole": "a stoichiometry",
    "a rate that is negative or undefined at the start": "the rate of reaction .* is (negative|undefined|infinite)",
    "other": "",
}


class Outcome(NamedTuple):
    reading: str  # "with no arguments", "with a system size", "refused" or "CRASHED"
    verdict: str = ""
    detail: str = ""
    drift: float | None = None  # the greatest difference of the rate equations, as a share of the flux
    moved: int = 0  # the species that the comparison resolves
    seconds_to_read: float = 0.0


class Ode:
    """libroadrunner's solution, in the file's amounts, for the species of a network."""

    def __init__(self, path: Path, network: gs.Network) -> None:
        import roadrunner

        roadrunner.Logger.disableLogging()
        self.runner = roadrunner.RoadRunner(str(path))
        self.network = network
        self.names = list(network.species)
        self.program = network.compile().program
        self.reacts = self.program.changes.any(axis=0)
        start = np.array([self.runner[name] for name in self.names])
        self.runner.integrator.relative_tolerance = 1e-9
        self.runner.integrator.absolute_tolerance = 1e-12 * min(start[start > 0].min(initial=1), 1)

    def solve(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amounts over (time, species), and the reacting ones' rates of change, for as long as CVODE gets on."""
        self.runner.resetAll()
        amounts, slopes = [], []
        for before, now in zip([0, *times], times, strict=False):
            try:
                if now > before:
                    self.runner.oneStep(before, now - before)
            except RuntimeError:
                break
            amounts.append([self.runner[name] for name in self.names])
            slopes.append([self.runner[f"{name}'"] for name in np.array(self.names)[self.reacts].tolist()])
        return np.array(amounts), np.array(slopes)

    def fluxes(self, amounts: np.ndarray, least_count: int = 0) -> np.ndarray:
        """Our propensities over (time, reaction), per unit of system size, in the limit of a large one."""
        network = self.network
        size = 1e20 * network.system_size
        constants = {name: value * 1e20 for name, value in network.derived.items() if not isinstance(value, str)}
        counts = dict(zip(self.names, np.maximum(size * amounts.T, least_count), strict=True))
        values = {**network.parameters, "system_size": size, **constants, **counts}
        for name, rule in network.derived.items():
            if isinstance(rule, str):
                values[name] = evaluate(parse("a rule", rule, values), values)
        rates = [evaluate(parse("a rate", rate, values), values) for _, rate in network.reactions]
        return np.array([np.broadcast_to(rate, len(amounts)) for rate in rates]).T / size

    def drift_error(self, amounts: np.ndarray, slopes: np.ndarray) -> float:
        """Compare the rate equations wherever no amount is negative.

        Our rates are 0 without their reactants and the file's need not be. So an amount of 0 may count as just above.
        """
        changes = self.program.changes[:, self.reacts]
        errors = []
        for least_count in (0, 100):
            fluxes = self.fluxes(amounts, least_count)
            scale = (np.abs(fluxes) @ np.abs(changes)).max(axis=0) + np.abs(slopes).max(axis=0)
            errors.append(np.abs(fluxes @ changes - slopes) / np.where(scale > 0, scale, 1))
        return float(np.fmin(*errors)[(amounts[:, self.reacts] >= 0).all(axis=1)].max(initial=0))

    def plan(self, events: float) -> tuple[float, float]:
        """The last time and the system size at which so many events move the most species by many molecules."""
        times = np.r_[0, HORIZONS]
        amounts, _ = self.solve(times)
        total_flux = np.abs(self.fluxes(amounts)).sum(axis=1)
        if len(amounts) < 2:
            raise RuntimeError("CVODE fails at once")
        plans = []
        for index in range(1, len(amounts)):
            so_far = amounts[: index + 1]
            ranges = np.ptp(so_far, axis=0)[self.reacts]
            flux = np.trapezoid(total_flux[: index + 1], times[: index + 1])
            with np.errstate(divide="ignore"):
                size = min(events / flux, MOST_MOLECULES / np.abs(so_far).max())
            if np.isfinite(size) and size > 0:
                score = np.count_nonzero(size * ranges > MOLECULES)
                score -= np.count_nonzero((amounts[0] > 0) & (size * amounts[0] < RESOLVED) & self.reacts)
                plans.append((score, times[index] if score > 0 else size, times[index], size))
            # Once all has settled, a longer run would only hide the approach between two times of the grid.
            if (np.abs(amounts[index:] - amounts[-1]) <= 0.01 * np.ptp(amounts, axis=0)).all():
                break
        return max(plans)[-2:] if plans else (1.0, 1.0)


def read(path: Path, system_size: float | None = None) -> gs.Network:
    return gs.read_model(path, system_size=system_size)


def read_at_some_size(path: Path) -> gs.Network:
    """Read a file at the largest of a few system sizes that keeps its counts within the limit."""
    for size in 10.0 ** np.arange(30, -30, -3):
        try:
            return read(path, size)
        except gs.InputError as error:
            if "has X*(X - 1)" in str(error):
                break
            if not re.search("past the limit of 2,147|too large", str(error)):
                raise
    return read(path, 1)


def worst_deviation(network: gs.Network, times: np.ndarray, counts: np.ndarray, events: float) -> tuple[float, str]:
    """The greatest distance of a mean from the ODE's `counts`, in units of what is allowed, and where it is."""
    with warnings.catch_warnings(action="ignore"):
        result = gs.ensemble(
            network, times, TRAJECTORIES, seed=1, backend="cpu", threads=1, max_events=int(events), progress=False
        )
    names = list(network.species)
    result = result.sel(species=names)
    mean = result["count_mean"].values.T
    allowed = STANDARD_ERRORS * result["count_mean_stderr"].values.T
    allowed += SHARE_OF_RANGE * np.ptp(counts, axis=0) + SPARE_MOLECULES
    is_placeholder = ~network.compile().program.changes.any(axis=0) & (np.ptp(counts, axis=0) > 0)
    is_placeholder &= [not any(re.search(rf"\b{name}\b", rate) for _, rate in network.reactions) for name in names]
    deviations = np.where(is_placeholder, 0, np.abs(mean - counts) / allowed)
    when, which = np.unravel_index(deviations.argmax(), deviations.shape)
    where = f"{names[which]} is {mean[when, which]:.5g}, not {counts[when, which]:.5g}, at t = {times[when]:.3g}"
    return float(deviations.max()), where


def held_against_ode(path: Path, probe: gs.Network, events: float) -> dict:
    try:
        ode = Ode(path, probe)
        last_time, size = ode.plan(events)
        ode = Ode(path, read(path, size))
        times = np.linspace(0, last_time, TIMES)
        amounts, slopes = ode.solve(times)
        if len(amounts) < TIMES or not np.isfinite(amounts).all():
            raise RuntimeError("CVODE fails")
    except RuntimeError as error:
        return {"verdict": "no ODE solution", "detail": str(error)[:100]}
    except gs.InputError as error:
        return {"verdict": "stops", "detail": str(error).partition(": ")[2]}
    moves = np.ptp(amounts, axis=0)[ode.reacts] * size
    found = {"drift": ode.drift_error(amounts, slopes), "moved": int((moves > RESOLVED).sum())}
    details = []
    for factor in (1, 10):
        if factor * size * np.abs(amounts).max() > 2 * MOST_MOLECULES:
            break
        try:
            network = read(path, factor * size)
            if list(network.species) != ode.names:  # a constant that is whole at one size need not be at another
                ode = Ode(path, network)
                amounts, _ = ode.solve(times)
            deviation, where = worst_deviation(network, times, factor * size * amounts, 10 * factor * events)
        except gs.InputError as error:
            turns_negative = (ode.fluxes(ode.solve(np.linspace(0, last_time, 200))[0]) < 0).any()
            verdict = "stops: a one-way law is negative in the ODE too" if turns_negative else "stops"
            return found | {"verdict": verdict, "detail": str(error)}
        if deviation <= 1:
            verdict = "agrees" if factor == 1 else "agrees at ten times the size"
            return found | {"verdict": verdict, "detail": "; ".join(details)}
        details.append(f"at size {factor * size:.3g}, {where}")
    goes_negative = (amounts[:, ode.reacts] * size < -SPARE_MOLECULES).any()
    verdict = "differs: the ODE goes negative" if goes_negative else "differs"
    return found | {"verdict": verdict, "detail": "; ".join(details)}


def try_to_read(path: Path) -> tuple[Outcome, gs.Network | None]:
    began = time.process_time()
    try:
        read(path)
        reading = "with no arguments"
    except gs.InputError:
        reading = "with a system size"
    seconds = time.process_time() - began
    try:
        return Outcome(reading, seconds_to_read=seconds), read_at_some_size(path)
    except gs.InputError as error:
        cause = str(error).removeprefix(str(path)).lstrip(": ")
        if reading == "with no arguments":
            return Outcome(reading, "stops", cause, seconds_to_read=seconds), None
        reason = next(reason for reason, pattern in REFUSALS.items() if re.search(pattern, cause))
        return Outcome("refused", reason, cause, seconds_to_read=seconds), None


class Worker:
    """A process for the comparisons, which is replaced if one hangs or takes it down, as libroadrunner can."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.pool = multiprocessing.get_context("spawn").Pool(1)

    def compare(self, path: Path, probe: gs.Network, events: float) -> dict:
        try:
            return self.pool.apply_async(held_against_ode, (path, probe, events)).get(self.seconds)
        except multiprocessing.TimeoutError:
            self.pool.terminate()
            self.pool = multiprocessing.get_context("spawn").Pool(1)
            return {"verdict": "too slow"}


def outcome_of(path: Path, worker: Worker | None, events: float) -> Outcome:
    try:
        outcome, probe = try_to_read(path)
        if probe is None or worker is None:
            return outcome
        return outcome._replace(**worker.compare(path, probe, events))
    except Exception as error:
        return Outcome("CRASHED", detail=repr(error))


def report(outcomes: dict[str, Outcome]) -> None:
    readings = Counter(each.reading for each in outcomes.values())
    rows = [[reading, count, f"{count / len(outcomes):.1%}"] for reading, count in readings.most_common()]
    print_table(f"{len(outcomes)} files", ["read", "files", "share"], rows)
    print(f"\nThe slowest took {max(each.seconds_to_read for each in outcomes.values()):.1f} s to read.")
    refused = {name: each for name, each in outcomes.items() if each.reading == "refused"}
    print_table("Refusals", ["for", "files"], Counter(each.verdict for each in refused.values()).most_common())

    compared = {name: each for name, each in outcomes.items() if each.verdict and name not in refused}
    print_table("Against the ODE", ["mean", "files"], Counter(each.verdict for each in compared.values()).most_common())
    drifts = [each.drift for each in compared.values() if each.drift is not None]
    idle = sum(each.verdict.startswith("agrees") and not each.moved for each in compared.values())
    print(f"\nIn {idle} of those that agree, no species moves by {RESOLVED} molecules.")
    print(f"The rate equations are the ODE's in {sum(each <= DRIFT_TOLERANCE for each in drifts)} of {len(drifts)}.")
    rows = [
        [name, each.verdict or each.reading, "" if each.drift is None else f"{each.drift:.0e}", each.detail]
        for name, each in outcomes.items()
        if each.reading == "CRASHED" or (name in compared and (each.verdict != "agrees" or _drifts(each)))
    ]
    print_table("All that do not simply agree", ["file", "mean", "error of the rate equations", "detail"], rows)


def _drifts(outcome: Outcome) -> bool:
    return outcome.drift is not None and not outcome.drift <= DRIFT_TOLERANCE


@click.command(help=__doc__)
@click.argument("archive", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--only", default="", metavar="PATTERN", help="Take the files whose names match this regular expression.")
@click.option("--events", default=1e6, show_default=True, help="Of each trajectory, at the first size.")
@click.option("--seconds", default=60.0, show_default=True, help="After which a comparison is given up.")
@click.option("--read-only", is_flag=True, help="Compare nothing.")
@click.option("--cache", type=click.Path(file_okay=False, path_type=Path), help="Keep each outcome in this folder.")
def main(archive: Path, only: str, events: float, seconds: float, read_only: bool, cache: Path | None) -> None:
    outcomes = {}
    worker = None if read_only else Worker(seconds)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(archive) as tar:
            tar.extractall(folder, filter="data")
        cache = cache or Path(folder)
        cache.mkdir(exist_ok=True)
        for path in sorted(each for each in Path(folder).rglob("*.xml") if re.search(only, each.stem)):
            kept = cache / f"{path.stem}.json"
            if not kept.exists():
                outcome = outcome_of(path, worker, events)
                kept.write_text(json.dumps(outcome._asdict()))
                print(path.stem, outcome.reading, outcome.verdict, file=sys.stderr, flush=True)
            outcomes[path.stem] = Outcome(**json.loads(kept.read_text()))
    if not outcomes:
        raise click.BadParameter(f"{archive} has no such .xml file")
    report(outcomes)
    sys.exit(any(each.reading == "CRASHED" or _drifts(each) for each in outcomes.values()))


if __name__ == "__main__":
    main()
