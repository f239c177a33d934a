"""Fit a pattern to a sample: judge cells and rows, refit to those that pass, and repeat.

Each refit is a step of the EM algorithm for factor analysis, with the parameter expansion of Liu,
Rubin and Wu. The weighting of cells and rows follows MacroPCA and cellPCA; see docs/robust.md.
"""

import math
from typing import NamedTuple

from sharpel_gpu._execution.batches import by_rows
from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import (
    Array,
    at_least,
    device_of,
    full,
    namespace,
    ones_where,
    or_one,
    transposed,
)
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
from sharpel_gpu.core.stats.quantiles import best_share, scales

# A column needs this many more cells than factors to get loadings.
_SPARE_CELLS = 4
# No column's noise falls below this share of what the other columns leave unexplained in it. Else
# a factor could become that column, and swallow its wrong cells.
_LEAST_OWN_SHARE = 0.1
# Tukey's biweight, with which a trusted cell counts for less the worse it fits. Else a column's
# wrong cells could pull its loadings far enough to hide behind.
_BIWEIGHT_REACH = 4.685
# In units: the noise assumed before any is measured, and the cells that the first loadings use.
_FIRST_NOISE, _FIRST_REACH = 0.3, 2.0
# Half of the rows are always kept, and as many more as the factors could fit exactly, up to this.
_MOST_FORCED = 0.85
# A cell this far from both its median and its expected value says nothing of the noise, unless
# such cells are nearly half of their column.
_GROSS, _MOST_CODES = 25.0, 0.44
# Trust changes little from round to round, and the next round goes on where this one stops.
_STEPS_A_ROUND = 3


class Sample(NamedTuple):
    """Rows in memory, in robust units about their medians."""

    cells: Cells
    weights: Array  # (n,), as in `Counts`
    with_copies: Array  # (n,)
    least_noise: Array  # (m,)


class State(NamedTuple):
    """A pattern in the sample's units, and the cells and rows that it was fitted to."""

    pattern: Pattern
    trusted: Array  # (n, m), ones and zeros
    kept: Array  # (n,), ones and zeros
    grouped: bool = False  # whether groups of rows far along the factors are regular


class _Regression(NamedTuple):
    intercepts: Array  # (m,)
    loadings: Array  # (q, m)
    thin: Array  # (m,) bool: too few cells for loadings


def _regressed(
    values: Array, says: Array, weights: Array, verdict: Verdict, noise: Array
) -> _Regression:
    """Regress each column on the verdict's factors, which are then made standard again.

    `says`, of shape (n, m), weighs the cells, and `weights` the rows.
    """
    xp = namespace(noise)
    factors, total = transposed(verdict.factors), or_one(xp.sum(weights))
    size = factors.shape[0]
    identity = xp.eye(size, dtype=noise.dtype, device=device_of(noise))
    moments = (pair_products(factors) + verdict.covariances.T) * weights

    present, counts = says * values, weights @ says
    factor_means = (factors * weights) @ says / or_one(counts)
    means = weights @ present / or_one(counts)
    scatter = moments @ says - pair_products(factor_means) * counts
    # The ridge is a standard normal prior on the loadings, and a guard against rounding.
    scatter = scatter + xp.reshape(identity, (-1, 1)) * (noise * noise + 1e-13 * counts)
    crossed = (factors * weights) @ present - factor_means * (means * counts)
    thin = (counts < size + _SPARE_CELLS) & (counts < total / 2)
    loadings = times_matrices(inverses(scatter), crossed) * ones_where(~thin, noise)

    mean = factors @ weights / total
    intercepts = means + xp.sum((mean[:, None] - factor_means) * loadings, axis=0)
    covariance = xp.reshape(xp.sum(moments, axis=1), (size, size)) / total - mean[:, None] * mean
    variances, axes = xp.linalg.eigh(covariance)
    loadings = (axes * xp.sqrt(at_least(variances, 0.0))).T @ loadings
    # Principal axes, since rows are called extreme by their distance along each.
    return _Regression(intercepts, xp.linalg.eigh(loadings @ loadings.T)[1].T @ loadings, thin)


def prediction_errors(pattern: Pattern) -> Array:
    """Return the error with which the other cells of a complete row predict each; shape (m,)."""
    xp, loadings, noise = namespace(pattern.noise), pattern.loadings, pattern.noise
    relative = loadings / noise
    identity = xp.eye(relative.shape[0], dtype=noise.dtype, device=device_of(noise))
    covariance = inverses(xp.reshape(relative @ relative.T + identity, (-1, 1)))
    leverages = xp.sum(relative * (xp.reshape(covariance, identity.shape) @ relative), axis=0)
    return noise / xp.sqrt(at_least(1 - leverages, 1e-3))


def _pattern(sample: Sample, kept: Array, fit: _Regression, noise: Array) -> Pattern:
    xp, total = namespace(noise), max(float(sample.weights @ kept), 1.0)
    noise = xp.maximum(xp.maximum(noise, sample.least_noise), ones_where(fit.thin, noise))
    pattern = Pattern(fit.intercepts, xp.ones_like(noise), fit.loadings, noise, total)
    least = _LEAST_OWN_SHARE**0.5 * prediction_errors(pattern)
    return pattern._replace(noise=xp.maximum(noise, least))


def column_scales(sample: Sample, residuals: Array, kept: Array) -> Array:
    """Measure the spread of each column's (n, m) residuals in the kept rows."""
    xp, weights = namespace(residuals), sample.weights * kept

    def for_columns(columns: Array, observed: Array, values: Array) -> Arrays:
        # So many copies of a missing-value code could reach the quantile that scales start from.
        gross = ones_where((xp.abs(values) > _GROSS) & (xp.abs(columns) > _GROSS), values)
        are_codes = ones_where(gross @ weights < _MOST_CODES * (observed @ weights), gross)
        counts = observed - gross * are_codes[:, None]
        return (scales(xp.abs(transposed(columns.T)), transposed(counts.T) * weights),)

    return by_rows(for_columns, residuals.T, sample.cells.observed.T, sample.cells.values.T)[0]


def begun(sample: Sample, factors: Array, kept: Array, trusted: Array | None = None) -> State:
    """Start from rough factors, shape (n, q), the rows that they suit, and any cells to trust."""
    xp, (values, observed) = namespace(factors), sample.cells
    says = trusted
    if trusted is None:
        trusted = first_trust(sample.cells)
        says = observed * ones_where(xp.abs(values) <= _FIRST_REACH, values)
    certain = full((factors.shape[0], factors.shape[1] ** 2), 0.0, factors)
    noise = full(sample.least_noise.shape, _FIRST_NOISE, factors)
    fit = _regressed(
        values, says, sample.weights * kept, Verdict(trusted, values, factors, certain), noise
    )
    plain = Pattern(fit.intercepts, xp.ones_like(noise), fit.loadings, noise, math.inf)
    verdict = judge(sample.cells, plain, trusted, steps=0, origin=plain.center)
    noise = noise * column_scales(sample, verdict.residuals, kept)
    return State(_pattern(sample, kept, fit, noise), trusted, kept)


def judged(sample: Sample, state: State) -> Verdict:
    """Judge the sample's cells by the state's pattern, starting from its trust."""
    fitted = state.kept * sample.with_copies
    return judge(
        sample.cells, state.pattern, state.trusted, fitted, _STEPS_A_ROUND, state.pattern.center
    )


def advanced(sample: Sample, state: State, share: float | None = None) -> tuple[State, Array]:
    """Take one round. With `share`, keep only that share of the rows, the best ones.

    Also returns the noise that was measured, before any floor; shape (m,).
    """
    xp, verdict = namespace(sample.weights), judged(sample, state)
    measures = rows.measured(verdict, sample.cells.observed)
    limits = rows.limits_from(verdict, measures, sample.weights, state.kept, grouped=state.grouped)
    kept = rows.regular(measures, limits)
    total = float(xp.sum(sample.weights))
    least = min(0.5 + (verdict.factors.shape[1] + 1) / total, _MOST_FORCED)
    if share is not None or float(kept @ sample.weights) < least * total:
        extreme = 1 - rows.is_central(verdict.factors, limits)
        losses = rows.misfits(measures, limits.doubt)[0, :] + 1e3 * extreme
        kept = best_share(losses, sample.weights, max(share or 0.0, least))
    widths = column_scales(sample, verdict.residuals, kept)
    noise = state.pattern.noise * widths
    reach = _BIWEIGHT_REACH * namespace(noise).maximum(
        widths, sample.least_noise / state.pattern.noise
    )
    (says,) = by_rows(
        lambda residuals, trusted: (trusted * at_least(1 - (residuals / reach) ** 2, 0.0) ** 2,),
        verdict.residuals,
        verdict.trusted,
    )
    fit = _regressed(sample.cells.values, says, sample.weights * kept, verdict, state.pattern.noise)
    return State(_pattern(sample, kept, fit, noise), verdict.trusted, kept, state.grouped), noise
