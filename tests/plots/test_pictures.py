"""The pictures that the command line saves. Users' names stay text in every one."""

from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import matplotlib.image
import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.plots import pictures
from tests.helpers import FIG1B

ON, OFF = "_on", r"$\off^$ <&--"  # hidden from legends, and neither TeX nor XML
SCHEME = gs.Scheme({ON: ["$a_$"], OFF: ["_b"]}, {("$a_$", "_b"): "_k", ("_b", "$a_$"): 2}, {"_k": 1})
NETWORK = gs.Network({"_x": 0, "y": 0}, [("-> _x", "1 - _x"), ("_x ->", "_x")], {ON: "_x == 1", OFF: "_x == 0"})
DWELLS = {ON: np.arange(1, 90.0) ** 1.5, OFF + "\x07": np.arange(1, 90.0) ** 0.5}
LEVELS = {OFF + "\x07": np.repeat([0.0, 1, 0, 1], 100) + np.random.default_rng(1).normal(0, 0.05, 400)}
TARGET, SUBJECT = Path("picture.svg"), "$\\no$ \x1b[0m \udcff.csv"


def comparison():
    return gs.compare(SCHEME, gs.record(SCHEME, duration=100, seed=1))


def save_fit():
    solution = gs.exact(SCHEME)
    pictures.save_fit(solution, gs.fit_power_law(solution), gs.local_slope(solution), SUBJECT, TARGET)


def save_idealisation():
    recording = gs.idealise(LEVELS, 0.1, "level", labels={"low": ON, "high": OFF})
    pictures.save_idealisation(recording, LEVELS, SUBJECT, TARGET)


PICTURES = {
    "run": (lambda: pictures.save_run(gs.sample(SCHEME, 1e4, seed=1), TARGET), [ON, OFF]),
    "exact distribution": (lambda: pictures.save_exact_distribution(gs.exact(SCHEME), TARGET), [ON, OFF, "$a_$", "_b"]),
    "scheme": (lambda: pictures.save_scheme(SCHEME, TARGET), [ON, OFF, "$a_$", "_b", "_k = 1"]),
    "trace": (lambda: pictures.save_trace(gs.trace(SCHEME, seed=1), SCHEME, TARGET), [ON, OFF, "$a_$"]),
    "network": (lambda: pictures.save_trace(gs.trace(NETWORK, 9, seed=1), NETWORK, TARGET), [ON, OFF, "_x"]),
    "ensemble": (lambda: pictures.save_ensemble(gs.ensemble(NETWORK, [0, 1], 100, seed=1), TARGET), ["_x"]),
    "sweep": (lambda: pictures.save_sweep(gs.sweep(SCHEME, {"_k": [1, 2]}, "exact", threads=1), TARGET), ["_k"]),
    "residuals": (
        lambda: pictures.save_verification(gs.verify(gs.sample(SCHEME, 1e4, seed=1)), SUBJECT, TARGET),
        [f"{ON} bins", f"{OFF} bins"],
    ),
    "comparison": (lambda: pictures.save_comparison(comparison(), SUBJECT, TARGET), [ON, OFF]),
    "fit": (save_fit, [OFF]),
    "dwells": (lambda: pictures.save_recording(DWELLS, SUBJECT, TARGET), [ON, OFF + "?"]),
    "idealisation": (save_idealisation, [ON, OFF]),
}


@pytest.mark.parametrize("kind", PICTURES)
def test_names_are_printed_as_they_are(kind):
    save, names = PICTURES[kind]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        save()
    texts = ElementTree.parse(TARGET).iter("{http://www.w3.org/2000/svg}text")
    assert set(names) <= {(each.text or "").lstrip("\N{ZERO WIDTH SPACE}") for each in texts}


def test_a_large_models_picture_says_that_its_spectrum_is_left_out(monkeypatch):
    monkeypatch.setattr(pictures, "MOST_FOR_SPECTRUM", 1)
    pictures.save_exact_distribution(gs.exact(SCHEME), TARGET)
    assert "model is slow" in TARGET.read_text() and "power spectrum" not in TARGET.read_text()


@pytest.fixture(scope="module")
def run():
    return gs.sample(FIG1B.replace(alpha=0), 1e5, seed=1)


def test_a_picture_that_cannot_be_written_names_the_cause(run):
    Path("file").touch()
    with pytest.raises(gs.GpuswitchError, match=r"cannot write file/run\.png"):
        pictures.save_run(run, Path("file/run.png"))


@pytest.mark.parametrize(
    "settings", [{}, {"xtick.direction": "in", "ytick.right": True}, {"axes.grid": True, "axes.grid.which": "both"}]
)
def test_joined_minor_ticks_look_like_matplotlibs_own(run, settings, monkeypatch):
    with matplotlib.rc_context(settings):
        pictures.save_run(run, Path("joined.png"))
        monkeypatch.setattr(pictures, "_join_minor_ticks", lambda ax: None)
        pictures.save_run(run, Path("own.png"))
    assert np.array_equal(matplotlib.image.imread("joined.png"), matplotlib.image.imread("own.png"))
