"""The errors and the warning that gpuswitch raises. Each message is one line that names the cause."""

from collections.abc import Iterable
from difflib import get_close_matches

MOST_NAMES_COMPARED = 1000  # when a likely name is looked for
MOST_NAMES_SHOWN = 20


class GpuswitchError(Exception):
    """The base class of gpuswitch's errors, raised itself when a run or a check fails.

    Catch it to handle `InputError`, `StoreError` and `DeviceError` alike.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> try:
    ...     gs.load("absent.zarr")
    ... except gs.GpuswitchError as error:
    ...     print(error)
    there is no store at absent.zarr
    """


class InputError(GpuswitchError, ValueError):
    """A request that cannot be carried out as it was given.

    An argument, a model or a file is wrong, or the work would never end. Nothing has been changed. It is also a
    `ValueError`.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> try:
    ...     gs.sample(gs.preset("fig1b"), samples="many")
    ... except gs.InputError as error:
    ...     print(error)
    samples must be a whole number, not 'many'
    """


class StoreError(GpuswitchError):
    """A store that could not be read or written.

    It may be damaged, out of reach, on a full disk, or in use by another writer. A failed write leaves the last
    checkpoint whole, so `resume` can continue from there once the cause is gone.
    """


class DeviceError(GpuswitchError):
    """A GPU, or the software that drives it, that is missing or has failed.

    The command `gpuswitch doctor` reports what was found. `backend="cpu"` gives the same counts without a GPU.
    """


class AccuracyWarning(UserWarning):
    """A warning that a result may be less accurate than the manual promises.

    The result is still returned, and the message says what is in doubt. Runs, ensembles and sweeps keep such messages
    in `attrs["warnings"]`, and `load` raises them again.

    Examples
    --------
    Make a script stop at any such warning:

    >>> import warnings
    >>> import gpuswitch as gs
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gs.AccuracyWarning)
    ...     solution = gs.exact(gs.preset("fig1b"))
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among the `known` ones. `kind` says what it names, such as "preset"."""
    return InputError(f"unknown {kind} {name!r:.80}; {_suggestion(name, list(known))}")


def _suggestion(name: object, known: list[str]) -> str:
    """Suggest the known name that is closest to a misspelt one, or else list the first few."""
    if not known:
        return "there are none"
    by_lower_case = {each.lower(): each for each in known[:MOST_NAMES_COMPARED]}
    close = get_close_matches(str(name)[:100].lower(), by_lower_case, n=1)
    if close:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    choices = ", ".join(known[:MOST_NAMES_SHOWN])
    if len(known) > MOST_NAMES_SHOWN:
        choices += ", ..."
    return f"choose from {choices}"
