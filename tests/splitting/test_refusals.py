"""Splitting refuses bad input by name, and gives no number that it cannot vouch for."""

import re
from pathlib import Path

import numpy as np
import pytest

import gpuswitch as gs
from tests.helpers import published
from tests.splitting.examples import TOGGLE, birth_death, schlogl, toggle


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"precision": each}, "precision must be between 0 and 1") for each in (0, 1, -0.1, 5)),
        *(({"precision": each}, "precision must be") for each in (np.nan, "fine", None, True)),
        *(({"budget": each}, "budget must be") for each in (0, -1, np.inf, "much")),
        *(({"coordinate": each}, "is constant") for each in ("3", 3, "A - A", "0*B")),
        ({"coordinate": "A - C"}, "the coordinate.*unknown name 'C'"),
        ({"coordinate": "A >= B"}, "is a condition"),
        ({"coordinate": "A^2"}, r"use \*\* for a power"),
        ({"coordinate": ["A"]}, "the coordinate must be"),
        ({"coordinate": "log(B)"}, r"log\(B\) is undefined.*B = 0"),
        ({"seed": -1}, "seed"),
        ({"backend": "gpu"}, "unknown backend"),
    ],
    ids=str,
)
def test_bad_arguments(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.switching_rates(TOGGLE, out="rates.zarr", **options)
    assert not Path("rates.zarr").exists()


EXCHANGE = [("A -> B", "A"), ("B -> A", "B")]


@pytest.mark.parametrize(
    ("model", "coordinate", "message"),
    [
        (gs.Network({"A": 50, "B": 0}, EXCHANGE), None, "states"),
        (published("markevich"), "M + Mp + Mpp", "is constant"),
        (toggle(("-> W", "A"), W=0), "A + W", "W, which has no influence"),
        (gs.Network({"A": 50, "B": 0}, EXCHANGE, {"a": "B <= 5", "b": "B > 50"}), None, "b cannot be reached"),
        (
            gs.Network({"A": 5}, [("-> A", 1)], {"a": "A <= 5", "b": "A > 50"}),
            None,
            "a cannot be reached.*first-passage",
        ),
        (
            gs.Network({"A": 5}, [("-> A", "max(20 - A, 0)"), ("A ->", "A")], {"a": "A <= 5", "b": "A > 50"}),
            None,
            "b cannot be reached from a.*as far as A = (19|20)",
        ),
        (gs.preset("fig1b", y0=1e5), None, "too large for splitting.*gpuswitch exact"),
    ],
)
def test_bad_models(model, coordinate, message):
    with pytest.raises(gs.InputError, match=message):
        gs.switching_rates(model, seed=1, coordinate=coordinate)


def gated_toggle(rate):
    return toggle(("-> Z", f"{rate}*(1 - Z)"), ("Z ->", f"{rate}*Z"), b_rate="(50 + 25*Z)/(1 + (A/6)**2)", Z=0)


GROWING = gs.Network({"A": 5}, [("-> A", 2), ("A ->", "min(A, 1)")], {"a": "A <= 5", "b": "A > 50"})
DISTANT = gs.Network(
    {"X": 30}, [("-> X", "30 + 400/(1 + (200/(X + 1))**8)"), ("X ->", "X")], {"low": "X <= 30", "high": "X >= 60"}
)
PRIMED = toggle(("Z ->", "Z*max(B - 25, 0)"), b_rate="(50 + 10*Z)/(1 + (A/6)**2)", Z=1)  # state b uses Z up
UNTRUSTWORTHY = {
    "too small a budget for the pilot": (TOGGLE, {"budget": 1e6}, "too small for the pilot"),
    "counts that never settle": (GROWING, {"budget": 1e9}, "walkers in b to forget their start"),
    "a fast species as the coordinate": (
        published("markevich"),
        {"coordinate": "Mpp", "budget": 1.4e9},
        "carry its error|too few rounds|one replica",
    ),
    "two regimes in one state": (schlogl("X <= 50", "X >= 740"), {"budget": 3e9}, "around X = [4-6]"),
    "a gate as slow as the switch": (
        gated_toggle(2e-5),
        {"budget": 1e8},
        "too small for the pilot.* walkers in a to forget their start",
    ),
    "a far slower gate": (gated_toggle(1e-12), {}, "another regime, around .*Z = 1"),
    "a state that begins far before its regime": (schlogl("X <= 82", "X >= 110"), {"budget": 1e9}, "around X = [4-6]"),
    "a start in a regime that the cycles never return to": (PRIMED, {}, "return to a settle near.*Z = 0"),
    "a regime that no walker finds": (DISTANT, {}, "another regime, around X = [34]\\d\\d"),
}


@pytest.mark.parametrize("name", UNTRUSTWORTHY)
def test_no_number_is_given_that_cannot_be_trusted(name):
    model, options, cause = UNTRUSTWORTHY[name]
    with pytest.warns(gs.AccuracyWarning):
        rates = gs.switching_rates(model, 0.2, seed=1, out="rates.zarr", progress=False, **options)
    assert any(re.search(cause, each) for each in rates.attrs["warnings"])
    assert not rates["trusted"].any() and not rates["is_exponential"].any()
    assert rates[["mean_dwell", "mean_dwell_stderr", "rate"]].to_dataarray().isnull().all()
    with pytest.warns(gs.AccuracyWarning):
        assert gs.load("rates.zarr").identical(rates)


def test_regime_that_pilot_misses_is_reported_by_stuck_walkers(monkeypatch):
    monkeypatch.setattr("gpuswitch.splitting.plan._find_span_for_other_regimes", lambda *_: None)
    with pytest.warns(gs.AccuracyWarning, match="caught near X = [4-6]"):
        rates = gs.switching_rates(schlogl("X <= 50", "X >= 740"), 0.2, seed=1, budget=3e9, progress=False)
    assert rates["mean_dwell"].isnull().all()


def test_gate_that_regime_search_misses_is_reported_as_slow_reaction(monkeypatch):
    monkeypatch.setattr("gpuswitch.splitting.plan._find_span_for_other_regimes", lambda *_: None)
    with pytest.warns(gs.AccuracyWarning, match=r"\(-> Z\) fires only once in 5e4"):
        rates = gs.switching_rates(gated_toggle(2e-5), 0.2, seed=1, budget=1e8, progress=False)
    assert rates["mean_dwell"].isnull().all()


def test_a_spent_budget_gives_the_error_that_was_reached():
    with pytest.warns(gs.AccuracyWarning, match="where 0.10% was asked for; raise the budget"):
        rates = gs.switching_rates(birth_death("X <= 30", "X >= 55"), 0.001, seed=1, budget=5e7)
    assert rates["trusted"].all() and 2.5e7 < rates.attrs["events"] < 6e7
