import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import gpuswitch as gs
from tests.helpers import FIG1B, FIG3, recording
from tests.plots.reading import CHANNEL, DECAY, legend, tick_labels


def test_a_run_on_the_callers_axes_has_its_band_and_the_exact_curve(ax):
    settings = dict(matplotlib.rcParams)
    run = gs.sample(FIG3, 1e8, seed=1, backend="cpu")
    assert gs.plot(run, ax, "run", c="red", lw=3) is ax and dict(matplotlib.rcParams) == settings
    sampled, exact = ax.lines
    assert legend(ax) == ["CCW", "exact"] and len(ax.collections) == 1
    assert (sampled.get_color(), sampled.get_linewidth(), ax.get_xscale(), ax.get_yscale()) == ("red", 3, "log", "log")
    for line in (sampled, exact):
        t, density = line.get_xydata()[line.get_xdata() < 0.3].T
        np.testing.assert_allclose(density, gs.exact(FIG3).ccw.pdf(t), rtol=0.03)


RESULTS = {
    "one sample": lambda: gs.sample(FIG1B.replace(tau=1e-3), 1, seed=1),
    "run of a scheme": lambda: gs.sample(CHANNEL, 1e4, seed=1),
    "exact distribution": lambda: gs.exact(FIG3),
    "exact distribution of a network": lambda: gs.exact(gs.preset("motors")),
    "trace": lambda: gs.trace(FIG3, 2000, seed=1),
    "trace with no events": lambda: gs.trace(CHANNEL, 1e-9, seed=1),
    "trace with no states": lambda: gs.trace(DECAY, 100, seed=1),
    "slope": lambda: gs.local_slope(gs.exact(CHANNEL)),
    "fit": lambda: gs.fit_power_law(gs.exact(FIG3)),
    "verification": lambda: gs.verify(gs.sample(CHANNEL, 1e5, seed=1)),
    "sweep": lambda: gs.sweep(FIG3, {"kd": [1, 10, 100]}, "exact", threads=1),
    "sweep of a scheme": lambda: gs.sweep(CHANNEL, {"c": [1e-7, 1e-6], "b": [5, 50]}, "exact", threads=1),
    "ensemble at one time": lambda: gs.ensemble(DECAY, [1], 100, seed=1),
    "dwells": lambda: {"cw": recording(FIG3, 100, seed=1)["cw"]},
    "one dwell": lambda: {"up": [2.0]},
    "equal dwells": lambda: [2.0] * 50,
    "columns": lambda: pd.DataFrame(recording(FIG3, 100, seed=1)),
    "recording": lambda: gs.record(CHANNEL, duration=50, seed=1),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_every_kind_of_result_is_drawn_inside_its_axes(kind, ax):
    gs.plot(RESULTS[kind](), ax).figure.draw_without_rendering()
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel() and ax.viewLim.overlaps(ax.dataLim)


@pytest.mark.parametrize(
    ("result", "options", "cause"),
    [
        (lambda: FIG3, {}, "no picture of a Model; plot its exact distribution"),
        (lambda: "run.zarr", {}, "no picture of a str"),
        (lambda: gs.exact(CHANNEL), {"state": "cw"}, "state 'cw'"),
        (lambda: gs.exact(CHANNEL), {"species": "X"}, "trace or ensemble"),
        (lambda: gs.exact(CHANNEL), {"frame": 0.1}, "measured dwells"),
        (lambda: gs.exact(CHANNEL), {"trace": [1, 2]}, "idealise"),
        (lambda: {"cw": [1.0]}, {"kind": "entry"}, "only an exact distribution"),
        (lambda: {"cw": [1.0]}, {"ax": "cw"}, "Axes"),
        (lambda: gs.trace(DECAY, 1, seed=1), {"species": "Y"}, "species 'Y'"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_no_figure(result, options, cause):
    before = pyplot.get_fignums()
    with pytest.raises(gs.InputError, match=cause):
        gs.plot(result(), **options)
    assert pyplot.get_fignums() == before


def test_a_map_tells_rejected_points_from_those_with_no_result(ax):
    grid = {"kd": [2, 100], "alpha_minus": [1, 30, 400]}
    sweep = gs.sweep(FIG3, grid, samples=1e6, seed=1, budget=1e8).sel(state="ccw")
    assert legend(gs.plot(sweep, ax)) == ["rejected", "over budget", "too few dwells"]
    coloured, costly, sparse = (~each.get_array().reshape(3, 2).T.mask for each in ax.collections)
    assert np.array_equal(coloured, sweep.accepted) and np.array_equal(costly, sweep.status == "over budget")
    assert np.array_equal(sparse, sweep.gamma.isnull() & ~costly) and not (coloured | costly | sparse).all()


def test_a_schemes_entry_distribution_is_a_bar_for_each_configuration_that_is_entered(ax):
    solution = gs.exact(gs.preset("ch82"))
    gs.plot(solution, ax, "open", kind="entry")
    assert tick_labels(ax.xaxis) == ["AR*", "A2R*"]
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], [2 / 27, 25 / 27])


def test_one_motors_entry_distribution_is_that_of_the_papers_model(ax):
    gs.plot(gs.exact(gs.preset("motors", count=1)), ax, "ccw", kind="entry")
    y, shares = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(shares, gs.exact(FIG1B).ccw.entry.sel(y=y.astype(int)), rtol=1e-6)


def test_residuals_without_an_exact_distribution_show_every_test(ax):
    ring = gs.preset("ring", protomers=14, e_j=2)
    verification = gs.verify(gs.sample(ring, 1280, seed=1, kernel="direct", warmup=2, cycles_per_trajectory=10))
    gs.plot(verification, ax)
    drawn = np.concatenate([each.get_offsets()[:, 1] for each in ax.collections])
    assert not verification.exact_law and sorted(drawn) == sorted(verification.residuals["z"].values)
    assert {"CCW early against late", "CW groups"} < set(legend(ax)) and "exact" not in ax.get_ylabel()
