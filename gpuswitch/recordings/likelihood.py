"""The likelihood of dwells in the order in which they were recorded: `log_likelihood`, and the one that `compare` fits.

Behind each of the two states lie hidden *configurations*. A dwell has a matrix that leads from the configuration in
which it begins to that in which the next dwell begins. The likelihood of a *record*, an unbroken stretch of
observation, is the product of its dwells' matrices, which is the forward algorithm of a hidden Markov model. The
matrices come from the solver's `ApparentDwells`, and allow for frames and missed events.

A state's *entry* vector is the distribution of the configuration in which its dwells begin. Its *mass* vector turns a
vector over its configurations into a probability. That is a vector of ones, unless the solver uses a basis of modes:
the eigenvectors of the chain within a state, which it does for the paper's model, whose regulator has the count Y.

A *cell* is the bacterium or patch that was watched. A dwell is *censored* if a record's start or end cuts it short.
"""

import warnings
from typing import NamedTuple

import numpy as np

from gpuswitch.models.switch import Switch, require_states
from gpuswitch.recordings import fit_notes
from gpuswitch.recordings.observed import Observed, attributes_of, observe
from gpuswitch.solver.law import solve
from gpuswitch.solver.missed_events.passages import ApparentDwells, Scope
from gpuswitch.solver.missed_events.reduction import passages_for, step_in_y
from gpuswitch.support.doubts import warn_of
from gpuswitch.support.jit import compiled

TINY = 1e-300  # the floor of a probability or a density, so that it has a logarithm
CHUNK_VALUES = 2**21  # the number of matrix elements that are held at a time
STRETCHES = 100  # the parts of a recording between which the scatter of the score is measured
FEWEST_CELLS = 8  # with so many, that scatter is also measured between cells

# The columns of `_ForwardPlan.steps`.
START_ROW = 0  # the row that replaces the forward vector, where a record begins
MATRIX = 1  # the matrix, among those of the dwell's state, by which the vector is multiplied
STATE = 2
WEIGHING_ROW = 3  # the row whose dot product with the result is the dwell's likelihood
ABSENT = -1  # in the first two columns, for no row or no matrix
FIRST_MASS_ROW = 2  # the rows begin with both states' entry vectors, and then both states' mass vectors


def log_likelihood(
    model: Switch, recording: object, frame: float | None = None, resolution: float | None = None
) -> float:
    """Return the log-likelihood of a recording under a model.

    The likelihood is that of the whole sequence of dwells, and allows for censored dwells, frames and missed events.
    Every segment of every cell is an independent record. If it is not known how the two states' dwells interleave,
    each dwell is judged given the earlier ones of its own state.

    Parameters
    ----------
    model : Model, Scheme or Network
        A switch that has an exact distribution, so a network must be small enough to enumerate.
    recording : pandas.DataFrame or dict
        A recording, as from `read_recording`, `idealise` or `record`, or each state's durations, as from `read_dwells`.
        Durations are in the model's unit of time.
    frame : float, optional
        The time between two readings of the state, or 0 for continuous observation. The default is the value in the
        recording's `attrs`, or else 0. Unlike `compare`, this function never guesses it from the dwells.
    resolution : float, optional
        The detector's dead time: shorter events were missed. The default is the value in the recording's `attrs`, or
        else 0. Dwells that are shorter than it are joined with their neighbours, with a warning.

    Returns
    -------
    float
        The natural logarithm of a probability density, or with frames of a probability. The two kinds cannot be
        compared with each other.

    Raises
    ------
    InputError
        If the dwells do not suit the model's states or the detector, or if the model has too many configurations.

    Warns
    -----
    AccuracyWarning
        If the model is only solved approximately, or if `resolution` is below the recording's own.

    See Also
    --------
    compare : Fit parameters by maximum likelihood, and test the fit.

    References
    ----------
    Colquhoun, D., Hawkes, A. G. and Srodzinski, K. (1996). Joint distributions of apparent open and shut times of
    single-ion channels and maximum likelihood fitting of mechanisms. Phil. Trans. R. Soc. Lond. A 354, 2555-2590.

    Examples
    --------
    Each dwell of this switch has the density exp(-t).

    >>> import gpuswitch as gs
    >>> coin = gs.Scheme({"on": ["A"], "off": ["B"]}, {"A -> B": 1, "B -> A": 1})
    >>> round(gs.log_likelihood(coin, {"on": [1.0], "off": [2.0]}), 9)
    -3.0
    """
    observed = observe(recording, require_states(model).states, frame, resolution, detect_frame=False)
    solution = solve(model)
    likelihood = OrderedLikelihood(observed, quick=False)
    for note in observed.notes:
        warnings.warn(note, stacklevel=2)
    step = step_in_y(model, likelihood.scope)
    if step > 1:
        warn_of([f"Y has so many values that it is taken in steps of {step}"])
    warn_of(fit_notes.on_dead_time(observed, attributes_of(recording).get("resolution"), ordered=True))
    warn_of(solution.warnings)
    return float(likelihood.terms(model).sum())


class _RecordLinks(NamedTuple):
    """What begins a record, leads from one of its dwells to the next, and weighs them. Each list is over states."""

    entry: list[np.ndarray]
    mass: list[np.ndarray]
    # In a record of one state, the matrix from the end of a dwell to the start of the next one that is recorded.
    between: list[np.ndarray] | None


class _ForwardPlan(NamedTuple):
    """The instructions for the forward algorithm over a chunk of dwells."""

    rows: list[np.ndarray]  # blocks of row vectors, which `steps` numbers consecutively
    matrices: tuple[np.ndarray, ...]  # for each state, a stack of its complete dwells' matrices
    steps: np.ndarray  # over (dwell, column), with the columns START_ROW, MATRIX, STATE and WEIGHING_ROW
    log_scales: np.ndarray  # over dwells, the log of a factor that was taken out of its matrix or row


class OrderedLikelihood:
    """The likelihood of each dwell, given all earlier dwells of its record.

    With `shortest`, the records must be of one state each, and shorter dwells are taken to have gone unrecorded. With
    `quick`, the solver may take shortcuts that do not matter to a fit.
    """

    def __init__(self, observed: Observed, shortest: float = 0.0, quick: bool = True) -> None:
        self.observed = observed
        self.weights = np.ones(observed.x.size)
        longest = [observed.durations[observed.x == x].max(initial=shortest) for x in (0, 1)]
        self.scope = Scope(
            observed.detector, observed.durations.min(), (longest[0], longest[1]), quick=quick, tails=shortest > 0
        )
        self._shortest = shortest
        self._last = observed.last

    def terms(self, model: Switch) -> np.ndarray:
        """Return the log-likelihood of each dwell."""
        passages = passages_for(model, self.scope)
        size = max(entry.size for entry in passages.entry)
        # The slowest mode's decay is in the log scales, so the other modes' rates are taken relative to it.
        mode_rates = passages.decay or [np.zeros(1), np.zeros(1)]
        decay = _stack_padded([(rates - rates[0])[None] for rates in mode_rates], size)
        links = self._links(passages)
        chunk_size = self._dwells_per_chunk(passages, size)

        vector = np.zeros(size)  # `_forward` updates it, so that a record continues in the next chunk
        terms = []
        for start in range(0, self.weights.size, chunk_size):
            chunk = slice(start, start + chunk_size)
            plan = self._plan(passages, links, chunk)
            rows = _stack_padded(plan.rows, size)
            logs = _forward(vector, rows, plan.matrices, plan.steps, self.observed.durations[chunk], decay)
            logs += plan.log_scales
            terms.append(logs)
        return np.concatenate(terms)

    def score_samples(self, scores: np.ndarray) -> list[np.ndarray]:
        """Return estimates of the covariance of the total score, given the scores over (parameter, dwell).

        A score is the gradient of one dwell's log-likelihood, and the covariance gives robust confidence intervals.
        Each estimate is an array over (group of dwells, parameter), whose rows' outer products add up to the
        covariance. The groups are stretches of the recording in the first estimate, and cells in the second, if there
        are enough cells.
        """
        observed = self.observed
        # Within a stretch of time the two states' scores are correlated. If each state has its own records, both are
        # therefore cut into the same numbered stretches.
        everything = np.ones(observed.x.size, bool)
        sequences = [everything] if observed.interleaved else [observed.x == 0, observed.x == 1]
        stretch = np.zeros(observed.x.size, int)
        for members in sequences:
            count = members.sum()
            stretch[members] = np.arange(count) * STRETCHES // max(count, 1)

        groupings = [stretch]
        if np.unique(observed.cell).size >= FEWEST_CELLS:
            groupings.append(observed.cell)
        return [np.array([np.bincount(group, weights=row) for row in scores]).T for group in groupings]

    def _dwells_per_chunk(self, passages: ApparentDwells, size: int) -> int:
        """Return how many dwells can be taken at a time, if a state has up to `size` configurations."""
        values_per_dwell = size if passages.decay else size**2
        dwells = CHUNK_VALUES // values_per_dwell
        frame = self.observed.detector.frame
        if frame and max(self.scope.longest) < dwells * frame:
            return 100 * dwells  # dwells of equal length share a matrix, and there are only so many lengths
        return dwells

    def _links(self, passages: ApparentDwells) -> _RecordLinks:
        """Sum over what happens between the recorded dwells: those of the other state, and those below `shortest`."""
        entry = list(passages.entry)
        mass = list(passages.mass)
        if self.observed.interleaved:
            return _RecordLinks(entry, mass, between=None)
        between = [passages.total[1], passages.total[0]]
        if not self._shortest:
            return _RecordLinks(entry, mass, between)

        for x in (0, 1):
            (long_enough,), (log_scale,) = passages.beyond(x, np.array([self._shortest]))
            too_short = passages.total[x] - long_enough * np.exp(log_scale)
            # Any number of dwells that are too short may come before the next recorded one: a geometric series.
            between[x] = between[x] @ np.linalg.inv(np.eye(len(too_short)) - too_short @ between[x])
            # Each likelihood is conditional on the dwell's being long enough to be recorded.
            mass[x] = long_enough @ passages.mass[1 - x] * np.exp(log_scale)
            entry[x] = entry[x] / max(entry[x] @ mass[x], TINY)
        return _RecordLinks(entry, mass, between)

    def _plan(self, passages: ApparentDwells, links: _RecordLinks, chunk: slice) -> _ForwardPlan:
        """Gather the matrices and rows that a chunk of dwells needs."""
        x = self.observed.x[chunk]
        durations = self.observed.durations[chunk]
        next_state = x if links.between else 1 - x
        steps = np.empty((x.size, 4), int)
        steps[:, START_ROW] = np.where(self.observed.first[chunk], x, ABSENT)
        steps[:, MATRIX] = ABSENT
        steps[:, STATE] = x
        steps[:, WEIGHING_ROW] = FIRST_MASS_ROW + next_state

        log_scales = np.zeros(x.size)
        matrices = []
        for state in (0, 1):
            chosen = self.observed.complete[chunk] & (x == state)
            stack, which, logs = passages.complete(state, durations[chosen])
            steps[chosen, MATRIX] = which
            log_scales[chosen] = logs
            if links.between:
                stack = stack @ links.between[state]
            matrices.append(np.ascontiguousarray(stack))

        rows = [vector[None] for vector in (*links.entry, *links.mass)]
        plan = _ForwardPlan(rows, tuple(matrices), steps, log_scales)
        self._add_censored_dwells(plan, passages, chunk)
        return plan

    def _add_censored_dwells(self, plan: _ForwardPlan, passages: ApparentDwells, chunk: slice) -> None:
        """Add a row to the plan for each censored dwell, which has no matrix."""
        x = self.observed.x[chunk]
        durations = self.observed.durations[chunk]
        censored = ~self.observed.complete[chunk]
        first = self.observed.first[chunk]
        last = self._last[chunk]

        # A record begins at a random moment of the steady state, which brings in a factor of one over the mean cycle.
        # Its first dwell may end within the record, or outlast it. A later censored dwell is only known to have lasted.
        # `entered_beyond` integrates the dwell's matrix from its length on, and `twice_beyond` integrates that again.
        for is_of_kind, rows_for, column, divisor in (
            (first & ~last, passages.entered_beyond, START_ROW, passages.mean_cycle),
            (first & last, passages.twice_beyond, START_ROW, passages.mean_cycle),
            (~first, passages.lasting, WEIGHING_ROW, 1.0),
        ):
            for state in (0, 1):
                chosen = censored & is_of_kind & (x == state)
                if not chosen.any():
                    continue
                rows, logs = rows_for(state, durations[chosen])
                rows_so_far = sum(len(block) for block in plan.rows)
                plan.steps[chosen, column] = rows_so_far + np.arange(len(rows))
                plan.log_scales[chosen] = logs - np.log(divisor)
                plan.rows.append(rows)


@compiled
def _forward(
    vector: np.ndarray,
    rows: np.ndarray,
    matrices: tuple[np.ndarray, np.ndarray],
    steps: np.ndarray,
    durations: np.ndarray,
    decay: np.ndarray,
) -> np.ndarray:
    """Run the forward algorithm over the dwells of a `_ForwardPlan`, and return the log-likelihood of each.

    `vector` is the distribution over configurations given the dwells so far, or its coefficients in the modes. It is
    updated in place. `decay` is over
    (state, mode), in rising order. In the basis of configurations it is zero.
    """
    size = vector.size
    logs = np.empty(durations.size)
    following = np.empty(size)
    for i in range(durations.size):
        start = steps[i, START_ROW]
        matrix = steps[i, MATRIX]
        x = steps[i, STATE]
        weighing = steps[i, WEIGHING_ROW]
        stack = matrices[x]
        for j in range(size):
            vector[j] = rows[start, j] if start >= 0 else vector[j]
            following[j] = 0.0 if matrix >= 0 else vector[j]

        matrix_rows = stack.shape[1] if matrix >= 0 else 0
        for k in range(matrix_rows):
            exponent = decay[x, k] * durations[i]
            if exponent > 80:  # this mode has died out, and so have all later ones
                break
            weight = vector[k] * np.exp(-exponent) if exponent > 0 else vector[k]
            for j in range(stack.shape[2]):
                following[j] += weight * stack[matrix, k, j]

        density = 0.0
        for j in range(size):
            density += following[j] * rows[weighing, j]
        # After a dwell that is impossible to within rounding, the record starts afresh from the next entry vector.
        possible = TINY < density < np.inf
        logs[i] = np.log(density if possible else TINY)
        for j in range(size):
            vector[j] = following[j] / density if possible else rows[weighing % 2, j]
    return logs


def _stack_padded(blocks: list[np.ndarray], width: int) -> np.ndarray:
    """Stack blocks of rows into one matrix, and fill each row up to `width` with zeros."""
    stacked = np.zeros((sum(len(block) for block in blocks), width))
    start = 0
    for block in blocks:
        stacked[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return stacked
