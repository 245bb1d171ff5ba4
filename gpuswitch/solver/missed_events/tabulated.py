"""The matrices of apparent dwells for any small chain and any detector, from a table of the survivor matrix R(u).

In the symbols of Hawkes, Jalali and Colquhoun (1990), an apparent dwell of length t in the configurations A has the
matrix eG_AF(t) = R(t - tau) Q_AF exp(Q_FF tau), where tau is the dead time and F the other state's configurations.
`survivor.py` explains R and the *border* of its table, which holds the integrals of R. `reduction.py` calls this.
"""

import warnings
from collections.abc import Callable

import numpy as np

from gpuswitch.chains.elimination import dense_inverse
from gpuswitch.chains.finite import FiniteChain
from gpuswitch.solver.missed_events.collocation import Collocation
from gpuswitch.solver.missed_events.dead_time import DeadTimeSurvivor
from gpuswitch.solver.missed_events.filmed import FilmedSurvivor, frame_matrix
from gpuswitch.solver.missed_events.panels import Panels, ScaledValues
from gpuswitch.solver.missed_events.passages import ApparentDwells, Scope, Steps
from gpuswitch.solver.missed_events.survivor import SurvivorMatrix
from gpuswitch.support.errors import AccuracyWarning, InputError

ROUGHNESS = 1e-9  # a table is refined until the last terms of its polynomials are relatively this small
MAX_SPLITS = 32  # the most by which its panels are narrowed for that
MAX_SPLITS_TIMES_SIZE = 1000  # past this product of splits and configurations, refining costs too much
MAX_MISSED_FRAMES = 2000  # in the dead time
RARE = 1e-5  # a quick table need not follow the fast rates of a configuration that is less important than this


class TabulatedDwells(ApparentDwells):
    """The matrices of apparent dwells over configurations, interpolated from tables up to the longest dwells."""

    def __init__(self, chain: FiniteChain, scope: Scope) -> None:
        detector = scope.detector
        if detector.least_frames > MAX_MISSED_FRAMES:
            raise InputError(f"a resolution of {detector.least_frames:,} frames is as good as continuous; set frame=0")
        self._frame = detector.frame
        self._derived_tables: dict[tuple[int, str], Panels] = {}

        survivor_of = _survivor_maker(chain, scope)
        splits = 1
        while True:
            survivors = [survivor_of(chain.parts[x], chain.parts[1 - x], splits) for x in (0, 1)]
            self._tabulate(survivors, scope)
            roughness = max(table.roughness for table in self._tables)
            if roughness < ROUGHNESS or splits == MAX_SPLITS or splits * chain.size > MAX_SPLITS_TIMES_SIZE:
                break
            splits *= 2  # the densities oscillate, or are sharp
        if roughness > 1000 * ROUGHNESS:
            message = f"each dwell's likelihood is accurate only to about {roughness:.0e}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)

        self.mass = [np.ones(entry.size) for entry in self.entry]
        self.mean_cycle = self._mean_cycle(survivors)

    def _tabulate(self, survivors: list[SurvivorMatrix], scope: Scope) -> None:
        """Find the entry distributions and the tables, from the survivor matrices of the two states."""
        self._tau = survivors[0].tau
        self._exits = [survivor.exits for survivor in survivors]
        with np.errstate(all="ignore"):
            self.total = [survivor.integral @ survivor.exits for survivor in survivors]
            self.entry = _entry_distributions(self.total)
        if not all(np.isfinite(entry).all() for entry in self.entry):
            raise InputError("this detector would never see one of the model's states")
        ends = self._since_detection(np.array(scope.longest))
        self._tables = []
        for x, survivor in enumerate(survivors):
            # `lasting` needs only the row sums of `beyond`, which cost one column.
            columns = survivor.exits if scope.tails else survivor.exits.sum(axis=1, keepdims=True)
            self._tables.append(survivor.table(ends[x], self.entry[x], columns))

    def _mean_cycle(self, survivors: list[SurvivorMatrix]) -> float:
        """Return the sum of the two mean apparent dwells, in frames if there are any."""
        after_detection = sum(
            survivor.second_integral(entry) @ survivor.exits.sum(axis=1)
            for survivor, entry in zip(survivors, self.entry, strict=True)
        )
        # A sum over frames has already counted the frame in which a dwell is detected.
        before_detection = self._tau - 1 if self._frame else self._tau
        return float(after_detection) + 2 * before_detection

    def _in_table_units(self, times: np.ndarray) -> np.ndarray:
        """Convert times to whole frames, if there are any.

        A dwell that is a little off a whole number goes to that number, and a bin edge halfway between two goes up.
        """
        return np.ceil(times / self._frame - 0.3) if self._frame else times

    def _since_detection(self, times: np.ndarray) -> np.ndarray:
        """Return u = t - tau, the argument of R for a dwell of length t, in the table's units."""
        return np.maximum(self._in_table_units(times) - self._tau, 0)

    def _derived_table(self, x: int, name: str, linear: Callable[[np.ndarray], np.ndarray]) -> Panels:
        """Return the table of a `linear` function of state x's matrices. It is made once, and kept under `name`."""
        if (x, name) not in self._derived_tables:
            self._derived_tables[x, name] = self._tables[x].mapped(linear)
        return self._derived_tables[x, name]

    def complete(self, x: int, times: np.ndarray) -> Steps:
        """Return eG(t) for dwells of exactly these lengths. Dwells of equal length share one matrix."""
        size = self.entry[x].size
        table = self._derived_table(x, "eG", lambda bordered: bordered[:, :size, :size] @ self._exits[x])
        lengths, which = np.unique(self._since_detection(times), return_inverse=True)
        matrices, logs = table.at(lengths)
        return Steps(matrices, which, logs[which])

    def lasting(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return over (time, configuration) the probability that a dwell which begins there is at least so long."""
        matrices, logs = self.beyond(x, times)
        return matrices.sum(axis=2), logs

    def beyond(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return the integral of eG from each time on. Without `Scope.tails`, its columns are summed into one."""
        size = self.entry[x].size
        table = self._derived_table(x, "border columns", lambda bordered: bordered[:, :size, size:])
        return table.at(self._since_detection(times))

    def entered_beyond(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return `entry[x] @ beyond(x, times)`, from the first row of the table's border."""
        return self._from_border_row(x, 0, times)

    def twice_beyond(self, x: int, times: np.ndarray) -> ScaledValues:
        """Return the integral of `entered_beyond` from each time on, from the second row of the table's border."""
        rows, logs = self._from_border_row(x, 1, times)
        # The table begins at tau. Every dwell outlasts a shorter time, so up to tau the integrand is the next entry.
        time_to_tau = np.maximum(self._tau - self._in_table_units(times), 0)
        in_scale_of_rows = time_to_tau * np.exp(-np.maximum(logs, -700))
        return rows + in_scale_of_rows[:, None] * self.entry[1 - x], logs

    def _from_border_row(self, x: int, row: int, times: np.ndarray) -> ScaledValues:
        """Return one of the two rows of the border at each time, carried on to the start of the next dwell."""
        size = self.entry[x].size
        table = self._derived_table(x, "border rows", lambda bordered: bordered[:, size:, :size])
        rows, logs = table.at(self._since_detection(times))
        return rows[:, row] @ self._exits[x], logs


def _survivor_maker(chain: FiniteChain, scope: Scope) -> Callable[[slice, slice, int], SurvivorMatrix]:
    """Return a function from (A, F, splits) to the survivor matrix that suits the scope's detector.

    What both states and all refinements can share is computed here, once.
    """
    detector = scope.detector
    rates = chain.rates.toarray()
    if detector.frame:
        one_frame = frame_matrix(rates, detector.frame)
        return lambda a, f, splits: FilmedSurvivor(one_frame, a, f, splits, detector.least_frames)
    if detector.resolution:
        totals = rates.sum(axis=1)
        fastest = totals[chain.importance >= RARE].max() / 4 if scope.quick else totals.max()
        collocation = Collocation(rates, detector.resolution, fastest)
        return lambda a, f, splits: DeadTimeSurvivor(rates, a, f, splits, collocation, scope.quick)
    return lambda a, f, splits: SurvivorMatrix(rates, a, f, splits)


def _entry_distributions(totals: list[np.ndarray]) -> list[np.ndarray]:
    """Return phi for both states, given the integrals of their matrices eG over all lengths.

    That of state 0 is stationary under the matrix of one cycle. It is proportional to the mean number of visits to
    each configuration between two visits to a likely one, which can be found without subtraction.
    """
    cycle = totals[0] @ totals[1]
    likely = int((cycle.sum(axis=0) @ cycle @ cycle).argmax())
    rest = np.delete(np.arange(len(cycle)), likely)
    visits = np.zeros(0)
    if rest.size:
        visits = cycle[likely, rest] @ dense_inverse(cycle[np.ix_(rest, rest)], cycle[rest, likely])
    entry = np.insert(visits, likely, 1.0) / (1 + visits.sum())
    return [entry, entry @ totals[0]]
