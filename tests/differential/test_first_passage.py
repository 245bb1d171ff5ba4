"""Random first-passage problems against a dense solve. `python -m bench.differential passage` is the long version."""

import pytest

import gpuswitch as gs
from tests.differential.judging import RIGHT, Verdict
from tests.differential.passage_networks import (
    FAMILIES,
    PassageProblem,
    judge_first_passage,
    list_errors,
    solve_reference,
)


@pytest.mark.parametrize("seed", [index * (len(FAMILIES) + 1) for index in range(len(FAMILIES))])
def test_each_family_is_right(seed):
    """Every second of these seeds has bystander species."""
    description, verdicts = judge_first_passage(seed)
    assert verdicts == {"first passage": Verdict(RIGHT)}, description


def test_reference_matches_the_branching_process_formula():
    reference = solve_reference(PassageProblem({"X": 3}, [("X -> 2 X", "2*X"), ("X ->", "X")], "X == 0", "X > 99"))
    assert reference.probability == pytest.approx(1 / 8, rel=1e-13)


def test_perturbed_rate_is_reported_as_wrong():
    reference = solve_reference(PassageProblem({"X": 5}, [("X ->", "X")], "X == 0"))
    errors = list_errors(gs.first_passage(gs.Network({"X": 5}, [("X ->", "1.0001*X")]), "X == 0"), reference)
    assert [error.split()[0] for error in errors] == ["mean", "std", "ppf(0.05)", "ppf(0.5)", "ppf(0.95)"]
