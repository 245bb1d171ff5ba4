"""Holding each way to a network's mean dwells against the dense solve.

Every mean that is returned is judged. With no warning, it must be the one that a trajectory from the starting counts
shows in the longest run that is feasible, and also in the long run. With a warning it must be that of the long run or
of the starting regime, and all ways must give the same as the solver.
"""

import warnings
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import numpy as np

import gpuswitch as gs
from gpuswitch.sampler import kernels, pilot
from gpuswitch.support.errors import AccuracyWarning
from tests.differential.dense import DenseNetwork
from tests.differential.random_networks import MOST, random_network

RIGHT, WARNED, REFUSED, SKIPPED, WRONG = OUTCOMES = ("right", "right, warned", "withheld", "too costly", "WRONG")
WAYS = ("exact", "table kernel", "direct kernel", "pilot alone", "sweep")
SHORT_RUN, LONGEST_RUN, LONG_RUN = 1e4, 1e11, 1e30  # cycles
SIGMAS = 6  # with 64 groups, a correct estimate misses by more once in 1e7
EVENTS, MOST_EVENTS_PER_CYCLE = 2e6, 2000
PILOT_BUDGET = 3e8  # a two-hundredth of the usual, which makes the pilot warn or refuse sooner
DRIVES = (0.9, 1.0)


class Verdict(NamedTuple):
    outcome: str
    detail: str = ""


class Answer(NamedTuple):
    means: np.ndarray
    errors: np.ndarray
    doubt: str = ""

    def matches(self, expected, tolerance):
        return (np.abs(self.means - expected) <= SIGMAS * self.errors + tolerance * np.array(expected)).all()


class Truth:
    def __init__(self, keywords, **changes):
        dense = DenseNetwork(**keywords | {"parameters": keywords["parameters"] | changes}, most=MOST)
        self.seen, self.limit = dense.means(LONGEST_RUN), dense.means(LONG_RUN)
        self.starting_regime = dense.means(SHORT_RUN)
        self.solved = None  # the solver's answer, if it has one
        assert self.seen.blocked < 1e-10, "the bounds of the dense solve are too tight"

    def judge(self, answer):
        if np.isnan(answer.means).all():
            return Verdict(REFUSED, answer.doubt)
        if self.solved is not None and not answer.matches(self.solved.means, 1e-7):
            return Verdict(WRONG, f"{answer.means} +/- {answer.errors}, and the solver has {self.solved.means}")
        if answer.doubt:
            references = (self.limit, 1e-7), (self.seen, 1e-2), (self.starting_regime, 2e-2)
            if any(answer.matches(means.dwells, tolerance) for means, tolerance in references):
                return Verdict(WARNED, answer.doubt)
            return Verdict(WRONG, f"{answer.means} +/- {answer.errors} is of no regime, despite: {answer.doubt}")
        if self.limit.dead_ends > 1 / LONG_RUN:
            return Verdict(WRONG, f"no word that switching ends, {self.limit.dead_ends:.1e} times in a cycle")
        # The start's share of the longest run is 1e-3 for the slowest exchange that needs no warning.
        for name, means, tolerance in (("long run", self.limit, 1e-7), ("longest run", self.seen, 1e-2)):
            if not answer.matches(means.dwells, tolerance):
                return Verdict(WRONG, f"{answer.means} +/- {answer.errors}, and the {name} has {means.dwells}")
        return Verdict(RIGHT)


@contextmanager
def _pilot_with(enumeration):
    """Without `enumeration`, the pilot is on its own, as it is for a network that is too large."""
    known = kernels.known_from_enumeration if enumeration else lambda *_: (None, ())
    kernels.prepare_direct_kernel.cache_clear()
    with mock.patch.object(pilot, "BUDGET", PILOT_BUDGET), mock.patch.object(kernels, "known_from_enumeration", known):
        yield
    kernels.prepare_direct_kernel.cache_clear()


def _solved(network):
    law = gs.exact(network)
    return Answer(np.array([law[state].mean() for state in network.states]), np.zeros(2))


def _sampled(network, samples, seed, kernel, enumeration=True):
    with _pilot_with(enumeration):
        tables = kernels.prepare(network.compile(), kernels.KernelChoice(kernel)).tables
        run = gs.sample(network, max(samples, 64 * tables.cycles), seed, "cpu", 1, kernel=kernel, progress=False)
    return Answer(run.mean_dwell.values, run.mean_dwell_stderr.values)


def _verdict_on(work, truth):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            answer = work()
        except gs.InputError as error:
            return Verdict(REFUSED, str(error))
    verdict = truth.judge(answer._replace(doubt="; ".join(str(each.message) for each in raised)))
    if not answer.errors.any():
        truth.solved = answer
    return verdict


def _verdict_on_sweep(network, keywords, truth, samples, seed):
    """The worst of its points. Sweeps are exact and sampled in turn."""
    options = {"samples": max(samples, 64_000), "seed": seed, "budget": 1e9} if seed % 2 else {"method": "exact"}
    with warnings.catch_warnings(), _pilot_with(enumeration=True):
        warnings.simplefilter("ignore", AccuracyWarning)  # each point's flag must say it
        try:
            sweep = gs.sweep(network, {"drive": DRIVES}, backend="cpu", threads=1, progress=False, **options)
        except gs.InputError as error:
            return Verdict(REFUSED, str(error))
    verdicts = []
    for drive in DRIVES:
        point = sweep.sel(drive=drive)
        if point.status.item() not in ("sampled", "exact"):
            verdicts.append(Verdict(REFUSED, point.note.item()))
            continue
        errors = point.mean_dwell_stderr.values if "mean_dwell_stderr" in point else np.zeros(2)
        answer = Answer(point.mean_dwell.values, errors, point.warning.item() if point.flagged else "")
        verdicts.append((truth if drive == 1 else Truth(keywords, drive=drive)).judge(answer))
    return max(verdicts, key=lambda each: OUTCOMES.index(each.outcome))


def verdicts_on(seed):
    """The description of a random network, and a verdict for each of the WAYS."""
    description, keywords = random_network(seed)
    network, truth = gs.Network(**keywords), Truth(keywords)
    verdicts = dict.fromkeys(WAYS, Verdict(SKIPPED))
    verdicts["exact"] = _verdict_on(lambda: _solved(network), truth)
    cost = max(truth.seen.events_per_cycle, truth.limit.events_per_cycle)
    if cost > MOST_EVENTS_PER_CYCLE:
        return description, verdicts
    samples = int(EVENTS / cost) if np.isfinite(cost) else 1000
    verdicts["table kernel"] = _verdict_on(lambda: _sampled(network, samples, seed, "table"), truth)
    verdicts["direct kernel"] = _verdict_on(lambda: _sampled(network, samples, seed, "direct"), truth)
    verdicts["pilot alone"] = _verdict_on(lambda: _sampled(network, samples, seed, "direct", False), truth)
    verdicts["sweep"] = _verdict_on_sweep(network, keywords, truth, samples, seed)
    return description, verdicts
