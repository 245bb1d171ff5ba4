"""Interval bounds enclose the value of an expression at every point of a box."""

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.chains.intervals import Interval, bound_expression, bound_weighted_sum

RATES = [
    "2*X*(X - 1)*Y - 3*X",
    "X**2/(9 + X**2 + Y)",
    "(X - Y)**2 + (X + 1)**-1.5 + 0.5**Y",
    "X/(Y - 7.5) - Y/(X - 30.5)",
    "exp(-X/9)*sqrt(Y) + log(1 + X)",
    "abs(X - 2*Y) + min(X, 9, Y) - max(X - 12, Y)",
    "X*Y if X < Y and not Y >= 15 else -X",
    "X if X == 7 or Y != X else 4",
    "1 if X > 10 or X*Y <= 20 else Y",
]


@pytest.mark.parametrize("rate", RATES)
def test_bounds_enclose_the_values(rate):
    network = gs.Network({"X": 1, "Y": 1}, [("-> X", f"1000 + ({rate})"), ("-> Y", "X*Y")])
    program = network.compile().program
    rng = np.random.default_rng(0)
    lower = rng.integers(0, 20, (5000, 2))
    upper = lower + rng.choice([0, 1, 4, 15], lower.shape)
    box = {name: Interval(1.0 * lower[:, index], 1.0 * upper[:, index]) for index, name in enumerate(program.species)}
    values = program.values(program.rates, rng.integers(lower, upper + 1))
    weights = np.array([-2.0, 3.0])
    is_point = (lower == upper).all(axis=1)
    for bounds, expected in (
        (bound_expression(program.rates[0], box), values[:, 0]),
        (bound_weighted_sum(program.rates, weights, box), values @ weights),
    ):
        assert not ((expected < bounds.lower - 1e-9) | (expected > bounds.upper + 1e-9)).any()
        assert np.mean(np.isclose(bounds.lower, bounds.upper)[is_point]) > 0.4
