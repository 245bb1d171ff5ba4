"""Each command as a user would call it."""

import io
import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import gpuswitch as gs
from gpuswitch.cli.program import commands
from gpuswitch.models.presets import PRESETS
from gpuswitch.recordings import simulation
from gpuswitch.support import progress
from tests.cli.outputs import is_png
from tests.helpers import FIG1B, FIG3, ROOT, files_in, recording, same_counts

QUICK = ("--samples", "1e6", "--seed", 1)


def test_run_with_no_options(cli, no_driver):
    done = cli("run", "fig1b")
    assert "using cpu" in done.err and "no NVIDIA driver" in done.err and "events" in done.err
    for row in ("samples", "mean cw dwell", "mean ccw dwell", "+/-", "cw bias", "per second", "seed", "verify"):
        assert row in done.out
    assert "fig1b.zarr" in done.out and is_png("fig1b.png") and gs.load("fig1b.zarr").attrs["samples"] == 1e8


def test_run_as_json_and_again_without_overwriting(cli):
    done = cli("run", "fig3", *QUICK, "--set", "tau=20", "--json", "--quiet")
    facts, before = json.loads(done.out), files_in(".")
    assert (done.status, done.err) == (0, "") and facts["verify"]["passed"]
    assert {"samples", "events", "seconds", "events_per_second", "backend", "seed"} <= facts.keys()
    assert same_counts(gs.load("fig3.zarr"), gs.sample(FIG3.replace(tau=20), 1e6, seed=1))
    assert json.loads(cli("show", "fig3.zarr", "--json").out).items() <= facts.items()
    assert "fig3-2.zarr" in cli("run", "fig3", *QUICK).out and before.items() <= files_in(".").items()


def test_the_life_of_a_store(cli):
    for seed in (1, 2):
        assert cli("run", "fig1b", "--samples", "1e5", "--seed", seed, "--out", f"{seed}.zarr", "--no-plot").status == 0
    assert cli("resume", "1.zarr", "--samples", "9e5").status == 0
    assert json.loads(cli("merge", "1.zarr", "2.zarr", "--json").out)["samples"] == 1e6
    assert pd.read_csv(io.StringIO(cli("export", "merged.zarr").out))["count"].sum() == 2e6
    assert cli("plot", "merged.zarr", "--out", "a/b.pdf").status == 0 and Path("a/b.pdf").read_bytes()[:4] == b"%PDF"
    fit = json.loads(cli("fit", "merged.zarr", "--window", "1:100", "--json", "--plot", "fit.png").out)
    assert fit["gamma"] == gs.fit_power_law(gs.load("merged.zarr"), window=(1, 100)).gamma and is_png("fit.png")
    assert cli("verify", "merged.zarr").status == 0 and is_png("merged-residuals.png")
    wrong = cli("verify", "merged.zarr", "--set", "tau=10", "--no-plot")
    assert wrong.status == 1 and "FAILED" in wrong.out and "worst of" in wrong.out


def test_a_repeated_command_continues(cli):
    for samples in ("1e4", "1e5", "1e5"):
        assert cli("run", "fig1b", "--samples", samples, "--seed", 1, "--resume").status == 0
    assert sorted(path.name for path in Path().iterdir()) == ["fig1b.png", "fig1b.zarr"]
    assert gs.load("fig1b.zarr").attrs["samples"] == 1e5


def test_a_sweep_and_its_points(cli):
    done = cli("sweep", "fig1a", "--over", "tau=1e-6,50", "--over", "y0=2:20:2:log", *QUICK, "--out", "s.zarr")
    assert done.status == 0 and "2 over budget, 2 sampled" in done.out and is_png("s.png")
    assert cli("verify", "s.zarr", "--at", "tau=50", "--at", "y0=20", "--no-plot").status == 0
    assert "over budget" in cli("fit", "s.zarr").out and len(cli("export", "s.zarr").out.splitlines()) == 1 + 4 * 2
    assert cli("plot", "s.zarr", "--at", "y0=20").status == 0 and is_png("s-2.png")


def test_exact_and_trace_from_a_rate_table(cli):
    Path("rates.csv").write_text("y,birth,death,k_plus,k_minus\n0,1,0,1,3\n1,0,1,1,3\n")
    facts = json.loads(cli("exact", "rates.csv", "--json", "--out", "law.csv", "--plot", "law.png").out)
    assert facts["cw_bias"] == pytest.approx(0.75) and is_png("law.png")
    assert cli("trace", "rates.csv", "--seed", 1, "--duration", 50).status == 0 and is_png("rates-trace.png")
    assert pd.read_csv("rates-trace.csv").columns.tolist() == ["time", "x", "y"]
    assert cli("run", "rates.csv", *QUICK).status == 0


def test_compare_and_fit_take_measured_files(cli, monkeypatch):
    monkeypatch.setattr(simulation, "SIMULATIONS", 99)
    name = r"$\oops{ motor.csv$.csv"  # not TeX, however it looks
    pd.DataFrame(recording(FIG1B, 1000, seed=1)).to_csv(name, index=False)
    facts = json.loads(cli("compare", "fig1b", name, "--fit", "k_plus", "--json", "--out", "c.csv").out)
    assert facts["estimates"]["k_plus"]["value"] == pytest.approx(1, abs=0.15) and is_png(facts["picture"])
    assert "ccw least squares" in cli("fit", name, "--plot", "fit.png").out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run fig2", "did you mean 'fig3'"),
        ("run missing.toml", "cannot read missing.toml"),
        ("run fig1b --set tau=-1", "tau must be positive"),
        ("run fig1b --set tau=nan", "tau must be finite"),
        ("run fig1b --set tua=1", "did you mean 'tau'"),
        ("run fig1b --set tau", "NAME=VALUE"),
        ("run fig1b --set kd=2", "kd is no parameter"),
        ("run fig1b --set y0=1e7", "past the limit"),
        ("run fig1b --samples 0", "samples must be between"),
        ("run fig1b --samples many", "samples must be a whole number"),
        ("run fig1b --seed 18446744073709551616", "seed must be between"),
        ("run fig1b --sample 5", "No such option"),
        ("run fig1b --out mine.txt", "not a gpuswitch store"),
        ("run fig1b --out mine.txt/run.zarr", "cannot write"),
        ("run fig1b --out ftp://host/run.zarr", "unknown URL scheme"),
        ("run fig1b --plot run.bmp", "must end in"),
        ("run fig3 --set kd=100 --set alpha_minus=400", "gpuswitch exact"),
        ("sweep fig1b --over tau=1:2", "LOW:HIGH:COUNT"),
        ("resume nowhere.zarr", "no store"),
        ("show mine.txt", "no dwell times"),
        ("export mine.txt", "not a gpuswitch store"),
        ("fit fig3 --window 5", "two times"),
        ("fit fig3 --state up", "unknown state"),
        ("compare fig3 mine.txt", "no dwell times"),
        ("exact fig3 --y-max -1", "y_max must be between"),
        ("trace fig3 --duration nan", "duration must be finite"),
        ("run ch82 --set C=1e-6", "unknown parameter 'C'"),
        ("run ch82 --set alpha=1", "unknown parameter 'alpha'"),
        ("run ch82 --kernel direct", "for a Network"),
        ("run schlogl --kernel fast", "unknown kernel"),
        ("run ring --set protomers=2", "protomers must be between"),
        ("run schlogl --condition X<=5 --condition X>=9", "a state's name first"),
        ("run schlogl --condition low=X<=5", "once for each"),
        ("run ch82 --condition a=X<=5 --condition b=X>=9", "has its own"),
        ("ensemble ch82 --times 1,2", "a Scheme has none"),
        ("ensemble schlogl --times 2,1", "rise from 0"),
        ("record fig1b --frame -1", "frame must be"),
        ("record fig1b --out a.nc", "must end in"),
        ("show fig1b --plot a.png", "only a scheme"),
        ("show fig1b --at tau=1", "--at for a sweep"),
        ("fit fig1b --file-unit s", "--file-unit is for a file of measurements"),
        ("fit mine.txt --set tau=1", "are for a model"),
        ("fit mine.txt --label 1", "NAME=VALUE"),
        ("plot fig1b --species Y", "--species is for"),
        ("idealise mine.txt --thresholds 1", "two numbers"),
        ("verify x.zarr --condition a=X<1", "--model"),
        ("figure 6", "not one of"),
        ("figure 3 --full --samples 5", "only one of"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(cli, words, message):
    Path("mine.txt").write_text("mine")
    done = cli(*words.split())
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1) and message in done.err
    assert [path.name for path in Path().iterdir()] == ["mine.txt"] and Path("mine.txt").read_text() == "mine"


def test_cuda_with_no_gpu(cli, no_driver):
    done = cli("run", "fig1b", "--backend", "cuda")
    assert (done.status, done.err.count("\n")) == (2, 1) and "no NVIDIA driver" in done.err and not files_in(".")


@pytest.mark.parametrize("name", commands.commands)
def test_each_command_has_help(cli, name):
    assert f"Usage: gpuswitch {name}" in cli(name, "--help").out


def test_the_programs_help_names_every_preset(cli):
    assert set(PRESETS) <= set(re.findall(r"[\w-]+", cli("--help").out))


def test_help_loads_no_numerical_library():
    script = "import sys, gpuswitch.cli as c; c.run_command(['idealise', '-h']); assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, capture_output=True)


def test_every_option_that_a_message_names_exists():
    flags = {flag for command in commands.commands.values() for each in command.params for flag in each.opts}
    texts = [
        path.read_text(encoding="utf-8") for path in (ROOT / "gpuswitch").rglob("*.py") if "cuda" not in path.parts
    ]
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", "".join(texts))) - flags <= {"--help"}


def test_the_manual_lists_every_option_of_every_command():
    page = (ROOT / "docs" / "usage.md").read_text(encoding="utf-8")
    rows = [line for line in page.splitlines() if line.startswith("| `")]
    for name, command in commands.commands.items():
        assert any(row.startswith(f"| `{name}") for row in rows), name
        for flag in (each.opts[0] for each in command.params if each.opts[0].startswith("--")):
            assert re.search(rf"{flag}(?![\w-])", page), f"{name} {flag}"


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_on_a_terminal_and_a_few_lines_in_a_log(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    reporter = progress.Reporter(True)
    for seconds in range(1000):
        reporter.update(1e6 * seconds, 1e9, "samples", seconds)
    reporter.close()
    said = capsys.readouterr().err
    assert ("\r" in said) == terminal and said.count("\n") < 10
    assert terminal or "64%  6.4e8 of 1e9 samples, 1e6/s, 6.0 min left" in said


def test_garbage_is_collected_again_after_start_up():
    script = (
        "import gc; from gpuswitch.cli import program as cli; from tests.helpers import wait_for;"
        "cli.START_UP_SECONDS = 0.1;"
        "cli.run_command = lambda: wait_for(gc.isenabled, 30) and 0; cli.main()"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
