"""What can be wrong with a GPU set-up, and the remedy for each.

Most functions here return an error for their caller to raise. None imports CuPy, so sampler/local.py and
`gpuswitch doctor` can use them on any machine. An argument called `cuda` is a major version of CUDA, such as 12. NVRTC
is NVIDIA's run-time compiler, and an *architecture* is a GPU's compute capability, with 89 for 8.9.
"""

import ctypes
import re
import sys
from importlib import metadata

from gpuswitch.support.errors import DeviceError, InputError

# The oldest architecture and NVIDIA driver that serve, for each version of CUDA.
MIN_ARCHITECTURE = {12: 70, 13: 75}
MIN_DRIVER = {12: 525, 13: 580}

# CUDA's status codes.
OUT_OF_MEMORY = 2
DEVICE_UNAVAILABLE = 46
CANNOT_LOAD = (209, 218, 222)  # no binary for this GPU, bad PTX, and PTX that is too new


class NoGpu(DeviceError, InputError):
    """The machine has no usable GPU to offer, which is no fault unless one was asked for."""


class WrongCounts(DeviceError):
    """A GPU computes other counts than the CPU does. This always ends a run, and is never worked around."""


def driver_cuda_version() -> int | None:
    """Return the newest CUDA that the NVIDIA driver supports, as 12040 for 12.4, or None if there is no driver."""
    version = ctypes.c_int()
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None
    status = driver.cuDriverGetVersion(ctypes.byref(version))
    return version.value if status == 0 else None


def install_command(cuda: int = 12) -> str:
    """Say how to install GPU support. CUDA 12 is the default, since it runs on every supported driver and card."""
    return f'pip install ".[cuda{cuda}]" in a clone of gpuswitch'


def cuda_packages() -> dict[str, int]:
    """Map each installed package of CuPy or NVRTC to the version of CUDA that it is for, or to 0 if that is unknown."""
    found = {}
    for package in metadata.distributions():
        name = str(package.name).lower().replace("_", "-")
        if match := re.fullmatch(r"cupy-cuda(\d+)x|nvidia-cuda-nvrtc(-cu\d+)?", name):
            found[name] = int(match[1] or package.version.partition(".")[0])
        elif name == "cupy":  # from conda or from source, for a CUDA that its name does not tell
            found[name] = 0
    return found


def switch_command(cuda: int) -> str:
    """Say how to change to another version of CUDA. Installing one extra over the other would leave both."""
    old = [name for name, version in cuda_packages().items() if version != cuda or name.startswith("cupy")]
    if not old:
        return install_command(cuda)
    return f"pip uninstall {' '.join(sorted(old))}, then {install_command(cuda)}"


def mixed_install(cuda: int | None = None, nvrtc: int | None = None) -> DeviceError | None:
    """Return an error if several CuPys are installed, or if CuPy has loaded the wrong NVRTC, and otherwise None.

    `cuda` is the version that CuPy was built for, and `nvrtc` the one that it has loaded. Give both or neither.
    """
    packages = cuda_packages()
    cupies = sorted(name for name in packages if name.startswith("cupy"))
    if len(cupies) > 1:
        return DeviceError(f"{' and '.join(cupies)} overwrite each other; run {switch_command(12)}")
    if cuda == nvrtc:
        return None
    others = " ".join(name for name, version in packages.items() if version == nvrtc)
    remedy = f"run pip uninstall {others}" if others else f"run {install_command(cuda or 12)}"
    return DeviceError(f"CuPy is for CUDA {cuda} and has loaded NVRTC {nvrtc}; {remedy}")


def no_cupy(error: Exception) -> DeviceError:
    """Explain the error of `import cupy`. It is a mere `NoGpu` if there is neither CuPy nor a driver."""
    if not isinstance(error, ModuleNotFoundError) or error.name != "cupy":
        return DeviceError(f"CuPy does not load ({_first_line(error)}); reinstall it: {install_command()}")
    if driver_cuda_version() is None:
        return NoGpu(f"no NVIDIA driver and no CuPy found; on a machine with a GPU, run {install_command()}")
    return DeviceError(f"there is an NVIDIA driver, but CuPy is not installed; run {install_command()}")


def no_driver() -> NoGpu:
    """Return the error for a machine that has CuPy but no NVIDIA driver."""
    return NoGpu("no NVIDIA driver found; install one, or start the container with --gpus all")


def no_device() -> NoGpu:
    """Return the error for a driver that shows no GPU to this process."""
    return NoGpu("the NVIDIA driver shows no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES")


def old_driver(driver: int, cuda: int) -> DeviceError:
    """Return the error for a driver that is too old for CuPy. `driver` is from `driver_cuda_version`."""
    other = f", or switch to CUDA 12: {switch_command(12)}" if cuda > 12 and driver >= 12000 else ""
    return DeviceError(
        f"the NVIDIA driver is too old: it supports CUDA {driver // 1000}.{driver % 1000 // 10} and CuPy "
        f"needs {cuda}; update it to {MIN_DRIVER.get(cuda, 'the newest')} or later{other}"
    )


def no_nvrtc(error: Exception, cuda: int) -> DeviceError:
    """Return the error for a CuPy that cannot compile, because it finds no NVRTC or no CUDA headers."""
    return DeviceError(f"NVRTC or its headers are missing ({_first_line(error)}); run {install_command(cuda)}")


def unsupported_card(name: str, architecture: int, cuda: int) -> DeviceError:
    """Return the error for a GPU that is too old for this CUDA, and advise CUDA 12 if that would serve."""
    usable = architecture >= MIN_ARCHITECTURE[12]
    remedy = f"switch to CUDA 12: {switch_command(12)}" if usable else "use --backend cpu"
    return DeviceError(f"{name} (sm_{architecture}) is not supported with CUDA {cuda}; {remedy}")


def wrong_counts(name: str, what: str) -> WrongCounts:
    """Return the error for a GPU that miscounts. `what` says what it did, as in "failed its self-check"."""
    return WrongCounts(
        f"{name} {what}, so its results cannot be trusted; use --backend cpu, and report this with the "
        "output of `gpuswitch doctor`"
    )


def device_failure(error: Exception, name: str) -> DeviceError:
    """Explain any other error that CuPy has raised for the device `name`.

    CuPy's errors share no base class, but those from CUDA carry its status code.
    """
    status = getattr(error, "status", None)
    if isinstance(error, MemoryError) or status == OUT_OF_MEMORY:
        return DeviceError(f"{name} is out of memory; end other jobs on it, or pick another with --devices")
    if status == DEVICE_UNAVAILABLE:
        return DeviceError(f"{name} is taken by another process, or not available; pick another with --devices")
    if status in CANNOT_LOAD:
        return DeviceError(f"{name} cannot load the kernel ({_first_line(error)}); update CuPy and the driver")
    if type(error).__name__ == "CompileException":
        return DeviceError(
            f"the kernel did not compile for {name} ({_first_line(error)}); report this with the output of "
            "`gpuswitch doctor`"
        )
    return DeviceError(
        f"{name} failed ({_first_line(error)}); check it with nvidia-smi and `gpuswitch doctor`, then "
        "continue in a new process"
    )


def _first_line(error: Exception) -> str:
    """Return the first line of an error's message that is neither blank nor a rule, or else the error's class."""
    lines = (line.strip(" =") for line in str(error).splitlines())
    return next((line for line in lines if line), type(error).__name__)
