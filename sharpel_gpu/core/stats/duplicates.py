"""The rule for identical rows: a crowd of them has next to no say in any spread.

`counts_of` applies it to a sample in memory, and `spread_beside_a_crowd` to a table in blocks.
"""

import math
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, Table, row_weights, total_weight
from sharpel_gpu._support.arrays import Array, arange, namespace, ones_where, to_floats
from sharpel_gpu.core.gaps import zero_in_gaps
from sharpel_gpu.core.stats.columns import Spread, column_spread
from sharpel_gpu.kernels import cellwise

# Copies of one row are a crowd if they are over this share of the rows, and ten others are left.
_CROWD_SHARE, _LEAST_ROWS_BESIDE_A_CROWD = 0.25, 9.5
# In a sample, the crowd counts for this share of the other rows.
_CROWD_COUNTS_FOR = 0.05
#: Computed coordinates this close, beside their column's scale, are the same.
SAME = 1e-9


class Counts(NamedTuple):
    """Both arrays have shape (n,), and are all ones for different rows of equal weight."""

    weights: Array  # add up to the number of independent rows that the sample is worth (Kish)
    with_copies: Array  # of each row and its copies together


@cellwise
def _marks(rows: Array, irregular: Array) -> Array:
    """Return numbers that are equal for equal rows, and hardly for others, whatever their size."""
    xp = namespace(rows)
    logarithms = xp.log(xp.abs(zero_in_gaps(rows)) + xp.finfo(rows.dtype).smallest_normal)
    return xp.sum((logarithms + ones_where(rows < 0, rows) * math.e) * irregular, axis=1)


def _with_copies(rows: Array, weights: Array) -> Array:
    xp = namespace(rows)
    marks = _marks(rows, xp.sqrt(xp.astype(arange(rows.shape[1], rows), rows.dtype) + math.pi))
    order = xp.argsort(marks)
    ranked = xp.take(marks, order)
    cumulative = xp.cumulative_sum(xp.take(weights, order), include_initial=True)
    before, after = (
        xp.take(cumulative, xp.searchsorted(ranked, marks, side=side)) for side in ("left", "right")
    )
    return xp.maximum(after - before, weights)


def _worth(weights: Array, with_copies: Array) -> float:
    total, squares = to_floats(namespace(weights).sum(weights), weights @ with_copies)
    return total**2 / squares if squares else 0.0


def counts_of(rows: Array, weights: Array) -> Counts:
    """Count (n, m) rows. A copy says nothing new of the noise, and neither does a weight."""
    xp = namespace(rows)
    weights = weights / 2.0 ** math.floor(math.log2(float(xp.max(weights))))  # without rounding
    with_copies = _with_copies(rows, weights)
    in_crowd = with_copies > _CROWD_SHARE * xp.sum(weights)
    others = weights * ones_where(~in_crowd, weights)
    if (worth := _worth(others, with_copies)) >= _LEAST_ROWS_BESIDE_A_CROWD:
        counts_for = xp.sum(others) * max(_CROWD_COUNTS_FOR, 1 / worth)
        weights = xp.where(in_crowd, weights / with_copies * counts_for, weights)
        with_copies = xp.where(in_crowd, counts_for, with_copies)
    unit = weights @ with_copies / xp.sum(weights)
    return Counts(weights / unit, with_copies / unit)


def _matches(block: Block, point: Array, tolerance: Array) -> Array:
    """Weigh the rows whose first coordinates are those of `point`."""
    xp, count = namespace(point), point.shape[0]
    excess = xp.abs(block.columns[:count, :] - point[:, None]) - tolerance[:count, None]
    return xp.astype(xp.max(excess, axis=0) <= 0, point.dtype) * row_weights(block)


def _crowd_sums(block: Block, point: Array, tolerance: Array) -> Arrays:
    matches = _matches(block, point, tolerance)
    return namespace(point).sum(matches), matches @ block.columns[-1, :]


def _without_crowd(block: Block, point: Array, tolerance: Array) -> Block:
    return Block(block.columns, row_weights(block) - _matches(block, point, tolerance))


def spread_beside_a_crowd(coordinates: Table) -> Spread:
    """Measure a table of scores and, in its last column, distances; without a crowd, if any.

    A crowd is sought at the medians of the scores, where one that shrinks their MADs must lie.
    """
    xp, spread = namespace(coordinates.like), column_spread(coordinates)
    total, tolerance = float(total_weight(coordinates)), SAME * spread.scale
    crowd, distances = coordinates.sum(_crowd_sums, spread.median[:-1], tolerance)
    if float(crowd) <= _CROWD_SHARE * total:
        return spread
    point = xp.concat([spread.median[:-1], xp.reshape(distances / crowd, (1,))])
    share = float(coordinates.sum(_crowd_sums, point, tolerance)[0]) / total
    others = (1 - share) * max(total, coordinates.n_rows)
    if share <= _CROWD_SHARE or others < _LEAST_ROWS_BESIDE_A_CROWD:
        return spread
    median, mad, scale = column_spread(
        coordinates.map(_without_crowd, point, tolerance, has_weights=True)
    )
    # The crowd stays the centre, and stays within the cut-off.
    scale = xp.hypot(scale, median - point)
    return Spread(xp.concat([point[:-1], xp.maximum(median, point)[-1:]]), mad, scale)
