"""numba as the whole package uses it: cached, without the GIL, and with IEEE arithmetic.

Most code needs only the decorator `compiled`. The others are for the plain sampler, whose one loop is put together from
many small functions. With NUMBA_DISABLE_JIT=1 nothing is compiled, and every decorated function runs as it is written.
"""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

import numba
from numba import extending
from numba.core.caching import FunctionCache

IS_DISABLED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]

OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # a division by zero gives inf or NaN, and raises nothing
    "no_cfunc_wrapper": True,  # no function is passed on as a C pointer, so that wrapper need not be compiled
}
# Without numba's runtime no array can be made. In return, passing one to a function changes no count of references,
# which would cost more than an event does.
_WITHOUT_RUNTIME = OPTIONS | {"_nrt": False}
_INLINED: dict[str, Any] = {"jit_options": _WITHOUT_RUNTIME | {"forceinline": True}, "strict": False}
_declared_methods: set[str] = set()


class _HarmlessCache(FunctionCache):
    """numba's cache on disk, made so that a damaged file or a full disk costs time and raises nothing."""

    def load_overload(self, argument_types: Any, context: Any) -> Any:
        """Return the cached machine code, or None if it cannot be read, so that numba compiles it anew."""
        try:
            found = super().load_overload(argument_types, context)
        except Exception:
            with suppress(Exception):
                self.flush()  # or the damaged index would also stop every later save
            return None
        # Two processes that save code for different types at the same moment can give their files the same name.
        return found if found is not None and found.signature.args == tuple(argument_types) else None

    def save_overload(self, *arguments: Any) -> None:
        """Keep the machine code, if it can be written."""
        with suppress(Exception):
            super().save_overload(*arguments)


class _FolderCache(_HarmlessCache):
    """A cache that an edit of any file in the function's folder makes stale. numba watches only the function's own."""

    def _index_key(self, *arguments: Any) -> Any:
        paths = sorted(Path(inspect.getfile(self._py_func)).parent.glob("*.py"))
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
        return super()._index_key(*arguments), digest


def _dispatcher(function: Callable[..., Any], options: dict[str, Any], cache_class: type[FunctionCache]) -> Any:
    dispatcher: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # neither the package nor the home folder is writable
        dispatcher._cache = cache_class(function)  # numba has no public way to choose the class of a cache
    return dispatcher


def compiled(function: Callable[..., Any]) -> Any:
    """Decorate a function so that numba compiles it at its first call, and caches the machine code where it can."""
    return _dispatcher(function, OPTIONS, _HarmlessCache)


def compiled_loop(function: Callable[..., Any]) -> Any:
    """Do as `compiled` does, for a function that makes no array and calls `inlined` ones from all over its folder."""
    return _dispatcher(function, _WITHOUT_RUNTIME, _FolderCache)


def inlined[Function: Callable[..., Any]](function: Function) -> Function:
    """Decorate a function so that it becomes part of any `compiled_loop` that calls it. It must make no array."""
    extending.overload(function, **_INLINED)(wraps(function)(lambda *types: function))
    return function


def inlined_methods[Class: type](named_tuple: Class) -> Class:
    """Decorate a NamedTuple so that its public methods are `inlined`.

    A loop is compiled anew for each such class that it is given. Methods of one name must have the same parameters.
    """
    for name, member in vars(named_tuple).items():
        if inspect.isfunction(member) and not name.startswith("_") and name not in _declared_methods:
            _declare_method(member)
    return named_tuple


def _declare_method(example: Callable[..., Any]) -> None:
    """Tell numba to look for a method like this one in the class of whichever NamedTuple it is called on."""
    name = example.__name__
    _declared_methods.add(name)

    # numba asks the more special types first, so a method of BaseTuple hides no field of anybody's NamedTuple.
    @extending.overload_method(numba.types.BaseTuple, name, **_INLINED)
    @wraps(example)  # numba reads the parameters from it
    def method_of(self: Any, *types: Any) -> Any:
        return getattr(getattr(self, "instance_class", None), name, None)


def compiled_as[Function: Callable[..., Any]](
    signature: Any, emit: Callable[..., Any]
) -> Callable[[Function], Function]:
    """Decorate a function for which compiled code has LLVM instructions, while Python runs the function's own body.

    `emit` takes numba's context, an LLVM builder, the signature and the arguments, and returns the result.
    """

    def declare(function: Function) -> Function:
        extending.type_callable(function)(lambda context: wraps(function)(lambda *types: signature))
        extending.lower_builtin(function, *signature.args)(emit)
        return function

    return declare
