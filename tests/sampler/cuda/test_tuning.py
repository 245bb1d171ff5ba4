"""How the fastest variant of a kernel is found, tested with a clock that each launch advances as a script says."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Event
from types import SimpleNamespace

import pytest

from gpuswitch.sampler.batch import Batch
from gpuswitch.sampler.cuda import faults, tuning, variant_timing, worker
from gpuswitch.sampler.cuda.shape import Shape
from gpuswitch.sampler.cuda.steps import step_for
from gpuswitch.sampler.cuda.tuning import MISSES, TRIALS, Tuner
from tests.cuda.driver import Card
from tests.cuda.nvrtc import LIMITS
from tests.helpers import FIG1B, on_cpu, tables_of

TABLES = tables_of(FIG1B, cycles=2)
VARIANTS = step_for(TABLES).variants(LIMITS[89])
LONG = Batch(TABLES, 1, 0, 20_000)


@pytest.fixture
def script(stand_in, monkeypatch):
    """Script the time that launches take: set `seconds` to a function from a variant to the time of one step.

    `batches` gets the variant of each batch that is run. The CPU does their work, since the stand-in driver would take
    a second for each that fills its card.
    """
    script = SimpleNamespace(now=0.0, batches=[], seconds=lambda variant: 0.01, begun_by_end_of={})

    class Timed:
        """A stand-in for `CudaBatch` that only advances the scripted clock."""

        threads = 1536
        shape = Shape(6, 256)
        finished = 0
        waiting = 10**9  # so that it never pauses

        def __init__(self, _stream, batch, variant):
            self.batch = batch
            self.variant = variant
            script.batches.append(variant)

        def advance(self, steps):
            script.now += steps * script.seconds(self.variant)
            self.finished += steps * self.threads // 1024
            return self.finished >= self.batch.count

        def tally(self):
            tally = on_cpu(self.batch)
            script.begun_by_end_of[self] = len(script.batches)
            return tally

    monkeypatch.setattr(worker, "CudaBatch", Timed)
    monkeypatch.setattr(worker, "TRIAL_DELAY_SECONDS", 0)
    monkeypatch.setattr(worker, "self_check", lambda *_: None)
    for module in (worker, variant_timing):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: script.now))
    stand_in(Card(multiprocessors=1))
    return script


def run_batches(number, batch=LONG):
    return [worker.checked_workers([0])[0].run(batch, Event()) for _ in range(number)]


@pytest.mark.parametrize("fastest", [0, 3])
def test_the_fastest_is_kept_and_no_work_is_wasted(script, fastest):
    script.seconds = lambda variant: 0.01 if variant == VARIANTS[fastest] else 0.011
    tallies = run_batches(TRIALS * len(VARIANTS) + 2)
    assert script.batches == VARIANTS * TRIALS + [VARIANTS[fastest]] * 2
    assert tallies == [on_cpu(LONG)] * len(tallies)


def test_a_disturbed_trial_does_not_decide(script):
    script.seconds = lambda variant: 0.011 if variant != VARIANTS[1] else 0.5 if len(script.batches) == 2 else 0.01
    run_batches(TRIALS * len(VARIANTS) + 1)
    assert script.batches[-1] == VARIANTS[1]


def test_the_choice_is_remembered_for_that_card_alone(script, stand_in):
    script.seconds = lambda variant: 0.01 if variant == VARIANTS[2] else 0.02
    run_batches(TRIALS * len(VARIANTS))
    for name, expected in ((Card().name, VARIANTS[2]), ("Another GPU", VARIANTS[0])):
        stand_in(Card(name, multiprocessors=1))  # as a new process finds it
        run_batches(1)
        assert script.batches[-1] == expected


def test_a_variant_that_cannot_be_timed_holds_up_no_other_and_is_given_up(script):
    script.seconds = lambda variant: {VARIANTS[1]: 1e-9, VARIANTS[3]: 0.01}.get(variant, 0.02)
    run_batches(TRIALS * len(VARIANTS) + MISSES)
    assert script.batches == VARIANTS * TRIALS + [VARIANTS[1]] * (MISSES - TRIALS) + [VARIANTS[3]] * TRIALS


def test_trials_start_only_after_the_delay(script, monkeypatch):
    run_batches(1, Batch(TABLES, 1, 0, 10_000))  # too small for a trial
    monkeypatch.setattr(worker, "TRIAL_DELAY_SECONDS", 10 * script.now)
    run_batches(3)
    assert set(script.batches) == {VARIANTS[0]}
    run_batches(40)
    assert set(script.batches) == set(VARIANTS)


def test_short_batches_time_nothing(script):
    run_batches(3, Batch(TABLES, 1, 0, 500))
    assert script.batches == [VARIANTS[0]] * 3
    assert not any(worker.checked_workers([0])[0].card.tuner(TABLES).rates.values())


def test_no_other_stream_begins_a_batch_during_a_trial(script):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda each: each.run(LONG, Event()), worker.checked_workers([0])))
    assert script.batches == VARIANTS and list(script.begun_by_end_of.values()) == [1, 2, 3, 4]


def test_timing_all_variants_reports_each_and_teaches_the_tuner(script):
    script.seconds = lambda variant: 0.01 if variant == VARIANTS[1] else 0.02
    gpu = worker.checked_workers([0])[0]
    rates = variant_timing.timed_variants(gpu, TABLES, 4, seconds=100)
    assert rates[VARIANTS[1]] == pytest.approx(2 * rates[VARIANTS[0]], rel=0.2)
    assert list(rates) == VARIANTS and gpu.card.tuner(TABLES).best == VARIANTS[1]


def test_timing_all_variants_refuses_those_that_disagree(script, monkeypatch):
    gpu = worker.checked_workers([0])[0]
    monkeypatch.setattr(gpu, "timed", lambda batch, variant, _: (on_cpu(Batch(TABLES, variant.copies, 0, 9)), 0))
    with pytest.raises(faults.WrongCounts, match=r"gave other counts with .* 8 tables"):
        variant_timing.timed_variants(gpu, TABLES, 4, seconds=0)


def test_timings_last_on_disk_until_the_kernel_changes_and_damage_only_loses_them(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    opened = partial(Tuner, "a card", "a family", VARIANTS)
    opened().record(VARIANTS[3], 5.0)
    assert opened().best == VARIANTS[3] and Tuner("a card", "another family", VARIANTS).best == VARIANTS[0]
    with monkeypatch.context() as patch:
        patch.setattr(tuning, "all_sources", lambda: "another kernel")
        assert opened().best == VARIANTS[0]
    (file,) = tmp_path.rglob("tuning-*")
    file.write_bytes(file.read_bytes()[:-3])
    assert opened().best == VARIANTS[0]


@pytest.mark.parametrize("limits", LIMITS.values(), ids=str)
def test_every_variant_fits_its_card_and_y0_of_1000_fits_shared_memory(limits):
    for y0 in (20, 300, 1000, 5000, 1e5):
        step = step_for(tables_of(FIG1B.replace(y0=y0)))
        variants = step.variants(limits)
        assert variants and (y0 > 1000 or variants[0].copies)
        for each in variants:
            assert each.blocks * (step.shared_bytes(each) + 1024) <= limits.shared_bytes
            assert each.blocks * each.threads <= limits.threads and each.threads <= 1024
