"""Small SBML files, built with libsbml."""

import numpy as np

import gpuswitch as gs
from tests.helpers import missing

try:
    import libsbml
except ImportError:
    libsbml = None


class File:
    """X, from 100, decays at k X in a compartment of size 2. Its methods add to that."""

    def __init__(self, level=3, version=1):
        if libsbml is None:
            missing("python-libsbml")
        self.document = libsbml.SBMLDocument(level, version)
        self.model = self.document.createModel()
        self.add("Compartment", Id="cell", Size=2, Constant=True)
        self.substance = self.add("UnitDefinition", Id="substance").createUnit()
        self.substance.initDefaults()
        self.substance.setKind(libsbml.UNIT_KIND_ITEM)
        self.x = self.species("X", InitialAmount=100)
        self.k = self.parameter("k", 0.5)
        self.decay = self.reaction("decay", {"X": 1}, {}, "k * X")

    def add(self, kind, parent=None, **fields):
        item = getattr(self.model if parent is None else parent, f"create{kind}")()
        for name, value in fields.items():
            getattr(item, f"set{name}")(libsbml.parseL3Formula(value) if name == "Math" else value)
        return item

    def species(self, name, **fields):
        plain = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
        return self.add("Species", Id=name, Compartment="cell", **plain | fields)

    def parameter(self, name, value=None):
        return self.add("Parameter", Id=name, Constant=value is not None, **{} if value is None else {"Value": value})

    def reaction(self, name, reactants, products, law, reversible=False):
        reaction = self.add("Reaction", Id=name, Reversible=reversible, Fast=False)
        for kind, side in (("Reactant", reactants), ("Product", products)):
            for species, number in side.items():
                self.add(kind, reaction, Species=species, Stoichiometry=number, Constant=True)
        self.add("KineticLaw", reaction, Math=law)
        return reaction

    def rule_species(self, name, formula, **fields):
        self.species(name, BoundaryCondition=True, **fields)
        self.add("AssignmentRule", Variable=name, Math=formula)

    def law(self, formula):
        self.decay.getKineticLaw().setMath(libsbml.parseL3Formula(formula))

    def read(self, states=None, **options):
        libsbml.writeSBMLToFile(self.document, "model.xml")
        return gs.read_model("model.xml", states, **options)


def rates_of(network, **counts):
    """The propensities at the starting counts, or with some of them changed."""
    program = network.compile().program
    return program.values(program.rates, np.array([list((network.species | counts).values())]))[0].tolist()


def equations_of(network):
    return [equation for equation, _ in network.reactions]
