"""Clip segments in Numba, in one pass and with no copy of the ratios."""

import numpy as np

from sharpel_gpu.kernels.jit import compiled, frozen
from sharpel_gpu.kernels.median.packing import add_weights, as_doubles, pack, total_weight
from sharpel_gpu.kernels.median.weights import WHOLE
from sharpel_gpu.kernels.vectors import AHEAD, LANES, four, load, pointer, prefetch, where

# A bracket seldom holds more of the cells than this, so there is room for all only if it does.
_USUAL_SHARE = 0.25
_EDGES = 2


@compiled
def _weigh(by: np.ndarray, total: float, divisors: np.ndarray, weights: np.ndarray) -> None:
    for i in range(by.size):
        divisors[i] = by[i] + (by[i] == 0)
        weights[i] = abs(by[i]) / total * float(WHOLE)


@compiled
def _clip(
    columns: np.ndarray,
    divisors: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
    values: np.ndarray,
    kept_weights: np.ndarray,
) -> int:
    """Fill the rows of `values` and `kept_weights`, and return how far; 0 if they are too short.

    `divisors` may be empty.
    """
    (n_columns, n_rows), pitch, longest = columns.shape, values.shape[1], _EDGES
    whole, bottoms = n_rows - n_rows % LANES, pointer(divisors, 0)
    bits = as_doubles(pointer(weights, 0))
    for j in range(n_columns):
        cells, low, high = pointer(columns, j * n_rows), edges[0, j], edges[1, j]
        kept, heavy = pointer(values, j * pitch), pointer(kept_weights, j * pitch)
        count, lower, higher = _EDGES, four(0.0), four(0.0)
        for i in range(0, whole, LANES):
            if count + 2 * LANES > pitch:
                return 0
            prefetch(cells, i + AHEAD)
            value = load(cells, i) / load(bottoms, i) if divisors.size else load(cells, i)
            weight, is_above = load(bits, i), value > low
            stays = is_above & (value < high)
            lower = add_weights(lower, where(is_above, 0.0, weight))
            higher = add_weights(higher, where(is_above & ~stays, weight, 0.0))
            pack(kept, count, stays, value)
            count = pack(as_doubles(heavy), count, stays, weight)
        kept[0], kept[1], heavy[0], heavy[1] = low, high, total_weight(lower), total_weight(higher)
        for i in range(whole, n_rows):
            last = cells[i] / bottoms[i] if divisors.size else cells[i]
            if low < last < high:
                kept[count], heavy[count], count = last, weights[i], count + 1
            else:
                heavy[int(last > low)] += weights[i]
        heavy[pitch - 1], longest = count, max(longest, count)  # No cell reaches that place.
    for j in range(n_columns):
        for i in range(kept_weights[j, pitch - 1], longest):
            values[j, i], kept_weights[j, i] = values[j, 1], 0
    return longest


def clipped(
    columns: np.ndarray,
    by: np.ndarray,
    total: float,
    low: np.ndarray,
    high: np.ndarray,
    *,
    divide: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.clipped`."""
    divisors, weights = np.empty(len(by)), np.empty(len(by), np.int64)
    _weigh(frozen(by), float(total), divisors, weights)
    inputs = (
        frozen(columns),
        divisors if divide else divisors[:0],
        weights,
        frozen(np.stack([low, high])),
    )
    for share in (_USUAL_SHARE, 1):
        shape = len(columns), _EDGES + int(share * len(by)) + 2 * LANES
        values, kept_weights = np.empty(shape), np.empty(shape, np.int64)
        if count := _clip(*inputs, values, kept_weights):
            break
    return values[:, :count].copy(), kept_weights[:, :count].copy()
