"""`record`: simulated experiments, and what the detector makes of the true dwells."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpuswitch as gs
from gpuswitch.recordings.detector import join_missed_events
from tests.helpers import FIG1B

COIN = gs.Scheme({"on": ["A"], "off": ["B"]}, {"A -> B": 2, "B -> A": 1})
SIGMAS = 4.5  # false alarm 7e-6 for each mean


def is_near(values, mean):
    return abs(np.mean(values) - mean) < SIGMAS * stats.sem(values)


def complete_durations(recording, state):
    return recording.query("complete and state == @state")["duration"]


@pytest.mark.parametrize("detector", [{}, {"frame": 0.1}, {"resolution": 0.25}, {"frame": 0.1, "resolution": 0.25}])
def test_each_cell_alternates_for_the_duration_and_is_censored_at_its_ends(detector):
    recording = gs.record(FIG1B, 60, 3, seed=1, **detector)
    for _, cell in recording.groupby("cell"):
        assert cell["duration"].sum() == pytest.approx(60)
        assert (cell["state"].to_numpy()[1:] != cell["state"].to_numpy()[:-1]).all()
        assert np.flatnonzero(~cell["complete"]).tolist() == [0, len(cell) - 1]
    assert recording.query("complete")["duration"].min() >= detector.get("resolution", 0)
    assert detector.items() <= recording.attrs.items()
    frames = recording["duration"] / 0.1
    assert np.allclose(frames, frames.round()) == ("frame" in detector)


def test_a_cell_depends_on_the_seed_and_its_number_alone():
    few = gs.record(COIN, 50, 2, seed=1)
    more = gs.record(COIN, 50, 3, seed=1)
    pd.testing.assert_frame_equal(few, more.query("cell < 2"))
    assert not few.equals(gs.record(COIN, 50, 2, seed=2))
    fresh = gs.record(COIN, 50)
    assert fresh.equals(gs.record(COIN, 50, seed=fresh.attrs["seed"]))


def test_cells_begin_at_a_random_moment_of_the_steady_state():
    """The rest of an Erlang dwell of two steps has a mean of 1.5 steps, and the whole of it 2."""
    erlang = gs.Scheme({"on": ["A", "B"], "off": ["C"]}, {"A -> B": 1, "B -> C": 1, "C -> A": 1})
    firsts = gs.record(erlang, 25, 1000, seed=1).groupby("cell").first()
    rests = firsts.query("state == 'on'")["duration"]
    assert is_near(firsts["state"] == "on", 2 / 3) and is_near(rests, 1.5) and not is_near(rests, 2)


def test_frames_make_dwells_geometric():
    dwells = complete_durations(gs.record(COIN, 2e4, seed=1, frame=0.2), "on")
    assert is_near(dwells, 0.2 / (2 / 3 * (1 - np.exp(-3 * 0.2)))) and not is_near(dwells, 0.5)


def test_missed_events_join_their_neighbours():
    """Colquhoun and Hawkes's mean for two configurations."""
    dwells = complete_durations(gs.record(COIN, 2e4, seed=1, resolution=0.2), "on")
    assert is_near(dwells, 1.5 * np.exp(0.2) - 1) and not is_near(dwells, 0.7)


def test_a_run_of_missed_events_goes_to_the_dwell_before():
    durations = np.array([0.1, 5, 0.1, 0.2, 3, 0.1, 4])
    x, lengths = join_missed_events(np.arange(7) % 2, durations, durations > 1)
    assert x.tolist() == [1, 0] and lengths == pytest.approx([5.4, 7.1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 0}, "duration"),
        ({"cells": 0}, "cells"),
        ({"duration": 1, "frame": 2}, "shorter than the frame"),
        ({"duration": 1e12}, "record less"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.record(COIN, **options)
