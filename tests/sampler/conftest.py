"""Fixtures that run a test on each backend: the vector code, numba, the CUDA source built for the host, and CuPy."""

from functools import partial

import pytest

from tests.cuda.host_build import HostStream
from tests.helpers import on_cpu, on_numba
from tests.sampler.running import on_stream
from tests.sampler.scripts import scripts_obeyed

CUPY = pytest.param("cupy", marks=pytest.mark.gpu)


@pytest.fixture(autouse=True)
def _scripts():
    with scripts_obeyed():
        yield


def _stream(request):
    return HostStream() if request.param == "host build" else request.getfixturevalue("gpu").stream


@pytest.fixture(params=["host build", CUPY])
def stream(request):
    return _stream(request)


@pytest.fixture(params=["cpu", "numba", "host build", CUPY])
def run(request):
    """A function from a batch to its tally, on each backend in turn."""
    on_host = {"cpu": on_cpu, "numba": on_numba}
    return on_host.get(request.param) or partial(on_stream, _stream(request))
