"""The command `gpuswitch merge`, which calls `gpuswitch.merge` and keeps the sum in a new store."""

from functools import partial

import click

import gpuswitch as gs
from gpuswitch.cli import file_names, options
from gpuswitch.cli.finishing import carry_out


@click.command()
@click.argument("stores", nargs=-1, required=True)
@click.option("--out", metavar="STORE", help="A path or URL. [merged.zarr]")
@options.overwrite
@options.picture
@options.no_verify
@options.as_json
def merge(
    stores: tuple[str, ...],
    out: str | None,
    overwrite: bool,
    plot: str | None,
    no_plot: bool,
    no_verify: bool,
    as_json: bool,
) -> int:
    """Add runs of one model that have different seeds."""
    store = file_names.store_path(out, "merged", may_exist=overwrite)
    picture = file_names.picture_path(plot, no_plot, file_names.stem_beside(store), overwrite)
    work = partial(gs.merge, stores, store, overwrite=overwrite)
    return carry_out(work, store, picture, verify=not no_verify, as_json=as_json)
