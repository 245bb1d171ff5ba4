"""The burn-in and the length of a trajectory, where no stationary distribution is known."""

import re

import pytest

import gpuswitch as gs
from gpuswitch.sampler import kernels, pilot
from gpuswitch.sampler.kernels import KernelChoice, prepare
from tests.models.examples import MARKED_GENE
from tests.sampler.examples import GATE

# A cycle takes about 2 units of time, and Y forgets its start, which is far from its mean, in tau.
REGULATED = gs.Network(
    species={"Y": 0, "G": 0},
    reactions=[("-> Y", "20/tau"), ("Y ->", "leak*Y/tau"), ("-> G", "(1 - G)*(10 + Y)/(20 + Y/2)"), ("G ->", "G")],
    states=GATE,
    parameters={"tau": 1, "leak": 1},
)


@pytest.fixture(autouse=True)
def nothing_is_enumerable(monkeypatch):
    def give_up(_):
        raise kernels.NotEnumerable("for this test")

    monkeypatch.setattr(kernels.CompiledModel, "truncation", give_up)
    kernels.prepare_direct_kernel.cache_clear()
    yield
    kernels.prepare_direct_kernel.cache_clear()


@pytest.mark.parametrize("tau", [2, 50, 1000])
def test_the_burn_in_outlasts_the_slowest_species(tau):
    """After 12 times tau, the start's share in Y is 6e-6. The upper bounds keep the cost in proportion."""
    tables = prepare(REGULATED.replace(tau=tau).compile()).tables
    assert 12 * tau < 2 * tables.warmup < 200 * tau and tables.warmup < tables.cycles


def test_what_the_pilot_finds_depends_on_the_model_alone_and_gives_way_to_the_user():
    first = prepare(REGULATED.compile()).tables.to_parts()[0]
    kernels.prepare_direct_kernel.cache_clear()
    assert prepare(REGULATED.compile()).tables.to_parts()[0] == first
    tables = prepare(REGULATED.compile(), KernelChoice(warmup=7, cycles_per_trajectory=33, max_events=999)).tables
    assert (tables.warmup, tables.cycles, tables.max_events) == (7, 33, 999)


def test_a_network_that_never_settles_is_refused(monkeypatch):
    monkeypatch.setattr(pilot, "BUDGET", 1e7)
    with pytest.raises(gs.InputError, match=r"still remembers its start after .* set warmup and cycles_per_trajectory"):
        prepare(REGULATED.replace(leak=0).compile())


def birth_death_gene(births, deaths):
    """Return a gene that is slowed while L is over 1. L is born and dies at these rates, by its value."""
    up, down = (" else ".join(f"{rate} if L == {i}" for i, rate in enumerate(each)) for each in (births, deaths))
    reactions = [("-> L", f"{up} else 0"), ("L ->", f"{down} else 0")]
    return gs.Network({"L": 0, "G": 0}, [*reactions, ("-> G", "(1 - G)*(0.1 if L > 1 else 1)"), ("G ->", "G")], GATE)


TWO_GROUPS = gs.Network(  # a token flickers between A and B, or between C and D
    species={"A": 1, "B": 0, "C": 0, "D": 0, "G": 0},
    reactions=[
        *((f"{a} -> {b}", a) for a, b in ("AB", "BA", "CD", "DC")),
        ("B -> C", "1e-7*B"),
        ("C -> B", "1e-7*C"),
        ("-> G", "(1 - G)*(A + B + 0.1*(C + D))"),
        ("G ->", "G"),
    ],
    states=GATE,
)
TOO_SLOW = {
    "a slow species": (REGULATED.replace(tau=1e13), "Y"),
    "a mark that flips in one state": (gs.Network(**MARKED_GENE).replace(flip=1e-8), "M"),
    "two groups that each flicker": (TWO_GROUPS, "[BC]"),
    "one reaction with one slow step": (birth_death_gene([1, 1e-7, 1], [0, 1, 1e-7, 1]), "L"),
}


@pytest.mark.parametrize(("network", "species"), TOO_SLOW.values(), ids=TOO_SLOW)
def test_reaction_too_slow_for_any_burn_in_is_refused_unless_warmup_is_set(network, species):
    with pytest.raises(gs.InputError, match=rf"{species} changes .* once in .* too seldom for the pilot") as raised:
        prepare(network.compile())
    warmup = int(re.search(r"set warmup=(\d+)", str(raised.value))[1])
    assert prepare(network.compile(), KernelChoice(warmup=warmup)).tables.warmup == warmup


def create_bistable_regulator(bystander_count):
    """X starts in its low regime, which it leaves once in 2e5 cycles for a high one that lasts far longer."""
    names = [f"Y{index}" for index in range(bystander_count)]
    reactions = [reaction for name in names for reaction in ((f"-> {name}", "2"), (f"{name} ->", f"0.1*{name}"))]
    reactions += [("-> X", "6 + 80*X**8/(32**8 + X**8)"), ("X ->", "X"), ("-> G", "(1 - G)*(1 + X/10)")]
    reactions += [("G ->", f"G*({' + '.join(names)})/{20 * bystander_count}")]
    return gs.Network(dict.fromkeys(names, 20) | {"X": 6, "G": 0}, reactions, GATE)


def create_locking_promoter(unlocking_rate):
    """A regime that exists only by noise: L = 3 is entered through two brief steps, and slows the gene tenfold."""
    return birth_death_gene([0.02, 0.02, 0.02], [0, 1, 1, unlocking_rate])


@pytest.mark.parametrize("bystander_count", [1, 7])
def test_unvisited_regime_is_refused_with_any_number_of_species(bystander_count):
    with pytest.raises(gs.InputError, match=r"another regime, around .*X = ([6-9]\d|1\d\d),.* set warmup="):
        prepare(create_bistable_regulator(bystander_count).compile())


def test_burn_in_outlasts_unvisited_regime_of_affordable_lifetime():
    """The locked promoter lasts 1e4 units of time, and a cycle takes 11 there."""
    assert prepare(create_locking_promoter(1e-4).compile()).tables.warmup > 7 * 1e4 / 11


def test_improbable_extinction_is_not_refused():
    reactions = [("X -> 2 X", "X"), ("X ->", "X*X/100"), ("-> G", "(1 - G)*(1 + X/100)"), ("G ->", "G")]
    (doubt,) = prepare(gs.Network({"X": 100, "G": 0}, reactions, GATE).compile()).doubts
    assert "another regime, around X = 0" in doubt


def test_a_mark_within_reach_is_waited_for():
    """False alarm 1e-5. A burn-in that missed the mark would give 1.0."""
    run = gs.sample(gs.Network(**MARKED_GENE).replace(flip=1e-3), 1e7, seed=1, progress=False)
    assert run.attrs["warnings"] == [] and run.attrs["warmup"] > 1000
    assert abs(run.mean_dwell.values[0] - 20 / 11) < 4.8 * run.mean_dwell_stderr.values[0] < 0.1


@pytest.mark.parametrize("rate", [1e-2, 2e-3, 3e-4])
def test_a_slow_step_that_a_few_trajectories_have_crossed_is_waited_for(rate):
    """The two halves of L's range exchange in 1/rate units of time, and a mean cycle takes 3.6.

    After 7 such times, the start has a share of under 1e-3.
    """
    prepared = prepare(birth_death_gene([1, rate, 1], [0, 1, rate, 1]).compile())
    assert prepared.doubts == () and prepared.tables.warmup * 3.6 > 7 / rate


def test_a_rare_reaction_that_is_soon_forgotten_raises_no_doubt():
    keywords = {name: value for name, value in REGULATED.to_dict().items() if name != "kind"}
    keywords["reactions"].append(("-> 5 Y", 1e-9))
    assert prepare(gs.Network(**keywords).compile()).doubts == ()


def test_a_burn_in_of_the_users_own_is_checked_too():
    (doubt,) = prepare(gs.Network(**MARKED_GENE).compile(), KernelChoice(warmup=100)).doubts
    assert "too seldom for a warmup of 100" in doubt
