"""Any result as a table of rows and columns, and as *facts*: its model, seed, means and the like, ready for JSON.

`export` writes both. The command line's `--json` prints the facts, and the paper's figures save the tables. The names
of the facts and of the columns are public, since users' scripts read them.
"""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from gpuswitch.analysis.histogram import Histogram, bin_measured, histogram_of
from gpuswitch.analysis.measured import is_recording
from gpuswitch.analysis.verification import Verification
from gpuswitch.chains.bins import bin_centres
from gpuswitch.chains.compiled import brief_enumeration
from gpuswitch.chains.enumeration import NotEnumerable
from gpuswitch.recordings.comparison import Comparison
from gpuswitch.recordings.estimates import Estimate
from gpuswitch.recordings.files.reading import FACT_COLUMNS
from gpuswitch.runs.dataset import model_of, require_run, states_of
from gpuswitch.solver.law import ExactLaw, solve
from gpuswitch.support.checks import STATES
from gpuswitch.support.errors import InputError
from gpuswitch.support.types import Json
from gpuswitch.support.version import __version__

type Exportable = xr.Dataset | pd.DataFrame | ExactLaw | Verification | Comparison

# A sweep's table begins with the fit and ends with the long texts. Its other columns lie between, in alphabetic order.
FIRST_SWEEP_COLUMNS = ("status", "verdict", "gamma", "gamma_error", "r2", "window_low", "window_high")
LAST_SWEEP_COLUMNS = ("reason", "note")


def exact_solution_of(run: xr.Dataset) -> ExactLaw | None:
    """Return the exact distributions of a run's model, to show beside the run.

    Returns None if the model's configurations cannot be enumerated, and None with a warning if the solver fails on it.
    """
    try:
        with brief_enumeration(run.attrs.get("kernel") == "direct"):
            solution = solve(model_of(run))
        for state in solution.states:
            solution[state].sf(0)  # a distribution is computed at its first use, which is where it can fail
    except NotEnumerable:
        return None
    except InputError as error:
        warnings.warn(f"the exact distribution is left out: {error}", stacklevel=3)
        return None
    return solution


def facts_of(result: Exportable) -> Json:
    """Return all that is to be said of a result beside its table."""
    if isinstance(result, ExactLaw):
        return _exact_facts(result)
    if isinstance(result, Verification):
        return _verification_facts(result)
    if isinstance(result, Comparison):
        return _comparison_facts(result)
    facts = dict(result.attrs)
    if facts.get("kind") in ("run", "ensemble", "rates"):
        facts["events_per_second"] = facts["events"] / facts["seconds"] if facts["seconds"] else None
    if facts.get("kind") == "run":
        facts |= _means_of(result)
    if facts.get("kind") == "rates":
        facts |= _rates_table(result).set_index("state").to_dict()
    return facts


def _exact_facts(solution: ExactLaw) -> Json:
    """Return the moments and the accuracy of an exact solution."""
    distributions = {state: solution[state] for state in solution.states}
    facts: Json = {
        "kind": "exact",
        "model": solution.model.to_dict(),
        "mean_dwell": {state: distribution.mean() for state, distribution in distributions.items()},
        "variance": {state: distribution.var() for state, distribution in distributions.items()},
        "occupancy": dict(zip(solution.states, solution.occupancy.values.tolist(), strict=True)),
    }
    if set(solution.states) == set(STATES):
        facts["cw_bias"] = solution.cw_bias
    facts["events_per_cycle"] = solution.events_per_cycle
    if solution.model.is_papers_model:
        facts["y_range"] = [solution.y_min, solution.y_max]
    facts["cut_error"] = solution.cut_error
    facts["error"] = max(distribution.error for distribution in distributions.values())
    facts["warnings"] = solution.warnings
    facts["package_version"] = __version__
    return facts


def _verification_facts(verification: Verification) -> Json:
    """Return the outcome of `verify`, with its worst residual. The others are in the table."""
    names = ("passed", "p_value", "false_alarm", "tests", "weak", "exact_law", "untested", "findings")
    facts = {name: getattr(verification, name) for name in names}
    facts["worst"] = vars(verification.worst)
    return facts


def _comparison_facts(comparison: Comparison) -> Json:
    """Return the fields of a Comparison, without each cell's model, and with only the numbers of its dwells."""
    facts = {name: value for name, value in vars(comparison).items() if name != "cell_models"}
    facts["model"] = comparison.model.to_dict()
    facts["estimates"] = _estimate_facts(comparison.estimates)
    facts["per_cell"] = {name: _estimate_facts(by_cell) for name, by_cell in comparison.per_cell.items()}
    facts["memory"] = {state: memory._asdict() for state, memory in comparison.memory.items()}
    facts["dwells"] = {state: times.size for state, times in comparison.dwells.items()}
    return facts


def _estimate_facts[Label](estimates: Mapping[Label, Estimate]) -> Json:
    """Return the value and confidence interval of each estimate, under its parameter's name or its cell's label."""
    return {
        str(label): estimate._asdict() | {"determined": estimate.determined} for label, estimate in estimates.items()
    }


def _means_of(run: xr.Dataset) -> Json:
    """Return a run's mean dwells and occupancies by state, and its CW bias, as far as it has them."""
    facts: Json = {}
    for name in ("mean_dwell", "mean_dwell_stderr", "occupancy", "occupancy_stderr"):
        if name in run:
            facts[name] = dict(zip(states_of(run), run[name].values.tolist(), strict=True))
    for name in ("cw_bias", "cw_bias_stderr"):
        if name in run:
            facts[name] = float(run[name])
    return facts


def table_of(result: Exportable) -> pd.DataFrame:
    """Return the numbers of a result as one table. Raises InputError for anything that is no result."""
    if isinstance(result, ExactLaw):
        return _exact_table(result)
    if isinstance(result, Verification):
        return result.residuals.to_dataframe()
    if isinstance(result, Comparison):
        return _comparison_table(result)
    if isinstance(result, pd.DataFrame):
        return _with_fact_columns(result)
    kind = result.attrs.get("kind") if isinstance(result, xr.Dataset) else None
    if kind == "sweep":
        return _sweep_table(result)
    if kind == "ensemble":
        return result.to_dataframe(["species", "time"]).reset_index()
    if kind == "rates":
        return _rates_table(result)
    if kind in ("trace", "slope"):
        return _series_table(result)
    return _run_table(require_run(result))


def _exact_table(solution: ExactLaw) -> pd.DataFrame:
    """Tabulate the exact distributions, with a row for each state and each bin that a run would have."""
    edges = solution.edges
    return pd.concat([_bin_rows(state, edges, solution[state].bin_probabilities(edges)) for state in solution.states])


def _comparison_table(comparison: Comparison) -> pd.DataFrame:
    """Tabulate the measured dwells' histograms beside the fitted model's, with a row for each state and bin."""
    tables = []
    for state, times in comparison.dwells.items():
        measured = bin_measured(state, times, comparison.frame)
        probabilities = comparison.bin_probabilities(measured.state, measured.edges)
        tables.append(_bin_rows(measured.state, measured.edges, probabilities, measured))
    return pd.concat(tables)


def _run_table(run: xr.Dataset) -> pd.DataFrame:
    """Tabulate a run's histograms beside the exact distributions, which are NaN if the model cannot be solved."""
    histograms = [histogram_of(run, state) for state in states_of(run)]
    solution = exact_solution_of(run)
    tables = []
    for sampled in histograms:
        probabilities = np.nan if solution is None else solution[sampled.state].bin_probabilities(sampled.edges)
        tables.append(_bin_rows(sampled.state, sampled.edges, probabilities, sampled))
    return pd.concat(tables)


def _bin_rows(
    state: str, edges: np.ndarray, probabilities: np.ndarray | float, histogram: Histogram | None = None
) -> pd.DataFrame:
    """Make a row for each bin of one state, with its times, any histogram's counts, and its exact probability."""
    columns: dict[str, object] = {"state": state, "t_low": edges[:-1], "t": bin_centres(edges), "t_high": edges[1:]}
    if histogram is not None:
        columns |= {"count": histogram.counts, "density": histogram.density, "stderr": histogram.stderr}
    columns |= {"exact_density": probabilities / np.diff(edges), "exact_probability": probabilities}
    return pd.DataFrame(columns)


def _with_fact_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Copy a table. A recording gains constant columns for its unit, frame and so on, which CSV would else lose."""
    columns = {}
    if is_recording(table):
        for name in FACT_COLUMNS:
            # Only `ordered` can be True, and a recording is taken to be ordered unless it says otherwise.
            if name in table.attrs and table.attrs[name] is not True:
                columns[name] = table.attrs[name]
    return table.assign(**columns)


def _sweep_table(sweep: xr.Dataset) -> pd.DataFrame:
    """Tabulate a sweep without its histograms, with a row for each point and state."""
    numbers = sweep.drop_dims("bin", errors="ignore")
    # The user may have selected from the sweep, so that dimensions or variables are missing.
    dimensions = [name for name in (*sweep.attrs["parameters"], "state") if name in numbers.dims]
    others = numbers.data_vars.keys() - {*FIRST_SWEEP_COLUMNS, *LAST_SWEEP_COLUMNS}
    in_order = [*FIRST_SWEEP_COLUMNS, *sorted(map(str, others)), *LAST_SWEEP_COLUMNS]
    columns = [name for name in in_order if name in numbers]
    return numbers[columns].to_dataframe(dimensions).reset_index()


def _rates_table(rates: xr.Dataset) -> pd.DataFrame:
    """Tabulate switching rates with a row for each state, and so without the levels and the running estimates."""
    names = [name for name, variable in rates.data_vars.items() if set(variable.dims) <= {"state"}]
    return pd.DataFrame({name: np.atleast_1d(rates[name].values) for name in ("state", *names)})


def _series_table(series: xr.Dataset) -> pd.DataFrame:
    """Tabulate a trace or a local slope, with a column for each variable. Both have only one dimension."""
    table = pd.DataFrame({name: series[name].values for name in (*series.coords, *series.data_vars)})
    if "x" not in table or "state" in table:
        return table
    # The trace of a scheme or network gets the name of the state that `x` numbers, or "" for -1: before any state.
    is_of_model_class = "law" in series.attrs["model"]  # only a `Model` has this keyword
    if not is_of_model_class and series.attrs["states"]:
        names = np.array([*series.attrs["states"], ""], object)
        table["state"] = names[table["x"]]
    return table
