"""Finding configurations that a network can reach far from given ones, however improbable they are.

This is a breadth-first novelty search. Each species' counts are divided into *buckets*, two to an octave. A move fires
one reaction several times in a row, and its result is kept if it is the first to put some species into some bucket. So
the search respects conservation laws, passes through multi-step promoters, and covers each species on all scales.
"""

import numpy as np

from gpuswitch.chains.program import MAX_COUNT, MAX_RATE, Program

BUCKET_COUNT = 64
MIN_COUNT_LIMIT = 10_000  # the search takes a species up to this count, or to COUNT_FACTOR times its largest root
COUNT_FACTOR = 30
ROOT_COUNT = 8
EXPANSION_BATCH = 16  # configurations whose moves are evaluated together
MAX_EXPANSIONS = 512
CANDIDATES_PER_BUCKET = 4  # that are tried, since a rate may vanish before a move's last firing


def compute_valid_rates(program: Program, counts: np.ndarray) -> np.ndarray:
    """Return the rates over (configuration, reaction), with 0 for any that would be a fault."""
    rates = program.values(program.rates, counts)
    is_valid = (rates > 0) & (rates <= MAX_RATE) & ~program.lacks_reactants(counts)
    return np.where(is_valid, rates, 0.0)


def _find_buckets(counts: np.ndarray) -> np.ndarray:
    """Return the bucket of each count. Counts up to 4 have one each."""
    mantissas, exponents = np.frexp(counts)
    return np.where(counts > 0, 2 * exponents - (mantissas < 0.75), 0)


def explore_configurations(program: Program, roots: np.ndarray) -> np.ndarray:
    """Return some `roots` and configurations that can be reached from them, both over (configuration, species)."""
    limits = np.clip(COUNT_FACTOR * roots.max(axis=0), MIN_COUNT_LIMIT, MAX_COUNT // 2)
    is_covered = np.zeros((len(program.species), BUCKET_COUNT), bool)
    is_covered[~program.influences()] = True
    configurations = roots[np.linspace(0, len(roots) - 1, min(ROOT_COUNT, len(roots))).astype(int)].astype(np.int64)
    is_covered[np.arange(configurations.shape[1]), _find_buckets(configurations)] = True
    expanded_count = 0
    while expanded_count < min(len(configurations), MAX_EXPANSIONS):
        parents = configurations[expanded_count : expanded_count + EXPANSION_BATCH]
        expanded_count += len(parents)
        configurations = np.vstack([configurations, _find_novel_children(program, parents, limits, is_covered)])
    return configurations


def _find_novel_children(
    program: Program, parents: np.ndarray, limits: np.ndarray, is_covered: np.ndarray
) -> np.ndarray:
    """Return a child for each bucket that one move can reach and `is_covered` lacks, and mark those buckets."""
    parent, reaction = np.nonzero(compute_valid_rates(program, parents))
    species, change = program.change_table()[reaction].transpose(2, 0, 1)  # over (move, changed species)
    before = parents[parent[:, None], species]
    headroom = np.where(change > 0, limits[species] - before, before)
    max_firings = np.where(change == 0, MAX_COUNT, headroom // np.maximum(abs(change), 1)).min(
        axis=1, initial=MAX_COUNT
    )
    # The numbers of firings are geometric from both ends, so that a falling count passes through every bucket too.
    steps = np.unique(np.rint(2 ** np.arange(0, np.log2(limits.max()), 0.5))).astype(np.int64)
    firings = np.hstack([np.tile(steps, (len(parent), 1)), max_firings[:, None] - np.append(steps[::-1], 0)])
    move, column = np.nonzero((firings > 0) & (firings <= max_firings[:, None]))
    firings = firings[move, column]

    cells = species[move] * BUCKET_COUNT + _find_buckets(before[move] + firings[:, None] * change[move])
    candidate, entry = np.nonzero(~is_covered.ravel()[cells] & (change[move] != 0))
    cells = cells[candidate, entry]
    order = np.lexsort((firings[candidate], cells))
    ranks = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    order = order[ranks < CANDIDATES_PER_BUCKET]
    candidate, cells = candidate[order], cells[order]

    fired = reaction[move[candidate]]
    children = parents[parent[move[candidate]]] + firings[candidate, None] * program.changes[fired]
    is_valid = compute_valid_rates(program, children - program.changes[fired])[np.arange(len(fired)), fired] > 0
    new_cells, first = np.unique(cells[is_valid], return_index=True)
    is_covered.ravel()[new_cells] = True
    retained = np.flatnonzero(is_valid)[first]
    retained = retained[np.unique(candidate[retained], return_index=True)[1]]
    return children[retained[np.argsort(firings[candidate[retained]], kind="stable")]]


def can_return(program: Program, counts: np.ndarray, visited: np.ndarray) -> bool:
    """Tell whether each species can get from `counts` back to its median in `visited`, which an extinct one cannot."""
    reachable = _find_buckets(explore_configurations(program, counts[None]))
    medians = _find_buckets(np.median(visited, axis=0))
    can_reach = (reachable.min(axis=0) <= medians) & (medians <= reachable.max(axis=0))
    return bool(can_reach[program.influences()].all())
