"""The ring as one would write it in numba: after an event, only the rates of the neighbours are found again."""

import numba
import numpy as np


@numba.njit(nogil=True, cache=True, fastmath=True)
def _loop(flip: np.ndarray, bind: np.ndarray, size: int, events: int, generator: np.random.Generator) -> float:
    active, bound = np.zeros(size, np.int64), np.zeros(size, np.int64)
    rates = np.concatenate((np.full(size, flip[0, 0, 0]), np.full(size, bind[0, 0])))
    total, time, last, dwells, number, goal = rates.sum(), 0.0, 0.0, 0, 0, size
    for _ in range(events):
        time += generator.standard_exponential() / total
        left, chosen = generator.random() * total - rates[0], 0
        while left >= 0 and chosen < 2 * size - 1:
            chosen += 1
            left -= rates[chosen]
        i = chosen - size if chosen >= size else chosen
        if chosen < size:
            active[i] ^= 1
            number += 2 * active[i] - 1
        else:
            bound[i] ^= 1
        for j in (i - 1 if i else size - 1, i, i + 1 if i + 1 < size else 0):
            rate = flip[active[j], bound[j], active[j - 1] + active[j + 1 - size]]
            total, rates[j] = total + rate - rates[j], rate
        rate = bind[active[i], bound[i]]
        total, rates[size + i] = total + rate - rates[size + i], rate
        if number == goal:
            total, last, dwells, goal = rates.sum(), time, dwells + 1, size - goal
    return last / max(dwells, 1)


def mean_dwell(events: int, seed: int, size: int = 34, e_a: float = 0.66, e_j: float = 4.13) -> float:
    active, bound, neighbours = np.ogrid[:2, :2, :3]
    flip = 1e4 * np.exp((2 * active - 1) * (e_a * (1 - 2 * bound) + 2 * e_j * (1 - neighbours)) / 2)
    bind = 10 * np.exp([[0, e_a], [0, -e_a]])
    return _loop(flip, bind, size, events, np.random.default_rng(seed))
