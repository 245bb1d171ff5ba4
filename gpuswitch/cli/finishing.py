"""The steps that follow a command's work: check the result, draw it and print its report.

`run`, `resume`, `merge`, `ensemble`, `sweep` and `rates` write a store, and leave all of these to `carry_out`. The
other commands use only `optional_picture`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

import gpuswitch as gs
from gpuswitch.support.errors import GpuswitchError, InputError

if TYPE_CHECKING:
    import xarray as xr

    from gpuswitch.analysis.verification import Verification
    from gpuswitch.cli.reports import Report


@contextmanager
def optional_picture() -> Iterator[None]:
    """Turn a failure to draw or save a picture into a warning, since the result matters more than its picture."""
    try:
        yield
    except GpuswitchError as error:
        click.echo(f"warning: no picture: {error}", err=True)


def carry_out(work: Callable[[], xr.Dataset], store: str, picture: Path | None, *, verify: bool, as_json: bool) -> int:
    """Do the work that fills a store, then check, draw and report its result.

    `verify` applies only to a run, since a sweep checks its points as it goes. Return the exit status, which is 1 if a
    check has failed or a mean is withheld.
    """
    try:
        result = work()
    except KeyboardInterrupt:
        _say_what_is_saved(store)
        raise
    from gpuswitch.cli.reports import stored_report

    report = stored_report(result)
    verification = None
    if verify and result.attrs["kind"] == "run":
        verification = _verify_into(report, result)
    report.add_file("store", store)
    if picture:
        with optional_picture():
            _save_picture(result, picture, exact=verification is not None)
            report.add_file("picture", picture)
    report.print(as_json)

    run_failed = verification is not None and not verification.passed
    is_withheld = result.attrs["kind"] in ("run", "rates") and result["mean_dwell"].isnull().any()
    return 1 if run_failed or is_withheld or _has_failed_point(result) else 0


def _say_what_is_saved(store: str) -> None:
    """Tell a user who has interrupted the work whether it can be continued, and how."""
    if _has_checkpoint(store):
        click.echo(f"\ninterrupted; what was finished is saved. Continue with: gpuswitch resume {store}", err=True)
    else:
        click.echo("\ninterrupted before anything was saved", err=True)


def _has_checkpoint(store: str) -> bool:
    """Return whether anything has been saved in a store."""
    from gpuswitch.store.commit import read_store

    try:
        return read_store(store, lambda _: True)
    except InputError:  # there is no store
        return False
    except GpuswitchError:  # there may well be one, which cannot be read at present
        return True


def _verify_into(report: Report, run: xr.Dataset) -> Verification | None:
    """Verify a run and add the verdict to its report. Return None if the run cannot be verified."""
    from gpuswitch.chains.compiled import brief_enumeration
    from gpuswitch.results.contents import facts_of

    try:
        # A network that was too large for the table kernel should not hold up the report now.
        with brief_enumeration(run.attrs["kernel"] == "direct"):
            verification = gs.verify(run)
    except InputError as error:
        report.add("verify", f"not possible: {error}", {"passed": None, "reason": str(error)})
        return None
    if verification.passed:
        verdict = f"passed: the run {verification.verdict}"
    else:
        verdict = f"FAILED: the run {verification.verdict}; {verification.worst}"
    report.add("verify", verdict, facts_of(verification))
    return verification


def _has_failed_point(result: xr.Dataset) -> bool:
    """Return whether the result is a sweep in which the check of some point has failed."""
    if result.attrs["kind"] != "sweep" or "check" not in result:
        return False
    return bool((result["check"] == "failed").any())


def _save_picture(result: xr.Dataset, target: Path, exact: bool) -> None:
    """Save the picture of a stored result. With `exact`, a run gets its exact curves."""
    from gpuswitch.plots import pictures, splitting

    if result.attrs["kind"] == "run":
        pictures.save_run(result, target, exact=exact)
    elif result.attrs["kind"] == "sweep":
        pictures.save_sweep(result, target)
    elif result.attrs["kind"] == "rates":
        splitting.save_rates(result, target)
    else:
        pictures.save_ensemble(result, target)
