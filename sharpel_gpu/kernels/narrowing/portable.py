"""Clip segments on the array API: for any back end, and the reference."""

from sharpel_gpu._support.arrays import Array, arange, namespace, or_one
from sharpel_gpu.kernels.median.weights import integer_weights


def clipped(
    columns: Array, by: Array, total: float, low: Array, high: Array, *, divide: bool
) -> tuple[Array, Array]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.clipped`."""
    xp, values = namespace(columns), columns / or_one(by) if divide else columns
    weights = integer_weights(xp.abs(by), total)
    n_segments, n_rows = values.shape
    above_low = values > low[:, None]
    (found,) = xp.nonzero(xp.reshape(above_low & (values < high[:, None]), (-1,)))
    edges = xp.searchsorted(found, arange(n_segments + 1, found) * n_rows)
    counts = edges[1:] - edges[:-1]
    slots = arange(int(xp.max(counts)), found)
    used = xp.astype(slots < counts[:, None], xp.int64)
    cells = xp.take(found, xp.reshape((edges[:-1, None] + slots) * used, (-1,)))
    kept = xp.reshape(xp.take(xp.reshape(values, (-1,)), cells), used.shape)
    kept_weights = xp.reshape(xp.take(weights, cells % n_rows), used.shape) * used
    weight_above = xp.sum(xp.astype(above_low, xp.int64) * weights, axis=-1)
    on_edges = xp.sum(weights) - weight_above, weight_above - xp.sum(kept_weights, axis=-1)
    return (
        xp.concat([xp.stack([low, high], axis=-1), kept], axis=-1),
        xp.concat([xp.stack(on_edges, axis=-1), kept_weights], axis=-1),
    )
