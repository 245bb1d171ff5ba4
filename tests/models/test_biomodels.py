"""Published switches, as BioModels has them."""

import numpy as np
import pytest

import gpuswitch as gs
from tests.helpers import outside
from tests.models.sbml_files import equations_of, rates_of


def biomodel(number, **options):
    pytest.importorskip("libsbml")
    return gs.read_model(outside(f"outside/biomodels/BIOMD{number:010}.xml"), **options)


def test_gardners_toggle_and_its_inducer():
    toggle = biomodel(507, system_size=1, states={"u": "U >= 100", "v": "V >= 10 and U <= 2"})
    assert equations_of(toggle) == ["-> species_1", "species_1 ->", "-> species_2", "species_2 ->"]
    assert rates_of(toggle.replace(U=7, V=3)) == pytest.approx([156.25 / (1 + 3**2.5), 7, 15.6 / 8, 3])
    induced = toggle.replace(U=7, IPTG=toggle.parameter_5)
    assert rates_of(induced)[2] == pytest.approx(15.6 / (1 + 7 / 2**2.0015))


def test_markevichs_cycle_in_both_forms():
    lumped = biomodel(27, system_size=1).replace(M=300, Mp=90, Mpp=110)
    kinase = 1 + 300 / 50 + 90 / 500
    phosphatase = 1 + 110 / 22 + 90 / 18 + 300 / 78
    assert rates_of(lumped) == pytest.approx([3 / kinase, 135 / kinase, 42 / phosphatase, 30 / phosphatase])
    elementary = biomodel(26, system_size=1)
    assert len(elementary.species) == 11 and len(elementary.reactions) == 16
    assert rates_of(elementary, M_MAPKK=4)[:2] == pytest.approx([0.02 * 500 * 50, 4])


def test_placeholders_of_schlogls_model_and_of_a_toggle():
    assert equations_of(biomodel(485)) == ["-> X", "X ->", "-> X", "X ->"]
    toggle = biomodel(483).replace(Da=1, Db=1)
    assert equations_of(toggle)[:2] == ["-> Pa", "-> Pb"] and rates_of(toggle)[:2] == [100, 100]


def test_mutual_inhibition_omits_the_reactions_of_its_quasi_steady_enzyme():
    network = biomodel(310, system_size=100, changes={"S": 150})
    assert set(equations_of(network)) == {"-> R", "R ->"}
    assert rates_of(network)[0] == pytest.approx(network.k0 * 100) and sum(rates_of(network)) > 150 * network.k1 * 0.99


def test_wilhelms_system_has_its_upper_steady_state():
    """The rate equations rest at X = 6 and Y = 4.5."""
    network = biomodel(233, system_size=1e6).replace(X=6e6, Y=4.5e6)
    drift = np.array(rates_of(network)) @ network.compile().program.changes
    assert np.abs(drift).max() < 10 and min(rates_of(network)) > 1e6
    assert network.replace(k1=4) == network.replace(r1_k1=4)
