"""How much each row of a sample counts, given its weight and its copies."""

import math
from typing import NamedTuple

from sharpel_gpu._execution.batches import by_rows
from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import Array, arange, namespace, ones_where

# Copies of one row with more than the first share would make every spread zero. Together they
# count for the second share of the other rows, provided that there are enough of those.
_CROWD_SHARE, _CROWD_COUNTS_FOR, _LEAST_ROWS_BESIDE_A_CROWD = 0.25, 0.05, 9.5


class Counts(NamedTuple):
    """Both arrays have shape (n,), and are all ones for different rows of equal weight."""

    weights: Array  # add up to the number of independent rows that the sample is worth (Kish)
    with_copies: Array  # of each row and its copies together


def _marks(rows: Array) -> Arrays:
    """Return numbers that are equal for equal rows, and hardly for others, whatever their size."""
    xp = namespace(rows)
    present = xp.where(xp.isnan(rows), xp.zeros_like(rows), rows)
    irregular = xp.sqrt(xp.astype(arange(rows.shape[1], rows), rows.dtype) + math.pi)
    logarithms = xp.log(xp.abs(present) + xp.finfo(rows.dtype).smallest_normal)
    return (xp.sum((logarithms + ones_where(present < 0, rows) * math.e) * irregular, axis=1),)


def _with_copies(rows: Array, weights: Array) -> Array:
    xp, (marks,) = namespace(rows), by_rows(_marks, rows)
    order = xp.argsort(marks)
    ranked = xp.take(marks, order)
    cumulative = xp.cumulative_sum(xp.take(weights, order), include_initial=True)
    before, after = (
        xp.take(cumulative, xp.searchsorted(ranked, marks, side=side)) for side in ("left", "right")
    )
    return xp.maximum(after - before, weights)


def _worth(weights: Array, with_copies: Array) -> float:
    squares = float(weights @ with_copies)
    return float(namespace(weights).sum(weights)) ** 2 / squares if squares else 0.0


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
