"""Weighted medians on the array API: a segmented sort, then a cumulative-weight search."""

from sharpel_gpu._support.arrays import Array, gather, namespace, pick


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
    cumulative = xp.cumulative_sum(gather(weights, order), axis=-1)
    half = cumulative[..., -1:] // 2
    limits = (half - slack, half + slack) if lower_too else (half + slack,)
    ranks = (xp.sum(xp.astype(cumulative <= limit, xp.int64), axis=-1) for limit in limits)
    return tuple(pick(order, rank % values.shape[-1]) for rank in ranks)


def weighted_medians(values: Array, weights: Array, slack: int) -> tuple[Array, Array]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.weighted_medians`."""
    lower, upper = median_positions(values, weights, slack, lower_too=True)
    return pick(values, lower), pick(values, upper)
