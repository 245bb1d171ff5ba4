from pathlib import Path

import pytest

import gpuswitch as gs
from tests.cli.outputs import facts, refusal, succeeded
from tests.models.sbml_files import File

STATES = "--condition 'low=LacI <= 3' --condition 'high=LacI >= 7'"


@pytest.fixture
def file():
    """X, called LacI, is exchanged with the boundary species S, called inducer. Their amounts are 0.5 and 0.25."""
    file = File()
    file.model.removeReaction("decay")
    file.x.setInitialAmount(0.5)
    file.x.setName("LacI")
    file.species("S", InitialAmount=0.25, BoundaryCondition=True, Name="inducer")
    file.reaction("exchange", {"S": 1}, {"X": 1}, "2 * S - X", reversible=True)
    file.read(system_size=10)
    return file


def mean_low_dwell(birth_rate):
    network = gs.Network({"X": 5}, [("-> X", birth_rate), ("X ->", "X")], {"low": "X <= 3", "high": "X >= 7"})
    return gs.exact(network)["low"].mean()


def test_the_system_size_names_and_starts_come_from_the_command_line(file, cli):
    assert "--system-size" in refusal(cli, f"exact model.xml {STATES}")
    exact = facts(cli, f"exact model.xml --system-size 10 {STATES} --set inducer=3 --set X=2")
    assert exact["mean_dwell"]["low"] == pytest.approx(mean_low_dwell(6)) and exact["model"]["species"]["X"] == 2


def test_notes_are_said_on_reading_and_shown_beside_the_reactions(file, cli):
    note = "split into a forward and a backward reaction: exchange"
    assert f"note: {note}" in cli("trace", "model.xml", "--system-size", 10, "--duration", 1, "--no-plot").err
    shown = cli("show", "model.xml", "--system-size", 10)
    assert "exchange backward: X ->" in shown.out and note in shown.out and note not in shown.err
    assert note in facts(cli, "show model.xml --system-size 10")["annotations"]["notes"]


def test_set_applies_before_the_start_is_validated(file, cli):
    assert "0.5, which is no count" in refusal(cli, "show model.xml")
    assert facts(cli, "show model.xml --set LacI=3")["model"]["species"] == {"X": 3}


def test_interpret_resolves_an_ambiguous_reaction(file, cli):
    file.reaction("activate", {}, {"X": 1}, "k * (2 - X)", reversible=True)
    file.read(system_size=10, interpret={"activate": "reversible"})
    assert "--interpret activate=irreversible" in refusal(cli, "show model.xml --system-size 10")
    shown = facts(cli, "show model.xml --system-size 10 --interpret activate=irreversible")
    assert shown["annotations"]["reaction_labels"] == ["exchange forward", "exchange backward", "activate"]


def test_a_sweep_over_a_boundary_species(file, cli):
    succeeded(cli, f"sweep model.xml --system-size 10 {STATES} --over S=2,2.5 --method exact --out s.zarr --no-plot")
    means = gs.load("s.zarr").mean_dwell.sel(state="low").values
    assert means == pytest.approx([mean_low_dwell(4), mean_low_dwell(5)])


@pytest.mark.parametrize(
    "command", ["ensemble --times 1 --trajectories 10", f"sweep {STATES} --over inducer=2,3 --method exact"]
)
def test_a_store_keeps_the_notes_and_names(file, cli, command):
    succeeded(cli, f"{command} model.xml --system-size 10 --out a.zarr --no-plot")
    succeeded(cli, "resume a.zarr --no-plot")
    shown = succeeded(cli, "show a.zarr")
    assert "exchange backward: X ->" in shown and "split into a forward and a backward reaction" in shown


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("show schlogl --system-size 10", "schlogl is a preset"),
        ("plot run.zarr --system-size 10", "--system-size is for an SBML file"),
        ("verify run.zarr --system-size 10", "that --model names"),
        ("show model.xml --system-size many", "must be a number"),
        ("show schlogl --interpret a=finite", "--interpret is for an SBML file"),
        ("show model.xml --interpret exchange", "--interpret takes NAME=VALUE"),
        ("show model.bngl", "BioNetGen"),
        ("plot rules.txt", "BioNetGen"),
    ],
)
def test_refusals(file, cli, line, message):
    for name in ("model.bngl", "rules.txt"):
        Path(name).write_text("begin model\nend model\n")
    assert message in refusal(cli, line)
