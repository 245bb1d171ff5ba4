"""The command `gpuswitch figure`, which checks its options and has gpuswitch/paper/ make the paper's figures.

The paper is Krivonosov et al., arXiv:1711.08260. Its figures show dwell-time densities, and *maps* of their exponent
over two parameters. The *budget* is the most Gillespie events that one point of a map may take. A `Workshop` holds the
settings that all figures share, and computes their curves and maps.
"""

from pathlib import Path
from typing import Any

import click

from gpuswitch.cli import options
from gpuswitch.support.errors import InputError

FIGURES = ("1", "2", "3", "4", "5")


@click.command()
@click.argument("number", type=click.Choice([*FIGURES, "all"]))
@click.option("--method", metavar="sample|exact", help="For every panel. [densities sampled, maps exact]")
@click.option("--samples", metavar="N", help="For each density and map point. [up to 1e9, and 1e6]")
@click.option("--full", is_flag=True, help="Sample everything at the paper's counts: 1e10, and 1e11 in Fig. 3.")
@options.budget
@click.option("--seed", default="1", metavar="N", help="[1]")
@options.hardware
@click.option("--out", default="figures", metavar="DIR", help="[figures]")
@options.resume
@options.overwrite
@options.quiet
def figure(
    number: str,
    method: str | None,
    samples: str | None,
    full: bool,
    budget: float | None,
    seed: str,
    out: str,
    resume: bool,
    overwrite: bool,
    quiet: bool,
    **hardware: Any,
) -> None:
    """Make the paper's figures, with their data."""
    from gpuswitch.paper.figures import check_outputs, exponent_table, make_figure
    from gpuswitch.paper.workshop import Workshop
    from gpuswitch.sampler.hardware import Hardware
    from gpuswitch.store.writer import if_exists
    from gpuswitch.support.checks import given_or_fresh_seed, real_number, sample_count

    _check_options(out, method, samples, full)
    workshop = Workshop(
        folder=Path(out).expanduser(),
        policy=if_exists(resume, overwrite, out),
        method=_method_for_every_panel(method, full),
        samples=None if samples is None else sample_count(samples),
        full=full,
        seed=given_or_fresh_seed(seed),
        budget=None if budget is None else real_number("budget", budget, positive=True),
        hardware=Hardware(**hardware),
        show_progress=not quiet,
    )
    numbers = FIGURES if number == "all" else (number,)
    check_outputs(numbers, workshop)
    results = []
    try:
        for each in numbers:
            results += make_figure(each, workshop)
    except KeyboardInterrupt:
        click.echo("\ninterrupted; the same command with --resume continues", err=True)
        raise
    click.echo(f"{exponent_table(results)}\npictures and data are in {out}")


def _check_options(out: str, method: str | None, samples: str | None, full: bool) -> None:
    """Raise InputError for a URL as the output, and for options that contradict each other."""
    if "://" in out:
        raise InputError("figures go to a folder, not to a URL")
    if full and samples is not None:
        raise InputError("--full sets the samples itself; give only one of --full and --samples")
    if method == "exact" and (full or samples is not None):
        raise InputError("the exact method takes no samples")


def _method_for_every_panel(method: str | None, full: bool) -> str | None:
    """Return the method that --method or --full asks for, or None to leave each panel its own."""
    from gpuswitch.support.checks import one_of
    from gpuswitch.sweeps.plan import METHODS

    if method:
        return one_of("method", method, METHODS)
    return "sample" if full else None
