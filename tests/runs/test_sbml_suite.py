"""A few of the outside suite's cases. bench/dsmts.py runs them all."""

import pytest

import gpuswitch as gs
from bench.dsmts import model_file, try_case
from tests.helpers import outside


@pytest.mark.parametrize("case", ["00010", "00019", "00030"], ids=["concentration", "rule", "dimers"])
def test_a_case_passes(case):
    """False alarm 1e-4 each."""
    assert try_case(outside("outside/dsmts"), case, 10_000).passed


def test_a_wrong_rate_fails_and_an_event_is_refused():
    folder = outside("outside/dsmts")
    network = gs.read_model(model_file(folder, "00030"))
    assert not try_case(folder, "00030", 10_000, network.replace(k1=1.02 * network.k1)).passed
    with pytest.raises(gs.InputError, match="it has an event"):
        gs.read_model(model_file(folder, "00028"))
