import math
import zipfile
from pathlib import Path

import numpy as np
import pytest

import gpuswitch as gs
from tests.helpers import FIG1B, FIG3, SELF_REGULATING, same_counts
from tests.models.examples import OWN

Y = np.arange(200)
PLAIN = {"birth": 0.4, "death": lambda y: y / 50, "k_plus": 1, "k_minus": lambda y: y / 20}
FIG1B_RATES = (0.4, lambda y: y / 50, lambda y: np.exp((20 - y) / 20), lambda y: np.exp(-10 * (20 - y) / 20))


def saturation(y):
    return (0.5 - y / (y + 2)) / 2


@pytest.mark.parametrize(
    ("built_in", "rates"),
    [
        (FIG1B, FIG1B_RATES),
        (FIG1B, (0.4, "y/50", "exp((20 - y)/20)", "exp(-10*(20 - y)/20)")),
        (FIG1B, [rate(Y) if callable(rate) else rate for rate in FIG1B_RATES]),
        (
            FIG3,  # math.exp takes no arrays
            (0.2, Y / 50, lambda y: 100 * math.exp(saturation(y)), lambda y: 0.2 * math.exp(-30 * saturation(y))),
        ),
    ],
    ids=["functions", "expressions", "arrays", "scalar functions"],
)
def test_the_papers_rate_laws_as_rates_are_the_built_in_ones(built_in, rates):
    model = gs.Model.from_rates(*rates)
    t = np.geomspace(1e-4, 300, 30)
    for state in ("cw", "ccw"):
        np.testing.assert_allclose(gs.exact(model)[state].sf(t), gs.exact(built_in)[state].sf(t), 1e-10, 1e-25)
    assert same_counts(gs.sample(model, 1e6, seed=1), gs.sample(built_in, 1e6, seed=1))


def test_own_parameters_are_set_and_swept():
    changed = OWN.replace(n=5, k=2)
    assert (changed.n, OWN.n) == (5, 20) and changed.replace(n=20, k=1.5) == OWN != changed
    tables = gs.Model.from_rates(5 / 50, lambda y: y / 50, lambda y: np.exp(1 - y / 5), lambda y: 2 * y / 5)
    assert same_counts(gs.sample(changed, 1e4, seed=1), gs.sample(tables, 1e4, seed=1))
    sweep = gs.sweep(OWN, {"n": [5], "k": [1, 2]}, "exact")
    assert sweep.mean_dwell.sel(n=5, k=2, state="ccw") == pytest.approx(gs.exact(tables).ccw.mean(), rel=1e-12)
    with pytest.raises(gs.InputError, match="unknown parameter 'alpha'"):  # the built-in laws' shorthand
        OWN.replace(alpha=1)


def test_a_self_regulating_model_verifies():
    """False alarm 1e-3. The same switch with no feedback must fail."""
    run = gs.sample(SELF_REGULATING, 1e9, seed=1, progress=False)
    assert gs.verify(run).passed and not gs.verify(run, FIG1B).passed


def test_a_table_model_on_the_gpu(gpu):
    runs = [gs.sample(SELF_REGULATING, 1e5, seed=1, backend=backend) for backend in ("cuda", "cpu")]
    assert same_counts(*runs)


def test_the_store_holds_tables_and_no_code():
    gs.sample(SELF_REGULATING, 1e5, seed=1, out="run.zarr")
    (blob,) = filter(zipfile.is_zipfile, Path("run.zarr/ledger").iterdir())
    with np.load(blob, allow_pickle=False) as archive:
        assert all(archive[name].dtype.kind in "uif" for name in archive.files if name != "header.json")
    extended = gs.resume("run.zarr", 1e6)
    assert same_counts(extended, gs.sample(SELF_REGULATING, 1e6, seed=1)) and gs.verify(gs.load("run.zarr"))


def test_a_regulator_with_a_ceiling_is_binomial():
    model = gs.Model.from_rates(lambda y: 3 - y, lambda y: y, 1, lambda y: 1 + y)
    np.testing.assert_allclose(gs.exact(model).stationary.sum("state"), np.array([1, 3, 3, 1]) / 8)


def test_a_second_mode_far_out_is_not_missed():
    model = gs.Model.from_rates(lambda y: 20 + 400 * y**8 / (80**8 + y**8), lambda y: y, 1, 1)
    regulator = gs.exact(model).stationary.sum("state")
    assert int(regulator.idxmax()) in (419, 420)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"k_plus": lambda y: 1 - y / 10}, "k_plus is negative at Y = 11"),
        ({"birth": -1}, "birth is negative"),
        ({"k_minus": lambda y: np.sqrt(y - 1)}, "k_minus is not finite at Y = 0"),
        ({"k_minus": lambda y: 1 / int(y)}, "k_minus failed at Y = 0"),
        ({"k_minus": 0}, "CCW is an absorbing state"),
        ({"k_plus": np.zeros(200)}, "CW is an absorbing state"),
        ({"birth": lambda y: y / 100}, "Y = 0 is an absorbing state"),
        ({"birth": lambda y: 1 + y / 25}, "no stationary distribution"),
        ({"death": 0}, "no stationary distribution"),
        ({"death": 1}, "death must be 0 at Y = 0"),
        ({"k_plus": np.ones(25)}, "too short"),
        ({"k_plus": np.ones(200), "birth": np.ones(100)}, "differ in length"),
        ({"k_plus": "fast"}, "k_plus, 'fast': unknown name 'fast'"),
        ({"k_plus": None}, "k_plus must be a number"),
        ({"k_plus": "Y"}, "did you mean 'y'"),
        ({"k_plus": "1 - y/10"}, "k_plus is negative at Y = 11"),
        ({"parameters": {"y": 1}}, "y is the number of molecules"),
        ({"birth": "n", "parameters": {"n": 1}}, "every rate must be a number or an expression, and death is neither"),
    ],
)
def test_impossible_rates_are_refused_with_the_cause(changes, message):
    with pytest.raises(gs.InputError, match=message):
        gs.Model.from_rates(**(PLAIN | changes))
