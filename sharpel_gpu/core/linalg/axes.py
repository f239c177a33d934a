"""Least-squares axes of a table, from sums over its blocks."""

from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, LocalTable, Table, row_weights, side_by_side
from sharpel_gpu._support.arrays import Array, arange, at_least, namespace, ones_where, or_one
from sharpel_gpu._support.errors import warn_not_converged
from sharpel_gpu.core.linalg.basis import completed
from sharpel_gpu.core.linalg.rank import compressed

# Up to this many columns, or twice the directions in the search, the scatter matrix is cheaper.
_FEW_COLUMNS = 128
# Further directions speed up the convergence of those that are wanted.
_SPARE_DIRECTIONS = 10
# Sums of squares that still gain after so many passes nearly tie, so the data hardly determine
# their axes. The rough tolerance is then enough.
_FINE_PASSES, _ROUGH_TOLERANCE, _MOST_PASSES = 12, 1e-2, 50


class Axes(NamedTuple):
    """Orthonormal directions, with the largest sum of squares first."""

    directions: Array  # (c, m)
    squares: Array  # (c,)


def _diagonalised(scatter: Array) -> Axes:
    """Decompose a scatter matrix. Directly, one huge column would drown the small ones."""
    xp = namespace(scatter)
    sizes = xp.sqrt(at_least(xp.linalg.diagonal(scatter), 0.0))
    values, vectors = xp.linalg.eigh(scatter / or_one(sizes) / or_one(sizes)[:, None])
    factor = (vectors * xp.sqrt(at_least(values, 0.0))).T * sizes
    _, lengths, directions = xp.linalg.svd(factor, full_matrices=False)
    return Axes(directions, lengths * lengths)


def _scatter(block: Block) -> Arrays:
    return ((block.columns * row_weights(block)) @ block.columns.T,)


def _scatter_along(block: Block, basis: Array) -> Arrays:
    scores = basis @ block.columns
    weighted = scores * row_weights(block)
    return weighted @ scores.T, weighted @ block.columns.T


def column_squares(block: Block) -> Arrays:
    """Sum each column's weighted squares."""
    return ((block.columns * block.columns) @ row_weights(block),)


def principal_axes(table: Table, count: int, tolerance: float, spare: int = 0) -> Axes:
    """Find `count` axes of a centred table, and rough ones after them, `spare` at the least.

    Wide tables take subspace iteration, until no wanted sum of squares gains `tolerance` of itself.
    """
    xp = namespace(table.like)
    width = min(count + max(spare, _SPARE_DIRECTIONS), table.n_rows, table.n_columns)
    if table.n_columns <= max(_FEW_COLUMNS, 2 * width):
        return _diagonalised(table.sum(_scatter)[0])
    # The largest columns: a start that does not depend on the order of anything.
    largest = xp.argsort(-table.sum(column_squares)[0])[:width]
    basis = ones_where(largest[:, None] == arange(table.n_columns, largest), table.like)
    earlier = 0.0
    for passes in range(1, _MOST_PASSES + 1):
        if passes == _FINE_PASSES:
            tolerance = max(tolerance, _ROUGH_TOLERANCE)
        scatter, image = table.sum(_scatter_along, basis)
        turn, squares = _diagonalised(scatter)
        found = Axes(turn @ basis, squares)
        wanted = squares[: min(count, width)]
        if float(xp.max(wanted * (1 - tolerance) - earlier - 1e-13 * wanted[0])) <= 0:
            break
        earlier = wanted
        basis = xp.linalg.qr((turn @ image).T)[0].T
    else:
        warn_not_converged("The search for the axes", "The last ones are rough: ask for fewer.")
    return found


def axes_of(rows: Array, weights: Array, count: int) -> tuple[Array, Axes]:
    """Return the mean of (n, m) rows in memory, and rough axes about it."""
    mean = weights @ rows / or_one(namespace(rows).sum(weights))
    return mean, principal_axes(LocalTable.from_rows(rows - mean, weights), count, _ROUGH_TOLERANCE)


def _scatter_factor(block: Block, mean: Array) -> Arrays:
    roots = namespace(mean).sqrt(row_weights(block))
    return (compressed((block.columns - mean[:, None]) * roots),)


def exact_axes(table: Table, mean: Array, count: int) -> Array:
    """Return `count` axes about `mean`, shape (count, m), by QR and SVD.

    That takes n·m·min(n, m) steps, but squares nothing, so an exact fit stays exact.
    """
    xp, (factor,) = namespace(mean), side_by_side(table.collect(_scatter_factor, mean))
    axes = xp.linalg.svd(factor.T / or_one(xp.max(xp.abs(factor))), full_matrices=False)[2]
    return completed(axes[: min(count, axes.shape[0]), :], count)
