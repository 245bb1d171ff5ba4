"""What a likelihood needs of a model and a detector: the matrices of apparent dwells, and their integrals.

An *apparent dwell* is one that the detector reports, and may hide missed events in the other state. As in Hawkes,
Jalali and Colquhoun (1990), eG(t) is the matrix of the densities of an apparent dwell of length t, from its first
configuration to that of the next dwell. The likelihood of a sequence of dwells is a product of these matrices.

`recordings/` describes what it needs by a `Scope`, and gets `ApparentDwells` from `reduction.passages_for`.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gpuswitch.solver.missed_events.panels import ScaledValues


class Detector(NamedTuple):
    """How a switch is observed. `Detector()` is a perfect one, which reports every dwell at its true length."""

    frame: float | None = None  # the time between two readings, or None in continuous time
    resolution: float = 0.0  # the dead time: a shorter stay in either state is missed

    @property
    def least_frames(self) -> int:
        """The number of frames in the shortest dwell that can be reported, or 0 in continuous time."""
        if not self.frame:
            return 0
        return max(math.ceil(self.resolution / self.frame - 1e-6), 1)

    @property
    def shortest_dwell(self) -> float:
        """The length of the shortest dwell that can be reported."""
        return self.least_frames * self.frame if self.frame else self.resolution


class Scope(NamedTuple):
    """The detector, and the range of dwells, that some `ApparentDwells` must serve. Times are in the model's unit."""

    detector: Detector
    shortest: float  # the shortest dwell that will be asked for
    longest: tuple[float, float]  # the longest, in each state
    quick: bool = True  # whether a wide range of Y may be taken in steps, and rare configurations with less care
    tails: bool = False  # whether `ApparentDwells.beyond` will be called


class Steps(NamedTuple):
    """The matrices eG(t) of some dwells. That of dwell i is exp(logs[i]) * matrices[which[i]].

    In a modal basis, each component k of a vector must first be multiplied by exp(-(decay[k] - decay[0]) * t).
    """

    matrices: np.ndarray  # over (matrix, configuration of this state, configuration of the other)
    which: np.ndarray
    logs: np.ndarray


class ApparentDwells(ABC):
    """The matrices eG(t) of one model's apparent dwells under one detector.

    The lists have one item for each state, and `x` is the state of the dwell. Vectors are over a state's
    configurations, in a basis that the subclass chooses. With frames, densities are probabilities of whole numbers of
    frames, and integrals over time are sums over frames.
    """

    entry: list[np.ndarray]  # phi: the equilibrium distribution at the start of an apparent dwell
    mass: list[np.ndarray]  # vector @ mass is the total probability in a vector
    total: list[np.ndarray]  # the integral of eG(t) over all lengths
    decay: list[np.ndarray] | None = None  # in a modal basis, the decay rate of each component
    mean_cycle: float  # the sum of the two mean apparent dwells, in frames if there are any

    @abstractmethod
    def complete(self, x: int, times: np.ndarray) -> Steps:
        """Return eG(t) for dwells of exactly these lengths."""

    @abstractmethod
    def lasting(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return over (time, configuration) the probability that a dwell which begins there is at least so long."""

    @abstractmethod
    def beyond(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return the integral of eG from each time on, which is the matrix of all dwells that are at least so long."""

    @abstractmethod
    def entered_beyond(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return `entry[x] @ beyond(x, times)`, over (time, configuration of the other state)."""

    @abstractmethod
    def twice_beyond(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return the integral of `entered_beyond` from each time on, for a dwell that is censored at both ends."""

    def survival(self, x: int, times: np.ndarray) -> np.ndarray:
        """Return the probability that an apparent dwell is at least as long as each time."""
        rows, logs = self.entered_beyond(x, times)
        return (rows @ self.mass[1 - x]) * np.exp(logs)
