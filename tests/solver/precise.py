"""Random schemes, and their distributions in high precision with no code from the solver."""

import mpmath as mp
import numpy as np

import gpuswitch as gs

STATES = ("a", "b")
DIGITS = 70


def random_rates(kind, seed):
    """Rates with no diagonal, and how many configurations the first state has. A ring keeps them all connected."""
    rng = np.random.default_rng([seed, *kind.encode()])
    sizes = rng.integers(1, 5, 2) + (kind == "defective")
    size = sizes.sum()
    ring = np.roll(np.eye(size, dtype=bool), 1, axis=1)
    links = (ring | (rng.random((size, size)) < 0.3)) & ~np.eye(size, dtype=bool)
    rates = links * 10 ** rng.uniform(-1, 1, (size, size))
    if kind == "reversible":
        rates = (rates + rates.T) * 10 ** rng.uniform(-1, 1, size)[:, None]
    elif kind == "defective":  # within a state only forward, and all at one total rate: a single Jordan block
        rates[: sizes[0], : sizes[0]], rates[sizes[0] :, sizes[0] :] = (
            np.triu(rates[part, part]) for part in (slice(sizes[0]), slice(sizes[0], None))
        )
        rates = np.ceil(rates * 8)
        rates[ring] += rates.sum(axis=1).max() - rates.sum(axis=1)
    elif kind == "stiff":
        rates *= 1e11 ** rng.integers(0, 2, (size, size))
    return rates * 2.0 ** rng.integers(-20, 20), int(sizes[0])


def scheme_of(rates, split):
    return gs.Scheme.from_matrix(rates, {"a": range(split), "b": range(split, len(rates))})


class PreciseLaw:
    @mp.workdps(DIGITS)
    def __init__(self, rates, split):
        size = len(rates)
        self.q = mp.matrix(rates.tolist())
        for i in range(size):
            self.q[i, i] = -mp.fsum(rates[i].tolist())
        system = self.q.T
        system[0, :] = mp.ones(1, size)
        self.joint = mp.lu_solve(system, mp.eye(size)[:, 0]).T
        self.parts = (slice(0, split), slice(split, size))
        self.inner = [self.q[part, part] for part in self.parts]
        self.exits = [self.q[self.parts[x], self.parts[1 - x]] for x in (0, 1)]
        inflows = [self.joint[:, self.parts[1 - x]] * self.exits[1 - x] for x in (0, 1)]
        self.entry = [each / mp.fsum(each) for each in inflows]
        self.times = [(-each) ** -1 for each in self.inner]

    @mp.workdps(DIGITS)
    def at(self, x, t):
        """The survival, the density and the distribution function."""
        row = self.entry[x] * mp.expm(self.inner[x] * float(t))
        return float(mp.fsum(row)), float(mp.fsum(row * self.exits[x])), float(1 - mp.fsum(row))

    @mp.workdps(DIGITS)
    def moments(self, x):
        """The mean and the variance."""
        mean = mp.fsum(self.entry[x] * self.times[x])
        return float(mean), float(2 * mp.fsum(self.entry[x] * self.times[x] ** 2) - mean**2)

    @mp.workdps(DIGITS)
    def correlation(self, lag, first, second):
        across = [self.times[x] * self.exits[x] for x in (0, 1)]
        row = self.entry[first] * self.times[first] * across[first]
        if first == second:
            row *= across[1 - first]
        row *= (across[second] * across[1 - second]) ** (lag - 1)
        (mean, variance), (later_mean, later_variance) = self.moments(first), self.moments(second)
        return float((mp.fsum(row * self.times[second]) - mean * later_mean) / mp.sqrt(variance * later_variance))

    @mp.workdps(DIGITS)
    def power_spectrum(self, frequency):
        size, share = self.q.rows, mp.fsum(self.joint[:, self.parts[1]])
        centred = mp.matrix([(i >= self.parts[0].stop) - share for i in range(size)])
        response = mp.lu_solve(2j * mp.pi * frequency * mp.eye(size) - self.q, centred)
        return float(4 * mp.fsum(self.joint[i] * centred[i] * response[i] for i in range(size)).real)
