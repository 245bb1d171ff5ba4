"""Straight-line code for one trajectory, in operations that every backend rounds alike.

`step.py` and `arithmetic.py` write the code by doing arithmetic on `Term` objects: `a + b` adds no numbers, but appends
an "add" instruction. The renderers in sampler/cpu and sampler/cuda read the resulting `Routine`. The code holds numbers
and the names of operations, and no text of a user's.

A *kind* is the type of a value: a float or an integer of 32 or 64 bits, or a flag. A *word* is 32 bits. A *literal* is
written into the code, while a *constant* is passed as an argument, so that a parameter can change without compiling.

A stored run is continued only if the `repr` of its routines has not changed. So the names and fields of `Instruction`
and `Routine` are fixed, and so is the order in which instructions are emitted.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

F32, F64, I32, I64, FLAG = "f32", "f64", "i32", "i64", "flag"
DTYPES = {F32: "<f4", F64: "<f8", I32: "<i4", I64: "<i8"}

type Operand = Term | float  # a plain number becomes a literal
type OutputName = str | tuple[str, int]  # such as "total", or ("rate", 3) for one of several


class Instruction(NamedTuple):
    """One operation: the value called `number` is `op` applied to the values whose numbers are `args`.

    What `detail` holds depends on `op`:

    - "literal": the value;
    - "constant": the index of its first word among the constants;
    - "count": the number of the species;
    - "input": the name of the routine's input;
    - "rarely": the instructions that compute the rare value. Its `args` are (flag, usual value, rare value).
    """

    number: int
    op: str
    kind: str
    args: tuple[int, ...] = ()
    detail: Any = None


class Routine(NamedTuple):
    """A finished piece of code, and the numbers of the values that it gives back."""

    instructions: tuple[Instruction, ...]
    outputs: dict[Any, int]  # by OutputName


class Constants:
    """The words that a kernel gets as arguments.

    A constant's place follows from its *origin*, which says where in the model it comes from, and not from its value.
    So other values of the parameters give the same code.
    """

    def __init__(self) -> None:
        self._places: dict[tuple[Hashable, str], int] = {}
        self._words: list[int] = []

    def place(self, origin: Hashable, kind: str, value: float) -> int:
        """Return the index of a constant's first word, adding the constant if its origin is new."""
        if (origin, kind) not in self._places:
            with np.errstate(over="ignore"):
                words = np.array([value], DTYPES[kind]).view("<u4").tolist()
            if len(self._words) % len(words):
                self._words.append(0)  # a 64-bit constant begins at an even word
            self._places[origin, kind] = len(self._words)
            self._words += words
        return self._places[origin, kind]

    @property
    def words(self) -> np.ndarray:
        """All constants so far, as a new array of uint32."""
        return np.array(self._words, np.uint32)


def _arithmetic(op: str) -> Callable[["Term", Operand], "Term"]:
    """Make the method of `Term` for an operation whose result has the kind of its operands."""

    def operate(self: "Term", other: Operand) -> "Term":
        return self.code.emit(op, self.kind, (self, self.like(other)))

    return operate


def _comparison(op: str, swapped: bool = False) -> Callable[["Term", Operand], "Term"]:
    """Make the method of `Term` for a comparison. There is no "greater than": `a > b` is `b < a`, swapped."""

    def compare(self: "Term", other: Operand) -> "Term":
        operands = (self.like(other), self) if swapped else (self, self.like(other))
        return self.code.emit(op, FLAG, operands)

    return compare


class Term:
    """A value in the code. Each operation on it emits an instruction, and returns the term of the result.

    Integers are signed and wrap around. A comparison with NaN is false.
    """

    def __init__(self, code: "Code", number: int, kind: str) -> None:
        self.code = code
        self.number = number
        self.kind = kind

    def like(self, other: Operand) -> "Term":
        """Return a plain number as a literal of this term's kind, and a term as it is."""
        return other if isinstance(other, Term) else self.code.literal(self.kind, other)

    __add__ = _arithmetic("add")
    __sub__ = _arithmetic("sub")
    __mul__ = _arithmetic("mul")
    __truediv__ = _arithmetic("div")
    __and__ = _arithmetic("and")
    __or__ = _arithmetic("or")
    __lshift__ = _arithmetic("shl")
    __rshift__ = _arithmetic("shr")
    __lt__ = _comparison("lt")
    __le__ = _comparison("le")
    __gt__ = _comparison("lt", swapped=True)
    __ge__ = _comparison("le", swapped=True)
    equals = _comparison("eq")

    def apply(self, op: str, *others: Operand) -> "Term":
        """Emit "not", "neg", "abs" or "sqrt" of this term, or "fma": `self * others[0] + others[1]`, rounded once."""
        return self.code.emit(op, self.kind, (self, *map(self.like, others)))

    def select(self, chosen: Operand, otherwise: Operand) -> "Term":
        """Return `chosen` where this flag is set, and else `otherwise`. One of the two must be a term."""
        typed = chosen if isinstance(chosen, Term) else otherwise
        assert isinstance(typed, Term), "two plain numbers do not tell the kind of the result"
        return self.code.emit("select", typed.kind, (self, typed.like(chosen), typed.like(otherwise)))

    def least(self, other: Operand) -> "Term":
        """Return the lesser of the two values, or `other` if either is NaN."""
        return (self < other).select(self, other)

    def most(self, other: Operand) -> "Term":
        """Return the greater of the two values, or `other` if either is NaN."""
        return (self > other).select(self, other)

    def to(self, kind: str) -> "Term":
        """Convert between floats, between integers, or from an integer to the nearest float."""
        return self if kind == self.kind else self.code.emit("convert", kind, (self,))

    def bits_as(self, kind: str) -> "Term":
        """Read the same bits as another kind of the same width, like numpy's `view`."""
        return self.code.emit("view", kind, (self,))


class Code:
    """A routine while it is being written. An instruction that repeats an earlier one is emitted only once."""

    def __init__(self, constants: Constants) -> None:
        self._constants = constants
        self._instructions: list[Instruction] = []
        self._known: dict[Hashable, Term] = {}  # by all of an instruction but its number
        self._next_number = 0

    def emit(self, op: str, kind: str, args: tuple[Term, ...] = (), detail: Hashable = None) -> Term:
        """Append an instruction unless its value is known already, and return that value."""
        numbers = tuple(each.number for each in args)
        key = (op, kind, numbers, detail)
        if key not in self._known:
            self._instructions.append(Instruction(self._next_number, op, kind, numbers, detail))
            self._known[key] = Term(self, self._next_number, kind)
            self._next_number += 1
        return self._known[key]

    def literal(self, kind: str, value: float) -> Term:
        """Emit a number that is written into the code, rounded to its kind."""
        rounded = bool(value) if kind == FLAG else np.array(value, DTYPES[kind]).item()
        return self.emit("literal", kind, detail=rounded)

    def constant(self, origin: Hashable, kind: str, value: float) -> Term:
        """Emit a number that is read from the kernel's arguments."""
        return self.emit("constant", kind, detail=self._constants.place(origin, kind, value))

    def count(self, species: int) -> Term:
        """Emit a read of the trajectory's count of a species."""
        return self.emit("count", I32, detail=species)

    def input(self, name: str, kind: str) -> Term:
        """Emit a read of a value that the backend passes to the routine."""
        return self.emit("input", kind, detail=name)

    def rarely(self, flag: Term, usual: Term, rare: Callable[[], Term]) -> Term:
        """Return `usual`, but where `flag` is set the value of `rare`, whose code runs only then."""
        outer_instructions = self._instructions
        outer_known = dict(self._known)
        self._instructions = []
        rare_value = rare()
        rare_instructions = tuple(self._instructions)
        self._instructions = outer_instructions
        self._known = outer_known  # later code cannot use values that are computed only sometimes
        return self.emit("rarely", usual.kind, (flag, usual, rare_value), rare_instructions)

    def routine(self, outputs: dict[OutputName, Term]) -> Routine:
        """Return the code so far as a routine with these outputs."""
        return Routine(tuple(self._instructions), {name: term.number for name, term in outputs.items()})
