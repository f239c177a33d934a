"""Weighted medians in Numba: a quickselect, which takes time in proportion to the segment."""

import math

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu.kernels.jit import aligned_empty, compiled, frozen, inlined, inner
from sharpel_gpu.kernels.median.packing import add_weights, as_doubles, pack, total_weight
from sharpel_gpu.kernels.vectors import LANES, Pointer, four, load, pointer, store, where

_TASK_ELEMENTS = 2**16
# Beyond this many values, a better guess saves more than it costs.
_LEAST_FOR_NINE = 96


@inlined
def _middle(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inlined
def _guess(values: Pointer, count: int, chance: int) -> float:
    """Return a value that is likely to lie near the middle of the first `count`."""
    if count < _LEAST_FOR_NINE:
        return _middle(values[0], values[count >> 1], values[count - 1])
    stride = count // 9
    at = (chance * stride) >> 16  # A moving offset, so that no pattern in the data stays unlucky.
    return _middle(
        _middle(values[at], values[at + 3 * stride], values[at + 6 * stride]),
        _middle(values[at + stride], values[at + 4 * stride], values[at + 7 * stride]),
        _middle(values[at + 2 * stride], values[at + 5 * stride], values[at + 8 * stride]),
    )


@inner
def select(
    values: Pointer, weights: Pointer, count: int, low: int, high: int
) -> tuple[float, float]:
    """Return the least values whose cumulative weights exceed `low` and `high`.

    Both limits are from zero to below the total. Both inputs are overwritten, and need room for
    LANES more entries. The second result is NaN if it has to be sought by itself, which is rare.
    """
    lower = upper = math.nan
    seeks_lower = seeks_upper = True
    chance, weight_bits = 0, as_doubles(weights)
    while True:
        chance = (chance + 40503) & 0xFFFF
        guess = _guess(values, count, chance)
        # The last vector is filled up with values that no comparison chooses.
        store(values, count, math.nan)
        lighter = heavier = four(0.0)
        for i in range(0, count, LANES):
            value, weight = load(values, i), load(weight_bits, i)
            lighter = add_weights(lighter, where(value < guess, weight, 0.0))
            heavier = add_weights(heavier, where(value <= guess, weight, 0.0))
        below, through = total_weight(lighter), total_weight(heavier)
        if seeks_upper and below <= high < through:
            upper, seeks_upper, high = guess, False, low
        if seeks_lower and below <= low < through:
            lower, seeks_lower, low = guess, False, high
        side = 1.0
        if low < below:
            seeks_upper = seeks_upper and high < below
        else:
            side, low, high = -1.0, low - through, high - through
        if not (seeks_lower or seeks_upper):
            return lower, upper
        kept, limit = 0, side * guess
        for i in range(0, count, LANES):
            value, weight = load(values, i), load(weight_bits, i)
            stays = side * value < limit
            pack(values, kept, stays, value)
            kept = pack(weight_bits, kept, stays, weight)
        if kept == 0:  # Only values that are NaN, against the contract, can bring this about.
            return guess, guess
        count = kept


@compiled
def _medians(
    values: np.ndarray,
    weights: np.ndarray,
    weight_rows: np.ndarray,
    slack: int,
    medians: np.ndarray,
    room: np.ndarray,
) -> None:
    """Write each segment's lower and upper median to its row of `medians`."""
    count = values.shape[1]
    whole = count - count % LANES
    spare_values, spare_weights = as_doubles(pointer(room, 0)), pointer(room, room.shape[1])
    for segment in range(values.shape[0]):
        own_values, found = pointer(values, segment * count), pointer(medians, 2 * segment)
        own_weights = pointer(weights, pointer(weight_rows, 0)[segment] * count)
        for which in range(2):
            sums = four(0.0)
            for i in range(0, whole, LANES):
                weight = load(as_doubles(own_weights), i)
                store(spare_values, i, load(own_values, i))
                store(as_doubles(spare_weights), i, weight)
                sums = add_weights(sums, weight)
            total = total_weight(sums)
            for i in range(whole, count):
                spare_values[i], spare_weights[i] = own_values[i], own_weights[i]
                total += own_weights[i]
            low, high = total // 2 + (slack if which else -slack), total // 2 + slack
            has_upper = low >= 0 and high < total
            if not 0 <= low < total:  # As in the sort, the least value stands in.
                for i in range(count):
                    spare_weights[i] = 1
                low = 0
            lower, upper = select(
                spare_values, spare_weights, count, low, high if has_upper else low
            )
            found[which] = lower
            if has_upper and upper == upper:
                found[1] = upper
                break


def weighted_medians(
    values: np.ndarray, weights: np.ndarray, slack: int
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.weighted_medians`."""
    shape, count = values.shape[:-1], values.shape[-1]
    segments = values.reshape(-1, count)
    # Shared weights are not copied: each segment is told which row of them is its own.
    weights = weights[tuple(slice(None if step else 1) for step in weights.strides[:-1])]
    weight_rows = np.empty(shape, np.int64)
    weight_rows[...] = np.arange(math.prod(weights.shape[:-1])).reshape(weights.shape[:-1])
    weight_rows = frozen(weight_rows.reshape(-1), np.int64)
    if weights.shape[-1:] != (count,):
        weights = np.broadcast_to(weights, (*weights.shape[:-1], count))
    weights = frozen(weights.reshape(-1, count), np.int64)
    medians = np.empty((len(segments), 2))

    def run(part: slice) -> None:
        room = aligned_empty((2, count + -count % LANES + LANES), np.int64)
        _medians(frozen(segments[part]), weights, weight_rows[part], slack, medians[part], room)

    parallel_map(run, even_slices(len(segments), _TASK_ELEMENTS // count))
    lower, upper = medians.T.astype(values.dtype, order="C")
    return lower.reshape(shape), upper.reshape(shape)
