"""The self-check: a GPU must repeat known answers, or the CPU's, before it is trusted."""

import pytest

import gpuswitch as gs
from gpuswitch.sampler import host
from gpuswitch.sampler.cpu import worker as cpu_worker
from gpuswitch.sampler.cuda import faults, worker
from gpuswitch.sampler.cuda.self_check import KNOWN_ANSWERS, digest_of, known_batch, self_check
from gpuswitch.sampler.cuda.shape import Room
from tests.cuda.host_build import HostStream
from tests.helpers import FIG1B, on_cpu
from tests.sampler.cases import large
from tests.sampler.running import NO_TABLE

LAST_COEFFICIENT = "0f3FB8AA3B"  # the last coefficient of the logarithm's polynomial, as PTX writes it


@pytest.mark.parametrize("kind", KNOWN_ANSWERS)
def test_the_known_answers_are_the_cpus(kind):
    assert digest_of(on_cpu(known_batch(kind))) == KNOWN_ANSWERS[kind]


@pytest.mark.parametrize("name", ["fig1b", "ch82"])
def test_a_run_on_a_gpu_compiles_nothing_of_the_cpu_backend(slow_host, stand_in, monkeypatch, name):
    stand_in()
    monkeypatch.setattr(cpu_worker, "function_for", None)
    assert gs.sample(gs.preset(name), 1e4).attrs["backend"] == "cuda"


@pytest.mark.parametrize("backend", ["cuda", "auto"])
def test_a_device_that_miscounts_stops_the_run_before_it_begins(slow_host, stand_in, backend, tmp_path):
    stand_in(edit=(LAST_COEFFICIENT, "0f3FB8AA60"))
    with pytest.raises(faults.WrongCounts, match=r"self-check \(\d+ counts differ from the CPU's.*`gpuswitch doctor`"):
        gs.sample(FIG1B, 1e4, backend=backend, out="run.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["mixed network", "ensemble"])
def test_a_generated_kernel_that_is_one_bit_off_is_caught(name):
    stream = HostStream(edit=lambda source: source.replace("0x3f000000u", "0x3f000001u"))  # a term of exp
    with pytest.raises(faults.WrongCounts, match="this network's events differ"):
        self_check(stream, large(name).tables, NO_TABLE)


@pytest.mark.parametrize("name", ["fig1b", "mixed network", "ensemble"])
def test_self_check_uses_numba_if_simd_backend_is_unavailable(monkeypatch, name):
    monkeypatch.setattr(host, "reason_for_plain", lambda: "the vector code cannot be built")
    monkeypatch.setattr(cpu_worker, "function_for", None)
    self_check(HostStream(), large(name).tables, NO_TABLE)
    faulty_stream = HostStream(edit=lambda source: source.replace("1.442695f", "1.4427f"))
    with pytest.raises(faults.WrongCounts):
        self_check(faulty_stream, large(name).tables, NO_TABLE)


def test_a_kernel_that_never_ends_is_caught():
    stream = HostStream()
    stream.kernel = lambda *_: (lambda *_, **__: None, Room(4, 1, 256))
    with pytest.raises(faults.WrongCounts):
        self_check(stream, large("ch82").tables, NO_TABLE)


def test_each_kernel_and_variant_is_checked_once(stand_in, monkeypatch):
    checked = []
    monkeypatch.setattr(worker, "self_check", lambda _, tables, variant: checked.append((type(tables), variant)))
    stand_in()
    for model in (FIG1B, gs.preset("ch82"), FIG1B.replace(y0=1e4, tau=1e5)) * 2:
        gs.sample(model, 1e3, backend="cuda")
    assert len(checked) == len(set(checked)) == 3


def test_dwells_lost_after_the_check_stop_the_run(stand_in, monkeypatch):
    stand_in()
    worker.checked_workers([0])
    tally = worker.CudaBatch.tally

    def lossy(work):
        result = tally(work)
        result.counts.flat[result.counts.argmax()] -= 1
        return result

    monkeypatch.setattr(worker.CudaBatch, "tally", lossy)
    with pytest.raises(faults.WrongCounts, match="lost or gained dwells"):
        gs.sample(FIG1B, 1e4, backend="cuda")
