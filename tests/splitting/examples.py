"""Small switches that the tests of splitting share."""

from dataclasses import replace

import numpy as np

import gpuswitch as gs
from gpuswitch.chains.folding import ConstantFolder
from gpuswitch.sampler.legs import LegTables
from gpuswitch.splitting.basins import REPLICAS
from gpuswitch.splitting.branching import Rule
from gpuswitch.splitting.parts import first_part
from gpuswitch.splitting.sources import Source
from gpuswitch.splitting.walking import PartBatch


def toggle(*more_reactions, b_rate="50/(1 + (A/6)**2)", **more_species):
    """Without changes, this is the reference toggle."""
    reactions = [("-> A", "50/(1 + (B/6)**2)"), ("-> B", b_rate), ("A ->", "A"), ("B ->", "B"), *more_reactions]
    return gs.Network({"A": 50, "B": 0} | more_species, reactions, {"a": "A >= B + 10", "b": "B >= A + 10"})


def birth_death(low, high, mean=30):
    return gs.Network({"X": mean}, [("-> X", mean), ("X ->", "X")], {"low": low, "high": high})


def schlogl(low, high):
    preset = gs.preset("schlogl")
    return gs.Network({"X": 82}, preset.reactions, {"low": low, "high": high}, preset.parameters)


TOGGLE = toggle()
TWO_WAYS_OUT = gs.Network(
    {"X": 30, "Y": 30},
    [("-> X", 30), ("X ->", "X"), ("-> Y", 30), ("Y ->", "Y")],
    {"usual": "X <= 30 and Y <= 30", "extreme": "X >= 64 or Y >= 64"},
)


def create_part_batch(network, coordinate, thresholds, **rule_changes):
    """Return 30 generations of three replicas with 8 trunks each, whose trajectory numbers pass 32 bits."""
    program = network.compile().dwell_program()
    derived = (ConstantFolder({}).fold(network._tree_of_counts("the coordinate", coordinate)),) if coordinate else ()
    tables = LegTables.for_program(replace(program, derived=derived))
    starts = np.tile(program.start.astype(np.int32), (REPLICAS, 1))
    source = Source(0, starts, np.zeros(REPLICAS, np.int64), None, np.array(thresholds, float), 6)
    part = first_part(source, 7, starts[:, None], starts[:, None]).between(0, 3)
    rule = Rule(0, legs=20, settling_legs=2, arriving_legs=1, crowd=10**6, first_number=2**32 - 50, numbers=2**44)
    rule = rule._replace(**rule_changes)
    return PartBatch(
        tables, 1, 0, 3, part=part, source=source, homes=starts, rule=rule, generations=30, fewest_walkers=1
    )


def same_numbers(a, b):
    return a.equals(b) and a.attrs["events"] == b.attrs["events"]
