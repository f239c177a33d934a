"""Weighted medians down the columns of a table, without sorting all of a tall one.

A weighted sample brackets each median. One pass then gathers what lies inside the bracket and
adds up the weight outside it, and only the gathered values are sorted. The sample decides the
speed alone: a median that ends on the edge of its bracket is checked, and sorted for in full if
the bracket missed it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sharpel_gpu import kernels
from sharpel_gpu._execution.batches import in_batches
from sharpel_gpu._execution.table import (
    Arrays,
    Block,
    LocalTable,
    Table,
    add_up,
    row_weights,
    side_by_side,
    take_columns,
)
from sharpel_gpu._support.arrays import (
    Array,
    arange,
    epsilon,
    full,
    namespace,
    or_one,
    strata,
    to_numpy,
)
from sharpel_gpu.core.stats.median import segment_medians
from sharpel_gpu.kernels.median.weights import WHOLE, integer_weights, tie_slack

# Up to this many rows, sorting whole columns is as quick.
_LEAST_ROWS_TO_BRACKET = 1024
# Without a sort, whole columns are as quick while a few copies of one stay in the cache.
_LEAST_ROWS_OUT_OF_CACHE = 2**15
# Whole columns are gathered, divided, and copied with their weights.
_COPIES_OF_A_BATCH, _LEAST_AT_ONCE = 4, 4

# Half the bracket, in standard deviations of the sample median's rank: one miss in 16,000.
_BRACKET_SIGMAS = 4.0


def has_quick_medians(table: Table) -> bool:
    """Say whether whole columns are at hand, and their medians are found without a sort."""
    return isinstance(table, LocalTable) and kernels.has_compiled_bodies(table.like)


def brackets_pay(table: Table) -> bool:
    """Say whether brackets save sorting, or fetching from other machines, or copying."""
    if has_quick_medians(table):
        return table.n_rows > _LEAST_ROWS_OUT_OF_CACHE
    return table.n_rows > _LEAST_ROWS_TO_BRACKET


def by_whole_columns(table: Table, function: Callable[[slice], Arrays], axis: int = 0) -> Arrays:
    """Call `function` on batches of columns, so few at once that their copies fit in the table."""
    size = max(1, table.budget // table.n_rows)
    at_once = max(_LEAST_AT_ONCE if size > 1 else 2, table.n_columns // (_COPIES_OF_A_BATCH * size))
    return in_batches(function, table.n_columns, size, axis, at_once)


def ratios(columns: Array, pivot_columns: Array) -> Array:
    """Return x_ij / x_ip. Where x_ip is zero so is the weight, and any finite number will do."""
    return columns / or_one(pivot_columns)


@dataclass(frozen=True)
class Segments:
    """What to take medians of: the cells of each column, or their ratios to a pivot column."""

    total: float  # of all weights, the penalty included
    pivot: int | None = None
    penalty: float = 0.0  # the weight of one more value, zero

    def values(self, block: Block, which: slice | Array) -> Array:
        """Return the values of some columns, shape (c, rows)."""
        columns = take_columns(block, which)
        return columns if self.pivot is None else ratios(columns, block.columns[self.pivot, :])

    def by(self, block: Block) -> Array:
        """Return the pivot column, or else the rows' own weights."""
        return row_weights(block) if self.pivot is None else block.columns[self.pivot, :]

    def weights(self, block: Block) -> Array:
        """Return the weights of the rows."""
        by = self.by(block)
        return by if self.pivot is None else namespace(by).abs(by)

    def collect(
        self, table: Table, which: slice | Array, function: Callable[..., Arrays], *args: Any
    ) -> list[Arrays]:
        """Call `function(block, self, which, *args)` on each block, and on the penalty's row."""
        parts = table.collect(function, self, which, *args)
        if self.penalty:
            is_pivot = arange(table.n_columns, table.like) == self.pivot
            row = namespace(is_pivot).astype(is_pivot, table.like.dtype) * self.penalty
            parts.append(function(Block(row[:, None]), self, which, *args))
        return parts


def _read(block: Block, segments: Segments, which: slice) -> Arrays:
    weights = segments.weights(block)
    return segments.values(block, which), weights if weights.ndim == 1 else weights[which, :]


def _sample(block: Block, segments: Segments, which: slice, size: int) -> Arrays:
    """Draw a block's share of `size` rows, each with a chance in proportion to its weight."""
    xp = namespace(block.columns)
    cumulative = xp.cumulative_sum(integer_weights(segments.weights(block), segments.total))
    weight = int(cumulative[-1])
    targets = xp.astype(strata(-(-weight * size // WHOLE), block.columns) * float(weight), xp.int64)
    rows = xp.searchsorted(cumulative[:-1], targets, side="right")
    cells = xp.take(block.columns[which, :], rows, axis=1)
    return (cells if segments.pivot is None else ratios(cells, xp.take(segments.by(block), rows)),)


def _weight_where(mask: Array, weights: Array) -> Array:
    xp = namespace(mask)
    return xp.sum(xp.astype(mask, xp.int64) * weights, axis=-1)


def _inside(block: Block, segments: Segments, which: slice, low: Array, high: Array) -> Arrays:
    columns, by, divide = block.columns[which, :], segments.by(block), segments.pivot is not None
    return kernels.clipped(columns, by, segments.total, low, high, divide=divide)


def _outside(block: Block, segments: Segments, which: Array, low: Array, high: Array) -> Arrays:
    """Return the weight strictly below and strictly above each bracket, and the whole weight."""
    values = segments.values(block, which)
    weights = integer_weights(segments.weights(block), segments.total)
    below = _weight_where(values < low[:, None], weights)
    return below, _weight_where(values > high[:, None], weights), namespace(weights).sum(weights)


def sorted_medians(table: Table, segments: Segments, which: slice) -> Arrays:
    """Return the lower and upper medians of some columns, by sorting them whole."""
    total = None if segments.pivot is None else segments.total  # as inside a bracket, to the bit
    values, weights = side_by_side(segments.collect(table, which, _read))
    return segment_medians(values, weights, lower_too=True, total=total)


def _bracketed_medians(table: Table, segments: Segments, which: slice, size: int) -> Arrays:
    xp = namespace(table.like)
    (sample,) = side_by_side(segments.collect(table, which, _sample, size))
    n_segments, drawn = sample.shape
    margin = max(0, int(drawn / 2 - _BRACKET_SIGMAS * math.sqrt(drawn) / 2))

    def edges(part: slice) -> Arrays:
        ordered = xp.sort(sample[part, :], axis=-1, stable=False)
        return ordered[:, margin], ordered[:, drawn - 1 - margin]

    low, high = in_batches(edges, n_segments, table.budget // drawn)
    values, weights = side_by_side(segments.collect(table, which, _inside, low, high))
    slack = tie_slack(table.n_rows + (segments.penalty > 0), epsilon(table.like))

    def search(part: slice) -> Arrays:
        return kernels.weighted_medians(values[part, :], weights[part, :], slack)

    lower, upper = in_batches(search, n_segments, table.budget // values.shape[1])

    on_edge = (lower == low) | (upper == high)
    if segments.pivot is not None:  # Its ratios to itself are all one, which needs no check.
        on_edge = on_edge & (arange(n_segments, low) != segments.pivot - which.start)
    (doubtful,) = xp.nonzero(on_edge)
    if doubtful.shape[0] == 0:
        return lower, upper
    bracket = xp.take(low, doubtful), xp.take(high, doubtful)
    below, above, whole = add_up(
        segments.collect(table, doubtful + which.start, _outside, *bracket)
    )
    missed = (below > whole // 2 - slack) | (whole - above <= whole // 2 + slack)
    for position in to_numpy(doubtful[missed]).tolist():
        column = which.start + position
        exact = sorted_medians(table, segments, slice(column, column + 1))
        here = arange(n_segments, low) == position
        lower, upper = xp.where(here, exact[0], lower), xp.where(here, exact[1], upper)
    return lower, upper


def _unweighted_medians(table: Table) -> Arrays:
    weights = integer_weights(full((table.n_rows,), 1.0, table.like))
    slack = tie_slack(table.n_rows, epsilon(table.like))
    return by_whole_columns(
        table, lambda which: kernels.weighted_medians(table.gather(which), weights, slack)
    )


def table_medians(table: Table, segments: Segments, *, bracket: bool = True) -> Arrays:
    """Return the lower and upper weighted medians for every column, each of shape (m,)."""
    if not bracket or not brackets_pay(table):
        if segments.pivot is None and not (table.has_weights or segments.penalty):
            return _unweighted_medians(table)
        return by_whole_columns(table, lambda which: sorted_medians(table, segments, which))
    # This size makes the sample and the gathered values about equally many.
    size = int(2 * table.n_rows ** (2 / 3))
    if has_quick_medians(table):  # Only the sample is sorted then, so a smaller one is better.
        size //= 2
    return in_batches(
        lambda which: _bracketed_medians(table, segments, which, size),
        table.n_columns,
        min(table.columns_per_pass, max(table.budget, 2**20) // size),
    )
