"""The program around the commands: its start, the printing of its errors and warnings, and its exit status.

`main` is what the `gpuswitch` script calls. `run_command` runs one command line without ending the process.
"""

import gc
import os
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

import click

from gpuswitch.cli.arguments import INTERPRET_KEY, SYSTEM_SIZE_KEY
from gpuswitch.cli.streams import harden_streams
from gpuswitch.support.errors import GpuswitchError, InputError
from gpuswitch.support.memory import VARIABLE
from gpuswitch.support.version import __version__

# Exit statuses.
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

MODEL_OPTIONS = ("settings", "conditions", "decimal", "system_size", "interpret")  # those that are part of a MODEL
START_UP_SECONDS = 4  # no garbage is collected for so long
COMMANDS = (  # each is a module in commands/, with a function of the same name
    "compare",
    "doctor",
    "ensemble",
    "exact",
    "export",
    "figure",
    "first_passage",
    "fit",
    "idealise",
    "merge",
    "plot",
    "rates",
    "record",
    "resume",
    "run",
    "show",
    "sweep",
    "trace",
    "verify",
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="gpuswitch")
def commands() -> None:
    """Exact dwell times of noise-driven two-state switches, on GPUs and CPUs.

    Start with `gpuswitch run fig1b`. A MODEL is a preset (fig1a, fig1b, fig3, ch82, motors, ring, noisy-ring, schlogl),
    a TOML file, an SBML file or a CSV table of rates; `gpuswitch show MODEL` prints it.
    """


for _name in COMMANDS:
    _module = import_module(f"gpuswitch.cli.commands.{_name}")
    commands.add_command(getattr(_module, _name))


def _warning_printer() -> Callable[..., None]:
    """Return a replacement for `warnings.showwarning` that prints each message as one line, and only once.

    A command may raise the same warning several times, for example as it samples and again as it verifies.
    """
    printed: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in printed:
            printed.add(str(message))
            click.echo(f"warning: {message}", err=True)

    return show


def run_command(arguments: list[str] | None = None) -> int:
    """Run one command line, by default the process's own, and return its exit status.

    A user's mistake gets one line on standard error, and no traceback.
    """
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _warning_printer()
            status = commands.main(arguments, "gpuswitch", standalone_mode=False) or 0
        sys.stdout.flush()
        return status
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_INPUT
    except click.ClickException as error:
        _print_error(error.format_message())
        return BAD_INPUT
    except GpuswitchError as error:
        _print_error(_with_own_model(str(error), sys.argv[1:] if arguments is None else arguments))
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        _print_error(f"out of memory. If this was a solve, set {VARIABLE} below the memory that is available")
        return FAILED
    except OSError as error:
        click.echo(f"error: {error.filename or 'cannot write the output'}: {error.strerror or error}", err=True)
        return FAILED
    except (click.Abort, KeyboardInterrupt) as error:
        if isinstance(error.__cause__, EOFError):  # click takes it for a user's Ctrl-D, but we read no input
            raise error.__cause__ from None
        return INTERRUPTED


def _with_own_model(message: str, arguments: list[str]) -> str:
    """Put the user's model, with the options that define it, into the commands that a message suggests."""
    command = commands.commands.get(arguments[0]) if arguments else None
    if command is None or " MODEL" not in message:
        return message
    context = command.make_context(arguments[0], arguments[1:], resilient_parsing=True)
    given = context.params | {
        "system_size": context.meta.get(SYSTEM_SIZE_KEY),
        "interpret": context.meta.get(INTERPRET_KEY),
    }
    if not given.get("source"):
        return message

    def own_model(match: re.Match[str]) -> str:
        suggested = commands.commands[match[1]]
        words = [str(given["source"])]
        for option in suggested.params:
            values = given.get(option.name or "") if option.name in MODEL_OPTIONS else None
            for value in values if isinstance(values, tuple) else filter(None, [values]):
                words += [option.opts[0], str(value)]
        return f"gpuswitch {match[1]} {shlex.join(words)}"

    return re.sub(r"gpuswitch ([a-z-]+) MODEL", own_model, message)


def _print_error(message: str) -> None:
    """Print an error on standard error, joined into one line."""
    click.echo(f"error: {' '.join(message.split())}", err=True)


def _postpone_garbage_collection() -> None:
    """Turn the garbage collector off for START_UP_SECONDS, and make it run less often after that.

    Imports make only lasting objects, and searching them for garbage takes an eighth of a short run.
    """
    gc.disable()
    gc.set_threshold(10_000, 20, 100)
    timer = threading.Timer(START_UP_SECONDS, gc.enable)
    timer.daemon = True
    timer.start()


def main() -> NoReturn:
    """Run the command line that started this process, and end the process with its exit status."""
    # A request to terminate, as from a job scheduler, is handled like Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Small matrices only: OpenBLAS's own threads would take cores from the samplers and gain nothing.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _postpone_garbage_collection()
    harden_streams()
    status = run_command()
    # All is saved. Neither a thread that is still compiling nor the interpreter's teardown need delay us.
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)
