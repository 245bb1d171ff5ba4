"""The command `gpuswitch compare`, which reads a file of dwells and calls `gpuswitch.compare`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import gpuswitch as gs
from gpuswitch.cli import arguments, file_names, options
from gpuswitch.cli.finishing import optional_picture
from gpuswitch.cli.sources import ReadingOptions
from gpuswitch.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@click.command()
@options.model
@click.argument("file")
@click.option("--state", metavar="NAME", help="The state of a file with one column, or the only state to use.")
@options.reading
@click.option("--fit", multiple=True, metavar="NAME,...", help="Parameters to estimate, such as tau,alpha_minus.")
@click.option("--per-cell", multiple=True, metavar="NAME,...", help="Parameters to estimate for each cell by itself.")
@click.option(
    "--resolution", type=float, metavar="TIME", help="The dead time: shorter events were missed. [the file's, or 0]"
)
@click.option("--shortest", type=float, default=0.0, help="Leave shorter dwells out, with no neighbours joined.")
@click.option("--unordered", is_flag=True, help="The dwells are not in the order of recording.")
@click.option("--seed", default="0", metavar="N", help="For the simulated recordings. [0]")
@options.out_data
@options.picture
@options.overwrite
@options.as_json
@options.quiet
def compare(
    source: str,
    settings: tuple[str, ...],
    conditions: tuple[str, ...],
    decimal: str | None,
    file: str,
    state: str | None,
    reading: ReadingOptions,
    fit: tuple[str, ...],
    per_cell: tuple[str, ...],
    unordered: bool,
    out: str | None,
    plot: str | None,
    no_plot: bool,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **library_options: Any,
) -> None:
    """Compare measured dwell times with a model, and fit it."""
    from gpuswitch.analysis.measured import is_binned
    from gpuswitch.cli.recording_report import prepend_what_was_read
    from gpuswitch.cli.reports import Report
    from gpuswitch.results.contents import facts_of

    model = arguments.model_from(source, settings, conditions, decimal)
    data_path = file_names.requested_table(out, overwrite)
    picture = file_names.picture_path(plot, no_plot, f"{file_names.stem_of(file)}-compare", overwrite)
    recording = reading.read(file, state, decimal, model.states)
    if is_binned(recording):
        raise InputError(f"{file} holds a histogram, and a comparison needs single dwells; `gpuswitch fit` takes it")

    comparison = gs.compare(
        model,
        recording if state is None else _dwells_in(state, recording),
        ",".join(fit),
        per_cell=",".join(per_cell),
        frame=reading.frame,
        ordered=not unordered,
        progress=False if quiet else None,
        **library_options,
    )

    report = Report(rows={}, facts=facts_of(comparison), text=str(comparison))
    prepend_what_was_read(report, recording, file)
    if data_path:
        report.add_file("data", gs.export(comparison, data_path, overwrite=overwrite))
    if picture:
        from gpuswitch.plots.pictures import save_comparison

        with optional_picture():
            save_comparison(comparison, Path(file).name, picture)
            report.add_file("picture", picture)
    report.print(as_json)


def _dwells_in(state: str, recording: pd.DataFrame) -> pd.DataFrame:
    """Return one state's rows of a recording. They count as unordered, since the dwells between them are gone."""
    from gpuswitch.recordings.files.vocabulary import label_key

    spellings = [name for name in recording["state"].unique() if label_key(name) == label_key(state)]
    chosen = recording[recording["state"].isin(spellings)]
    if chosen.empty:
        raise InputError(f"there are no {state} dwells")
    chosen.attrs = recording.attrs | {"ordered": False}
    return chosen
