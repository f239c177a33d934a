"""Fit a pattern to a sample: judge cells and rows, refit to those that pass, and repeat.

Each refit is a step of the EM algorithm for factor analysis, with the parameter expansion of Liu,
Rubin and Wu. The weighting of cells and rows follows MacroPCA and cellPCA; see docs/robust.md.
"""

from typing import NamedTuple

from sharpel_gpu._support.arrays import Array, device_of, full, namespace, or_one, transposed
from sharpel_gpu.core.model import Pattern
from sharpel_gpu.core.robust import rows
from sharpel_gpu.core.robust.cells import (
    Cells,
    Verdict,
    first_trust,
    inverses,
    judge,
    pair_products,
    times_matrices,
)
from sharpel_gpu.core.robust.spread import at_least, at_most, best_share, ones_where, scales

# A column needs this many more cells than factors to get loadings.
_SPARE_CELLS = 4
# No column's noise falls below this share of what the other columns leave unexplained in it. Else
# a factor could become that column, and swallow its wrong cells.
_LEAST_OWN_SHARE = 0.1
# Trust changes little from round to round, and the next round goes on where this one stops.
_STEPS_A_ROUND = 3


class Sample(NamedTuple):
    """Rows in memory, in robust units about their medians."""

    cells: Cells
    weights: Array  # (n,), counts of rows
    least_noise: Array  # (m,)


class State(NamedTuple):
    """A pattern in the sample's units, and the cells and rows that it was fitted to."""

    pattern: Pattern
    trusted: Array  # (n, m), ones and zeros
    kept: Array  # (n,), ones and zeros


def _regressed(
    sample: Sample, verdict: Verdict, kept: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Regress each column's trusted cells on the factors, which are then made standard again.

    Returns the intercepts, the loadings, and the weight of the cells behind each column.
    """
    xp = namespace(noise)
    weights = sample.weights * kept
    factors, total = transposed(verdict.factors), or_one(xp.sum(weights))
    size = factors.shape[0]
    identity = xp.eye(size, dtype=noise.dtype, device=device_of(noise))
    moments = (pair_products(factors) + verdict.covariances.T) * weights

    present = verdict.trusted * sample.cells.values
    counts = weights @ verdict.trusted
    factor_means = (factors * weights) @ verdict.trusted / or_one(counts)
    means = weights @ present / or_one(counts)
    # The ridge is a standard normal prior on the loadings.
    scatter = moments @ verdict.trusted - pair_products(factor_means) * counts
    scatter = scatter + xp.reshape(identity, (-1, 1)) * (noise * noise + 1e-13 * counts)
    crossed = (factors * weights) @ present - factor_means * (means * counts)
    loadings = times_matrices(inverses(scatter), crossed)
    loadings = loadings * ones_where(
        counts >= xp.minimum(size + _SPARE_CELLS + 0 * total, total / 2), noise
    )

    mean = factors @ weights / total
    intercepts = means + xp.sum((mean[:, None] - factor_means) * loadings, axis=0)
    covariance = xp.reshape(xp.sum(moments, axis=1), (size, size)) / total - mean[:, None] * mean
    variances, axes = xp.linalg.eigh(covariance)
    loadings = (axes * xp.sqrt(at_least(variances, 0.0))).T @ loadings
    # Principal axes, since rows are called extreme by their distance along each.
    return intercepts, xp.linalg.eigh(loadings @ loadings.T)[1].T @ loadings, counts


def prediction_errors(pattern: Pattern) -> Array:
    """Return the error with which the other cells of a complete row predict each; shape (m,)."""
    xp, loadings, noise = namespace(pattern.noise), pattern.loadings, pattern.noise
    relative = loadings / noise
    identity = xp.eye(relative.shape[0], dtype=noise.dtype, device=device_of(noise))
    covariance = inverses(xp.reshape(relative @ relative.T + identity, (-1, 1)))
    leverages = xp.sum(relative * (xp.reshape(covariance, identity.shape) @ relative), axis=0)
    return noise / xp.sqrt(at_least(1 - leverages, 1e-3))


def _pattern(sample: Sample, kept: Array, fit: tuple[Array, Array, Array], noise: Array) -> Pattern:
    xp, (intercepts, loadings, counts) = namespace(noise), fit
    total, size = float(xp.sum(sample.weights * kept)), loadings.shape[0]
    thin = counts < min(size + _SPARE_CELLS, total / 2)
    noise = xp.maximum(xp.maximum(noise, sample.least_noise), ones_where(thin, noise))
    pattern = Pattern(intercepts, xp.ones_like(noise), loadings, noise, max(total, 1.0))
    least = _LEAST_OWN_SHARE**0.5 * prediction_errors(pattern)
    return pattern._replace(noise=xp.maximum(noise, least))


def _column_scales(sample: Sample, residuals: Array, kept: Array) -> Array:
    xp = namespace(residuals)
    return scales(
        xp.abs(transposed(residuals)), transposed(sample.cells.observed) * (sample.weights * kept)
    )


def begun(sample: Sample, factors: Array, kept: Array) -> State:
    """Start from rough factors, shape (n, q), and the rows that they suit."""
    xp, (values, observed) = namespace(factors), sample.cells
    trusted = first_trust(sample.cells)
    exact = full((factors.shape[0], factors.shape[1] ** 2), 0.0, factors)
    fit = _regressed(
        sample, Verdict(trusted, values, factors, exact), kept, 0.1 + 0 * sample.least_noise
    )
    plain = Pattern(fit[0], xp.ones_like(fit[0]), fit[1], full(fit[0].shape, 0.3, factors), 1e9)
    verdict = judge(Cells((values - fit[0]) * observed, observed), plain, trusted, steps=0)
    noise = _column_scales(sample, verdict.residuals, kept) * plain.noise
    return State(_pattern(sample, kept, fit, noise), trusted, kept)


def judged(sample: Sample, state: State) -> Verdict:
    """Judge the sample's cells by the state's pattern, starting from its trust."""
    values, observed = sample.cells
    cells = Cells((values - state.pattern.center) * observed, observed)
    fitted = state.kept * at_most(sample.weights, 1.0)
    return judge(cells, state.pattern, state.trusted, fitted, _STEPS_A_ROUND)


def advanced(sample: Sample, state: State, share: float | None = None) -> tuple[State, Array]:
    """Take one round. With `share`, keep only that share of the rows, the best ones.

    Also returns the noise that was measured, before any floor; shape (m,).
    """
    verdict = judged(sample, state)
    misfit = rows.misfits(verdict, sample.cells.observed)
    limits = rows.limits_from(misfit, verdict.factors, sample.weights, state.kept)
    if share is None:
        kept = rows.regular(misfit, verdict.factors, limits)
    else:
        central = rows.is_central(verdict.factors, limits)
        kept = best_share(misfit[0, :] + 1e3 * (1 - central), sample.weights, share) * central
    if float(namespace(kept).sum(kept * sample.weights)) == 0:
        kept = state.kept
    noise = state.pattern.noise * _column_scales(sample, verdict.residuals, kept)
    fit = _regressed(sample, verdict, kept, state.pattern.noise)
    return State(_pattern(sample, kept, fit, noise), verdict.trusted, kept), noise
