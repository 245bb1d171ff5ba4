"""The report on a recording or a histogram, by which users see how their file was understood.

Every command that reads or writes measured dwells prints it. A *segment* is an unbroken stretch of one cell's record.
A dwell is *censored* if an end of its segment cuts it short, and otherwise *complete*.
"""

from typing import NamedTuple

import pandas as pd

from gpuswitch.analysis.measured import is_binned
from gpuswitch.cli.reports import Report
from gpuswitch.support.types import Json
from gpuswitch.support.wording import aligned, printable, several


class _TableSummary(NamedTuple):
    """What a recording or a histogram holds."""

    overview: str
    by_state: dict[str, str]  # a line on each state's dwells
    facts: Json  # the counts, for --json


def recording_report(table: pd.DataFrame, source: str | None = None) -> Report:
    """Return the report on a recording or a histogram. `source` is its file, if it was read from one."""
    summary = _summarise_histogram(table) if is_binned(table) else _summarise_recording(table)
    unit = table.attrs.get("unit")
    frame = table.attrs.get("frame")
    dead_time = table.attrs.get("resolution")
    notes = table.attrs.get("notes", [])

    rows = {"read": f"{printable(source)}: {summary.overview}"} if source else {"recording": summary.overview}
    for state, line in summary.by_state.items():
        rows[f"in {printable(state)}"] = line
    rows["unit of time"] = printable(unit or "not stated")
    if frame:
        advice = " (--frame 0 if not)" if source else ""
        rows["frame"] = f"{frame:.6g}, so dwells are whole frames{advice}"
    if dead_time:
        rows["resolution"] = f"{dead_time:.6g}, the dead time; shorter events are missed"

    facts = {"unit": unit, "frame": frame, "resolution": dead_time, **summary.facts, "notes": notes}
    return Report(rows, facts, notes=[printable(note) for note in notes])


def prepend_what_was_read(report: Report, table: pd.DataFrame, source: str) -> None:
    """Put the report on the file `source` above a command's own report, and under "read" in its JSON."""
    on_file = recording_report(table, source)
    report.text = f"{aligned(on_file.all_rows)}\n\n{report.text}"
    report.facts["read"] = on_file.facts


def _summarise_histogram(table: pd.DataFrame) -> _TableSummary:
    """Count each state's dwells and bins."""
    dwells = {}
    lines = {}
    for name, bins in table.groupby("state", sort=False):
        state = str(name)
        dwells[state] = int(bins["count"].sum())
        times = f"from {bins['t_low'].min():.4g} to {bins['t_high'].max():.4g}"
        lines[state] = f"{several(dwells[state], 'dwell')} in {several(len(bins), 'bin')}, {times}"
    return _TableSummary("a histogram", lines, {"kind": "histogram", "dwells": dwells})


def _summarise_recording(table: pd.DataFrame) -> _TableSummary:
    """Count the cells, the segments, and each state's complete and censored dwells."""
    complete_counts = {}
    censored_counts = {}
    lines = {}
    for name, rows in table.groupby("state", sort=False):
        state = str(name)
        complete = rows["duration"][rows["complete"]]
        complete_counts[state] = len(complete)
        censored_counts[state] = len(rows) - len(complete)
        lines[state] = _describe_dwells(complete, censored_counts[state])

    cells = table["cell"].nunique()
    segments = table.groupby(["cell", "segment"]).ngroups
    ordered = table.attrs.get("ordered", True)
    order = "in the order of recording" if ordered else "with no order between the states"
    facts = {
        "kind": "recording",
        "cells": cells,
        "segments": segments,
        "ordered": ordered,
        "dwells": complete_counts,
        "cut_dwells": censored_counts,
    }
    return _TableSummary(f"{several(cells, 'cell')}, {several(segments, 'segment')}, {order}", lines, facts)


def _describe_dwells(complete: pd.Series, censored: int) -> str:
    """Return the line on one state, from the durations of its complete dwells and the number of censored ones."""
    line = several(len(complete), "complete dwell")
    if len(complete):
        line += f", from {complete.min():.4g} to {complete.max():.4g}, mean {complete.mean():.4g}"
    if censored:
        line += f"; {censored:,} more censored by a segment's end"
    return line
