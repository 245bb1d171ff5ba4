"""Results as CSV, JSON and netCDF: every digit is kept, no text becomes a formula, and nothing is replaced unasked."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpuswitch as gs
from gpuswitch.results.exporting import write_csv
from tests.helpers import FIG3, SELF_REGULATING
from tests.models.examples import NETWORK, OWN, SCHEME, cycle_of


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def test_csv_and_json_hold_every_digit(fig3_run):
    table = pd.read_csv(gs.export(fig3_run, "run.csv"), dtype=str).set_index("state").map(float).reset_index()
    document = json.loads(gs.export(fig3_run, "run.json").read_text(), parse_constant=refuse)
    for column, name in {"count": "counts", "density": "density", "stderr": "stderr"}.items():
        assert table[column].tolist() == document["columns"][column] == fig3_run[name].values.ravel().tolist()
    ccw = table.query("state == 'ccw'")
    assert np.array_equal(ccw["t_high"], fig3_run.t_high) and ccw["exact_probability"].sum() == pytest.approx(1)
    middle = ccw.query("0.1 < t < 10")
    np.testing.assert_allclose(middle["exact_density"], gs.exact(FIG3).ccw.pdf(middle["t"]), rtol=0.005)
    assert (document["seed"], gs.Model(**document["model"])) == (1, FIG3)


def test_an_export_replaces_nothing_unasked():
    Path("mine.csv").write_text("mine")
    for path, message in {"mine.csv": "exists", "law.xlsx": "must end in", "mine.csv/a.csv": "cannot write"}.items():
        with pytest.raises(gs.InputError, match=message):
            gs.export(gs.exact(FIG3), path)
    assert Path("mine.csv").read_text() == "mine"


def test_text_never_becomes_a_formula():
    file = io.StringIO()
    write_csv(pd.DataFrame({"note": ["=1+1", "@x", "plain"], "value": [-1, 2, 3]}), file)
    assert file.getvalue() == "note,value\n'=1+1,-1\n'@x,2\nplain,3\n"


def test_a_users_names_stay_text_in_every_table():
    network = gs.Network({"X": 10}, [("-> X", "k"), ("X ->", "X")], {"=A1": "X <= 7", "-1": "X >= 13"}, {"k": 10})
    run = gs.sample(network, 1e4, seed=1)
    results = [
        run,
        gs.exact(network),
        gs.verify(run),
        gs.trace(network, seed=1),
        gs.sweep(network, {"k": [9]}, "exact"),
    ]
    for result in results:
        assert set(pd.read_csv(gs.export(result, "a.csv", overwrite=True), dtype=str).state.dropna()) == {"'=A1", "-1"}
        document = json.loads(gs.export(result, "a.json", overwrite=True).read_text(), parse_constant=refuse)
        assert set(document["columns"]["state"]) - {""} == set(network.states)


def test_an_ensemble_is_a_row_for_each_species_and_time():
    result = gs.ensemble(gs.Network({"B": 9, "A": 0}, [("B -> A", "B")]), [0, 1], 100, seed=1)
    table = pd.read_csv(gs.export(result, "a.csv"), dtype={"count_std": str})
    assert table.species.tolist() == list("BBAA") and table.time.tolist() == [0, 1, 0, 1]
    assert table.count_std.map(float).tolist() == result.count_std.values.ravel().tolist()


RESULTS = {
    "paper": lambda: gs.sample(FIG3, 1e4, seed=2**64 - 1),
    "tables": lambda: gs.sample(SELF_REGULATING, 1e4, seed=1),
    "own rates": lambda: gs.sample(OWN, 1e4, seed=1),
    "large scheme": lambda: gs.sample(cycle_of(302), 1e3, seed=1),
    "odd names": lambda: gs.sample(
        gs.Scheme.from_matrix([[0, 1], [2, 0]], {"ge\xf6ffnet": 0, "\u9589": 1}), 1e4, seed=1
    ),
    "direct kernel": lambda: gs.sample(NETWORK, 1e4, seed=1, kernel="direct"),
    "ensemble": lambda: gs.ensemble(NETWORK, [0, 1], 100, seed=1),
    "sweep": lambda: gs.sweep(SCHEME, {"c": [1e-6, 1e-5]}, samples=1e3, seed=1),
    "trace": lambda: gs.trace(SCHEME, seed=1),
}


@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_netcdf_is_read_by_xarray_alone_and_given_back_whole(make):
    result = make()
    path = gs.export(result, "result.nc")
    plain = xr.load_dataset(path)
    xr.testing.assert_equal(plain, result)
    assert json.loads(plain.attrs["model"]) == result.attrs["model"]
    loaded = gs.load(path)
    xr.testing.assert_identical(loaded, result)
    assert all(loaded[name].dtype == kind for name, kind in result.dtypes.items() if kind.kind in "biuf")
    if result.attrs["kind"] == "run":
        assert gs.verify(loaded).p_value == gs.verify(result).p_value


def test_what_netcdf_cannot_do_is_said():
    whole = gs.export(gs.sample(SCHEME, 1e3), "run.nc").read_bytes()
    Path("cut.nc").write_bytes(whole[: len(whole) // 2])
    xr.Dataset({"a": 1.0}).to_netcdf("foreign.nc", engine="scipy")
    for request, message in [
        (lambda: gs.load("cut.nc"), "is damaged"),
        (lambda: gs.load("foreign.nc"), "not written by gpuswitch"),
        (lambda: gs.load("absent.nc"), "cannot read absent.nc"),
        (lambda: gs.resume("run.nc"), "is an export"),
        (lambda: gs.export(gs.exact(SCHEME), "law.nc"), "netCDF is for runs"),
    ]:
        with pytest.raises(gs.InputError, match=message):
            request()
