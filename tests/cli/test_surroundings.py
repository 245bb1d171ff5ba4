"""Consoles, disks and names that are not as a developer's are."""

import os
import subprocess
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

import gpuswitch as gs
from gpuswitch.support.outputs import PathReservations
from tests.helpers import FIG1B, GPUSWITCH, recording

QUICK = ["run", "fig1b", "--samples", "1e4", "--seed", "1", "--no-plot"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_legacy_console_and_a_log_on_a_full_disk():
    with open("/dev/full", "w") as full:
        legacy = os.environ | {"PYTHONIOENCODING": "cp1252"}
        name = "\N{GREEK SMALL LETTER TAU}50.zarr"
        done = subprocess.run([*GPUSWITCH, *QUICK, "--out", name], stdout=subprocess.PIPE, stderr=full, env=legacy)
        assert done.returncode == 0 and rb"\u03c450.zarr" in done.stdout
        done = subprocess.run([*GPUSWITCH, "show", name], stdout=full, stderr=subprocess.PIPE, text=True)
        assert done.returncode == 1 and done.stderr == "error: cannot write the output: No space left on device\n"


@pytest.mark.parametrize("name", [os.fsdecode(b"gr\xf6\xdfe.csv"), "a\x01b\x1b.csv"])
def test_any_name_of_a_file_can_stand_in_a_picture(cli, name):
    pd.DataFrame(recording(FIG1B, 2000, seed=1)).to_csv(name, index=False)
    assert cli("fit", name, "--plot", "fit.svg").status == 0
    assert ElementTree.parse("fit.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y0 = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("y0 = [" + "9" * 5000 + "]", "digits"),
        ("y0=1" + " " * 900_000 + "x x", "line 1"),  # hours, if it took quadratic time
    ],
    ids=["brackets", "digits", "spaces"],
)
def test_an_absurd_model_file_gets_one_line(cli, text, message):
    Path("model.toml").write_text(text)
    done = cli("run", "model.toml")
    assert (done.status, done.err.count("\n")) == (2, 1) and message in done.err


def test_a_number_too_long_to_print():
    with pytest.raises(gs.InputError, match="seed must be between"):
        gs.sample(FIG1B, seed=10**5000)


@pytest.mark.parametrize("here_too", [False, True])
def test_a_store_in_a_read_only_folder_is_verified(cli, monkeypatch, here_too):
    gs.sample(FIG1B, 1e4, seed=1, out="archive/run.zarr")
    monkeypatch.setattr(os, "access", lambda path, _: not here_too and "archive" not in str(path))  # root may write
    done = cli("verify", "archive/run.zarr")
    assert done.status == 0 and ("no picture" in done.err) == here_too != Path("run-residuals.png").exists()


def test_an_interrupt_before_the_store_exists_claims_nothing(cli, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("gpuswitch.sampler.hardware.Hardware.open", interrupted)
    done = cli(*QUICK)
    assert done.status == 130 and "before anything was saved" in done.err and "resume" not in done.err


@pytest.mark.parametrize(
    ("arguments", "stem", "suffix"),
    [(QUICK, "fig1b", ".zarr"), (["trace", "fig1b", "--duration", "1", "--no-plot"], "fig1b-trace", ".csv")],
)
def test_default_name_reserved_by_another_command_is_skipped(cli, arguments, stem, suffix):
    with closing(PathReservations()) as reservations:
        assert reservations.reserve_free_path(stem, suffix) == Path(stem + suffix)
        assert cli(*arguments).status == 0
    assert os.listdir() == [f"{stem}-2{suffix}"]
    Path(f".{stem}{suffix}.lock").touch()  # as a killed command leaves it
    assert cli(*arguments).status == 0
    assert sorted(os.listdir()) == [f"{stem}-2{suffix}", stem + suffix]


def test_memory_error_gives_no_traceback(cli, monkeypatch):
    def raise_memory_error(*_, **__):
        raise MemoryError

    monkeypatch.setattr(gs, "exact", raise_memory_error)
    result = cli("exact", "fig1b")
    assert result.status == 1 and result.err.startswith("error: out of memory") and "GPUSWITCH_MEMORY" in result.err
