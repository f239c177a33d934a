"""The whole robust fit: learn the pattern, clean the table by it, and take ordinary PCA of that."""

from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.batches import by_rows
from sharpel_gpu._execution.table import Arrays, Block, LocalTable, Table, row_weights
from sharpel_gpu._support.arrays import (
    Array,
    DType,
    arange,
    count_true,
    full,
    namespace,
    ones_where,
)
from sharpel_gpu.core.diagnostics import outliers
from sharpel_gpu.core.gaps import cut_off_columns
from sharpel_gpu.core.linalg.axes import Axes, column_squares, principal_axes
from sharpel_gpu.core.linalg.basis import completed, oriented
from sharpel_gpu.core.model import Model, Pattern, RobustModel, Spectrum
from sharpel_gpu.core.robust import maps, rows
from sharpel_gpu.core.robust.calibration import EXACT, Subspace, calibrate
from sharpel_gpu.core.robust.cells import pair_products
from sharpel_gpu.core.robust.pattern import Learned, Lesson, learn
from sharpel_gpu.core.stats.columns import shifted

#: How many stages `advance` is told of.
STAGES = 3

_TOLERANCE = 1e-6
# A scree plot shows this many directions beyond the components.
_BEYOND = 8
_FIRST_GUESS_FOR_A_SHARE = 16
# In a pattern's units: a column that varies less is constant.
_CONSTANT = 1e-12
# So few rows often have a part that fits far better than the rest, by chance.
_FEW_ROWS = 9.5


class Fit(NamedTuple):
    """A finished fit, and what the user may need to be told of it."""

    model: RobustModel
    flagged_share: float  # of the training rows
    cut_off: Array  # (m,) bool, from `cut_off_columns`
    has_judged_few: bool  # whether something was left out on the word of very few rows
    rank: int  # of the cleaned table, if that is below k; else k


class _Cleaned(NamedTuple):
    """The regular rows, with expected values for their untrusted cells, in the pattern's units."""

    table: Table
    total: float  # of its weights
    mean: Array  # (m,)
    variances: Array  # (m,)
    unseen: Array  # (m,): the variance that the expected values lack
    unbiased: float  # n / (n − 1)


def _cleaned_block(block: Block, pattern: Pattern, limits: rows.Limits) -> Block:
    def remake(_: Array, found: maps.Examined) -> Arrays:
        measures = rows.measured(found.verdict, found.cells.observed)
        return found.cleaned(), rows.regular(measures, limits)

    return maps.remade(block, pattern, remake)


def _totals(block: Block) -> Arrays:
    xp, weights = namespace(block.columns), row_weights(block)
    return block.columns @ weights, xp.sum(weights), xp.sum(ones_where(weights > 0, weights))


def _squares_about(block: Block, mean: Array, total: float) -> Arrays:
    return column_squares(Block(shifted(block, mean).columns, row_weights(block) / total))


def _stretched(block: Block, mean: Array, stretch: Array, total: float) -> Block:
    return Block(shifted(block, mean).columns * stretch[:, None], row_weights(block) / total)


def _cleaned(table: Table, learned: Learned, found: maps.Examined) -> tuple[_Cleaned, Array]:
    """Clean a table whose sample was examined as `found`. Also return the sample's kept rows."""
    xp, pattern, verdict = namespace(learned.rows), learned.pattern, found.verdict
    measures = rows.measured(verdict, found.cells.observed)
    limits = rows.limits_from(
        verdict, measures, learned.counted, learned.kept, grouped=learned.grouped
    )
    kept = rows.regular(measures, limits)
    if not float(kept @ learned.counted):
        raise ValueError(
            "No row of X is regular beside the others, so there is no pattern to fit. Check the "
            "input, or give more rows."
        )
    weights = learned.weights * kept
    if learned.is_whole:
        table = LocalTable.from_rows(found.cleaned(), weights)
    else:
        table = table.map(_cleaned_block, pattern, limits, has_weights=True)
    sums, total, n_kept = table.sum(_totals)
    mean, n_rows = sums / total, max(float(total), float(n_kept))

    replaced = (1 - verdict.trusted) * (weights / xp.sum(weights))[:, None]
    unseen = xp.sum((verdict.covariances.T @ replaced) * pair_products(pattern.loadings), axis=0)
    unseen = unseen + xp.sum(replaced, axis=0) * pattern.noise**2
    variances = table.sum(_squares_about, mean, float(total))[0]
    unseen = unseen * ones_where(variances > _CONSTANT**2, unseen)
    return _Cleaned(table, float(total), mean, variances, unseen, n_rows / max(n_rows - 1, 1)), kept


def _scales(cleaned: _Cleaned, center: Array, unit: Array, precision: float) -> Array:
    """Return the columns' standard deviations, without blowing up the rounding of constants."""
    xp = namespace(center)
    deviations = xp.sqrt((cleaned.variances + cleaned.unseen) * cleaned.unbiased) * unit
    flat = outliers.is_rounding(deviations, center, precision) | (deviations < _CONSTANT * unit)
    return xp.where(flat, outliers.scale_of_rounding(deviations), deviations)


def _ranked(table: Table, count: int, unseen: Array) -> Axes:
    """Find axes, give them back their part of the `unseen` variances, and sort them again."""
    xp = namespace(unseen)
    directions, variances = principal_axes(table, count, _TOLERANCE, _BEYOND + 4)
    if (lacking := count - variances.shape[0]) > 0:
        directions = completed(directions, count)
        variances = xp.concat([variances, full((lacking,), 0.0, variances)])
    variances = variances + (directions * directions) @ unseen
    # The rough directions after the wanted ones stay after them.
    later = ones_where(arange(variances.shape[0], unseen) >= count, unseen)
    order = xp.argsort(later * 2 * xp.max(variances) - variances)
    return Axes(xp.take(directions, order, axis=0), xp.take(variances, order))


def _enough_for(
    share: float, table: Table, unseen: Array, whole: float, most: int
) -> tuple[Axes, int]:
    """Find the fewest axes that explain more than `share` of the `whole` variance."""
    xp, count = namespace(unseen), min(_FIRST_GUESS_FOR_A_SHARE, most)
    while True:
        axes = _ranked(table, count, unseen)
        short = count_true(xp.cumulative_sum(axes.squares[:count]) < share * whole)
        if short < count or count == most:
            return axes, min(short + 1, most)
        count = min(4 * count, most)


def _flagged_share(learned: Learned, found: maps.Examined, model: Model) -> float:
    cutoffs = outliers.cutoffs_at(model, outliers.LEVEL)
    (distances,) = by_rows(
        lambda rows, some: (maps.distances_from(rows, some, model, learned.pattern, cutoffs[1]),),
        learned.rows,
        found,
    )
    flagged = ones_where((distances[:, 0] > cutoffs[0]) | (distances[:, 1] > cutoffs[1]), distances)
    return float(flagged @ learned.weights / namespace(flagged).sum(learned.weights))


def fit_model(
    lesson: Lesson, wanted: int | float | str | None, dtype: DType, advance: Callable[[float], None]
) -> Fit:
    """Fit a count of components, a share of the variance, "auto", or None for all.

    The columns are scaled unless the lesson calls them comparable.
    """
    learned = learn(lesson, wanted if isinstance(wanted, int) else None)
    xp, pattern = namespace(learned.rows), learned.pattern
    advance(1)
    found = maps.examine(learned.rows, pattern)
    cleaned, kept = _cleaned(lesson.table, learned, found)
    advance(2)

    center = pattern.center + cleaned.mean * pattern.unit
    scale = (
        xp.ones_like(center)
        if lesson.comparable
        else _scales(cleaned, center, pattern.unit, lesson.precision)
    )
    # In shares of the largest column, so that squares neither overflow nor vanish.
    stretch = pattern.unit / scale
    size = float(xp.max(stretch))
    relative = stretch / size
    table = cleaned.table.map(_stretched, cleaned.mean, relative, cleaned.total)
    unseen = cleaned.unseen * relative**2
    cleaned = cleaned._replace(table=table)
    whole = float(xp.sum(cleaned.variances * relative**2 + unseen))
    most = max(1, min(lesson.table.n_rows - 1, table.n_columns))
    if isinstance(wanted, float):
        axes, count = _enough_for(wanted, table, unseen, whole, most)
    else:
        count = wanted if isinstance(wanted, int) else pattern.loadings.shape[0] if wanted else most
        axes = _ranked(table, count, unseen)
    components = xp.astype(oriented(xp.astype(axes.directions[:count, :], dtype)), center.dtype)

    rounding = outliers.rounding_of(cleaned.variances, center / scale, lesson.precision)
    noise = xp.abs(components) @ (EXACT * relative + rounding.share * rounding.offsets / size)
    is_real = axes.squares[:count] > noise**2
    variances = axes.squares[:count] * ones_where(is_real, noise)
    shares = axes.squares[: min(count + _BEYOND, most, axes.squares.shape[0])] / (whole or 1.0)
    model = RobustModel(
        components=xp.astype(components, dtype),
        center=xp.astype(center, dtype),
        scale=xp.astype(scale, dtype),
        calibration=calibrate(
            learned, found, kept, Subspace(components, cleaned.mean, stretch), rounding
        ),
        pattern=pattern,
        explained_variance=xp.astype(variances * (cleaned.unbiased * size) * size, dtype),
        explained_variance_ratio=xp.astype(shares[:count], dtype),
        n_iter=learned.n_rounds,
        spectrum=Spectrum(shares),
    )
    left_out = (
        found.cells.observed
        * learned.weights[:, None]
        * (1 - found.verdict.trusted * kept[:, None])
    )
    has_judged_few = float(xp.sum(learned.counted)) < _FEW_ROWS and float(xp.max(left_out)) > 0
    return Fit(
        model,
        _flagged_share(learned, found, model),
        cut_off_columns(learned.rows),
        has_judged_few,
        count_true(is_real),
    )
