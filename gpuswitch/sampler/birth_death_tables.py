"""The tables of the birth-death kernel, which samples the paper's Model.

The regulator's count Y is a birth-death chain, and the switch's state X is 0 (CW) or 1 (CCW). So each pair of Y and X
has three exits: a death, a birth and a switch. `kernels.prepare` builds these tables.
"""

from dataclasses import dataclass

import numpy as np

from gpuswitch.chains.bins import BINS, FIRST_KEY, choose_time_unit
from gpuswitch.chains.birth_death.stationary import BirthDeathChain
from gpuswitch.sampler.tables import Tables, cumulative_thresholds, cycles_per_trajectory, integer_shares, wait_scales
from gpuswitch.support.types import Json


@dataclass(frozen=True, eq=False)
class BirthDeathTables(Tables):
    """Two thresholds and a wait's scale for each pair of Y and X, in row 2 (Y - y_min) + X.

    A 64-bit draw below a row's first threshold is a death, else below its second a birth, and else a switch.
    """

    kernel = "table"
    stream_version = 1

    rows: np.ndarray  # uint32 (rows, 4): both thresholds' high words, the wait's scale, a histogram offset
    low_words: np.ndarray  # uint32 (rows, 2): the thresholds' low words, read only on a tie
    entry: np.ndarray  # uint64 (rows / 2): the cumulative distribution of Y at the start of a CCW dwell
    y_min: int

    @property
    def attributes(self) -> Json:
        """The least and the greatest Y that the tables cover, as an attribute of the result."""
        return {"y_range": [self.y_min, self.y_min + self.entry.size - 1]}


def birth_death_tables(chain: BirthDeathChain) -> BirthDeathTables:
    """Build the tables of a chain that is solved for its stationary distribution."""
    rates = chain.rates
    time_unit = choose_time_unit(chain.log_longest_dwell)
    log_deaths = np.repeat(rates.log_death, 2)
    log_births = np.repeat(rates.log_birth, 2)
    log_switches = rates.log_exit.T.ravel()
    log_rates = np.stack([log_deaths, log_births, log_switches], axis=1)  # over (row, exit)
    log_totals = np.logaddexp.reduce(log_rates, axis=1)
    shares = integer_shares(np.exp(log_rates - log_totals[:, None]))
    thresholds = np.cumsum(shares, axis=1)[:, :2]
    return BirthDeathTables(
        rows=birth_death_rows(thresholds, wait_scales(log_totals, time_unit)),
        low_words=np.ascontiguousarray(thresholds.astype(np.uint32)),
        entry=cumulative_thresholds(np.exp(chain.log_entry[1])),
        y_min=rates.y_min,
        cycles=cycles_per_trajectory(chain.events_per_cycle),
        time_unit=time_unit,
    )


def birth_death_rows(thresholds: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Pack the `rows` of the tables, from uint64 thresholds over (row, 2) and each row's float32 scale."""
    high_words = (thresholds >> np.uint64(32)).astype(np.uint32)
    # Four times a dwell's key (see chains/bins.py), plus its state's offset, is the byte at which it is counted.
    offsets_of_states = 4 * (np.array([0, BINS]) - FIRST_KEY) % 2**32
    offsets = np.tile(offsets_of_states, scales.size // 2).astype(np.uint32)
    return np.column_stack([high_words, scales.view(np.uint32), offsets])
