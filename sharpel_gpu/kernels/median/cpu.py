"""Weighted medians in Numba: a quickselect, which takes time in proportion to the segment."""

import math

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu.kernels.jit import compiled, frozen, inner

_TASK_ELEMENTS = 2**17
# Beyond this many values, a better guess saves more than it costs.
_LEAST_FOR_NINE = 96


@inner
def _middle(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inner
def _guess(values: np.ndarray, count: int, chance: int) -> float:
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
    values: np.ndarray, weights: np.ndarray, count: int, low: int, high: int
) -> tuple[float, float]:
    """Return the least values whose cumulative weights exceed `low` and `high`.

    Both limits are from zero to below the total. The first `count` entries are overwritten. The
    second result is NaN if it has to be sought by itself, which is rare.
    """
    lower = upper = math.nan
    seeks_lower = seeks_upper = True
    chance = 0
    while True:
        chance = (chance + 40503) & 0xFFFF
        guess = _guess(values, count, chance)
        below = through = 0
        for i in range(count):
            below += weights[i] * (values[i] < guess)
            through += weights[i] * (values[i] <= guess)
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
        # Keep one side, without a branch that the CPU would have to guess.
        kept, limit = np.uint64(0), side * guess
        for i in range(count):
            value = values[i]
            values[kept], weights[kept] = value, weights[i]
            kept += np.uint64(side * value < limit)
        count = np.int64(kept)  # type: ignore[assignment]


@compiled
def _medians(
    values: np.ndarray,
    weights: np.ndarray,
    weight_rows: np.ndarray,
    slack: int,
    medians: np.ndarray,
    spare_values: np.ndarray,
    spare_weights: np.ndarray,
) -> None:
    """Write each segment's lower and upper median to its row of `medians`."""
    count = values.shape[1]
    for segment in range(values.shape[0]):
        row = weight_rows[segment]
        for which in range(2):
            total = 0
            for i in range(count):
                spare_values[i], spare_weights[i] = values[segment, i], weights[row, i]
                total += weights[row, i]
            low, high = total // 2 + (slack if which else -slack), total // 2 + slack
            if not 0 <= low < total:  # As in the sort, the least value stands in.
                spare_weights[:] = 1
                low = high = 0
                medians[segment, which] = select(spare_values, spare_weights, count, low, high)[0]
                continue
            lower, upper = select(spare_values, spare_weights, count, low, min(high, total - 1))
            medians[segment, which] = lower
            if high < total and not math.isnan(upper):
                medians[segment, 1] = upper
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
        spare = np.empty(count), np.empty(count, np.int64)
        _medians(frozen(segments[part]), weights, weight_rows[part], slack, medians[part], *spare)

    parallel_map(run, even_slices(len(segments), _TASK_ELEMENTS // count))
    lower, upper = medians.T.astype(values.dtype, order="C")
    return lower.reshape(shape), upper.reshape(shape)
