"""The command `gpuswitch ensemble`, which calls `gpuswitch.ensemble` and keeps the result in a store."""

from functools import partial
from typing import Any, cast

import click

import gpuswitch as gs
from gpuswitch.cli import arguments, file_names, options
from gpuswitch.cli.finishing import carry_out
from gpuswitch.support.doubts import warn_of_unused


@click.command()
@options.model
@click.option("--times", required=True, metavar="VALUES", help="0,1,5 or 0:50:101 or 0.1:100:40:log.")
@click.option("--trajectories", metavar="N", help="All begin at the starting counts. [1e5]")
@options.seed
@click.option("--max-events", metavar="N", help="Stop if a trajectory takes so many events from one time to the next.")
@options.hardware
@options.out_store
@options.resume
@options.overwrite
@options.picture
@options.as_json
@options.quiet
def ensemble(
    source: str,
    settings: tuple[str, ...],
    conditions: tuple[str, ...],
    decimal: str | None,
    times: str,
    out: str | None,
    resume: bool,
    overwrite: bool,
    plot: str | None,
    no_plot: bool,
    as_json: bool,
    quiet: bool,
    **library_options: Any,
) -> int:
    """Follow the mean and deviation of a network's counts."""
    from gpuswitch.sweeps.grid import axis_values

    model = arguments.model_from(source, settings, conditions, decimal, needs_states=False)
    network = cast("gs.Network", model)  # `gs.ensemble` refuses any other kind
    if conditions:
        warn_of_unused("--condition", "an ensemble follows the counts, whatever the state")
    time_grid = axis_values("--times", times)
    store = file_names.store_path(out, f"{file_names.stem_of(source)}-ensemble", may_exist=resume or overwrite)
    picture = file_names.picture_path(plot, no_plot, file_names.stem_beside(store), overwrite, redraw=resume)
    work = partial(
        gs.ensemble,
        network,
        time_grid,
        out=store,
        resume=resume,
        overwrite=overwrite,
        progress=not quiet,
        **library_options,
    )
    return carry_out(work, store, picture, verify=False, as_json=as_json)
