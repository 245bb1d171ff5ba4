"""The stochastic cases of the SBML test suite (github.com/sbmlteam/sbml-test-suite, cases/stochastic) in FOLDER.

The suite gives each species' exact mean and deviation at 50 times. Its own statistic for a variance takes amounts to be
Gaussian, and so fails correct simulators where they are not. Here a variance's error comes from the scatter between
independent ensembles instead.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pandas as pd
from scipy import stats

import gpuswitch as gs
from bench.reporting import print_table

ENSEMBLES = 50
FALSE_ALARM = 1e-4  # of a case
ROUNDING = 1e-5  # of the suite's tables


class Outcome(NamedTuple):
    """The greatest deviations over species and times."""

    mean: float  # in standard errors
    variance: float  # likewise, as a normal deviate
    suites_variance: float  # by the suite's own statistic, which it wants within 5
    limit: float

    @property
    def passed(self) -> bool:
        return self.mean < self.limit and self.variance < self.limit


def model_file(folder: Path, case: str) -> Path:
    return next(folder.rglob(f"{case}-sbml-l3v1.xml"))


def try_case(folder: Path, case: str, trajectories: int, network: gs.Network | None = None) -> Outcome:
    """`network` replaces the case's own, to show that a wrong one fails."""
    path = model_file(folder, case)
    network = network or gs.read_model(path)
    table = pd.read_csv(path.with_name(f"{case}-results.csv")).rename(columns=str.strip)
    species = [name.removesuffix("-mean") for name in table if name.endswith("-mean")]
    mean, deviation = (table[[f"{name}-{what}" for name in species]].to_numpy().T for what in ("mean", "sd"))
    size, first_seed = trajectories // ENSEMBLES, int(case) * ENSEMBLES
    runs = [
        gs.ensemble(network, table.iloc[:, 0], size, first_seed + index, progress=False).sel(species=species)
        for index in range(ENSEMBLES)
    ]
    means, deviations = (np.array([run[name] for run in runs]) for name in ("count_mean", "count_std"))
    varies, total = deviation > 0, size * ENSEMBLES
    if deviations[:, ~varies].any() or not np.allclose(means[:, ~varies], mean[~varies], rtol=0, atol=ROUNDING):
        return Outcome(np.inf, np.inf, np.inf, 0)
    of_means = (means.mean(axis=0) - mean)[varies] / deviation[varies] * total**0.5
    ratios = (deviations**2 * (size - 1) / size + (means - mean) ** 2)[:, varies] / deviation[varies] ** 2
    of_variances = stats.norm.isf(stats.ttest_1samp(ratios, 1).pvalue / 2)
    suites = (ratios.mean(axis=0) - 1) * (total / 2) ** 0.5
    limit = stats.norm.isf(FALSE_ALARM / 4 / varies.sum())
    return Outcome(*(float(np.abs(each).max()) for each in (of_means, of_variances, suites)), limit)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--trajectories", default=1e5, show_default=True)
def main(folder: Path, trajectories: float) -> None:
    cases, verdicts = sorted({path.name[:5] for path in folder.rglob("*-sbml-l3v1.xml")}), []
    if not cases:
        raise click.BadParameter(f"{folder} has no file like 00001-sbml-l3v1.xml")

    def row(case: str) -> list[str]:
        has_event = "<event" in model_file(folder, case).read_text(encoding="utf-8")
        try:
            outcome = try_case(folder, case, int(trajectories))
        except gs.InputError as error:
            verdicts.append("refused" if has_event and "an event" in str(error) else "FAILED")
            return [case, "", "", "", "", f"{verdicts[-1]}: {str(error).partition(': ')[2]}"]
        verdicts.append("passed" if outcome.passed and not has_event else "FAILED")
        print(case, verdicts[-1], *(f"{value:.1f}" for value in outcome), file=sys.stderr, flush=True)
        return [case, *(f"{value:.1f}" for value in outcome), verdicts[-1]]

    header = ["case", "mean", "variance", "the suite's statistic", "limit", "verdict"]
    print_table(f"The worst deviations at {trajectories:g} trajectories, in standard errors", header, map(row, cases))
    print("\n" + ", ".join(f"{verdicts.count(each)} {each}" for each in dict.fromkeys(verdicts)))
    sys.exit("FAILED" in verdicts)


if __name__ == "__main__":
    main()
