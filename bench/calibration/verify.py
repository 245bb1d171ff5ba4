"""How often verify fails a true run and catches a wrong one, and how often a run's errors hold the truth."""

from functools import cache
from typing import Any

import numpy as np
import xarray as xr

import gpuswitch as gs
from bench.calibration.seeds import over_seeds
from bench.reporting import print_table
from tests.analysis.cases import split_fig3
from tests.helpers import FIG1B, FIG3

LEVELS = (0.05, 0.01, 0.001)
TAUS, SAMPLES = (1, 1e2, 1e4, 1e6), (1e4, 1e5, 1e6, 1e7)
WINDOW, LATE = (0.1, 20), 1e-4  # of the fit; and the share of dwells beyond the bin whose stderr is tried
SEEDS, EVENTS = 100, 2e9  # for each case: so many runs, or fewer where they would take more events than that
FAILURES = [f"p < {level}" for level in LEVELS]


def sampled(model: Any, samples: float, seed: int, **settings: Any) -> xr.Dataset:
    return gs.sample(model, samples, seed, "cpu", threads=1, progress=False, **settings)


def failures(p_values: np.ndarray) -> list[int]:
    return [int((~(p_values > level)).sum()) for level in LEVELS]


@cache
def truths(model: Any) -> tuple[int, list[float]]:
    """A bin in the tail, and the exact values of what `true_run` estimates."""
    law = gs.exact(model)
    late = int(law.edges.searchsorted(law.ccw.isf(LATE)))
    density = law.ccw.bin_probabilities(law.edges)[late] / np.diff(law.edges)[late]
    return late, [law.ccw.mean(), law.cw_bias, density, gs.fit_power_law(law, window=WINDOW).gamma]


def true_run(model: Any, samples: float, seed: int) -> list[float]:
    """Its p-value, and by how many of their own errors its estimates miss."""
    run, (late, exact) = sampled(model, samples, seed), truths(model)
    ccw, fit = run.sel(state="ccw"), gs.fit_power_law(run, window=WINDOW)
    values = np.array([ccw.mean_dwell, run.cw_bias, ccw.density[late], fit.gamma if fit.accepted else np.nan])
    errors = np.array([ccw.mean_dwell_stderr, run.cw_bias_stderr, ccw.stderr[late], fit.gamma_error])
    return [gs.verify(run).p_value, *(values - exact) / errors]


def p_value(model: Any, judge: Any, samples: float, settings: dict[str, Any], seed: int) -> float:
    return gs.verify(sampled(model, samples, seed, **settings), judge).p_value


def affordable(model: Any, samples: float) -> int:
    return int(np.clip(EVENTS / (samples * gs.exact(model).events_per_cycle), 10, SEEDS))


def paper_models() -> None:
    alarms, covers = [], []
    for name, base in (("fig1b", FIG1B), ("fig3", FIG3)):
        for tau in TAUS:
            model = base.replace(tau=tau)
            found = [over_seeds(true_run, affordable(model, samples), model, samples) for samples in SAMPLES]
            cells = ["{}, {}, {} of {}".format(*failures(each[:, 0]), len(each)) for each in found]
            alarms.append([name, f"{tau:g}", *cells])
            misses = [np.abs(each[np.isfinite(each)]) for each in np.vstack(found)[:, 1:].T]
            covers.append([name, f"{tau:g}", *(f"{(z > 2).sum()}, {(z > 3).sum()} of {z.size}" for z in misses)])
    print_table(f"True runs with {', '.join(FAILURES)}", ["model", "tau", *(f"{n:.0e}" for n in SAMPLES)], alarms)
    header = ["model", "tau", "mean_dwell", "cw_bias", "density in the tail", "gamma, if accepted"]
    print_table("Estimates of those runs that miss by over 2 errors, and over 3 (normal: 4.6%, 0.3%)", header, covers)


def other_models() -> None:
    cases = {
        "ch82": (gs.preset("ch82"), 1e5),
        "ch82, few samples": (gs.preset("ch82"), 1e3),
        "motors": (gs.preset("motors"), 1e6),
        "motors, tau = 1e5": (gs.preset("motors", tau=1e5), 1e6),
    }
    rows = [
        [name, f"{samples:.0e}", SEEDS, *failures(over_seeds(p_value, SEEDS, model, None, samples, {}))]
        for name, (model, samples) in cases.items()
    ]
    print_table("True runs of the table kernel", ["model", "samples", "runs", *FAILURES], rows)


def no_exact_law() -> None:
    rows = []
    cold = {"warmup": 0, "cycles_per_trajectory": 1000}
    for tau, start, samples, given, seeds in (
        (5, 10, 1e5, {}, SEEDS),
        (5, 10, 4e5, {}, 2 * SEEDS),
        (50, 30, 4e6, {}, SEEDS // 5),
        (50, 30, 3e5, cold, 20),
        (50, 10, 3e5, cold, 20),
    ):
        model = split_fig3(tau, start)
        settings = given or {key: sampled(model, 1, 0).attrs[key] for key in ("warmup", "cycles_per_trajectory")}
        found = over_seeds(p_value, seeds, model, None, samples, settings)
        rows.append([tau, start, *settings.values(), f"{samples:.0e}", seeds, *failures(found)])
    header = ["tau", "Y at the start", "warmup", "cycles", "samples", "runs", *FAILURES]
    print_table("Fig. 3 as a network that cannot be listed, with the pilot's warm-up and with none", header, rows)


def power() -> None:
    rows, seeds = [], 20
    for tau, change, samples in (
        (50, {"alpha_minus": 10.2}, 1e6),
        (50, {"alpha_minus": 10.2}, 1e7),
        (50, {"k_minus": 1.01}, 1e7),
        (50, {"tau": 60}, 1e7),
        (1e6, {"alpha_minus": 10.2}, 1e7),
        (1e6, {"alpha_minus": 11}, 1e7),
        (50, {"k_minus": 2}, 1e5),
    ):
        model = FIG1B.replace(tau=tau)
        found = over_seeds(p_value, seeds, model, model.replace(**change), samples, {})
        rows.append([f"{tau:g}", *(f"{key} = {value}" for key, value in change.items()), f"{samples:.0e}"])
        rows[-1].append(f"{failures(found)[-1]} of {seeds}")
    print_table("Runs of fig1b that fail against a wrong model", ["tau", "judged by", "samples", "caught"], rows)


def main() -> None:
    paper_models()
    other_models()
    no_exact_law()
    power()
