"""Weighted medians of many segments at once: a segmented sort, then a cumulative-weight search.

Weights are turned into 64-bit integers first. Integer sums are exact, so they are monotone and
the same on every back end and for every split into blocks, and no search can end on a weight of
zero. Floating-point scans promise none of that.
"""

import math

from sharpel_gpu._arrays import Array, arange, epsilon, namespace, pick

#: What the integer weights of a segment add up to, but for truncation.
WHOLE = 2**61

# A cumulative weight this close to half of the total is a tie. It covers the rounding of weights
# that were rescaled or deflated, and is far below the weight of one row in any table that fits.
_TIE_SHARE = 2.0**-44


def integer_weights(weights: Array, total: Array | float | None = None) -> Array:
    """Scale weights so that each segment (last axis), or else `total`, amounts to `WHOLE`."""
    xp = namespace(weights)
    if total is None:
        total = xp.sum(weights, axis=-1, keepdims=True)
    return xp.astype(weights / total * float(WHOLE), xp.int64)


def tie_slack(count: int, precision: float) -> int:
    """Return the integer weight that decides a tie among `count` weights of machine `precision`."""
    return int(max(_TIE_SHARE, precision / 2) * WHOLE) + count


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
        From `tie_slack`.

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


def segment_medians(
    values: Array, weights: Array, *, lower_too: bool = False, precision: float | None = None
) -> tuple[Array, ...]:
    """Return the medians that `median_positions` finds, for floating-point weights.

    `precision` is the machine epsilon that the weights were given in, if not that of their dtype.
    """
    slack = tie_slack(values.shape[-1], precision or epsilon(weights))
    positions = median_positions(values, integer_weights(weights), slack, lower_too=lower_too)
    return tuple(pick(values, position) for position in positions)
