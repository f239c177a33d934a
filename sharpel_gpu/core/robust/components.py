"""Ordinary PCA of a table's regular rows, with predictions in its gaps and untrusted cells."""

from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, Table, row_weights, side_by_side
from sharpel_gpu._support.arrays import (
    Array,
    DType,
    arange,
    count_true,
    full,
    namespace,
    ones_where,
    or_one,
    to_floats,
)
from sharpel_gpu.core.diagnostics import outliers
from sharpel_gpu.core.linalg.axes import (
    Axes,
    has_small_scatter,
    principal_axes,
    scaled_offsets,
    squares_about,
)
from sharpel_gpu.core.linalg.basis import completed, oriented
from sharpel_gpu.core.model import Rounding
from sharpel_gpu.core.robust.calibration import EXACT
from sharpel_gpu.core.robust.sample import FitProblem

_TOLERANCE = 1e-6
# A scree plot shows this many directions beyond the components.
_BEYOND = 8
_FIRST_GUESS_FOR_A_SHARE = 16
# In robust units: a column that varies less is constant.
_CONSTANT = 1e-12


class CleanedTable(NamedTuple):
    """The regular rows and their moments, in robust units."""

    table: Table
    total: float  # of its weights
    mean: Array  # (m,)
    variances: Array  # (m,)
    unseen: Array  # (m,): the variance that the predictions lack
    unbiased: float  # n / (n − 1)


def _moments(block: Block) -> Arrays:
    """Return a block's weight, its rows that have any, and its columns' means and variances."""
    xp, weights = namespace(block.columns), row_weights(block)
    total, count = xp.sum(weights), xp.sum(ones_where(weights > 0, weights))
    shares = weights / or_one(total)
    mean = block.columns @ shares
    variances = squares_about(block.columns, mean[:, None], shares)
    return total[None], count[None], mean[:, None], variances[:, None]


def measured(table: Table, unseen: Array) -> CleanedTable:
    """Find the moments of a cleaned table, in one pass (Chan, Golub and LeVeque, 1979)."""
    xp, (totals, counts, means, within) = namespace(unseen), side_by_side(table.collect(_moments))
    total, count = to_floats(xp.sum(totals), xp.sum(counts))
    mean, n_rows = means @ (totals / total), max(total, count)
    variances = (within + (means - mean[:, None]) ** 2) @ (totals / total)
    unseen = unseen * ones_where(variances > _CONSTANT**2, unseen)
    return CleanedTable(table, total, mean, variances, unseen, n_rows / max(n_rows - 1, 1))


def _standard_deviations(
    cleaned: CleanedTable, lost: Array, center: Array, unit: Array, precision: float
) -> Array:
    """Return the columns' scales in the data's units, without blowing up rounding in constants."""
    xp = namespace(center)
    deviations = xp.sqrt((cleaned.variances + cleaned.unseen + lost) * cleaned.unbiased) * unit
    flat = outliers.is_rounding(deviations, center, precision) | (deviations < _CONSTANT * unit)
    return xp.where(flat, outliers.scale_of_rounding(deviations), deviations)


def _stretched(block: Block, mean: Array, stretch: Array, total: float) -> Block:
    roots = namespace(mean).sqrt(row_weights(block) / total)
    return Block(scaled_offsets(block.columns.T, mean, stretch, roots[:, None]).T)


def _ranked(cleaned: CleanedTable, stretch: Array, count: int, unseen: Array) -> Axes:
    """Find axes, give them back their part of the `unseen` variances, and sort them again."""
    xp, mapping = namespace(unseen), (_stretched, cleaned.mean, stretch, cleaned.total)
    directions, variances = principal_axes(cleaned.table, count, _TOLERANCE, _BEYOND + 4, mapping)
    if (lacking := count - variances.shape[0]) > 0:
        directions = completed(directions, count)
        variances = xp.concat([variances, full((lacking,), 0.0, variances)])
    variances = variances + (directions * directions) @ unseen
    # The rough directions after the wanted ones stay after them.
    later = ones_where(arange(variances.shape[0], unseen) >= count, unseen)
    order = xp.argsort(later * 2 * xp.max(variances) - variances)
    return Axes(xp.take(directions, order, axis=0), xp.take(variances, order))


def _axes_for(
    wanted: int | float, most: int, cleaned: CleanedTable, stretch: Array
) -> tuple[Axes, int, float]:
    """Find a count of axes, or the fewest that explain more than a share of the variance.

    The columns are multiplied by `stretch` first. Also returns the count and the whole variance.
    """
    xp, unseen = namespace(stretch), cleaned.unseen * stretch**2
    whole = float(xp.sum(cleaned.variances * stretch**2 + unseen))
    if isinstance(wanted, int):
        return _ranked(cleaned, stretch, wanted, unseen), wanted, whole
    # A narrow table gives all its axes at the cost of one.
    gives_all = has_small_scatter(cleaned.table.n_rows, cleaned.table.n_columns, 0)
    count = most if gives_all else min(_FIRST_GUESS_FOR_A_SHARE, most)
    while True:
        axes = _ranked(cleaned, stretch, count, unseen)
        short = count_true(xp.cumulative_sum(axes.squares[:count]) < wanted * whole)
        if short < count or count == most:
            return axes, min(short + 1, most), whole
        count = min(4 * count, most)


class Components(NamedTuple):
    """Ordinary PCA of a cleaned table, in the data's units and the widest float."""

    components: Array  # (k, m), as the model's dtype holds them
    center: Array  # (m,)
    scale: Array  # (m,)
    variances: Array  # (k,)
    shares: Array  # of the variance: of the components, and of some directions after them
    rank: int  # if that is below k; else k
    rounding: Rounding


def principal_components(
    cleaned: CleanedTable,
    units: tuple[Array, Array],
    lost: Array,
    wanted: int | float,
    problem: FitProblem,
    dtype: DType,
) -> Components:
    """Find a count of components, or a share of the variance.

    `units` are the table's origin and unit. A column's scale includes the variance that it has
    `lost`, or a sparse column would be scaled by its zeros alone.
    """
    xp, (origin, unit) = namespace(cleaned.mean), units
    center = origin + cleaned.mean * unit
    scale = xp.ones_like(center)
    if not problem.comparable:
        scale = _standard_deviations(cleaned, lost, center, unit, problem.precision)
    stretch, most = unit / scale, max(1, min(cleaned.table.n_rows - 1, cleaned.table.n_columns))
    # In shares of the largest column, so that squares neither overflow nor vanish.
    size = float(xp.max(stretch))
    axes, count, whole = _axes_for(wanted, most, cleaned, stretch / size)
    components = xp.astype(oriented(xp.astype(axes.directions[:count, :], dtype)), center.dtype)
    rounding = outliers.rounding_of(cleaned.variances, center / scale, problem.precision)
    noise = xp.abs(components) @ (EXACT * stretch + rounding.share * rounding.offsets) / size
    is_real = axes.squares[:count] > noise**2
    variances = axes.squares[:count] * ones_where(is_real, noise) * (cleaned.unbiased * size) * size
    shares = axes.squares[: min(count + _BEYOND, most, axes.squares.shape[0])] / (whole or 1.0)
    return Components(components, center, scale, variances, shares, count_true(is_real), rounding)
