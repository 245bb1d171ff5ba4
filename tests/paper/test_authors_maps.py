"""How bench/authors_maps.py holds one of our maps against the authors' coloured one."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bench.authors_maps import Match

SIDE = np.arange(1, 7)


def test_cells_are_compared_as_the_means_of_their_corners():
    """We accept tau up to 4 with a gamma of 2.1; they colour the cells up to tau = 6, with 2."""
    accepted = np.broadcast_to(SIDE <= 4, (6, 6))
    values = {"accepted": accepted, "gamma": 2.1, "r2": np.where(accepted, 0.99, 0.97), "status": "exact"}
    variables = {name: (("y0", "tau"), np.broadcast_to(each, (6, 6))) for name, each in values.items()}
    sweep = xr.Dataset(variables, {"y0": SIDE, "tau": SIDE}).expand_dims(state=["ccw"])
    rows = [(x, x + 1, y, y + 1) for y, x in itertools.product(SIDE[:-1], repeat=2)]
    cells = pd.DataFrame(rows, columns=["x_low", "x_high", "y_low", "y_high"])
    match = Match(cells.assign(x_name="tau", y_name="y0", gamma=2.0), sweep)
    assert match.ours[:, 0] == pytest.approx([2.1, 2.1, 2.1, 1.05, 0])
    expected = {"same verdict": "80.0%", "only ours": "0", "only theirs": "5", "median ours - theirs": "+0.100"}
    assert expected.items() <= match.summary().items() and match.inner.sum() == 15
