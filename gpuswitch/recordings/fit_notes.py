"""What the reader of a comparison should be told, beyond its numbers.

Each function yields the sentences that apply, which is usually none. `compare` collects them in `Comparison.notes`.
A `solution` is the model's exact dwell-time distribution.

`observed` has all dwells of the recording, and `used` those that enter the likelihood. A *cell* is the bacterium or
patch that was watched, and `per_cell` says that each has parameters of its own. `shortest` leaves brief dwells out,
whereas a *dead time* joins their neighbours. A `scope` is the detector and the range of times that the solver serves.
In the paper's model, Y is the number of CheY-P molecules and tau is its relaxation time.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpuswitch.recordings.observed import Observed
from gpuswitch.solver.law import MAX_LAG, ExactLaw
from gpuswitch.solver.missed_events.passages import Scope
from gpuswitch.solver.missed_events.reduction import step_in_y
from gpuswitch.support.wording import scientific

NOTABLE_SHARE = 0.01  # of the model's dwells that are too short to be recorded
NOTABLE_RATIO = 30  # between the measured mean dwells and the model's
SIGNIFICANT = 0.01  # a p-value at or below which the cells are said to differ, or the model to fit badly
FEW_DWELLS = 100


def on_units(solution: ExactLaw, used: Observed, unit: str | None) -> Iterator[str]:
    """Point out that the dwells and the model's rates may be in different units of time."""
    measured = sum(used.complete_durations(x).mean() for x in used.present_states)
    expected = sum(solution[solution.states[x]].mean() for x in used.present_states)
    ratio = measured / expected
    is_far = not 1 / NOTABLE_RATIO < ratio < NOTABLE_RATIO
    how_long = f"{scientific(ratio, 2)} times as long as the model's"
    if unit not in (None, "s"):
        finding = f"the dwells are in {unit}, and are {how_long}" if is_far else f"the dwells are in {unit}"
        yield f"{finding}; if the model's rates are per second, read them with unit='s' (--unit s)"
    elif is_far:
        yield (
            f"the dwells are {how_long}; if their units differ, "
            "convert them with file_unit and unit (--file-unit ms --unit s)"
        )


def on_size(used: Observed, p_value: float) -> Iterator[str]:
    """Point out that so few dwells would hardly have rejected any model. `p_value` is NaN if there was no test."""
    dwells = int(used.complete.sum())
    is_rejected = p_value <= 0.05  # the usual level, at which a reader would call the model rejected
    if dwells < FEW_DWELLS and not is_rejected:
        yield f"with only {dwells} complete dwells the tests have little power, so passing them says little for a model"


def on_missing_censored_dwells(observed: Observed, used: Observed) -> Iterator[str]:
    """Point out the bias of short records that are fitted without their censored dwells.

    A record's ends are likelier to fall in a long dwell than in a short one, so leaving those dwells out shortens the
    rest. The note is given if that bias could exceed half the statistical error.
    """
    begins_complete = used.first & used.complete
    if not used.interleaved:
        begins_complete &= used.x == used.x[0]  # each record is there once for each state
    records = int(begins_complete.sum())
    cycles = max(used.complete.sum() / np.unique(used.x).size, 1)
    bias = records / cycles
    if records > 1 and bias > 0.5 / math.sqrt(cycles):
        cause = "lack" if observed.complete.all() else "are fitted without"
        yield (
            f"{records:,} records of about {cycles / records:.0f} cycles {cause} the censored dwells at their ends. If "
            f"they ended at set times, rates come out too high by up to about {min(bias, 1):.0%}; keep "
            "the censored dwells, in order and with complete=False"
        )


def on_dead_time(observed: Observed, recorded_dead_time: float | None, ordered: bool) -> Iterator[str]:
    """Point out that an argument undoes what the recording says. `recorded_dead_time` is that in its `attrs`.

    `resolution=0` is the way to turn the dead time off on purpose, and gets no note.
    """
    detector = observed.detector
    if recorded_dead_time and detector.resolution and detector.shortest_dwell < recorded_dead_time * (1 - 1e-9):
        yield (
            f"the recording has a dead time of {recorded_dead_time:.6g}, but {detector.resolution:.6g} is used, so its "
            "missed events are not allowed for; leave out `resolution` to use the recording's own"
        )
    if observed.was_joined and not ordered:
        yield (
            "the dwells are said to have no order, but those below the dead time were joined with their neighbours "
            "in the table; if those were not their neighbours in time, use `shortest` instead"
        )


def on_model(solution: ExactLaw, scope: Scope, shortest: float) -> Iterator[str]:
    """Point out that the fitted model was approximated, or that many of its dwells are below `shortest`."""
    step = step_in_y(solution.model, scope)
    if step > 1:
        yield f"Y has so many values that it is taken in steps of {step}, which shifts tau by 0.2% at most"
    elif shortest and not scope.detector.resolution:
        for state in solution.states:
            share = solution[state].cdf(shortest)
            if share > NOTABLE_SHARE:
                yield (
                    f"the model puts {share:.0%} of {state} dwells below {shortest:g}; if the recording joined their "
                    "neighbours when it missed them, give that as the dead time (resolution) instead"
                )


def on_heterogeneity(heterogeneity: float, p_value: float, has_per_cell: bool) -> Iterator[str]:
    """Point out that the cells differ more than the model allows, given the p-values of that and of the fit."""
    if heterogeneity <= SIGNIFICANT:
        effect = "and the pooled dwells fit it badly too" if p_value <= SIGNIFICANT else "so its estimates may mislead"
        cause = "the model may lack a slow process"
        if not has_per_cell:
            cause += ", or a parameter may differ between them: try per_cell (--per-cell)"
        yield f"the cells differ more than the model allows, {effect}; {cause}"


def on_long_memory(solution: ExactLaw, used: Observed, has_per_cell: bool) -> Iterator[str]:
    """Point out that a slow process in the fitted model may only stand in for differences between the cells."""
    if len(used.cells) <= 1 or has_per_cell:
        return
    half_record = np.median(np.bincount(used.cell)) / 4  # in cycles, of two dwells each
    lag = int(min(max(half_record, 2), 2000, MAX_LAG))
    near, far = solution.correlation([1, lag])
    if far > max(0.5 * near, 0.01):
        yield (
            "the model's memory outlasts a cell's record, so these data cannot tell it from lasting differences "
            "between the cells; try per_cell (--per-cell)"
        )
