"""Cut work into batches that fit the memory, or the cache, of an array's device."""

import functools
from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu._support.arrays import Array, map_arrays, namespace

# Few enough that a batch stays in cache, and enough that threads seldom wait for the GIL.
_HOST_ELEMENTS = 2**17
# CuPy's argsort takes about 48 bytes an element; ratios, weights and sums take the rest.
_DEVICE_BYTES_PER_ELEMENT = 160
# Far below 2**31, since CuPy's scans index with 32 bits.
_DEVICE_ELEMENTS = 2**26
# 64 MiB of float64: enough to fill any card, and small beside the memory of any.
DEVICE_BLOCK_ELEMENTS = 2**23

# glibc hands freed memory back to the system, which must clear it again page by page: for the
# short-lived arrays of a small fit, that takes as long as the arithmetic. Once it has seen a large
# array freed, it keeps up to twice that size for reuse. These pages are never touched.
np.empty(30 * 2**20, np.uint8)


def free_device_bytes() -> int:
    """Return the memory that CuPy can still allocate on the current GPU."""
    import cupy

    pool = cupy.get_default_memory_pool()
    free, total = cupy.cuda.runtime.memGetInfo()
    if cupy.cuda.get_allocator() != pool.malloc:
        # Another allocator, such as RMM, may hold the card as a pool. Its failures halve batches.
        return int(total // 2)
    free += pool.free_bytes()
    if pool.get_limit():
        free = min(free, pool.get_limit() - pool.used_bytes())
    return int(free)


def batch_elements(array: Array) -> int:
    """Return how many elements one batch of work on the device of `array` should hold."""
    if array_api_compat.is_cupy_array(array):
        fitting = max(free_device_bytes() // _DEVICE_BYTES_PER_ELEMENT, _HOST_ELEMENTS)
        # A power of two, so that small changes in free memory leave the batches as they are.
        return min(1 << (fitting.bit_length() - 1), _DEVICE_ELEMENTS)
    if array_api_compat.is_torch_array(array) and array.device.type != "cpu":
        return 2**22
    return _HOST_ELEMENTS


def block_elements(array: Array) -> int:
    """Return how many elements one block of a table on the device of `array` should hold."""
    # Fixed, whatever memory is free: blocks set the order of the sums, and so their rounding.
    return (
        DEVICE_BLOCK_ELEMENTS
        if array_api_compat.is_cupy_array(array)
        else 4 * batch_elements(array)
    )


def even_slices(count: int, size: int) -> list[slice]:
    """Cut range(count) into the fewest slices of at most `size`, all about equally long."""
    parts = max(1, -(-count // max(size, 1)))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def _attempt(
    function: Callable[[slice], tuple[Array, ...]], part: slice
) -> list[tuple[Array, ...]]:
    # Not a closure: one that calls itself is a cycle, which would keep the caller's arrays alive.
    try:
        return [function(part)]
    except MemoryError:
        if part.stop - part.start <= 1:
            raise
    # Outside the handler, whose traceback keeps the failed batch's arrays alive.
    middle = (part.start + part.stop) // 2
    first, second = slice(part.start, middle), slice(middle, part.stop)
    return _attempt(function, first) + _attempt(function, second)


def in_batches(
    function: Callable[[slice], tuple[Array, ...]],
    count: int,
    size: int,
    axis: int = 0,
    at_once: int | None = None,
) -> tuple[Array, ...]:
    """Call `function` on slices of range(count), on all threads, and join each of its results.

    At most `at_once` run at a time. A batch that runs out of memory is halved and tried again.
    """
    attempts = parallel_map(
        functools.partial(_attempt, function), even_slices(count, size), at_once
    )
    results = [each for part in attempts for each in part]
    if len(results) == 1:
        return results[0]
    xp = namespace(results[0][0])
    return tuple(xp.concat(pieces, axis=axis) for pieces in zip(*results, strict=True))


def by_rows(
    function: Callable[..., tuple[Array, ...]], *arrays: Any, least: int = 1
) -> tuple[Array, ...]:
    """Call `function` on batches of the rows of `arrays`, or of records of them; the first is 2-D.

    Its temporary arrays then stay in the cache, and all threads take part. However wide the rows,
    a batch may hold `least` of them.
    """

    def for_rows(part: slice) -> tuple[Array, ...]:
        return function(*map_arrays(arrays, lambda array: array[part, ...]))

    count, width = arrays[0].shape
    return in_batches(for_rows, count, max(batch_elements(arrays[0]) // 2 // width, least))
