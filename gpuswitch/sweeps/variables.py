"""The variables of a sweep's Dataset, and the value that each has at a point with no result.

`dataset` builds its arrays from these tables, in this order. To add a variable, name it here, and put its value into
the header of a point's blob in `points`.
"""

import math
import sys
from collections.abc import Sequence

from gpuswitch.runs.estimates import cw_bias_of
from gpuswitch.store.commit import LEDGER
from gpuswitch.support.errors import InputError
from gpuswitch.sweeps.checks import NOT_MADE
from gpuswitch.sweeps.plan import Plan

# From the name of a variable to its value where a point has none. That value also sets the variable's dtype.
FillValues = dict[str, str | float]

# Over the parameters alone.
PER_POINT: FillValues = {"status": "", "note": "", "events_per_cycle": math.nan, "flagged": False, "warning": ""}
PER_POINT_IF_SAMPLED: FillValues = {"samples": 0, "events": 0, "seed": 0, "check": NOT_MADE}

# Over the parameters and `state`.
PER_STATE: FillValues = {
    "gamma": math.nan,
    "gamma_error": math.nan,
    "r2": math.nan,
    "window_low": math.nan,
    "window_high": math.nan,
    "mean_dwell": math.nan,
    "occupancy": math.nan,
    "accepted": False,
    "verdict": "",
    "reason": "",
}
PER_STATE_IF_SAMPLED: FillValues = {"mean_dwell_stderr": math.nan, "occupancy_stderr": math.nan}

# Over the parameters and `bin`: each point has its own bins.
BIN_TIMES = ("t_low", "t", "t_high")

# Over the parameters, `state` and `bin`.
HISTOGRAMS = ("density",)
HISTOGRAMS_IF_SAMPLED = ("counts", "stderr")

RESERVED_NAMES = {
    *PER_POINT,
    *PER_POINT_IF_SAMPLED,
    *PER_STATE,
    *PER_STATE_IF_SAMPLED,
    *BIN_TIMES,
    *HISTOGRAMS,
    *HISTOGRAMS_IF_SAMPLED,
    "state",
    "bin",
    "cw_bias",
    "cw_bias_stderr",
    LEDGER.rstrip("/"),  # a store's own folder, which lies beside those of the variables
}


def per_point(plan: Plan) -> FillValues:
    """Return the variables of this sweep that have one value at each point."""
    variables = PER_POINT.copy()
    if plan.is_sampled:
        variables |= PER_POINT_IF_SAMPLED
    # A model with the states CW and CCW has a `cw_bias` for `occupancy`, and likewise for its standard error.
    unknown_in_both_states = dict.fromkeys(per_state(plan), (math.nan, math.nan))
    return variables | cw_bias_of(plan.grid.model.states, unknown_in_both_states)


def per_state(plan: Plan) -> FillValues:
    """Return the variables of this sweep that have one value for each state at each point."""
    return PER_STATE | PER_STATE_IF_SAMPLED if plan.is_sampled else PER_STATE


def per_bin(plan: Plan) -> tuple[str, ...]:
    """Return the names of this sweep's variables that have the dimension `bin`."""
    if plan.is_sampled:
        return BIN_TIMES + HISTOGRAMS + HISTOGRAMS_IF_SAMPLED
    return BIN_TIMES + HISTOGRAMS


def require_free_names(parameters: Sequence[str], stored: bool) -> None:
    """Refuse to sweep a parameter that has the name of one of the sweep's own variables.

    If the sweep is `stored`, each variable is a folder, and macOS and Windows take "T" and "t" for the same one.
    """
    ignores_case = stored and sys.platform in ("darwin", "win32")
    taken = {name: name for name in RESERVED_NAMES}
    for name in parameters:
        key = name.lower() if ignores_case else name
        if key in taken:
            raise InputError(f"the parameter {name} clashes with a sweep's own variable {taken[key]}; rename it")
        taken[key] = name
