"""The M-step: regress each column on the factors, and measure what is left.

With the weights w_ij of cells and the posterior moments of the E-step, the loadings solve

    (Σ_i w_ij·E[(t_i − t̄_j)(t_i − t̄_j)ᵀ] + σ_j²·I)·l_j = Σ_i w_ij·(E[t_i] − t̄_j)·z_ij,

where t̄_j is the weighted mean, and the ridge is a standard normal prior (Rubin and Thayer, 1982).
The factors are then made standard again, which is the parameter expansion of Liu, Rubin and Wu
(1998). Cells have Tukey's biweight, as in cellPCA, and the noise is a robust scale of residuals.
"""

from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import (
    Array,
    at_least,
    count_true,
    device_of,
    indices,
    namespace,
    ones_where,
    or_one,
    transposed,
)
from sharpel_gpu.core.model import FactorModel
from sharpel_gpu.core.robust.e_step import prediction_errors
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.robust.standardize import StandardSample
from sharpel_gpu.core.stats.quantiles import scales, sizes_among
from sharpel_gpu.kernels import cellwise
from sharpel_gpu.kernels.posterior.records import Posterior


class Regression(NamedTuple):
    """Each column, regressed on standard factors."""

    intercepts: Array  # (m,)
    loadings: Array  # (q, m)
    thin: Array  # (m,) bool: too few cells for loadings


def pair_products(vectors: Array) -> Array:
    """Return all products of two rows of a (q, c) array; shape (q·q, c)."""
    count, length = vectors.shape
    return namespace(vectors).reshape(vectors[:, None, :] * vectors, (count * count, length))


@cellwise
def _biweights(residuals: Array, trusted: Array, reach: Array) -> Array:
    return ones_where(trusted, reach) * at_least(1 - (residuals / reach) ** 2, 0.0) ** 2


def biweights(posterior: Posterior, scale: Array) -> Array:
    """Weigh the trusted cells by (1 − (r / 4.685·scale)²)², with a scale for each column.

    Else a column's wrong cells could turn its loadings far enough to hide behind.
    """
    return _biweights(posterior.residuals, posterior.trusted, SETTINGS.biweight_reach * scale)


def _symmetric_product(moments: Array, cell_weights: Array, size: int) -> Array:
    """Multiply (q·q, n) moments by (n, m) weights, from one triangle of them."""
    xp, pairs = namespace(moments), [(a, b) for a in range(size) for b in range(a + 1)]
    places = {pair: at for at, (a, b) in enumerate(pairs) for pair in ((a, b), (b, a))}
    triangle = xp.take(moments, indices([a * size + b for a, b in pairs], moments), axis=0)
    order = indices([places[pair] for pair in sorted(places)], moments)
    return xp.take(triangle @ cell_weights, order, axis=0)


def regressed(
    values: Array,
    cell_weights: Array,
    weights: Array,
    factors: Array,
    covariances: Array | None,
    noise: Array,
) -> Regression:
    """Regress (n, m) values on factors of shape (n, q), which have (n, q·q) covariances or none."""
    xp, size = namespace(noise), factors.shape[1]
    factors, total = transposed(factors), or_one(xp.sum(weights))
    identity = xp.eye(size, dtype=noise.dtype, device=device_of(noise))
    moments = pair_products(factors)
    moments = (moments if covariances is None else moments + covariances.T) * weights

    # With a factor that is always one, each table is read once.
    terms = xp.concat([weights[None, :], factors * weights])
    sums, products = terms @ cell_weights, terms @ (cell_weights * values)
    counts = sums[0, :]
    factor_means, means = sums[1:, :] / or_one(counts), products[0, :] / or_one(counts)
    scatter = _symmetric_product(moments, cell_weights, size) - pair_products(factor_means) * counts
    scatter = scatter + xp.reshape(identity, (-1, 1)) * (noise * noise + 1e-13 * counts)
    crossed = products[1:, :] - factor_means * (means * counts)
    thin = (counts < size + SETTINGS.spare_cells) & (counts < total / 2)
    solved = xp.linalg.solve(xp.reshape(scatter.T, (-1, size, size)), crossed.T[:, :, None])
    loadings = solved[:, :, 0].T * ones_where(~thin, noise)

    mean = factors @ weights / total
    intercepts = means + xp.sum((mean[:, None] - factor_means) * loadings, axis=0)
    covariance = xp.reshape(xp.sum(moments, axis=1), (size, size)) / total - mean[:, None] * mean
    variances, axes = xp.linalg.eigh(covariance)
    loadings = (axes * xp.sqrt(at_least(variances, 0.0))).T @ loadings
    # Principal axes, since rows are called extreme by their distance along each.
    return Regression(intercepts, xp.linalg.eigh(loadings @ loadings.T)[1].T @ loadings, thin)


@cellwise
def _sizes(residuals: Array, cells: Array, limit: float) -> Arrays:
    """Return the residuals' sizes, with NaN in the gaps, and a mask of the gross ones."""
    return abs(residuals) + 0 * cells, (abs(cells) > limit) & (abs(residuals) > limit)


def residual_scales(sample: StandardSample, residuals: Array, kept: Array) -> Array:
    """Measure the spread of each column's (n, m) residuals in the kept rows."""
    weights = sample.weights * kept
    sizes, gross = _sizes(residuals, sample.cells, SETTINGS.gross_residual)
    # So many copies of a missing-value code could reach the quantile that scales start from.
    if count_true(gross):
        most = SETTINGS.most_gross_share * (sample.weights @ sample.observed)
        are_codes = sample.weights @ ones_where(gross, weights) < most
        sizes = sizes_among(sizes, ~(gross & are_codes))
    return scales(sizes.T, weights)


def model_of(regression: Regression, noise: Array, n_rows: float) -> FactorModel:
    """Return a regression as a factor model of the standardised cells."""
    ones = namespace(noise).ones_like(noise)
    return FactorModel(
        regression.intercepts, ones, regression.loadings, noise, n_rows, SETTINGS.screen
    )


def floored(
    sample: StandardSample, kept: Array, regression: Regression, noise: Array
) -> FactorModel:
    """Return the model of a regression, with the floors under its noise."""
    xp = namespace(noise)
    noise = xp.maximum(xp.maximum(noise, sample.least_noise), ones_where(regression.thin, noise))
    model = model_of(regression, noise, max(float(sample.weights @ kept), 1.0))
    least = SETTINGS.least_own_share**0.5 * prediction_errors(model)
    return model._replace(noise=xp.maximum(noise, least))
