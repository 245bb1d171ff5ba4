"""The command `gpuswitch sweep`, which calls `gpuswitch.sweep` and keeps the result in a store."""

from functools import partial
from typing import Any

import click

import gpuswitch as gs
from gpuswitch.cli import arguments, file_names, options
from gpuswitch.cli.finishing import carry_out
from gpuswitch.support.doubts import warn_of_unused


@click.command()
@options.model
@click.option("--over", multiple=True, required=True, metavar="NAME=VALUES", help="1,2,5 or 1:100:40 or 1:100:40:log.")
@click.option("--method", default="sample", metavar="sample|exact", help="[sample]")
@click.option("--samples", metavar="N", help="For each point. [1e7; fewer if costly]")
@options.budget
@options.seed
@options.fit_rule
@options.kernel
@options.hardware
@options.out_store
@options.resume
@options.overwrite
@options.picture
@options.as_json
@options.quiet
def sweep(
    source: str,
    settings: tuple[str, ...],
    conditions: tuple[str, ...],
    decimal: str | None,
    over: tuple[str, ...],
    out: str | None,
    resume: bool,
    overwrite: bool,
    plot: str | None,
    no_plot: bool,
    as_json: bool,
    quiet: bool,
    **library_options: Any,
) -> int:
    """Map the power-law exponent over a grid of parameters."""
    model = arguments.model_from(source, settings, conditions, decimal)
    any_case = arguments.has_built_in_rate_law(model.to_dict())
    grid = arguments.named_texts("--over", over, any_case)
    for name in arguments.named_texts("--set", settings, any_case):
        if name in grid:
            warn_of_unused(f"--set {name}", f"--over gives {name} its values")

    store = file_names.store_path(out, f"{file_names.stem_of(source)}-sweep", may_exist=resume or overwrite)
    picture = file_names.picture_path(plot, no_plot, file_names.stem_beside(store), overwrite, redraw=resume)
    given = options.only_given(**library_options)
    work = partial(gs.sweep, model, grid, out=store, resume=resume, overwrite=overwrite, progress=not quiet, **given)
    return carry_out(work, store, picture, verify=False, as_json=as_json)
