"""`idealise`: from angles and levels to dwells."""

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.recordings.files.traces import read_traces
from tests.helpers import outside

FRAME = 0.004


def states(seed, frames=100_000, means=(0.4, 1.2)):
    """Return a random state for each frame: 0 in CW and 1 in CCW."""
    ends = np.cumsum(np.random.default_rng(seed).exponential(means, (frames // 50, 2)))
    return ends.searchsorted(np.arange(frames) * FRAME) % 2


def angles(x, noise, speed=0.25, seed=0):
    return np.cumsum(speed * (2 * x - 1)) + np.random.default_rng(seed).normal(0, noise, x.size)


def share(recording, state):
    return recording.duration[recording.state == state].sum() / recording.duration.sum()


FORMS = {
    "unwrapped": lambda angle: angle,
    "radians": lambda angle: (angle + np.pi) % (2 * np.pi) - np.pi,
    "degrees": lambda angle: np.degrees(angle) % 360,
    "turns": lambda angle: angle / (2 * np.pi) % 1,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("speed", "noise"), [(0.25, 0), (0.25, 0.1), (0.25, 0.4), (0.05, 0.15), (1.5, 0.3)])
def test_angles_give_the_bias_and_the_dwells_that_the_dead_time_allows(form, speed, noise):
    x = states(1)
    recording = gs.idealise(FORMS[form](angles(x, noise, speed)), FRAME)
    assert share(recording, "cw") == pytest.approx(1 - x.mean(), abs=0.01)
    assert recording.duration.sum() > 0.99 * x.size * FRAME
    lengths = np.diff(np.flatnonzero(np.diff(x))) * FRAME
    expected = lengths.size - 2 * (lengths < recording.attrs["resolution"]).sum()
    assert len(recording) == pytest.approx(expected, rel=0.05)
    assert recording.query("complete").duration.min() >= recording.attrs["resolution"] * (1 - 1e-9)


@pytest.mark.parametrize("noise", [0, 0.1, 0.4, 0.7])
@pytest.mark.parametrize("means", [(0.4, 1.2), (8, 0.3)])
def test_levels_give_the_occupancy_even_of_a_rare_one(noise, means):
    x = states(2, means=means)
    recording = gs.idealise(3 + x + np.random.default_rng(3).normal(0, noise, x.size), FRAME, "level")
    assert share(recording, "high") == pytest.approx(x.mean(), abs=0.01)
    assert recording.duration.sum() > 0.98 * x.size * FRAME


@pytest.mark.parametrize("fault", ["stall", "lost", "nan", "frozen"])
def test_a_fault_breaks_the_record_and_becomes_no_dwell(fault):
    x = states(4, 30_000).astype(float)
    part = slice(10_000, 14_000)
    rng = np.random.default_rng(5)
    x[part] = 0.5
    trace = angles(x, 0.1) % (2 * np.pi)
    trace[part] = {"stall": trace[part], "lost": rng.uniform(0, 2 * np.pi, 4000), "nan": np.nan, "frozen": 1.0}[fault]
    recording = gs.idealise(trace, FRAME)
    first, second = (rows for _, rows in recording.groupby("segment"))
    assert first.duration.sum() == pytest.approx(40, abs=0.1)
    assert second.start.iloc[0] == pytest.approx(56, abs=0.1)
    assert not first.complete.iloc[-1] and not second.complete.iloc[0]


def test_jumps_of_half_a_turn_are_no_reversals():
    x = states(6, 30_000)
    flipped = angles(x, 0.05) + np.pi * (np.random.default_rng(7).random(x.size) < 0.02)
    plain, recording = (gs.idealise(each % (2 * np.pi), FRAME, resolution=0.04) for each in (angles(x, 0.05), flipped))
    assert len(recording) == pytest.approx(len(plain), rel=0.05)


def test_the_user_has_the_last_word():
    trace = angles(states(8, 20_000), 0.1)
    usual = gs.idealise(trace, FRAME)
    reverse = gs.idealise(trace, FRAME, labels={"rising": "cw", "falling": "ccw"})
    assert share(usual, "cw") == share(reverse, "ccw") and "called cw" in reverse.attrs["notes"][0]
    chosen = gs.idealise(trace, FRAME, smoothing=15, thresholds=(-10, 30))
    assert (chosen.attrs["cells"][0]["smoothing"], chosen.attrs["cells"][0]["thresholds"]) == (15, [-10, 30])
    assert chosen.attrs["resolution"] > usual.attrs["resolution"] and len(chosen) < len(usual)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.random.default_rng(0).normal(size=20_000), {"kind": "level"}, "no two levels"),
        (np.random.default_rng(0).uniform(0, 360, 20_000), {}, "no steady rotation"),
        (np.ones(100), {}, "no steady rotation"),
        ([1, 2, 3], {}, "needs 20 frames"),
        ("angles.csv", {}, "array of numbers"),
        (np.arange(99), {"labels": {"rising": "cw"}}, "different names"),
        (np.arange(99), {"thresholds": (2, 1)}, "the lower first"),
    ],
)
def test_what_has_no_states_is_refused(values, options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.idealise(values, FRAME, **options)


@pytest.mark.parametrize(
    ("header", "layout", "frame", "cells"),
    [
        ("time (s),angle (rad),radius", lambda t, a: [t, a, a * 0], FRAME, 1),
        ("frame,cell A,cell B", lambda t, a: [t / FRAME, a, -a], None, 2),
        ("cell,t,theta", lambda t, a: [np.repeat([1, 2], t.size), np.tile(t, 2), np.tile(a, 2)], FRAME, 2),
        ("", lambda t, a: [t, a], FRAME, 1),
        ("", lambda t, a: [a], None, 1),
        ("", lambda t, a: np.array([a, -a]).T, None, 2),
    ],
)
def test_each_layout_of_a_file_gives_its_traces(header, layout, frame, cells):
    trace = np.round(angles(states(9, 500), 0.1) % 6, 4)
    np.savetxt("t.csv", np.column_stack(layout(np.arange(500) * FRAME, trace)), "%.8g", ",", header=header, comments="")
    traces = read_traces("t.csv", {})
    assert (traces.frame, len(traces.by_cell)) == (frame, cells)
    assert next(iter(traces.by_cell.values())).tolist() == trace.tolist()


def test_real_cells_keep_their_clear_stretches_and_lose_the_rest():
    recording = gs.idealise(read_traces(outside("outside/tethered_cells.csv"), {}, skip=3).by_cell, 0.032)
    first = recording.query("cell == 0")  # it turns one way for 12 s and the other for 11, and is then lost
    assert first.state.tolist() == ["ccw", "cw"] and first.duration.tolist() == pytest.approx([12.3, 10.6], abs=1)
    assert recording.cell.nunique() == 12 and recording.complete.sum() > 40
