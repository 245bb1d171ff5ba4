"""The commands on schemes, networks and rate laws of a user's own."""

import io
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuswitch as gs
from tests.cli.outputs import facts, is_png, refusal, succeeded
from tests.helpers import missing, same_counts, start, start_hurried, stored_samples, wait_for

FILES = {
    "scheme": """
        states = {Open = ["O"], "Shut tight" = ["C", "B"]}
        parameters = {K = 10, k = 2}
        rates = {"C -> B" = "K", "B -> C" = 5, "B -> O" = "k", "O -> B" = 7}
    """,
    "network": """
        species = {X = 0}
        reactions = [["-> X", "K"], ["X ->", "k*X"]]
        parameters = {K = 10, k = 2}
        states = {low = "X <= 3", high = "X >= 7"}
    """,
    "law": """
        birth = "K/50"
        death = "y/50"
        k_plus = "exp(1 - y/K)"
        k_minus = "k*y/K"
        parameters = {K = 10, k = 2}
    """,
}
SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true"/></listOfSpecies>
<listOfParameters><parameter id="K" value="5"/></listOfParameters>
<listOfReactions>
<reaction id="birth" reversible="false"><listOfProducts><speciesReference species="X"/></listOfProducts>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>K</ci></math></kineticLaw></reaction>
<reaction id="death" reversible="false"><listOfReactants><speciesReference species="X"/></listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>X</ci></math></kineticLaw></reaction>
</listOfReactions></model></sbml>
"""
# Six counts near 30 each have far too many combinations to enumerate.
WIDE = (
    "species = {A = 30, B = 30, C = 30, D = 30, E = 30, F = 30}\n"
    f"reactions = {[each for x in 'ABCDEF' for each in ([f'-> {x}', '30'], [f'{x} ->', x])]}\n"
    'states = {low = "A + B + C + D + E + F <= 175", high = "A + B + C + D + E + F >= 185"}\n'
)


def written(kind):
    Path("m.toml").write_text(FILES.get(kind, kind))
    return gs.read_model("m.toml")


@pytest.mark.parametrize("kind", FILES)
def test_every_verb_uses_the_models_own_names(cli, kind):
    model = written(kind).replace(K=12)
    first, second = model.states
    assert facts(cli, "show m.toml --set K=12 --no-plot")["model"] == model.to_dict()
    said = succeeded(cli, "run m.toml --set K=12 --samples 1e4 --seed 1")
    assert f"mean {first} dwell" in said and f"mean {second} dwell" in said and "passed" in said and is_png("m.png")
    assert ("cw bias" in said) == (kind == "law") != (f"share of time in {first}" in said)
    assert same_counts(gs.load("m.zarr"), gs.sample(model, 1e4, seed=1))
    assert cli("verify", "m.zarr", "--set", "k=4", "--no-plot").status == 1
    assert set(pd.read_csv(io.StringIO(succeeded(cli, "export m.zarr")))["state"]) == {first, second}
    assert facts(cli, "fit m.zarr")["state"] == second and facts(cli, f"fit m.toml --state {first}")["state"] == first
    exact = facts(cli, "exact m.toml --set K=12")
    assert exact["mean_dwell"][second] == gs.exact(model)[second].mean()
    assert facts(cli, "trace m.toml --seed 1 --no-plot")["switches"] > 10

    succeeded(cli, "sweep m.toml --over K=8,12 --over k=2,3 --samples 1e3 --out s.zarr --no-plot")
    assert facts(cli, "show s.zarr --at K=12 --at k=2")["model"] == model.to_dict()
    assert [(row["K"], row["k"]) for row in facts(cli, "fit s.zarr")] == [(8, 2), (8, 3), (12, 2), (12, 3)]


def test_a_small_scheme_is_drawn_and_other_models_are_printed(cli):
    said = succeeded(cli, "show ch82 --set c=2e-6")
    assert "R -> AR" in said and "2*k_on*c = 200" in said and is_png("ch82-scheme.png")
    assert succeeded(cli, "plot ch82").strip() == "ch82-scheme-2.png"
    assert "A3 ->" in (said := succeeded(cli, "show ring --set protomers=4 --set c=2")) and "A4" not in said
    assert succeeded(cli, "plot fig3").strip() == "fig3-exact.png" and len(list(Path().iterdir())) == 3


def test_the_kernels_settings_reach_the_run(cli):
    network, settings = written("network"), {"warmup": 7, "cycles_per_trajectory": 20, "max_events": 10**6}
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in settings.items())
    said = succeeded(cli, f"run m.toml --kernel direct {flags} --samples 2e3 --seed 1 --no-plot")
    assert (
        "discards 7 cycles as burn-in, then counts 20" in said
        and "exact distribution" in said
        and "early and late" in said
    )
    assert same_counts(gs.load("m.zarr"), gs.sample(network, 2e3, seed=1, kernel="direct", **settings))
    assert facts(cli, "resume m.zarr --samples 4e3 --max-events 2e6 --no-plot")["max_events"] == 2e6
    succeeded(cli, f"sweep m.toml --over K=9,10 --kernel direct {flags} --samples 1e3 --no-plot")
    assert facts(cli, "show m-sweep.zarr --at K=9")["warmup"] == 7


def test_a_run_with_no_exact_distribution_says_so(cli):
    written(WIDE)
    for line in ("run m.toml --samples 1e4 --seed 1", "verify m.zarr"):
        said = succeeded(cli, line)
        assert "no exact distribution" in said and "early and late dwells agree" in said and "groups" in said
    assert is_png("m.png") and is_png("m-residuals.png") and not facts(cli, "verify m.zarr --no-plot")["exact_law"]
    assert "no exact distribution" in refusal(cli, "exact m.toml")


def test_an_ensemble_is_kept_extended_merged_and_drawn(cli):
    network = written("network")
    said = succeeded(cli, "ensemble m.toml --times 0:2:5 --trajectories 1e3 --seed 1")
    assert "X at t = 2" in said and is_png("m-ensemble.png")
    end = facts(cli, "resume m-ensemble.zarr --samples 2e3 --no-plot")["at_last_time"]["X"]
    assert end["count_mean"] == gs.ensemble(network, np.linspace(0, 2, 5), 2e3, seed=1).count_mean[0, -1]
    succeeded(cli, "ensemble m.toml --times 0,0.5,1,1.5,2 --trajectories 1e3 --seed 2 --out b.zarr --no-plot")
    assert facts(cli, "merge m-ensemble.zarr b.zarr --no-plot")["trajectories"] == 3000
    succeeded(cli, "export merged.zarr --out all.nc")
    assert succeeded(cli, "plot all.nc --species X").strip() == "all.png"
    assert "dwells" in refusal(cli, "verify b.zarr") and "dwells" in refusal(cli, "fit b.zarr")


def test_sbml_gets_its_states_from_the_command_line(cli):
    try:
        import libsbml  # noqa: F401
    except ImportError:
        missing("python-libsbml")
    Path("m.xml").write_text(SBML)
    assert "--condition" in refusal(cli, "run m.xml")
    assert facts(cli, "trace m.xml --duration 5 --seed 1 --no-plot")["events"] > 0
    exact = facts(cli, "exact m.xml --condition 'low=X <= 3' --condition 'high = X>=7'")
    assert exact["mean_dwell"]["low"] == pytest.approx(gs.exact(written("network").replace(K=5, k=1))["low"].mean())


def test_a_network_that_is_killed_resumes_to_the_same_counts(cli):
    network = written(WIDE)
    with start_hurried("run", "m.toml", "--samples", "1e9", "--seed", 1, "--threads", 1, "--no-plot", "-q") as process:
        try:
            wait_for(lambda: stored_samples("m.zarr") or process.poll() is not None, 300)
        finally:
            process.kill()
    total = 2 * stored_samples("m.zarr")
    succeeded(cli, f"resume m.zarr --samples {total} --no-plot --no-verify")
    assert same_counts(gs.load("m.zarr"), gs.sample(network, total, seed=1))


def test_a_signal_ends_a_trajectory_that_would_take_hours():
    written("network")
    endless = ("--warmup", "5e8", "--cycles-per-trajectory", 10, "--samples", 10, "--no-plot", "-q")
    with start("run", "m.toml", *endless) as process:
        try:
            wait_for(lambda: Path("m.zarr", "zarr.json").exists() or process.poll() is not None, 300)
            process.send_signal(signal.SIGTERM)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and "gpuswitch resume m.zarr" in said and "Traceback" not in said


def test_a_large_scheme_has_no_diagram_and_is_drawn_as_its_exact_distribution(cli):
    rates = ", ".join(f'"c{i} -> c{(i + step) % 40}" = 1' for i in range(40) for step in (1, 20))
    names = [f"c{i}" for i in range(40)]
    written(f"states = {{on = {names[:20]}, off = {names[20:]}}}\nrates = {{{rates}}}")
    assert cli("show", "m.toml").err == "" and "no picture" in cli("show", "m.toml", "--plot", "a.png").err
    assert succeeded(cli, "plot m.toml").strip() == "m-exact.png" and [*map(str, Path().glob("*.png"))] == [
        "m-exact.png"
    ]
