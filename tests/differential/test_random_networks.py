"""Random networks against a dense solve. `python -m bench.differential` is the long version."""

import numpy as np
import pytest

from tests.differential.dense import DenseNetwork
from tests.differential.judging import RIGHT, WARNED, WRONG, Answer, Truth, verdicts_on
from tests.differential.random_networks import EXTRAS, POPULATIONS, random_network
from tests.models.examples import MARKED_GENE

SEEDS = range(24)


@pytest.mark.parametrize("seed", SEEDS)
def test_each_way_is_right_or_says_why_not(seed):
    """False alarm 1e-6 for each network. One with a single regime and nothing slow must get an answer."""
    description, verdicts = verdicts_on(seed)
    assert not {way: each.detail for way, each in verdicts.items() if each.outcome == WRONG}, description
    if description.startswith(("immigration, nothing", "bursts, nothing")):
        assert {each.outcome for each in verdicts.values()} == {RIGHT}


def test_warned_answer_that_differs_from_solver_is_wrong():
    truth = Truth(MARKED_GENE, flip=1e-6)
    truth.solved = Answer(np.array([20 / 11, 1]), np.zeros(2))
    assert truth.judge(Answer(np.array([1.022, 1]), np.full(2, 0.006), "a doubt")).outcome == WRONG


def test_the_seeds_have_every_feature():
    parts = {part for seed in SEEDS for part in random_network(seed)[0].split(", ")}
    assert parts == {*POPULATIONS, *EXTRAS, "gene", "thresholds"}


def test_the_dense_solve_has_a_known_answer_and_knows_its_horizon():
    dense = DenseNetwork(**MARKED_GENE)
    assert dense.means(1e30).dwells == pytest.approx((20 / 11, 1), rel=1e-12)
    assert dense.means(100).dwells == pytest.approx((1, 1), rel=1e-3)


@pytest.mark.parametrize(
    ("flip", "answer", "outcome"),
    [
        (1e-6, Answer(np.array([20 / 11, 1]), np.zeros(2)), RIGHT),
        (1e-6, Answer(np.array([20 / 11 + 1e-6, 1]), np.zeros(2)), WRONG),
        (1e-6, Answer(np.array([1.022, 1]), np.full(2, 0.006)), WRONG),
        (1e-6, Answer(np.array([1.08, 1]), np.full(2, 0.006), "a doubt"), WARNED),  # as in SHORT_RUN cycles
        (1e-6, Answer(np.array([1.4, 1]), np.full(2, 0.006), "a doubt"), WRONG),
        (1e-15, Answer(np.array([20 / 11, 1]), np.zeros(2)), WRONG),  # no run would ever see the mark
        (1e-15, Answer(np.array([1.0, 1]), np.zeros(2)), WRONG),  # but the long run does
    ],
)
def test_a_silent_wrong_answer_is_caught(flip, answer, outcome):
    assert Truth(MARKED_GENE, flip=flip).judge(answer).outcome == outcome
