"""The tables of any chain say what its rates do, and the kernels obey them to the last bit."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuswitch as gs
from gpuswitch.chains.finite import FiniteChain
from gpuswitch.sampler.alias_tables import alias_tables, handles_of
from gpuswitch.sampler.batch import Batch
from tests import reference
from tests.helpers import log_uniform
from tests.sampler.examples import fork_chain, long_chain, random_chain
from tests.sampler.scripts import Script

PROBABILITY_ERROR = 1e-12  # relative, of an exit: the bound that the docs state


def exits_of(tables, handle):
    """Return the exact probability that the tables give to each successor of a configuration, by its handle."""
    width = 2 ** (handle % 32 + 64)
    shares = Counter()
    for slot in range(2 ** (32 - handle % 32)):
        high, below, above, _ = tables.rows[handle // 64 + slot].tolist()
        threshold = (high << 64 | int(tables.low_words[handle // 64 + slot])) - slot * width
        assert 0 <= threshold <= width
        shares[below] += Fraction(threshold, 2**96)
        shares[above] += Fraction(width - threshold, 2**96)
    return +shares


def assert_tables_hold(chain, configurations):
    tables = alias_tables(chain)
    handles, _ = handles_of(chain)
    for index in configurations:
        row = chain.rates[[index]]
        handle = int(handles[index])
        wanted = dict(zip(handles[row.indices].tolist(), row.data / row.sum(), strict=True))
        found = {target: float(share) for target, share in exits_of(tables, handle).items()}
        assert found == pytest.approx(wanted, rel=PROBABILITY_ERROR, abs=0)
        mean_life = float(tables.rows.view("f4")[handle // 64, 3]) * tables.time_unit / math.log(2)
        assert mean_life * row.sum() == pytest.approx(1, rel=6e-8)


def star(rates):
    """Return a chain whose first configuration has exits at these rates, which all lead straight back."""
    matrix = np.zeros((len(rates) + 1,) * 2)
    matrix[0, 1:] = rates
    matrix[1:, 0] = 1
    return FiniteChain(matrix, 1)


@settings(max_examples=150)
@given(st.lists(log_uniform(1e-15, 1) | st.sampled_from([1, 0.5, 1 / 3, 1e-15]), min_size=1, max_size=70))
def test_each_exit_has_its_probability(rates):
    assert_tables_hold(star(rates), [0, 1])


@pytest.mark.parametrize("exits", [1023, 1024, 1025, 1026])
@pytest.mark.parametrize("decades", [0, 1, 12])
def test_a_thousand_exits(exits, decades):
    assert_tables_hold(star(10 ** -np.random.default_rng(exits).uniform(0, decades, exits)), [0])


def test_random_chains_and_a_long_one():
    for seed in range(10):
        assert_tables_hold(random_chain(seed, 30, 40, decades=14), range(30))
    assert_tables_hold(long_chain(20_000), [0, 1, 9_999, 10_000, 15_432, 19_999])


@pytest.mark.parametrize("half", [0, 1])
@pytest.mark.parametrize("others", [[1], [0.25, 0.75], [1 / 40] * 40], ids=len)
def test_an_exit_of_1e_15_is_taken_at_its_own_rate(run, others, half):
    """The exit lies at the low end of its configuration's draws. Its rate is moved to either side of a known draw."""
    seed = Script(half, draw=round(1e-15 * 2**64))
    high, low = reference.Event(seed, 0, half).words(reference.CHOOSING)
    for factor in (1 - 1e-9, 1 + 1e-9):
        tables = fork_chain([factor * (high << 32 | low) / 2**96, *others], half)
        exit_taken = run(Batch(tables, seed, 0, 1)).events - half - 3
        assert (exit_taken == 0) == (factor > 1)


@pytest.mark.parametrize("seed", range(3))
def test_random_schemes_follow_their_exact_distribution(seed):
    """Each verdict has a false-alarm rate of 1e-3, and the same run fails against rates that are a little off."""
    rates = random_chain(seed, 12, 9).rates.toarray()
    states = {"a": list(range(5)), "b": list(range(5, 12))}
    scheme, other = (gs.Scheme.from_matrix(q - np.diag(q.sum(axis=1)), states) for q in (rates, 1.02 * rates))
    run = gs.sample(scheme, 5e6, seed=seed, backend="cpu", progress=False)
    assert gs.verify(run).passed and not gs.verify(run, other).passed
