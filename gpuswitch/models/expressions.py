"""Parsing the expressions in which users write rates and conditions, such as "k*X*(X - 1)/2".

The text is read by Python's own parser and converted to an `Expression` tree. It is never run, so a model file cannot
run code. Common slips get a message that says what to write instead. All three kinds of model call `parse`.
"""

import ast
import math
import numbers
import re
import warnings
from collections.abc import Collection
from functools import lru_cache
from itertools import pairwise

from gpuswitch.chains.expression_tree import Expression, applied, is_condition, named, names_in, number
from gpuswitch.support.checks import finite_number
from gpuswitch.support.errors import InputError, unknown_name
from gpuswitch.support.wording import shown

MAX_LENGTH = 10_000  # characters
MAX_DEPTH = 60  # levels of nesting
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")  # not after a digit or a point, so that the e of 1e8 is no name
KEYWORDS = ("and", "or", "not", "if", "else", "True", "False")
# The number of arguments that each function takes. None stands for two or more.
FUNCTIONS = {"exp": 1, "log": 1, "sqrt": 1, "abs": 1, "min": None, "max": None}
RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
# Patterns that no valid expression has, with the advice for each.
SLIPS = {
    r"\^": "use ** for a power, not ^",
    "&": "write `and`, not &",
    r"\|": "write `or`, not |",
    r"(?<![<>=!])=(?!=)": "compare with ==, not =",
    "//|%": "there is no // or %; division is real",
    "#": "an expression cannot hold a comment",
    "[\N{MIDDLE DOT}\N{DOT OPERATOR}\N{MULTIPLICATION SIGN}]": "write a product with *",
    "[\N{MINUS SIGN}\N{EN DASH}]": "write a minus as -, not as a typographic dash",
    "[\N{SUPERSCRIPT TWO}\N{SUPERSCRIPT THREE}]": "write a power with **",
    r"[][{}]": "use round brackets only; a species' count is its bare name",
    r"[^\w\x20-\x7e]": "it has a character that is no letter, digit or operator",
}
# Functions that other languages have, and what to write in their place.
REPLACEMENTS = {"ln": "log", "pow": "**", "log10": "log(x) / log(10)"}


def expression_text(what: str, value: object) -> str | float:
    """Return an expression as a model keeps it: as text with single spaces, or as the number that it was given as.

    `what` names the expression in errors, as in "the rate of C -> O".
    """
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a number or an expression in quotes, not {shown(value)}")
    return finite_number(what, value)


def parse(what: str, text: str | float, known: Collection[str]) -> Expression:
    """Return the tree of an expression or a number, which may use only the `known` names.

    `what` names the expression in errors, as in "the rate of C -> O".
    """
    if not isinstance(text, str):
        return number(text)
    try:
        tree, names = _parse(text)
        unknown = [name for name in names if name not in known]
        if unknown:
            raise unknown_name("name", min(unknown), known)
    except InputError as error:
        raise InputError(f"{what}, {shown(text)}: {error}") from None
    return tree


def require_name(kind: str, name: object) -> str:
    """Return `name` if an expression could use it. `kind` is "species" or "parameter", for the error."""
    if not isinstance(name, str) or not NAME.fullmatch(name) or len(name) > 100:
        raise InputError(f"{shown(name)} cannot name a {kind}: use letters, digits and _, with no digit first")
    if name in KEYWORDS:
        raise InputError(f"{name!r} cannot name a {kind}: it has a meaning in expressions")
    return name


@lru_cache(maxsize=4096)
def _parse(text: str) -> tuple[Expression, set[str]]:
    """Return a text's tree, and the names in it. This is cached, since a fit remakes its model hundreds of times."""
    if not text:
        raise InputError("it is empty")
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than {MAX_LENGTH:,} characters")
    for pattern, advice in SLIPS.items():
        if re.search(pattern, text):
            raise InputError(advice)

    python_text, names = _with_stand_ins(text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # what Python would only warn of becomes a SyntaxError
            body = ast.parse(python_text, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except (SyntaxError, ValueError) as error:
        if "nested" in str(error):
            raise _too_deep() from None
        raise InputError(_syntax_hint(text)) from None
    tree = _Converter(names).convert(body, depth=0)
    return tree, names_in(tree)


def _with_stand_ins(text: str) -> tuple[str, list[str]]:
    """Replace the names in a text by v0, v1 and so on. Return the new text, and the names in that order.

    Python then never sees a user's names. So a rate may be called `lambda`, and any spelling is kept as it is.
    """
    names: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        name = match[0]
        if name in KEYWORDS:
            return name
        names.append(name)
        return f"v{len(names) - 1}"

    return NAME.sub(stand_in, text), names


def _too_deep() -> InputError:
    return InputError(f"it is nested more than {MAX_DEPTH} deep")


def _syntax_hint(text: str) -> str:
    """Guess why Python could not parse a text."""
    if text.count("(") != text.count(")"):
        return "its brackets do not match"
    if re.search(r"\bif\b", text) and not re.search(r"\belse\b", text):
        return "an `if` needs its `else`"
    # Keywords and the e of 1e8 may stand next to an operand, so they are hidden from the search.
    masked = re.sub(rf"\b({'|'.join(KEYWORDS)})\b|(?<=\d)[eE]", ",", text)
    has_adjacent_operands = re.search(r"[\w)] +[\w(]|\d[^\W\d]|\)[\w(]", masked)  # as in "k X", "2X" or "(a)(b)"
    if has_adjacent_operands:
        return "it is no valid expression; is a * missing?"
    return "it is no valid expression"


class _Converter:
    """The conversion of Python's syntax tree to an `Expression`. `names[i]` is the name that v{i} stands in for.

    In every method, `depth` is the number of levels above the node at hand.
    """

    def __init__(self, names: list[str]) -> None:
        self._names = names

    def convert(self, node: ast.expr, depth: int) -> Expression:
        """Convert a node with all that is below it, or raise InputError if expressions have no such construct."""
        if depth > MAX_DEPTH:
            raise _too_deep()
        match node:
            case ast.Constant(value=int() | float() as value):
                return _checked_number(value)
            case ast.Name():
                return named(self._name(node))
            case ast.BinOp():
                return self._binary(node, depth)
            case ast.UnaryOp():
                return self._unary(node, depth)
            case ast.IfExp():
                return applied("if", *self._operands([node.test, node.body, node.orelse], depth))
            case ast.Compare() if all(type(each) in RELATIONS for each in node.ops):
                return self._comparison(node, depth)
            case ast.BoolOp():
                return self._logic(node, depth)
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return _call(self._name(function), self._operands(node.args, depth))
        raise _unsupported(node)

    def _operands(self, nodes: list[ast.expr], depth: int) -> list[Expression]:
        """Convert the operands of a node."""
        return [self.convert(each, depth + 1) for each in nodes]

    def _binary(self, node: ast.BinOp, depth: int) -> Expression:
        """Convert +, -, *, / or **."""
        match node.op:
            case ast.Add() | ast.Sub():
                return self._sum(node, depth)
            case ast.Mult():
                return self._product(node, depth)
            case ast.Div():
                return applied("/", *self._operands([node.left, node.right], depth))
            case ast.Pow():
                return applied("**", *self._operands([node.left, node.right], depth))
        raise _unsupported(node)

    def _sum(self, node: ast.expr, depth: int) -> Expression:
        """Convert a + b - c to one node. Python nests it two by two, which would make a long sum a deep one."""
        from_the_right = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.convert(node.right, depth + 1)
            from_the_right.append(applied("neg", term) if isinstance(node.op, ast.Sub) else term)
            node = node.left
        return applied("+", self.convert(node, depth + 1), *reversed(from_the_right))

    def _product(self, node: ast.expr, depth: int) -> Expression:
        """Convert a * b * c to one node, so that a long product is not a deep one."""
        from_the_right = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            from_the_right.append(node.right)
            node = node.left
        return applied("*", *self._operands([node, *reversed(from_the_right)], depth))

    def _unary(self, node: ast.UnaryOp, depth: int) -> Expression:
        """Convert +a, -a or `not a`."""
        match node.op:
            case ast.UAdd():
                return self.convert(node.operand, depth + 1)
            case ast.USub():
                return applied("neg", self.convert(node.operand, depth + 1))
            case ast.Not():
                return applied("not", self.convert(node.operand, depth + 1))
        raise _unsupported(node)

    def _comparison(self, node: ast.Compare, depth: int) -> Expression:
        """Convert a comparison. A chain such as a < b <= c becomes `a < b and b <= c`."""
        operands = self._operands([node.left, *node.comparators], depth)
        links = [
            applied(RELATIONS[type(relation)], left, right)
            for relation, (left, right) in zip(node.ops, pairwise(operands), strict=True)
        ]
        return links[0] if len(links) == 1 else applied("and", *links)

    def _logic(self, node: ast.BoolOp, depth: int) -> Expression:
        """Convert `and` or `or`, whose operands must be conditions."""
        word = "and" if isinstance(node.op, ast.And) else "or"
        operands = self._operands(node.values, depth)
        if not all(map(is_condition, operands)):
            raise InputError(f"`{word}` joins conditions, such as X > 0, and not numbers")
        return applied(word, *operands)

    def _name(self, node: ast.Name) -> str:
        """Return the user's name for a stand-in."""
        if not re.fullmatch(r"v\d+", node.id):  # it follows a digit or a point, and so got no stand-in
            raise InputError("it is no valid expression")
        return self._names[int(node.id[1:])]


def _checked_number(value: float) -> Expression:
    """Return the node for a number in a text, where a whole number may be too large for a double."""
    if not abs(value) < 1e308 or not math.isfinite(value):
        raise InputError("a number in it is too large")
    return number(value)


def _call(function: str, arguments: list[Expression]) -> Expression:
    """Return the node for a call, if the function is known and has the right number of arguments."""
    if function in REPLACEMENTS:
        raise InputError(f"for {function}, write {REPLACEMENTS[function]}")
    if function not in FUNCTIONS:
        raise InputError(f"{unknown_name('function', function, FUNCTIONS)} (a product needs its *)")
    if FUNCTIONS[function] == 1 and len(arguments) != 1:
        raise InputError(f"{function} takes 1 argument, not {len(arguments)}")
    if FUNCTIONS[function] is None and len(arguments) < 2:
        raise InputError(f"{function} takes 2 or more arguments, not {len(arguments)}")
    return applied(function, *arguments)


def _unsupported(node: ast.expr) -> InputError:
    """Return the error for valid Python that is no part of the language of expressions."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return InputError("write functions with no prefix, as in exp(x)")
    if isinstance(node, ast.Tuple):
        return InputError("it has a comma outside a function; write decimals with a point")
    return InputError(f"only numbers, names, + - * / **, comparisons, if-else and {', '.join(FUNCTIONS)} can be used")
