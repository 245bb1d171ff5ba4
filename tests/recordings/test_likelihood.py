"""`log_likelihood`, against references in high precision and against brute force."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import gpuswitch as gs
from gpuswitch.recordings import likelihood
from gpuswitch.recordings.observed import observe
from tests.helpers import FIG1B, ROOT
from tests.recordings import brute_force
from tests.recordings.brute_force import STATES, generator, scheme_of, sequence

CENSORINGS = [(False, False), (True, False), (False, True), (True, True)]  # of the first dwell and of the last
SMALL_MOTOR = FIG1B.replace(y0=2, tau=3, alpha_minus=0.5)


def random_generator(seed, size=5):
    """Return the generator of a cycle with some more rates, which has no detailed balance."""
    random = np.random.default_rng(seed)
    edges = np.roll(np.eye(size), 1, axis=1) + (random.random((size, size)) < 0.3) * (1 - np.eye(size))
    return generator(edges * random.lognormal(0, 0.7, (size, size)))


def motor_generator(model, size=24):
    y = np.arange(size)
    regulator = np.diag(np.full(size - 1, model.y0 / model.tau), 1) + np.diag(y[1:] / model.tau, -1)
    drive = 1 - y / model.y0
    plus = np.exp(model.alpha_plus * drive)
    minus = np.exp(-model.alpha_minus * drive)
    return generator(np.block([[regulator, np.diag(plus)], [np.diag(minus), regulator]])), size


Q = random_generator(0)
SCHEME = scheme_of(Q, 2)


@pytest.mark.parametrize("name", ["ch82", "irreversible", "erlang", "stiff"])
def test_the_references_in_60_digits(name):
    known = json.loads((ROOT / "tests" / "data" / "schemes.json").read_text())[name]
    rates = np.zeros((5, 5))
    for i, j, rate in known["rates"]:
        rates[i, j] = rate
    scheme = scheme_of(generator(rates), len(known["states"]["open"]))
    dwells = sequence(known["dwells"])
    found = {
        "log_likelihood": gs.log_likelihood(scheme, dwells),
        "log_likelihood_at_resolution": gs.log_likelihood(scheme, dwells, resolution=known["resolution"]),
        "log_likelihood_of_frames": gs.log_likelihood(
            scheme, sequence(np.multiply(known["frames"], known["frame"])), frame=known["frame"]
        ),
    }
    assert found == pytest.approx({key: known[key] for key in found}, abs=1e-9)


class TestAgainstBruteForce:
    @settings(max_examples=25)
    @given(st.integers(0, 999), st.lists(st.floats(1e-3, 30), min_size=1, max_size=6), st.sampled_from(CENSORINGS))
    def test_continuous_time(self, seed, durations, censored):
        q = random_generator(seed)
        first = seed % 2
        if len(durations) == 1:
            censored = (censored[0], censored[0])
        expected = brute_force.continuous(q, 2, durations, first, censored)
        assert gs.log_likelihood(scheme_of(q, 2), sequence(durations, first, censored)) == pytest.approx(
            expected, abs=1e-7
        )

    @settings(max_examples=40)
    @given(
        st.integers(0, 999),
        st.lists(st.integers(0, 12) | st.integers(0, 900), min_size=1, max_size=5),
        st.sampled_from(CENSORINGS),
        st.sampled_from([1, 2, 5, 14]),
    )
    def test_frames_and_missed_frames(self, seed, extra, censored, least):
        q = random_generator(seed)
        first = seed % 2
        if len(extra) == 1:
            censored = (censored[0], censored[0])
        frames = np.add(extra, least)
        frames[[0, -1]] -= np.multiply(censored, least - 1)  # what is left of a censored dwell may be of any length
        found = gs.log_likelihood(scheme_of(q, 2), sequence(frames * 0.03, first, censored), 0.03, least * 0.03)
        assert found == pytest.approx(brute_force.filmed(q, 2, frames, first, censored, 0.03, least), abs=1e-7)

    @pytest.mark.parametrize(("seed", "resolution"), [(0, 0.3), (1, 0.1), (2, 0.02), (3, 0.004)])
    def test_missed_events(self, seed, resolution):
        q = random_generator(seed)
        durations = resolution * np.array([1.01, 1.5, 2.2, 7.9, 9, 12.5, 20, 3])
        durations[5:7] += 1.5
        found = gs.log_likelihood(scheme_of(q, 2), sequence(durations), resolution=resolution)
        assert found == pytest.approx(brute_force.resolved(q, 2, durations, resolution), abs=1e-7)

    @pytest.mark.parametrize("durations", [[0.1, 0.5, 4.0, 0.3, 2.5], [3.0], [0.1], [2.5, 0.1]])
    def test_censored_dwells_with_missed_events_are_the_limit_of_short_frames(self, durations):
        def as_density(frame):
            found = gs.log_likelihood(SCHEME, sequence(durations, censored=(True, True)), frame, 0.2)
            return found - (len(durations) - 1) * np.log(frame)

        found = gs.log_likelihood(SCHEME, sequence(durations, censored=(True, True)), resolution=0.2)
        assert found == pytest.approx(2 * as_density(0.001) - as_density(0.002), abs=1e-4)

    @pytest.mark.parametrize("censored", CENSORINGS)
    def test_a_regulated_motor(self, censored):
        frames = np.array([3, 40, 7, 300, 5, 12])
        dwells = sequence(frames * 0.02, 1, censored, SMALL_MOTOR.states)
        q, size = motor_generator(SMALL_MOTOR)
        assert gs.log_likelihood(SMALL_MOTOR, dwells) == pytest.approx(
            brute_force.continuous(q, size, frames * 0.02, 1, censored), abs=1e-7
        )
        assert gs.log_likelihood(SMALL_MOTOR, dwells, 0.02, 0.06) == pytest.approx(
            brute_force.filmed(q, size, frames, 1, censored, 0.02, 3), abs=1e-7
        )

    def test_columns_say_nothing_of_how_the_states_interleave(self):
        dwells = {"open": [0.3, 2.0, 0.7], "shut": [1.1, 0.2]}
        expected = 0.0
        for x, times in enumerate(dwells.values()):
            inner, out, back, away = brute_force.blocks(Q, 2, x)
            returning = -out @ np.linalg.solve(away, back)
            vector = brute_force.stationary(-np.linalg.solve(inner, returning))
            for time in times:
                vector = vector @ linalg.expm(inner * time) @ returning
            expected += np.log(vector.sum())
        assert gs.log_likelihood(SCHEME, dwells) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("detector", [{"frame": 0.01}, {"resolution": 0.05}, {"frame": 0.01, "resolution": 0.05}])
def test_the_shortcuts_of_a_fit_change_nothing_that_matters(detector):
    model = FIG1B.replace(y0=6, tau=10, alpha_minus=3)
    recording = gs.record(model, 200, 2, seed=1, **detector)
    observed = observe(recording, model.states, None, None, detect_frame=False)
    quick = likelihood.OrderedLikelihood(observed).terms(model).sum()
    assert quick == pytest.approx(gs.log_likelihood(model, recording), abs=1e-4)


def test_cells_and_segments_are_independent_records():
    parts = [
        sequence([0.2, 1.0, 0.4], first, censored) for first, censored in zip((0, 1, 1, 0), CENSORINGS, strict=True)
    ]
    whole = pd.concat([each.assign(cell="ab"[i // 2], segment=i % 2) for i, each in enumerate(parts)])
    assert gs.log_likelihood(SCHEME, whole) == pytest.approx(sum(gs.log_likelihood(SCHEME, each) for each in parts))


def test_a_long_record_is_taken_in_chunks(monkeypatch):
    recording = gs.record(SCHEME, 100, 3, seed=1, resolution=0.1)
    whole = gs.log_likelihood(SCHEME, recording)
    monkeypatch.setattr(likelihood, "CHUNK_VALUES", 70)
    assert gs.log_likelihood(SCHEME, recording) == pytest.approx(whole, abs=1e-9)


def test_the_detector_is_never_guessed():
    recording = gs.record(SCHEME, 100, seed=1, frame=0.1)
    bare = pd.DataFrame(recording.to_dict("list"))
    assert gs.log_likelihood(SCHEME, recording) == gs.log_likelihood(SCHEME, bare, frame=0.1)
    assert gs.log_likelihood(SCHEME, recording, frame=0) == gs.log_likelihood(SCHEME, bare)
    assert gs.log_likelihood(SCHEME, bare) > gs.log_likelihood(SCHEME, recording) + 50


def test_dwells_below_the_dead_time_are_joined_aloud():
    with pytest.warns(UserWarning, match="1 dwell below the dead time"):
        found = gs.log_likelihood(SCHEME, sequence([1.0, 0.05, 2.0, 0.5]), resolution=0.1)
    assert found == pytest.approx(gs.log_likelihood(SCHEME, sequence([3.05, 0.5]), resolution=0.1))


def test_a_network_that_can_be_enumerated_has_the_likelihood_of_its_scheme():
    network = gs.Network({"X": 0}, [("-> X", "2*(1 - X)"), ("X ->", "3*X")], {"open": "X == 0", "shut": "X == 1"})
    assert gs.log_likelihood(network, sequence([1.0, 2.0])) == pytest.approx(np.log(6) - 8)


@pytest.mark.parametrize(
    ("dwells", "options", "message"),
    [
        (sequence([1, 2], states=("up", "down")), {}, "say which is which"),
        (sequence([1, 2, 3]).assign(complete=[True, False, True]), {}, "dwell 2 is not complete"),
        (sequence([1, -2]), {}, "dwell 2 is -2"),
        (sequence([1, 2])[:0], {}, "no dwells"),
        (sequence([1.0, 2.55]), {"frame": 1}, "frame"),
        (sequence([1, 2]), {"resolution": -1}, "resolution"),
        (sequence([1, 2]), {"resolution": 5}, "no dwell is as long"),
        ({state: [1.0, 0.01] for state in STATES}, {"resolution": 0.1}, "use `shortest`"),
    ],
)
def test_bad_requests(dwells, options, message):
    with pytest.raises(gs.InputError, match=message):
        gs.log_likelihood(SCHEME, dwells, **options)
