"""Each command in a new process with its default backend, on a small and a large input."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench.features import inputs
from bench.features.runner import CPU_SCALE, Case, Measurements
from gpuswitch.support.wording import scientific

ROOT = Path(__file__).parents[2]
CACHE_VARIABLES = ("NUMBA_CACHE_DIR", "CUPY_CACHE_DIR", "MPLCONFIGDIR")
COMMANDS = (
    "run fig3 --samples 1e5 --seed 1",
    "run fig3 --samples 1e11* --seed 1",
    "run ring --samples 1e6* --seed 1",
    "ensemble vilar.xml --times 0:100:101 --trajectories 1e2 --seed 1",
    "ensemble vilar.xml --times 0:100:101 --trajectories 1e6* --seed 1",
    "sweep fig1b --over tau=20:200:3 --over y0=5:20:3 --samples 1e6 --seed 1",
    "sweep fig1b --over tau=20:200:15 --over y0=5:20:15 --samples 1e9* --seed 1",
    "rates gardner.toml --precision 0.1 --seed 1",
    "rates toggle.toml --precision 0.01 --seed 1",
    "figure 3 --samples 1e6",
    "figure 1 --samples 1e10*",
    "exact fig3",
    "exact toggle.toml",
    "first-passage bursts.toml Y<=5",
    "first-passage gene.toml P>=60",
    "show toggle.toml",
    "show 900-reactions.xml",
    f"idealise trace-1e4.csv --frame {inputs.FRAME_SECONDS}",
    f"idealise trace-3e6.csv --frame {inputs.FRAME_SECONDS}",
    "compare fig1b dwells-1e3.csv --set tau=20 --fit tau",
    "compare fig1b dwells-1e5.csv --set tau=20 --fit tau",
)


def scale_command(command: str, scale: float) -> str:
    """Multiply the size that a command marks with `*`."""
    return re.sub(r"(\S+)\*", lambda match: scientific(float(match[1]) * scale, 1), command)


def measure_command(command: str, empty_cache: bool = False) -> Measurements:
    arguments = command.split()
    with tempfile.TemporaryDirectory() as directory:
        for name in inputs.WRITERS.keys() & arguments:
            inputs.write_input(name, directory)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])}
        if empty_cache:
            environment |= {name: str(Path(directory, name)) for name in CACHE_VARIABLES}
        start_time = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, "-m", "gpuswitch", *arguments],
            cwd=directory,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            assert process.stdout
            output = process.stdout.read()
        seconds = time.perf_counter() - start_time
    if process.returncode:
        raise RuntimeError(f"gpuswitch {command} exited with status {process.returncode}:\n{output}")
    backend = re.search(r"\b(cuda|cpu|numba)\b", output)
    return {"seconds": seconds, "backend": backend and backend[1], "output": output}


def list_cases(scale: float, has_gpu: bool) -> Iterator[Case]:
    yield Case("commands", f"{COMMANDS[0]}, with an empty cache", partial(measure_command, COMMANDS[0], True))
    for template in COMMANDS:
        command = scale_command(template, scale * (1 if has_gpu else CPU_SCALE))
        yield Case("commands", command, partial(measure_command, command))
