"""`read_model`: a model from a file of TOML keywords, of SBML, or of rates over Y.

TOML is read here, as tolerantly as people write it: with a title above, with decimal commas, or pasted from a page with
typographic quotes. `sbml/` and `rate_table.py` read the other two formats. The command line and sweeps also use
`parse_value`, so that a number may be written in the same ways there.

A TOML file is *flat* if it only names a built-in rate law and its parameters. Any other holds a user's *own* model.
"""

from __future__ import annotations

import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from gpuswitch.models.formats import SBML_SUFFIXES, beginning_of, is_sbml, refusal_of_foreign
from gpuswitch.models.keywords import model_from_keywords
from gpuswitch.models.model import Model
from gpuswitch.models.network import Network
from gpuswitch.models.rate_table import read_rate_table
from gpuswitch.models.sbml.reader import network_from_sbml
from gpuswitch.models.switch import Switch
from gpuswitch.support.checks import real_number
from gpuswitch.support.errors import InputError
from gpuswitch.support.numbers import GROUPED, MINUS, looks_numeric
from gpuswitch.support.text_files import Source, open_text
from gpuswitch.support.types import Json
from gpuswitch.support.wording import shown

MAX_BYTES = 2 * 10**7
# The quotes, spaces and dashes of word processors, and their plain forms.
TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | {"\xa0": " ", MINUS: "-", "\N{EN DASH}": "-"}
)
# A line whose value is one word or number. The quantifiers are possessive, so that a long line cannot take long.
SIMPLE_ASSIGNMENT = re.compile(
    r"""
    (?P<key_and_equals> (?: \s*+"[^"]*+"\s*+ | \s*+'[^']*+'\s*+ | [\w\s-]++ ) = \s*+ )
    (?P<quote> ["']? ) (?P<value> [\w.,+-]+? ) (?P=quote)
    \s*+ [;,]?+ \s*+ (?: \#.* )?  # it may end in a separator or a comment
    """,
    re.VERBOSE,
)
TABLE_HEADER = re.compile(r"\s*\[\[?\s*\w+\s*\]\]?\s*(#.*)?")
# What only a user's own model has. Brackets alone do not tell, since a flat file may have its title in brackets.
OWN_KEYWORD = re.compile(r"^[ \t\[]*(kind|birth|death|states|rates|matrix|species|reactions)[ \t]*[]=]", re.I | re.M)
QUOTED = re.compile(r"""(?P<quote>["'])(?P<text>.{2,200}?)(?P=quote)""")


# The kind of model depends on the file, so the return type is left open for callers who know it.
def read_model(
    path: Source,
    states: Mapping[str, str] | None = None,
    *,
    decimal: str | None = None,
    system_size: float | None = None,
    interpret: Mapping[str, str] | None = None,
    changes: Mapping[str, float] | None = None,
) -> Any:
    """Read a model from a TOML file, an SBML file, or a table of rates.

    Parameters
    ----------
    path : str or path-like
        The file, whose suffix tells its format. A .toml file holds the keywords of `Model`, `Model.from_rates`,
        `Scheme` or `Network`. A .xml or .sbml file holds a reaction network in SBML of level 2 or 3, and needs
        python-libsbml. Any other file is SBML if it begins like that, and else a table with the columns y, birth,
        death, k_plus and k_minus, and one row for each Y. Rates are per unit time, in the unit of the file.
    states : mapping of str to str, optional
        For a network: the names of its two states, each with the condition at which it begins. These replace any in the
        file. SBML has no place for them, so give them here if you want dwell times. They compare counts of molecules,
        and may call a species by its id or by its name.
    decimal : {".", ","}, optional
        The decimal mark in a TOML file or a table. By default either is accepted, and a number like 1,500 is refused as
        ambiguous. Inside an expression the mark is always a point.
    system_size : float, optional
        For SBML: the number of molecules for each unit of the file's amounts. Counts are then the amounts times it,
        rounded, and a propensity is it times the kinetic law at those amounts. Powers of a reactant in mass action
        become falling factorials, and no reaction fires without its reactants. It becomes a parameter of the network.
        By default it follows from the file's units and volume. If those are molecules, the laws are propensities.
    interpret : mapping of str to str, optional
        For SBML: the meaning of what the file leaves ambiguous, by id. A reaction is "reversible", and is split into
        two, or "irreversible". A reactant is a "placeholder" for an empty side, or "finite", so that its reactions stop
        when it is exhausted.
    changes : mapping of str to float, optional
        New values by name, as `replace` takes them. In SBML they apply before the starting counts are validated, and
        also to the stoichiometries and initial assignments that use them.

    Returns
    -------
    Model, Scheme or Network
        A table gives a `Model`, and SBML a `Network`. In TOML, the keywords tell the kind. A network's `notes` say
        what was interpreted, such as a reversible reaction that was split in two.

    Raises
    ------
    InputError
        If the file cannot be read or its model is not valid, or if `states` is given for a model that is no network.
        Features of SBML that a `Network` cannot express, such as events and delays, are refused by name. So
        is a file that does not determine its stochastic model, and the message names the argument that does.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> with open("motor.toml", "w") as file:
    ...     for line in ['law = "hill"', "y0 = 25", "tau = 20", "k = 2", "kd = 30", "hill = 10.3"]:
    ...         print(line, file=file)
    >>> print(gs.read_model("motor.toml"))
    hill, y0=25, tau=20, k=2, kd=30, hill=10.3
    """
    beginning = beginning_of(path)
    if system_size is not None:
        system_size = real_number("system_size", system_size, positive=True)
    if not isinstance(changes, Mapping | None) or not all(isinstance(name, str) for name in changes or ()):
        raise InputError(f"changes must map names to numbers, not {shown(changes)}")
    try:
        if is_sbml_file(path):
            return _read_text(
                path, lambda text: network_from_sbml(text, states, system_size, interpret, changes or {}), is_toml=False
            )
        if ".toml" in _get_suffixes(path):
            model = _read_text(path, lambda text: with_states(_model_from_toml(text, decimal), states), is_toml=True)
        else:
            model = with_states(read_rate_table(path, decimal), states)
    except InputError as error:
        raise refusal_of_foreign(path, beginning) or error from None
    if system_size is not None:
        raise InputError(f"system_size is for an SBML file; the rates in {path} are in molecules already")
    if interpret is not None:
        raise InputError(f"interpret (--interpret) is for an SBML file, which {path} is not")
    return model.replace(**changes) if changes else model


def is_sbml_file(path: Source) -> bool:
    """Return whether a file is SBML, by its suffix or its content."""
    suffixes = _get_suffixes(path)
    has_sbml_suffix = ".toml" not in suffixes and any(suffix in SBML_SUFFIXES for suffix in suffixes)
    return has_sbml_suffix or is_sbml(beginning_of(path))


def _get_suffixes(path: Source) -> list[str]:
    return [suffix.lower() for suffix in Path(path).suffixes] if isinstance(path, str | Path) else []


def _read_text(path: Source, read: Callable[[str], Switch], is_toml: bool) -> Switch:
    """Return the model that `read` makes of a file's text. An error names the file, and in TOML the likely line."""
    with open_text(path, MAX_BYTES) as file:
        text = file.read(MAX_BYTES)
    try:
        return read(text)
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested too deeply") from None
    except ValueError as error:  # an InputError, or Python's own error for a number of thousands of digits
        cause = str(error).partition("; use sys.")[0]  # Python's advice is of no use to the file's author
        if isinstance(error, tomllib.TOMLDecodeError) and OWN_KEYWORD.search(text):
            cause += "; expressions and arrows go in quotes"
        line = _line_to_blame(cause, text) if is_toml else None
        where = f"{path}" if line is None else f"{path}, line {line}"
        raise InputError(f"{where}: {cause}") from None


def with_states(model: Switch, states: Mapping[str, str] | None) -> Switch:
    """Return a network with these two conditions as its states. With no `states`, return any model as it is."""
    if not states:
        return model
    if not isinstance(model, Network):
        raise InputError(f"conditions define the states of a Network, and a {type(model).__name__} has its own")
    return model._with_states(states)


def parse_value(name: str, text: str, decimal: str | None = None) -> float | str:
    """Convert the text of the keyword `name` to a number, whose `decimal` mark may be a point or a comma.

    What is no number is returned as text, so that the model can refuse it by name. A `law` is returned in lower case.
    """
    text = text.strip()
    if name == "law":
        return text.lower()
    ungrouped = text
    if looks_numeric(text):
        if decimal is None and GROUPED[","].fullmatch(text):
            raise InputError(f"{name} = {text} is ambiguous; write it with a decimal point and no other mark")
        thousands_mark = "." if decimal == "," else ","
        if GROUPED[thousands_mark].fullmatch(text):
            ungrouped = text.replace(thousands_mark, "")
    try:
        return float(ungrouped.replace(",", "."))
    except ValueError:
        return text


def _line_to_blame(cause: str, text: str) -> int | None:
    """Guess the line that an error is about: the one whose quoted expressions and arrows its message repeats most.

    Returns None if the message repeats none, or names a line already. Lines are counted from 1.
    """
    if "line " in cause:
        return None
    scores = []
    for line in text.split("\n")[:20_000]:
        quotations = [" ".join(match["text"].split()) for match in QUOTED.finditer(line[:1000])]
        # A single word could be in the message by chance.
        repeated = [each for each in quotations if re.search(r"\W", each) and each in cause]
        scores.append(sum(map(len, repeated)))
    best = max(scores)
    return scores.index(best) + 1 if best > 0 else None


def _model_from_toml(text: str, decimal: str | None) -> Switch:
    """Make the model of a TOML file. Its top-level keywords may be in any case, and have hyphens or spaces for _."""
    is_flat = not OWN_KEYWORD.search(text)
    keywords: Json = {}
    for key, value in tomllib.loads(_as_strict_toml(text, has_tables=not is_flat)).items():
        name = re.sub(r"[\s-]+", "_", key.strip().lower())
        if name in keywords:
            raise InputError(f"{name} is given twice")
        keywords[name] = parse_value(name, value, decimal) if is_flat and isinstance(value, str) else value
    if is_flat:
        return Model(**keywords)
    _lift_stray_lists(keywords)
    return model_from_keywords({name: _as_argument(name, value, decimal) for name, value in keywords.items()})


def _as_strict_toml(text: str, has_tables: bool) -> str:
    """Rewrite a text as valid TOML, line for line, so that errors keep their line numbers.

    A title and code fences are blanked. Simple values are quoted, so that numbers like 0,2 and .5 get through.
    """
    lines = []
    in_title = True
    for line in text.translate(TYPOGRAPHY).split("\n"):
        if in_title and ("=" in line or (has_tables and TABLE_HEADER.fullmatch(line))):
            in_title = False
        if in_title or line.startswith("```"):
            lines.append("")
        elif match := SIMPLE_ASSIGNMENT.fullmatch(line):
            lines.append(f'{match["key_and_equals"]}"{match["value"]}"')
        else:
            lines.append(line)
    return "\n".join(lines)


def _lift_stray_lists(keywords: Json) -> None:
    """Move `reactions` or `matrix` to the top level. In TOML, a list that is written below a table falls into it."""
    tables = [each for each in keywords.values() if isinstance(each, dict)]
    for table in tables:
        for name in ("reactions", "matrix"):
            if name not in keywords and isinstance(table.get(name), list):
                keywords[name] = table.pop(name)


def _as_argument(name: str, value: object, decimal: str | None) -> object:
    """Convert a top-level value in the file of a user's own model to what the model's constructor takes."""
    if isinstance(value, dict) and name != "states":  # a configuration may be named like a number
        return {key: _number_if_numeric(key, each, decimal) for key, each in value.items()}
    if isinstance(value, list) and name == "reactions":
        return [_as_reaction(each) for each in value]
    return _number_if_numeric(name, value, decimal)


def _as_reaction(entry: object) -> object:
    """Convert a [[reactions]] table to a pair of its equation and its rate. Anything else is left for `Network`."""
    if isinstance(entry, dict) and set(entry) == {"equation", "rate"}:
        return entry["equation"], entry["rate"]
    return entry


def _number_if_numeric(name: str, value: object, decimal: str | None) -> object:
    """Convert text that looks like a number to that number, and leave expressions and all else as they are."""
    if isinstance(value, str) and looks_numeric(value):
        return parse_value(name, value, decimal)
    return value
