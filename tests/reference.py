"""What both backends must compute, stated slowly in plain Python. It shares no code with them."""

import math
import re
from collections import Counter
from fractions import Fraction
from itertools import accumulate, count

import numpy as np

MASK = 2**32 - 1
EVENTS, REFINING, STARTING, CHOOSING = range(4)
POLYNOMIAL = [2.0086422, -2.2978904, 1.6854901, -0.23444866, 0.37355328, 0.35255587, 0.48125437, 0.72134304, 1.442695]
KNOWN_ANSWERS = [  # counter, key, output: Random123's vectors for Philox4x32-10
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((MASK,) * 4, (MASK,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
]


def round_keys(seed):
    """A test's script brings its own."""
    plain = [((seed + r * 0x9E3779B9) & MASK, ((seed >> 32) + r * 0xBB67AE85) & MASK) for r in range(10)]
    return getattr(seed, "keys", plain)


def philox(counter, keys):
    a, b, c, d = counter
    for k0, k1 in keys:
        p, q = 0xD2511F53 * a, 0xCD9E8D57 * c
        a, b, c, d = q >> 32 ^ b ^ k0, q & MASK, p >> 32 ^ d ^ k1, p & MASK
    return a, b, c, d


def draw(seed, trajectory, block, purpose):
    counter = trajectory & MASK, block & MASK, trajectory >> 32, block >> 32 | purpose << 30
    return philox(counter, round_keys(seed))


def single(exact):
    """An exact number rounded once, to 24 bits."""
    if exact == 0:
        return Fraction(0)
    unit = Fraction(2) ** (math.frexp(exact)[1] - 24)
    return round(exact / unit) * unit


def wait(word, extra):
    """-log2(u), where u is the word, or with `extra` the odd 64-bit number, as a fraction of its range."""
    bits, width = (word, 32) if extra is None else (word << 32 | extra | 1, 64)
    k = width - bits.bit_length()
    gap = 2**width - (bits << k)
    x = single(gap) / 2**32 if extra is None else single(single(gap & MASK) / 2**32 + single(gap >> 32)) / 2**32
    p = Fraction(0)
    for coefficient in [*POLYNOMIAL, k]:
        p = single(p * x + Fraction(float(np.float32(coefficient))))
    return p


class Event:
    """Its random words. `skipped` blocks are left out after the first, to reach numbers that no test could count to."""

    def __init__(self, seed, trajectory, number, skipped=0):
        self._address, self._half = (seed, trajectory, number // 2 + skipped * (number > 1)), number % 2
        self.time_word, self.choice_word = self.words(EVENTS)

    def words(self, purpose):
        return draw(*self._address, purpose)[2 * self._half :][:2]

    def wait(self, refined=False):
        refined |= not 2**16 <= self.time_word < 2**32 - 2**16
        return wait(self.time_word, self.words(REFINING)[0] if refined else None)


class Clock:
    time = carry = 0

    def advance(self, wait, scale):
        addend, before = single(wait * Fraction(scale) + self.carry), self.time
        self.time = single(before + addend)
        self.carry = single(addend - single(self.time - before))


def entry_index(tables, seed, trajectory):
    high, low, *_ = draw(seed, trajectory, 0, STARTING)
    return sum(int(threshold) <= (high << 32 | low & ~1) for threshold in tables.entry)


class BirthDeath:
    """A walker has a `state`, and its `step` gives an event's wait and that wait's scale."""

    def __init__(self, tables, seed, trajectory):
        self.tables, self.level, self.state = tables, entry_index(tables, seed, trajectory), 1

    def step(self, event):
        row, low_words = (each[2 * self.level + self.state] for each in (self.tables.rows, self.tables.low_words))
        death, birth = (int(row[i]) << 32 | int(low_words[i]) for i in (0, 1))
        choice = event.choice_word << 32 | event.words(REFINING)[1] & ~1
        if choice < birth:
            self.level += -1 if choice < death else 1
        else:
            self.state = 1 - self.state
        return event.wait(refined=event.choice_word in (death >> 32, birth >> 32)), float(row.view("f4")[2])


class Chain:
    def __init__(self, tables, seed, trajectory):
        self.tables, self.handle, self.state = tables, int(tables.starts[entry_index(tables, seed, trajectory)]), 1

    def step(self, event):
        slot = self.handle // 64 + (event.choice_word >> self.handle % 32)
        threshold, below, above, _ = self.tables.rows[slot].tolist()
        high, low = event.words(CHOOSING)
        is_below = (event.choice_word << 64 | high << 32 | low) < (threshold << 64 | int(self.tables.low_words[slot]))
        self.handle = below if is_below else above
        self.state = self.handle // 32 % 2
        return event.wait(), float(self.tables.rows[slot].view("f4")[3])


class Reactions:
    """From a network's own text, in Python's arithmetic.

    A kernel's rate may differ from this in its last bits, which changes a count about once in 100,000 events.
    """

    def __init__(self, network, time_unit):
        self.text, self.counts = network.to_dict(), dict(network.species)
        self.unit, self.conditions = single(math.log(2) / time_unit), list((self.text["states"] or {}).values())
        self.state = 0 if self.conditions and self.values(self.conditions)[0] else 1

    def values(self, expressions):
        names = {"exp": math.exp, "log": math.log, "sqrt": math.sqrt} | self.text["parameters"] | self.counts
        for name, definition in self.text["derived"].items():
            names[name] = eval(str(definition), names)
        return [eval(str(each), names) for each in expressions]

    def choose(self, event):
        """The reaction, and the wait's scale. None if no reaction can fire."""
        rates = sums = [single(Fraction(rate)) for rate in self.values(rate for _, rate in self.text["reactions"])]
        while len(sums) > 1:
            sums = [single(sum(sums[i : i + 2])) for i in range(0, len(sums), 2)]
        if sums[0] == 0:
            return None, math.inf
        target = Fraction(event.choice_word << 32 | event.words(CHOOSING)[0], 2**64) * sum(rates)
        return sum(running <= target for running in accumulate(rates)), min(max(single(self.unit / sums[0]), 1), 2**100)

    def fire(self, reaction):
        for sign, side in zip((-1, 1), self.text["reactions"][reaction][0].split("->"), strict=True):
            for number, name in re.findall(r"(\d*) *([A-Za-z]\w*)", side):
                self.counts[name] += sign * int(number or 1)

    def step(self, event):
        reaction, scale = self.choose(event)
        self.fire(reaction)
        if self.values(self.conditions)[1 - self.state]:
            self.state = 1 - self.state
        return event.wait(), scale


def trajectory(tables, seed, index, network=None, skipped=0):
    """The (state, time in the kernels' unit) of each dwell that is counted, and the number of events."""
    if network:  # the dwells before the first entry from state 0 into state 1 are not whole
        walker = Reactions(network, tables.time_unit)
        unwanted = 1 + walker.state + 2 * tables.warmup
    else:
        walker, unwanted = (Chain if hasattr(tables, "starts") else BirthDeath)(tables, seed, index), 0
    clock, dwells, events = Clock(), [], 0
    while len(dwells) < unwanted + 2 * tables.cycles:
        state = walker.state
        clock.advance(*walker.step(Event(seed, index, events, skipped)))
        events += 1
        if walker.state != state:
            dwells.append((state, float(clock.time)))
            clock = Clock()
    return dwells[unwanted:], events


def counts(tables, seed, first, size, network=None, skipped=0):
    """Over (group, state, bin), by the stored edges; and the events.

    A network's have an axis before those: the middle cycles, the first tenth and the last tenth.
    """
    edges, ends = tables.edges, 2 * max(tables.cycles // 10, 1)
    total, events = np.zeros((3, 64, 2, edges.size - 1), np.int64), 0
    for index in range(first, first + size):
        dwells, steps = trajectory(tables, seed, index, network, skipped)
        events += steps
        for number, (x, time) in enumerate(dwells):
            part = 2 if number >= len(dwells) - ends else 1 if number < ends else 0
            total[part, index % 64, x, edges.searchsorted(time * tables.time_unit, "right") - 1] += 1
    return total if network else total.sum(axis=0), events


def ensemble(network, times, units, seed, size):
    """The sums of each species' count and of its square, by (time, species). Each interval has its unit of time."""
    sums, squares = Counter(), Counter()
    for index in range(size):
        walker, events = Reactions(network, units[0]), (Event(seed, index, number) for number in count())
        for time, interval, unit in zip(times, np.diff(times, prepend=0) / units, units, strict=True):
            clock, walker.unit = Clock(), Reactions(network, unit).unit
            for event in events:
                reaction, scale = walker.choose(event)
                if reaction is None:
                    break
                clock.advance(event.wait(), scale)
                if clock.time > single(interval):
                    break
                walker.fire(reaction)
            for name, amount in walker.counts.items():
                sums[time, name] += amount
                squares[time, name] += amount**2
    return sums, squares
