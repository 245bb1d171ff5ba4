"""The command `gpuswitch run`, which calls `gpuswitch.sample`, keeps the run in a store, and verifies it."""

from functools import partial
from typing import Any

import click

import gpuswitch as gs
from gpuswitch.cli import arguments, file_names, options
from gpuswitch.cli.finishing import carry_out


@click.command()
@options.model
@click.option("--samples", metavar="N", help="Cycles of one dwell in each state, as 1e10. [1e8; fewer if costly]")
@options.seed
@options.kernel
@options.hardware
@options.out_store
@options.resume
@options.overwrite
@options.picture
@options.no_verify
@options.as_json
@options.quiet
def run(
    source: str,
    settings: tuple[str, ...],
    conditions: tuple[str, ...],
    decimal: str | None,
    out: str | None,
    resume: bool,
    overwrite: bool,
    plot: str | None,
    no_plot: bool,
    no_verify: bool,
    as_json: bool,
    quiet: bool,
    **library_options: Any,
) -> int:
    """Sample a model, check it, save it and draw it."""
    model = arguments.model_from(source, settings, conditions, decimal)
    store = file_names.store_path(out, file_names.stem_of(source), may_exist=resume or overwrite)
    picture = file_names.picture_path(plot, no_plot, file_names.stem_beside(store), overwrite, redraw=resume)
    work = partial(
        gs.sample, model, out=store, resume=resume, overwrite=overwrite, progress=not quiet, **library_options
    )
    return carry_out(work, store, picture, verify=not no_verify, as_json=as_json)
