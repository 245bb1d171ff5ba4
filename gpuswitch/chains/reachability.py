"""A quick proof that a network can never meet a condition, from its stoichiometry alone.

Counts can only become the present ones plus each reaction's change, taken any number of times, and none is negative. A
linear program tells whether linear comparisons can hold anywhere in that cone. Rates are not looked at, so a condition
that passes may still be out of reach.
"""

import numpy as np

from gpuswitch.chains.expression_tree import Expression
from gpuswitch.chains.folding import offset_of, value_of
from gpuswitch.chains.program import Program

INFEASIBLE = 2  # linprog's status
# For each comparison of a linear form with 0, the signs s for which s times that form must be at most 0.
SIGNS = {"<": (1,), "<=": (1,), ">": (-1,), ">=": (-1,), "==": (1, -1)}


def can_never_hold(program: Program, condition: Expression, counts: np.ndarray) -> bool:
    """Tell whether a folded condition is proved to be out of reach from these counts, which are over species."""
    if condition.op == "or":
        return all(can_never_hold(program, each, counts) for each in condition.args)

    from scipy.optimize import linprog

    matrix, limits = extract_linear_constraints(program, condition)
    matrix = np.vstack([-np.eye(len(counts)), matrix])
    limits = np.append(np.zeros(len(counts)), limits)
    firings = linprog(np.zeros(len(program.changes)), matrix @ program.changes.T, limits - matrix @ counts)
    return bool(firings.status == INFEASIBLE)


def extract_linear_constraints(program: Program, condition: Expression) -> tuple[np.ndarray, np.ndarray]:
    """Return `matrix` and `limits` such that ``matrix @ counts <= limits`` wherever the folded `condition` holds."""
    rows = []
    limits = []
    for clause in condition.args if condition.op == "and" else (condition,):
        if clause.op not in SIGNS or [operand.op for operand in clause.args] != ["linear", "constant"]:
            continue
        form, bound = clause.args
        weights = np.array([dict(form.leaf).get(name, 0) for name in program.species])
        for sign in SIGNS[clause.op]:
            limit = sign * (value_of(bound) - value_of(offset_of(form)))
            rows.append(sign * weights)
            limits.append(np.ceil(limit) - 1 if clause.op in ("<", ">") else np.floor(limit))  # the sum is an integer
    return np.array(rows, float).reshape(-1, len(program.species)), np.array(limits, float)
