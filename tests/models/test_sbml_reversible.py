import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuswitch as gs
from gpuswitch.chains.expression_text import text_of
from gpuswitch.chains.expression_tree import evaluate
from gpuswitch.models.expressions import parse
from gpuswitch.models.sbml.algebra import Prover
from gpuswitch.models.sbml.reversible import split_law
from tests.models.sbml_files import File, equations_of, rates_of


def conversion(law, reversible=True, molecules=1):
    """A, from 12, turns into B, from 5. The inhibitor I is at 3."""
    file = File()
    file.model.removeReaction("decay")
    for name, amount in {"A": 12, "B": 5, "I": 3}.items():
        file.species(name, InitialAmount=amount)
    for name, value in {"kf": 3, "kr": 2, "K": 10, "zero": 0, "minus": -2}.items():
        file.parameter(name, value)
    file.reaction("turn", {"A": molecules}, {"B": 1}, law, reversible)
    file.reaction("use", {"B": 1}, {}, "B")
    return file


@pytest.mark.parametrize(
    ("law", "forward", "backward"),
    [
        ("kf * A - kr * B", 36, 10),
        ("-kr * B + kf * A", 36, 10),
        ("kf * A + minus * B", 36, 10),
        ("kf * A - zero * B", 36, 0),
        ("cell * (kf * A - kr * B)", 72, 20),
        ("-(kr * B - kf * A) * cell", 72, 20),
        ("minus * (B - A)", 24, 10),
        ("(kf * A / K - kr * B / K) / (1 + A / K + B / K)", 3.6 / 2.7, 1 / 2.7),
        ("kf * A * (1 - B / (A * K)) / (K + A)", 36 / 22, 1.5 / 22),
        ("kf * A / (K + A) - kr * B / (K + B)", 36 / 22, 10 / 15),
        ("(kf + I) * A - kr * B - I * B", 72, 25),
        ("kf * (A - B / K) + I * (A - B)", 72, 16.5),
        ("(I - 5)^2 * (A - B)", 48, 20),
    ],
)
def test_a_forward_term_minus_a_backward_one_is_split(law, forward, backward):
    network = conversion(law).read()
    assert equations_of(network)[:2] == ["A -> B", "B -> A"]
    assert rates_of(network)[:2] == pytest.approx([forward, backward])
    assert rates_of(network, A=0, B=0)[:2] == [0, 0]
    assert network.notes == ("split into a forward and a backward reaction: turn",)


@pytest.mark.parametrize(
    "law",
    [
        "kf * A * (1 - I / K)",  # an inhibition
        "kf * (A - 2)",  # a threshold, which B has no part in
        "kf * A - kr * (20 - A)",  # a conserved total
        "kf * (20 - B) - kr * B",
        "(A - B) * (I - 2)",
        "(A - B) / (K - I)",
        "kf * ln(A / B)",
        "piecewise(A, A > B, -B)",
    ],
)
def test_any_other_net_rate_is_refused_by_name(law):
    with pytest.raises(gs.InputError, match=r"reversible reaction \(turn\) with one net rate"):
        conversion(law).read()


@pytest.mark.parametrize("law", ["kf * A / (K + A)", "kf * A * (A - 1) / 2", "(kf - kr) * A", "abs(A - B)"])
def test_a_law_with_no_backward_term_is_irreversible(law):
    network = conversion(law).read()
    assert network == conversion(law, reversible=False).read()
    assert "read as irreversible" in network.notes[0]


def test_a_falling_factorial_is_not_mistaken_for_a_difference():
    network = conversion("kf * A * (A - 1) / 2 - kr * B", molecules=2).read()
    assert equations_of(network)[:2] == ["2 A -> B", "B -> 2 A"] and rates_of(network)[:2] == [198, 10]


def test_a_law_that_is_never_positive_runs_backwards():
    network = conversion("-kr * B * A").read()
    assert equations_of(network)[0] == "B -> A" and rates_of(network)[0] == 120


@pytest.mark.parametrize("size", [None, 1])
def test_mass_action_net_rate_that_is_marked_irreversible_is_split(size):
    file = conversion("kf * A - kr * B", reversible=False)
    assert rates_of(file.read(system_size=size)) == [36, 10, 5]
    assert rates_of(file.read(system_size=size, interpret={"turn": "irreversible"})) == [26, 5]
    logistic = conversion("kf * A * (1 - B / K)", reversible=False).read(system_size=size)
    assert rates_of(logistic) == pytest.approx([18, 5])
    assert any("a run stops if the law turns negative: turn" in note for note in logistic.notes)


@pytest.mark.parametrize("reversible", [False, True])
def test_net_flux_with_a_factor_that_requires_the_product_is_split(reversible):
    assert rates_of(conversion("kf * B * (A - B)", reversible).read()) == [180, 75, 5]


def build_production(law, reversible):
    """The third reaction, `make`, produces B with this law."""
    file = conversion("A")
    file.reaction("make", {}, {"B": 1}, law, reversible)
    return file


REMAINDERS = [
    ("kf * (K - B)", 30, 15),
    ("kf * K - kf * B", 30, 15),
    ("I * (1 - B / K)", 3, 1.5),
    ("(K - B) / kr", 5, 2.5),
    ("kf * (A - B)", 36, 15),
    ("kf * I * (K - B) / (1 + B)", 15, 7.5),
    ("cell * (20 - 2 * B)", 40, 20),
]


@pytest.mark.parametrize(("law", "forward", "backward"), REMAINDERS)
def test_remainder_is_one_rate_if_irreversible_and_ambiguous_if_reversible(law, forward, backward):
    assert rates_of(build_production(law, reversible=False).read())[2:] == pytest.approx([forward - backward])
    file = build_production(law, reversible=True)
    with pytest.raises(gs.InputError, match=r"law of make is ambiguous.*'make': 'irreversible'.*make=reversible"):
        file.read()
    assert rates_of(file.read(interpret={"make": "irreversible"}))[2:] == pytest.approx([forward - backward])
    assert rates_of(file.read(interpret={"make": "reversible"}))[2:] == pytest.approx([forward, backward])


@pytest.mark.parametrize(
    ("law", "forward", "backward"),
    [
        ("cell * (kf * I - kr * B)", 18, 20),
        ("kf * (K - B) - kr * B", 15, 10),
        ("(kf * (K - B) - B) / kr", 7.5, 2.5),
        ("kf * B - B * B / K", 15, 2.5),
    ],
)
def test_production_minus_decay_is_ambiguous_if_irreversible(law, forward, backward):
    file = build_production(law, reversible=False)
    with pytest.raises(gs.InputError, match="law of make is ambiguous"):
        file.read(system_size=10)
    assert rates_of(file.read(interpret={"make": "reversible"}))[2:] == pytest.approx([forward, backward])


def test_production_minus_decay_is_split_if_reversible():
    assert rates_of(build_production("cell * (kf * I - kr * B)", reversible=True).read())[2:] == [18, 20]


def test_mean_dwell_of_a_conserved_total_matches_the_birth_death_formula():
    file = File(2, 4)
    file.x.setInitialAmount(50)
    file.law("X")
    file.reaction("activate", {}, {"X": 1}, "100 - X", reversible=True)
    network = file.read({"low": "X <= 50", "high": "X >= 75"}, interpret={"activate": "irreversible"})
    counts = np.arange(100.0)
    stationary = np.cumprod(np.append(1, (100 - counts[:-1]) / counts[1:]))
    expected = (np.cumsum(stationary) / ((100 - counts) * stationary))[50:75].sum()
    assert gs.exact(network)["low"].mean() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("law", "rates"), [("kf * free", [15]), ("kf * free - kr * B", [15, 10])])
def test_remainder_that_a_rule_defines_is_not_split(law, rates):
    file = build_production(law, reversible=True)
    file.rule_species("free", "K - B")
    assert rates_of(file.read())[2:] == rates


def test_a_split_keeps_the_noise():
    """At equilibrium the 17 molecules are binomial. One net rate would leave no variance. False alarm under 1e-6."""
    file = conversion("kf * A - kr * B")
    file.model.removeReaction("use")
    result = gs.ensemble(file.read(), [10], 2e4, seed=1).sel(species="A", time=10)
    assert result.count_mean.item() == pytest.approx(17 * 0.4, abs=0.075)
    assert result.count_std.item() ** 2 == pytest.approx(17 * 0.4 * 0.6, rel=0.055)


PARAMETERS = {"k": 3.0, "m": -2.0}
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "(-{} * {})", "({} ** 2 * {})", "({} if A > B else {})"]
LAWS = st.recursive(
    st.sampled_from(["A", "B", "k", "m", "1", "0.5"]),
    lambda laws: st.builds(str.format, st.sampled_from(FORMS), laws, laws),
    max_leaves=8,
)


@settings(max_examples=500, derandomize=True, deadline=None)
@given(LAWS)
def test_every_split_is_the_law_and_has_no_negative_term(text):
    counts = np.random.default_rng(1).integers(1, 9, (2, 40)).astype(float)
    values = {"A": counts[0], "B": counts[1], **PARAMETERS}

    def value_of(text):
        return np.broadcast_to(evaluate(parse("a law", text, values), values), 40)

    law = parse("a law", text, values)
    expected = value_of(text)
    np.testing.assert_allclose(value_of(text_of(law)), expected, rtol=1e-12, atol=1e-12)
    prover = Prover(PARAMETERS)
    is_defined = np.isfinite(expected)
    assert not (prover.sign(law) * expected[is_defined] < -1e-12).any()
    if split := split_law(law, prover):
        forward, backward = (value_of(text_of(each))[is_defined] for each in split)
        assert (forward >= 0).all() and (backward >= 0).all()
        np.testing.assert_allclose(forward - backward, expected[is_defined], rtol=1e-9, atol=1e-9)
