"""The command `gpuswitch export`, which writes a stored result to a file or to standard output."""

import sys

import click

import gpuswitch as gs
from gpuswitch.cli import arguments, options


@click.command()
@options.store
@options.at
@click.option("--out", metavar="FILE", help="A .csv, .json or .nc file. [CSV on standard output]")
@options.overwrite
def export(store: str, at: tuple[str, ...], out: str | None, overwrite: bool) -> None:
    """Write a store's numbers as CSV, JSON or netCDF."""
    from gpuswitch.results.contents import table_of
    from gpuswitch.results.exporting import write_csv

    result = arguments.load(store, at)
    if out is None:
        write_csv(table_of(result), sys.stdout)
    else:
        written = gs.export(result, out, overwrite=overwrite)
        click.echo(written)
