"""Telling what the SOURCE of `fit`, `plot` or `show` is, and reading it if it is a file of measurements.

A source is a store (a saved run, ensemble or sweep), a model (a preset or a model file), or measured dwells.
`compare` and `idealise` read their files with the same options.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from gpuswitch.cli import arguments
from gpuswitch.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

type SourceKind = Literal["store", "model", "measured"]

# A line that names the columns birth, death and k_plus in any order, as the header of a table of rates does.
RATE_TABLE_HEADER = re.compile(rb"^(?=.*birth)(?=.*death)(?=.*k.?(plus|\+))", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class ReadingOptions:
    """The options that say how a file of measurements is to be read. `options.reading` has their help texts."""

    labels: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    sheet: str | None = None
    file_unit: str | None = None
    unit: str | None = None
    frame: float | None = None

    def given_flags(self) -> list[str]:
        """Return the flags of the options that the user has given."""
        values = {
            "--label": self.labels,
            "--column": self.columns,
            "--sheet": self.sheet,
            "--file-unit": self.file_unit,
            "--unit": self.unit,
            "--frame": self.frame,
        }
        return [flag for flag, value in values.items() if value not in (None, ())]

    def read(
        self, path: str, state: str | None, decimal: str | None, known_states: tuple[str, ...] = ()
    ) -> pd.DataFrame:
        """Read a file as a recording or as a histogram, whichever it holds.

        `state` is that of a file which names none, and `known_states` are those of the model that it is meant for.
        """
        from gpuswitch.recordings.files.reading import read_table

        return read_table(
            path,
            labels=_with_none_for("gap", arguments.named_texts("--label", self.labels)),
            file_unit=self.file_unit,
            unit=self.unit,
            state=state,
            columns=columns_by_role(self.columns),
            sheet=self.sheet,
            frame=self.frame,
            decimal=decimal,
            known_states=known_states,
        )


def columns_by_role(items: Sequence[str]) -> dict[str, str | None]:
    """Return the column that the items of --column name for each role, or None for a role that is to have none."""
    return _with_none_for("none", arguments.named_texts("--column", items))


def _with_none_for(word: str, named: dict[str, str]) -> dict[str, str | None]:
    """Replace each value that is this word, in any letter case, with None."""
    return {name: None if text.lower() == word else text for name, text in named.items()}


def kind_of(
    source: str, at: Sequence[str], settings: Sequence[str], conditions: Sequence[str], reading: ReadingOptions
) -> SourceKind:
    """Return what kind of thing a source is. An option that is for another kind is refused, and never ignored."""
    kind: SourceKind
    if _is_store(source):
        kind = "store"
    elif _is_model(source):
        kind = "model"
    else:
        kind = "measured"

    changes_model = bool(settings or conditions)
    if (changes_model and kind != "model") or (at and kind != "store"):
        raise InputError("--set and --condition are for a model, and --at for a sweep")
    if (sbml_flag := arguments.find_sbml_flag()) and kind != "model":
        raise InputError(f"{sbml_flag} is for an SBML file, which {source} is not")
    reading_flags = reading.given_flags()
    if reading_flags and kind != "measured":
        raise InputError(f"{reading_flags[0]} is for a file of measurements, and {source} is a {kind}")
    return kind


def _is_store(source: str) -> bool:
    """Return whether a source is a URL or a folder, or is named like a store or its netCDF export."""
    from gpuswitch.models.presets import PRESETS

    path = os.path.expanduser(source)
    if source.lower() in PRESETS:  # a folder hides the preset of its name only if it really is a store
        return os.path.exists(os.path.join(path, "zarr.json"))
    return "://" in source or os.path.isdir(path) or source.rstrip("/").lower().endswith((".zarr", ".nc"))


def _is_model(source: str) -> bool:
    """Return whether a source is a preset, a model file, or a bare word, which is most likely a misspelt preset."""
    from gpuswitch.models.formats import SBML_SUFFIXES, beginning_of, foreign_format, is_sbml
    from gpuswitch.models.presets import PRESETS

    has_model_suffix = any(suffix in (".toml", *SBML_SUFFIXES) for suffix in Path(source.lower()).suffixes)
    if source.lower() in PRESETS or has_model_suffix:
        return True
    path = os.path.expanduser(source)
    if os.path.isfile(path):
        beginning = beginning_of(path)
        return _is_rate_table(path) or is_sbml(beginning) or foreign_format(path, beginning) is not None
    return not arguments.looks_like_path(source)


def _is_rate_table(path: str) -> bool:
    """Return whether a file begins with the header of a table of rates. One that cannot be read does not."""
    try:
        with open(path, "rb") as file:
            beginning = file.read(2000)
    except OSError:
        return False
    return RATE_TABLE_HEADER.search(beginning) is not None
