"""Assembling a kernel's CUDA source from the files in kernels/, for `steps.py`.

The source is one string, with every #include expanded, since CuPy's cache does not notice changes in included files.
"""

import re
from functools import cache
from pathlib import Path

# The compiler's options. Every fused multiply-add is written out, and the compiler must add none.
OPTIONS = ("--fmad=false",)
KERNEL = "sample"  # the name of every kernel's entry point


def kernel_folder() -> Path:
    """Return the folder of the CUDA files, which is inside an installed package, and beside the package in a clone."""
    package = Path(__file__).resolve().parents[2]
    installed = package / "kernels"
    return installed if installed.is_dir() else package.parent / "kernels"


@cache
def _text_of(name: str) -> str:
    return (kernel_folder() / name).read_text(encoding="utf-8").replace("#pragma once\n", "")


def kernel_source(step_file: str, settings: dict[str, int], generated: str = "") -> str:
    """Join a #define for each setting, layout.cuh, a network's `generated` code, and `step_file` with its includes."""
    included: set[str] = set()

    def expand(name: str) -> str:
        if name in included:
            return ""
        included.add(name)
        return re.sub(r'^#include "(.+)"$', lambda match: expand(match[1]), _text_of(name), flags=re.MULTILINE)

    defines = "".join(f"#define {name} {int(value)}\n" for name, value in settings.items())
    return f"{defines}{expand('layout.cuh')}{generated}\n{expand(step_file)}"


def all_sources() -> str:
    """Return the text of all the CUDA files, from which a hash tells one version of the kernels from another."""
    return "".join(_text_of(path.name) for path in sorted(kernel_folder().glob("*.cuh")))
