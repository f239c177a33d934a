"""Single passes over a block in Numba, without the temporary copies that NumPy would make."""

from collections.abc import Callable

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu._support.arrays import DType
from sharpel_gpu.kernels import ROW_MULTIPLE
from sharpel_gpu.kernels.jit import aligned_empty, compiled, frozen, inner
from sharpel_gpu.kernels.vectors import (
    AHEAD,
    LANES,
    four,
    load,
    pointer,
    prefetch,
    store,
    total,
)

_TASK_ELEMENTS = 2**18
# Each lane adds up 16 terms of a strip, as in NumPy's pairwise sum.
_SUM_STRIP = 128
# The scores of as many rows stay in the L1 cache, and their cells are read in long runs.
_DEFLATION_STRIP = 256


def _in_tasks(run: Callable[[slice], None], count: int, elements_each: int) -> None:
    parallel_map(run, even_slices(count, _TASK_ELEMENTS // max(elements_each, 1)))


@compiled
def _absolute_sums(
    columns: np.ndarray, pivot_columns: np.ndarray, slopes: np.ndarray, sums: np.ndarray
) -> None:
    n_columns, n_rows = columns.shape
    whole = n_rows - n_rows % (2 * LANES)
    for pair in range(sums.size):
        x = pointer(pivot_columns, pair // n_columns * n_rows)
        y, slope = pointer(columns, pair % n_columns * n_rows), pointer(slopes, 0)[pair]
        found = lost = 0.0
        for i in range(whole, n_rows):
            found += abs(y[i] - slope * x[i])
        for top in range(0, whole, _SUM_STRIP):
            first = second = four(0.0)
            for i in range(top, min(top + _SUM_STRIP, whole), 2 * LANES):
                prefetch(y, i + AHEAD)
                first = first + abs(load(y, i) - slope * load(x, i))
                second = second + abs(load(y, i + LANES) - slope * load(x, i + LANES))
            # Kahan's sum: ties between pivots are judged to within a few roundings.
            term = total(first + second) - lost
            lost = (found + term - found) - term if found + term < np.inf else 0.0
            found += term
        pointer(sums, 0)[pair] = found


def absolute_sums(columns: np.ndarray, pivot_columns: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Evaluate the primitive; see `sharpel_gpu.kernels.absolute_sums`."""
    columns, pivot_columns, sums = frozen(columns), frozen(pivot_columns), np.empty(slopes.shape)

    def run(part: slice) -> None:
        found = np.empty(sums[:, part].shape)
        _absolute_sums(columns[part], pivot_columns, frozen(slopes[:, part]), found)
        sums[:, part] = found

    _in_tasks(run, len(columns), pivot_columns.size)
    return sums


@inner
def _fetch_ahead(columns: np.ndarray, start: int) -> None:
    for at in range(0, _SUM_STRIP, 2 * LANES):
        prefetch(pointer(columns, start + AHEAD), at)


@compiled
def _divide(columns: np.ndarray, norms: np.ndarray, result: np.ndarray) -> None:
    n_columns, n_rows = columns.shape
    for j in range(n_columns):
        norm = norms[j]
        for top in range(0, n_rows, _SUM_STRIP):
            _fetch_ahead(columns, j * n_rows + top)
            cells, quotients = columns[j, top : top + _SUM_STRIP], result[j, top:]
            for i in range(cells.size):
                quotients[i] = cells[i] / norm


def normalised(columns: np.ndarray, norms: np.ndarray, dtype: DType) -> np.ndarray:
    """Evaluate the primitive; see `sharpel_gpu.kernels.normalised`."""
    (n_columns, n_rows), columns, norms = columns.shape, frozen(columns), frozen(norms)
    result = aligned_empty((n_columns, n_rows + -n_rows % ROW_MULTIPLE), dtype)
    result[:, n_rows:] = 0
    _in_tasks(lambda part: _divide(columns[part], norms[part], result[part]), n_columns, n_rows)
    return result


@compiled
def _deflate(
    columns: np.ndarray,
    direction: np.ndarray,
    first: int,
    stop: int,
    result: np.ndarray,
    room: np.ndarray,
) -> None:
    n_columns, n_rows = columns.shape
    scores = pointer(room, 0)
    for top in range(first, stop, _DEFLATION_STRIP):
        count = min(_DEFLATION_STRIP, stop - top)
        whole = count - count % LANES
        for i in range(count):
            scores[i] = 0.0
        for j in range(n_columns):
            cells, loading = pointer(columns, j * n_rows + top), pointer(direction, 0)[j]
            for i in range(0, whole, LANES):
                prefetch(cells, i + 2 * n_rows)
                store(scores, i, load(scores, i) + loading * load(cells, i))
            for i in range(whole, count):
                scores[i] += loading * cells[i]
        for j in range(n_columns):
            cells, loading = pointer(columns, j * n_rows + top), pointer(direction, 0)[j]
            rest = pointer(result, j * n_rows + top)
            for i in range(0, whole, LANES):
                store(rest, i, load(cells, i) - loading * load(scores, i))
            for i in range(whole, count):
                rest[i] = cells[i] - loading * scores[i]


def deflated(columns: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Evaluate the primitive; see `sharpel_gpu.kernels.deflated`."""
    columns, direction, result = frozen(columns), frozen(direction), np.empty(columns.shape)

    def run(part: slice) -> None:
        _deflate(columns, direction, part.start, part.stop, result, np.empty(_DEFLATION_STRIP))

    _in_tasks(run, columns.shape[1], len(columns))
    return result
