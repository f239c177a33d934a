"""Bounds on each pivot's objective, from tangents. docs/method.md derives them and their margin.

The kernels work on columns scaled to unit L1 norm, and `kernels.bracket.rules` has what a tangent
proves of one pair.
"""

import math
from typing import NamedTuple

from sharpel_gpu import kernels
from sharpel_gpu._execution.table import Arrays, Block, Table
from sharpel_gpu._support.arrays import (
    Array,
    DType,
    arange,
    epsilon,
    first_largest,
    full,
    namespace,
    or_one,
    pick,
    within,
)
from sharpel_gpu.kernels.bracket.rules import Round

# Until a minimum is bracketed, the slope moves by step·g·f. A step near 1 would be Newton's for
# normal data; a longer one aims to land just past the minimum.
_FIRST_STEP = 2.0
_STEP_GROWTH = 2.5
# A single huge cell makes a column's tails look heavier than they act.
_LEAST_STRIDE = 0.25
_ROWS_FOR_STRIDES = 4096


class Bounds(NamedTuple):
    """lower ≤ z_p ≤ upper, for some pivots. Each field has shape (b,)."""

    pivots: Array
    lower: Array
    upper: Array


class Brackets(NamedTuple):
    """The pivots that are still in a race. Each field but the last has one row for each."""

    pivots: Array
    lower: Array
    upper: Array
    traits: Array  # (b, 3), the fields of `rules.Traits`
    slopes: Array  # (b, m), to be tried next
    places: Array  # their rows of `known`, which is too large to copy whenever some are dropped
    known: Array  # of each pair, as `kernels.tighten` keeps it


def ignore(_: object) -> None:
    """Keep no record of some bounds, or report no progress."""


def sum_of_others(terms: Array) -> Array:
    """Return Σ_{j≠p} terms_j for each p, without cancellation when one term dwarfs the rest."""
    xp = namespace(terms)
    is_largest = arange(terms.shape[0], terms) == first_largest(terms)
    rest = xp.sum(xp.where(is_largest, xp.zeros_like(terms), terms))
    return xp.where(is_largest, rest, xp.sum(terms) - terms)


def strides_of(squares: Array, n_rows: int) -> Array:
    """Return `Traits.stride` for columns of unit norm, from their sums of squares."""
    # The mean square of a normal column is π/2 times the square of its mean size.
    strides = within(math.pi / 2 / or_one(squares * n_rows), 1.0)
    return namespace(squares).maximum(strides, full((1,), _LEAST_STRIDE, squares))


def round_of(round_index: int, relative_error: float, n_rows: int) -> Round:
    """Return the settings of a round. The tangents at zero have those of the first."""
    step, secant = _FIRST_STEP * _STEP_GROWTH**round_index, 1.0 - round_index % 2
    return Round(relative_error, n_rows**-0.5, step, secant)


def relative_penalties(penalty: float, norms: Array) -> Array:
    """Return `Traits.penalty` for pivots of some norms."""
    # Beyond a weight of one the penalty makes every slope zero; more changes no minimum.
    return within(penalty / norms, 2.0)


def _normalised(block: Block, norms: Array, dtype: DType) -> Block:
    return Block(kernels.normalised(block.columns, norms, dtype))


def _squares(block: Block) -> Arrays:
    """Estimate each column's sum of squares from its first rows: it changes the speed alone."""
    xp, n_rows = namespace(block.columns), block.columns.shape[1]
    first = block.columns[:, : min(n_rows, _ROWS_FOR_STRIDES)]
    return (xp.vecdot(first, first) * (n_rows / first.shape[1]),)


def _pulls(block: Block, pivots: Array) -> Arrays:
    pulls, error = kernels.origin_pulls(block.columns, pivots)
    # The error goes by this block's share of the pivot's norm, which is its pull on itself.
    share = pick(pulls, pivots) / (1 - error) if error < 0.5 else full(pivots.shape, 1.0, pulls)
    return pulls, error * share


def _tangents(block: Block, pivots: Array, slopes: Array) -> Arrays:
    return kernels.tangents(block.columns, pivots, slopes)


class Bounder:
    """Brackets the objectives of a table's pivots, with a kernel that computes in `dtype`.

    Objectives leave out the pivot's own penalty. `limits`, of shape (m,), are the lower bounds
    beyond which each pivot is of no more interest.
    """

    def __init__(self, table: Table, norms: Array, dtype: DType) -> None:
        xp = self._xp = namespace(norms)
        self._table = table.map(_normalised, or_one(norms), dtype)
        self._norms = norms
        narrow, wide = float(xp.finfo(dtype).eps) / 2, epsilon(norms) / 2
        self._relative_error = 3.01 * (kernels.SUMMATION_DEPTH + 2) * narrow + 8 * wide * (
            table.n_rows + table.n_columns
        )
        # The exact objective's products may be subnormal, and are then rounded by a fixed amount.
        underflow = float(xp.finfo(norms.dtype).smallest_normal) * epsilon(norms)
        self._absolute_errors = (8 * narrow + 64 * wide) * sum_of_others(norms) + underflow * (
            table.n_rows * table.n_columns
        )
        squares = xp.astype(self._table.sum(_squares)[0], norms.dtype)
        self._strides = strides_of(squares, table.n_rows)
        self._all_pulls: Arrays | None = None

    def keep_all_pulls(self) -> None:
        """Find the pulls of all m² pairs once, for every later call of `opened`."""
        self._all_pulls = self._table.sum(_pulls, arange(self._norms.shape[0], self._norms))

    def margin(self, pivots: Array, objectives: Array) -> Array:
        """Return how far rounding may have moved a bound near `objectives`."""
        return self._relative_error * objectives + self._xp.take(self._absolute_errors, pivots)

    def opened(self, pivots: Array, penalty: float, limits: Array) -> tuple[Bounds, Brackets]:
        """Bound some pivots by their tangents at slope zero."""
        xp = self._xp
        if self._all_pulls is None:
            pulls, errors = self._table.sum(_pulls, pivots)
        else:
            pulls, errors = (xp.take(each, pivots, axis=0) for each in self._all_pulls)
        penalties = relative_penalties(penalty, xp.take(self._norms, pivots))
        errors = errors + 8 * epsilon(errors) * (self._table.n_rows + 1)  # the norms, and the sums
        traits = xp.stack([penalties, errors, xp.take(self._strides, pivots)], axis=1)
        known = pulls[:, None, :], arange(pivots.shape[0], pivots)
        return self._advanced(pivots, traits, known, None, limits, 0)

    def tightened(self, old: Brackets, limits: Array, round_index: int) -> tuple[Bounds, Brackets]:
        """Take more tangents, which uses up `old`. `round_index` counts these calls from zero."""
        tangents = old.slopes, *self._table.sum(_tangents, old.pivots, old.slopes)
        known = old.known, old.places
        return self._advanced(old.pivots, old.traits, known, tangents, limits, round_index)

    def _advanced(
        self,
        pivots: Array,
        traits: Array,
        known: Arrays,
        tangents: Arrays | None,
        limits: Array,
        round_index: int,
    ) -> tuple[Bounds, Brackets]:
        xp, now = self._xp, round_of(round_index, self._relative_error, self._table.n_rows)
        errors = xp.take(self._absolute_errors, pivots)
        limits = xp.take(limits, pivots) + errors
        lower, upper, rows, kept, slopes = kernels.tighten(
            known[0], tangents, pivots, traits, limits, self._norms, now, known[1]
        )
        bounds = Bounds(pivots, lower - errors, upper * (1 + self._relative_error) + errors)
        fields: Arrays = (*bounds, traits)
        if rows.shape[0] < pivots.shape[0]:
            fields = tuple(xp.take(field, rows, axis=0) for field in fields)
        return bounds, Brackets(*fields, slopes, arange(rows.shape[0], rows), kept)  # type: ignore[call-arg]
