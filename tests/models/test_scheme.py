import numpy as np
import pytest
from scipy import sparse

import gpuswitch as gs
from tests.helpers import same_counts
from tests.models.examples import SCHEME

STATES = {"open": ["O"], "shut": ["C", "B"]}
RATES = {"C -> B": 100, "B -> C": 500, "B -> O": 2e3, "O -> B": 700.5}
Q = np.array([[-700.5, 0, 700.5], [0, -100, 100], [2e3, 500, -2500]])
ROWS = {"shut": [1, 2], "open": [0]}


@pytest.mark.parametrize("c", [1e-6, 3e-5])
def test_the_mean_dwells_have_their_closed_forms(c):
    solution = gs.exact(SCHEME.replace(c=c))
    assert solution["open"].mean() == pytest.approx(1 / 700.5, rel=1e-12)
    assert solution["shut"].mean() == pytest.approx((1 + 500 / (1e8 * c)) / 2e3, rel=1e-12)


@pytest.mark.parametrize(
    "matrix", [Q, Q.tolist(), Q.clip(0), sparse.csr_array(Q)], ids=["array", "lists", "no diagonal", "sparse"]
)
def test_a_matrix_gives_the_same_counts_as_named_rates(matrix):
    assert same_counts(gs.sample(gs.Scheme.from_matrix(matrix, ROWS), 1e4, seed=1), gs.sample(SCHEME, 1e4, seed=1))


def test_neither_the_order_of_rates_nor_that_of_a_set_has_a_say():
    assert gs.Scheme(STATES, RATES) == gs.Scheme(STATES, dict(reversed(RATES.items())))
    names = list("ABCDEFGHIJKL")
    loop = dict.fromkeys(zip(names, names[1:] + names[:1], strict=True), 1)
    assert gs.Scheme({"a": set(names[:-1]), "b": "L"}, loop).configurations == tuple(names)


def test_a_configuration_that_is_left_for_good_changes_nothing():
    fresh = gs.Scheme({"shut": ["new", "C", "B"], "open": ["O"]}, RATES | {"new -> C": 1e-3})
    assert same_counts(gs.sample(fresh, 1e4, seed=1), gs.sample(SCHEME, 1e4, seed=1))


@pytest.mark.parametrize(
    ("states", "changes", "message"),
    [
        (STATES, {"B -> C": -5}, "the rate of B -> C is negative: -5"),
        (STATES, {"B -> C": "1 - 2"}, "the rate of B -> C is negative: -1"),
        (STATES, {"B -> C": "0/0"}, "the rate of B -> C is undefined"),
        (STATES, {"B -> C": np.inf}, "the rate of B -> C must be finite"),
        (STATES, {"B -> C": "k"}, "the rate of B -> C, 'k': unknown name 'k'"),
        (STATES, {"B -> C": lambda: 1}, "must be a number or an expression"),
        (STATES, {"B -> D": 1}, "configuration D, in the rate of B -> D, is in neither state"),
        (STATES, {("B", "C"): 1}, "the rate of B -> C is given twice"),
        (STATES, {"B -> B": 1}, "leads nowhere else"),
        (STATES, {"BC": 1}, "a rate is named like"),
        (STATES, {"O -> B": 0}, "cannot keep switching: from O it never leaves open"),
        (STATES, {"B -> O": 0}, "cannot keep switching: from C, B it never leaves shut"),
        (STATES | {"open": ["O", "B"]}, {}, "configuration B is in both states"),
        (STATES | {"open": ["O", "O"]}, {}, "listed twice in open"),
        (STATES | {"open": []}, {}, "state open has no configurations"),
        (STATES | {"blocked": ["D"]}, {}, "exactly two states.*there are 3"),
        ({"open": ["O", "P"], "shut": ["C", "B", "D"]}, {"P -> D": 1, "D -> P": 1}, "falls apart"),
    ],
)
def test_a_bad_scheme_is_refused_by_name(states, changes, message):
    with pytest.raises(gs.InputError, match=message):
        gs.Scheme(states, RATES | changes)


@pytest.mark.parametrize(
    ("matrix", "states", "message"),
    [
        (Q.T, ROWS, "probably transposed"),
        (sparse.csr_array(Q.T), ROWS, "probably transposed"),
        ((Q.T / 7).round(2), ROWS, "probably transposed"),
        (np.eye(3) + Q / 1e4, ROWS, "sums to 1"),
        (-Q, ROWS, "the rate of 0 -> 2 is negative"),
        (np.where(Q == 100, np.nan, Q), ROWS, "the rate of 1 -> 2 is not finite"),
        (Q[:2], ROWS, r"square matrix, not of shape \(2, 3\)"),
        ([[1, 2], [3]], ROWS, "square matrix"),
        (Q, {"open": [1], "shut": [2, 3]}, "rows 0 to 2, and no row 3"),
        (Q, {"open": [0], "shut": [2]}, "configuration 1 is in neither state"),
    ],
)
def test_a_bad_matrix_is_refused_by_name(matrix, states, message):
    with pytest.raises(gs.InputError, match=message):
        gs.Scheme.from_matrix(matrix, states)
