"""Turning the words of a command line into models, stored results and points of a sweep, for the commands.

A *store* is the folder or URL in which a run, an ensemble or a sweep is kept.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click

import gpuswitch as gs
from gpuswitch.support.errors import InputError, unknown_name
from gpuswitch.support.types import Json
from gpuswitch.support.wording import shown

if TYPE_CHECKING:
    import xarray as xr

    from gpuswitch.models.switch import Switch

# A name and a single "=". In "X<=5" or "X==5" the name is missing.
NAMED_CONDITION = re.compile(r"[^<>!=]+=[^=].*", re.DOTALL)
SYSTEM_SIZE_KEY = "gpuswitch.system_size"  # in click's context
INTERPRET_KEY = "gpuswitch.interpret"


def named_texts(option: str, items: Iterable[str], any_case: bool = False) -> dict[str, str]:
    """Split the NAME=VALUE items of a repeatable option into a dict. `option` is its flag, for the errors.

    With `any_case`, Alpha-Plus means alpha_plus. That is for the built-in rate laws, and not for a user's own names.
    """
    named = {}
    for item in items:
        name, _, text = item.partition("=")
        name = name.strip()
        text = text.strip()
        if any_case:
            name = name.lower().replace("-", "_")
        if not name or not text:
            raise InputError(f"{option} takes NAME=VALUE, not {shown(item)}")
        if name in named:
            raise InputError(f"{option} gives {name} twice")
        named[name] = text
    return named


def named_values(option: str, items: Iterable[str], any_case: bool = False) -> dict[str, Any]:
    """Split NAME=VALUE items as `named_texts` does, and read each value as a model file would: mostly as a number."""
    from gpuswitch.models.model_file import parse_value

    return {name: parse_value(name, text) for name, text in named_texts(option, items, any_case).items()}


def has_built_in_rate_law(keywords: Json) -> bool:
    """Return whether the model whose `to_dict` gave these keywords follows one of the paper's rate laws."""
    from gpuswitch.models.laws import LAWS

    return keywords.get("law") in LAWS


def looks_like_path(source: str) -> bool:
    """Return whether a word names a file or is written like a path, and so is not a preset's name."""
    return os.path.exists(source) or "." in source or os.sep in source


def keep_system_size(context: click.Context, _: click.Parameter, text: str | None) -> None:
    """Keep the text of --system-size in click's context, for `given_system_size`."""
    context.meta[SYSTEM_SIZE_KEY] = text


def given_system_size() -> Any:
    """Return the value of the running command's --system-size, which `read_model` checks, or None if it has none."""
    from gpuswitch.models.model_file import parse_value

    context = click.get_current_context(silent=True)
    text = None if context is None else context.meta.get(SYSTEM_SIZE_KEY)
    return None if text is None else parse_value("--system-size", text)


def store_interpretations(context: click.Context, _: click.Parameter, items: tuple[str, ...]) -> None:
    """Store the items of --interpret in click's context, for `get_interpretations`."""
    context.meta[INTERPRET_KEY] = items


def get_interpretations() -> dict[str, str] | None:
    """Return the running command's --interpret items by id, or None if it has none."""
    context = click.get_current_context(silent=True)
    return None if context is None else named_texts("--interpret", context.meta.get(INTERPRET_KEY) or ()) or None


def find_sbml_flag() -> str | None:
    """Return a flag of the running command that applies only to an SBML file, or None if it has none."""
    if given_system_size() is not None:
        return "--system-size"
    return "--interpret" if get_interpretations() else None


def model_from(
    source: str,
    settings: Sequence[str] = (),
    conditions: Sequence[str] = (),
    decimal: str | None = None,
    needs_states: bool = True,
    prints_notes: bool = True,
) -> Switch:
    """Return the preset or the model file that `source` names, changed by the items of --set and --condition.

    `decimal` is the file's decimal mark. With `needs_states`, a network that has no states is refused. With
    `prints_notes`, what was interpreted in an SBML file is said on standard error.
    """
    from gpuswitch.models.model_file import is_sbml_file, read_model, with_states
    from gpuswitch.models.presets import PRESETS

    states = _states_from(conditions)
    system_size = given_system_size()
    interpret = get_interpretations()
    if source.lower() in PRESETS:
        if flag := find_sbml_flag():
            raise InputError(f"{flag} is for an SBML file, and {source} is a preset")
        model, settings = _preset_of_set_size(source.lower(), settings)
        model = with_states(model, states)
    elif looks_like_path(source):
        changes = None
        if is_sbml_file(source):
            changes, settings = named_values("--set", settings), ()
        model = read_model(
            source, states, decimal=decimal, system_size=system_size, interpret=interpret, changes=changes
        )
    else:
        raise unknown_name("preset or file", source, PRESETS)
    if prints_notes and isinstance(model, gs.Network):
        for note in model.notes:
            click.echo(f"note: {note}", err=True)
    if needs_states and not model.states:
        raise InputError(
            f"{source} has no states, and so no dwells; define two, as in --condition 'low=X <= 5' "
            "--condition 'high=X >= 15', or follow its counts with `gpuswitch ensemble` or `gpuswitch trace`"
        )
    return with_settings(model, settings)


def _preset_of_set_size(name: str, settings: Sequence[str]) -> tuple[Switch, list[str]]:
    """Build a preset, and return it with the items of --set that are still to be applied.

    A preset's size, such as a ring's number of protomers, is no parameter. It has to be known to build the model.
    """
    from gpuswitch.models.presets import SIZES, preset

    size = {key: value for key, value in named_values("--set", settings).items() if key == SIZES.get(name)}
    remaining = [item for item in settings if item.partition("=")[0].strip() not in size]
    return preset(name, **size), remaining


def _states_from(conditions: Sequence[str]) -> dict[str, str] | None:
    """Return the two states' conditions by name from the items of --condition, or None if there are no items."""
    for item in conditions:
        if not NAMED_CONDITION.fullmatch(item):
            raise InputError(f"--condition takes a state's name first, as in 'low=X <= 5', not {shown(item)}")
    states = named_texts("--condition", conditions)
    if len(states) not in (0, 2):
        raise InputError("a model has two states; give --condition once for each")
    return states or None


def with_settings(model: Switch, settings: Iterable[str]) -> Switch:
    """Return the model with the parameters and starting counts that the items of --set give."""
    any_case = has_built_in_rate_law(model.to_dict())
    return model.replace(**named_values("--set", settings, any_case))


def sweep_point(store: str, at: Sequence[str]) -> dict[str, Any]:
    """Return the parameter values that the items of --at give, under the names that the stored sweep uses."""
    as_written = named_values("--at", at)
    # The store has to be read only if it matters whether its model takes names in any case.
    if all(name == name.lower() and "-" not in name for name in as_written):
        return as_written
    from gpuswitch.results.loading import read_result

    any_case = has_built_in_rate_law(read_result(store).attrs["model"])
    return named_values("--at", at, any_case)


def load(store: str, at: Sequence[str] = ()) -> xr.Dataset:
    """Load a store's result, or the point of its sweep that --at picks, and print a warning if it is unfinished."""
    result = gs.load(store, sweep_point(store, at))
    if not result.attrs.get("finished", True):
        click.echo(f"warning: {store} is unfinished; this is from the samples that it has so far", err=True)
    return result
