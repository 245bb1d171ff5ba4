"""NVIDIA's compute-sanitizer on the machine code of every kernel and variant."""

import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.usefixtures("real_gpu")


def run_sanitizer(tool, *arguments):
    command = ["compute-sanitizer", "--tool", tool, "--error-exitcode", "99", "--print-limit", "5"]
    command += [sys.executable, "-m", "tests.gpu.kernel_cases", *arguments]
    return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.parametrize("tool", ["memcheck", "racecheck", "initcheck", "synccheck"])
def test_compute_sanitizer_finds_no_error(tool):
    process = run_sanitizer(tool)
    assert process.returncode == 0 and "every kernel has run" in process.stdout, process.stdout


def test_memcheck_detects_out_of_bounds_shared_memory_access():
    process = run_sanitizer("memcheck", "--too-little-shared-memory")
    assert process.returncode != 0 and "Invalid __shared__" in process.stdout, process.stdout
