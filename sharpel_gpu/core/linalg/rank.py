"""Tall-and-skinny QR of a table, and the rank that it reveals."""

import math

from sharpel_gpu._execution.table import Arrays, Block, Table, side_by_side
from sharpel_gpu._support.arrays import Array, namespace, or_one


def compressed(columns: Array) -> Array:
    """Shorten columns of shape (m, n) to at most m entries, keeping their inner products."""
    if columns.shape[1] <= columns.shape[0]:
        return columns
    xp = namespace(columns)
    return xp.asarray(xp.linalg.qr(columns.T)[1].T, copy=True)  # CuPy's is a view of its workspace.


def _relative_scores(block: Block, components: Array, sizes: Array) -> Arrays:
    """Return each row's scores as shares of the largest sum of terms behind any of them."""
    xp = namespace(components)
    largest = or_one(xp.max(xp.abs(components) @ xp.abs(block.columns) / sizes, axis=0))
    scores = components @ block.columns / sizes / largest
    if block.weights is not None:
        scores = scores * xp.astype(block.weights > 0, scores.dtype)
    return (compressed(scores),)


def rank_along(table: Table, column_sizes: Array, components: Array, rounding: float) -> int:
    """Count the independent columns among the scores, given their relative `rounding` error.

    That is the rank of the table, if it is below the number of components. Deflation does not
    show it: a line of medians need not lie in the data's subspace, and then leaves some of it.
    """
    xp = namespace(components)
    # Balanced, so that neither huge columns nor huge rows make the others look like noise.
    sizes = or_one(xp.abs(components) @ column_sizes)
    (factor,) = side_by_side(table.collect(_relative_scores, components, sizes[:, None]))
    independent = xp.linalg.svdvals(factor) > rounding * math.sqrt(table.n_rows)
    return int(xp.sum(xp.astype(independent, xp.int64)))
