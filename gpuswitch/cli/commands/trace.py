"""The command `gpuswitch trace`, which calls `gpuswitch.trace` and writes the trajectory's events to a file."""

from typing import Any

import click

import gpuswitch as gs
from gpuswitch.cli import arguments, file_names, options
from gpuswitch.cli.finishing import optional_picture

MODEL_DURATION = 500  # the default for the paper's model here, which is longer than that of `gpuswitch.trace`


@click.command()
@options.model
@click.option("--duration", type=float, help="In the model's time. [500 for a Model; else some 20 cycles]")
@click.option("--y-start", metavar="N", help="A Model's Y at time 0. [drawn from the stationary distribution]")
@options.seed
@click.option("--out", metavar="FILE", help="The events, as .csv, .json or .nc. [a free name]")
@options.picture
@options.overwrite
@options.as_json
def trace(
    source: str,
    settings: tuple[str, ...],
    conditions: tuple[str, ...],
    decimal: str | None,
    duration: float | None,
    out: str | None,
    plot: str | None,
    no_plot: bool,
    overwrite: bool,
    as_json: bool,
    **library_options: Any,
) -> None:
    """Record every event of one trajectory."""
    from gpuswitch.cli.reports import trace_report

    model = arguments.model_from(source, settings, conditions, decimal, needs_states=False)
    stem = f"{file_names.stem_of(source)}-trace"
    data_path, picture = file_names.table_and_picture(out, plot, no_plot, stem, overwrite, file_names.DATA_SUFFIXES)
    if duration is None and model.is_papers_model:
        duration = MODEL_DURATION
    result = gs.trace(model, duration, **library_options)

    report = trace_report(result, model)
    report.add_file("data", gs.export(result, data_path, overwrite=overwrite))
    if picture:
        from gpuswitch.plots.pictures import save_trace

        with optional_picture():
            save_trace(result, model, picture)
            report.add_file("picture", picture)
    report.print(as_json)
