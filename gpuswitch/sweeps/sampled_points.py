"""Sampling the points of a sweep, several at a time. `sweep` calls this for the method "sample".

Each point is a run of its own, with its own seed, and is one `Job` of the dispatcher. A point is *open* from when its
job is handed out until its result is *staged*, which is to say written for the store's next checkpoint. Work is counted
in *events*, the steps of Gillespie's algorithm.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace

from gpuswitch.runs.checkpoint import Checkpoint
from gpuswitch.sampler.direct.tables import NetworkFault
from gpuswitch.sampler.dispatch import Dispatcher
from gpuswitch.sampler.job import Job
from gpuswitch.sampler.kernels import prepare
from gpuswitch.sampler.local import Pool
from gpuswitch.support.errors import GpuswitchError, StoreError
from gpuswitch.support.progress import Reporter
from gpuswitch.sweeps import points
from gpuswitch.sweeps.costs import Workload
from gpuswitch.sweeps.saving import PointSaver
from gpuswitch.sweeps.summary_pool import SummaryPool, count_processes


def sample_points(workload: Workload, pool: Pool, reporter: Reporter, saver: PointSaver) -> None:
    """Mark the points that are skipped, then sample and stage the others, until all are done or an interrupt comes."""
    for index, skipped in workload.skipped.items():
        earlier = saver.stored_blob(index)
        saver.stage(index, points.skipped_point(skipped.status, skipped.note, skipped.events_per_cycle, earlier))
        if saver.is_interrupted:
            return
        if saver.is_due:
            saver.checkpoint()
    process_count = count_processes(workload.plan, len(workload.events))
    with closing(SummaryPool(workload.plan, process_count)) as summaries:
        _SweepSampler(workload, pool, summaries, reporter, saver).run()


class _SweepSampler:
    """The state of a sweep while its points are being sampled. Its dictionaries are keyed by the index of a point."""

    def __init__(
        self, workload: Workload, pool: Pool, summaries: SummaryPool, reporter: Reporter, saver: PointSaver
    ) -> None:
        self._summaries = summaries
        self._plan = workload.plan
        self._workload = workload
        self._pool = pool
        self._reporter = reporter
        self._saver = saver
        self._open: dict[int, Checkpoint] = {}  # how far each open point has got
        self._earlier_blobs: dict[int, bytes | None] = {}  # what the store held for each when it was opened
        self._total_events = workload.total_events
        self._closed_events = 0.0  # the part of the total that belongs to closed points
        self._seconds = 0.0  # spent in earlier calls of `_sample`

    def run(self) -> None:
        """Sample every point. However this ends, what the open points have so far is staged, unless the store fails."""
        waiting = iter(self._workload.events)
        self._reporter.update(0, self._total_events, "events", 0)
        try:
            while self._sample(waiting) is not None:
                self._find_faulty_points()
        except StoreError:
            raise
        except BaseException:
            self._stage_open_points()
            self._saver.checkpoint()
            raise
        self._stage_open_points()

    def _find_faulty_points(self) -> None:
        """After a fault, finish each open point by itself, and mark those that have a fault again as failed.

        A fault does not say which point it came from, but it is as reproducible as a count.
        """
        for index in list(self._open):
            fault = self._sample([index])
            if fault is not None:
                self._close_as_failed(index, fault)

    def _sample(self, indices: Iterable[int]) -> NetworkFault | None:
        """Sample these points until they are done or an interrupt comes.

        If a network goes wrong on the way, as by a negative rate, all sampling stops and that fault is returned.
        """
        if self._saver.is_interrupted:
            return None
        dispatcher = Dispatcher(self._pool.workers)
        fault = None
        try:
            with closing(dispatcher.run(self._jobs(indices))) as ticks:
                for jobs in ticks:
                    self._take_progress(jobs)
                    if self._saver.is_interrupted:
                        break
                    self._report(self._seconds + dispatcher.seconds)
                    if self._saver.is_due:
                        self._stage_open_points()
                        self._saver.checkpoint()
        except NetworkFault as error:
            fault = error
        self._seconds += dispatcher.seconds
        self._close_summarized(flush=True)
        return fault

    def _jobs(self, indices: Iterable[int]) -> Iterator[Job]:
        """Open each point only when the dispatcher asks for its job. One that cannot be opened is marked as failed."""
        for index in indices:
            try:
                if index not in self._open:
                    self._open_point(index)
            except StoreError:
                raise
            except GpuswitchError as error:
                self._close_as_failed(index, error)
                continue
            job = self._open[index].job()
            job.key = index
            yield job

    def _open_point(self, index: int) -> None:
        """Take up a point's stored run, or start a new one."""
        blob = self._saver.stored_blob(index)
        self._earlier_blobs[index] = blob
        stored = points.checkpoint_in(blob)
        if stored is not None:
            checkpoint = stored.aimed_at(self._plan.samples)
        else:
            model = self._plan.grid.model_at(index)
            prepared = self._workload.piloted.get(index) or prepare(model.compile(), self._plan.choice)
            checkpoint = Checkpoint.new(model, prepared, self._plan.seed_of(model), self._plan.samples)
        checkpoint.require_lasting_regime()
        self._open[index] = checkpoint

    def _take_progress(self, jobs: list[Job]) -> None:
        """Bring the open points up to date with their jobs, and close those that are finished."""
        for job in jobs:
            checkpoint = replace(self._open[job.key], progress=job.progress)
            self._open[job.key] = checkpoint
            if job.finished:
                self._summaries.add(job.key, checkpoint)
        self._close_summarized()

    def _close_summarized(self, flush: bool = False) -> None:
        for index, blob in self._summaries.collect(flush):
            self._close(index, blob)

    def _close_as_failed(self, index: int, error: Exception) -> None:
        """Close a point with an error as its note. It keeps the samples that it had when it was opened."""
        self._close(index, points.skipped_point(points.FAILED, str(error), earlier=self._earlier_blobs[index]))

    def _close(self, index: int, blob: bytes) -> None:
        """Stage a point's last blob, and count all of its events as done."""
        self._saver.stage(index, blob)
        self._open.pop(index, None)  # a point that failed to open is not there
        del self._earlier_blobs[index]
        self._closed_events += self._workload.events[index]

    def _stage_open_points(self) -> None:
        """Stage what each open point has so far, so that a checkpoint keeps it."""
        for index, checkpoint in self._open.items():
            if checkpoint.samples or checkpoint.progress.paused:
                self._saver.require_format(checkpoint.format_version)
                self._saver.stage(index, points.sampled_point(self._plan, checkpoint))

    def _report(self, seconds: float) -> None:
        """Show the sweep's progress, in expected events."""
        open_events = 0.0
        for index, checkpoint in self._open.items():
            events_left = (checkpoint.target_samples - checkpoint.samples_worth) * checkpoint.events_per_sample
            open_events += max(self._workload.events[index] - events_left, 0)
        self._reporter.update(self._closed_events + open_events, self._total_events, "events", seconds)
