"""Small models of each kind, which tests throughout the suite share."""

import gpuswitch as gs

OWN = gs.Model.from_rates("n/tau", "y/tau", "exp(1 - y/n)", "k*y/n", parameters={"n": 20, "tau": 50, "k": 1.5})
SCHEME = gs.Scheme(
    states={"shut": ["C", "B"], "open": ["O"]},  # in no alphabetical order, which a store must keep
    rates={("C", "B"): "1e8*c", ("B", "C"): 500, ("B", "O"): 2e3, ("O", "B"): 700.5},
    parameters={"c": 1e-6},
)
BIRTH_AND_DEATH = [("-> X", "k"), ("X ->", "X/tau")]
BANDS = {"low": "X <= 7", "high": "X >= 13"}
NETWORK = gs.Network({"X": 10}, BIRTH_AND_DEATH, BANDS, {"k": 10.5, "tau": 1})
ASSIGNED = gs.Network({"X": 21}, BIRTH_AND_DEATH, BANDS, NETWORK.parameters, initial_assignments={"X": "2*k"})


def cycle_of(size):
    """Return a one-way loop. Past 300 rates, a store keeps a scheme as arrays."""
    rates = {(i, (i + 1) % size): "k" if i % 2 else size for i in range(size)}
    return gs.Scheme({"on": range(size // 2), "off": range(size // 2, size)}, rates, {"k": size})


def not_enumerable(species, reactions, states, parameters=None):
    """Return the network beside six species that change nothing, but make too many configurations to enumerate."""
    names = [f"N{i}" for i in range(6)]
    noise = [each for name in names for each in ((f"-> {name}", 5), (f"{name} ->", name))]
    return gs.Network(species | dict.fromkeys(names, 5), [*reactions, *noise], states, parameters)


def fig3_network(y_start):
    """Return the motor of Fig. 3 written as reactions, starting in CCW at this Y."""
    return gs.Network(
        species={"Y": y_start, "CCW": 1},
        reactions=[
            ("-> Y", "y0/tau"),
            ("Y ->", "Y/tau"),
            ("-> CCW", "(1 - CCW) * k_plus * exp(alpha_plus * g)"),
            ("CCW ->", "CCW * k_minus * exp(-alpha_minus * g)"),
        ],
        states={"cw": "CCW == 0", "ccw": "CCW == 1"},
        parameters=gs.preset("fig3").parameters,
        derived={"g": "(1/2 - Y/(Y + kd))/2"},
    )


GATE = {"off": "G == 0", "on": "G == 1"}
# A population of about 100 opens a gene. Were it extinct, the mean off time would be 10.
POPULATION = {
    "species": {"X": 100, "G": 0},
    "reactions": [
        ("X -> 2 X", "2*X"),
        ("X ->", "X + X*X/size"),
        ("-> G", "(1 - G)*(0.1 + X/(X + 10))"),
        ("G ->", "G"),
    ],
    "states": GATE,
    "parameters": {"size": 100},
}
# A mark slows the gene's opening, and flips only while the gene is off. The mean off time is 20/11.
MARKED_GENE = {
    "species": {"G": 0, "M": 0},
    "reactions": [
        ("-> G", "(1 - G)*(0.1 if M == 1 else 1)"),
        ("G ->", "G"),
        ("-> M", "flip*(1 - M)*(1 - G)"),
        ("M ->", "flip*M*(1 - G)"),
    ],
    "states": GATE,
    "parameters": {"flip": 1e-6},
}
