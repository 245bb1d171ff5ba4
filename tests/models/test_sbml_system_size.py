import pytest

import gpuswitch as gs
from gpuswitch.models.keywords import model_from_keywords
from tests.models.sbml_files import File, libsbml, rates_of


@pytest.fixture
def file():
    """C has a concentration of 0.26 in a size of 2, and the boundary species S one of 0.003."""
    file = File(2, 4)
    file.model.removeReaction("decay")
    file.model.removeSpecies("X")
    file.species("C", InitialConcentration=0.26, HasOnlySubstanceUnits=False)
    file.species("S", InitialConcentration=0.003, HasOnlySubstanceUnits=False, BoundaryCondition=True)
    return file


def test_counts_are_rounded_and_a_propensity_is_the_size_times_the_law(file):
    file.reaction("birth", {"S": 1}, {"C": 1}, "cell * k * S / (1 + C^2)")
    file.species("twice", HasOnlySubstanceUnits=False)
    file.add("AssignmentRule", Variable="twice", Math="2 * C")
    file.parameter("level")
    file.add("AssignmentRule", Variable="level", Math="C")
    network = file.read(system_size=30)
    assert network.species == {"C": 16} and network.derived["S"] == pytest.approx(0.18)
    assert rates_of(network) == pytest.approx([30 * 2 * 0.5 * 0.003 / (1 + (16 / 60) ** 2)])
    start = gs.ensemble(network, [0], 2).count_mean.sel(species=["twice", "level"], time=0)
    assert start.values == pytest.approx([32, 16 / 60])


def test_the_size_is_a_parameter_that_the_counts_follow(file):
    file.reaction("loss", {"C": 1}, {}, "cell * k * C * S")
    network = file.read(system_size=30)
    assert network.replace(system_size=70) == file.read(system_size=70)
    assert model_from_keywords(network.to_dict()).replace(cell=3).species == {"C": 23}
    assert network.replace(C=5).replace(system_size=70).species == {"C": 5}


def test_start_that_rounds_to_zero_is_rejected_unless_a_reaction_can_produce_it(file):
    file.reaction("loss", {"C": 1}, {}, "C")
    file.reaction("divide", {}, {"C": 1}, "k * C")
    with pytest.raises(gs.InputError, match=r"C starts at 0\.26 molecules, which rounds to 0.*--set C=1"):
        file.read(system_size=0.5)
    assert file.read(system_size=0.5, changes={"C": 1}).species == {"C": 1}
    file.reaction("birth", {}, {"C": 1}, "S")
    assert "rounded down to no molecules at the start: C" in file.read(system_size=0.5).notes


@pytest.mark.parametrize(
    ("molecules", "law", "falling"),
    [
        (2, "k * C^2", 0.5 * 52 * 51 / 200**2),
        (2, "C * k * C", 0.5 * 52 * 51 / 200**2),
        (2, "(C / k)^2", 4 * 52 * 51 / 200**2),
        (2, "square(C)", 52 * 51 / 200**2),
        (2, "k * C^2 + S * C * C", 0.503 * 52 * 51 / 200**2),
        (3, "k * C * pow(C, 2)", 0.5 * 52 * 51 * 50 / 200**3),
    ],
)
def test_powers_of_a_reactant_in_mass_action_become_falling_factorials(file, molecules, law, falling):
    file.add("FunctionDefinition", Id="square", Math="lambda(x, x^2)")
    file.reaction("join", {"C": molecules}, {}, law)
    network = file.read(system_size=100)
    assert rates_of(network) == pytest.approx([100 * falling]) and rates_of(network, C=molecules - 1) == [0]
    assert "falling factorials" in network.notes[-1]


@pytest.mark.parametrize(
    ("molecules", "law", "value"),
    [(1, "k", 0.5), (2, "k * C", 0.13), (2, "C^2 / (1 + C^2)", 0.0676 / 1.0676), (1, "C / (C + 0 * S)", 1)],
)
def test_any_other_law_is_kept_but_fires_only_with_its_reactants(file, molecules, law, value):
    file.reaction("loss", {"C": molecules}, {}, law)
    file.reaction("birth", {}, {"C": 1}, "C")
    network = file.read(system_size=100)
    assert rates_of(network)[0] == pytest.approx(100 * value)
    assert rates_of(network, C=molecules - 1)[0] == 0 and rates_of(network, C=molecules)[0] > 0
    assert network.notes[-1] == "given a rate of 0 wherever a reactant is missing: loss"


@pytest.mark.parametrize("total", ["1", "T"])
def test_a_count_may_pass_a_total_by_rounding_but_no_further(file, total):
    file.species("T", InitialConcentration=1, HasOnlySubstanceUnits=False, BoundaryCondition=True)
    file.reaction("activate", {}, {"C": 1}, f"k * ({total} - C) / (1.1 - C)")
    network = file.read(system_size=10.2)  # the total is 20.4 molecules
    assert rates_of(network, C=20)[0] > 0 and rates_of(network, C=21) == [0] and rates_of(network, C=22)[0] < 0


def test_file_with_falling_factorials_accepts_only_a_size_of_one():
    file = File()
    file.reaction("join", {"X": 2}, {}, "k * X * (X - 1) / 2")
    with pytest.raises(gs.InputError, match=r"join has X.*system_size=10 does not apply"):
        file.read(system_size=10)
    network = file.read(system_size=1)
    assert rates_of(network) == rates_of(file.read())
    with pytest.raises(gs.InputError, match="system_size cannot be changed"):
        network.replace(system_size=10)


def test_macroscopic_cubic_is_not_a_falling_factorial():
    file = File()
    file.reaction("grow", {}, {"X": 1}, "X * (X - 1) * (200 - X)")
    assert rates_of(file.read(system_size=10)) == pytest.approx([500, 10 * 100 * 99 * 100])


class TestRuleReactant:
    """2 M <-> D, with 5.1 monomers in total in a compartment of size 2."""

    @staticmethod
    def build_dimerization(form):
        file = File()
        file.model.removeReaction("decay")
        file.model.removeSpecies("X")
        file.parameter("T", 2.55)
        file.parameter("n", 2)
        file.species("D", InitialAmount=0, HasOnlySubstanceUnits=False)
        reactants = {} if form in ("modifier", "parameter") else {"M": 2}
        if form == "explicit":
            file.species("M", InitialAmount=5.1, HasOnlySubstanceUnits=False)
        elif form == "parameter":
            file.parameter("M")
            file.add("AssignmentRule", Variable="M", Math="T - 2 * D")
        elif form == "boundary total":
            file.species("total", InitialAmount=5.1, HasOnlySubstanceUnits=False, BoundaryCondition=True)
            file.rule_species("M", "total - 2 * D", HasOnlySubstanceUnits=False)
        else:
            file.rule_species("M", "T - n * D", HasOnlySubstanceUnits=False)
        file.reaction("bind", reactants, {"D": 1}, "cell * 10 * M^2")
        file.reaction("unbind", {"D": 1}, reactants, "cell * D")
        return file

    @pytest.mark.parametrize("size", [10, 20])
    @pytest.mark.parametrize("form", ["reactant", "modifier", "boundary total", "parameter"])
    def test_propensities_equal_those_of_an_explicit_species(self, form, size):
        network = self.build_dimerization(form).read(system_size=size)
        total = round(5.1 * size)
        for dimers in range(total // 2 + 1):
            monomers = total - 2 * dimers
            expected = [10 * monomers * (monomers - 1) / (2 * size), dimers]
            assert rates_of(network, D=dimers) == pytest.approx(expected, rel=1e-9, abs=0)

    @pytest.mark.parametrize("form", ["reactant", "boundary total"])
    @pytest.mark.parametrize("size", [10, 10.3])
    def test_mean_dwells_equal_those_of_an_explicit_species(self, form, size):
        states = {"free": "M >= 7", "bound": "M <= 1"}
        result, expected = (
            gs.exact(self.build_dimerization(name).read(states, system_size=size)) for name in (form, "explicit")
        )
        for state in states:
            assert result[state].mean() == pytest.approx(expected[state].mean(), rel=1e-9)

    @pytest.mark.parametrize("form", ["reactant", "parameter"])
    def test_system_size_is_required(self, form):
        with pytest.raises(gs.InputError, match=r"macroscopic mass action.*system_size"):
            self.build_dimerization(form).read()

    def test_start_above_the_total_is_rejected(self):
        with pytest.raises(gs.InputError, match="the rule for the reactant M gives -1 molecules"):
            self.build_dimerization("reactant").read(system_size=10, changes={"D": 26})

    @pytest.mark.parametrize("size", [None, 1])
    def test_zero_order_consumption_stops_at_the_total(self, size):
        file = File()
        file.rule_species("free", "120 - X")
        file.reaction("activate", {"free": 1}, {"X": 1}, "7")
        network = file.read(system_size=size)
        assert [rates_of(network, X=count)[1] for count in (119, 120)] == [7, 0]


class TestUnits:
    @staticmethod
    def build_nanomolar_file(litres, level=2):
        """X is made at 10 nM per unit time, decays at the rate 1, and starts at 20 nM."""
        file = File(level, 4 if level == 2 else 1)
        file.model.setVolumeUnits("litre")
        file.substance.setKind(libsbml.UNIT_KIND_MOLE)
        file.substance.setScale(-9)
        file.model.getCompartment("cell").setSize(litres)
        file.x.setInitialConcentration(20)
        file.x.setHasOnlySubstanceUnits(False)
        file.law("cell * X")
        file.reaction("birth", {}, {"X": 1}, "cell * 10")
        return file

    @pytest.mark.parametrize("level", [2, 3])
    def test_real_volume_is_converted(self, level):
        network = self.build_nanomolar_file(1e-15, level).read()
        assert network.species == {"X": 12} and rates_of(network) == pytest.approx([12, 6.02214076])

    def test_nominal_volume_requires_a_system_size_or_a_real_volume(self):
        file = self.build_nanomolar_file(1)
        with pytest.raises(gs.InputError, match=r"system_size \(--system-size\).* 0\.602 if cell is a femtolitre"):
            file.read()
        assert rates_of(file.read(system_size=1)) == [20, 10]
        assert rates_of(file.read(changes={"cell": 1e-15})) == pytest.approx([12, 6.02214076])

    def test_amounts_in_a_small_unit_need_no_volume(self):
        file = File()
        file.substance.setKind(libsbml.UNIT_KIND_MOLE)
        file.substance.setScale(-21)
        assert file.read().species == {"X": 60221}

    def test_inconsistent_units_are_not_converted(self):
        mixed_species, other_extent = self.build_nanomolar_file(1e-15), self.build_nanomolar_file(1e-15, level=3)
        mixed_species.species("Y", InitialAmount=1, SubstanceUnits="item")
        other_extent.model.setExtentUnits("mole")
        for file in (mixed_species, other_extent):
            with pytest.raises(gs.InputError, match=r"one substance unit.*system_size"):
                file.read()

    @pytest.mark.parametrize("unit", ["mole", "gram"])
    def test_integer_amounts_in_another_unit_require_a_system_size(self, unit):
        file = File()
        file.x.setSubstanceUnits(unit)
        with pytest.raises(gs.InputError, match="system_size"):
            file.read()

    @pytest.mark.parametrize("level", [(2, 4), (3, 1)])
    def test_integer_amounts_with_no_declared_unit_are_molecules(self, level):
        file = File(*level)
        file.model.removeUnitDefinition("substance")
        network = file.read()
        assert rates_of(network) == [50] and "no declared unit: X" in network.notes[0]
        file.x.setInitialAmount(0)
        file.reaction("birth", {}, {"X": 1}, "1e-22")
        with pytest.raises(gs.InputError, match=r"may be in moles.*system_size"):
            file.read()


def test_the_power_of_a_modifier_stays(file):
    file.reaction("birth", {}, {"C": 1}, "C^2")
    assert rates_of(file.read(system_size=100)) == pytest.approx([100 * 0.26**2])


def test_both_ways_of_a_split_reaction_are_mass_action(file):
    file.species("D", InitialAmount=1)
    file.reaction("part", {"D": 1}, {"C": 2}, "D - k * C^2", reversible=True)
    assert rates_of(file.read(system_size=100)) == pytest.approx([100, 100 * 0.5 * 52 * 51 / 200**2])


class TestWithoutIt:
    def test_an_amount_that_is_not_whole_is_refused_with_the_size_of_a_femtolitre(self, file):
        file.reaction("loss", {"C": 1}, {}, "C")
        file.substance.setKind(libsbml.UNIT_KIND_MOLE)
        file.substance.setScale(-6)  # micromolar, in 2 litres
        with pytest.raises(gs.InputError, match=r"C starts at .* 0\.52,.*system_size.* 301 if cell is a femtolitre$"):
            file.read()
        volume = file.add("UnitDefinition", Id="volume").createUnit()
        volume.setKind(libsbml.UNIT_KIND_METRE)
        volume.setExponent(3)
        volume.setScale(-6)  # 2 cubic micrometres
        with pytest.raises(gs.InputError, match=r"3\.01e17 if cell is a femtolitre, and 6\.02e17 at its own 2e-15"):
            file.read()

    def test_concentrations_with_no_declared_unit_are_rejected(self):
        file = File()
        file.model.removeUnitDefinition("substance")
        file.x.setInitialConcentration(50)
        with pytest.raises(gs.InputError, match=r"X is a concentration.*system_size.*1 if they are molecules$"):
            file.read()
        assert file.read(system_size=1).species == {"X": 100}

    def test_macroscopic_mass_action_is_rejected(self):
        file = File()
        file.reaction("join", {"X": 2}, {}, "k * X^2")
        with pytest.raises(gs.InputError, match=r"join has the X.*macroscopic mass action.*system_size"):
            file.read()
        assert rates_of(file.read(system_size=1)) == [50, 4950]

    def test_falling_factorial_identifies_molecules_in_any_unit(self):
        file = File()
        file.reaction("join", {"X": 2}, {}, "k * X * (X - 1) / 2")
        assert file.read().notes == ()
        file.substance.setKind(libsbml.UNIT_KIND_MOLE)
        file.substance.setScale(-21)
        network = file.read()
        assert rates_of(network) == [50, 2475] and "amounts are numbers of molecules" in network.notes[0]

    def test_a_rate_without_reactants_points_to_it(self):
        file = File()
        file.x.setInitialAmount(0)
        file.law("k + X")
        with pytest.raises(gs.InputError, match=r"can fire without its reactants.*system_size"):
            file.read()


@pytest.mark.parametrize(
    ("size", "message"),
    [(0, "positive"), (-1, "positive"), ("big", "a number"), (float("inf"), "finite"), (1e9, "smaller system_size")],
)
def test_a_bad_size(size, message):
    with pytest.raises(gs.InputError, match=message):
        File().read(system_size=size)
