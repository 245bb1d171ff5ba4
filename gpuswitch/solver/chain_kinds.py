"""What the solver does differently for a birth-death chain and for a general finite chain.

`methods_for` looks at the kind of a chain. `law.py`, `dwell.py` and `covariance.py` call it, and so need not know which
kind they have. The index x is 0 or 1, for the two states.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gpuswitch.chains.birth_death.as_chain import in_steps_of_y, likely_rows, with_capped_exits
from gpuswitch.chains.birth_death.stationary import BirthDeathChain
from gpuswitch.chains.finite import FiniteChain
from gpuswitch.solver import correlations
from gpuswitch.solver.birth_death_density import BirthDeathDensity
from gpuswitch.support.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from gpuswitch.solver.chain_density import ChainDensity

type DwellDensity = BirthDeathDensity | ChainDensity  # the two have the same methods

COVARIANCE_LEVELS = 120  # with more values of Y than this, the covariance of counts takes them in steps
QUICK_SIZE = 3000  # configurations of a finite chain whose covariance takes about a second at most


class ChainMethods(ABC):
    """The results of one solved chain whose computation, or whose labels, depend on the kind of chain."""

    @abstractmethod
    def density(self, x: int, state: str) -> DwellDensity:
        """Solve for the density of the dwells in state `x`, whose name is `state`."""

    @abstractmethod
    def power_spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the one-sided power spectrum of the switch's state, in the shape of `frequencies`."""

    @abstractmethod
    def labelled_entry(self, x: int) -> xr.DataArray:
        """Return the distribution of the configuration in which a dwell in state `x` begins."""

    @abstractmethod
    def labelled_stationary(self, states: Sequence[str]) -> xr.DataArray:
        """Return the stationary distribution, given the names of the two states."""

    @property
    @abstractmethod
    def has_quick_covariance(self) -> bool:
        """Whether the covariance of a run's counts takes no more than about a second to find."""

    @abstractmethod
    def chain_for_covariance(self, negligible: float, first_edge: float) -> BirthDeathChain | FiniteChain:
        """Return a smaller chain that stands in for this one when the covariance of a run's counts is found.

        It may leave out configurations whose shares of the time and of the dwells are below `negligible`.
        `first_edge` is the upper edge of the run's first bin.
        """


class BirthDeathMethods(ChainMethods):
    """The methods for the paper's model, whose configurations are the copy numbers Y."""

    def __init__(self, chain: BirthDeathChain) -> None:
        self._chain = chain

    def density(self, x: int, state: str) -> BirthDeathDensity:
        """Solve for the density as a sum of exponentials."""
        return BirthDeathDensity(self._chain, x, state)

    def power_spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the power spectrum, from tridiagonal solves."""
        return correlations.birth_death_spectrum(self._chain, frequencies)

    def labelled_entry(self, x: int) -> xr.DataArray:
        """Return the entry distribution over `y`."""
        import xarray as xr

        return xr.DataArray(np.exp(self._chain.log_entry[x]), {"y": self._chain.rates.y}, "y", name="entry")

    def labelled_stationary(self, states: Sequence[str]) -> xr.DataArray:
        """Return the stationary distribution over (state, y)."""
        import xarray as xr

        coordinates = {"state": list(states), "y": self._chain.rates.y}
        return xr.DataArray(np.exp(self._chain.log_joint), coordinates, ("state", "y"), name="stationary")

    @property
    def has_quick_covariance(self) -> bool:
        """True, since a wide range of Y is taken in steps."""
        return True

    def chain_for_covariance(self, negligible: float, first_edge: float) -> BirthDeathChain:
        """Keep the likely values of Y, and take them in steps if there are more than COVARIANCE_LEVELS."""
        rates = likely_rows(self._chain, negligible)
        step = math.ceil(rates.size / COVARIANCE_LEVELS)
        return with_capped_exits(in_steps_of_y(rates, step), 1e9 * first_edge)


class FiniteChainMethods(ChainMethods):
    """The methods for a scheme, or for a network whose configurations have been enumerated."""

    def __init__(self, chain: FiniteChain) -> None:
        self._chain = chain

    def density(self, x: int, state: str) -> ChainDensity:
        """Solve for the density as a spline through a table."""
        from gpuswitch.solver.chain_density import ChainDensity  # scipy's splines are slow to import

        return ChainDensity(self._chain, x, state)

    def power_spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the power spectrum, from sparse eliminations."""
        return correlations.finite_chain_spectrum(self._chain, frequencies)

    def labelled_entry(self, x: int) -> xr.DataArray:
        """Return the entry distribution over `configuration`, with the chain's labels as coordinates."""
        import xarray as xr

        own = self._chain.parts[x]
        coordinates = {name: ("configuration", values[own]) for name, values in self._chain.labels.items()}
        return xr.DataArray(np.exp(self._chain.log_entry[x]), coordinates, "configuration", name="entry")

    def labelled_stationary(self, states: Sequence[str]) -> xr.DataArray:
        """Return the stationary distribution over `configuration`, with each one's labels and state as coordinates."""
        import xarray as xr

        chain = self._chain
        if "state" in chain.labels:
            raise InputError("the species `state` clashes with this result's own coordinate; rename it")
        sizes = [entry.size for entry in chain.entry]
        labels = chain.labels | {"state": np.repeat(states, sizes)}
        coordinates = {name: ("configuration", values) for name, values in labels.items()}
        return xr.DataArray(chain.joint.copy(), coordinates, "configuration", name="stationary")

    @property
    def has_quick_covariance(self) -> bool:
        """Whether the chain has no more than QUICK_SIZE configurations."""
        return self._chain.size <= QUICK_SIZE

    def chain_for_covariance(self, negligible: float, first_edge: float) -> FiniteChain:
        """Leave out the negligible configurations of a small chain. A large one is kept whole."""
        if self._chain.size > QUICK_SIZE:
            return self._chain
        return self._chain.restricted(self._chain.core(negligible))


def methods_for(chain: BirthDeathChain | FiniteChain) -> ChainMethods:
    """Choose the methods that suit the kind of chain."""
    if isinstance(chain, BirthDeathChain):
        return BirthDeathMethods(chain)
    return FiniteChainMethods(chain)
