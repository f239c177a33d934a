"""Single passes over a block on the array API: for any back end, and the reference."""

from sharpel_gpu._support.arrays import Array, DType, arange, full, namespace
from sharpel_gpu.kernels import ROW_MULTIPLE


def absolute_sums(columns: Array, pivot_columns: Array, slopes: Array) -> Array:
    """Evaluate the primitive; see `sharpel_gpu.kernels.absolute_sums`."""
    xp = namespace(columns)
    return xp.sum(xp.abs(columns - slopes[:, :, None] * pivot_columns[:, None, :]), axis=-1)


def normalised(columns: Array, norms: Array, dtype: DType) -> Array:
    """Evaluate the primitive; see `sharpel_gpu.kernels.normalised`."""
    xp = namespace(columns)
    columns = xp.astype(columns / norms[:, None], dtype, copy=False)
    n_columns, n_rows = columns.shape
    if n_rows % ROW_MULTIPLE == 0:
        return columns
    return xp.concat([columns, full((n_columns, -n_rows % ROW_MULTIPLE), 0.0, columns)], axis=1)


def square_sums(columns: Array) -> Array:
    """Evaluate the primitive; see `sharpel_gpu.kernels.square_sums`."""
    xp = namespace(columns)
    return xp.sum(xp.square(columns), axis=1)


def deflated(columns: Array, direction: Array) -> Array:
    """Evaluate the primitive; see `sharpel_gpu.kernels.deflated`."""
    # No matrix product: its rounding would depend on how the rows are split into blocks.
    scores = namespace(direction).sum(direction[:, None] * columns, axis=0)
    return columns - direction[:, None] * scores


def clipped(
    columns: Array, divisors: Array | None, weights: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.clipped`."""
    xp, values = namespace(columns), columns if divisors is None else columns / divisors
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
