"""Weighted quantiles in Numba, by the medians' quickselect."""

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu.kernels.jit import compiled, frozen, inlined
from sharpel_gpu.kernels.median.cpu import select
from sharpel_gpu.kernels.median.packing import as_doubles
from sharpel_gpu.kernels.median.weights import integer_weights
from sharpel_gpu.kernels.vectors import LANES, Pointer, pointer, prefetch

_TASK_ELEMENTS = 2**16
# The segments that are copied together: those of a transposed array share their cache lines.
_TILE = 8
_ROWS_AHEAD = 32
_LEAST_TOTAL = 5e-324


@inlined
def _copy_tile(values: Pointer, steps: tuple[int, int], n_segments: int, tile: np.ndarray) -> None:
    count, target = tile.shape[1], pointer(tile, 0)
    for top in range(0, count, _TILE):
        for segment in range(n_segments):
            prefetch(values, (top + segment + _ROWS_AHEAD) * steps[1])
            for i in range(top, min(top + _TILE, count)):
                target[segment * count + i] = values[segment * steps[0] + i * steps[1]]


@compiled
def _quantiles(
    values: np.ndarray,
    steps: tuple[int, int],
    weights: np.ndarray,
    sizes: tuple[int, int, int],
    share: float,
    found: np.ndarray,
    tile: np.ndarray,
    room: np.ndarray,
) -> None:
    """Write the lower and upper quantile of some segments to their columns of `found`."""
    (first, stop, slack), count = sizes, tile.shape[1]
    spare_values, spare_weights = as_doubles(pointer(room, 0)), pointer(room, room.shape[1])
    for segment in range(first, stop):
        if (segment - first) % _TILE == 0:
            _copy_tile(pointer(values, segment * steps[0]), steps, min(_TILE, stop - segment), tile)
        own_values = pointer(tile, (segment - first) % _TILE * count)
        own_weights = pointer(weights, segment % len(weights) * count)
        for which in range(2):
            total = 0
            for i in range(count):
                value, weight = own_values[i], own_weights[i] * (own_values[i] == own_values[i])
                spare_values[i], spare_weights[i] = value if value == value else np.inf, weight
                total += weight
            if total <= 0:
                break
            high = min(int(total * share) + slack, total - 1)
            low = max(high if which else min(int(total * share) - slack, high), 0)
            found[which, segment], upper = select(spare_values, spare_weights, count, low, high)
            if upper == upper:
                found[1, segment] = upper
                break


def weighted_quantiles(
    values: np.ndarray, weights: np.ndarray, share: float, slack: int
) -> tuple[np.ndarray, ...]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.weighted_quantiles`."""
    (n_segments, count), found = values.shape, np.zeros((2, len(values)))
    stored, steps = (
        (values.T, (1, n_segments)) if values.flags.f_contiguous else (values, (count, 1))
    )
    weights = weights.reshape(1 if weights.ndim == 1 else n_segments, count)
    totals = np.maximum(weights.sum(axis=1, keepdims=True), _LEAST_TOTAL)
    inputs = frozen(stored), steps, frozen(integer_weights(weights, totals), np.int64)

    def run(part: slice) -> None:
        tile = np.empty((min(_TILE, n_segments), count))
        room = np.empty((2, count + 2 * LANES), np.int64)
        _quantiles(*inputs, (part.start, part.stop, slack), float(share), found, tile, room)

    parallel_map(run, even_slices(n_segments, _TASK_ELEMENTS // count))
    return tuple(found.astype(values.dtype, copy=False))
