from pathlib import Path

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.plots.pictures import save_idealisation
from gpuswitch.recordings.files.traces import read_traces
from tests.helpers import outside

FRAME = 0.01


def angles(seed):
    """CCW for 2 s, CW for 1 s, CCW for 1 s, lost for 1 s, and CW for 2 s."""
    steps = np.repeat([0.3, -0.3, 0.3, 0.3, -0.3], [200, 100, 100, 100, 201])
    values = (np.cumsum(steps) + np.random.default_rng(seed).normal(0, 0.02, steps.size)) % (2 * np.pi)
    values[400:500] = np.nan
    return values


def spans(ax, label):
    (bars,) = (each for each in ax.collections if each.get_label() == label)
    return [path.get_extents().intervalx for path in bars.get_paths()]


def test_states_and_gaps_lie_over_the_speed_where_they_were(ax):
    gs.plot(gs.idealise(angles(1), FRAME, unit="s"), ax, trace=angles(1))
    for label, expected in {"CCW": [(0, 2), (3, 4)], "CW": [(2, 3), (5, 7)], "gap": [(4, 5)]}.items():
        np.testing.assert_allclose(spans(ax, label), expected, atol=0.05)
    t, speed = ax.lines[1].get_xydata().T
    assert np.median(speed[(t > 2.1) & (t < 2.9)]) == pytest.approx(-30, rel=0.05) and ax.get_xlabel() == "time (s)"


@pytest.mark.filterwarnings("ignore:too noisy")
def test_each_cell_has_a_row_also_one_that_was_left_out(ax):
    cells = {"a": angles(1), "b": np.full(701, np.nan), "c": angles(2)}
    recording = gs.idealise(cells, FRAME)
    titles = [row.get_title("left") for row in gs.plot(recording, ax, trace=cells).child_axes]
    assert [title[:6] for title in titles] == ["cell a", "cell b", "cell c"] and "left out" in titles[1]
    ax.figure.draw_without_rendering()
    assert gs.plot(recording, ax.figure.add_subplot(), trace={"c": cells["c"]}).get_title("left") == titles[2]


def test_a_trace_that_is_not_the_recordings_is_refused(ax):
    recording = gs.idealise([angles(1), angles(2)], FRAME)
    with pytest.raises(gs.InputError, match="say which"):
        gs.plot(recording, ax, trace=angles(2))
    with pytest.raises(gs.InputError, match="outlast its trace"):
        gs.plot(recording, ax, trace={0: angles(1)[:300]})
    with pytest.raises(gs.InputError, match="as idealise gives it"):
        gs.plot(recording.drop(columns="start"), ax, trace=[angles(1), angles(2)])


@pytest.mark.filterwarnings("ignore::gpuswitch.AccuracyWarning")
def test_twelve_real_cells_fit_on_a_page():
    cells = read_traces(outside("outside/tethered_cells.csv"), {}, skip=3).by_cell
    save_idealisation(gs.idealise(cells, 0.032), cells, "tethered cells", Path("cells.svg"))
    assert all(f"cell {cell}: " in Path("cells.svg").read_text() for cell in range(12))
