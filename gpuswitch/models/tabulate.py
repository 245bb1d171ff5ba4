"""Turning a user's four rates, given as numbers, arrays or functions of Y, into a checked table.

`Model.from_rates` calls `tabulate`. Y is the count of the *regulator*, a birth-death process. Arrays fix the range of Y
themselves. Functions are followed upwards until the values of Y beyond no longer matter. A *row* is one value of Y.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpuswitch.chains.birth_death.cutoff import MAX_ROWS, WINDOW_ERROR, cut_error
from gpuswitch.chains.birth_death.rates import RATE_NAMES, SCALE_RANGE, Rates
from gpuswitch.chains.birth_death.stationary import log_regulator_distribution, solve_stationary
from gpuswitch.support.checks import whole_number
from gpuswitch.support.errors import InputError

# The share of cycles that the ends of an array may change. It has no more rows to offer, so this is more than an
# automatic cut may change.
TABLE_END_ERROR = 1e-12
# Birth and death are followed until log P(Y) is below minus this depth, so that a second mode is not missed.
SEARCH_DEPTH = 2000
# This depth will do if MAX_ROWS comes first. It is also the first depth to which the switching rates are evaluated.
LEAST_DEPTH = 100.0
FIRST_ROWS = 4096

# A rate as a user gives it. A function takes an array of Y, or else one Y at a time.
RateSpec = Callable[[Any], ArrayLike] | ArrayLike


class _Regulator(NamedTuple):
    """The birth-death process of Y, on the values that it keeps returning to. Each array is over those."""

    y: np.ndarray
    log_birth: np.ndarray
    log_death: np.ndarray


def tabulate(specs: Sequence[RateSpec], y_min: int) -> Rates:
    """Return the table of the four rates, which are given in the order of RATE_NAMES, from Y = y_min on.

    Values of Y that are left for good, or are never reached, are dropped. Raises InputError for an invalid rate, for a
    state that is never left, and if Y has no stationary distribution.
    """
    y_min = whole_number("y_min", y_min, 0, 10**9)
    named = {name: _function_or_array(name, spec) for name, spec in zip(RATE_NAMES, specs, strict=True)}
    lengths = {name: np.size(spec) for name, spec in named.items() if not callable(spec) and np.ndim(spec)}
    if not lengths:
        return _from_functions(named, y_min)
    if len(set(lengths.values())) > 1:
        described = ", ".join(f"{name} {length}" for name, length in lengths.items())
        raise InputError(f"rate arrays differ in length: {described}")
    return _from_arrays(named, y_min + np.arange(max(lengths.values())))


def _function_or_array(name: str, spec: RateSpec) -> RateSpec:
    """Return a function as it is, and anything else as an array of floats with no more than one dimension."""
    if callable(spec):
        return spec
    try:
        if spec is None:  # numpy would take it as NaN
            raise TypeError
        values = np.asarray(spec, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, an expression, an array of numbers or a function of Y") from None
    if values.ndim > 1 or not 0 < values.size <= MAX_ROWS:
        raise InputError(f"{name} must have one dimension and 1 to {MAX_ROWS} values, not {values.shape}")
    return values


def _from_arrays(specs: dict[str, RateSpec], y: np.ndarray) -> Rates:
    """Tabulate rates of which at least one is an array over `y`, and refuse a table that ends too soon."""
    logs = np.array([_log_rate(name, spec, y) for name, spec in specs.items()])
    low, high = _recurrent_range(logs[0], logs[1], y)
    table = Rates(int(y[0]), logs).between(low, high)
    _require_switching(table)
    error = _error_at_ends(table)
    if error > TABLE_END_ERROR:
        raise InputError(
            f"Y leaves the table's range {table.y_min}..{table.y_max} (error {error:.1g}), so the table is too "
            "short or Y has no stationary distribution; add rows, or close it with death 0 first and birth 0 last"
        )
    return table


def _from_functions(specs: dict[str, RateSpec], y_min: int) -> Rates:
    """Tabulate rates that are all functions or numbers, as far as Y matters to the switch."""
    y, log_birth, log_death = _follow_regulator(specs, y_min)
    log_probability = log_regulator_distribution(log_birth, log_death)
    # K+ and K- are evaluated no further out than needed, since there they may overflow.
    depth = LEAST_DEPTH
    while True:
        last_likely_row = int(np.flatnonzero(log_probability > -depth)[-1])
        rows = min(y.size, last_likely_row + 2)
        log_exit = [_log_rate(name, specs[name], y[:rows]) for name in ("k_plus", "k_minus")]
        table = Rates(int(y[0]), np.array([log_birth[:rows], log_death[:rows], *log_exit]))
        if rows == y.size:
            _require_switching(table)
            return table
        switches_both_ways = np.isfinite(log_exit).any(axis=1).all()
        if switches_both_ways and _error_at_ends(table) < WINDOW_ERROR:
            return table
        depth *= 1.5


def _follow_regulator(specs: dict[str, RateSpec], y_min: int) -> _Regulator:
    """Tabulate birth and death on ever more rows, until Y can rise no further or has become vanishingly unlikely."""
    rows = FIRST_ROWS
    while True:
        regulator = _regulator_on(specs, y_min + np.arange(rows))
        has_ceiling = np.isneginf(regulator.log_birth[-1])
        log_last_probability = log_regulator_distribution(regulator.log_birth, regulator.log_death)[-1]
        depth = SEARCH_DEPTH if rows < MAX_ROWS else LEAST_DEPTH
        if has_ceiling or log_last_probability < -depth:
            return regulator
        if rows >= MAX_ROWS:
            raise _no_stationary_distribution(f"death has not overcome birth by Y = {regulator.y[-1]}")
        rows *= 4


def _regulator_on(specs: dict[str, RateSpec], y: np.ndarray) -> _Regulator:
    """Tabulate birth and death on the part of `y` that the regulator keeps returning to."""
    y_min = int(y[0])
    births = _evaluate("birth", specs["birth"], y)
    if births[0] == 0 and (births[1:] > 0).any():
        raise _absorbing(y_min)
    if (births == 0).any():  # Y cannot pass this ceiling, and above it a formula may give anything
        y = y[: np.argmax(births == 0) + 1]
    log_birth = _checked_logs("birth", births[: y.size], y)
    log_death = _log_rate("death", specs["death"], y)

    low, high = _recurrent_range(log_birth, log_death, y)
    if np.isfinite(log_death[low - y_min]):
        raise InputError(f"death must be 0 at Y = {low}, the lowest value of Y")
    kept = slice(low - y_min, high - y_min + 1)
    return _Regulator(y[kept], log_birth[kept], log_death[kept])


def _error_at_ends(table: Rates) -> float:
    """Return a bound on the share of cycles that is changed by reflecting Y at the ends of the table."""
    return cut_error(solve_stationary(table), table.y_min, table.y_max)


def _log_rate(name: str, spec: RateSpec, y: np.ndarray) -> np.ndarray:
    """Return the logarithm of the rate called `name` over `y`, after checking its values."""
    return _checked_logs(name, _evaluate(name, spec, y), y)


def _evaluate(name: str, spec: RateSpec, y: np.ndarray) -> np.ndarray:
    """Return a rate's values over `y`. A function is called on the whole array, or if that fails, on each Y."""
    if not callable(spec):
        return np.broadcast_to(np.asarray(spec, dtype=float), y.shape)
    with np.errstate(all="ignore"):
        try:
            return np.broadcast_to(np.asarray(spec(y.astype(float)), dtype=float), y.shape)
        except Exception:  # it is not written for arrays; a real fault shows again below, with its Y
            values = np.empty(y.size)
        for row, value in enumerate(y.tolist()):
            try:
                values[row] = spec(value)
            except Exception as error:
                raise InputError(f"{name} failed at Y = {value}: {error!r}") from error
    return values


def _checked_logs(name: str, values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the logarithms of a rate's values over `y`, or refuse the first that is negative or too large."""
    largest = SCALE_RANGE[1] ** 2 if name in ("birth", "death") else np.finfo(float).max
    invalid = np.flatnonzero(~((values >= 0) & (values <= largest)))
    if invalid.size:
        value = values[invalid[0]]
        if value < 0:
            cause = "negative"
        elif np.isfinite(value):
            cause = "too large"
        else:
            cause = "not finite"
        raise InputError(f"{name} is {cause} at Y = {y[invalid[0]]}: {value:g}")
    with np.errstate(divide="ignore"):
        return np.log(values)


def _recurrent_range(log_birth: np.ndarray, log_death: np.ndarray, y: np.ndarray) -> tuple[int, int]:
    """Return the lowest and the highest Y of the one interval that Y ends up in and never leaves.

    That interval ends at the first *ceiling*, where birth is 0, and begins at the last *floor*, where death is 0, that
    is not above it.
    """
    if y[0] == 0 and np.isfinite(log_death[0]):
        raise InputError("death must be 0 at Y = 0: a count of molecules cannot be negative")
    ceilings = np.flatnonzero(np.isneginf(log_birth))
    floors = np.flatnonzero(np.isneginf(log_death))
    high = int(ceilings[0]) if ceilings.size else y.size - 1
    low = int(floors[floors <= high].max(initial=0))
    if low == high and np.isfinite(log_birth[high]) and np.isneginf(log_death[high]):
        raise _no_stationary_distribution(f"death is still 0 at Y = {y[high]}")
    if low == high and np.isfinite(log_birth).any():
        raise _absorbing(int(y[low]))
    if (floors > high).any():
        raise _no_stationary_distribution(f"Y can neither rise past {y[high]} nor fall below {y[floors[-1]]}")
    return int(y[low]), int(y[high])


def _require_switching(table: Rates) -> None:
    """Require that each state can be left at some Y."""
    for name, state, logs in zip(("k_plus", "k_minus"), ("CW", "CCW"), table.log_exit, strict=True):
        if not np.isfinite(logs).any():
            raise InputError(f"{name} is 0 wherever Y can go, so {state} is an absorbing state")


def _absorbing(y: int) -> InputError:
    return InputError(f"Y = {y} is an absorbing state: birth and death are both 0 there")


def _no_stationary_distribution(cause: str) -> InputError:
    return InputError(f"the regulator has no stationary distribution: {cause}")
