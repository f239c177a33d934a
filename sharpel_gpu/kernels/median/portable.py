"""Weighted medians on the array API: a segmented sort, then a cumulative-weight search."""

import math

from sharpel_gpu._support.arrays import Array, arange, namespace, pick


def _reordered(weights: Array, order: Array) -> Array:
    """Do what take_along_axis does by one flat gather, which NumPy runs several times faster."""
    xp = namespace(weights)
    if weights.ndim > 1:
        starts = arange(math.prod(weights.shape[:-1]), order) * weights.shape[-1]
        order = order + xp.reshape(starts, (*weights.shape[:-1], 1))
    return xp.reshape(xp.take(xp.reshape(weights, (-1,)), xp.reshape(order, (-1,))), order.shape)


def median_positions(
    values: Array, weights: Array, slack: int, *, lower_too: bool = False
) -> tuple[Array, ...]:
    """Find where each segment of `values` has its weighted median.

    Parameters
    ----------
    values : array of shape (..., n)
    weights : int64 array of shape (..., n), or one that broadcasts to it
    slack : int
        See `kernels.weighted_medians`.

    Returns
    -------
    tuple of arrays of shape (...)
        The position of the upper median, after that of the lower one if `lower_too`.
    """
    xp = namespace(values)
    order = xp.argsort(values, axis=-1, stable=False)
    cumulative = xp.cumulative_sum(_reordered(weights, order), axis=-1)
    half = cumulative[..., -1:] // 2
    limits = (half - slack, half + slack) if lower_too else (half + slack,)
    passed = (xp.astype(cumulative > limit, xp.int8, copy=False) for limit in limits)
    return tuple(pick(order, xp.argmax(beyond, axis=-1)) for beyond in passed)


def weighted_medians(values: Array, weights: Array, slack: int) -> tuple[Array, Array]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.weighted_medians`."""
    lower, upper = median_positions(values, weights, slack, lower_too=True)
    return pick(values, lower), pick(values, upper)
