import numpy as np

import gpuswitch as gs
from gpuswitch.plots.time_courses import draw_steps
from tests.plots.reading import CHANNEL, DECAY, legend, tick_labels


def test_a_schemes_trace_steps_between_named_configurations(ax):
    trace = gs.trace(CHANNEL, 10, seed=1)
    gs.plot(trace, ax)
    heights = ax.lines[0].get_ydata()[:-1].astype(int)
    assert np.array(tick_labels(ax.yaxis))[heights].tolist() == trace["configuration"].values.tolist()
    (strip,) = ax.child_axes
    assert tick_labels(strip.yaxis) == ["open", "shut"] and legend(strip) == ["the 5 longest shut dwells"]


def test_of_a_rings_species_only_the_sum_is_drawn_unless_others_are_asked_for(ax):
    trace = gs.trace(gs.preset("ring", protomers=10, e_j=1), 0.05, seed=1)
    assert legend(gs.plot(trace, ax)) == ["active"] and ax.get_legend().get_title().get_text() == "1 of 21 species"
    assert legend(gs.plot(trace, ax.figure.add_subplot(), species=["A0", "S3"])) == ["A0", "S3"]


def test_thinning_a_long_trace_keeps_its_spikes_and_its_rests(ax):
    time = np.append(np.linspace(0, 1, 100_001), 50)
    values = np.arange(time.size) % 2.0
    values[[54_321, -2, -1]] = 9, 3, 4
    draw_steps(ax, time, values, 60)
    t, drawn = ax.lines[0].get_xydata().T
    assert t.size < 10_000 and abs(t[drawn.argmax()] - 0.543) < 0.02 and drawn.max() == 9
    assert drawn[t.searchsorted([25, 55], "right") - 1].tolist() == [3, 4]


def test_an_ensemble_is_its_means_in_bands_of_one_deviation(ax):
    ensemble = gs.ensemble(DECAY, [0, 1, 2], 1000, seed=1)
    assert legend(gs.plot(ensemble, ax)) == ["X", "Z"]
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], ensemble["count_mean"])
    corners, at_one = ax.collections[0].get_paths()[0].vertices, ensemble.sel(species="X", time=1)
    np.testing.assert_allclose(np.ptp(corners[corners[:, 0] == 1, 1]), 2 * at_one["count_std"])
    assert legend(gs.plot(ensemble.sel(species="Z"), ax.figure.add_subplot())) == ["Z"]
