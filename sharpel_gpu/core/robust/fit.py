"""The whole robust fit: fit a factor model, clean the table by it, and take ordinary PCA."""

from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.batches import by_rows
from sharpel_gpu._execution.table import Arrays, Block, LocalTable
from sharpel_gpu._support.arrays import Array, DType, count_true, namespace, ones_where
from sharpel_gpu.core.diagnostics import outliers
from sharpel_gpu.core.gaps import cut_off_columns
from sharpel_gpu.core.linalg.basis import oriented
from sharpel_gpu.core.model import FactorModel, RobustModel, Spectrum
from sharpel_gpu.core.robust import components as pca
from sharpel_gpu.core.robust import maps, row_outliers
from sharpel_gpu.core.robust.calibration import EXACT, FittedSubspace, calibrate
from sharpel_gpu.core.robust.cells.fit import fit_cells
from sharpel_gpu.core.robust.e_step import covariances_of, posterior_of
from sharpel_gpu.core.robust.factor_fit import fit_factors
from sharpel_gpu.core.robust.m_step import pair_products
from sharpel_gpu.core.robust.row_outliers import RowLimits
from sharpel_gpu.core.robust.sample import DrawnRows, FitProblem, draw_rows
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.kernels.posterior.records import Posterior

#: How many stages `advance` is told of.
STAGES = 3


class RobustFit(NamedTuple):
    """A finished fit, and what the user may need to be told of it."""

    model: RobustModel
    flagged_share: float  # of the training rows
    cut_off: Array  # (m,) bool, from `cut_off_columns`
    has_judged_few: bool  # whether something was left out on the word of very few rows
    rank: int  # of the cleaned table, if that is below k; else k
    converged: bool
    mixed_units: Array  # (m,) bool


def _in_units(rows: Array, posterior: Posterior, model: FactorModel) -> Array:
    cleaned = namespace(rows).where(posterior.trusted, rows, posterior.predictions)
    return (cleaned - model.center) / model.unit


def _cleaned_block(block: Block, model: FactorModel, limits: RowLimits) -> Block:
    def clean(rows: Array) -> Arrays:
        posterior = posterior_of(rows, model)
        observed = ones_where(~namespace(rows).isnan(rows), rows)
        statistics = row_outliers.row_statistics(posterior, observed)
        return _in_units(rows, posterior, model), row_outliers.is_regular(statistics, limits)

    return maps.remade(block, clean)


def _unseen_variances(posterior: Posterior, weights: Array, model: FactorModel) -> Array:
    """Return the mean of l_jᵀ·A·l_j + σ_j² over the cells that predictions have replaced."""
    xp = namespace(weights)
    replaced = ones_where(~posterior.trusted, weights) * (weights / xp.sum(weights))[:, None]
    of_factors = (covariances_of(posterior).T @ replaced) * pair_products(model.loadings)
    return xp.sum(of_factors, axis=0) + xp.sum(replaced, axis=0) * model.noise**2


def _flagged_share(drawn: DrawnRows, model: RobustModel) -> float:
    cutoffs = outliers.cutoffs_at(model, outliers.LEVEL)
    (distances,) = by_rows(lambda rows: (maps.distances_of(rows, model, cutoffs[1]),), drawn.rows)
    flagged = ones_where((distances[:, 0] > cutoffs[0]) | (distances[:, 1] > cutoffs[1]), distances)
    return float(flagged @ drawn.weights / namespace(flagged).sum(drawn.weights))


def fit_model(
    problem: FitProblem,
    wanted: int | float | str | None,
    dtype: DType,
    advance: Callable[[float], None],
) -> RobustFit:
    """Fit a count of components, a share of the variance, "auto", or None for all.

    The columns are scaled unless the problem calls them comparable.
    """
    drawn = draw_rows(problem)
    fit = fit_factors(problem, drawn, wanted if isinstance(wanted, int) else None)
    xp, factors = namespace(drawn.rows), fit.model
    cells = fit_cells(drawn)
    advance(1)
    posterior, observed = (
        posterior_of(drawn.rows, factors),
        ones_where(~xp.isnan(drawn.rows), drawn.rows),
    )
    statistics = row_outliers.row_statistics(posterior, observed)
    limits = row_outliers.row_limits(
        posterior, statistics, drawn.counted, fit.kept, grouped=fit.grouped
    )
    kept = row_outliers.is_regular(statistics, limits)
    if not float(kept @ drawn.counted):
        raise ValueError(
            "No row of X is regular beside the others, so there is no pattern to fit. Check the "
            "input, or give more rows."
        )
    sample = _in_units(drawn.rows, posterior, factors)
    if drawn.is_whole:
        table = LocalTable.from_rows(sample, drawn.weights * kept)
    else:
        table = problem.table.map(_cleaned_block, factors, limits, has_weights=True)
    cleaned = pca.measured(table, _unseen_variances(posterior, drawn.weights * kept, factors))
    advance(2)

    center = factors.center + cleaned.mean * factors.unit
    scale = xp.ones_like(center)
    if not problem.comparable:
        scale = pca.standard_deviations(cleaned, center, factors.unit, problem.precision)
    stretch = factors.unit / scale
    # In shares of the largest column, so that squares neither overflow nor vanish.
    size, most = float(xp.max(stretch)), max(1, min(table.n_rows - 1, table.n_columns))
    if not isinstance(wanted, int | float):
        wanted = factors.loadings.shape[0] if wanted else most
    axes, count, whole = pca.axes_for(wanted, most, cleaned, stretch / size)
    components = xp.astype(oriented(xp.astype(axes.directions[:count, :], dtype)), center.dtype)

    rounding = outliers.rounding_of(cleaned.variances, center / scale, problem.precision)
    noise = xp.abs(components) @ (EXACT * stretch + rounding.share * rounding.offsets) / size
    is_real = axes.squares[:count] > noise**2
    variances = axes.squares[:count] * ones_where(is_real, noise)
    shares = axes.squares[: min(count + pca.BEYOND, most, axes.squares.shape[0])] / (whole or 1.0)
    subspace = FittedSubspace(components, cleaned.mean, stretch)
    failed = observed - ones_where(posterior.trusted, observed)
    model = RobustModel(
        components=xp.astype(components, dtype),
        center=xp.astype(center, dtype),
        scale=xp.astype(scale, dtype),
        calibration=calibrate(drawn, fit, sample, observed, failed, kept, subspace, rounding),
        factors=factors,
        explained_variance=xp.astype(variances * (cleaned.unbiased * size) * size, dtype),
        explained_variance_ratio=xp.astype(shares[:count], dtype),
        n_iter=fit.n_iter,
        spectrum=Spectrum(shares),
        cells=cells.model,
    )
    left_out = drawn.weights * (xp.max(failed, axis=1) + 1 - kept)
    has_judged_few = (
        float(xp.sum(drawn.counted)) < SETTINGS.few_rows and float(xp.max(left_out)) > 0
    )
    return RobustFit(
        model,
        _flagged_share(drawn, model),
        cut_off_columns(drawn.rows),
        has_judged_few,
        count_true(is_real),
        fit.converged,
        cells.mixed_units,
    )
