import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads; the tests run in parallel themselves
os.environ["MPLBACKEND"] = "agg"

import importlib.util
import signal
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import pytest

import gpuswitch as gs
from gpuswitch.cli import run_command
from tests.cuda.driver import Card, Driver, Machine
from tests.gpu.report import GpuReport

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")
DRIVER = pytest.StashKey[Driver]()
GPU_TEST_TIMEOUT = 180  # seconds
# These have no GPU test, and import packages that --require-gpu does not need.
CPU_ONLY_MODULES = "docs/test_pages.py", "files/test_formats.py", "test_kinds.py", "test_pool.py", "test_bucket.py"


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="run only the tests marked gpu, on a real GPU")
    parser.addoption(
        "--gpu-report", default="gpu-tests.json", type=Path, help="the JSON file that --require-gpu writes"
    )


def pytest_configure(config):
    if "PYTEST_XDIST_WORKER" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="gpuswitch-cache-")
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name
        if config.getoption("--require-gpu"):
            config.pluginmanager.register(GpuReport(config.getoption("--gpu-report").resolve()))
    if config.getoption("--require-gpu"):
        config.option.markexpr = config.option.markexpr or "gpu"
    # Before anything imports CuPy, as zarr does. Until a test plugs a card in, the machine has no driver.
    if not config.getoption("--require-gpu") and sys.platform == "linux" and importlib.util.find_spec("cupy"):
        config.stash[DRIVER] = Driver().install()


def pytest_ignore_collect(collection_path, config):
    return (config.getoption("--require-gpu") and any(map(collection_path.match, CPU_ONLY_MODULES))) or None


@pytest.hookimpl(tryfirst=True)  # before -m selects by marker
def pytest_collection_modifyitems(config, items):
    for item in items:
        if {"gpu", "real_gpu"} & set(item.fixturenames):
            item.add_marker(pytest.mark.gpu)
        if config.getoption("--require-gpu"):
            # A signal cannot interrupt a thread that waits for a kernel, so the timeout ends the process.
            item.add_marker(pytest.mark.timeout(GPU_TEST_TIMEOUT, method="thread"))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stand_in(request, monkeypatch, tmp_path):
    """Call it to put cards, with a driver, under the real CuPy."""
    from gpuswitch.sampler.cuda import tuning, worker
    from tests.helpers import missing

    driver = request.config.stash.get(DRIVER, None) or missing("CuPy on Linux, and no --require-gpu")
    timings = {}
    monkeypatch.setattr(tuning, "recall", timings.get)
    monkeypatch.setattr(tuning, "remember", timings.__setitem__)

    def install(*cards, version=12090, **options):
        worker.workers_of.cache_clear()
        driver.machine = Machine(list(cards) or [Card()], version, **options)
        return driver.machine

    yield install
    install(version=None).cards.clear()


@pytest.fixture
def slow_host(monkeypatch):
    """Make the CPU seem so slow that "auto" takes a GPU even for a run that the stand-in driver can finish."""
    from gpuswitch.sampler import local

    monkeypatch.setattr(local, "_host_seconds", lambda *_: 1e9)


@pytest.fixture
def no_driver(monkeypatch):
    from gpuswitch.sampler.cuda import faults

    monkeypatch.setattr(faults, "driver_cuda_version", lambda: None)
    monkeypatch.setitem(sys.modules, "cupy", None)


@pytest.fixture
def gpu(request):
    """A worker of the first device: the stand-in, or with --require-gpu a real one."""
    from gpuswitch.sampler.cuda.worker import checked_workers

    if not request.config.getoption("--require-gpu"):
        request.getfixturevalue("stand_in")()
    return checked_workers([0])[0]


@pytest.fixture
def real_gpu(request):
    if not request.config.getoption("--require-gpu"):
        pytest.skip("needs a real GPU, and --require-gpu")


@pytest.fixture
def cli(capsys):
    def call(*arguments):
        status = run_command([str(each) for each in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture(scope="session")
def fig1b_run():
    return gs.sample(gs.preset("fig1b"), 1e9, seed=1, backend="cpu", progress=False)


@pytest.fixture(scope="session")
def fig3_run():
    return gs.sample(gs.preset("fig3"), 1e9, seed=1, backend="cpu", progress=False)


@pytest.fixture
def sigint_heeded():
    """A shell's background jobs ignore it, and so would their children."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
