"""The tangent primitive on the array API: for any back end, and the reference for the others."""

from sharpel_gpu._execution.batches import batch_elements, in_batches
from sharpel_gpu._support.arrays import Array, epsilon, namespace, widest_float


def tangents(columns: Array, pivots: Array, slopes: Array) -> tuple[Array, Array]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.tangents`."""
    xp = namespace(columns)
    n_columns, n_rows = columns.shape
    segments = max(1, batch_elements(columns) // max(n_rows, 1))
    narrow_slopes = xp.astype(slopes, columns.dtype, copy=False)

    def for_pivots(batch: slice) -> tuple[Array, ...]:
        pivot_columns = xp.take(columns, pivots[batch], axis=0)[:, None, :]

        def for_columns(part: slice) -> tuple[Array, ...]:
            residuals = narrow_slopes[batch, part, None] * pivot_columns - columns[part, :]
            signed = xp.where(residuals < 0, -pivot_columns, pivot_columns)
            return (
                xp.sum(xp.abs(residuals), axis=-1, dtype=slopes.dtype),
                xp.sum(signed, axis=-1, dtype=slopes.dtype),
            )

        return in_batches(for_columns, n_columns, segments, axis=1)

    values, subgradients = in_batches(for_pivots, pivots.shape[0], segments // n_columns)
    return values, subgradients


def origin_pulls(columns: Array, pivots: Array) -> tuple[Array, float]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.origin_pulls`."""
    xp = namespace(columns)
    n_columns, n_rows = columns.shape
    pivot_columns = xp.take(columns, pivots, axis=0)

    def for_columns(part: slice) -> tuple[Array, ...]:
        return (pivot_columns @ xp.sign(columns[part, :]).T,)

    width = max(256, 4 * batch_elements(columns) // n_rows)
    (pulls,) = in_batches(for_columns, n_columns, width, axis=1)
    # A matrix product may add in any order, and on a GPU may round its inputs to 8 bits.
    error = (n_rows + 2) * epsilon(columns) + (2.0**-7 if columns.dtype == xp.float32 else 0.0)
    return xp.astype(pulls, widest_float(columns)), error
