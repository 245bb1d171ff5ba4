"""Taking a splitting run through its steps on the hardware, with progress for the user and checkpoints for a store."""

import math
import time
from contextlib import closing

from gpuswitch.sampler.compiling import compile_aloud
from gpuswitch.sampler.cost import Demand, describe_cost
from gpuswitch.sampler.dispatch import Dispatcher
from gpuswitch.sampler.local import Pool
from gpuswitch.splitting.basins import REPLICAS
from gpuswitch.splitting.checkpoint import Splitting
from gpuswitch.splitting.cuda_parts import CudaPartWorker
from gpuswitch.splitting.dataset import attributes_of
from gpuswitch.splitting.storing import KIND, to_blob
from gpuswitch.splitting.walking import PartWorker
from gpuswitch.store.writer import Writer
from gpuswitch.support.errors import StoreError
from gpuswitch.support.progress import Reporter
from gpuswitch.support.wording import scientific, several

# A relative variance of 1 costs about so many legs, times the square of the number of levels. On the manual's switches
# that is right to a factor of ten, which is enough to choose the hardware. The first rounds then give a forecast.
ROUGH_LEGS = 30


def rough_demand(run: Splitting) -> Demand:
    """Return the size of the work, from the pilot's levels alone."""
    sources = run.plan.sources
    events = sum(ROUGH_LEGS * (len(each.thresholds) + 2) ** 2 * each.leg for each in sources) / run.precision**2
    walkers = sum(4 * REPLICAS * (len(each.thresholds) + 1) for each in sources)
    return Demand(walkers, min(events, run.budget) / walkers, math.inf, run.tables[0].event_cost, run.tables[0])


def save(run: Splitting, writer: Writer | None, must_succeed: bool = True) -> None:
    """Commit a checkpoint, if there is a store. Without `must_succeed`, a passing fault is left to the next one."""
    if writer is not None:
        writer.stage(KIND, to_blob(run))
        commit = writer.save if must_succeed else writer.checkpoint
        commit(KIND, attributes_of(run) | {"finished": False})


class Runner:
    """The driver of one run. `run` is always its newest state."""

    def __init__(self, run: Splitting, pool: Pool, reporter: Reporter) -> None:
        self.run = run
        self._reporter = reporter
        self._workers = [
            (CudaPartWorker if worker.backend == "cuda" else PartWorker)(worker, run.seed) for worker in pool.workers()
        ]
        for tables in run.tables:
            compile_aloud(self._workers, tables, reporter)
        self._first_events = run.events
        self._began = time.perf_counter()
        self._has_given_forecast = False
        reporter.note(*_plan_in_words(run), f"using {pool.summary}: {pool.reason}")

    def finish(self, writer: Writer | None, interrupts: list[int]) -> None:
        """Take steps until the run has finished, or a signal is in `interrupts`. Save it then, and after any error."""
        save(self.run, writer)
        try:
            while not self.run.finished and not interrupts:
                self._take_step(writer, interrupts)
        except StoreError:
            raise
        except BaseException:
            save(self.run, writer)
            raise
        if interrupts:
            save(self.run, writer)

    def _take_step(self, writer: Writer | None, interrupts: list[int]) -> None:
        began = time.perf_counter()
        start = self.run if self.run.is_in_a_step else self.run.with_step_begun()
        jobs = start.jobs()
        try:
            with closing(Dispatcher(lambda: self._workers).run(iter(jobs))) as ticks:
                for _ in ticks:
                    self.run = start.with_progress(jobs, time.perf_counter() - began)
                    self._report(start.forecast)
                    if writer is not None and writer.is_due:
                        save(self.run, writer, must_succeed=False)
                    if interrupts or self.run.has_overrun:
                        return
        finally:  # so that the parts which have come back since the last tick are kept, also after an error
            self.run = start.with_progress(jobs, time.perf_counter() - began)

    def _report(self, forecast: float | None) -> None:
        """Show the progress towards the forecast. Announce that once it rests on a second of work."""
        run = self.run
        seconds = time.perf_counter() - self._began
        if forecast is not None and seconds > 1 and run.events > self._first_events and not self._has_given_forecast:
            self._has_given_forecast = True
            time_needed = seconds * (forecast - self._first_events) / (run.events - self._first_events)
            note = f"a precision of {run.precision:.3g} needs about {describe_cost(forecast, time_needed)}"
            if forecast > run.budget:
                note += f"; the run will stop short of it, at its budget of {scientific(run.budget, 2)}"
            self._reporter.note(note)
        total = max(min(forecast or run.budget, run.budget), run.events)
        self._reporter.update(run.events, total, "events", seconds)


def _plan_in_words(run: Splitting) -> list[str]:
    """Return a line on how each state is left, and one on the budget."""
    lines = [
        f"out of {run.model.states[source.state]}: {several(len(source.thresholds), 'level')} along "
        f"{source.coordinate.text}"
        for source in run.plan.sources
        if source.coordinate is not None and len(source.thresholds)
    ]
    cost = f"the pilot took {scientific(run.plan.events, 2)} events, of a budget of {scientific(run.budget, 2)}"
    return [*(lines or ["this switch is sampled plainly, with no splitting"]), cost]
