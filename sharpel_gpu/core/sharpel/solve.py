"""The exact solve of pivots: every slope is a weighted median of ratios (Proposition 4)."""

import math

import numpy as np

from sharpel_gpu import kernels
from sharpel_gpu._execution.batches import in_batches
from sharpel_gpu._execution.table import Arrays, Block, Table, narrowed, take_columns
from sharpel_gpu._support.arrays import (
    Array,
    arange,
    epsilon,
    full,
    indices,
    namespace,
    or_one,
    to_numpy,
    within,
)
from sharpel_gpu.core.stats.selection import (
    Segments,
    brackets_pay,
    by_whole_columns,
    table_medians,
)
from sharpel_gpu.kernels.median.weights import integer_weights, tie_slack

# A threshold lies this share of the pivot's norm above the true one, clear of a tied median.
_CLEARANCE = 2.0**-30
# Beyond this share of the columns, copying them out saves nothing.
_MOST_FREE = 0.85
# A penalty of so many times the pivot's norm makes every slope zero. More could only overflow.
_PROHIBITIVE = 2.0


def _block_costs(block: Block, pivots: slice | Array, slopes: Array) -> Arrays:
    return (kernels.absolute_sums(block.columns, take_columns(block, pivots), slopes),)


def _with_a_zero(segments: Array) -> Array:
    extra = full((*segments.shape[:-1], 1), 0.0, segments)
    return namespace(segments).concat([segments, extra], axis=-1)


def _sort_whole_columns(table: Table, pivots: Array, norms: Array, penalty: float) -> Arrays:
    """Sort every ratio. Weights and costs are rounded as in `_sort_inside_brackets`, to the bit."""
    xp, is_tall = namespace(table.like), brackets_pay(table)
    slack = tie_slack(table.n_rows + (penalty > 0), epsilon(table.like))

    def for_pivots(batch: slice) -> Arrays:
        pivot_columns = table.gather(pivots[batch])
        weights, divisors = xp.abs(pivot_columns[:, None, :]), or_one(pivot_columns[:, None, :])
        totals = xp.take(norms, pivots[batch])[:, None, None]
        if penalty:
            extra = within(_PROHIBITIVE * totals, float(penalty))
            weights, totals = xp.concat([weights, extra], axis=-1), totals + extra
        weights = integer_weights(weights, totals)

        def for_columns(which: slice) -> Arrays:
            columns = table.gather(which)
            values = _with_a_zero(columns / divisors) if penalty else columns / divisors
            _, slopes = kernels.weighted_medians(values, weights, slack)
            if is_tall:
                return (slopes,)
            return slopes, kernels.absolute_sums(columns, pivot_columns, slopes)

        found = by_whole_columns(table, for_columns, axis=1)
        return found + table.sum(_block_costs, pivots[batch], *found) if is_tall else found

    return in_batches(for_pivots, pivots.shape[0], pivots_per_batch(table))


def _sort_inside_brackets(table: Table, pivot: int, norm: float, penalty: float) -> Arrays:
    extra = min(_PROHIBITIVE * norm, penalty)
    slopes = table_medians(table, Segments(norm + extra, pivot, extra))[1][None, :]
    return slopes, table.sum(_block_costs, slice(pivot, pivot + 1), slopes)[0]


def pivots_per_batch(table: Table) -> int:
    """Return how many pivots' ratios fit the table's budget together, and at least one."""
    return max(1, table.budget // (table.n_rows * table.n_columns))


def solve_pivots(
    table: Table, pivots: list[int], norms: Array, penalty: float, *, bracket: bool
) -> Arrays:
    """Solve LP (3) for each of `pivots`, none of which may be an all-zero column.

    Parameters
    ----------
    norms : array of shape (m,)
        The L1 norms of the columns.
    bracket : bool
        Whether to sort only the ratios near each median of a tall table. The answer is the same.

    Returns
    -------
    coefficients : array of shape (b, m)
    objectives : array of shape (b,)
        Without the pivot's own penalty, which is the same for all. Infinite where a coefficient
        is beyond the range of the floats.
    """
    slopes, costs = _slopes_and_costs(table, pivots, norms, penalty, bracket)
    return _lines(pivots, slopes, costs, penalty)


def _slopes_and_costs(
    table: Table, pivots: list[int], norms: Array, penalty: float, bracket: bool
) -> Arrays:
    if not (bracket and brackets_pay(table)):
        return _sort_whole_columns(table, indices(pivots, table.like), norms, penalty)
    solved = [_sort_inside_brackets(table, p, float(norms[p]), penalty) for p in pivots]
    return tuple(namespace(norms).concat(pieces) for pieces in zip(*solved, strict=True))


def _lines(pivots: list[int], slopes: Array, costs: Array, penalty: float) -> Arrays:
    xp = namespace(slopes)
    is_pivot = indices(pivots, slopes)[:, None] == arange(slopes.shape[1], slopes)
    costs = xp.where(is_pivot, xp.zeros_like(costs), costs + penalty * xp.abs(slopes))
    objectives = xp.sum(costs, axis=1)
    return (
        xp.where(is_pivot, xp.ones_like(slopes), slopes + 0.0),  # Adding zero clears a −0.
        xp.where(xp.isfinite(objectives), objectives, xp.full_like(objectives, math.inf)),
    )


def _forces_at_zero(block: Block, pivot: int) -> Arrays:
    """Return how hard each slope is pulled off zero, and how hard its zero cells hold it there."""
    xp, pivot_column = namespace(block.columns), block.columns[pivot, :]
    signs = xp.sign(block.columns)
    return signs @ pivot_column, xp.astype(signs == 0, signs.dtype) @ xp.abs(pivot_column)


class SparseSolver:
    """Solves pivots at many penalties, and passes over the slopes that a penalty holds at zero."""

    def __init__(self, table: Table, norms: Array) -> None:
        self._table, self._norms = table, norms
        self._thresholds: dict[int, np.ndarray] = {}
        self._costs_at_zero: Array | None = None

    def thresholds(self, pivot: int) -> np.ndarray:
        """Return the penalty from which each slope is zero, shape (m,); infinite at the pivot."""
        if pivot not in self._thresholds:
            pulls, holds = map(to_numpy, self._table.sum(_forces_at_zero, pivot))
            clearance = max(_CLEARANCE, 64 * epsilon(self._norms)) * float(self._norms[pivot])
            found = np.maximum(np.abs(pulls) - holds, 0).astype(float) + clearance
            self._thresholds[pivot] = np.where(np.arange(len(found)) == pivot, math.inf, found)
        return self._thresholds[pivot]

    def solve(self, pivot: int, penalty: float) -> Arrays:
        """Return what `solve_pivots` does for one pivot."""
        table, norms, xp = self._table, self._norms, namespace(self._norms)
        is_free = self.thresholds(pivot) > penalty
        if (count := int(is_free.sum())) > _MOST_FREE * table.n_columns:
            return solve_pivots(table, [pivot], norms, penalty, bracket=True)
        if self._costs_at_zero is None:  # By the same sums as any other costs, to the bit.
            prohibitive = _PROHIBITIVE * float(norms[pivot])
            self._costs_at_zero = _slopes_and_costs(table, [pivot], norms, prohibitive, True)[1]
        free, places = indices(np.flatnonzero(is_free).tolist(), norms), np.cumsum(is_free) - 1
        part = table.map(narrowed, free, n_columns=count)
        solved = _slopes_and_costs(part, [int(places[pivot])], xp.take(norms, free), penalty, True)
        chosen = indices(is_free.astype(int).tolist(), norms) > 0
        spots = indices(np.maximum(places, 0).tolist(), norms)
        slopes, costs = (xp.take(each, spots, axis=1) for each in solved)
        slopes = xp.where(chosen, slopes, xp.zeros_like(slopes))
        return _lines([pivot], slopes, xp.where(chosen, costs, self._costs_at_zero), penalty)
