"""The notes in which the SBML reader says what it has interpreted, one for each kind of thing."""

from enum import Enum

MOST_NAMED = 8  # in one note


class Note(Enum):
    """The kinds of note, in the order in which they are shown. The braces stand for what a note is about."""

    SYSTEM_SIZE = (
        "counts are the file's amounts times {}, rounded where they react, and a propensity is that size times the "
        "kinetic law; conditions and changed starts are in molecules"
    )
    CONVERTED = "the file's units give a system size of {} molecules for each unit of its amounts"
    AS_MOLECULES = "amounts are numbers of molecules, since a law with X*(X - 1) is valid only for counts: {}"
    UNITLESS = "amounts are numbers of molecules, since they are integers with no declared unit: {}"
    ROUNDED_AWAY = "rounded down to no molecules at the start: {}"
    UNSIZED = "given a size of 1, since the file has none and no rate or amount depends on it: {}"
    NO_EFFECT = "left out, since they change no count: {}"
    SPLIT = "split into a forward and a backward reaction: {}"
    SPLIT_UNMARKED = "marked irreversible, but split, since the law is a forward rate minus a backward one: {}"
    ONE_WAY = "marked reversible, but read as irreversible, since the law has no backward term: {}"
    BACKWARDS = "read from right to left, since the law is never positive: {}"
    EITHER_SIGN = "read as one irreversible rate, so a run stops if the law turns negative: {}"
    FALLING_FACTORIAL = "powers of a reactant became falling factorials, as X*(X - 1) for X**2: {}"
    GUARDED = "given a rate of 0 wherever a reactant is missing: {}"
    LIMITED = "given a rate of 0 where a factor like T - X is negative by less than one molecule: {}"
    PLACEHOLDER = "read by no rate and taken for an empty side, so left out of the equations and never used up: {}"
    HIDDEN_NAME = "to be called by their ids, since their names are the ids of something else: {}"
    UNDEFINED = "left out, since no rate uses them and they are undefined at the start: {}"
    LEFT_OUT = "left out, since no rate uses them and a network cannot express their rules or starts: {}"


class Notes:
    """The notes on one file, as they are gathered."""

    def __init__(self) -> None:
        self._subjects: dict[Note, list[str]] = {kind: [] for kind in Note}

    def add(self, kind: Note, *subjects: str) -> None:
        """Note that something was done to these species or reactions."""
        self._subjects[kind] += subjects

    def sentences(self) -> list[str]:
        """Return the text of each note that is about something."""
        return [kind.value.format(listed(subjects)) for kind, subjects in self._subjects.items() if subjects]


def listed(names: list[str]) -> str:
    """Join some names with commas. Those of a long list are counted, but for the first few."""
    if len(names) <= MOST_NAMED:
        return ", ".join(names)
    return f"{', '.join(names[: MOST_NAMED - 1])} and {len(names) - MOST_NAMED + 1} more"
