"""How the CPU bodies are compiled: on first use, without the GIL, and cached on disk."""

import contextlib
import functools
import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

# The compiled code allocates nothing, so it can do without reference counts, which would cost
# atomic operations in every call and much of the time to compile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_CACHE_LINE = 64

_njit: Any = numba.njit  # Its type stubs lack several of its options.


@functools.cache
def _source_digest() -> int:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return zlib.crc32(b"".join(source.read_bytes() for source in sources))


class _ForgivingCache(FunctionCache):
    """Numba's cache, but a full disk or a damaged file costs a compilation and not the run."""

    def load_overload(self, *args: Any) -> Any:
        with contextlib.suppress(Exception):  # Unpickling can raise anything.
            return super().load_overload(*args)
        with contextlib.suppress(OSError):
            self.flush()
        return None

    def save_overload(self, *args: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*args)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    # Numba's cache watches the function's own file only, and not those of what it calls.
    function.__qualname__ += f"_{_source_digest():08x}"
    dispatcher = _njit(nogil=True, **_OPTIONS)(function)
    # This is what cache=True does. With nowhere to write, each process compiles for itself.
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


def only_for(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    """Compile now, and convert all later arguments to these types: they need not be `frozen`."""
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls. Calling it from Python would crash."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a function so short that a call would cost as much."""
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def frozen(array: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """Return an input as one type, contiguous and read-only: each other type is compiled anew."""
    view = np.ascontiguousarray(array, dtype)
    view = view.view() if view.flags.aligned else view.copy()
    view.flags.writeable = False
    return view


def aligned_empty(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Return an array that starts on a cache line: a vector that spans two takes two reads."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _CACHE_LINE, np.uint8)
    start = -room.__array_interface__["data"][0] % _CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line."""
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def padded(matrix: np.ndarray, multiple: int, dtype: Any = np.float64) -> np.ndarray:
    """Copy a matrix to a cache line, with zeros that fill its rows up to a multiple."""
    count, length = matrix.shape
    copy = aligned_empty((count, length + -length % multiple), dtype)
    copy[:, :length], copy[:, length:] = matrix, 0
    return copy
