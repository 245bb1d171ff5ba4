"""Generated code that chooses a reaction in proportion to its rate, and turns the total rate into a wait's scale.

The choice descends a tree of sums in single precision. Where the draw is so near a boundary that rounding could
matter, it is *unsure*, and the backend chooses again in 64-bit integers with more random bits. So the choice is
always the exact one for the rates as computed, and a rare reaction is never lost in a sum.

`step.py` descends the whole tree at once. Where rates are renewed (see `renewal.py`), a trajectory keeps the sum of
each *block* of rates, and the descent has two parts: `block_routines` and `within_block_routine`.

Every operation on a `Term` emits an instruction, and stored runs depend on their order (see `code.py`).
"""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

from gpuswitch.chains.program import MAX_RATE
from gpuswitch.sampler.direct.code import F32, I32, Code, Constants, OutputName, Routine, Term

MAX_TOTAL_RATE = 2000 * MAX_RATE


class Descent(NamedTuple):
    """Where a target has fallen among the terms of a sum."""

    choice: Term  # the number of the term whose part of the total holds the target
    rest: Term  # how far into that part it lies
    nearest: Term  # its least distance from the boundaries on the way down, among which are those of that part


class SumTree:
    """A binary tree of sums. Level 0 has the terms, and each level above has the sums of pairs."""

    def __init__(self, terms: int) -> None:
        self._terms = terms
        depth = (terms - 1).bit_length()
        self.levels: list[list[Term]] = [[] for _ in range(depth + 1)]

    @property
    def total(self) -> Term:
        """The sum of all terms, once the last has been appended."""
        return self.levels[-1][0]

    def append(self, term: Term) -> None:
        """Add the next term, and emit each sum that it completes. After the last, one with no partner moves up."""
        self.levels[0].append(term)
        is_last = len(self.levels[0]) == self._terms
        for level, above in pairwise(self.levels):
            awaits_partner = len(level) % 2 == 1 and not is_last
            if awaits_partner:
                break
            above.append(reduce(add, level[2 * len(above) :]))

    def descend(self, start: Descent, fetch: Callable[[Term], Term] = lambda term: term) -> Descent:
        """Go on from `start`, which is at the top of this tree, down to a term. `fetch` emits each sum's value."""
        choice, target, nearest = start
        turns: list[Term] = []
        for level in reversed(self.levels[:-1]):
            left_sum = _picked(level[::2], turns, fetch)
            gap = target - left_sum
            goes_right = gap >= 0
            turns.append(goes_right)
            target = goes_right.select(gap, target)
            nearest = gap.apply("abs").least(nearest)
            choice = goes_right.select(choice + choice + 1, choice + choice)
        return Descent(choice, target, nearest)


def _picked(terms: list[Term], turns: list[Term], fetch: Callable[[Term], Term]) -> Term:
    """Select the term whose index has the binary digits `turns`, the highest first."""
    if not turns:
        return fetch(terms[0])
    half = 2 ** (len(turns) - 1)
    left = _picked(terms[:half], turns[1:], fetch)
    if len(terms) <= half:
        return left
    right = _picked(terms[half:], turns[1:], fetch)
    return turns[0].select(right, left)


def unsure_margin(total: Term, levels: int) -> Term:
    """Emit the distance from a boundary within which a choice is unsure, in a tree of so many levels."""
    # Sums, differences and the draw's missing bits are each off by at most 2^-24 of the total.
    return total * ((3 * levels + 1) * 2.0**-24)


def start_of_descent(code: Code, total: Term) -> Descent:
    """Emit a descent that is at the top, with a target below the total from the top 24 bits of the input "word"."""
    top_bits = (code.input("word", I32) >> 8) & (2**24 - 1)
    uniform = top_bits.to(F32) * 2.0**-24
    target = uniform * total
    return Descent(code.literal(I32, 0), target, total)


def is_beyond_range(total: Term) -> Term:
    """Emit the flag of a total rate that is too large, or NaN."""
    return (total <= MAX_TOTAL_RATE).apply("not")


def wait_scale(unit: Term, total: Term) -> Term:
    """Emit the factor that turns -log2(u) into a wait. It is kept between 1 and 2^100 of the kernel's units."""
    return (unit / total).most(2.0**-64).least(2.0**36) * 2.0**64


def _scale_routine() -> Routine:
    """Return a routine that computes only the wait's "scale", from the inputs "unit" and "total"."""
    code = Code(Constants())
    return code.routine({"scale": wait_scale(code.input("unit", F32), code.input("total", F32))})


SCALE_ROUTINE = _scale_routine()  # for an ensemble, whose unit changes from one interval to the next


def block_routines(blocks: int) -> tuple[Routine, Routine]:
    """Return a routine that adds up the blocks' sums, and one that then chooses a block.

    Both read sums as if their bits were counts. Those of the blocks come first. The first routine gives as ("count", i)
    the further sums that the second needs. The second gives the fields of a `Descent` and the "total", for a "word".
    """
    code = Code(Constants())
    tree = SumTree(blocks)
    for block in range(blocks):
        tree.append(code.count(block).bits_as(F32))
    places = {term.number: block for block, term in enumerate(tree.levels[0])}
    outputs: dict[OutputName, Term] = {}
    for level in tree.levels[1:]:
        for left_sum in level[::2]:  # a descent never looks at a right one
            if left_sum.number not in places:
                outputs["count", len(places)] = left_sum
                places[left_sum.number] = len(places)
    adding = code.routine(outputs)

    code = Code(Constants())

    def fetch(term: Term) -> Term:
        return code.count(places[term.number]).bits_as(F32)

    total = fetch(tree.total)
    descent = tree.descend(start_of_descent(code, total), fetch)
    outputs = {"total": total, "choice": descent.choice, "rest": descent.rest, "nearest": descent.nearest}
    return adding, code.routine(outputs)


def within_block_routine(blocks: int, block_size: int) -> Routine:
    """Return the routine that goes on from a chosen block to the reaction.

    Its inputs are what `block_routines` give, and the block's rates "rate0", "rate1" and so on. It gives "choice",
    "scale", "unsure" and "faulty", as the choice of a whole step does.
    """
    code = Code(Constants())
    rates = SumTree(block_size)
    for index in range(block_size):
        rates.append(code.input(f"rate{index}", F32))
    above = Descent(code.input("choice", I32), code.input("rest", F32), code.input("nearest", F32))
    descent = rates.descend(above)
    total = code.input("total", F32)
    levels = (blocks - 1).bit_length() + len(rates.levels)
    return code.routine(
        {
            "choice": descent.choice,
            "scale": wait_scale(code.constant("wait unit", F32, 0.0), total),
            "unsure": descent.nearest <= unsure_margin(total, levels),
            "faulty": is_beyond_range(total),
        }
    )
