"""The hand-written reference kernels of ceilings.cu, compiled by nvcc for the present GPU."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from bench.features.runner import Case, Measurements

SOURCE = Path(__file__).with_suffix(".cu")


def get_curand_include_option() -> str:
    from cuda.pathfinder import find_nvidia_header_directory

    directory = find_nvidia_header_directory("curand")
    if directory is None:
        raise FileNotFoundError("curand_kernel.h was not found; install nvidia-curand")
    return f"-I{directory}"


def measure_ceilings() -> Measurements:
    with tempfile.TemporaryDirectory() as directory:
        executable = Path(directory, "ceilings")
        command = ["nvcc", "-O3", "-arch=native", get_curand_include_option(), SOURCE, "-o", executable]
        subprocess.run(command, check=True)
        output = subprocess.check_output(executable, text=True)
    rows = re.findall(r"^(.+?) +(\S+) steps/s +(.+)$", output, re.MULTILINE)
    if any(status != "no error" for _, _, status in rows):
        raise RuntimeError(f"a reference kernel failed:\n{output}")
    return {"rates": {name: float(rate) for name, rate, _ in rows}, "output": output}


def list_cases(scale: float, has_gpu: bool) -> Iterator[Case]:
    if has_gpu:
        yield Case("ceilings", "reference kernels", measure_ceilings)
