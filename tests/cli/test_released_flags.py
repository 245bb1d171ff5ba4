"""Command lines of the first release, with every flag that it had. Users' scripts hold such lines."""

import shlex
from pathlib import Path

import pandas as pd
import pytest

import gpuswitch as gs
from gpuswitch.cli.program import commands
from gpuswitch.recordings import simulation
from tests.cli.outputs import facts, succeeded
from tests.helpers import FIG1B, recording

CPU = "--backend cpu --threads 1"
SCRIPT = f"""
run FIG1B --set Alpha-Plus=2 --decimal . --samples 1e4 --seed 1 {CPU} --out a.zarr --plot a.svg --json --quiet
run fig1b --set alpha_plus=2 --samples 1e4 --seed 2 --out b.zarr --overwrite --no-plot --no-verify -q
run fig1b --set alpha_plus=2 --samples 2e4 --seed 2 --out b.zarr --resume --no-plot
resume a.zarr --samples 2e4 {CPU} --plot a.svg --no-verify --json --quiet
merge a.zarr b.zarr --out m.zarr --plot m.svg --no-verify --json
merge a.zarr b.zarr --out m.zarr --overwrite --no-plot
verify m.zarr --model fig1b --set ALPHA_PLUS=2 --false-alarm 1e-6 --plot v.svg --overwrite --json
sweep fig1b --set k=2 --decimal . --over TAU=5,50 --samples 1e4 --budget 1e7 --seed 1 \
    --window 1:30 {CPU} --out s.zarr --no-plot -q
sweep fig1b --over tau=5,50 --method exact --search 0.1:100 --prefer width --out e.zarr \
    --overwrite --plot e.svg --json --quiet
sweep fig1b --over tau=5,50 --method exact --search 0.1:100 --prefer width --out e.zarr --resume --no-plot
resume s.zarr --budget 1e8 --no-plot -q
show s.zarr --at Tau=5 --json
verify s.zarr --at tau=5 --no-plot
plot s.zarr --at tau=5 --state tumble --out p.svg --no-exact --overwrite
export s.zarr --at tau=5 --out p.json --overwrite
fit s.zarr --at tau=50 --state run --window 1:30 --json
fit fig3 --set tau=20 --decimal . --search 0.1..100 --prefer width --plot f.svg --overwrite
exact fig1b --set y0=10 --decimal . --y-max 100 --out x.json --plot x.svg --overwrite --json
trace fig1b --set y0=10 --decimal . --duration 5 --y-start 7 --seed 1 --out t.json --plot t.svg --overwrite --json
trace fig1b --no-plot
compare fig1b dwells.csv --set tau=40 --decimal . --state run --fit K_minus \
    --shortest 0.01 --unordered --seed 1 --no-plot
compare fig1b dwells.csv --unordered --out c.json --plot c.svg --overwrite --json
""".strip().splitlines()
# These need a GPU, a cluster or minutes. They are run beside the code that they reach, and only parsed here.
ELSEWHERE = [
    "run fig1b --devices 0,1 --scheduler tcp://host:8786",
    "resume a.zarr --devices 0,1 --scheduler tcp://host:8786",
    "sweep fig1b --over tau=1,2 --devices 0,1 --scheduler tcp://host:8786",
    f"figure all --method sample --samples 1e6 --full --budget 1e9 --seed 1 {CPU}",
    "figure 1 --devices 0,1 --scheduler tcp://host:8786",
    "figure 3 --out here --resume --overwrite --quiet -q",
    "doctor --require-gpu --json",
]


def test_a_script_for_the_first_release_runs(cli, monkeypatch):
    monkeypatch.setattr(simulation, "SIMULATIONS", 99)
    pd.DataFrame(recording(FIG1B, 300, seed=1)).to_csv("dwells.csv", index=False)
    for line in SCRIPT:
        succeeded(cli, line)
    assert {path.stem for path in Path().glob("*.svg")} == set("amvepfxtc")
    assert {path.stem for path in Path().glob("*.json")} == set("pxtc")
    assert gs.load("m.zarr").attrs["samples"] == 4e4 and gs.load("m.zarr").attrs["model"]["alpha_plus"] == 2


@pytest.mark.parametrize("line", ELSEWHERE)
def test_the_other_flags_are_still_taken(line):
    name, *words = shlex.split(line)
    assert not commands.commands[name].make_context(name, words).args


def test_a_models_trace_lasts_as_long_as_it_did(cli):
    assert facts(cli, "trace fig1b --no-plot")["duration"] == 500
