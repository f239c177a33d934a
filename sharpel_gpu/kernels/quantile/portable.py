"""Weighted quantiles on the array API: a segmented sort, then a cumulative-weight search."""

from sharpel_gpu._execution.batches import batch_elements, in_batches
from sharpel_gpu._support.arrays import Array, gather, namespace, or_one, pick
from sharpel_gpu.kernels.median.weights import WHOLE, integer_weights


def _by_sorting(values: Array, weights: Array, share: float, slack: int) -> tuple[Array, ...]:
    xp, order = namespace(values), namespace(values).argsort(values, axis=-1, stable=False)
    integers = integer_weights(weights, or_one(xp.sum(weights, axis=-1, keepdims=True)))
    cumulative = xp.cumulative_sum(gather(integers, order), axis=-1)
    total, zeros = cumulative[:, -1:], xp.zeros_like(values[:, 0])
    # What the total lacks of WHOLE is added exactly, since the widest float may be narrow.
    limit = int(share * WHOLE) + xp.astype(xp.astype(total - WHOLE, values.dtype) * share, xp.int64)

    def beyond(weight: Array) -> Array:
        ranks = xp.sum(xp.astype(cumulative <= xp.minimum(weight, total - 1), xp.int64), axis=-1)
        return xp.where(total[:, 0] > 0, pick(values, pick(order, ranks)), zeros)

    return beyond(limit - slack), beyond(limit + slack)


def weighted_quantiles(
    values: Array, weights: Array, share: float, slack: int
) -> tuple[Array, ...]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.weighted_quantiles`."""

    def for_segments(part: slice) -> tuple[Array, ...]:
        own = weights if weights.ndim == 1 else weights[part, :]
        return _by_sorting(values[part, :], own, share, slack)

    return in_batches(for_segments, values.shape[0], batch_elements(values) // values.shape[1])
