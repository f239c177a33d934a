"""Robust centres and spreads of columns."""

import math
from typing import NamedTuple

from sharpel_gpu import kernels
from sharpel_gpu._execution.table import Arrays, Block, Table, by_columns, total_weight, weighted
from sharpel_gpu._support.arrays import Array, epsilon, full, namespace, or_one
from sharpel_gpu.core.stats.selection import Segments, table_medians

# These turn the median and the mean absolute deviation of normal data into its standard deviation.
MAD_TO_SIGMA = 1.482602218505602
_MEAN_DEVIATION_TO_SIGMA = 1.2533141373155003
# Larger cells with few binary digits may well be data, such as counts or sixteenths.
_LARGEST_RESIDUE = 2.0**-10


class Spread(NamedTuple):
    """Where the columns of a table lie and how widely; each field has shape (m,)."""

    median: Array
    mad: Array  # normal-consistent; zero where more than half of a column is one value
    scale: Array  # the MAD, else the mean absolute deviation, else one


def shifted(block: Block, center: Array) -> Block:
    """Subtract `center`, shape (m,), from each row."""
    return Block(block.columns - center[:, None], block.weights)


def _absolute_sums(block: Block) -> Arrays:
    columns = weighted(block).columns

    def for_columns(part: slice) -> Array:
        # The distances from a line whose slopes are all zero.
        slopes = full((1, part.stop - part.start), 0.0, columns)
        return kernels.absolute_sums(columns[part, :], zeros, slopes)[0, :]

    zeros = full((1, columns.shape[1]), 0.0, columns)
    return by_columns(for_columns, block)


def column_norms(table: Table) -> Array:
    """Return the (weighted) L1 norm of each column, shape (m,)."""
    return table.sum(_absolute_sums)[0]


def column_medians(table: Table) -> Array:
    """Return the usual median of each column: midway between the lower and the upper one."""
    total = total_weight(table)
    segments = Segments(float(namespace(total).max(total)))
    # Brackets share one weight a row, which a table with missing cells does not have.
    lower, upper = table_medians(table, segments, bracket=total.ndim == 0)
    return (lower + upper) / 2


def _deviations(block: Block, center: Array) -> Block:
    return Block(namespace(center).abs(shifted(block, center).columns), block.weights)


def mean_deviations(table: Table, center: Array) -> Array:
    """Return each column's normal-consistent mean absolute deviation from `center`."""
    return column_norms(table.map(shifted, center)) / total_weight(table) * _MEAN_DEVIATION_TO_SIGMA


def column_spread(table: Table) -> Spread:
    """Measure each column by its median and its absolute deviations from that."""
    xp = namespace(table.like)
    median = column_medians(table)
    deviations = table.map(_deviations, median)
    mad = column_medians(deviations) * MAD_TO_SIGMA
    if float(xp.min(mad)) > 0:
        return Spread(median, mad, mad)
    fallback = mean_deviations(table, median)
    return Spread(median, mad, xp.where(mad > 0, mad, or_one(fallback)))


def _without_residue(block: Block, limit: float, splitter: float) -> Block:
    xp, cells = namespace(block.columns), block.columns
    leading = cells * splitter - (cells * splitter - cells)  # Veltkamp's split
    is_residue = (leading == cells) & (xp.abs(cells) <= limit)
    return Block(xp.where(is_residue, xp.zeros_like(cells), cells), block.weights)


def spread_without_residue(table: Table, precision: float) -> Spread:
    """Do as `column_spread`, but count as zero what a difference such as (a + b) − a − b leaves.

    Such residue is tiny beside the table's largest column. Unlike a measurement in tiny units, it
    has at most half of the binary digits of the machine epsilon `precision`.
    """
    xp, spread = namespace(table.like), column_spread(table)
    largest = float(xp.max(xp.abs(spread.median) + spread.mad))
    limit = min(largest * precision**0.5, _LARGEST_RESIDUE)
    if float(xp.min(spread.scale)) > limit:
        return spread
    splitter = 2.0 ** round(math.log2(precision**0.5 / epsilon(table.like))) + 1
    rounded = column_spread(table.map(_without_residue, limit, splitter))
    pairs = zip(rounded, spread, strict=True)
    return Spread(*(xp.where(rounded.mad == 0, new, old) for new, old in pairs))
