"""The command `gpuswitch exact`, which calls `gpuswitch.exact` and prints the moments of the dwell times."""

from typing import Any

import click

import gpuswitch as gs
from gpuswitch.cli import arguments, file_names, options


@click.command()
@options.model
@click.option("--y-max", metavar="N", help="Cut a Model's Y here; the paper uses 100. [from an error bound]")
@options.out_data
@click.option("--plot", metavar="FILE", help="Also draw the distributions, correlations and spectrum.")
@options.overwrite
@options.as_json
def exact(
    source: str,
    settings: tuple[str, ...],
    conditions: tuple[str, ...],
    decimal: str | None,
    out: str | None,
    plot: str | None,
    overwrite: bool,
    as_json: bool,
    **library_options: Any,
) -> None:
    """Solve the master equation for the dwell-time distributions."""
    from gpuswitch.cli.reports import exact_report

    data_path = file_names.requested_table(out, overwrite)
    picture = file_names.requested_picture(plot, overwrite)
    model = arguments.model_from(source, settings, conditions, decimal)
    solution = gs.exact(model, **library_options)

    report = exact_report(solution)
    if data_path:
        report.add_file("data", gs.export(solution, data_path, overwrite=overwrite))
    if picture:
        from gpuswitch.plots.pictures import save_exact_distribution

        save_exact_distribution(solution, picture)
        report.add_file("picture", picture)
    report.print(as_json)
