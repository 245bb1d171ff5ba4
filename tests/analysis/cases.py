"""Hard cases whose truth is known, for the tests and for bench.calibration."""

import numpy as np

import gpuswitch as gs

PARTS = 5


def split_fig3(tau=50, start=10):
    """Fig. 3 with Y in independent parts: it has the preset's dwells, and too many configurations to enumerate."""
    parts = [f"Y{i}" for i in range(PARTS)]
    return gs.Network(
        species=dict.fromkeys(parts, start // PARTS) | {"CCW": 0},
        reactions=[
            *((f"-> {each}", f"{10 / PARTS}/tau") for each in parts),
            *((f"{each} ->", f"{each}/tau") for each in parts),
            ("-> CCW", "(1 - CCW) * 100 * exp(barrier)"),
            ("CCW ->", "CCW * 0.2 * exp(-30 * barrier)"),
        ],
        states={"cw": "CCW == 0", "ccw": "CCW == 1"},
        parameters={"tau": tau},
        derived={"barrier": f"1/({' + '.join(parts)} + 2) - 0.25"},
    )


def power_law(size, seed, gamma=2.2):
    """From t = 0.1 on."""
    return 0.1 * np.random.default_rng(seed).random(size) ** (-1 / (gamma - 1))


def log_normal(size, seed, sigma=2.0):
    return np.random.default_rng(seed).lognormal(0, sigma, size)


def cut_off(size, seed, gamma=1.5, rate=0.1):
    times = power_law(4 * size, seed, gamma)
    return times[np.random.default_rng([seed, 1]).random(times.size) < np.exp(-rate * times)][:size]


def exponential(size, seed):
    return np.random.default_rng(seed).exponential(1.0, size)


def in_frames(size, seed, gamma=2.0, frame=0.01):
    """A power law in whole frames, from one on."""
    return frame * np.random.default_rng(seed).zipf(gamma, size)


def filmed(size, seed):
    """A continuous power law as a camera sees it. Its onset, at five frames, is blurred."""
    frames = np.floor(power_law(size, seed) / 0.02 + np.random.default_rng([seed, 1]).random(size))
    return 0.02 * frames
