"""The command `gpuswitch verify`, which calls `gpuswitch.verify` on a stored run and draws the residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

import gpuswitch as gs
from gpuswitch.cli import arguments, file_names, options
from gpuswitch.cli.finishing import optional_picture
from gpuswitch.support.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


@click.command()
@options.store
@options.at
@click.option("--model", "other_model", metavar="MODEL", help="Judge against this model, not the run's own.")
@options.settings
@options.conditions
@options.system_size
@click.option("--false-alarm", type=float, default=1e-3, help="The chance that a true run fails. [0.001]")
@options.picture
@options.overwrite
@options.as_json
def verify(
    store: str,
    at: tuple[str, ...],
    other_model: str | None,
    settings: tuple[str, ...],
    conditions: tuple[str, ...],
    false_alarm: float,
    plot: str | None,
    no_plot: bool,
    overwrite: bool,
    as_json: bool,
) -> int:
    """Check a run against the exact distribution, or against itself.

    The exit status is 1 on a mismatch.
    """
    from gpuswitch.cli.reports import Report
    from gpuswitch.results.contents import facts_of
    from gpuswitch.runs.dataset import model_of

    if conditions and not other_model:
        raise InputError("--condition defines the states of the model that --model names")
    if (sbml_flag := arguments.find_sbml_flag()) and not other_model:
        raise InputError(f"{sbml_flag} is for the SBML file that --model names")
    picture = file_names.writable_picture_path(plot, no_plot, f"{file_names.stem_beside(store)}-residuals", overwrite)
    run = _load_run(store, at)
    if other_model:
        model = arguments.model_from(other_model, settings, conditions)
    else:
        model = arguments.with_settings(model_of(run), settings)
    verification = gs.verify(run, model, false_alarm)

    outcome = "PASSED" if verification.passed else "FAILED"
    report = Report(rows={}, facts=facts_of(verification), text=f"{outcome}: {store} {verification}")
    if picture:
        from gpuswitch.plots.pictures import describe_run, save_verification

        subject = describe_run(run)
        if model != model_of(run):
            subject += f" Judged against {model}."
        with optional_picture():
            save_verification(verification, subject, picture)
            report.add_file("picture", picture)
    report.print(as_json)
    return 0 if verification.passed else 1


def _load_run(store: str, at: tuple[str, ...]) -> xr.Dataset:
    """Load the run in a store, or at one point of its sweep. Raise InputError for anything else."""
    result = arguments.load(store, at)
    kind = result.attrs["kind"]
    if kind == "sweep":
        raise InputError(f"{store} holds a sweep; pick a point to verify with --at")
    if kind == "rates":
        raise InputError(f"{store} holds switching rates, which are tested as they are made; `show` gives the verdict")
    if kind != "run":
        raise InputError(f"{store} holds no run of dwells, and its {kind} has no distribution to be checked against")
    return result
