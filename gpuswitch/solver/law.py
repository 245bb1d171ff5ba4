"""`exact` and its result, `ExactLaw`: everything that the master equation says about a model.

Users call `exact`. The rest of the package calls `solve`, which gives the same result without raising its warnings.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gpuswitch.chains.bins import bin_edges, choose_time_unit
from gpuswitch.chains.birth_death.cutoff import MAX_ROWS
from gpuswitch.chains.birth_death.truncation import truncate_birth_death
from gpuswitch.chains.enumeration import NotEnumerable
from gpuswitch.models.switch import Switch, require_states
from gpuswitch.solver.birth_death_density import WARNING_ERROR
from gpuswitch.solver.chain_kinds import methods_for
from gpuswitch.solver.correlations import dwell_products
from gpuswitch.solver.dwell import DwellLaw, FloatOrArray, summary_row
from gpuswitch.support.checks import STATES, state_name, whole_number
from gpuswitch.support.display import Displayed, Rows
from gpuswitch.support.doubts import warn_of
from gpuswitch.support.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

MAX_LAG = 10**6  # in cycles


class ExactLaw(Displayed):
    """The exact solution of a model: the dwell-time distribution of each state, and the properties of the whole switch.

    Get one from `exact`. `law["open"]` is the `DwellLaw` of the state with that name, and so is `law.open` where the
    name allows. A *cycle* is one dwell in each state. A *configuration* is a state of the hidden Markov chain, such as
    one value of Y together with the motor's direction.

    Attributes
    ----------
    model : Model, Scheme or Network
        The model that was solved.
    states : tuple of str
        The names of its two states.
    events_per_cycle : float
        The mean number of transitions in a cycle, including the two switches. The cost of sampling grows with it.
    cut_error : float
        A bound on the share of cycles that leaving out rare configurations changes. For a `Model` it bounds the share
        of time too. For a network it does not, since a regime that is reached that seldom may last for ever.
        `warnings` names any such regime that is known.
    y_min, y_max : int
        The range within which Y is kept. Only the solution of a `Model` has these.
    cw_bias : float
        The share of time in the state "cw". It is there only if the states are "cw" and "ccw".

    Examples
    --------
    >>> import gpuswitch as gs
    >>> law = gs.exact(gs.preset("ch82"))
    >>> law.states
    ('open', 'shut')
    >>> print(f"{law['open'].mean():.3g} {law.shut.mean():.3g}")
    0.00188 0.993
    """

    def __init__(self, model: Switch, y_max: int | None = None) -> None:
        self.model = model
        self.states = model.states
        compiled = model.compile()
        if y_max is not None and compiled.birth_death is not None:
            truncation = truncate_birth_death(compiled.birth_death, y_max)
        else:
            truncation = compiled.truncation()
        self._chain = truncation.stationary
        self._methods = methods_for(self._chain)
        self._dwells = {state: DwellLaw(self._chain, x, state) for x, state in enumerate(self.states)}
        self.cut_error = truncation.error
        self.events_per_cycle = self._chain.events_per_cycle
        if model.is_papers_model:
            self.y_min = self._chain.rates.y_min
            self.y_max = self._chain.rates.y_max
        if set(self.states) == set(STATES):
            self.cw_bias = self._chain.occupancy(self.states.index("cw"))

    @property
    def warnings(self) -> list[str]:
        """The doubts about this solution, as sentences. `exact` raises them as warnings at every call."""
        if self.model.is_papers_model and self.cut_error > WARNING_ERROR:
            return [f"cutting Y at {self.y_max} may change a share of {self.cut_error:.1g} of all cycles"]
        return list(self.model.compile().doubts())

    def __getitem__(self, state: str | None) -> DwellLaw:
        """Return the distribution of one state's dwells. None stands for CCW, or else for the second state."""
        return self._dwells[state_name(state, self.states)]

    def __getattr__(self, name: str) -> DwellLaw:
        # Private names are refused first, since copying and unpickling ask for some before `_dwells` exists.
        if name.startswith("_"):
            raise AttributeError(f"this exact solution has no {name!r}")
        if name not in self._dwells:
            example = f"[{self.states[0]!r}].mean()"
            raise AttributeError(f"this exact solution has no {name!r}; pick a state's dwells first, as in {example}")
        return self._dwells[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *filter(str.isidentifier, self.states)]

    def summary_rows(self) -> Rows:
        """Yield the table that a notebook shows."""
        yield "model", str(self.model)
        for x, state in enumerate(self.states):
            yield summary_row(self._dwells[state])
            yield f"share of time in {state}", f"{self._chain.occupancy(x):.6g}"
        for doubt in self.warnings:
            yield "warning", doubt

    def __repr__(self) -> str:
        return f"exact({self.model!r})"

    @cached_property
    def edges(self) -> np.ndarray:
        """The bin edges that a run of this model has, from 0 to infinity, in the model's unit of time."""
        return bin_edges(choose_time_unit(self._chain.log_longest_dwell))

    @property
    def occupancy(self) -> xr.DataArray:
        """The share of time that is spent in each state, over `state`."""
        import xarray as xr

        shares = [self._chain.occupancy(x) for x in (0, 1)]
        return xr.DataArray(shares, {"state": list(self.states)}, "state", name="occupancy")

    @property
    def stationary(self) -> xr.DataArray:
        """The stationary distribution: the share of time that is spent in each configuration.

        It is over (`state`, `y`) for a `Model`, and over `configuration` for a scheme or a network.
        """
        return self._methods.labelled_stationary(self.states)

    def correlation(self, lags: ArrayLike, first: str | None = None, second: str | None = None) -> FloatOrArray:
        """Return Pearson's correlation between the length of a dwell and that of a later one.

        Parameters
        ----------
        lags : array_like of int
            Which later dwell is meant: 1 is the next one in the state `second`. Lags may be up to 1e6. If the two
            states are the same, a lag may also be 0, which gives 1.
        first : str, optional
            The state of the earlier dwell. The default is CCW, or else the model's second state.
        second : str, optional
            The state of the later dwell. The default is the same as `first`.

        Returns
        -------
        float or numpy.ndarray
            Correlation coefficients, in the shape of `lags`.

        Raises
        ------
        InputError
            If a lag is not a whole number in that range, or a state is unknown.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> law = gs.exact(gs.preset("fig1b"))
        >>> law.correlation([0, 1, 10], "ccw").round(3)
        array([1.   , 0.295, 0.07 ])
        """
        earlier = self[first]
        later = self[second or first]
        checked = _checked_lags(lags, lowest=0 if earlier is later else 1)
        products = dwell_products(
            self._chain,
            self.states.index(earlier.state),
            self.states.index(later.state),
            np.maximum(checked.astype(int), 1),
        )
        correlations = (products - 1) * (earlier.mean() / earlier.std()) * (later.mean() / later.std())
        return np.where(checked == 0, 1.0, correlations)[()]

    def power_spectrum(self, frequencies: ArrayLike) -> FloatOrArray:
        """Return the one-sided power spectral density of the signal X(t), which is 0 in one state and 1 in the other.

        Its integral from 0 to infinity is the variance of X, which is the product of the two occupancies.

        Parameters
        ----------
        frequencies : array_like
            Ordinary frequencies, not angular ones: in Hz if the model's unit of time is the second.

        Returns
        -------
        float or numpy.ndarray
            The variance per unit of frequency, in the shape of `frequencies`.

        Raises
        ------
        InputError
            If a frequency is negative, or is no finite number.

        Examples
        --------
        >>> import gpuswitch as gs
        >>> gs.exact(gs.preset("fig1b")).power_spectrum([0.01, 1]).round(3)
        array([2.555, 0.026])
        """
        values = np.asarray(frequencies)
        if not _is_real(values) or not (np.isfinite(values) & (values >= 0)).all():
            raise InputError("frequencies must be finite and not negative")
        return self._methods.power_spectrum(values.astype(float))[()]


def _is_real(values: np.ndarray) -> bool:
    """Return whether an array holds integers or floats."""
    return values.dtype.kind in "iuf"


def _checked_lags(lags: ArrayLike, lowest: int) -> np.ndarray:
    """Return the lags as an array, if all are whole numbers from `lowest` to MAX_LAG."""
    values = np.asarray(lags)
    is_in_range = _is_real(values) and ((values >= lowest) & (values <= MAX_LAG)).all()
    if not is_in_range or (values % 1).any():
        raise InputError(f"lags must be whole numbers from {lowest} to {MAX_LAG}")
    return values


@lru_cache(maxsize=2)
def _solved(model: Switch, y_max: int | None) -> ExactLaw:
    """Solve a model and keep the result, since a run's verdict, its errors and its picture all need the same one."""
    return ExactLaw(model, y_max)


def solve(model: Switch, y_max: int | None = None) -> ExactLaw:
    """Do what `exact` does without its warnings, for callers that report them themselves or solve many trial models."""
    try:
        return _solved(require_states(model), y_max)
    except NotEnumerable as error:
        raise NotEnumerable(f"there is no exact distribution: {error}") from None


def exact(model: Switch, y_max: int | None = None) -> ExactLaw:
    """Solve a model's master equation for the exact distributions of its dwell times.

    Parameters
    ----------
    model : Model, Scheme or Network
        The model to solve. A network must have two states, and few enough likely configurations to enumerate them
        (a finite state projection).
    y_max : int, optional
        The largest copy number Y to keep, for a `Model` only. By default the range of Y is chosen so that it changes
        less than 1e-30 of all cycles.

    Returns
    -------
    ExactLaw
        The dwell-time distribution of each state, with the occupancies, correlations and power spectrum.

    Raises
    ------
    InputError
        If a network has no states or too many configurations, or if `y_max` is given for a scheme or a network.

    Warns
    -----
    AccuracyWarning
        If `y_max` may change more than 1e-6 of all cycles, or if a network has regimes that the solution leaves out
        or averages over.

    See Also
    --------
    sample : Simulate the dwell times instead.
    verify : Test a run against the exact distributions.

    References
    ----------
    M. I. Krivonosov, V. Zaburdaev, S. V. Denisov and M. V. Ivanchenko (2017). Genetic noise mechanism for power-law
    switching in bacterial flagellar motors. arXiv:1711.08260, Section IV.

    Examples
    --------
    >>> import gpuswitch as gs
    >>> law = gs.exact(gs.preset("fig1b"))
    >>> print(f"{law.ccw.mean():.6f} {law.cw_bias:.6f}")
    1.167298 0.493913
    """
    if y_max is not None:
        if not require_states(model).is_papers_model:
            raise InputError("y_max cuts the Y of a Model, and this is a scheme or a network")
        y_max = whole_number("y_max", y_max, 0, 2 * MAX_ROWS)
    law = solve(model, y_max)
    warn_of(law.warnings)
    return law
