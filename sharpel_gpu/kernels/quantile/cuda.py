"""Weighted quantiles on CUDA: launches quantiles.cu, which gives each segment a block."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sharpel_gpu._support.arrays import Array, namespace
from sharpel_gpu.kernels.cuda import GetFunction, Program, block_threads, slot_bytes, strided
from sharpel_gpu.kernels.median.cuda import LONGEST_SEGMENT, segments_per_launch
from sharpel_gpu.kernels.median.weights import tie_slack
from sharpel_gpu.kernels.quantile import portable


def launch_all(
    get_function: GetFunction, values: Array, weights: Array, share: float, slack: int
) -> tuple[Array, ...]:
    """Evaluate the primitive with a compiled module's kernel, on CuPy or NumPy arrays."""
    xp, (n_segments, count) = namespace(values), values.shape
    wide = (each.astype(xp.float64, copy=False) for each in (values, weights))
    inputs = [part for each in wide for part in strided(xp.broadcast_to(each, values.shape))]
    found = [xp.empty(n_segments, dtype=xp.float64) for _ in range(2)]
    threads, most = block_threads(count), segments_per_launch(count)
    for first in range(0, n_segments, most):
        get_function("weighted_quantiles")(
            (min(most, n_segments - first),),
            (threads,),
            (*inputs, *found, np.float64(share), *map(np.int64, (first, count, slack))),
            shared_mem=slot_bytes(threads),
        )
    return tuple(each.astype(values.dtype, copy=False) for each in found)


def case(count: int, share: float = 0.65) -> tuple[Any, ...]:
    """Draw segments whose weights are equal, and so may tie, unequal, partly zero and all zero."""
    random = np.random.default_rng(count)
    weights = random.random((4, count))
    weights[0], weights[2, ::3], weights[3] = 1, 0, 0
    values = random.standard_normal((count, 4)).T
    values[1, 1::5] = np.nan
    return values, weights, share, tie_slack(count, 0.0)


def _cases() -> Iterator[tuple[Any, ...]]:
    yield case(38, 0.5)
    yield case(1100)


PROGRAM = Program(
    "quantile",
    ("block.cuh", "quantile/quantiles.cu"),
    ("weighted_quantiles",),
    launch_all,
    portable.weighted_quantiles,
    _cases,
)


def weighted_quantiles(
    values: Array, weights: Array, share: float, slack: int
) -> tuple[Array, ...]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.weighted_quantiles`."""
    body = PROGRAM if values.shape[-1] <= LONGEST_SEGMENT else portable.weighted_quantiles
    return body(values, weights, share, slack)
