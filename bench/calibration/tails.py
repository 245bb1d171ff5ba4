"""What compare_tails and the window search say of dwells whose law is known."""

from collections.abc import Callable

import numpy as np

import gpuswitch as gs
from bench.calibration.seeds import over_seeds
from bench.reporting import print_table
from tests.analysis.cases import cut_off, exponential, filmed, in_frames, log_normal, power_law

SEEDS = 100
Draw = Callable[[int, int], np.ndarray]


def in_microseconds(size: int, seed: int) -> np.ndarray:
    return 1e6 * power_law(size, seed)


def in_runs_of_ten(size: int, seed: int) -> np.ndarray:
    """As correlated as can be: each dwell comes ten times."""
    return np.repeat(power_law(size // 10, seed), 10)


# The dwells, their family and its gamma, a window for compare_tails, and the numbers of dwells.
CASES: dict[str, tuple[Draw, str, float, tuple[float, float], tuple[int, ...]]] = {
    "power law": (power_law, "power law", 2.2, (0.1, 100), (100, 3000, 100_000)),
    "the same in µs": (in_microseconds, "power law", 2.2, (1e5, 1e8), (3000,)),
    "each dwell ten times": (in_runs_of_ten, "power law", 2.2, (0.1, 100), (3000,)),
    "power law in whole frames": (in_frames, "power law", 2.0, (0.01, 10), (300, 3000)),
    "filmed power law": (filmed, "power law", 2.2, (0.2, 100), (3000,)),
    "log-normal": (log_normal, "log-normal", 1.0, (0.1, 10), (200, 2000)),
    "cut-off power law": (cut_off, "cut-off power law", 1.5, (0.1, 100), (300, 3000)),
    "exponential": (exponential, "exponential", np.nan, (0.1, 10), (100, 3000)),
}


def judged(name: str, size: int, seed: int) -> list[float]:
    draw, family, gamma, window, _ = CASES[name]
    dwells = draw(size, seed)
    tails, fit = gs.compare_tails(dwells, window=window), gs.fit_power_law(dwells)
    own, given = tails.fits[family], gs.fit_power_law(dwells, window=window)
    return [
        tails.best == family,
        family in tails.undecided,
        family not in (tails.best, *tails.undecided),
        tails.best == family and not tails.adequate,
        abs(own.parameters.get("gamma", np.nan) - gamma) > 2 * own.errors.get("gamma", np.nan),
        fit.accepted,
        fit.accepted and "prefers: power law" in fit.likelihood and "does not fit" not in fit.likelihood,
        *(each.accepted and abs(each.gamma - gamma) > 2 * each.gamma_error for each in (fit, given)),
    ]


def main() -> None:
    likelihood, search = [], []
    for name, (_, family, gamma, _, sizes) in CASES.items():
        for size in sizes:
            counts = over_seeds(judged, SEEDS, name, size).sum(axis=0).astype(int).tolist()
            likelihood.append([name, size, *counts[:4], "" if np.isnan(gamma) else counts[4]])
            search.append([name, size, *counts[5:7], *(counts[7:] if family == "power law" else ["", ""])])
    header = ["dwells", "number", "preferred", "undecided", "ruled out", "said not to fit", "gamma off by 2 errors"]
    print_table(f"compare_tails on the true family, in {SEEDS} samples", header, likelihood)
    header = ["dwells", "number", "accepted by R2", "and preferred by likelihood", "gamma off by 2 errors"]
    header += ["the same in the given window"]
    print_table(f"The window search, in {SEEDS} samples", header, search)
