"""The whole robust fit: learn the pattern, clean the table by it, and take ordinary PCA of that."""

from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, LocalTable, Table, row_weights
from sharpel_gpu._support.arrays import Array, DType, arange, full, namespace, transposed
from sharpel_gpu.core import outliers
from sharpel_gpu.core.model import Pattern, RobustModel, Spectrum
from sharpel_gpu.core.outliers import is_rounding
from sharpel_gpu.core.robust import maps, rows
from sharpel_gpu.core.robust.axes import Axes, column_squares, principal_axes
from sharpel_gpu.core.robust.calibration import calibrate
from sharpel_gpu.core.robust.cells import pair_products
from sharpel_gpu.core.robust.pattern import Learned, Lesson, learn
from sharpel_gpu.core.robust.spread import ones_where
from sharpel_gpu.core.sharpel.deflation import completed
from sharpel_gpu.core.sharpel.line import oriented

#: How many stages `advance` is told of.
STAGES = 3

_TOLERANCE = 1e-6
# A scree plot shows this many directions beyond the components.
_BEYOND = 8
_FIRST_GUESS_FOR_A_SHARE = 16


class Fit(NamedTuple):
    """A finished fit, and what the user may need to be told of it."""

    model: RobustModel
    flagged_share: float  # of the training rows
    rank: int  # of the cleaned table, if that is below k; else k


def _kept(found: maps.Examined, limits: rows.Limits) -> Array:
    observed = found.cells.observed
    regular = rows.regular(rows.misfits(found.verdict, observed), found.verdict.factors, limits)
    return regular * namespace(observed).max(observed, axis=1)


def _cleaned(block: Block, pattern: Pattern, limits: rows.Limits) -> Block:
    found = maps.examine(transposed(block.columns), pattern)
    kept = _kept(found, limits)
    return Block(transposed(found.cleaned()) * kept, row_weights(block) * kept)


def _totals(block: Block) -> Arrays:
    xp, weights = namespace(block.columns), row_weights(block)
    return block.columns @ weights, xp.sum(weights), xp.sum(ones_where(weights > 0, weights))


def _centered(block: Block, mean: Array, stretch: Array, total: float) -> Block:
    return Block((block.columns - mean[:, None]) * stretch[:, None], row_weights(block) / total)


def _stretched(block: Block, stretch: Array) -> Block:
    return Block(block.columns * stretch[:, None], block.weights)


def _unseen_variances(learned: Learned, found: maps.Examined, kept: Array) -> Array:
    """Return the variance that each column loses where expected values stand for its cells."""
    xp, pattern, weights = namespace(kept), learned.pattern, learned.weights * kept
    replaced = (1 - found.verdict.trusted) * (weights / xp.sum(weights))[:, None]
    in_factors = xp.sum(
        (found.verdict.covariances.T @ replaced) * pair_products(pattern.loadings), axis=0
    )
    return in_factors + xp.sum(replaced, axis=0) * pattern.noise**2


def _ranked(table: Table, count: int, unseen: Array) -> Axes:
    """Find axes, give them back their part of the `unseen` variances, and sort them again."""
    xp = namespace(unseen)
    directions, variances = principal_axes(table, count, _TOLERANCE, _BEYOND + 4)
    if (lacking := count - variances.shape[0]) > 0:
        directions = completed(directions, count)
        variances = xp.concat([variances, full((lacking,), 0.0, variances)])
    variances = variances + (directions * directions) @ unseen
    # The rough directions after the wanted ones stay after them.
    order = xp.argsort(
        -variances
        + ones_where(arange(variances.shape[0], unseen) >= count, unseen) * (2 * xp.max(variances))
    )
    return Axes(xp.take(directions, order, axis=0), xp.take(variances, order))


def _enough_for(
    share: float, table: Table, unseen: Array, whole: float, most: int
) -> tuple[Axes, int]:
    """Find the fewest axes that explain more than `share` of the `whole` variance."""
    xp, count = namespace(unseen), min(_FIRST_GUESS_FOR_A_SHARE, most)
    while True:
        axes = _ranked(table, count, unseen)
        short = int(
            xp.sum(xp.astype(xp.cumulative_sum(axes.squares[:count]) <= share * whole, xp.int64))
        )
        if short < count or count == most:
            return axes, min(short + 1, most) if whole else 1
        count = min(4 * count, most)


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
    misfits = rows.misfits(found.verdict, found.cells.observed)
    limits = rows.limits_from(misfits, found.verdict.factors, learned.counted, learned.kept)
    kept = _kept(found, limits)
    if learned.is_whole:
        table: Table = LocalTable.from_rows(found.cleaned(), learned.weights * kept)
    else:
        table = lesson.table.map(_cleaned, pattern, limits, has_weights=True)
    sums, total, n_kept = table.sum(_totals)
    mean, n_rows = sums / total, max(float(total), float(n_kept))
    table = table.map(_centered, mean, xp.ones_like(mean), float(total))
    advance(2)

    unbiased = n_rows / max(n_rows - 1, 1)
    unseen = _unseen_variances(learned, found, kept)
    center, variances = pattern.center + mean * pattern.unit, table.sum(column_squares)[0]
    flat = is_rounding(xp.sqrt(variances) * pattern.unit, center, lesson.precision) | (
        variances < 1e-24
    )
    unseen = unseen * ones_where(~flat, unseen)
    scale = xp.ones_like(center)
    if not lesson.comparable:
        scale = xp.where(
            flat,
            xp.maximum(scale, xp.abs(center) * ones_where(variances > 1e-40, scale)),
            xp.sqrt((variances + unseen) * unbiased) * pattern.unit,
        )
    # In shares of the largest column, so that squares neither overflow nor vanish.
    stretch = pattern.unit / scale
    size = float(xp.max(stretch))
    relative = stretch / size
    table, unseen = table.map(_stretched, relative), unseen * relative**2
    whole = float(xp.sum(variances * relative**2 + unseen))

    most = max(1, min(lesson.table.n_rows - 1, table.n_columns))
    if isinstance(wanted, float):
        axes, count = _enough_for(wanted, table, unseen, whole, most)
    else:
        count = (
            most
            if wanted is None
            else pattern.loadings.shape[0]
            if wanted == "auto"
            else int(wanted)
        )
        axes = _ranked(table, count, unseen)
    components = xp.astype(oriented(xp.astype(axes.directions[:count, :], dtype)), mean.dtype)
    shares = axes.squares[: min(count + _BEYOND, most)] / (whole or 1.0)

    rounding = outliers.rounding_of(variances, center / scale, lesson.precision)
    model = RobustModel(
        components=xp.astype(components, dtype),
        center=xp.astype(center, dtype),
        scale=xp.astype(scale, dtype),
        calibration=calibrate(learned, found, kept, (components, mean, stretch), rounding),
        pattern=pattern,
        explained_variance=xp.astype(axes.squares[:count] * (unbiased * size) * size, dtype),
        explained_variance_ratio=xp.astype(shares[:count], dtype),
        n_iter=learned.n_rounds,
        spectrum=Spectrum(shares),
    )
    cutoffs = model.calibration.score_cutoff, model.calibration.orthogonal_cutoff
    distances = maps.distances_from(learned.rows, found, model, pattern, cutoffs[1])
    flagged = ones_where((distances[:, 0] > cutoffs[0]) | (distances[:, 1] > cutoffs[1]), kept)
    noise = (
        xp.abs(components) @ (relative * (1e-7 + rounding.share * xp.abs(center) / pattern.unit))
    ) ** 2
    rank = int(xp.sum(xp.astype(axes.squares[:count] > noise, xp.int64)))
    return Fit(model, float(flagged @ learned.weights / xp.sum(learned.weights)), rank)
