"""What the three kinds of model have in common, and the presets."""

import json
import pickle

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.models.keywords import stored_model
from tests.helpers import FIG1B, FIG3, SELF_REGULATING
from tests.models.examples import NETWORK, OWN, SCHEME, cycle_of


@pytest.mark.parametrize("model", [FIG3, SELF_REGULATING, OWN, SCHEME, cycle_of(400), NETWORK], ids=str)
def test_a_model_is_a_value(model):
    copies = [
        pickle.loads(pickle.dumps(model)),
        stored_model(json.loads(json.dumps(model.to_dict())), model.to_arrays()),
    ]
    assert len({model, *copies}) == 1
    for name, value in model.parameters.items():
        assert getattr(model, name) == value and model.replace(**{name: 2 * value}) != model
    with pytest.raises(AttributeError, match="immutable"):
        model.states = ("a", "b")
    with pytest.raises(gs.InputError, match="parameter 'nothing'"):
        model.replace(nothing=1)


@pytest.mark.parametrize("model", [FIG3, OWN, SCHEME, NETWORK], ids=str)
def test_its_repr_makes_it_again(model):
    assert eval(repr(model), {"Model": gs.Model, "Scheme": gs.Scheme, "Network": gs.Network}) == model


@pytest.mark.parametrize(
    ("model", "entries"),
    [
        (FIG3, ["saturating", "alpha_minus", "30"]),
        (SELF_REGULATING, ["law"]),
        (OWN, ["exp(1 - y/n)", "1.5"]),
        (SCHEME, ["C, B", "C -&gt; B", "1e8*c = 100"]),
        (NETWORK, ["X = 10", "X &lt;= 7", "X/tau"]),
        (cycle_of(400), ["and 364 more"]),
    ],
    ids=str,
)
def test_a_notebook_shows_a_table(model, entries):
    html = model._repr_html_()
    assert all(f">{entry}<" in html for entry in entries) and html.count("<tr>") <= 40


def test_ch82_has_its_published_means():
    solution = gs.exact(gs.preset("ch82"))
    np.testing.assert_allclose([solution["open"].mean(), solution["shut"].mean()], [1.876543e-3, 992.6543e-3], 1e-6)


def test_one_motor_is_fig1b():
    solution = gs.exact(gs.preset("motors", count=1))
    t = np.geomspace(1e-3, 100, 12)
    for state in ("cw", "ccw"):
        np.testing.assert_allclose(solution[state].sf(t), gs.exact(FIG1B)[state].sf(t), 1e-8, 1e-16)


def test_schlogl_has_the_means_of_its_passage_times():
    """A birth-death chain rises from x to x + 1 in a mean time P(X <= x) / (P(x) birth(x)), and falls likewise."""
    x = np.arange(1500.0)
    birth = 0.015 * x * (x - 1) + 200
    death = 1e-4 / 6 * x * (x - 1) * (x - 2) + 3.5 * x
    p = np.cumprod(np.append(1, birth[:-1] / death[1:]))
    up = p.cumsum()[82:563] / (p * birth)[82:563]
    down = p[::-1].cumsum()[::-1][83:564] / (p * death)[83:564]
    solution = gs.exact(gs.preset("schlogl"))
    np.testing.assert_allclose([solution["low"].mean(), solution["high"].mean()], [up.sum(), down.sum()], 1e-9)
    np.testing.assert_allclose([up.sum(), down.sum()], [50307.86, 178100.49], 1e-7)


def test_a_ring_has_the_rates_of_its_energies():
    ring = gs.preset("ring", protomers=5, c=0.8)
    rng = np.random.default_rng(1)
    counts = rng.integers(0, 2, (50, 10))
    a = counts[:, ::2]
    s = counts[:, 1::2]
    gap = 0.66 * (1 - 2 * s) + 2 * 4.13 * (1 - np.roll(a, 1, 1) - np.roll(a, -1, 1))
    rates = [
        (1 - a) * 1e4 * np.exp(-gap / 2),
        a * 1e4 * np.exp(gap / 2),
        (1 - s) * 8,
        s * 10 * np.exp(0.66 * (1 - 2 * a)),
    ]
    np.testing.assert_allclose(
        ring.compile().program.values(ring.compile().program.rates, counts), np.stack(rates, 2).reshape(50, -1)
    )
