"""What the sampler and the solver can ask of any chain that has been solved for its stationary distribution.

`FiniteChain` and `BirthDeathChain` are the two kinds of such chain. The index x is 0 or 1, for the two observed states.
Each state has many hidden *configurations*, and a *cycle* is a dwell in each state. Quantities are kept as natural
logarithms, since the paper's rates can be far beyond the range of a double. Times are in the model's own unit.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

LOG_LARGEST_DOUBLE = 709.78


def log_sum(logs: np.ndarray) -> float:
    """Return ``log(sum(exp(logs)))`` without overflow. The result for an empty array is minus infinity."""
    largest = logs.max(initial=-np.inf)
    if not np.isfinite(largest):
        return float(largest)
    return float(largest + np.log(np.exp(logs - largest).sum()))


def saturating_exp(log: float) -> float:
    """Return ``exp(log)``, or infinity with no warning if that is beyond the range of a double."""
    return float(np.exp(log)) if log < LOG_LARGEST_DOUBLE else np.inf


class SolvedChain(ABC):
    """A Markov chain with two observed states, and its stationary distribution."""

    # For each state, the log of the share of all time that is spent in each of its configurations.
    log_joint: np.ndarray | list[np.ndarray]
    # For each state, the log of the distribution of the configuration in which a dwell begins.
    log_entry: np.ndarray | list[np.ndarray]
    # The log of the number of cycles per unit time.
    log_flux: float

    @property
    @abstractmethod
    def log_hidden_rate(self) -> float:
        """The logarithm of the mean rate of the events that do not change the state."""

    @property
    @abstractmethod
    def log_longest_dwell(self) -> float:
        """The logarithm of the mean length of a dwell that begins in the least favourable configuration."""

    @abstractmethod
    def log_solve_within(self, x: int, log_source: np.ndarray) -> np.ndarray:
        """Return the log of a function's expected integral over the rest of a dwell, from each configuration of x.

        `log_source` is the logarithm of that function, over the configurations of state x.
        """

    @abstractmethod
    def log_across(self, x: int, logs: np.ndarray) -> np.ndarray:
        """Return the log of a function's expected value after the next switch, from each configuration of state x.

        `logs` is the logarithm of that function, over the configurations of the other state.
        """

    def occupancy(self, x: int) -> float:
        """Return the share of all time that is spent in state x."""
        return float(np.exp(log_sum(self.log_joint[x])))

    def log_mean_dwell(self, x: int) -> float:
        """Return the logarithm of the mean dwell time in state x."""
        return log_sum(self.log_joint[x]) - self.log_flux

    def log_time_left(self, x: int) -> np.ndarray:
        """Return the logarithm of the mean time until the next switch, from each configuration of state x."""
        return self.log_solve_within(x, np.zeros(self.log_joint[x].size))

    @property
    def events_per_cycle(self) -> float:
        """The mean number of events in a cycle, with its two switches."""
        return 2 + saturating_exp(self.log_hidden_rate - self.log_flux)

    @property
    def events_in_longest_dwell(self) -> float:
        """An estimate of the events in a dwell from the least favourable configuration, at their mean rate."""
        return saturating_exp(self.log_hidden_rate + self.log_longest_dwell)


class Truncation(NamedTuple):
    """The solved chain of a model's configurations that matter, and what is known of those that are left out.

    The last three fields are for networks, which may have several *regimes*: sets of counts that last for many cycles.
    """

    stationary: Any  # a BirthDeathChain for the paper's Model, and a FiniteChain for a Scheme or a Network
    error: float  # the share of cycles that leaving out the other configurations may change; 0 if none is left out
    departures: float = 0.0  # how often per cycle the network leaves for another regime
    approach_events: float = 0.0  # the mean number of events from a network's starting counts to these configurations
    doubts: tuple[str, ...] = ()  # warnings for the user about other regimes
