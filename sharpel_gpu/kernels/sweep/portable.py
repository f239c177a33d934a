"""Single passes over a block on the array API: for any back end, and the reference."""

from sharpel_gpu._support.arrays import Array, DType, full, namespace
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


def deflated(columns: Array, direction: Array) -> Array:
    """Evaluate the primitive; see `sharpel_gpu.kernels.deflated`."""
    # No matrix product: its rounding would depend on how the rows are split into blocks.
    scores = namespace(direction).sum(direction[:, None] * columns, axis=0)
    return columns - direction[:, None] * scores
