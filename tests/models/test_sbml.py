from pathlib import Path

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.models.keywords import model_from_keywords, stored_model
from gpuswitch.recordings import simulation
from gpuswitch.runs.dataset import model_of
from tests.models.sbml_files import File, equations_of, rates_of


@pytest.fixture(params=[(2, 4), (3, 1), (3, 2)], ids=str)
def file(request):
    return File(*request.param)


def test_local_parameters_hide_global_ones(file):
    second = file.reaction("birth", {}, {"X": 2}, "k")
    file.add("LocalParameter" if file.model.getLevel() > 2 else "Parameter", second.getKineticLaw(), Id="k", Value=7)
    network = file.read({"low": "X < 20", "high": "X > 30"})
    assert rates_of(network) == [50, 7] and rates_of(network.replace(birth_k=3, k=1)) == [100, 3]
    assert network.compile().program.changes.tolist() == [[-1], [2]] and network.states == ("low", "high")


def test_a_symbol_stands_for_a_concentration_unless_it_says_otherwise(file):
    file.species("C", InitialConcentration=30, HasOnlySubstanceUnits=False)
    file.species("A", InitialConcentration=4)
    file.species("B", InitialAmount=10, HasOnlySubstanceUnits=False)
    for name in "CAB":
        file.reaction(f"loss_{name}", {name: 1}, {}, f"cell * {name}")
    network = file.read()
    assert network.species == {"X": 100, "C": 60, "A": 8, "B": 10} and rates_of(network) == [50, 60, 16, 10]


def test_boundary_constant_and_rule_species_are_all_reported(file):
    """False alarm 1e-3."""
    file.species("source", InitialAmount=0, BoundaryCondition=True)
    file.species("buffer", InitialAmount=2.5, BoundaryCondition=True, Constant=True)
    file.species("twice", HasOnlySubstanceUnits=False)
    file.add("AssignmentRule", Variable="twice", Math="X")  # a concentration, in a size of 2
    file.reaction("birth", {"source": 1}, {"X": 1, "buffer": 1}, "2 * buffer")
    result = gs.ensemble(file.read(), [0, 2], 1e4, seed=1)
    mean, deviation = (
        dict(zip(result.species.values, each[:, 1].values, strict=True))
        for each in (result.count_mean, result.count_std)
    )
    assert abs(mean["X"] - (10 + 90 / np.e)) < 3.3 * deviation["X"] / 100
    assert [mean[name] for name in ("source", "buffer", "twice")] == [0, 2.5, 2 * mean["X"]]
    assert [deviation[name] for name in ("source", "buffer", "twice")] == [0, 0, 2 * deviation["X"]]


def test_rules_functions_and_initial_assignments_in_any_order(file):
    file.add("FunctionDefinition", Id="hill", Math="lambda(k, X, k^2 / (X^2 + k^2))")  # its own k and X
    for name in ("a", "b", "first"):
        file.parameter(name)
    file.add("AssignmentRule", Variable="a", Math="b - 1")
    file.add("AssignmentRule", Variable="b", Math="X / 10")
    file.add("InitialAssignment", Symbol="first", Math="X")
    file.add("InitialAssignment", Symbol="X", Math="80 * k")
    file.law("first * hill(a, 2 + 2)")
    network = file.read()
    assert network.species == {"X": 40} and rates_of(network) == [pytest.approx(40 * 9 / 25)]
    later = network.compile().program.values(network.compile().program.rates, np.array([[50]]))
    assert later == pytest.approx(40 * 16 / 32)  # a rule follows X, and an initial assignment does not


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("log10(X) + ln(exponentiale) + log(2, 8)", 6),
        ("sqrt(X) + root(3, 8) + abs(-k)", 12.5),
        ("X - (k - 1) - -2", 102.5),
        ("(-2)^2 + 2^(-1) + X / (5 / k)", 14.5),
        ("1 / 2 * 3e-1 * exp(0)", 0.15),
        ("piecewise(1, X < 50, 2, X >= 50 && !(k == 1), 3)", 2),
        ("piecewise(1, X < 50 || k > 1, 3)", 3),
        (" + ".join(["X"] * 200), 2e4),
    ],
    ids=lambda value: str(value)[:20],
)
def test_mathematics(formula, value):
    file = File()
    file.law(formula)
    assert rates_of(file.read()) == [pytest.approx(value)]


def add_event(file):
    event = file.add("Event", Id="reset", UseValuesFromTriggerTime=True)
    file.add("Trigger", event, Math="X < 5", InitialValue=False, Persistent=True)
    file.add("EventAssignment", event, Variable="X", Math="100")


def reverse_with_no_backward_term(file):
    file.decay.setReversible(True)
    file.law("k * ln(X / 10)")


def call_in_a_circle(file):
    file.add("FunctionDefinition", Id="f", Math="lambda(x, g(x) + 1)")
    file.add("FunctionDefinition", Id="g", Math="lambda(x, f(x - 1))")
    file.law("f(X)")


def solve_for_k(file):
    file.k.setConstant(False)
    file.add("AlgebraicRule", Math="k * X - 1")


def define_in_a_circle(file):
    file.k.setConstant(False)
    file.add("AssignmentRule", Variable="k", Math="2 * k")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (add_event, r"an event \(reset\)"),
        (lambda file: file.law("delay(X, 1)"), "reaction decay: it depends on a delay"),
        (lambda file: file.law("X * time"), "reaction decay: it depends on time"),
        (lambda file: file.add("RateRule", Variable="k", Math="1"), "a rate rule for k"),
        (lambda file: file.add("AlgebraicRule", Math="k - 1"), "an algebraic rule"),
        (lambda file: file.add("Constraint", Math="X > 1"), "a constraint"),
        (reverse_with_no_backward_term, r"a reversible reaction \(decay\) with one net rate"),
        (call_in_a_circle, "reaction decay: the function f is recursive: it calls itself, by way of g"),
        (solve_for_k, "reaction decay: it has an algebraic rule for k"),
        (lambda file: file.decay.unsetKineticLaw(), r"\(decay\) with no kinetic law"),
        (lambda file: file.decay.getReactant(0).setStoichiometry(0.5), "stoichiometry of X"),
        (lambda file: file.law("sin(X)"), "reaction decay: it uses sin"),
        (lambda file: file.law("q * X"), "reaction decay: q is no species"),
        (lambda file: file.k.unsetValue(), "k has no value"),
        (lambda file: file.x.setInitialAmount(1e-15), "X starts at an amount of 1e-15"),
        (lambda file: file.reaction("other", {"Z": 1}, {}, "k"), "other has an unknown species, Z"),
        (define_in_a_circle, "k is defined by itself"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_a_network_cannot_express_is_refused_by_name(file, change, message):
    change(file)
    with pytest.raises(gs.InputError, match=f"model.xml: .*{message}"):
        file.read()


def test_what_only_level_3_version_1_has_is_refused():
    fast = File()
    converted = File()
    fast.decay.setFast(True)
    converted.model.setConversionFactor("k")
    for file, message in ((fast, "a fast reaction"), (converted, "a conversion factor")):
        with pytest.raises(gs.InputError, match=message):
            file.read()


def test_rules_and_functions_that_no_rate_uses_stop_nothing(file):
    plain = file.read()
    file.add("FunctionDefinition", Id="again", Math="lambda(x, again(x))")
    file.add("FunctionDefinition", Id="wave", Math="lambda(x, sin(x))")
    for name in ("phase", "clock", "root", "loop", "late"):
        file.parameter(name)
    file.species("tracer", InitialAmount=0.5)
    file.add("AssignmentRule", Variable="phase", Math="wave(time)")
    file.add("RateRule", Variable="clock", Math="1")
    file.add("RateRule", Variable="tracer", Math="X")
    file.add("AlgebraicRule", Math="root^2 - X")
    file.add("AssignmentRule", Variable="loop", Math="again(X)")
    file.add("AssignmentRule", Variable="late", Math="clock + 1")
    network = file.read()
    assert network == plain and network.notes[0].endswith("tracer, phase, clock, root, loop, late")
    with pytest.raises(gs.InputError, match="a condition uses tracer, but it has a rate rule for tracer"):
        file.read({"low": "tracer < 1", "high": "X > 200"})


def test_nor_do_values_that_no_rate_uses(file):
    plain = file.read()
    file.species("spare")
    file.parameter("endless", float("inf"))
    for name, formula in (("a", "2 * spare"), ("b", "1 / endless")):
        file.parameter(name)
        file.add("AssignmentRule", Variable=name, Math=formula)
    network = file.read()
    assert network == plain and network.notes[0].endswith("spare, a, b")


def test_a_rule_that_is_undefined_at_the_start_stops_no_time_course(file):
    file.parameter("ratio")
    file.add("AssignmentRule", Variable="ratio", Math="1 / (100 - X)")
    network = file.read(system_size=1)
    assert not network.derived and network.notes[-1].endswith("undefined at the start: ratio")
    assert "ratio" in file.read({"low": "ratio < 0.02", "high": "X > 90"}, system_size=1).derived


def test_faults_in_the_layout_of_a_diagram_stop_nothing():
    network = File(2, 4).read()
    layout = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false"'
    Path("drawn.xml").write_text(Path("model.xml").read_text().replace("<sbml ", f"<sbml {layout} "))
    assert gs.read_model("drawn.xml") == network


def test_functions_that_call_each_other_twice_are_written_out_once():
    file = File()
    file.add("FunctionDefinition", Id="f0", Math="lambda(x, x)")
    for level in range(1, 41):  # 2**40 calls
        file.add("FunctionDefinition", Id=f"f{level}", Math=f"lambda(x, f{level - 1}(f{level - 1}(x)))")
    file.law("f40(X)")
    assert rates_of(file.read()) == [100]


def test_reaction_id_stands_for_its_rate(file):
    file.reaction("birth", {}, {"X": 1}, "3 * decay")
    assert rates_of(file.read()) == [50, 150]


def test_missing_compartment_size_is_required_only_if_results_depend_on_it(file):
    file.model.getCompartment("cell").unsetSize()
    file.x.setHasOnlySubstanceUnits(False)
    file.law("cell * k * X")
    network = file.read()
    assert rates_of(network) == [50] and "size of 1" in network.notes[0]
    file.law("k * X")
    with pytest.raises(gs.InputError, match=r"cell has no size.*changes=\{'cell': 1\} \(--set cell=1\)"):
        file.read()
    assert rates_of(file.read(changes={"cell": 4})) == [12.5]


def test_reaction_that_changes_no_count_is_omitted(file):
    expected = file.read()
    file.species("S", InitialAmount=1, BoundaryCondition=True)
    file.reaction("buffer", {"S": 1}, {}, "0.3 - 0.1 * 3 * S", reversible=True)  # -6e-17 by rounding
    network = file.read()
    assert network.reactions == expected.reactions and network.notes == (
        "left out, since they change no count: buffer",
    )


def test_errors_name_the_reaction_id_after_replace_and_after_a_store_is_reopened(file):
    network = file.read()
    gs.ensemble(network, [0], 2, out="a.zarr")
    for model in (network, model_of(gs.load("a.zarr"))):
        with pytest.raises(gs.InputError, match=r"the rate of reaction decay \(X ->\) is negative"):
            model.replace(k=-1)
        assert model.compile().program.reaction_names == ("reaction decay (X ->)",)


class TestStoichiometry:
    @pytest.fixture(params=["initial assignment", "assignment rule", "stoichiometryMath"])
    def file(self, request):
        """The reaction `burst` makes 2*n molecules of X, with n = 2.5."""
        file = File(2, 4) if request.param == "stoichiometryMath" else File()
        file.parameter("n", 2.5)
        product = file.reaction("burst", {}, {"X": 1}, "k").getProduct(0)
        product.setId("burst_size")
        if request.param == "initial assignment":
            file.add("InitialAssignment", Symbol="burst_size", Math="2 * n")
        elif request.param == "assignment rule":
            file.add("AssignmentRule", Variable="burst_size", Math="2 * n")
        else:
            file.add("StoichiometryMath", product, Math="2 * n")
        return file

    def test_constant_formula_is_evaluated(self, file):
        assert equations_of(file.read()) == ["X ->", "-> 5 X"]

    def test_its_parameter_can_be_changed_only_on_reading(self, file):
        assert equations_of(file.read(changes={"n": 4})) == ["X ->", "-> 8 X"]
        with pytest.raises(gs.InputError, match=r"n cannot be changed.*stoichiometry.*--set n="):
            file.read().replace(n=4)
        with pytest.raises(gs.InputError, match="not a constant integer"):
            file.read(changes={"n": 1.2})

    def test_formula_of_a_count_is_rejected(self, file):
        file.model.getParameter("n").setConstant(False)
        file.add("AssignmentRule", Variable="n", Math="X")
        if file.model.getInitialAssignment("burst_size"):  # it reads the starting count, which is a constant
            assert equations_of(file.read()) == ["X ->", "-> 200 X"]
        else:
            with pytest.raises(gs.InputError, match="not a constant integer"):
                file.read()


class TestChanges:
    def test_they_equal_replace(self, file):
        file.x.setName("LacI")
        file.species("S", InitialAmount=2, BoundaryCondition=True)
        file.reaction("birth", {"S": 1}, {"X": 1}, "k * S")
        changes = {"LacI": 7, "S": 0.5, "k": 3}
        for size in (None, 10):
            expected = file.read(system_size=size).replace(**changes)
            assert file.read(system_size=size, changes=changes).to_dict() == expected.to_dict()

    @pytest.mark.parametrize(
        ("law", "start", "states", "changes", "expected_rate"),
        [
            ("k * X / (100 - X)", 100, None, {"X": 50}, 0.5),
            ("k * X", 0.5, None, {"X": 4}, 2),
            ("X / (k - 0.5)", 100, None, {"k": 1.5}, 100),
            ("k * X", 100, {"low": "X == 0 or X == 100", "high": "X >= 90"}, {"X": 4}, 2),
        ],
    )
    def test_they_apply_before_the_start_is_validated(self, law, start, states, changes, expected_rate):
        file = File()
        file.law(law)
        file.x.setInitialAmount(start)
        with pytest.raises(gs.InputError):
            file.read(states)
        assert rates_of(file.read(states, changes=changes)) == [expected_rate]

    @pytest.mark.parametrize(
        ("changes", "message"),
        [({"q": 1}, "unknown species or parameter"), ({"X": 0.5}, "no count"), ({"k": "a"}, "k must"), (3, "must map")],
    )
    def test_invalid_values_are_rejected(self, changes, message):
        with pytest.raises(gs.InputError, match=message):
            File().read(changes=changes)


def test_two_reactions_with_one_id_keep_their_own_laws():
    file = File()
    file.reaction("decay", {}, {"X": 1}, "7")
    assert rates_of(file.read()) == [50, 7]


class TestPlaceholders:
    def test_one_never_runs_out(self, file):
        file.species("nothing", InitialAmount=1)
        file.reaction("birth", {"nothing": 1}, {"X": 1}, "k")
        file.reaction("copy", {"nothing": 1, "X": 1}, {"X": 2}, "k * X")
        file.reaction("death", {"X": 1}, {"nothing": 1}, "k * X")
        for size in (None, 10):
            network = file.read(system_size=size)
            assert equations_of(network) == ["X ->", "-> X", "X -> 2 X", "X ->"]
            assert "empty side" in network.notes[-1] and network.notes[-1].endswith(": nothing")

    @pytest.mark.parametrize(
        ("start", "sbo_term", "interpret"), [(5, 291, None), (0, None, None), (5, None, {"s1": "placeholder"})]
    )
    def test_sbo_term_zero_amount_or_argument_identifies_one(self, file, start, sbo_term, interpret):
        file.species("s1", InitialAmount=start, **{"SBOTerm": sbo_term} if sbo_term else {})
        file.reaction("birth", {"s1": 1}, {"X": 1}, "k")
        network = file.read(interpret=interpret)
        assert equations_of(network) == ["X ->", "-> X"]
        with pytest.raises(gs.InputError, match=r"s1 cannot be changed.*--interpret s1=finite"):
            network.replace(s1=100)

    @pytest.mark.parametrize("size", [None, 1])
    def test_intermediate_with_zero_order_consumption_is_counted(self, size):
        """False alarm 1e-6."""
        file = File()
        file.model.removeReaction("decay")
        file.species("B", InitialAmount=60)
        file.species("C", InitialAmount=0)
        file.reaction("absorb", {"X": 1}, {"B": 1}, "X")
        file.reaction("eliminate", {"B": 1}, {"C": 1}, "10")
        network = file.read(system_size=size)
        result = gs.ensemble(network, [5], 1000, seed=1).sel(species="B", time=5)
        expected = 60 + 100 * (1 - np.exp(-5)) - 50
        assert result.count_mean.item() == pytest.approx(expected, abs=5 * result.count_mean_stderr.item())

        with pytest.raises(gs.InputError, match=r"eliminate .* at B = 0.*--interpret B=finite.*B=placeholder"):
            gs.ensemble(network, [100], 10, seed=1)
        finite = gs.ensemble(file.read(system_size=size, interpret={"B": "finite"}), [100], 10, seed=1)
        assert finite.count_mean.sel(species=["B", "C"], time=100).values.tolist() == [0, 160]

    @pytest.mark.parametrize(
        ("interpret", "message"),
        [
            ({"X": "placeholder"}, "a kinetic law reads its amount"),
            ({"X": "reversible"}, "placeholder"),
            ({"decay": "finite"}, "irreversible"),
            ({"q": "finite"}, "unknown reaction or species id"),
            ("X", "must map"),
        ],
    )
    def test_invalid_interpretation_is_rejected(self, interpret, message):
        with pytest.raises(gs.InputError, match=message):
            File().read(interpret=interpret)

    def test_a_species_that_a_rate_reads_by_way_of_a_rule_is_none(self, file):
        file.species("pool", InitialAmount=5)
        file.parameter("supply")
        file.add("AssignmentRule", Variable="supply", Math="2 * pool")
        file.reaction("birth", {"pool": 1}, {"X": 1}, "supply")
        assert equations_of(file.read()) == ["X ->", "pool -> X"]

    def test_nor_is_a_second_reactant_or_a_product_that_piles_up(self, file):
        file.species("ATP", InitialAmount=5)
        file.species("P", InitialAmount=0)
        file.reaction("use", {"X": 1, "ATP": 1}, {"P": 1}, "k * X")
        network = file.read()
        assert equations_of(network) == ["X ->", "X + ATP -> P"] and not network.notes


class TestNames:
    @pytest.fixture
    def file(self):
        file = File()
        file.x.setName("LacI")
        file.k.setName("loss")
        for identifier, name in (("s2", "NF-kB"), ("s3", "twin"), ("s4", "twin"), ("s5", "X"), ("s6", "max")):
            file.species(identifier, InitialAmount=1, Name=name)
        birth = file.reaction("birth", {}, {"X": 1}, "k1 * s2")
        file.add("LocalParameter", birth.getKineticLaw(), Id="k1", Value=7)
        return file

    def test_in_conditions_they_give_the_network_that_ids_give(self, file):
        by_name = file.read({"low": "LacI < 2*loss", "high": "max(LacI, max) >= 200 + 'NF-kB'"})
        assert by_name == file.read({"low": "X < 2*k", "high": "max(X, s6) >= 200 + s2"})
        assert by_name.notes[0].endswith("the ids of something else: s5 (X)")

    @pytest.mark.parametrize(
        ("condition", "message"),
        [
            ("twin > 200", "the name twin is ambiguous; write s3 or s4"),
            ("NF-kB > 200", 'in quotes, as "NF-kB", or write s2'),
            ("'TetR' > 200", "no species has the name 'TetR'"),
        ],
    )
    def test_an_unclear_one_is_refused(self, file, condition, message):
        with pytest.raises(gs.InputError, match=message):
            file.read({"low": "X < 2", "high": condition})

    def test_replace_takes_them_and_keeps_them(self, file):
        network = file.read()
        changed = network.replace(LacI=10).replace(loss=2, k1=3, **{"NF-kB": 0.5})
        assert changed == network.replace(X=10, k=2, birth_k1=3, s2=0.5) and rates_of(changed) == [20, 1.5]
        with pytest.raises(gs.InputError, match=r"X \(LacI\) is given twice"):
            network.replace(X=1, LacI=2)

    def test_one_condition_makes_two_states(self, file):
        network = file.read()._with_condition("LacI == 0")
        assert network.to_dict()["states"] == {"reached": "X == 0", "waiting": "not (X == 0)"}
        with pytest.raises(gs.InputError, match="the condition must compare counts"):
            network._with_condition("LacI + 1")


def test_start_that_other_formulas_use_can_be_changed_only_on_reading(file):
    file.parameter("total")
    file.add("InitialAssignment", Symbol="total", Math="X")
    file.law("k * X / total")
    for size in (None, 10):
        assert rates_of(file.read(system_size=size, changes={"X": 5}), X=2) == pytest.approx([0.2 * (size or 1)])
    with pytest.raises(gs.InputError, match=r"X cannot be changed.*starting amount in other formulas.*--set X="):
        file.read().replace(X=5)


def test_stored_annotations_with_copied_starts_still_allow_their_sweep_points(file):
    attributes = {"annotations": {"notes": ["a"], "names": {}, "reaction_labels": ["decay"], "copied_starts": ["X"]}}
    network = stored_model(file.read().to_dict(), {}, attributes)
    assert network.notes == ("a",) and network.replace(X=5).species == {"X": 5}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_however_it_is_saved(encoding):
    file = File()
    file.model.setName("d\xe9croissance")
    network = file.read()
    path = Path("model.xml")
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert gs.read_model(path) == network


@pytest.mark.parametrize(("length", "message"), [(0, "it is empty"), (700, r"line \d+")])
def test_a_file_that_was_cut_short(length, message):
    File().read()
    Path("cut.sbml").write_bytes(Path("model.xml").read_bytes()[:length])
    with pytest.raises(gs.InputError, match=rf"cut\.sbml: {message}"):
        gs.read_model("cut.sbml")


class TestStartingAmountsFollowTheParameters:
    @pytest.fixture
    def network(self, file):
        """X is 200 k, Y has a concentration of 15, and the boundary species S is 4 k."""
        file.add("InitialAssignment", Symbol="X", Math="200 * k")
        file.species("Y", InitialConcentration=15)
        file.species("S", BoundaryCondition=True)
        file.add("InitialAssignment", Symbol="S", Math="4 * k")
        file.reaction("feed", {"S": 1}, {"X": 1}, "10 * S")
        file.reaction("loss", {"Y": 1}, {}, "0")
        return file.read({"low": "X <= 35", "high": "X >= 45"})

    def test_a_parameter_or_a_compartment_changes_them(self, network):
        assert network.species == {"X": 100, "Y": 30, "S": 2}
        assert network.replace(k=1, cell=4).species == {"X": 200, "Y": 60, "S": 4}
        assert network.replace(k=1).replace(k=0.5) == network

    def test_a_boundary_amount_need_not_stay_whole(self, network):
        changed = network.replace(k=0.3)
        assert changed.derived["S"] == pytest.approx(1.2) and rates_of(changed) == pytest.approx([18, 12, 0])
        assert rates_of(changed.replace(k=1)) == pytest.approx([200, 40, 0])

    def test_a_count_must(self, network):
        with pytest.raises(gs.InputError, match=r"Y would start at .* = 31.5, which is no count"):
            network.replace(cell=2.1)

    def test_also_from_the_command_line_and_after_a_store_is_reopened(self, network, cli):
        cli("ensemble", "model.xml", "--set", "cell=4", "--times", "0,1", "--out", "a.zarr", "--no-plot")
        stored = gs.load("a.zarr")
        assert stored.count_mean.sel(time=0, species="Y") == 60 and stored.attrs["format_version"] == 3
        assert model_of(stored).replace(k=2).species == {"X": 400, "Y": 60, "S": 8}

    def test_a_store_that_lacks_the_formulas_is_still_of_this_model(self, network):
        keywords = {name: value for name, value in network.to_dict().items() if name != "initial_assignments"}
        without = model_from_keywords(keywords)
        gs.ensemble(without, [1], 10, out="a.zarr")
        assert gs.ensemble(network, [1], 20, out="a.zarr", resume=True).attrs["samples"] == 20
        # But a sweep of it would have other starting counts.
        gs.sweep(without, {"k": [1]}, "exact", out="b.zarr")
        with pytest.raises(gs.InputError, match="holds a sweep with another model"):
            gs.sweep(network, {"k": [1]}, "exact", out="b.zarr", resume=True)

    def test_a_fit_holds_the_counts_and_says_so(self, network, monkeypatch):
        monkeypatch.setattr(simulation, "SIMULATIONS", 19)
        recording = gs.record(network, 1000, seed=1)
        comparison = gs.compare(network, recording, fit="k", ordered=False)
        assert comparison.estimates["k"].determined and comparison.model.species["X"] == 100
        assert any("starting counts X = 100 are held" in note for note in comparison.notes)
