"""Escape routes and regimes that the default coordinate does not see. Bystanders keep the solver from helping."""

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.splitting import checkpoint, plan
from tests.differential.judging import RIGHT, WRONG
from tests.differential.rare_networks import (
    create_gate_network,
    create_promoter_network,
    create_second_route_network,
    judge_switching_rates,
)

SECOND_ROUTE = create_second_route_network(threshold=24, x_limit=36, is_repressor=False)
NETWORKS = {
    "three-step promoter": create_promoter_network(step_count=3, forward_rate=0.02),
    "activator": SECOND_ROUTE,
    "repressor": create_second_route_network(threshold=2, x_limit=36, is_repressor=True),
    "repressor that must stay absent": create_second_route_network(threshold=1, x_limit=30, is_repressor=True),
    "slow gate": create_gate_network(opening_rate=0.01, closing_rate=5e-4, x_limit=8),
}


@pytest.fixture
def without_route_search(monkeypatch):
    monkeypatch.setattr(plan, "add_other_routes", lambda _scouts, _stay, source, climb, _slow: (source, climb.arrivals))


@pytest.mark.parametrize("name", NETWORKS)
def test_mean_dwells_match_dense_solve(name):
    verdict = judge_switching_rates(NETWORKS[name], has_bystanders=True, seed=1, precision=0.2)
    assert verdict.outcome == RIGHT, verdict.detail


def test_missed_route_is_judged_wrong_and_withheld_by_solver_check(without_route_search, monkeypatch):
    keywords = create_second_route_network(threshold=36, x_limit=52, is_repressor=False)
    with pytest.warns(gs.AccuracyWarning, match="times the exact mean dwell"):
        rates = gs.switching_rates(gs.Network(**keywords), 0.2, seed=1, progress=False)
    assert rates.mean_dwell.isnull().all()
    monkeypatch.setattr("gpuswitch.splitting.rates._solve_means", lambda _model: ())
    assert judge_switching_rates(keywords, has_bystanders=False, seed=1, precision=0.2).outcome == WRONG


def test_walker_count_is_bounded_on_poor_levels(without_route_search, monkeypatch):
    monkeypatch.setattr(checkpoint, "MAX_WALKER_COUNT", 10**6)
    with pytest.warns(gs.AccuracyWarning, match="outgrown their memory limit"):
        rates = gs.switching_rates(gs.Network(**SECOND_ROUTE), 0.2, seed=1, progress=False)
    assert rates.mean_dwell.isnull().all()


def test_route_with_step_too_rare_to_split_is_withheld():
    keywords = create_promoter_network(step_count=4, forward_rate=0.02)
    keywords["reactions"][8] = "G3 -> G4", "1e-7*G3"
    with pytest.warns(gs.AccuracyWarning, match=r"also left along .*\(G3 -> G4\) on that route is too rare to split"):
        rates = gs.switching_rates(gs.Network(**keywords), 0.2, seed=1, progress=False)
    assert rates.mean_dwell.isnull().all()


def create_catalysed_network(catalyst_mean):
    """X rarely gets to 60. Its catalyst C replicates itself, so it can die out."""
    reactions = [("C -> 2 C", "C"), ("C ->", f"C*C/{catalyst_mean}"), ("-> X", "20 + 5*C/(1 + C)"), ("X ->", "X")]
    return gs.Network({"X": 25, "C": catalyst_mean}, reactions, {"low": "X <= 25", "high": "X >= 60"})


@pytest.mark.parametrize(("catalyst_mean", "cause"), [(1, "C dies out for good"), (15, "C = 0, from where it never")])
def test_extinction_before_switch_is_withheld(catalyst_mean, cause):
    with pytest.warns(gs.AccuracyWarning, match=cause):
        rates = gs.switching_rates(create_catalysed_network(catalyst_mean), 0.2, seed=1, progress=False)
    assert np.isnan(rates.mean_dwell).all()
