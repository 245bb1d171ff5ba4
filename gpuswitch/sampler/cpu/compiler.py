"""Compiling the LLVM code that the other files emit into a function that Python can call, by way of two caches.

`worker.py` calls `function_for`. Machine code is kept on disk, so a later process neither emits nor compiles it. A
*level* is the set of vector instructions that the code may use: "AVX-512", "AVX2", or "" for neither.
"""

import ctypes
import hashlib
import os
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding, ir

from gpuswitch.support.cache import recall, remember

KEPT_IN_MEMORY = 64  # compiled functions
# For each level, LLVM's name for the processor and the features that it needs. Code is compiled for a level of x86-64,
# and not for each processor's own features, so that a cache can be filled on another machine.
LEVELS = {
    "AVX-512": ("x86-64-v4", {"avx512f", "avx512cd", "avx512dq", "avx512vl", "avx512bw"}),
    "AVX2": ("x86-64-v3", {"avx2", "fma", "bmi", "bmi2", "lzcnt", "popcnt"}),
}


def _highest_level() -> str:
    """Find the highest level that this processor has. numba's variable NUMBA_CPU_FEATURES can narrow it."""
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    present = {each[1:] for each in features.split(",") if each.startswith("+")}
    return next((name for name, (_, needed) in LEVELS.items() if needed <= present), "")


LEVEL = _highest_level()
_compiling = threading.Lock()
_loaded: OrderedDict[str, Callable[[int], int]] = OrderedDict()  # the most recently used comes last


@cache
def _sources_digest() -> bytes:
    """Hash the Python files on which emitted code depends, so that editing one invalidates the cache on disk."""
    sampler = Path(__file__).parents[1]
    paths = [*sorted(sampler.rglob("*.py")), sampler.parent / "chains" / "bins.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def _target_machine() -> binding.TargetMachine:
    """Set up LLVM's code generator for this operating system and for LEVEL."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    processor = LEVELS[LEVEL][0] if LEVEL else ""
    # Constants near the code need no register for their address. `use_lmm`, in `_load`, keeps them near.
    model = {"reloc": "pic", "codemodel": "small"} if LEVEL and sys.platform == "linux" else {"codemodel": "jitdefault"}
    return target.create_target_machine(cpu=processor, opt=2, jit=True, **model)


def optimised(module: ir.Module, machine: binding.TargetMachine) -> binding.ModuleRef:
    """Run LLVM's optimiser on a module.

    The code is in vectors already, so few passes are needed, and it compiles in a fraction of a second.
    """
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    parsed = binding.parse_assembly(str(module), binding.create_context())
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = False
    options.loop_vectorization = False
    options.slp_vectorization = False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(parsed, builder)
    return parsed


def function_for(key: str, emit: Callable[[], ir.Module]) -> Callable[[int], int]:
    """Return the compiled function "run" of the module that `emit` builds.

    `key` must tell this module from every other, since `emit` is called only if neither cache has the key. The function
    takes the address of its arguments, and runs without the GIL.
    """
    with _compiling:
        if key not in _loaded:
            _loaded[key] = _load(key, emit)
        _loaded.move_to_end(key)
        if len(_loaded) > KEPT_IN_MEMORY:
            _loaded.popitem(last=False)
        return _loaded[key]


def _machine_code(key: str, emit: Callable[[], ir.Module], machine: binding.TargetMachine) -> bytes:
    """Read a module's object file from the cache on disk, or else compile it and put it there."""
    facts = repr((key, LEVEL, machine.triple, llvmlite.__version__)).encode()
    name = hashlib.sha256(facts + _sources_digest()).hexdigest()[:32] + ".o"
    code = recall(name)
    if code is None:
        code = machine.emit_object(optimised(emit(), machine))
        remember(name, code)
    return code


def _load(key: str, emit: Callable[[], ir.Module]) -> Callable[[int], int]:
    """Link a module's machine code into this process, and wrap its function with ctypes."""
    if sys.platform == "win32":  # numba tells LLVM where the C library's functions are
        from numba.core.registry import cpu_target

        cpu_target.target_context  # noqa: B018
    machine = _target_machine()
    code = _machine_code(key, emit, machine)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine, use_lmm=True)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    function: Any = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(engine.get_function_address("run"))
    function.keeps = engine, code  # the machine code is freed with its engine
    return function
