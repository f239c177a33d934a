"""Weighted medians on CUDA: launches medians.cu, which gives each segment a block."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sharpel_gpu._support.arrays import Array, namespace
from sharpel_gpu.kernels.cuda import GetFunction, Program, block_threads, slot_bytes, strided
from sharpel_gpu.kernels.median import portable
from sharpel_gpu.kernels.median.weights import integer_weights, tie_slack

#: A longer segment is better sorted by the whole card than searched by one block.
LONGEST_SEGMENT = 2**20
# A display GPU kills a kernel after 2 s. A value is read about 10 times, and 53 at the very most.
_VALUES_PER_LAUNCH = 2**26


def segments_per_launch(count: int) -> int:
    """Return how many segments of `count` values one launch may take."""
    return max(1, _VALUES_PER_LAUNCH // max(count, block_threads(count)))


def launch_all(
    get_function: GetFunction, values: Array, weights: Array, slack: int
) -> tuple[Array, Array]:
    """Evaluate the primitive with a compiled module's kernel, on CuPy or NumPy arrays."""
    xp = namespace(values)
    shape, count = values.shape[:-1], values.shape[-1]
    n_segments, threads = math.prod(shape), block_threads(count)
    # With two axes of segments, weights that a group of them shares need no copy.
    grouped = (math.prod(shape[:-1]), math.prod(shape[-1:]), count)
    wide = values.astype(xp.float64, copy=False).reshape(grouped)
    weights = xp.broadcast_to(weights.astype(xp.int64, copy=False), values.shape).reshape(grouped)
    lower, upper = xp.empty(shape, dtype=xp.float64), xp.empty(shape, dtype=xp.float64)
    kernel, most = get_function("weighted_medians"), segments_per_launch(count)
    for first in range(0, n_segments, most):
        sizes = map(np.int64, (first, grouped[1], count, slack))
        kernel(
            (min(most, n_segments - first),),
            (threads,),
            (*strided(wide), *strided(weights), lower, upper, *sizes),
            shared_mem=slot_bytes(threads),
        )
    return lower.astype(values.dtype, copy=False), upper.astype(values.dtype, copy=False)


def _cases() -> Iterator[tuple[Any, ...]]:
    """Yield short and long segments, with weights that are equal, and so tie, and unequal."""
    random = np.random.default_rng(0)
    for count in (38, 1100):
        weights = random.random((2, 1, count))
        weights[0] = 1
        values = random.standard_normal((2, 3, count))
        yield values, integer_weights(weights), tie_slack(count, 0.0)


PROGRAM = Program(
    "median",
    ("block.cuh", "median/medians.cu"),
    ("weighted_medians",),
    launch_all,
    portable.weighted_medians,
    _cases,
)


def weighted_medians(values: Array, weights: Array, slack: int) -> tuple[Array, Array]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.weighted_medians`."""
    body = PROGRAM if values.shape[-1] <= LONGEST_SEGMENT else portable.weighted_medians
    return body(values, weights, slack)
