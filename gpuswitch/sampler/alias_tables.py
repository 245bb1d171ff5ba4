"""The tables of the kernel for any finite chain, in which an event is one look-up however many exits there are.

This is the alias method of Walker (1977), ACM Trans. Math. Softw. 3, 253-256. A configuration has 2^k equally likely
*slots*, and the top k bits of a draw pick one. A slot holds two successors and the threshold between them, which has 96
bits. A rare successor lies at the low end of its slot, so its probability keeps all of its digits.

A *handle* is the 32-bit word by which the kernel knows a configuration. From the top down, it holds the number of the
configuration's first slot, one bit for its state, and five bits for 32 - k.

`kernels.prepare` builds these tables for a Scheme, and for a Network whose configurations can be enumerated.
"""

from dataclasses import dataclass

import numpy as np

from gpuswitch.chains.bins import choose_time_unit
from gpuswitch.chains.finite import FiniteChain
from gpuswitch.sampler.tables import Tables, cumulative_thresholds, cycles_per_trajectory, wait_scales
from gpuswitch.support.jit import compiled

# The three parts of a handle.
SHIFT_MASK = 31
STATE_BIT = 32
SLOT_SHIFT = 6


@dataclass(frozen=True, eq=False)
class AliasTables(Tables):
    """The slots of all configurations of a finite chain, and the distribution from which a trajectory starts."""

    kernel = "table"
    stream_version = 2

    rows: np.ndarray  # uint32 (slots, 4): the threshold's high word, the handles below it and above, the wait's scale
    low_words: np.ndarray  # uint64 (slots): the rest of the threshold, read only on a tie
    entry: np.ndarray  # uint64: the cumulative distribution of the configuration in which a dwell in state 1 begins
    starts: np.ndarray  # uint32: the handles of those configurations

    @property
    def event_cost(self) -> float:
        """The rough cost of an event, in events of the birth-death kernel."""
        return 1.4


def alias_tables(chain: FiniteChain) -> AliasTables:
    """Build the tables of a chain that is solved for its stationary distribution."""
    time_unit = choose_time_unit(chain.log_longest_dwell)
    handles, slot_bits = handles_of(chain)
    first_slots = np.append(0, np.cumsum(1 << slot_bits))
    total_rates = chain.rates.sum(axis=1)
    successors, shares = _slots(chain, total_rates, slot_bits, first_slots)

    # A threshold is the slot's number within its configuration, followed by the binary digits of its share.
    owners = np.repeat(np.arange(chain.size), 1 << slot_bits)
    slot_numbers = np.arange(owners.size) - first_slots[owners]
    share_bits = 32 - slot_bits[owners]  # that are left in the high word
    shares = np.minimum(shares, 1 - 2.0**-53)  # a share of 1 would carry into the slot's number
    low_parts, high_parts = np.modf(np.ldexp(shares, share_bits.astype(np.int32)))
    high_words = (slot_numbers << share_bits) + high_parts.astype(np.int64)

    scales = wait_scales(np.log(total_rates), time_unit).view(np.uint32)
    entered = np.flatnonzero(chain.entry[1])
    return AliasTables(
        rows=np.column_stack([high_words.astype(np.uint32), handles[successors], scales[owners]]),
        low_words=np.ldexp(low_parts, 64).astype(np.uint64),
        entry=cumulative_thresholds(chain.entry[1][entered]),
        starts=handles[chain.parts[1]][entered],
        cycles=cycles_per_trajectory(chain.events_per_cycle),
        time_unit=time_unit,
    )


def handles_of(chain: FiniteChain) -> tuple[np.ndarray, np.ndarray]:
    """Return each configuration's handle, and its k: the number of bits that pick one of its slots."""
    exits = np.diff(chain.rates.indptr)
    # n slots can hold n + 1 exits, so k is the bit length of exits - 2, and at least 1.
    _, bit_lengths = np.frexp(np.maximum(exits - 2, 0))
    slot_bits = np.maximum(bit_lengths, 1).astype(np.int64)
    slots = 1 << slot_bits
    first_slots = np.cumsum(slots) - slots
    is_in_state_1 = np.arange(chain.size) >= chain.parts[0].stop
    handles = (first_slots << SLOT_SHIFT) | np.where(is_in_state_1, STATE_BIT, 0) | (32 - slot_bits)
    return handles.astype(np.uint32), slot_bits


def _slots(
    chain: FiniteChain, total_rates: np.ndarray, slot_bits: np.ndarray, first_slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each slot's two successors, as configurations over (slot, 2), and the share of it that the first has."""
    rates = chain.rates
    sources = np.repeat(np.arange(chain.size), np.diff(rates.indptr))
    # Slots are filled from a configuration's last exit back. So the rarest are placed first, and stay exact.
    order = np.lexsort((rates.indices, -rates.data, sources))
    weights = rates.data[order] / total_rates[sources] * 2.0 ** slot_bits[sources]
    exits, shares = _fill_slots(rates.indptr.astype(np.int64), weights, first_slots)
    return rates.indices[order][exits], shares


@compiled
def _fill_slots(first_exits: np.ndarray, weights: np.ndarray, first_slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each slot's two exits, as indices into `weights`, and the share of the slot that the first has.

    An exit's weight is its probability in units of a slot, and `weights` is used up. `first_exits` and `first_slots`
    say where each configuration's exits and slots begin, and have one more entry for the end.

    An exit is *small* if it weighs less than a slot. Each slot takes a small exit whole as its `own`, and is filled up
    by a large `donor`, which may become small by it.
    """
    exits = np.empty((first_slots[-1], 2), np.int64)
    shares = np.zeros(first_slots[-1])
    small = np.empty(weights.size, np.int64)  # two stacks, of which `smalls` and `larges` entries are in use
    large = np.empty(weights.size, np.int64)
    for configuration in range(first_exits.size - 1):
        smalls = 0
        larges = 0
        for index in range(first_exits[configuration], first_exits[configuration + 1]):
            if weights[index] < 1:
                small[smalls] = index
                smalls += 1
            else:
                large[larges] = index
                larges += 1

        for slot in range(first_slots[configuration], first_slots[configuration + 1]):
            own = -1
            if smalls:
                smalls -= 1
                own = small[smalls]
            if larges:
                donor = large[larges - 1]
            elif smalls:  # one exit more than slots is left, so any two weigh a slot or more
                smalls -= 1
                donor = small[smalls]
                if weights[donor] < weights[own]:
                    own, donor = donor, own
                large[0] = donor
                larges = 1
            else:  # by rounding, nothing is left to fill the slot up
                donor = own if own >= 0 else exits[slot - 1, 1]

            share = min(weights[own], 1.0) if own >= 0 and own != donor else 0.0
            exits[slot, 0] = own if own >= 0 else donor
            exits[slot, 1] = donor
            shares[slot] = share
            weights[donor] -= 1 - share
            if larges and weights[donor] < 1:
                weights[donor] = max(weights[donor], 0.0)
                larges -= 1
                small[smalls] = donor
                smalls += 1
    return exits, shares
