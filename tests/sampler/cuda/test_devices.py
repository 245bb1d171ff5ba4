"""Choosing devices, sizing launches, and everything that can be wrong with a GPU.

CuPy is the real one. It runs on the stand-in for the NVIDIA driver in tests/cuda/driver.py.
"""

import json
import re
import sys
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest

import gpuswitch as gs
from gpuswitch.analysis import doctor
from gpuswitch.sampler import cost, dispatch, local
from gpuswitch.sampler.batch import Abandoned, Batch
from gpuswitch.sampler.cost import Demand
from gpuswitch.sampler.cuda import device, faults, worker
from gpuswitch.sampler.local import open_local
from tests.cuda.driver import Card
from tests.helpers import FIG1B, same_counts, tables_of

STEPS = 6  # the position of `steps` among a kernel's arguments


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(worker.CudaWorker, "nominal_rate", 1e6)
    monkeypatch.setattr(worker.CudaWorker, "batch_seconds", 0.01)


@pytest.fixture
def quick_doctor(monkeypatch):
    monkeypatch.setattr(doctor, "READING_SECONDS", 0)


def small(name, **facts):
    """Make a card that a small batch fills."""
    return Card(name, multiprocessors=1, threads=1024, **facts)


def test_several_gpus_share_a_run(stand_in, small_batches):
    machine = stand_in(small("First"), small("Unused"), small("Third"))
    run = gs.sample(FIG1B, 5e6, seed=1, devices="0,2")
    assert run.attrs["device"] == "First; Third" and not machine.cards[1].has_context
    assert same_counts(run, gs.sample(FIG1B, 5e6, seed=1, backend="cpu"))


@pytest.mark.parametrize("busy", [False, True])
def test_only_the_chosen_card_is_opened(stand_in, cli, busy):
    machine = stand_in(Card("Theirs", busy=busy), Card("Ours"))
    done = cli("run", "fig1b", "--samples", "1e4", "--devices", "1", "--json", "--no-plot")
    assert json.loads(done.out)["device"] == "Ours"
    assert [card.has_context for card in machine.cards] == [False, True]


UNFIT = {
    "is taken by another process": {"busy": True},
    "is not supported": {"architecture": 61},
    "is out of memory": {"memory": 10**5},
}


@pytest.mark.parametrize("cause", UNFIT)
def test_an_unfit_card_is_passed_over_with_a_notice_unless_it_is_named(slow_host, stand_in, cause):
    stand_in(Card("Unfit", **UNFIT[cause]), Card("Good"))
    for backend in ("auto", "cuda"):
        with pytest.warns(UserWarning, match=rf"going on with the other GPUs, because GPU 0 \(Unfit\).* {cause}"):
            assert gs.sample(FIG1B, 1e4, backend=backend).attrs["device"] == "Good"
    with pytest.raises(gs.DeviceError, match=rf"GPU 0 \(Unfit\).* {cause}"):
        gs.sample(FIG1B, 1e4, devices="1,0")


def test_auto_takes_the_gpu_and_says_so(slow_host, stand_in, cli):
    stand_in()
    done = cli("run", "fig1b", "--samples", "1e4", "--json", "--no-plot")
    assert json.loads(done.out)["backend"] == "cuda" and "GPU 0 (Stand-in GPU): found, and passed" in done.err


def test_auto_leaves_the_gpu_alone_for_a_run_that_is_over_before_it_could_start(stand_in, cli):
    machine = stand_in()
    done = cli("run", "fig1b", "--samples", "1e4", "--json", "--no-plot")
    assert json.loads(done.out)["backend"] == "cpu" and "before a GPU could start" in done.err
    assert not machine.cards[0].has_context


@pytest.mark.parametrize(
    ("trajectories", "events_in_each", "backend"), [(1e8, 2e3, "cuda"), (1e5, 1e7, "cuda"), (8, 1e10, "cpu")]
)
def test_auto_takes_the_gpu_only_if_there_are_trajectories_for_it(stand_in, trajectories, events_in_each, backend):
    stand_in(Card(multiprocessors=128))
    pool = open_local("auto", demand=Demand(trajectories, events_in_each, cycles=10, event_cost=2))
    assert pool.workers()[0].backend == backend


def test_auto_takes_gpu_for_short_job_only_after_its_kernel_is_compiled(stand_in, monkeypatch):
    monkeypatch.setattr(local, "_host_seconds", lambda *_: 0.5)
    stand_in(Card(multiprocessors=128))
    tables = tables_of(gs.preset("ch82"))

    def choose_backend():
        return open_local("auto", demand=Demand(1e6, 2e3, 100, 1.0, tables)).workers()[0].backend

    assert choose_backend() == "cpu"
    gpu = worker.checked_workers([0])[0]
    assert choose_backend() == "cpu"
    gpu.compile_kernel(tables)
    assert choose_backend() == "cuda"


@pytest.mark.parametrize("seconds_per_step", [1e-7, 1e-6, 5e-5])
def test_launches_settle_at_a_tenth_of_a_second(seconds_per_step):
    steps = worker.FIRST_STEPS
    lengths = []
    for _ in range(8):
        lengths.append(steps * seconds_per_step + 1e-4)
        steps = worker.adapted_steps(steps, lengths[-1])
    assert lengths[-1] == pytest.approx(0.1, rel=0.02) and max(lengths[1:]) < 0.11


def test_a_long_batch_is_relaunched_with_more_steps_and_its_thread_sleeps_through_each(stand_in, monkeypatch):
    monkeypatch.setattr(worker, "LAUNCH_SECONDS", 1e4)
    machine = stand_in()
    gpu = worker.checked_workers([0])[0]
    machine.sleeps = 0
    launches = machine.cards[0].launches
    launches.clear()
    gpu.run(Batch(tables_of(FIG1B, cycles=5000), 1, 0, 2), Event())
    assert [int(np.frombuffer(each.arguments[STEPS], "u4")[0]) for each in launches] == [1024, 4096, 16384]
    assert machine.sleeps > 3 and machine.spins == 0


def test_a_batch_is_given_up_between_launches(stand_in):
    machine = stand_in()
    gpu = worker.checked_workers([0])[0]
    launches = machine.cards[0].launches
    launches.clear()
    with pytest.raises(Abandoned):
        gpu.run(Batch(tables_of(FIG1B, cycles=10**9), 1, 0, 2), SimpleNamespace(is_set=lambda: len(launches) == 2))


def installed(monkeypatch, **versions):
    """Pretend that just these packages are installed."""
    packages = [SimpleNamespace(name=name, version=version) for name, version in versions.items()]
    monkeypatch.setattr(faults, "metadata", SimpleNamespace(distributions=lambda: packages))


def nvrtc_is(monkeypatch, get_version):
    import cupy

    monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", get_version)


def _no_cupy(stand_in, monkeypatch):
    stand_in()
    monkeypatch.setitem(sys.modules, "cupy", None)


def _cuda_13(stand_in, monkeypatch, card, version):
    stand_in(card, version=version, needs=13000)
    installed(monkeypatch, cupy_cuda13x="14.3.0", nvidia_cuda_nvrtc="13.0.88")
    monkeypatch.setattr(device, "cuda_version", lambda _: 13)
    nvrtc_is(monkeypatch, lambda: (13, 0))


def _no_nvrtc(stand_in, monkeypatch):
    def fail():
        raise RuntimeError("Failure finding libnvrtc.so")

    stand_in()
    nvrtc_is(monkeypatch, fail)


def _mixed(stand_in, monkeypatch, nvrtc, **others):
    """Install other packages beside those for CUDA 12, with a card that NVRTC 13 cannot compile for."""
    stand_in(Card(architecture=70))
    installed(monkeypatch, cupy_cuda12x="14.3.0", nvidia_cuda_nvrtc_cu12="12.9.86", **others)
    monkeypatch.setattr(device, "cuda_version", lambda _: 12)
    nvrtc_is(monkeypatch, lambda: (nvrtc, 0))


TO_12 = r'pip uninstall cupy-cuda13x nvidia-cuda-nvrtc, then pip install ".\[cuda12\]"'
# Each expected message, with the function of (stand_in, monkeypatch) that breaks the set-up in that way.
BROKEN = {
    r'CuPy is not installed; run pip install ".\[cuda12\]"': _no_cupy,
    f"too old: it supports CUDA 12.4 and CuPy needs 13; update it to 580.*{TO_12}": lambda *a: _cuda_13(
        *a, Card(), 12040
    ),
    rf"\(sm_70\) is not supported with CUDA 13; switch.*{TO_12}": lambda *a: _cuda_13(*a, Card(architecture=70), 13000),
    r"\(sm_61\) is not supported with CUDA 1.; use --backend cpu": lambda plug, _: plug(Card(architecture=61)),
    r"NVRTC or its headers are missing .*; run pip install": _no_nvrtc,
    r"out of memory; end other jobs": lambda plug, _: plug(Card(memory=10**5)),
    r"is taken by another process": lambda plug, _: plug(Card(busy=True)),
    "overwrite each other; run pip uninstall cupy-cuda12x cupy-cuda13x nvidia-cuda-nvrtc, then": lambda *a: _mixed(
        *a, 13, cupy_cuda13x="14.3.0", nvidia_cuda_nvrtc="13.0.88"
    ),
    "overwrite each other; run pip uninstall cupy cupy-cuda12x, then": lambda *a: _mixed(*a, 12, cupy="13.6.0"),
    "CuPy is for CUDA 12 and has loaded NVRTC 13; run pip uninstall nvidia-cuda-nvrtc$": lambda *a: _mixed(
        *a, 13, nvidia_cuda_nvrtc="13.0.88"
    ),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_set_up_is_named_with_its_remedy_and_never_hidden(
    slow_host, stand_in, monkeypatch, cli, quick_doctor, message
):
    BROKEN[message](stand_in, monkeypatch)
    with pytest.raises(gs.DeviceError, match=message):
        gs.sample(FIG1B, 1e4, backend="cuda")
    with pytest.warns(UserWarning, match=f"using the CPU, because .*{message}"):
        assert gs.sample(FIG1B, 1e4).attrs["backend"] == "cpu"
    done = cli("doctor")
    assert done.status == 1 and re.search(f"PROBLEM: .*{message}", done.out, re.MULTILINE)


@pytest.mark.parametrize(("version", "message"), [(None, "no NVIDIA driver"), (12040, "CUDA_VISIBLE")])
def test_no_gpu_is_a_fault_only_when_one_is_asked_for(slow_host, stand_in, recwarn, version, message):
    stand_in(version=version).cards.clear()
    with pytest.raises(faults.NoGpu, match=message):
        gs.sample(FIG1B, 1e4, backend="cuda")
    assert gs.sample(FIG1B, 1e4).attrs["backend"] == "cpu" and not recwarn.list


def test_a_device_that_is_not_there(stand_in):
    stand_in()
    with pytest.raises(gs.InputError, match="there is no GPU 1: 1 visible"):
        gs.sample(FIG1B, 1e4, devices=[1])


def test_a_device_error_in_mid_run_keeps_the_finished_batches(stand_in, small_batches, monkeypatch):
    monkeypatch.setattr(cost, "WORTH_TIMING_SECONDS", 1e9)  # or the batch that fails would be one for the estimate
    monkeypatch.setattr(dispatch, "PAUSE_FACTOR", 1e9)
    monkeypatch.setattr(worker, "STREAMS_PER_DEVICE", 1)
    card = stand_in(small("Failing")).cards[0]
    run = worker.CudaWorker.run

    def fail_after_this_batch(*arguments):
        tally = run(*arguments)
        card.fails_after = 0
        return tally

    monkeypatch.setattr(worker.CudaWorker, "run", fail_after_this_batch)
    with pytest.raises(gs.DeviceError, match=r"GPU 0 \(Failing\) failed .*continue in a new process"):
        gs.sample(FIG1B, 1e7, seed=1, backend="cuda", out="run.zarr")
    assert 0 < gs.load("run.zarr").attrs["samples"] < 1e7
    assert same_counts(gs.resume("run.zarr", backend="cpu"), gs.sample(FIG1B, 1e7, seed=1, backend="cpu"))


def test_doctor_is_content_with_no_gpu_unless_one_is_required(no_driver, cli, quick_doctor):
    done = cli("doctor")
    assert done.status == 0 and "events per second" in done.out and 'pip install ".[cuda12]"' in done.out
    assert cli("doctor", "--require-gpu").status == 1


def test_doctor_sees_two_cupys_where_there_is_no_gpu(no_driver, cli, quick_doctor, monkeypatch):
    installed(monkeypatch, cupy_cuda12x="14.3.0", cupy_cuda13x="14.3.0")
    done = cli("doctor")
    assert done.status == 1 and "pip uninstall cupy-cuda12x cupy-cuda13x" in done.out


def test_doctor_checks_each_gpu_and_times_each_variant(gpu, cli, quick_doctor):
    done = cli("doctor", "--require-gpu")
    assert done.status == 0 and "self-check passed" in done.out and gpu.device in done.out
    for model in doctor.TUNED:
        lines = re.findall(rf"^GPU 0, {model}  .* threads, .*: \S+ events per second(.*)$", done.out, re.MULTILINE)
        assert len(lines) >= 2 and lines.count(", the fastest") == 1


def test_doctor_goes_on_past_a_bad_card(stand_in, cli, quick_doctor, monkeypatch):
    monkeypatch.setattr(doctor, "TUNED", {})
    stand_in(Card(busy=True), Card())
    findings = json.loads(cli("doctor", "--json").out)["findings"]
    assert [(each["subject"], each["healthy"]) for each in findings[-2:]] == [("GPU 0", False), ("GPU 1", True)]
