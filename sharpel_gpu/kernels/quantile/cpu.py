"""Weighted quantiles in Numba, by the medians' quickselect."""

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu.kernels.jit import aligned_empty, compiled, frozen, inlined
from sharpel_gpu.kernels.median.cpu import select
from sharpel_gpu.kernels.median.packing import as_doubles
from sharpel_gpu.kernels.median.weights import WHOLE
from sharpel_gpu.kernels.vectors import LANES, Pointer, four, load, pointer
from sharpel_gpu.kernels.vectors import total as lane_total

_TASK_ELEMENTS = 2**16
# The segments that are copied together: those of a transposed array share their cache lines.
_TILE = 8


@inlined
def _copy_tile(
    array: np.ndarray, steps: tuple[int, int], first: int, stop: int, tile: np.ndarray
) -> None:
    count, target = tile.shape[1], pointer(tile, 0)
    for top in range(0, count, _TILE):
        for segment in range(stop - first):
            source = pointer(array, (first + segment) * steps[0])
            for i in range(top, min(top + _TILE, count)):
                target[segment * count + i] = source[i * steps[1]]


@inlined
def _make_integers(weights: Pointer, count: int, integers: Pointer) -> int:
    """Scale weights so that they amount to `WHOLE` but for truncation, and return their total."""
    sums, total = four(0.0), 0
    for i in range(0, count - count % LANES, LANES):
        sums = sums + load(weights, i)
    whole = lane_total(sums)
    for i in range(count - count % LANES, count):
        whole += weights[i]
    for i in range(count if whole > 0 else 0):
        integers[i] = np.int64(weights[i] / whole * WHOLE)
        total += integers[i]
    return total


@compiled
def _quantiles(
    values: np.ndarray,
    value_steps: tuple[int, int],
    weights: np.ndarray,
    weight_steps: tuple[int, int],
    sizes: tuple[int, int, int],
    share: float,
    found: np.ndarray,
    value_tile: np.ndarray,
    weight_tile: np.ndarray,
    room: np.ndarray,
) -> None:
    """Write the lower and upper quantile of some segments to their columns of `found`."""
    (first, stop, slack), count = sizes, value_tile.shape[1]
    spare, integers = as_doubles(pointer(room, 0)), pointer(room, room.shape[1])
    for segment in range(first, stop):
        start = (segment - first) % _TILE * count
        if start == 0:
            _copy_tile(values, value_steps, segment, min(segment + _TILE, stop), value_tile)
            _copy_tile(weights, weight_steps, segment, min(segment + _TILE, stop), weight_tile)
        for which in range(2):
            total = _make_integers(pointer(weight_tile, start), count, integers)
            if total <= 0:
                break
            for i in range(count):
                spare[i] = pointer(value_tile, start)[i]
            high = min(int(total * share) + slack, total - 1)
            low = high if which else min(int(total * share) - slack, high)
            found[which, segment], upper = select(spare, integers, count, max(low, 0), high)
            if upper == upper:
                found[1, segment] = upper
                break


def _flat(array: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """Return an array's numbers as they are stored, and the steps between segments and in one."""
    if array.ndim == 1:
        return frozen(array), (0, 1)
    if array.flags.f_contiguous:
        return frozen(array.T).reshape(-1), (1, len(array))
    return frozen(array).reshape(-1), (array.shape[1], 1)


def weighted_quantiles(
    values: np.ndarray, weights: np.ndarray, share: float, slack: int
) -> tuple[np.ndarray, ...]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.weighted_quantiles`."""
    n_segments, count = values.shape
    weights = weights.reshape(count if weights.ndim == 1 else values.shape)  # or else raises
    inputs, found = (*_flat(values), *_flat(weights)), np.zeros((2, n_segments))

    def run(part: slice) -> None:
        tiles = np.empty((2, min(_TILE, n_segments), count))
        room = aligned_empty((2, count + -count % LANES + LANES), np.int64)
        _quantiles(*inputs, (part.start, part.stop, slack), float(share), found, *tiles, room)

    parallel_map(run, even_slices(n_segments, _TASK_ELEMENTS // count))
    return tuple(found.astype(values.dtype, copy=False))
