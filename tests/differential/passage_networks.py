"""Random first-passage problems, each judged against an independent solve.

The reference shares no code with gpuswitch. It evaluates the rate strings with Python, enumerates every configuration
of a finite network, and eliminates the dense matrix without subtraction. An unbounded network is truncated where it
has escaped, or far in the tail of its stable state. Bystander species are not in the
reference: they read the other counts and influence none of them.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

import gpuswitch as gs
from tests.differential.judging import REFUSED, RIGHT, WRONG, Verdict

MOMENT_TOLERANCE = 1e-8
CDF_TOLERANCE = 1e-6  # absolute, and added to the solver's stated error
MAX_EXPM_NORM = 1e7  # of the generator times t; beyond it the reference's matrix exponential loses digits
MAX_EXPM_SIZE = 400
QUANTILES = (0.05, 0.5, 0.95)


class PassageProblem(NamedTuple):
    species: dict[str, int]
    reactions: list[tuple[str, str]]
    condition: str
    escape_condition: str = "False"  # where the reference stops, since a return has negligible probability
    boundary_condition: str = "False"  # where the reference blocks jumps, far in the tail of a stable state


class Reference(NamedTuple):
    probability: float
    mean: float
    std: float
    generator: np.ndarray | None  # among up to MAX_EXPM_SIZE transient configurations, of which the start is the first
    hitting_probabilities: np.ndarray


def draw_rate(rng, low, high):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def make_sir(rng):
    size, infected = int(rng.integers(8, 70)), int(rng.integers(1, 6))
    reactions = [("S + I -> 2 I", f"{draw_rate(rng, 0.5, 6)}*S*I/{size}"), ("I -> R", "I")]
    condition = rng.choice(["I == 0", "I == 0", f"I >= {infected + size // 4}", f"R >= {size // 2 + 3}"])
    return PassageProblem({"S": size, "I": infected, "R": 0}, reactions, str(condition))


def make_seir(rng):
    size = int(rng.integers(6, 24))
    reactions = [
        ("S + I -> E + I", f"{draw_rate(rng, 0.5, 6)}*S*I/{size}"),
        ("E -> I", f"{draw_rate(rng, 0.2, 5)}*E"),
        ("I ->", "I"),
    ]
    condition = rng.choice(["E + I == 0", "E == 0 and I == 0", "S == 0", "I >= 6"])
    return PassageProblem({"S": size, "E": 0, "I": 2}, reactions, str(condition))


def make_sirs(rng):
    size = int(rng.integers(8, 62))
    reactions = [
        ("S + I -> 2 I", f"{draw_rate(rng, 0.5, 8)}*S*I/{size}"),
        ("I -> R", "I"),
        ("R -> S", f"{draw_rate(rng, 0.01, 10)}*R"),
    ]
    return PassageProblem({"S": size, "I": 1, "R": 0}, reactions, str(rng.choice(["I == 0", f"I >= {size // 2}"])))


def make_promoter_reactions(rng, step_count, max_rate):
    reactions = []
    for step in range(step_count):
        reactions.append((f"G{step} -> G{step + 1}", f"{draw_rate(rng, max_rate * 1e-3, max_rate)}*G{step}"))
        reactions.append((f"G{step + 1} -> G{step}", f"{draw_rate(rng, 0.05, 5)}*G{step + 1}"))
    return {f"G{step}": int(step == 0) for step in range(step_count + 1)}, reactions


def make_multistep_promoter(rng):
    step_count = int(rng.integers(1, 5))
    species, reactions = make_promoter_reactions(rng, step_count, 2)
    reactions += [("-> X", f"{draw_rate(rng, 0.1, 3)} + {draw_rate(rng, 5, 60)}*G{step_count}"), ("X ->", "X")]
    return PassageProblem(species | {"X": 0}, reactions, f"X >= {rng.integers(10, 50)}")


def make_second_route(rng):
    """A rare fluctuation of X competes with a rare opening of a promoter."""
    species, reactions = make_promoter_reactions(rng, 2, draw_rate(rng, 1e-8, 1e-2))
    reactions += [("-> X", f"{draw_rate(rng, 3, 12)} + 100*G2"), ("X ->", "X")]
    return PassageProblem(species | {"X": 5}, reactions, f"X >= {rng.integers(25, 60)}")


def make_second_regime(rng):
    """An Allee effect: extinction is usually quick, but a rarely entered high state can dominate the moments."""
    capacity = int(rng.integers(100, 4000))
    threshold = int(capacity * draw_rate(rng, 0.02, 0.2))
    growth = draw_rate(rng, 1.3, 3)
    reactions = [("X -> 2 X", f"{growth}*X*X/({threshold} + X)"), ("X ->", f"X + X*X/{capacity}")]
    boundary = f"X > {(growth - 1) * capacity + 12 * (growth * capacity) ** 0.5 + 100}"
    return PassageProblem({"X": int(rng.integers(1, 10))}, reactions, "X == 0", boundary_condition=boundary)


def make_logistic(rng):
    capacity = int(draw_rate(rng, 10, 2500))
    reactions = [("X -> 2 X", f"{draw_rate(rng, 0.7, 2)}*X"), ("X ->", f"X + X*X/{capacity}")]
    boundary = f"X > {2 * capacity + 400}"
    return PassageProblem({"X": int(rng.integers(1, 5))}, reactions, "X == 0", boundary_condition=boundary)


def make_escape(rng):
    growth = draw_rate(rng, 1.2, 4)
    birth, death = [
        (f"{growth}*X", "X"),
        (f"{growth}", "1 if X > 0 else 0"),
        (f"{growth}*X*X/({rng.integers(1, 8)} + X)", "X"),
        (f"{growth}*X*(X - 1)/10 + X/2", "X"),
    ][rng.integers(4)]
    reactions = [(f"-> {rng.integers(1, 3)} X", birth), ("X ->", death)]
    return PassageProblem({"X": int(rng.integers(1, 8))}, reactions, "X == 0", "X > 380")


def make_two_type_escape(rng):
    reactions = [("I -> I + E", f"{draw_rate(rng, 5, 9)}*I"), ("E -> I", f"{draw_rate(rng, 0.5, 3)}*E"), ("I ->", "I")]
    return PassageProblem({"E": 0, "I": int(rng.integers(1, 3))}, reactions, "E + I == 0", "E + I > 32")


def make_competing_fates(rng):
    """Fate B makes X grow without bound, and excludes the goal."""
    reactions = [("S -> A", f"{draw_rate(rng, 0.1, 3)}*S"), ("S -> B", "S"), ("-> X", "5*B + 2*A + S")]
    reactions.append(("X ->", f"{draw_rate(rng, 0.1, 1)}*X*(A + S)"))
    return PassageProblem({"S": 1, "A": 0, "B": 0, "X": 0}, reactions, "A > 0 and X >= 8", "B > 0 or X > 90")


FAMILIES: tuple[Callable[[np.random.Generator], PassageProblem], ...] = (
    make_sir,
    make_seir,
    make_sirs,
    make_multistep_promoter,
    make_second_route,
    make_second_regime,
    make_logistic,
    make_escape,
    make_two_type_escape,
    make_competing_fates,
)


def parse_change(equation, names):
    change = np.zeros(len(names), int)
    for side, sign in zip(equation.split("->"), (-1, 1), strict=True):
        for term in filter(str.strip, side.split("+")):
            *coefficient, name = term.split()
            change[names.index(name)] += sign * int(coefficient[0] if coefficient else 1)
    return change


def enumerate_generator(problem):
    """Return the dense rates among transient configurations, and their rates into the goal and the escape region."""
    names = list(problem.species)
    rate_texts = ", ".join(rate for _, rate in problem.reactions)
    compute_rates, is_goal, is_escape, is_blocked = (
        eval(f"lambda {', '.join(names)}: {text}")
        for text in (f"[{rate_texts}]", problem.condition, problem.escape_condition, problem.boundary_condition)
    )
    changes = [parse_change(equation, names).tolist() for equation, _ in problem.reactions]
    configurations = [tuple(problem.species.values())]
    indices = {configurations[0]: 0}
    jumps = []
    for row, counts in enumerate(configurations):
        for change, rate in zip(changes, compute_rates(*counts), strict=True):
            target = tuple(a + b for a, b in zip(counts, change, strict=True))
            if not rate or is_blocked(*target):
                continue
            if is_goal(*target) or is_escape(*target):
                jumps.append((row, -2 if is_goal(*target) else -1, rate))
                continue
            if target not in indices:
                indices[target] = len(configurations)
                configurations.append(target)
            jumps.append((row, indices[target], rate))
    rates = np.zeros((len(configurations), len(configurations) + 2))
    for row, column, rate in jumps:
        rates[row, column] += rate
    return rates[:, :-2], rates[:, -2], rates[:, -1]


def solve_reference(problem):
    """Eliminate from the last configuration to the first, with each pivot as a sum (Grassmann, Taksar and Heyman)."""
    rates, into_goal, into_escape = enumerate_generator(problem)
    size = len(rates)
    leaks = into_goal + into_escape
    generator = rates - np.diag(rates.sum(axis=1) + leaks) if size <= MAX_EXPM_SIZE else None
    pivots = np.empty(size)
    for index in reversed(range(size)):
        if not leaks[index] and not rates[index, :index].any():
            leaks[index] = 1.0  # a closed class, from which the goal is unreachable
        pivots[index] = leaks[index] + rates[index, :index].sum()
        rows, columns = np.flatnonzero(rates[:index, index]), np.flatnonzero(rates[index, :index])
        weights = rates[rows, index] / pivots[index]
        rates[np.ix_(rows, columns)] += np.outer(weights, rates[index, columns])
        leaks[rows] += weights * leaks[index]

    def solve_system(source):
        values = source.copy()
        for index in reversed(range(size)):
            values[:index] += rates[:index, index] * (values[index] / pivots[index])
        for index in range(size):
            values[index] = (values[index] + rates[index, :index] @ values[:index]) / pivots[index]
        return values

    with np.errstate(all="ignore"):
        hitting_probabilities = solve_system(into_goal)
        probability = hitting_probabilities[0]
        first_moments = solve_system(hitting_probabilities / probability)
        scale = first_moments.max()
        mean = first_moments[0]
        variance = 2 * solve_system(first_moments / scale)[0] - mean * (mean / scale)
        return Reference(probability, mean, np.sqrt(variance) * np.sqrt(scale), generator, hitting_probabilities)


def compute_reference_cdf(reference, time):
    """Return the conditional distribution function, or None where the matrix exponential is inaccurate."""
    generator = reference.generator
    if np.abs(generator).max() * time > MAX_EXPM_NORM:
        return None
    return 1 - linalg.expm(generator * time)[0] @ reference.hitting_probabilities / reference.probability


def add_bystanders(problem, rng):
    species, reactions = dict(problem.species), list(problem.reactions)
    for index in range(rng.integers(1, 6)):
        species[f"Z{index}"] = 0
        reactions.append((f"-> Z{index}", f"{draw_rate(rng, 1, 50)} + {rng.choice(list(problem.species))}"))
        reactions.append((f"Z{index} ->", f"Z{index}"))
    return problem._replace(species=species, reactions=reactions)


def list_errors(passage, reference):
    """Compare every number that `first-passage` prints. Quantiles may be withheld."""
    results = {"probability": passage.probability, "mean": passage.mean(), "std": passage.std()}
    errors = [
        f"{name} is {result:.10g}, expected {getattr(reference, name):.10g}"
        for name, result in results.items()
        if not abs(result / getattr(reference, name) - 1) < MOMENT_TOLERANCE
    ]
    if reference.generator is None:
        return errors
    try:
        times = passage.ppf(QUANTILES)
    except gs.InputError:
        return errors
    for quantile, time in zip(QUANTILES, times, strict=True):
        expected = None if np.isnan(time) else compute_reference_cdf(reference, time)
        if expected is not None and not abs(expected - quantile) < CDF_TOLERANCE + passage.error:
            errors.append(f"ppf({quantile}) is {time:.10g}, where the expected cdf is {expected:.10g}")
    return errors


def judge_first_passage(seed):
    """Return the description of this seed's problem, and the verdict by the name of the method."""
    rng = np.random.default_rng(seed)
    problem = FAMILIES[seed % len(FAMILIES)](rng)
    reference = solve_reference(problem)
    if seed // len(FAMILIES) % 2:
        problem = add_bystanders(problem, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.AccuracyWarning)
        try:
            passage = gs.first_passage(gs.Network(problem.species, problem.reactions), problem.condition)
        except gs.InputError as error:
            return str(problem), {"first passage": Verdict(REFUSED, str(error))}
        errors = list_errors(passage, reference)
    return str(problem), {"first passage": Verdict(WRONG, "; ".join(errors)) if errors else Verdict(RIGHT)}
