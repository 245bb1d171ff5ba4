"""A stand-in for the NVIDIA driver, so that the real CuPy runs with no GPU.

It supplies a libcuda.so.1 and stubs CuPy's runtime module. CuPy's compiler and cache, NVRTC, memory pools, streams,
arrays and argument packing stay real, and kernels run as NVRTC's PTX. It hooks Cython's internals, so CuPy is pinned.
"""

import ctypes
import importlib.machinery
import itertools
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import threading
import traceback
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tests.cuda import ptx

POINTER, INT, UNSIGNED, SIZE, U64 = ctypes.c_void_p, ctypes.c_int, ctypes.c_uint, ctypes.c_size_t, ctypes.c_uint64
# CUDA's status codes.
INVALID_VALUE, NO_MEMORY, OLD_DRIVER, BUSY, NO_DEVICE, INVALID_DEVICE = 1, 2, 35, 46, 100, 101
NO_CONTEXT, INVALID_HANDLE, ILLEGAL_ADDRESS, UNSUPPORTED = 201, 400, 700, 801
MAX_DYNAMIC_SHARED = 8  # a function's attribute


@dataclass
class Card:
    """A pretended GPU: its properties, what is wrong with it, and what has been done on it."""

    name: str = "Stand-in GPU"
    architecture: int = 89
    multiprocessors: int = 2
    threads: int = 1536  # in one multiprocessor, as are the shared bytes
    shared_bytes: int = 102_400
    memory: int = 2**30
    busy: bool = False
    fails_after: float = float("inf")  # this many launches; the error then sticks, as a real one does
    has_context: bool = False
    launches: list = field(default_factory=list)


class Launch(NamedTuple):
    blocks: int
    threads: int
    shared_bytes: int
    arguments: list


@dataclass
class Machine:
    """A pretended machine, with its cards and its driver's version. Tests replace the one in `Driver.machine`."""

    cards: list = field(default_factory=list)
    version: int | None = None  # None for no driver
    edit: tuple = ("", "")  # a replacement in the PTX, to show that a check can fail
    needs: int = 12000  # the least version that CuPy's runtime accepts
    sleeps: int = 0  # waits for an event that lets its thread sleep
    spins: int = 0  # other waits for a kernel


def write(address, value, kind=INT):
    """Store a result through a pointer that the caller has passed."""
    kind.from_address(address).value = value


class Driver:
    """The stand-in. Each `cu...` method is that function of NVIDIA's driver API, and returns its status code."""

    def __init__(self):
        self._machine = Machine()
        self._folder = tempfile.TemporaryDirectory(prefix="gpuswitch-driver-")
        self._thread = threading.local()  # each thread's current device and context
        self._handles = itertools.count(0x1000, 16)
        self._owners = {}  # the device of each handle
        self._objects = {}  # what each handle stands for
        self._memory = {}  # the size and the device of each allocation, by its address
        self._shared_limits = {}  # by a function's handle
        self._running = threading.Lock()
        self._kept = []  # objects to which C code has pointers
        self._libc = ctypes.CDLL(None)
        self._libc.aligned_alloc.restype = POINTER
        self._libc.aligned_alloc.argtypes = SIZE, SIZE

    @property
    def machine(self):
        return self._machine

    @machine.setter
    def machine(self, machine):
        """Reset CuPy too, which counts the devices for its pool only once, and keeps the modules that it has loaded."""
        if cupy := sys.modules.get("cupy"):
            cupy.cuda.set_allocator(cupy.cuda.MemoryPool().malloc)
            if machine.edit != self._machine.edit:
                cupy.clear_memo()
        self._machine = machine

    @property
    def _device(self):
        return getattr(self._thread, "device", 0)

    @property
    def _card(self):
        return self.machine.cards[self._device]

    def _new_handle(self, thing=None):
        handle = next(self._handles)
        self._owners[handle] = self._device
        self._objects[handle] = thing
        return handle

    def _misuse(self, handle):
        """Return the status for using a handle on this thread, which is 0 in the context of the handle's own device.

        A new thread has no context, and the driver's own functions make none.
        """
        context = getattr(self._thread, "context", None)
        if context is None:
            return NO_CONTEXT
        return INVALID_HANDLE if self._owners[handle] != context else 0

    @cache  # noqa: B019  there is one driver, for good
    def _built(self, text):
        return ptx.build(text, Path(self._folder.name, f"kernel{next(self._handles)}"))

    def cuDriverGetVersion(self, out):
        return NO_DEVICE if self.machine.version is None else write(out, self.machine.version)

    def cuModuleLoadData(self, out, image):
        with self._running:
            kernels = self._built(image.decode().replace(*self.machine.edit))
            handle = self._new_handle(kernels)
            write(out, handle, POINTER)
        return self._misuse(handle)

    def cuModuleGetFunction(self, out, module, name):
        write(out, self._new_handle(self._objects[module][name.decode()]), POINTER)
        return self._misuse(module)

    def cuFuncGetAttribute(self, out, which, function):
        write(out, {0: self._objects[function].max_threads, MAX_DYNAMIC_SHARED: self._shared_limit(function)}[which])
        return self._misuse(function)

    def cuFuncSetAttribute(self, function, which, value):
        self._shared_limits[function] = value
        return INVALID_VALUE if which != MAX_DYNAMIC_SHARED or value > self._card.shared_bytes - 1024 else 0

    def _shared_limit(self, function):
        return self._shared_limits.get(function, 48 * 1024)

    def cuOccupancyMaxActiveBlocksPerMultiprocessor(self, out, function, threads, shared):
        write(out, min(self._card.threads // threads, self._card.shared_bytes // (shared + 1024)))
        return self._misuse(function)

    def cuLaunchKernel(self, function, blocks, gy, gz, threads, by, bz, shared, stream, parameters, _extra):
        kernel = self._objects[function]
        card = self._card
        if status := self._misuse(function) or (stream and self._misuse(stream)):
            return status
        if (gy, gz, by, bz) != (1,) * 4 or threads > kernel.max_threads or shared > self._shared_limit(function):
            return INVALID_VALUE
        if len(card.launches) >= card.fails_after:
            return ILLEGAL_ADDRESS
        addresses = (POINTER * len(kernel.parameter_sizes)).from_address(parameters)
        arguments = list(map(ctypes.string_at, addresses, kernel.parameter_sizes))
        card.launches.append(Launch(blocks, threads, shared, arguments))
        self._thread.has_launched = True
        newest_first = list(self._memory.items())[::-1]  # every access searches them
        ranges = [end for at, (size, owner) in newest_first if owner == self._device for end in (at, at + size)]
        packed = (ctypes.c_char_p * len(arguments))(*arguments), (U64 * len(ranges))(*ranges), U64(len(ranges) // 2)
        with self._running:
            line = kernel.library.launch(
                getattr(kernel.library, kernel.name), *map(U64, (blocks, threads, shared)), *packed
            )
        return ILLEGAL_ADDRESS if line else 0

    def _driver_functions(self):
        """Return each function of libcuda by name, followed by the types of its arguments."""
        text = ctypes.create_string_buffer(b"stand-in error")

        def error_text(_status, out):
            write(out, ctypes.addressof(text), POINTER)

        return {
            "cuInit": (lambda _: 0, UNSIGNED),
            "cuGetExportTable": (lambda table, _: write(table, 0, POINTER) or UNSUPPORTED, POINTER, POINTER),
            "cuGetErrorName": (error_text, INT, POINTER),
            "cuGetErrorString": (error_text, INT, POINTER),
            **{
                method.__name__: (method, *types)
                for method, *types in (
                    (self.cuDriverGetVersion, POINTER),
                    (self.cuModuleLoadData, POINTER, ctypes.c_char_p),
                    (self.cuModuleGetFunction, POINTER, POINTER, ctypes.c_char_p),
                    (self.cuFuncGetAttribute, POINTER, INT, POINTER),
                    (self.cuFuncSetAttribute, POINTER, INT, INT),
                    (self.cuOccupancyMaxActiveBlocksPerMultiprocessor, POINTER, POINTER, INT, SIZE),
                    (self.cuLaunchKernel, POINTER, *[UNSIGNED] * 7, POINTER, POINTER, POINTER),
                )
            },
        }

    def _runtime_functions(self, module):
        """Return the replacements for the functions of CuPy's runtime module, by name."""

        def open_context(device=None):
            """Since CUDA 12, selecting a device makes its context at once."""
            device = self._device if device is None else device
            if not 0 <= device < len(self.machine.cards) or self.machine.cards[device].busy:
                raise module.CUDARuntimeError(BUSY if device < len(self.machine.cards) else INVALID_DEVICE)
            self.machine.cards[device].has_context = True
            self._thread.device = self._thread.context = device

        def count():
            if (self.machine.version or 0) < self.machine.needs:
                raise module.CUDARuntimeError(OLD_DRIVER)
            if not self.machine.cards:
                raise module.CUDARuntimeError(NO_DEVICE)
            return len(self.machine.cards)

        def allocate(size, *_):
            return self._libc.aligned_alloc(512, (size + 511) & ~511)

        def malloc(size):
            open_context()
            if size > self._card.memory:
                raise module.CUDARuntimeError(NO_MEMORY)
            address = ctypes.memset(allocate(size), 0xCD, size)  # fresh memory holds junk
            self._memory[address] = size, self._device
            return address

        def properties(device):
            card = self.machine.cards[device]
            return {
                "name": card.name.encode(),
                "major": card.architecture // 10,
                "minor": card.architecture % 10,
                "multiProcessorCount": card.multiprocessors,
                "maxThreadsPerMultiProcessor": card.threads,
                "sharedMemPerMultiprocessor": card.shared_bytes,
            }

        def attribute(which, device):
            architecture = self.machine.cards[device].architecture
            return {75: architecture // 10, 76: architecture % 10, 115: 1, 88: 0, 100: 0, 89: 1}[which]

        def handle(flags=0, *_):
            open_context()
            return self._new_handle(flags)

        def wait(sleeps):
            if sleeps:
                self.machine.sleeps += 1
            elif getattr(self._thread, "has_launched", False):
                self.machine.spins += 1
            self._thread.has_launched = False

        def copy(to, of, size, *_):
            wait(sleeps=False)
            ctypes.memmove(to, of, size)

        return {
            **dict.fromkeys(("setDevice", "_ensure_context"), open_context),
            **dict.fromkeys(("memcpy", "memcpyAsync"), copy),
            **dict.fromkeys(
                ("memset", "memsetAsync"), lambda to, byte, size, *_: ctypes.memset(to, byte, size) and None
            ),
            **dict.fromkeys(("streamCreate", "streamCreateWithFlags", "streamCreateWithPriority"), handle),
            **dict.fromkeys(("eventCreate", "eventCreateWithFlags"), handle),
            **dict.fromkeys(("streamDestroy", "eventDestroy", "eventRecord"), lambda *_: None),
            **dict.fromkeys(("free", "freeHost"), lambda _: None),
            **dict.fromkeys(("pointerGetMemoryType", "eventQuery", "streamIsCapturing"), lambda _: False),
            "eventSynchronize": lambda event: wait(sleeps=self._objects[event] & 1),
            "streamSynchronize": lambda _: wait(sleeps=False),
            "getDevice": lambda: self._device,
            "getDeviceCount": count,
            "getDeviceProperties": properties,
            "deviceGetAttribute": attribute,
            "driverGetVersion": lambda: self.machine.version or 0,
            "malloc": malloc,
            "hostAlloc": allocate,
            "pointerGetAttributes": lambda address: module.PointerAttributes(-2, 0, address, 0),
        }

    def _library(self, name, code, *flags):
        """Compile C code into a shared library, and load it."""
        source = Path(self._folder.name, "glue.c")
        target = Path(self._folder.name, name)
        source.write_text(code)
        include = "-I" + sysconfig.get_path("include")
        subprocess.run(["cc", "-shared", "-fPIC", "-w", include, source, "-o", target, *flags], check=True)
        return ctypes.CDLL(str(target))

    def _stub(self, module):
        """Replace the runtime module's functions, also in the capsules by which CuPy's other modules reach them."""
        stubs = self._runtime_functions(module)
        capsules = module.__pyx_capi__
        signatures = {name: repr(capsules[name]).split('"')[1] for name in stubs if name in capsules}
        code = "#include <Python.h>\n"
        for name, signature in signatures.items():
            result, arguments = re.fullmatch(r"(.*?)\((.*)\)", signature).groups()
            types = [each for each in arguments.split(", ") if each != "void" and "__pyx" not in each]
            passed = "".join(f", (long long)a{i}" for i in range(len(types)))
            call = f'PyObject_CallFunction(py_{name}, "({"L" * len(types)})"{passed})'
            if "*" in result:
                result = "PyObject *"
                body = f"return {call};"
            else:
                on_error = -1 if result.strip() == "int" else 0
                body = f"PyObject *r = {call}; return r ? PyLong_AsLongLong(r) : {on_error};"
            declared = ", ".join(f"{kind} a{i}" for i, kind in enumerate(types))
            code += f"PyObject *py_{name}; {result} c_{name}({declared}) {{ {body} }}\n"
        library = self._library("runtime.so", code)
        capsule = ctypes.pythonapi["PyCapsule_New"]
        capsule.restype = ctypes.py_object
        capsule.argtypes = POINTER, ctypes.c_char_p, POINTER
        for name, signature in signatures.items():
            self._kept.append(signature.encode())
            POINTER.in_dll(library, f"py_{name}").value = id(stubs[name])
            capsules[name] = capsule(ctypes.cast(getattr(library, f"c_{name}"), POINTER), self._kept[-1], None)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object((stubs, self)))  # CuPy's objects call them until the very end
        vars(module).update(stubs)

    def find_spec(self, name, path, target=None):
        """Act as an import hook, which stubs CuPy's runtime module as soon as that is loaded."""
        if name != "cupy_backends.cuda.api.runtime":
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        load = spec.loader.exec_module
        spec.loader.exec_module = lambda module: (load(module), self._stub(module))
        return spec

    def install(self):
        """Load the stand-in libcuda.so.1 and the import hook. This must come before CuPy is imported."""
        assert "cupy" not in sys.modules, "CuPy is imported already, as by zarr's plugin for pytest"
        os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_CACHE_DIR=f"{self._folder.name}/cache")
        functions = self._driver_functions()
        code = (
            f"#include <string.h>\nint cuModuleUnload() {{ return 0; }} static int none() {{ return {UNSUPPORTED}; }}\n"
        )
        for name, (_, *types) in functions.items():
            names = [f"a{i}" for i in range(len(types))]
            declared = ", ".join(f"long {each}" for each in names)
            code += f"int (*h_{name})({declared}); int {name}({declared}) {{ return h_{name}({', '.join(names)}); }}\n"
        choices = "".join(f'if (!strcmp(s, "{name}")) *p = (void *){name};' for name in (*functions, "cuModuleUnload"))
        code += "int cuGetProcAddress_v2(char *s, void **p, int v, long f, int *r) "
        code += f"{{ if (r) *r = 0; *p = (void *)none; {choices} return 0; }}"
        library = self._library("libcuda.so.1", code, "-Wl,-soname,libcuda.so.1")
        for name, (function, *types) in functions.items():
            self._kept.append(ctypes.CFUNCTYPE(INT, *types)(_with_status(function)))
            POINTER.in_dll(library, f"h_{name}").value = ctypes.cast(self._kept[-1], POINTER).value
        sys.meta_path.insert(0, self)
        return self


def _with_status(function):
    """Wrap a function for C to call: None becomes status 0, and an exception is printed and becomes status 999."""

    def call(*arguments):
        try:
            return function(*arguments) or 0
        except BaseException:
            traceback.print_exc()
            return 999

    return call
