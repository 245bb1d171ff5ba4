import numpy as np
import pandas as pd
import pytest

import gpuswitch as gs
from tests.plots.reading import CHANNEL, legend

FRAME = 0.01


def geometric_dwells():
    return {"cw": FRAME * np.random.default_rng(1).geometric(0.05, 400_000)}


def worst_miss(line):
    """The largest log ratio to the geometric density, where bins have thousands of dwells and errors under 2%."""
    t, density = line.get_xydata()[line.get_xdata() < 0.5].T
    return np.abs(np.log(np.nan_to_num(density, nan=1e-9) * FRAME / (0.05 * 0.95 ** (t / FRAME - 1)))).max()


def test_whole_frames_make_no_comb(ax):
    assert worst_miss(gs.plot(geometric_dwells(), ax).lines[0]) < 0.08
    assert worst_miss(gs.plot(geometric_dwells(), ax, frame=0).lines[1]) > 0.5


def test_a_sparse_tail_loses_no_dwells_and_has_no_holes(ax):
    times = np.exp(np.random.default_rng(1).uniform(0, 80, 60))  # most bins are empty
    t, density = gs.plot(times, ax).lines[0].get_xydata().T
    # The true t p(t) is 1/80. A half-octave bin with one of the 60 dwells, drawn alone, would be over 3 times that.
    assert np.isfinite(density).all() and 0.5 < 80 * np.median(t * density) < 2 and legend(ax) == ["dwells"]


def test_a_histogram_keeps_a_first_bin_that_begins_at_zero(ax):
    table = pd.DataFrame({"state": "open", "t_low": [0, 1, 2], "t_high": [1, 2, 4], "count": [500, 300, 200]})
    table.attrs["unit"] = "ms"
    np.testing.assert_allclose(gs.plot(table, ax).lines[0].get_ydata(), [0.5, 0.3, 0.1])
    assert ax.lines[0].get_xdata()[0] == 0.5 and legend(ax) == ["open"] and ax.get_xlabel().endswith("(ms)")


@pytest.mark.parametrize("detector", [{}, {"frame": 0.02}, {"resolution": 0.05}, {"frame": 0.02, "resolution": 0.06}])
def test_a_comparison_draws_what_the_detector_sees_of_the_model(detector, ax):
    gs.plot(gs.compare(CHANNEL, gs.record(CHANNEL, duration=1500, seed=1, **detector)), ax, "shut")
    (t, seen), (times, fitted) = (line.get_xydata().T for line in ax.lines)
    bars = np.array([top for _, (_, top) in ax.collections[0].get_segments()])
    errors, expected = (bars - seen) / 2, np.exp(np.interp(np.log(t), np.log(times), np.log(fitted)))
    filled = errors < 0.15 * seen
    # Some ten errors from 20 groups each: a right curve gets past 4.5 in about 1 recording of 400.
    assert filled.sum() > 5 and np.abs((seen - expected) / errors)[filled].max() < 4.5
    if "resolution" in detector:
        assert np.abs((seen - gs.exact(CHANNEL).shut.pdf(t)) / errors)[filled].max() > 4.5


def test_a_state_has_one_colour_in_an_exact_distribution_and_in_a_recording_of_it(ax):
    gs.plot(gs.record(CHANNEL, duration=50, seed=1), gs.plot(gs.exact(CHANNEL), ax))
    looks = {(line.get_label(), line.get_color()) for line in ax.lines}
    assert len(ax.lines) == 4 and len(looks) == len(dict(looks)) == len({colour for _, colour in looks}) == 2
