"""Mean dwell times of a small network, by dense elimination. It shares no code with gpuswitch.

Rates and conditions are evaluated by Python itself. After each cycle the network is put back to its starting counts
with the probability 1/horizon, so the means are those that a trajectory shows in about `horizon` cycles.
"""

import math
from typing import NamedTuple

import numpy as np


class Means(NamedTuple):
    dwells: tuple[float, float]
    events_per_cycle: float
    dead_ends: float  # for each cycle, how often the network comes to counts from which it never switches again
    blocked: float  # likewise, how often a jump past the bounds of the counts is left out


def _change_of(equation, names):
    change = [0] * len(names)
    for sign, side in zip((-1, 1), equation.split("->"), strict=True):
        for term in filter(str.strip, side.split("+")):
            *number, name = term.split()
            change[names.index(name)] += sign * int(number[0] if number else 1)
    return change


class DenseNetwork:
    """All configurations that the start reaches with no count above `most`. A configuration is (state, counts)."""

    def __init__(self, species, reactions, states, parameters=None, most=10**9):
        names = list(species)
        changes = [_change_of(equation, names) for equation, _ in reactions]
        texts = [*(str(rate) for _, rate in reactions), *states.values()]
        evaluate = eval(f"lambda {', '.join(names)}: [{', '.join(texts)}]", dict(parameters or {}))

        def state_at(counts, before):
            return 1 - before if evaluate(*counts)[len(reactions) + 1 - before] else before

        start = tuple(species.values())
        found = [(state_at(start, 0), start)]
        numbers, self.jumps, self.blocked = {found[0]: 0}, [], {}
        for source, (state, counts) in enumerate(found):
            for change, rate in zip(changes, evaluate(*counts), strict=False):
                after = tuple(count + step for count, step in zip(counts, change, strict=True))
                if rate > 0 and max(after) > most:
                    self.blocked[source] = self.blocked.get(source, 0) + rate
                elif rate > 0:
                    target = (state_at(after, state), after)
                    if target not in numbers:
                        numbers[target] = len(found)
                        found.append(target)
                    self.jumps.append((source, numbers[target], rate))
        self.states = np.array([state for state, _ in found])

    def _can_switch(self):
        earlier = [[] for _ in self.states]
        for source, target, _ in self.jumps:
            earlier[target].append(source)
        waiting = [source for source, target, _ in self.jumps if self.states[source] != self.states[target]]
        marked = np.zeros(self.states.size, bool)
        while waiting:
            if not marked[number := waiting.pop()]:
                marked[number] = True
                waiting += earlier[number]
        return marked

    def means(self, horizon):
        size, alive = self.states.size, self._can_switch()
        if not alive[0]:
            return Means((math.nan, math.nan), math.nan, math.inf, 0.0)
        rates = np.zeros((size, size), np.longdouble)
        total, switching, dying, blocked = np.zeros((4, size), np.longdouble)
        for source, target, rate in self.jumps:
            if not alive[source]:
                continue
            total[source] += rate
            is_switch = self.states[source] != self.states[target]
            switching[source] += rate * is_switch
            if not alive[target]:
                dying[source] += rate
                target = 0
            elif is_switch and self.states[target] == self.states[0]:
                rates[source, 0] += rate / horizon
                rate *= 1 - 1 / horizon
            rates[source, target] += rate
        blocked[list(self.blocked)] = list(self.blocked.values())
        weights = np.zeros(size, np.longdouble)
        weights[alive] = _stationary(rates[np.ix_(alive, alive)])
        cycles = weights @ switching / 2
        dwells = tuple(float(weights[self.states == state].sum() / cycles) for state in (0, 1))
        return Means(dwells, *(float(weights @ each / cycles) for each in (total, dying, blocked)))


def _stationary(rates):
    """The elimination of Grassmann, Taksar and Heyman, with the first configuration last."""
    size = len(rates)
    for last in range(size - 1, 0, -1):
        rows, columns = np.flatnonzero(rates[:last, last]), np.flatnonzero(rates[last, :last])
        rates[rows, last] /= rates[last, columns].sum()
        rates[np.ix_(rows, columns)] += np.outer(rates[rows, last], rates[last, columns])
    weights = np.ones(size, np.longdouble)
    for number in range(1, size):
        weights[number] = weights[:number] @ rates[:number, number]
    return weights / weights.sum()
