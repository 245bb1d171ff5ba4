import builtins
import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import gpuswitch as gs
from gpuswitch.chains.expression_tree import evaluate
from gpuswitch.chains.folding import ConstantFolder
from gpuswitch.models.expressions import parse

VALUES = {"X": 3.0, "Y": 7.0, "k": 0.25}
PYTHON = {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, "abs": abs, "min": min, "max": max}
FORMS = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "({})", "-{}", "({})**2", "2**-({})", "min({}, {})", "abs({})"]
FORMS += ["max({}, {}, 1)", "exp(-abs({}))", "log(1 + abs({}))", "sqrt(abs({}))", "({} if X < Y <= 7 else {})"]
FORMS += ["({} if X > 2*Y or not 3*Y - X != 4 else {})", "({} if X >= 2 and Y == X + 1 else {})"]


def joined(parts):
    return st.builds(lambda form, a, b: form.format(a, b), st.sampled_from(FORMS), parts, parts)


TEXTS = st.recursive(st.sampled_from([*VALUES, "2.", "3.0", ".5", "1e1"]), joined, max_leaves=16)
COUNTS = st.integers(0, 9).map(float)


def value_of(text, values=VALUES):
    return evaluate(parse("the rate", text, values), values)


@given(TEXTS, COUNTS, COUNTS)
@settings(max_examples=250)
def test_a_tree_and_its_folded_form_have_pythons_value(text, x, y):
    values = VALUES | {"X": x, "Y": y}
    expected = math.nan
    with suppress(ArithmeticError):
        expected = eval(text, PYTHON | values)
    assume(math.isfinite(expected))
    assert value_of(text, values) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    folded = ConstantFolder({"k": values["k"]}).fold(parse("the rate", text, values))
    assert evaluate(folded, {"X": x, "Y": y}) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(
    st.text(max_size=12)
    | st.lists(st.sampled_from([*"Xk1e.j_ +-*/(),:'<=\xb7\u0301\u2118", " if ", "exp"])).map("".join)
)
@settings(max_examples=400)
def test_any_text_is_a_number_or_is_refused_by_name(text):
    try:
        assert np.ndim(value_of(text)) == 0
    except gs.InputError as error:
        assert str(error).startswith("the rate, ")


@pytest.mark.parametrize(
    ("text", "value"),
    [("1/2", 0.5), ("-X**2", -9), ("2**3**2", 512), ("Y/2/2", 1.75), ("Y - X - 1", 3), ("(X > 1) + (X > 2)", 2)],
)
def test_arithmetic(text, value):
    assert value_of(text) == value


def test_names_are_the_users_own():
    assert (
        value_of("lambda*is + \u03c4/exp + exp(0)*K - k", {"lambda": 2, "is": 3, "\u03c4": 8, "exp": 4, "K": 5, "k": 1})
        == 12
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X^2", r"use \*\* for a power"),
        ("X\xb2", r"power with \*\*"),
        ("k\xb7X", r"product with \*"),
        ("X \u2212 1", "write a minus as -"),
        ("k*[X]", "round brackets only"),
        ("2X", r"is a \* missing"),
        ("k X", r"is a \* missing"),
        ("k(X - 1)", r"unknown function 'k'.*needs its \*"),
        ("k*x", "unknown name 'x'; did you mean 'X'"),
        ("exp(X, 1)", "exp takes 1 argument, not 2"),
        ("min(X)", "min takes 2 or more arguments, not 1"),
        ("ln(X)", "for ln, write log"),
        ("np.exp(X)", "no prefix"),
        ("0,5*X", "decimals with a point"),
        ("X = 1", "compare with =="),
        ("X > 1 & Y > 1", "write `and`"),
        ("X and Y", "joins conditions"),
        ("X if Y > 1", "needs its `else`"),
        ("(X + 1", "brackets do not match"),
        ("X // 2", "division is real"),
        ("1e999", "too large"),
        ("", "it is empty"),
        ("X.real", "only numbers, names"),
        ("X + " * 3000 + "1", "longer than 10,000"),
        ("(" * 4000 + "X" + ")" * 4000, "nested more than 60 deep"),
        ("-" * 9000 + "X", "nested more than 60 deep"),
        ("abs(" * 70 + "X" + ")" * 70, "nested more than 60 deep"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_slip_gets_its_cure(text, message):
    with pytest.raises(gs.InputError, match=message):
        value_of(text)


def test_a_long_sum_is_not_deep_and_a_tower_of_powers_takes_no_time():
    assert value_of(" + ".join(["X"] * 300)) == 900 and value_of("9**9**9**9") == math.inf


def test_nothing_is_run(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        for name in ("eval", "exec"):
            patch.delattr(builtins, name)
        assert value_of("max(X, Y) * 1.125") == 7.875
    with pytest.raises(gs.InputError):
        value_of("open('written', 'w')")
    assert not list(tmp_path.iterdir())
