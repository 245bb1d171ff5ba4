"""The built-in rate laws of `Model`, which say how the rates of switching depend on the regulator's count Y.

K+ takes the motor from CW to CCW, and K- takes it back. Each law returns their natural logarithms over an array of Y,
since rates like exp(2000) occur. Equation numbers are those of Krivonosov, Zaburdaev, Denisov and Ivanchenko (2017),
arXiv:1711.08260.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

Parameters = Mapping[str, float]
LogRates = tuple[np.ndarray, np.ndarray]  # log K+ and log K-


def _barrier_rates(g: np.ndarray, parameters: Parameters) -> LogRates:
    """Return the logarithms of K+ = k_plus exp(alpha_plus g) and K- = k_minus exp(-alpha_minus g)."""
    log_k_plus = np.log(parameters["k_plus"]) + parameters["alpha_plus"] * g
    log_k_minus = np.log(parameters["k_minus"]) - parameters["alpha_minus"] * g
    return log_k_plus, log_k_minus


def exponential(y: np.ndarray, parameters: Parameters) -> LogRates:
    """Return the log rates of Eq. 3, whose barriers are linear in Y. With no CheY-P, the rates are constant."""
    y0 = parameters["y0"]
    g = (y0 - y) / y0 if y0 > 0 else np.zeros_like(y)
    return _barrier_rates(g, parameters)


def saturating(y: np.ndarray, parameters: Parameters) -> LogRates:
    """Return the log rates of Eq. 4, whose barriers follow the bound fraction Y/(Y + kd)."""
    bound_fraction = y / (y + parameters["kd"])
    return _barrier_rates((0.5 - bound_fraction) / 2, parameters)


def hill(y: np.ndarray, parameters: Parameters) -> LogRates:
    """Return log rates with K+ + K- = k, shared so that the CW bias at fixed Y is Y^hill / (kd^hill + Y^hill)."""
    with np.errstate(divide="ignore"):
        log_odds_of_cw = parameters["hill"] * np.log(y / parameters["kd"])
    log_k = np.log(parameters["k"])
    return log_k - np.logaddexp(0, log_odds_of_cw), log_k - np.logaddexp(0, -log_odds_of_cw)


class Law(NamedTuple):
    """A built-in rate law, and the names of all the parameters of a model that has it."""

    log_rates: Callable[[np.ndarray, Parameters], LogRates]
    parameters: tuple[str, ...]


_BARRIER_PARAMETERS = ("y0", "tau", "alpha_plus", "alpha_minus", "k_plus", "k_minus")
LAWS = {
    "exponential": Law(exponential, _BARRIER_PARAMETERS),
    "saturating": Law(saturating, (*_BARRIER_PARAMETERS, "kd")),
    "hill": Law(hill, ("y0", "tau", "k", "kd", "hill")),
}
