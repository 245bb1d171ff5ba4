"""Options that several commands share, as decorators: a command takes --seed by way of `@options.seed`.

Most numbers stay text here, because the library checks them and words the errors. Square brackets at the end of a
help text give the default.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any

import click

from gpuswitch.cli.arguments import keep_system_size, store_interpretations
from gpuswitch.cli.sources import ReadingOptions
from gpuswitch.support.progress import quiet_solver

# The function behind a command. It returns the exit status, or None for success.
type CommandFunction = Callable[..., int | None]
type Decorator = Callable[[CommandFunction], CommandFunction]


def _together(*decorators: Decorator) -> Decorator:
    """Combine several options into one decorator. --help shows them in this order."""

    def apply(command: CommandFunction) -> CommandFunction:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


class Span(click.ParamType):
    """The type of an option that takes two numbers, as LOW:HIGH, LOW..HIGH or LOW,HIGH.

    `example` completes the error "expected two ...".
    """

    name = "LOW:HIGH"

    def __init__(self, example: str = "times like 0.1:20") -> None:
        self._example = example

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> tuple[float, float]:
        """Return the two numbers in the option's text, or fail with a usage error."""
        parts = value.replace("..", ":").replace(",", ":").split(":")
        try:
            low, high = (float(part) for part in parts)
        except ValueError:
            self.fail(f"expected two {self._example}, not {value!r}")
        return low, high


# Which model or stored result to use.
settings = click.option(
    "--set", "settings", multiple=True, metavar="NAME=VALUE", help="Change a parameter or a starting count; repeatable."
)
decimal = click.option("--decimal", metavar=".|,", help="The input's decimal mark, where it is ambiguous.")
conditions = click.option(
    "--condition",
    "conditions",
    multiple=True,
    metavar="STATE=CONDITION",
    help="Define a network's two states, as 'low=X <= 5'; SBML has none of its own.",
)
# No command gets these as arguments: `arguments.model_from` fetches them, since they serve only to read the model.
system_size = _together(
    click.option(
        "--system-size",
        metavar="MOLECULES",
        expose_value=False,
        callback=keep_system_size,
        help="The molecules for each unit of an SBML file's amounts. [from its units]",
    ),
    click.option(
        "--interpret",
        multiple=True,
        metavar="ID=MEANING",
        expose_value=False,
        callback=store_interpretations,
        help="Read an SBML reaction as reversible or irreversible, or a species as placeholder or finite; repeatable.",
    ),
)
model = _together(click.argument("source", metavar="MODEL"), settings, conditions, system_size, decimal)
store = click.argument("store")
at = click.option("--at", multiple=True, metavar="NAME=VALUE", help="Pick a point of a sweep; one for each parameter.")
state = click.option("--state", metavar="NAME", help="The state to use, and that of a file with one column.")

# How to sample.
seed = click.option("--seed", metavar="N", help="0 to 2^64 - 1. By default one is drawn, and recorded.")
budget = click.option("--budget", type=float, metavar="EVENTS", help="Skip points that cost more. [1000 a sample]")
local_hardware = _together(
    click.option("--backend", default="auto", metavar="auto|cuda|cpu|numba", help="auto takes the fastest that works."),
    click.option("--threads", metavar="N", help="CPU threads. [every usable core]"),
    click.option("--devices", metavar="0,1,...", help="GPUs, among those that are visible. [all]"),
)
hardware = _together(
    local_hardware,
    click.option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster, as tcp://host:8786."),
)
max_events = click.option(
    "--max-events", metavar="N", help="Stop if a trajectory of the direct kernel takes so many events with no switch."
)
kernel = _together(
    click.option(
        "--kernel",
        default="auto",
        metavar="auto|table|direct",
        help="auto takes table if the configurations can be enumerated.",
    ),
    click.option(
        "--warmup",
        metavar="CYCLES",
        help="Burn-in that each trajectory of the direct kernel discards. [from a pilot run]",
    ),
    click.option(
        "--cycles-per-trajectory", metavar="N", help="The cycles that each trajectory counts. [to suit the model]"
    ),
    max_events,
)

# How to check and fit.
no_verify = click.option(
    "--no-verify", is_flag=True, help="Do not check the run, nor solve for its exact distribution."
)
fit_rule = _together(
    click.option("--window", type=Span(), help="Fit these times, and search for no others."),
    click.option("--search", type=Span(), help="Where to search for a window. [paper: 0.1:1000; else all]"),
    click.option("--prefer", metavar="r2|width", help="Which of the accepted windows wins. [r2]"),
)

# What to write and print.
out_store = click.option("--out", metavar="STORE", help="A path or URL. [a free name after the model]")
out_data = click.option("--out", metavar="FILE", help="Also write the table, as .csv or .json.")
out_recording = click.option("--out", metavar="FILE", help="The dwells, as .csv or .json. [a free name]")
picture = _together(
    click.option("--plot", metavar="FILE", help="The picture, as .png, .pdf or .svg. [a free name]"),
    click.option("--no-plot", is_flag=True, help="Draw no picture."),
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
resume = click.option(
    "--resume", is_flag=True, help="Continue the output if it exists, so the command can be repeated."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def _silence_solver(context: click.Context, _: click.Parameter, is_quiet: bool) -> bool:
    """Keep the solver quiet too, for as long as the command runs."""
    if is_quiet and not context.resilient_parsing:
        context.with_resource(quiet_solver())
    return is_quiet


quiet = click.option("--quiet", "-q", is_flag=True, callback=_silence_solver, help="Show no progress.")

# How to read a file of measurements.
sheet = click.option("--sheet", metavar="NAME", help="One sheet of a workbook, or one variable of a .mat or .npz file.")
file_unit = click.option("--file-unit", metavar="s|ms|...", help="Declare the unit of the file's times.")
_reading_options = _together(
    click.option(
        "--label",
        "labels",
        multiple=True,
        metavar="NAME=STATE",
        help="Rename a file's state; NAME=gap makes it a gap in the record.",
    ),
    click.option(
        "--column", "columns", multiple=True, metavar="ROLE=NAME", help="As duration=2 or state=dir; or ROLE=none."
    ),
    sheet,
    file_unit,
    click.option("--unit", metavar="s|ms|...", help="Convert the file's times to this unit."),
    click.option("--frame", type=float, metavar="TIME", help="The camera's frame, or 0 for none. [detected]"),
)


def reading(command: CommandFunction) -> CommandFunction:
    """Add the options for reading a file of dwells, and hand them to the command as one argument, `reading`."""

    @wraps(command)
    def with_options_gathered(**values: Any) -> int | None:
        gathered = {field.name: values.pop(field.name) for field in fields(ReadingOptions)}
        return command(reading=ReadingOptions(**gathered), **values)

    return _reading_options(with_options_gathered)


def only_given(**values: Any) -> dict[str, Any]:
    """Return the keywords that are not None, so that the library's own defaults apply to the others."""
    return {name: value for name, value in values.items() if value is not None}
