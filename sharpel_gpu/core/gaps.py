"""Tables in which NaN marks a missing cell."""

from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, Table, row_weights
from sharpel_gpu._support.arrays import Array, namespace

# Next to the fullest column, one with a smaller share is nearly empty; the second limit holds if
# it has few cells in all.
_NEARLY_EMPTY_SHARE, _NEARLY_EMPTY_SHARE_OF_FEW, _FEW_CELLS = 0.2, 0.6, 10


class Support(NamedTuple):
    """How well the columns are observed."""

    share: float  # of all cells, by weight
    missing: Array  # (m,): the share of each column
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
        lost / total,
        cells == 0,
        (shares < _NEARLY_EMPTY_SHARE) | few,
    )
