"""Weighted quantiles on the array API: a segmented sort, then a cumulative-weight search."""

import math

from sharpel_gpu._execution.batches import batch_elements, in_batches
from sharpel_gpu._support.arrays import (
    Array,
    device_of,
    full,
    gather,
    namespace,
    ones_where,
    or_one,
)
from sharpel_gpu.kernels.median.weights import WHOLE, integer_weights


def _by_sorting(values: Array, weights: Array, share: float, slack: int) -> tuple[Array, ...]:
    xp = namespace(values)
    weights = weights * ones_where(~xp.isnan(values), weights)
    # NaN would slow the sort.
    values = xp.where(xp.isnan(values), full((), math.inf, values), values)
    order = xp.argsort(values, axis=-1, stable=False)
    integers = integer_weights(weights, or_one(xp.sum(weights, axis=-1, keepdims=True)))
    cumulative = xp.cumulative_sum(gather(integers, order), axis=-1)
    total = cumulative[:, -1:]
    # What the total lacks of WHOLE is added exactly, since the widest float may be narrow.
    limit = int(share * WHOLE) + xp.astype(xp.astype(total - WHOLE, values.dtype) * share, xp.int64)

    sides = xp.asarray([[-slack], [slack]], dtype=xp.int64, device=device_of(values))
    limits = xp.minimum(xp.maximum(limit[..., None] + sides, 0 * sides), total[..., None] - 1)
    ranks = xp.sum(xp.astype(cumulative[:, None, :] <= limits, xp.int8), axis=-1)
    found = gather(values, gather(order, ranks))
    found = xp.where(total > 0, found, xp.zeros_like(found))
    return found[:, 0], found[:, 1]


def weighted_quantiles(
    values: Array, weights: Array, share: float, slack: int
) -> tuple[Array, ...]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.weighted_quantiles`."""

    def for_segments(part: slice) -> tuple[Array, ...]:
        own = weights if weights.ndim == 1 else weights[part, :]
        return _by_sorting(values[part, :], own, share, slack)

    return in_batches(for_segments, values.shape[0], batch_elements(values) // values.shape[1])
