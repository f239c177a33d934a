"""Tables in which NaN marks a missing cell."""

from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, Table, row_weights, side_by_side
from sharpel_gpu._support.arrays import (
    Array,
    arange,
    at_least,
    count_true,
    first_largest,
    namespace,
)
from sharpel_gpu.core.model import GapEffect

# Next to the fullest column, one with a smaller share is nearly empty; the second limit holds if
# it has few cells in all.
_NEARLY_EMPTY_SHARE, _NEARLY_EMPTY_SHARE_OF_FEW, _FEW_CELLS = 0.2, 0.6, 10
_LEAST_SHOWN = 0.05


class Support(NamedTuple):
    """How well the columns are observed."""

    share: float  # of all cells, by weight
    empty: Array  # (m,) bool
    nearly_empty: Array  # (m,) bool


def observed_cells(block: Block) -> Block:
    """Give each cell a weight of its own, which is zero in a gap."""
    xp, columns = namespace(block.columns), block.columns
    gaps = xp.isnan(columns)
    weights = xp.astype(~gaps, columns.dtype) * row_weights(block)
    return Block(xp.where(gaps, xp.zeros_like(columns), columns), weights)


def _counts(block: Block) -> Arrays:
    xp, weights = namespace(block.columns), row_weights(block)
    gaps = xp.astype(xp.isnan(block.columns), weights.dtype)
    return gaps @ weights, xp.sum(weights), (1 - gaps) @ xp.astype(weights > 0, weights.dtype)


def column_support(table: Table) -> Support:
    """Count the observed cells of each column."""
    lost, total, cells = table.sum(_counts)
    xp = namespace(lost)
    shares = (total - lost) / xp.max(total - lost)
    few = (cells < _FEW_CELLS) & (shares < _NEARLY_EMPTY_SHARE_OF_FEW)
    return Support(
        1 - float(xp.mean(lost) / total),
        cells == 0,
        (shares < _NEARLY_EMPTY_SHARE) | few,
    )


def _has_cells(block: Block) -> Arrays:
    xp = namespace(block.columns)
    return (xp.max(xp.astype(~xp.isnan(block.columns), block.columns.dtype), axis=0),)


def rows_with_cells(table: Table) -> Array:
    """Mark with ones the rows that are not empty; shape (n,)."""
    return side_by_side(table.collect(_has_cells))[0]


def cut_off_columns(rows: Array) -> Array:
    """Mark the columns of (n, m) rows that no chain of shared rows links to the fullest one."""
    xp = namespace(rows)
    observed = xp.astype(~xp.isnan(rows), rows.dtype)
    counts = xp.sum(observed, axis=0)
    reached, count = arange(rows.shape[1], rows) == first_largest(counts), 0
    while count < (count := count_true(reached)):
        reached = (observed @ xp.astype(reached, rows.dtype)) @ observed > 0
    return ~reached & (counts > 0)


def completeness(observed: Array, n_components: int) -> Array:
    """Weigh (n, m) rows by how much their distance from k components says of a complete row's."""
    xp, spare = namespace(observed), observed.shape[1] - n_components
    shares = 1 - xp.sum(1 - observed, axis=1) / max(spare, 1)
    return xp.maximum(shares, xp.full_like(shares, 1e-3)) ** 2


def as_if_complete(distances: Array, gaps: Array, effect: GapEffect) -> Array:
    """Return the orthogonal distances that rows with (n, m) `gaps` would have with all their cells.

    A row that shows the share ρ of the squared distance has ρ of its mean and of its degrees of
    freedom. So it keeps its Wilson–Hilferty score if d^⅔ / ρ^⅓ is drawn to the usual one by √ρ.
    """
    xp, shown = namespace(distances), at_least(1 - gaps @ effect.shares, _LEAST_SHOWN)
    usual = effect.usual ** (2 / 3)
    roots = usual + (distances ** (2 / 3) / shown ** (1 / 3) - usual) * xp.sqrt(shown)
    return xp.where(shown < 1, roots**1.5, distances)
