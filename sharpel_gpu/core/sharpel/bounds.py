"""Bounds on each pivot's objective, from tangents. docs/method.md derives them and their margin.

Everything here works on columns scaled to unit L1 norm. Then each f_pj rises by one per unit of
slope far from its minimum, and that minimum lies in [−2, 2].
"""

from typing import NamedTuple

from sharpel_gpu import kernels
from sharpel_gpu._execution.batches import batch_elements, in_batches
from sharpel_gpu._execution.table import Arrays, Block, Table
from sharpel_gpu._support.arrays import (
    Array,
    DType,
    arange,
    epsilon,
    full,
    namespace,
    or_one,
    within,
)

# Until a minimum is bracketed, the slope moves by step·g·f. A step near 0.7 would be Newton's for
# light-tailed data; a longer one aims to land just past the minimum.
_FIRST_STEP = 1.6
_STEP_GROWTH = 2.5


class Tangents(NamedTuple):
    """The first tangent to each f_pj of b pivots."""

    pivots: Array  # (b,)
    lower: Array  # (b,), and lower ≤ z_p ≤ upper
    upper: Array  # (b,)
    slopes: Array  # (b, m), as are the rest
    values: Array
    subgradients: Array


class Brackets(NamedTuple):
    """The latest tangent to each f_pj of b pivots, and one that leans the opposite way."""

    pivots: Array  # (b,)
    lower: Array  # (b,), and lower ≤ z_p ≤ upper
    upper: Array  # (b,)
    least_values: Array  # (b, m), as are the rest
    slopes: Array
    intercepts: Array
    subgradients: Array
    opposite_slopes: Array  # equal to `slopes` until the minimum is bracketed
    opposite_intercepts: Array
    opposite_subgradients: Array
    bracketed: Array


def sum_of_others(terms: Array) -> Array:
    """Return Σ_{j≠p} terms_j for each p, without cancellation when one term dwarfs the rest."""
    xp = namespace(terms)
    is_largest = arange(terms.shape[0], terms) == xp.argmax(terms)
    rest = xp.sum(xp.where(is_largest, xp.zeros_like(terms), terms))
    return xp.where(is_largest, rest, xp.sum(terms) - terms)


def _normalised(block: Block, norms: Array, dtype: DType) -> Block:
    """Scale the columns to unit norm."""
    xp = namespace(block.columns)
    columns = xp.astype(block.columns / norms[:, None], dtype, copy=False)
    n_columns, n_rows = columns.shape
    if n_rows % kernels.ROW_MULTIPLE:  # Rows of zeros add nothing to any sum.
        padding = full((n_columns, -n_rows % kernels.ROW_MULTIPLE), 0.0, columns)
        columns = xp.concat([columns, padding], axis=1)
    return Block(columns)


def _mean_ratios(block: Block, pivots: Array) -> Arrays:
    """Return Σ_i sign(x_ip)·x_ij: the weighted mean of the ratios whose median is sought."""
    xp, dtype = namespace(block.columns), block.columns.dtype
    pivot_columns = xp.take(block.columns, pivots, axis=0)
    signs = xp.astype(pivot_columns > 0, dtype) - xp.astype(pivot_columns < 0, dtype)
    n_columns, n_rows = block.columns.shape
    width = max(256, 4 * batch_elements(signs) // n_rows)
    return in_batches(lambda part: (signs @ block.columns[part, :].T,), n_columns, width, axis=1)


def _tangents(block: Block, pivots: Array, slopes: Array) -> Arrays:
    return kernels.tangents(block.columns, pivots, slopes)


class Bounder:
    """Brackets the objectives of a table's pivots, with a kernel that computes in `dtype`.

    Objectives leave out the pivot's own penalty.
    """

    def __init__(self, table: Table, norms: Array, penalty: float, dtype: DType) -> None:
        xp = self._xp = namespace(norms)
        self._table = table.map(_normalised, or_one(norms), dtype)
        self._norms = norms
        self._others = sum_of_others(norms)
        # Beyond a weight of one the penalty makes every slope zero; more changes no minimum.
        self._penalties = within(penalty / or_one(norms), 2.0) if penalty else None
        narrow, wide = float(xp.finfo(dtype).eps) / 2, epsilon(norms) / 2
        self._relative_error = 3.01 * (kernels.SUMMATION_DEPTH + 2) * narrow + 8 * wide * (
            table.n_rows + table.n_columns
        )
        self._absolute_error = 8 * narrow + 64 * wide
        # A matrix product may add in any order, and on a GPU may round its inputs to 8 bits.
        self._mean_error = full((1,), 4 * table.n_rows * narrow + 2.0**-7, norms)

    def _evaluate(self, pivots: Array, slopes: Array) -> Arrays:
        values, subgradients = self._table.sum(_tangents, pivots, slopes)
        if self._penalties is None:
            return values, subgradients
        xp = self._xp
        penalties = xp.take(self._penalties, pivots)[:, None]
        # At its kink the penalty has any subgradient up to its weight: take the most level sum.
        level = -within(subgradients, penalties)
        extra = xp.where(slopes == 0, level, xp.copysign(penalties, slopes))
        return values + penalties * xp.abs(slopes), subgradients + extra

    def margin(self, pivots: Array, objectives: Array) -> Array:
        """Return how far rounding may have moved a bound near `objectives`."""
        others = self._xp.take(self._others, pivots)
        return self._relative_error * objectives + self._absolute_error * others

    def _summed(self, pivots: Array, floors: Array, values: Array) -> Arrays:
        """Add up the pairs' bounds. `floors` holds its relative rounding error already."""
        xp = self._xp
        off_pivot = pivots[:, None] != arange(self._norms.shape[0], pivots)
        weights = xp.astype(off_pivot, floors.dtype) * self._norms
        lower, upper = xp.vecdot(floors, weights), xp.vecdot(values, weights)
        absolute = self._absolute_error * xp.take(self._others, pivots)
        return lower - absolute, upper + self.margin(pivots, upper)

    def _cone_depths(self, values: Array) -> Array:
        """Return d such that f(v) ≥ |v − v₀| − d for all v, where v₀ is the first slope."""
        return self._xp.minimum(values, self._mean_error)

    def first_slopes(self, pivots: Array) -> Array:
        """Return where the two asymptotes of each f_pj meet, shape (b, m)."""
        return self._table.sum(_mean_ratios, pivots)[0]

    def first(self, pivots: Array, first_slopes: Array) -> Tangents:
        """Bound some pivots by one tangent each."""
        xp = self._xp
        slopes = xp.astype(first_slopes, self._norms.dtype, copy=False)
        values, subgradients = self._evaluate(pivots, slopes)
        # Where the tangent crosses the cone.
        depths = self._cone_depths(values)
        floors = (values + depths) / (1 + xp.abs(subgradients)) - depths
        lower, upper = self._summed(pivots, floors, values)
        lower = lower - self._relative_error * upper
        return Tangents(pivots, lower, upper, slopes, values, subgradients)

    def opened(self, first: Tangents) -> Brackets:
        """Start brackets, with the cone standing in for the opposite tangents."""
        xp, error = self._xp, self._relative_error
        pivots, lower, upper, slopes, values, subgradients = first
        cone = -xp.copysign(full((1,), 1.0, slopes), subgradients)
        return Brackets(
            pivots,
            lower,
            upper,
            least_values=values,
            slopes=slopes,
            intercepts=values * (1 - error) - subgradients * slopes,
            subgradients=subgradients,
            opposite_slopes=slopes,
            opposite_intercepts=self._cone_depths(values) * -(1 + error) - cone * slopes,
            opposite_subgradients=cone,
            bracketed=xp.zeros_like(slopes, dtype=xp.bool),
        )

    def _next_slopes(self, old: Brackets, round_index: int) -> Array:
        xp = self._xp
        step = _FIRST_STEP * _STEP_GROWTH**round_index
        slopes = within(old.slopes - step * old.subgradients * old.least_values, 2.0)
        if round_index > 0:
            # The secant of g is quick on smooth sums, and the tangents' crossing finds a kink.
            if round_index % 2:
                shift = old.subgradients * (old.opposite_slopes - old.slopes)
                inner = old.slopes + shift / or_one(old.subgradients - old.opposite_subgradients)
            else:
                rise = old.opposite_intercepts - old.intercepts
                inner = within(rise / or_one(old.subgradients - old.opposite_subgradients), 2.0)
            slopes = xp.where(old.bracketed, inner, slopes)
        if self._penalties is not None:  # Stop at the penalty's kink before crossing it.
            slopes = slopes * xp.astype(slopes * old.slopes >= 0, slopes.dtype)
        return slopes

    def tightened(self, old: Brackets, round_index: int) -> Brackets:
        """Take one more tangent to each f_pj. `round_index` counts these calls from zero."""
        xp = self._xp
        slopes = self._next_slopes(old, round_index)
        values, subgradients = self._evaluate(old.pivots, slopes)
        intercepts = values * (1 - self._relative_error) - subgradients * slopes
        crossed = subgradients * old.opposite_subgradients > 0
        opposite_intercepts = xp.where(crossed, old.intercepts, old.opposite_intercepts)
        opposite_subgradients = xp.where(crossed, old.subgradients, old.opposite_subgradients)
        # The mix of the two tangents that is level. A level tangent needs no mixing.
        share = subgradients / or_one(subgradients - opposite_subgradients)
        floors = intercepts + share * (opposite_intercepts - intercepts)
        least_values = xp.minimum(old.least_values, values)
        lower, upper = self._summed(old.pivots, floors, least_values)
        return Brackets(
            old.pivots,
            xp.maximum(lower, old.lower),
            upper,
            least_values,
            slopes,
            intercepts,
            subgradients,
            xp.where(crossed, old.slopes, old.opposite_slopes),
            opposite_intercepts,
            opposite_subgradients,
            old.bracketed | crossed,
        )
