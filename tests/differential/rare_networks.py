"""Random rare switches whose means splitting could miss, judged by a dense solve. Each count has an upper bound."""

import warnings

import numpy as np

import gpuswitch as gs
from tests.differential.dense import DenseNetwork
from tests.differential.judging import LONG_RUN, REFUSED, RIGHT, SIGMAS, WRONG, Verdict

BYSTANDER_COUNT = 5
BUDGET = 1e9  # events, a fiftieth of the default or less, so more means are withheld than a user would see


def draw_log_uniform(random, low, high):
    return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.2g}")


def create_promoter_network(step_count, forward_rate, closing_rate=0.1, induction=40):
    """X is made faster once a promoter has opened in several steps. The last is undone at `closing_rate`."""
    reactions = [("-> X", f"(4 + {induction}*G{step_count} + 75*X**4/(46**4 + X**4))*(X < 130)"), ("X ->", "X")]
    for step in range(step_count):
        backward_rate = closing_rate if step == step_count - 1 else 1
        reactions += [(f"G{step} -> G{step + 1}", f"{forward_rate}*G{step}")]
        reactions += [(f"G{step + 1} -> G{step}", f"{backward_rate}*G{step + 1}")]
    species = {"X": 4, "G0": 1} | {f"G{step}": 0 for step in range(1, step_count + 1)}
    return {"species": species, "reactions": reactions, "states": {"low": "X <= 6", "high": "X >= 65"}}


def create_second_route_network(threshold, x_limit, is_repressor):
    """X gets to `x_limit` by its own noise, or because Y rises above or, as a repressor, falls below a threshold."""
    mean, ratio = (20, f"{threshold}/(Y + 0.1)") if is_repressor else (6, f"Y/{threshold}")
    reactions = [("-> X", f"(5 + 60*({ratio})**20/(1 + ({ratio})**20))*(X < {x_limit + 2})"), ("X ->", "X")]
    reactions += [("-> Y", f"{mean}*(Y < 48)"), ("Y ->", "Y")]
    return {
        "species": {"X": 5, "Y": mean},
        "reactions": reactions,
        "states": {"low": "X <= 5", "high": f"X >= {x_limit}"},
    }


def create_gate_network(opening_rate, closing_rate, x_limit):
    """A gate opens in two steps, and then stays open for 1/closing_rate, which is a second regime."""
    reactions = [("-> G", f"{opening_rate}*(G < 2)"), ("G ->", f"(G == 1) + {closing_rate}*(G == 2)")]
    reactions += [("-> X", "(3 + 4*(G == 2))*(X < 60)"), ("X ->", "X")]
    return {"species": {"X": 3, "G": 0}, "reactions": reactions, "states": {"low": "X <= 3", "high": f"X >= {x_limit}"}}


def add_bystanders(keywords):
    """Return a network that cannot be enumerated. Its bystanders change the first rate by about 1e-11."""
    names = [f"B{index}" for index in range(BYSTANDER_COUNT)]
    (equation, rate), *reactions = keywords["reactions"]
    reactions += [(equation, f"({rate})*(1 + 1e-13*({' + '.join(names)}))")]
    reactions += [reaction for name in names for reaction in ((f"-> {name}", "2"), (f"{name} ->", f"0.2*{name}"))]
    return keywords | {"species": keywords["species"] | dict.fromkeys(names, 10), "reactions": reactions}


def draw_rare_network(seed):
    """Return a description and the keywords of a network with no bystanders."""
    random = np.random.default_rng([32, seed])
    if seed % 3 == 0:
        arguments = int(random.integers(1, 5)), draw_log_uniform(random, 3e-4, 0.1), draw_log_uniform(random, 0.02, 2)
        return f"promoter {arguments}", create_promoter_network(*arguments)
    if seed % 3 == 1:
        is_repressor = bool(random.integers(2))
        threshold = int(random.integers(1, 6) if is_repressor else random.integers(20, 36))
        arguments = threshold, int(random.integers(22, 34)), is_repressor
        return f"second route {arguments}", create_second_route_network(*arguments)
    arguments = draw_log_uniform(random, 1e-3, 0.1), draw_log_uniform(random, 1e-6, 0.1), int(random.integers(8, 28))
    return f"gate {arguments}", create_gate_network(*arguments)


def judge_switching_rates(keywords, has_bystanders, seed, precision=0.1):
    """Judge every mean that is returned, with or without a warning."""
    expected = np.array(DenseNetwork(**keywords).means(LONG_RUN).dwells)
    network = gs.Network(**(add_bystanders(keywords) if has_bystanders else keywords))
    with warnings.catch_warnings(action="ignore", category=gs.AccuracyWarning):
        try:
            rates = gs.switching_rates(network, precision, seed, budget=BUDGET, threads=1, progress=False)
        except gs.InputError as error:
            return Verdict(REFUSED, str(error))
    means, errors = rates.mean_dwell.values, rates.mean_dwell_stderr.values
    if (abs(np.log(means / expected)) > SIGMAS * errors / means).any():
        return Verdict(WRONG, f"{means} +/- {errors}, and the dense solve has {expected}")
    return Verdict(REFUSED, rates.attrs["warnings"][0]) if np.isnan(means).any() else Verdict(RIGHT)


def judge_rare_network(seed):
    """Return a description, and the verdict by the name of the method. Odd seeds have bystanders."""
    description, keywords = draw_rare_network(seed)
    method = "splitting, with bystanders" if seed % 2 else "splitting"
    return description, {method: judge_switching_rates(keywords, seed % 2 == 1, seed)}
