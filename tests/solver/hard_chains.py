"""Chains whose dwell times are hard to solve for. As in a first passage, state 1 is one configuration."""

import numpy as np
from scipy import sparse

from gpuswitch.chains.finite import FiniteChain


def passage(inner, leak, start):
    """The chain whose dwells in state 0 begin in the configuration `start`, or with the probabilities `start`."""
    entry = np.eye(1, len(leak), start) if np.ndim(start) == 0 else np.array([start])
    blocks = [[sparse.csr_array(inner), sparse.csr_array(np.array(leak)[:, None])], [sparse.csr_array(entry), None]]
    return FiniteChain(sparse.block_array(blocks), len(leak))


def line(forward, backward, start):
    """A birth-death chain that is left by the last of the `forward` rates, and by the first of the `backward` ones."""
    leak = np.zeros(len(forward))
    leak[0] += backward[0]
    leak[-1] += forward[-1]
    return passage(sparse.diags_array([forward[:-1], backward[1:]], offsets=(1, -1)), leak, start)


def landscape(decades, start, size=150):
    """A walk in a free energy that passes through these heights, in powers of ten, and is left at its far end."""
    energy = np.log(10) * np.interp(np.linspace(0, 1, size + 1), np.linspace(0, 1, len(decades)), decades)
    rises = np.diff(energy)
    return line(np.exp(-rises / 2), np.append(0, np.exp(rises[:-1] / 2)), int(start * (size - 1)))


def decay(molecules):
    """The time until the last of some molecules has decayed, each at the rate 1."""
    return line(np.arange(molecules, 0.0, -1), np.zeros(molecules), 0)


def two_decays(molecules):
    """The same for two species with so many molecules each, whose counts make a square of configurations."""
    one = sparse.diags_array(np.arange(molecules, 0.0, -1), offsets=1)
    both = sparse.csr_array(sparse.kronsum(one, one))
    return passage(both[:-1, :-1], both[:-1, [-1]].toarray().ravel(), 0)


def with_bystander(chain, size):
    """The same dwell times in many more configurations: beside the chain, a one-way ring turns and changes nothing."""
    turning = sparse.csr_array(np.roll(np.eye(size), 1, axis=1))
    inner = sparse.kronsum(turning, chain.inner[0])
    return passage(inner, np.repeat(chain.leaks[0], size), np.kron(chain.entry[0], np.eye(size)[0]))


def conveyor(steps):
    """So many steps in a row at the rate 1, which take a gamma distributed time."""
    return line(np.ones(steps), np.zeros(steps), 0)


def ring(size, leak):
    """A one-way cycle with one exit, so that the density oscillates for many turns."""
    return passage(np.roll(np.eye(size), 1, axis=1), leak * np.eye(size)[size // 2], 0)


def cycles_in_wells(seed, wells=4, size=25):
    """One-way cycles with random shortcuts, which are joined and left at random rates down to 1e-25."""
    rng = np.random.default_rng(seed)
    total = wells * size
    inner = np.zeros((total, total))
    for first in range(0, total, size):
        links = np.roll(np.eye(size), 1, axis=1) + (rng.random((size, size)) < 0.03)
        inner[first : first + size, first : first + size] = links * 10 ** rng.uniform(-1, 1, (size, size))
        for target in ((first + size) % total + rng.integers(size), rng.integers(total)):
            inner[first + rng.integers(size), target] += 10 ** rng.uniform(-25, -3)
    np.fill_diagonal(inner, 0)
    leak = np.zeros(total)
    leak[rng.integers(total, size=2)] = 10 ** rng.uniform(-25, 0, 2)
    return passage(inner, leak, 0)


def conveyor_with_trap(steps=150):
    """A sharp peak, from which one dwell in 1e20 strays into a trap that lasts 1e25 times as long as a step."""
    inner = np.eye(steps + 1, k=1)
    inner[steps - 1, steps] = 0
    inner[steps // 2, steps] = 1e-20
    return passage(inner, np.append(np.eye(steps)[-1], 1e-25), 0)


def two_conveyors(steps=100):
    """Two sharp peaks that are 1e12 apart, with nothing between them."""
    one = np.eye(steps, k=1)
    last = np.eye(steps)[-1]
    entry = np.tile(np.eye(steps)[0], 2)
    return passage(sparse.block_diag([sparse.coo_array(one), 1e-12 * one]), np.append(last, 1e-12 * last), entry)


HARD_CHAINS = {
    "five molecules": lambda: decay(5),
    "a hundred molecules": lambda: decay(100),
    "a deep well, from its far slope": lambda: landscape([15, 0, 25], start=0.1),
    "a deep well, from near its rim": lambda: landscape([15, 0, 25], start=0.97),
    "three wells, ever deeper": lambda: landscape([0, 8, -4, 12, -10, 16], start=0),
    "three wells, ever shallower": lambda: landscape([0, 25, 5, 20, 12, 19], start=0.8),
    "three equal wells in a row": lambda: landscape([0, 20, -10, 10, -20, 0], start=0),
    "a sharp front": lambda: conveyor(200),
    "a ring": lambda: ring(40, 0.05),
    "a ring that is seldom left": lambda: ring(40, 1e-25),
    "a rare trap": conveyor_with_trap,
    "two peaks": two_conveyors,
} | {f"cycles in wells {seed}": lambda seed=seed: cycles_in_wells(seed) for seed in range(6)}
