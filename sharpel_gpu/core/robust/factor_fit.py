"""Fit a factor model to the regular cells and rows of a sample of a table."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._support.arrays import Array, at_least, count_true, namespace, ones_where
from sharpel_gpu.core.model import FactorModel
from sharpel_gpu.core.robust import em, m_step
from sharpel_gpu.core.robust.e_step import prediction_errors
from sharpel_gpu.core.robust.em import Iterate
from sharpel_gpu.core.robust.initialize import best_start, grouped_start
from sharpel_gpu.core.robust.rank import count_factors, most_counted_factors
from sharpel_gpu.core.robust.sample import DrawnRows, FitProblem
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.robust.standardize import (
    StandardSample,
    wrapped,
)
from sharpel_gpu.core.stats.quantiles import widening, winsorized_rows


class FactorFit(NamedTuple):
    """A factor model, and the rows of the sample that it came from."""

    model: FactorModel
    widening: float  # of its noise, for the few rows that it was measured on
    kept: Array  # (s,), ones and zeros
    grouped: bool  # as in `Iterate`
    n_iter: int
    converged: bool


def _factors_among_kept(sample: StandardSample, iterate: Iterate, most: int) -> int:
    posterior = em.e_step(sample, iterate)
    cleaned = namespace(sample.cells).where(posterior.trusted, sample.cells, posterior.predictions)
    return count_factors(cleaned, sample.weights * iterate.kept, sample.least_noise, most)


def _left_out(sample: StandardSample, iterate: Iterate) -> float:
    return 1 - iterate.model.n_rows / sample.worth


def _error_among(sample: StandardSample, iterate: Iterate, kept: Array) -> float:
    """Return the mean logarithm of the columns' prediction errors in some rows."""
    scales = m_step.residual_scales(sample, em.e_step(sample, iterate).residuals, kept)
    errors = at_least(scales * prediction_errors(iterate.model), SETTINGS.negligible_noise)
    return float(namespace(errors).mean(namespace(errors).log(errors)))


def _of_size(sample: StandardSample, size: int, tick: Callable[[], None]) -> Iterate:
    """Fit `size` factors. Rows that are too many to be outliers are tried as regular groups."""
    fit = em.settled(sample, best_start(sample, size), tick)
    lost = _left_out(sample, fit)
    if lost <= SETTINGS.most_outlying or (
        lost <= SETTINGS.no_majority and _factors_among_kept(sample, fit, size) == size
    ):
        return fit
    other = em.settled(sample, grouped_start(sample, size), tick)
    before, after = (_error_among(sample, each, fit.kept) for each in (fit, other))
    holds_them = (
        _left_out(sample, other) < lost / 2
        and abs(_error_among(sample, other, 1 - fit.kept) - after) < SETTINGS.like_errors
        and (lost > SETTINGS.no_majority or after - before < SETTINGS.harmless_cost)
    )
    return (other if holds_them else fit)._replace(n_iter=fit.n_iter + other.n_iter)


def _of_counted_size(sample: StandardSample, most: int, tick: Callable[[], None]) -> Iterate:
    """Count the factors and fit them in turn: outliers look like factors, and hide others."""
    tame = winsorized_rows(wrapped(sample), sample.weights)
    size = count_factors(tame, sample.weights, sample.least_noise, most, rough=True)
    fits: dict[int, Iterate] = {}
    while size not in fits and len(fits) <= SETTINGS.most_recounts:
        fit = fits[size] = _of_size(sample, size, tick)
        size = _factors_among_kept(sample, fit, most)
    return fits.get(size, fit)._replace(n_iter=sum(each.n_iter for each in fits.values()))


def _sharpened(
    sample: StandardSample, fit: Iterate, least: Array, tick: Callable[[], None]
) -> Iterate:
    """Lower the floors under the noise to `least`, if the fit is exact and loses no cell by it."""
    xp = namespace(least)
    held = (fit.model.noise <= 1.01 * sample.least_noise) & (sample.least_noise > least)
    if 2 * count_true(held) < held.shape[0]:
        return fit
    scales = m_step.residual_scales(sample, em.e_step(sample, fit).residuals, fit.kept)
    if float(xp.max(scales * ones_where(held, scales))) > SETTINGS.maybe_exact:
        return fit
    other = em.settled(sample._replace(least_noise=least), fit, tick)
    before, after = (
        float(xp.sum(sample.weights @ ones_where(each.trusted, least))) for each in (fit, other)
    )
    return other if after >= SETTINGS.still_trusted * before else fit._replace(n_iter=other.n_iter)


def fit_factors(problem: FitProblem, drawn: DrawnRows, n_factors: int | None) -> FactorFit:
    """Fit `n_factors`, as far as the table supports; with None, count them."""
    units = drawn.units_for(problem)
    sample, n_columns = drawn.standardized(units), drawn.rows.shape[1]
    if n_factors is None or n_factors >= n_columns:
        most = most_counted_factors(drawn.worth, n_columns)
        fit = _of_counted_size(sample, most, problem.tick)
    else:
        affordable = math.isqrt(SETTINGS.affordable_work // (problem.table.n_rows * n_columns))
        supported = int(round(drawn.worth) / SETTINGS.rows_an_asked_factor)
        size = min(n_factors, max(SETTINGS.most_factors, affordable), supported)
        fit = _of_size(sample, max(size, 1), problem.tick)
    fit = _sharpened(sample, fit, units.least_if_exact, problem.tick)
    model = fit.model
    wider = widening(model.n_rows, model.loadings.shape[0], model.screen.cutoff)
    model = model._replace(
        center=units.center + model.center * units.unit,
        unit=units.unit,
        noise=model.noise * wider,
    )
    return FactorFit(model, wider, fit.kept, fit.grouped, fit.n_iter, fit.converged)
