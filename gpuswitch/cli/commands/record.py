"""The command `gpuswitch record`, which calls `gpuswitch.record` and writes the simulated dwells to a file."""

from typing import Any

import click

import gpuswitch as gs
from gpuswitch.cli import arguments, file_names, options
from gpuswitch.cli.finishing import optional_picture


@click.command()
@options.model
@click.option("--duration", type=float, default=300, help="How long each cell is watched. [300]")
@click.option("--cells", default="1", metavar="N", help="Independent records. [1]")
@click.option("--frame", type=float, metavar="TIME", help="The detector reads the state once in so long. [always]")
@click.option(
    "--resolution", type=float, default=0.0, metavar="TIME", help="Its dead time: it misses shorter events. [0]"
)
@options.seed
@options.out_recording
@options.picture
@options.overwrite
@options.as_json
@options.quiet
def record(
    source: str,
    settings: tuple[str, ...],
    conditions: tuple[str, ...],
    decimal: str | None,
    out: str | None,
    plot: str | None,
    no_plot: bool,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **library_options: Any,
) -> None:
    """Simulate single dwells, as a detector would see them."""
    from gpuswitch.cli.recording_report import recording_report

    model = arguments.model_from(source, settings, conditions, decimal)
    stem = f"{file_names.stem_of(source)}-recording"
    data_path, picture = file_names.table_and_picture(out, plot, no_plot, stem, overwrite)
    recording = gs.record(model, progress=False if quiet else None, **library_options)
    seed = recording.attrs["seed"]

    report = recording_report(recording)
    report.rows = {"model": str(model)} | report.rows
    report.rows["unit of time"] = "the model's own"
    report.facts["model"] = model.to_dict()
    report.add("seed", str(seed), seed)
    report.add_file("data", gs.export(recording, data_path, overwrite=overwrite))
    if picture:
        from gpuswitch.plots.pictures import save_recording

        with optional_picture():
            save_recording(recording, f"Recorded from {model}. Seed {seed}.", picture)
            report.add_file("picture", picture)
    report.print(as_json)
