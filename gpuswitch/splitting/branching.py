"""The rule by which walkers are copied and dropped between two legs, and what they count.

This is forward flux sampling with branched growth (Allen, Valeriani and ten Wolde 2009), pruned as in RESTART
(Villén-Altamirano and Villén-Altamirano 2011):

- A walker that rises by a level is doubled. The copy is *born* at that level.
- A walker that falls below its level of birth is dropped. A trunk is born at level 0, and so never is.
- A walker at level n has the weight 2^-n.

Take any path, and its level n after some leg. By induction over the legs, the expected number of walkers on that path
is 2^n times its probability. So weighted sums over walkers are unbiased, whatever the coordinate and the levels.

A walker that has switched keeps its level, until it returns or has *arrived*: stayed away for so long that it is in the
other basin. A trunk *rests* once the round has had its legs, and it is at level 0 of its own state. One that arrives
starts again from a *home*: a place where some settled trunk was when the last round had had its legs. Those
are a fair sample of the basin, unlike the resting places, which leave out all walkers that are on their way.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuswitch.sampler.keys import FOR_STARTING
from gpuswitch.sampler.legs import BAND_UNITS, FIRST_COUNT, NUMBER, STATE, SWITCHES, TIMES
from gpuswitch.sampler.plain.random_numbers import philox
from gpuswitch.support.jit import compiled_loop, inlined

# What the host knows of a walker, besides its counts.
MARKS = np.dtype(
    [
        ("level", "<i2"),
        ("birth", "<i2"),  # the level of its birth
        ("highest", "<i2"),  # since it or its ancestor was last at level 0
        ("boost", "u1"),  # the doublings of its weight that make up for the thinning of a crowded replica
        ("state", "u1"),
        ("age", "<i4"),  # the legs since its last switch, up to OLD
    ],
    align=True,
)
OLD = 2**30
type Mark = Any  # one record of that type, whose fields numpy does not tell a type checker

# The columns of a replica's sums. The first five are weighted.
TIME = 0  # in state 0 and in state 1, in the kernels' unit
DWELLS = 2  # that have ended, in either state
SETTLED_DWELLS = 3  # those in the source's own state that have outlasted its relaxation
ARRIVALS = 4
LEGS = 5
RESTING = 6  # trunks
GENERATIONS = 7  # in which it had walkers
COLUMNS = 8

LONGEST_RISE = 6  # levels after one leg, which limits the copies. A walker that is higher catches up after the next.
DROPPED = -1
# Each level doubles the copies, so copy c of a rising walker is born so many levels up. Copy 0 is the walker itself.
BIRTHS = np.array([copy.bit_length() for copy in range(2**LONGEST_RISE)])
WEIGHTS = np.ldexp(1.0, 255 - np.arange(1255))  # entry 255 + n is 2^-n


class Rule(NamedTuple):
    """The numbers that a round's branching depends on."""

    state: int  # the source's own
    legs: int  # that a trunk takes at least
    settling_legs: int  # after which a dwell in the source's own state has outlasted its relaxation
    arriving_legs: int  # after which a walker in the other state has arrived; over OLD if that state is brief
    crowd: int  # the walkers in one replica above which they are thinned
    first_number: int  # of the trajectories that give the legs of the first replica their random numbers
    numbers: int  # that each replica may use


@compiled_loop
def judge(
    rule: np.ndarray,
    thresholds: np.ndarray,
    keys: np.ndarray,
    homes: np.ndarray,
    walkers: np.ndarray,
    as_floats: np.ndarray,
    marks: np.ndarray,
    sizes: np.ndarray,
    sums: np.ndarray,
    resting: np.ndarray,
    next_homes: np.ndarray,
    reached: np.ndarray,
    fates: np.ndarray,
) -> int:
    """Count the leg that the walkers have just taken, decide their fates, and return how many there will be.

    `rule` is a `Rule` as an array, and `as_floats` is a view of `walkers`. The walkers are in the order of their
    replicas, which have `sizes` of them. A fate is the number of levels that a walker rises by, or DROPPED. `resting`
    and `next_homes` receive counts, and `reached` the walkers that come to each level for the first time.
    """
    own_state, round_legs, settling_legs, arriving_legs, crowd = rule[0], rule[1], rule[2], rule[3], rule[4]
    count = 0
    for size in sizes:
        count += size
    levels = walkers[STATE]  # the leg has no more use for this field, nor for the coordinate's own
    _find_levels(walkers[-2], walkers[-1], thresholds, as_floats[-1], levels[:count])
    total = 0
    walker = 0
    for replica in range(len(sizes)):
        if sizes[replica] == 0:
            continue
        own = sums[replica]
        own[LEGS] += sizes[replica]
        own[GENERATIONS] += 1
        may_rest = own[GENERATIONS] >= round_legs
        is_crowded = sizes[replica] > crowd
        if own[GENERATIONS] == round_legs:
            _note_homes(marks, walkers, walker, sizes[replica], own_state, settling_legs, next_homes[replica])
        time_in_0, time_in_1 = own[TIME], own[TIME + 1]
        for _ in range(sizes[replica]):
            mark = marks[walker]
            weight = WEIGHTS[255 + mark["level"] - mark["boost"]]
            time_in_0 += weight * as_floats[TIMES, walker]
            time_in_1 += weight * as_floats[TIMES + 1, walker]
            _count_switches(mark, walkers[SWITCHES, walker], weight, own_state, settling_legs, own)

            fate = 0
            if mark["state"] == own_state:
                fate = _change_level(mark, int(levels[walker]), reached)
                if may_rest and mark["birth"] == 0 and mark["level"] + fate == 0:
                    fate = _rest(walkers, walker, resting[replica], own)
            elif mark["age"] >= arriving_legs:
                own[ARRIVALS] += weight
                fate = _arrive(mark, walkers, walker, keys, homes, own_state)
            if is_crowded and mark["birth"] > 0:
                fate = _thin(mark, walkers, walker, keys, fate)
            fates[walker] = fate
            total += _copies(fate)
            walker += 1
        own[TIME], own[TIME + 1] = time_in_0, time_in_1
    return total


@inlined
def _copies(fate: int) -> int:
    """Return the number of walkers that one becomes: 2^fate, or none if it is DROPPED."""
    return (1 << (int(fate) + 1)) >> 1


@inlined
def _count_switches(mark: Mark, switches: int, weight: float, own_state: int, settling: int, sums: np.ndarray) -> None:
    """Count the dwells that a leg has ended, and bring the walker's state and age up to date."""
    if switches == 0:
        mark["age"] = min(int(mark["age"]) + 1, OLD)
        return
    sums[DWELLS] += weight * switches
    if mark["state"] == own_state and mark["age"] >= settling:
        sums[SETTLED_DWELLS] += weight
    mark["state"] ^= switches & 1
    mark["age"] = 0


@inlined
def _find_levels(
    bands: np.ndarray, amounts: np.ndarray, thresholds: np.ndarray, coordinates: np.ndarray, levels: np.ndarray
) -> None:
    """Fill `coordinates` from their bands and integers, and `levels` with the thresholds that each has reached.

    This is a binary search for all walkers at once, which has no branch to guess wrong. See `searchable`.
    """
    for walker in range(len(levels)):
        levels[walker] = 0
    step = len(thresholds) >> 1
    if step == 0:  # the walkers may then have no coordinate
        return
    for walker in range(len(levels)):
        coordinates[walker] = amounts[walker] * BAND_UNITS[np.uint32(bands[walker])]
    while step > 0:
        for walker in range(len(levels)):
            levels[walker] += step * (coordinates[walker] >= thresholds[np.uint32(levels[walker] + step - 1)])
        step >>= 1


def searchable(thresholds: np.ndarray) -> np.ndarray:
    """Return the thresholds with one or more infinities after them, so that their number is a power of two."""
    return np.append(thresholds, np.full(2 ** len(thresholds).bit_length() - len(thresholds), np.inf))


@inlined
def _change_level(mark: Mark, level: int, reached: np.ndarray) -> int:
    """Return the fate of a walker in its own state. One that has fallen gets its new level here."""
    before = int(mark["level"])
    level = min(level, before + LONGEST_RISE)
    for new_level in range(mark["highest"] + 1, level + 1):
        reached[new_level - 1] += 1 << (new_level - before + int(mark["boost"]))
    mark["highest"] = max(mark["highest"], level) * (level > 0)
    mark["level"] = min(level, before)
    return DROPPED if level < mark["birth"] else max(level - before, 0)


@inlined
def _note_homes(
    marks: np.ndarray, walkers: np.ndarray, first: int, size: int, own_state: int, settling: int, homes: np.ndarray
) -> None:
    """Replace a replica's homes by the counts of those of its trunks that are settled in their own state."""
    noted = 0
    for walker in range(first, first + size):
        mark = marks[walker]
        is_settled = mark["state"] == own_state and mark["age"] >= settling and walkers[SWITCHES, walker] == 0
        if is_settled and mark["birth"] == 0:
            for index in range(homes.shape[1]):
                homes[noted, index] = walkers[FIRST_COUNT + index, walker]
            noted += 1


@inlined
def _rest(walkers: np.ndarray, walker: int, resting: np.ndarray, sums: np.ndarray) -> int:
    """Put a trunk's counts aside for the next round, and return its fate in this one."""
    for index in range(resting.shape[1]):
        resting[int(sums[RESTING]), index] = walkers[FIRST_COUNT + index, walker]
    sums[RESTING] += 1
    return DROPPED


@inlined
def _arrive(mark: Mark, walkers: np.ndarray, walker: int, keys: np.ndarray, homes: np.ndarray, own_state: int) -> int:
    """Return the fate of a walker that has arrived in the other basin. A trunk is sent to one of the homes."""
    if mark["birth"] > 0:
        return DROPPED
    home = homes[_spare_word(walkers, walker, keys) % len(homes)]
    for index in range(len(home)):
        walkers[FIRST_COUNT + index, walker] = home[index]
    mark["state"] = own_state
    mark["level"] = mark["highest"] = 0
    mark["age"] = OLD
    return 0


@inlined
def _thin(mark: Mark, walkers: np.ndarray, walker: int, keys: np.ndarray, fate: int) -> int:
    """Drop a walker or double its weight, by the toss of a coin. This bounds the memory where the levels are poor."""
    mark["boost"] += 1
    return fate if _spare_word(walkers, walker, keys) & 1 else DROPPED


@inlined
def _spare_word(walkers: np.ndarray, walker: int, keys: np.ndarray) -> int:
    """Draw 32 random bits that belong to a walker's last leg, and that the leg itself has not used."""
    number = (int(walkers[NUMBER + 1, walker]) << 32) | (int(walkers[NUMBER, walker]) & (2**32 - 1))
    return philox(keys, number, 0, FOR_STARTING)[0]


@compiled_loop
def multiply(
    rule: np.ndarray,
    species: int,
    fates: np.ndarray,
    sums: np.ndarray,
    sizes: np.ndarray,
    walkers: np.ndarray,
    marks: np.ndarray,
    next_walkers: np.ndarray,
    next_marks: np.ndarray,
) -> None:
    """Write the next generation, with each walker's copies beside it, and give every leg random numbers of its own."""
    first_number, numbers = rule[5], rule[6]
    parents = next_walkers[SWITCHES]  # this field is free until the leg
    walker = 0
    end = 0
    for replica in range(len(sizes)):
        start = end
        for _ in range(sizes[replica]):
            # The first two copies are written in any case, and overwritten if they are not wanted.
            parents[end] = walker
            parents[end + 1] = walker
            for copy in range(2, _copies(fates[walker])):
                parents[end + copy] = walker
            end += _copies(fates[walker])
            walker += 1
        sizes[replica] = end - start
        number = first_number + replica * numbers + int(sums[replica, LEGS])
        for offset in range(end - start):
            next_walkers[NUMBER, start + offset] = ((number + offset + 2**31) & (2**32 - 1)) - 2**31
            next_walkers[NUMBER + 1, start + offset] = (number + offset) >> 32

    copy = 0
    last_parent = -1
    for index in range(end):
        parent = parents[index]
        copy = (copy + 1) * int(parent == last_parent)
        last_parent = parent
        next_marks[index] = marks[parent]
        mark = next_marks[index]
        mark["birth"] = mark["level"] + BIRTHS[copy] if copy else mark["birth"]
        mark["level"] += fates[parent]
        next_walkers[STATE, index] = mark["state"]
    for field in range(FIRST_COUNT, FIRST_COUNT + species):
        for index in range(end):
            next_walkers[field, index] = walkers[field, parents[index]]
