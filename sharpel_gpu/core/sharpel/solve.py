"""The exact solve of pivots: every slope is a weighted median of ratios (Proposition 4)."""

import math

from sharpel_gpu import kernels
from sharpel_gpu._execution.batches import in_batches
from sharpel_gpu._execution.table import Arrays, Block, Table, side_by_side
from sharpel_gpu._support.arrays import Array, arange, epsilon, full, indices, namespace, or_one
from sharpel_gpu.core.selection import Segments, brackets_pay, table_medians, take_columns
from sharpel_gpu.kernels.median.weights import integer_weights, tie_slack


def _some_columns(block: Block, which: slice | Array) -> Arrays:
    return (take_columns(block, which),)


def gather_columns(table: Table, which: slice | Array) -> Array:
    """Return whole columns of a table, shape (c, n)."""
    return side_by_side(table.collect(_some_columns, which))[0]


def _block_costs(block: Block, pivot: int, slopes: Array) -> Arrays:
    return (kernels.absolute_sums(block.columns, block.columns[pivot : pivot + 1, :], slopes),)


def _with_one_more(segments: Array, value: float) -> Array:
    extra = full((*segments.shape[:-1], 1), value, segments)
    return namespace(segments).concat([segments, extra], axis=-1)


def _sort_whole_columns(table: Table, pivots: Array, penalty: float) -> Arrays:
    xp = namespace(table.like)
    slack = tie_slack(table.n_rows + (penalty > 0), epsilon(table.like))

    def for_pivots(batch: slice) -> Arrays:
        pivot_columns = gather_columns(table, pivots[batch])
        weights, divisors = xp.abs(pivot_columns[:, None, :]), or_one(pivot_columns[:, None, :])
        weights = integer_weights(_with_one_more(weights, penalty) if penalty else weights)

        def for_columns(which: slice) -> Arrays:
            columns = gather_columns(table, which)
            values = _with_one_more(columns / divisors, 0.0) if penalty else columns / divisors
            _, slopes = kernels.weighted_medians(values, weights, slack)
            return slopes, kernels.absolute_sums(columns, pivot_columns, slopes)

        return in_batches(for_columns, table.n_columns, table.budget // table.n_rows, axis=1)

    return in_batches(for_pivots, pivots.shape[0], pivots_per_batch(table))


def _sort_inside_brackets(table: Table, pivot: int, norm: float, penalty: float) -> Arrays:
    _, slopes = table_medians(table, Segments(norm + penalty, pivot, penalty))
    return slopes[None, :], table.sum(_block_costs, pivot, slopes[None, :])[0]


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
    xp = namespace(table.like)
    chosen = indices(pivots, table.like)
    if bracket and brackets_pay(table):
        solved = [_sort_inside_brackets(table, p, float(norms[p]), penalty) for p in pivots]
        slopes, costs = (xp.concat(pieces) for pieces in zip(*solved, strict=True))
    else:
        slopes, costs = _sort_whole_columns(table, chosen, penalty)
    is_pivot = chosen[:, None] == arange(table.n_columns, chosen)
    costs = xp.where(is_pivot, xp.zeros_like(costs), costs + penalty * xp.abs(slopes))
    objectives = xp.sum(costs, axis=1)
    return (
        xp.where(is_pivot, xp.ones_like(slopes), slopes + 0.0),  # Adding zero clears a −0.
        xp.where(xp.isfinite(objectives), objectives, xp.full_like(objectives, math.inf)),
    )
