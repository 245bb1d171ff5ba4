"""An arithmetic expression as a tree, and its value in double precision.

`models/expressions.py` parses a user's text into such a tree, and `folding.py` rearranges it. The host evaluates it
here with numpy, and the sampler's direct kernel generates code from it.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np


class Expression(NamedTuple):
    """A node of an expression's tree, with all the nodes below it."""

    op: str  # "number", "name", or a key of OPERATIONS
    args: tuple["Expression", ...] = ()  # the operands
    # Its type depends on `op`: a float for a "number", and a str for a "name". folding.py adds two more cases.
    leaf: Any = None


def _variadic(function: np.ufunc) -> Callable[..., Any]:
    """Extend a function of two values to any number of them, taken from left to right."""
    return lambda *values: reduce(function, values)


def _first_operand(value: np.ndarray | float, *_: object) -> np.ndarray | float:
    return value


COMPARISONS: dict[str, np.ufunc] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
LOGIC: dict[str, Callable[..., Any]] = {
    "and": _variadic(np.logical_and),
    "or": _variadic(np.logical_or),
    "not": np.logical_not,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": _variadic(np.add),
    "neg": np.negative,
    "*": _variadic(np.multiply),
    "/": np.divide,
    "**": np.power,
    "if": np.where,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": _variadic(np.minimum),
    "max": _variadic(np.maximum),
    **COMPARISONS,
    **LOGIC,
    # folding.py makes these two kinds of node. The first operand of each is a plain tree of the same value.
    "constant": _first_operand,
    "linear": _first_operand,
}


def number(value: float) -> Expression:
    """Return the node for a number."""
    return Expression("number", leaf=float(value))


def named(name: str) -> Expression:
    """Return the node for a species or a parameter."""
    return Expression("name", leaf=name)


def applied(op: str, *args: Expression) -> Expression:
    """Return the node that applies one of OPERATIONS to these operands."""
    return Expression(op, args)


def is_condition(node: Expression) -> bool:
    """Return whether the node's value is true or false, as opposed to a number."""
    return node.op in COMPARISONS or node.op in LOGIC


def walk(node: Expression) -> Iterator[Expression]:
    """Yield the node and all the nodes below it, each before its operands."""
    yield node
    for each in node.args:
        yield from walk(each)


def names_in(node: Expression) -> set[str]:
    """Return the names of the species and parameters that a tree reads."""
    return {each.leaf for each in walk(node) if each.op == "name"}


def substituted(node: Expression, trees: Mapping[str, Expression]) -> Expression:
    """Return the tree with each name that is a key of `trees` replaced by its tree."""
    if node.op == "name":
        return trees.get(node.leaf, node)
    return node._replace(args=tuple(substituted(each, trees) for each in node.args))


def evaluate(node: Expression, values: Mapping[str, np.ndarray | float]) -> Any:
    """Return a tree's value in double precision, given a number or an array for each of its names.

    The result is a number or an array, by numpy's broadcasting. A true condition is 1, and a false one 0. What is
    undefined comes out as NaN or infinity, with no warning.
    """

    def value_of(node: Expression) -> Any:
        if node.op == "number":
            return node.leaf
        if node.op == "name":
            return values[node.leaf]
        return OPERATIONS[node.op](*map(value_of, node.args)) * 1.0  # the product turns booleans into floats

    with np.errstate(all="ignore"):
        return value_of(node)
