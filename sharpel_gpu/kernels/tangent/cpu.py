"""The tangent primitive in Numba: one pivot against three columns, in SIMD registers."""

import itertools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu.kernels import ROW_MULTIPLE
from sharpel_gpu.kernels.simd import (
    VECTOR_BITS,
    add_absolute,
    add_signed,
    broadcast,
    load,
    multiply_subtract,
    sum_lanes,
)

# The columns in a group. A fourth would spill from the 16 registers of AVX2.
_GROUP = 3
# With the three additions of sum_lanes, this keeps within SUMMATION_DEPTH.
_STRIP_VECTORS = 64
# The strips of these pivots stay in the L2 cache while the columns stay in L1.
_TASK_PIVOTS = 64
# In elements: long enough to hide the cost of a call, and short enough to notice Ctrl-C.
_SHORTEST_TASK, _LONGEST_TASK = 2**21, 2**25


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # Nowhere to write a cache: compile in each process instead.
        return numba.njit(nogil=True)(function)


@_compiled
def _accumulate(
    columns: np.ndarray,
    pivots: np.ndarray,
    slopes: np.ndarray,
    values: np.ndarray,
    subgradients: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Add the sums for all `pivots` against columns first, ..., stop - 1 to the outputs."""
    n_rows = columns.shape[1]
    lanes = VECTOR_BITS // (8 * columns.itemsize)
    zero = broadcast(0.0, columns)
    for top in range(0, n_rows, _STRIP_VECTORS * lanes):
        n_vectors = min(_STRIP_VECTORS, (n_rows - top) // lanes)
        for j0 in range(first, stop, _GROUP):
            # A ragged last group repeats its last column, and drops the repeats below.
            j1, j2 = min(j0 + 1, stop - 1), min(j0 + 2, stop - 1)
            for b in range(pivots.shape[0]):
                pivot = pivots[b]
                v0 = broadcast(slopes[b, j0], columns)
                v1 = broadcast(slopes[b, j1], columns)
                v2 = broadcast(slopes[b, j2], columns)
                f0 = f1 = f2 = g0 = g1 = g2 = zero
                for step in range(n_vectors):
                    i = top + step * lanes
                    x = load(columns, pivot, i)
                    r = multiply_subtract(v0, x, load(columns, j0, i))
                    f0, g0 = add_absolute(f0, r), add_signed(g0, x, r)
                    r = multiply_subtract(v1, x, load(columns, j1, i))
                    f1, g1 = add_absolute(f1, r), add_signed(g1, x, r)
                    r = multiply_subtract(v2, x, load(columns, j2, i))
                    f2, g2 = add_absolute(f2, r), add_signed(g2, x, r)
                values[b, j0] += sum_lanes(f0)
                subgradients[b, j0] += sum_lanes(g0)
                if j1 > j0:
                    values[b, j1] += sum_lanes(f1)
                    subgradients[b, j1] += sum_lanes(g1)
                if j2 > j1:
                    values[b, j2] += sum_lanes(f2)
                    subgradients[b, j2] += sum_lanes(g2)


def tangents(
    columns: np.ndarray, pivots: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.tangents`."""
    if columns.shape[1] % ROW_MULTIPLE:
        columns = np.pad(columns, ((0, 0), (0, -columns.shape[1] % ROW_MULTIPLE)))
    columns = np.ascontiguousarray(columns)
    pivots = np.ascontiguousarray(pivots, dtype=np.int64)
    slopes = np.ascontiguousarray(slopes, dtype=np.float64)
    values, subgradients = np.zeros(slopes.shape), np.zeros(slopes.shape)
    n_columns, n_rows = columns.shape

    def run(task: tuple[slice, slice]) -> None:
        batch, groups = task
        outputs = values[batch], subgradients[batch]
        first, stop = _GROUP * groups.start, min(_GROUP * groups.stop, n_columns)
        _accumulate(columns, pivots[batch], slopes[batch], *outputs, first, stop)

    group_elements = _GROUP * n_rows * min(len(pivots), _TASK_PIVOTS)
    # A large call has tasks to spare, and longer ones fetch their pivots less often.
    task_elements = min(max(n_rows * slopes.size // 64, _SHORTEST_TASK), _LONGEST_TASK)
    column_groups = even_slices(-(-n_columns // _GROUP), task_elements // max(group_elements, 1))
    batches = even_slices(len(pivots), _TASK_PIVOTS)
    parallel_map(run, list(itertools.product(batches, column_groups)))
    return values, subgradients
