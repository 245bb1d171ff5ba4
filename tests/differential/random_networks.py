"""Small random networks with the features that have misled solvers and samplers.

Each has a population X, which is watched by itself or by way of a gene G. It may also have a conserved pair A and B,
or a slow mark M. Every constant is a parameter, so that networks of one shape share their generated code.
"""

import numpy as np

MOST = 150  # molecules of a species, in the dense solve
POPULATIONS = ("immigration", "extinction", "bursts", "feedback")
EXTRAS = ("nothing", "conserved total", "slow mark", "slow mark in one state", "one-way mark", "two groups")


class _Builder:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.species, self.reactions, self.parameters = {}, [], {}

    def between(self, low, high):
        return float(f"{np.exp(self.random.uniform(np.log(low), np.log(high))):.3g}")

    def react(self, equation, rate, **parameters):
        self.reactions.append((equation, f"unit*({rate})"))
        self.parameters |= parameters

    def add_population(self, kind, size):
        self.parameters |= {"size": size, "pace": self.between(0.03, 10)}
        self.species["X"] = int(self.random.choice([1, round(size), round(2 * size)]))
        if kind == "immigration":
            self.react("-> X", "drive*pace*size")
        elif kind == "extinction":
            self.react("X -> 2 X", "drive*pace*(1 + growth)*X", growth=self.between(0.5, 30))
            self.react("2 X -> X", "pace*growth*X*(X - 1)/size")
        elif kind == "bursts":
            self.react("-> 4 X", "drive*pace*size/4")
        else:
            self.react("-> X", "drive*pace*size*(basal + 2*X**4/(X**4 + size**4))", basal=self.between(1e-3, 0.3))
        self.react("X ->", "pace*X")

    def add_extra(self, kind, in_first_state):
        """Gives the factor by which it changes a rate."""
        if kind == "nothing":
            return "1"
        self.parameters["effect"] = self.between(0.2, 1.3)
        if kind == "conserved total":
            self.species |= {"A": 2, "B": 0}
            self.react("A -> B", "forth*A", forth=self.between(1e-4, 100))
            self.react("B -> A", "forth*odds*B", odds=self.between(0.1, 10))
            return "(1 + (effect - 1)*B/2)"
        self.species["M"] = 0
        self.parameters |= {"forth": self.between(1e-9, 0.1), "odds": self.between(0.01, 100)}
        if kind == "two groups":  # M flickers between 0 and 1, or between 2 and 3
            self.react("-> M", "forth if M == 1 else 0 if M == 3 else 1")
            self.react("M ->", "forth*odds if M == 2 else 0 if M == 0 else 1")
            return "(effect if M >= 2 else 1)"
        gate = f"(1 if {in_first_state} else 0)" if kind == "slow mark in one state" else "1"
        self.react("-> M", f"forth*(1 - M)*{gate}")
        if kind != "one-way mark":
            self.react("M ->", f"forth*odds*M*{gate}")
        return "(effect if M == 1 else 1)"


def random_network(seed):
    """A description, and the keywords of a Network. Its parameter `drive` is for sweeps."""
    builder = _Builder(seed)
    population, extra = (str(builder.random.choice(each)) for each in (POPULATIONS, EXTRAS))
    has_gene, size = builder.random.random() < 0.6, builder.between(3, 25)
    builder.parameters |= {"unit": builder.between(1e-5, 1e5), "drive": 1.0}
    builder.add_population(population, size)
    factor = builder.add_extra(extra, "G == 0" if has_gene else "X <= size")
    if has_gene:
        builder.species["G"] = 0
        leak = builder.between(1e-3, 0.3) if builder.random.random() < 0.7 else 0.0
        builder.react("-> G", f"(1 - G)*{factor}*(leak + X/(X + size))", leak=leak)
        builder.react("G ->", "closing*G", closing=builder.between(0.1, 10))
        states = {"off": "G == 0", "on": "G == 1"}
    else:
        equation, rate = builder.reactions[0]
        builder.reactions[0] = equation, f"{rate}*(0.5 + {factor}/2)"
        builder.parameters["gap"] = builder.between(0.1, 1.5) * size**0.5
        states = {"low": "X <= size - gap", "high": "X >= size + gap"}
    keywords = {
        "species": builder.species,
        "reactions": builder.reactions,
        "states": states,
        "parameters": builder.parameters,
    }
    return f"{population}, {extra}, {'gene' if has_gene else 'thresholds'}", keywords
