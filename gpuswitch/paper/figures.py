"""Writing a figure of the paper: its pictures, its data, and our exponents beside the printed ones.

The command `gpuswitch figure` calls this. A *curve* is the dwell-time density of one model, and a *map* is the fitted
exponent over two parameters. Figures are numbered "1" to "5".
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from gpuswitch.paper.catalogue import CURVES, FIG5_Y_MAX, MAPS, Curve, Map
from gpuswitch.paper.panels import LAYOUTS
from gpuswitch.paper.workshop import CurveResult, Workshop
from gpuswitch.plots.curves import FIT_SHIFT
from gpuswitch.plots.style import sheet
from gpuswitch.results.contents import table_of
from gpuswitch.results.exporting import write_table
from gpuswitch.solver.law import exact
from gpuswitch.store.locations import open_files
from gpuswitch.store.writer import check_writable
from gpuswitch.support.outputs import checked_output
from gpuswitch.support.wording import aligned, count, scientific, with_error


def check_outputs(numbers: Iterable[str], workshop: Workshop) -> None:
    """Raise, before any work, if a file or a store of these figures may not be written."""
    may_replace_files = workshop.policy != "refuse"
    for number in numbers:
        for path in _files_of(number, workshop.folder).values():
            checked_output(path, [path.suffix], overwrite=may_replace_files)
        items: list[Curve | Map] = [*CURVES[number], *MAPS.get(number, ())]
        for item in items:
            store = workshop.store_of(item)
            if store is not None:
                check_writable(open_files(store), workshop.policy_for(item))


def make_figure(number: str, workshop: Workshop) -> list[CurveResult]:
    """Compute a figure, write its tables and pictures into the workshop's folder, and return its curves."""
    results = [workshop.curve(curve) for curve in CURVES[number]]
    maps = [workshop.map(spec) for spec in MAPS.get(number, ())]
    files = _files_of(number, workshop.folder)
    for ending, table in _tables_of(number, results, maps).items():
        write_table(table, {}, files[ending])

    layout = LAYOUTS[number]
    pictures = [files[".png"], files[".pdf"]]
    with sheet(pictures, layout.width, layout.height, _footnote(number, results, maps)) as figure:
        layout.draw(figure, results, maps)
    return results


def _files_of(number: str, folder: Path) -> dict[str, Path]:
    """Return the paths of a figure's files, keyed by what follows "figure2" or the like in their names."""
    endings = [".png", ".pdf", "-curves.csv", "-fits.csv"]
    endings += [_ending_of_map(spec) for spec in MAPS.get(number, ())]
    if number == "5":
        endings.append("-entry.csv")
    return {ending: folder / f"figure{number}{ending}" for ending in endings}


def _ending_of_map(spec: Map) -> str:
    letter = spec.panel[1]
    return f"{letter}-map.csv"


def _tables_of(number: str, results: Sequence[CurveResult], maps: Sequence[xr.Dataset]) -> dict[str, pd.DataFrame]:
    """Return the data of a figure, keyed as in `_files_of`."""
    densities = [table_of(result.source).assign(curve=result.curve.name) for result in results]
    tables = {
        "-curves.csv": pd.concat(densities),
        "-fits.csv": pd.DataFrame([_fit_row(result) for result in results]),
    }
    for spec, sweep in zip(MAPS.get(number, ()), maps, strict=True):
        tables[_ending_of_map(spec)] = table_of(sweep)
    if number == "5":  # its inset is the distribution of Y at the start of a CCW dwell
        solution = exact(results[0].curve.model, FIG5_Y_MAX)
        tables["-entry.csv"] = solution.ccw.entry.to_dataframe().reset_index()
    return tables


def _fit_row(result: CurveResult) -> dict[str, object]:
    """Return one curve's row in the CSV file of fits."""
    fit = result.fit
    return {
        "curve": result.curve.name,
        "samples": None if result.run is None else result.run.attrs["samples"],
        "window_low": fit.window[0],
        "window_high": fit.window[1],
        "window_searched": result.curve.window is None,
        "printed_gamma": result.curve.printed,
        "gamma": fit.gamma,
        "gamma_error": fit.gamma_error,
        "r2": fit.r2,
        "accepted": fit.accepted,
        "reason": fit.reason,
        "exact_gamma": result.exact_fit.gamma,
    }


def _footnote(number: str, results: Sequence[CurveResult], maps: Sequence[xr.Dataset]) -> str:
    """Return the sentences under a figure that say how it was made."""
    sentences = []
    if maps:
        sentences.append(_describe_maps(maps[0]))  # both maps of a figure are made alike
    sentences.append(_describe_densities(results))
    if number == "5":
        sentences.append(f"The master equation is cut at Y = {FIG5_Y_MAX}.")
    else:
        sentences.append(f"Dashed fits are raised {FIT_SHIFT}-fold.")
    return " ".join(sentences)


def _describe_maps(sweep: xr.Dataset) -> str:
    """Say how large a map is, and how it was computed."""
    shape = " by ".join(str(sweep.sizes[name]) for name in sweep.attrs["parameters"])
    samples = count(sweep.attrs["samples"])
    if sweep.attrs["method"] == "exact":
        return f"Maps: {shape}, exact, fitted on the bins that {samples} samples would fill."
    return f"Maps: {shape}, {samples} samples a point, seed {sweep.attrs['seed']}."


def _describe_densities(results: Sequence[CurveResult]) -> str:
    """Say whether the curves are exact, or else how many samples they have."""
    runs = [result.run for result in results if result.run is not None]
    if not runs:
        return "Densities: exact, with no sampling."
    sizes = [count(run.attrs["samples"]) for run in runs]
    are_all_equal = len(set(sizes)) == 1
    amount = sizes[0] if are_all_equal else f"in the legends' order, {', '.join(sizes)}"
    return f"Densities: {amount} samples, seed {runs[0].attrs['seed']}; bands are two standard errors."


def exponent_table(results: Iterable[CurveResult]) -> str:
    """Return a text table of each curve's printed, sampled and exact exponent. A shared curve is listed once."""
    heading = ["CCW curve", "window", "printed", "sampled", "exact", "R2", "verdict"]
    distinct_results = dict.fromkeys(results)
    return aligned([heading, *map(_exponent_row, distinct_results)])


def _exponent_row(result: CurveResult) -> list[str]:
    curve = result.curve
    fit = result.fit
    window = "..".join(map(scientific, fit.window))
    if curve.window is None:
        window += " (searched)"
    return [
        curve.name,
        window,
        "-" if curve.printed is None else str(curve.printed),
        "-" if result.run is None else with_error(fit.gamma, fit.gamma_error),
        f"{result.exact_fit.gamma:.3f}",
        f"{fit.r2:.4f}",
        "accepted" if fit.accepted else "rejected",
    ]
