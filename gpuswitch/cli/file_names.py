"""Choosing and checking the names of what a command writes, before it starts its work.

A *stem* is a path without its suffix. A *free* name is one that no file has yet, such as fig3-2.png once fig3.png
exists. A *store* is the folder or URL in which a run, an ensemble or a sweep is kept. The arguments `out`, `plot`,
`no_plot` and `overwrite` are the values of the options of those names.
"""

import os
import re
from contextlib import closing
from pathlib import Path

import click

from gpuswitch.support.doubts import warn_of_unused
from gpuswitch.support.errors import InputError
from gpuswitch.support.outputs import PathReservations, checked_output

TABLE_SUFFIXES = (".csv", ".json")
DATA_SUFFIXES = (*TABLE_SUFFIXES, ".nc")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
RESERVATIONS_KEY = "gpuswitch.path_reservations"  # in the metadata of click's context
CREATOR_MARKS = (b"Creator\0gpuswitch", b"/Creator (gpuswitch)", b">gpuswitch<")  # in our PNG, PDF and SVG files


def stem_of(source: str) -> str:
    """Return the stem for outputs that are named after a preset or a file. They go to the working folder."""
    uncompressed = re.sub(r"\.(gz|bz2|xz|zip)$", "", source, flags=re.IGNORECASE)
    return Path(uncompressed).stem or "gpuswitch"


def stem_beside(store: str) -> str:
    """Return the stem for files that go with a store: next to it, or for a URL in the working folder."""
    if "://" in store:
        _, _, name = store.rstrip("/").rpartition("/")
    else:
        name = os.path.expanduser(store).rstrip("/" + os.sep)
    if name.endswith("."):  # "." and ".." are no names to put a suffix on
        name = os.path.abspath(name)
    return name.removesuffix(".zarr").removesuffix(".nc")


def _reserve_free_path(stem: str, *suffixes: str) -> Path:
    """Return a free path for `stem`, which no other command can choose until the current one ends."""
    context = click.get_current_context()
    if RESERVATIONS_KEY not in context.meta:
        context.meta[RESERVATIONS_KEY] = context.with_resource(closing(PathReservations()))
    return context.meta[RESERVATIONS_KEY].reserve_free_path(stem, *suffixes)


def store_path(out: str | None, stem: str, may_exist: bool) -> str:
    """Return the store to write: `out`, or else a name from the stem, which is a free one unless it `may_exist`."""
    if out is not None:
        return out
    if may_exist:
        return f"{stem}.zarr"
    return str(_reserve_free_path(stem, ".zarr", ".png"))


def requested_table(out: str | None, overwrite: bool) -> Path | None:
    """Return the file for a table that is written only if --out asks for it."""
    return None if out is None else checked_output(out, TABLE_SUFFIXES, overwrite)


def requested_picture(plot: str | None, overwrite: bool) -> Path | None:
    """Return the file for a picture that is drawn only if --plot asks for it."""
    return None if plot is None else checked_output(plot, PICTURE_SUFFIXES, overwrite)


def picture_path(plot: str | None, no_plot: bool, stem: str, overwrite: bool, redraw: bool = False) -> Path | None:
    """Return the file for a picture that is drawn by default, or None with --no-plot.

    `redraw` is for a store that is continued: it lets a picture that gpuswitch drew be replaced. Any other file is
    replaced only if --plot names it and --overwrite is given.
    """
    if no_plot:
        if plot is not None:
            warn_of_unused("--plot", "--no-plot draws no picture")
        return None
    if plot is not None:
        may_replace = overwrite or (redraw and _is_our_picture(Path(plot)))
        return checked_output(plot, PICTURE_SUFFIXES, may_replace)
    usual = Path(stem + ".png")
    if (overwrite or redraw) and _is_our_picture(usual):
        return checked_output(usual, [".png"], overwrite=True)
    return checked_output(_reserve_free_path(stem, ".png"), [".png"], overwrite=False)


def _is_our_picture(path: Path) -> bool:
    """Return whether a file exists and names gpuswitch as its creator."""
    if not path.is_file():
        return False
    content = path.read_bytes()
    return any(mark in content for mark in CREATOR_MARKS)


def writable_picture_path(plot: str | None, no_plot: bool, stem: str, overwrite: bool) -> Path | None:
    """Return `picture_path` for a command that only reads its input, which may lie in a read-only folder.

    The picture then goes to the working folder. If that is read-only too, print a warning and return None.
    """
    if plot is not None:
        return picture_path(plot, no_plot, stem, overwrite)
    try:
        return picture_path(None, no_plot, stem, overwrite)
    except InputError:
        stem_in_working_folder = os.path.basename(stem)
    try:
        return picture_path(None, no_plot, stem_in_working_folder, overwrite)
    except InputError as error:
        click.echo(f"warning: no picture: {error}", err=True)
        return None


def table_and_picture(
    out: str | None,
    plot: str | None,
    no_plot: bool,
    stem: str,
    overwrite: bool,
    suffixes: tuple[str, ...] = TABLE_SUFFIXES,
) -> tuple[Path, Path | None]:
    """Return the files for a command that always writes a table, and by default a picture with the same stem."""
    name: str | Path
    if out:
        name = out
    elif overwrite:
        name = stem + ".csv"
    else:
        name = _reserve_free_path(stem, ".csv", ".png")
    table = checked_output(name, suffixes, overwrite)
    return table, picture_path(plot, no_plot, str(table.with_suffix("")), overwrite)
