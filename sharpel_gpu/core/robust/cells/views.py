"""Fit a factor model that predicts each cell from the rest of its row as well as can be.

This is image factor analysis (Jöreskog, 1969): the noise of column j is taken as √θ·e_j, where e_j
is the error with which the other columns predict it. Columns divided by e then follow probabilistic
PCA, which has a closed form (Tipping and Bishop, 1999): with eigenvalues λ and eigenvectors v,

    θ = mean of λ_i for i > q,    and    l_i = √(λ_i − θ)·v_i.

With q = m − 1 that is the full covariance matrix. The errors, the cells to trust and q are found in
turn; q by an information criterion.
"""

import math
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import (
    Array,
    arange,
    at_least,
    count_true,
    first_largest,
    namespace,
    ones_where,
    or_one,
)
from sharpel_gpu.core.linalg.axes import rough_axes, weighted_offsets
from sharpel_gpu.core.model import FactorModel, View
from sharpel_gpu.core.robust.e_step import posterior_of, prediction_errors
from sharpel_gpu.core.robust.groups.membership import Membership, group_medians
from sharpel_gpu.core.robust.rank import most_counted_factors
from sharpel_gpu.core.robust.sample import DrawnRows
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.robust.standardize import ColumnUnits, StandardSample
from sharpel_gpu.core.stats.quantiles import quantiles, scales, sizes_among, widening
from sharpel_gpu.kernels import cellwise
from sharpel_gpu.kernels.posterior.records import Posterior

# A search for axes that starts from earlier ones carries so many beyond those that it wants.
_SPARE_AXES = 10


class ViewFit(NamedTuple):
    """A view, and what it says of the sample."""

    view: View
    residuals: Array  # (n, m)
    usual: Array  # (n, m): ones for the observed cells that are not grossly wrong
    trusted: Array  # (n, m) bool
    errors: Array  # (m,), in units: of predictions of the trusted cells
    converged: bool
    far: Array  # (n, m) bool
    sample: StandardSample  # whose cells are about their groups' means
    cleaned: Array  # (n, m): those, with predictions for the cells that are not trusted
    is_exact: Array  # (m,) bool: whether a column is far more precise than its ties or grid allow


def _count_of_factors(variances: Array, whole: Array, n_rows: float, n_columns: int) -> int:
    """Minimise n·(Σ log λ_i + (m − q)·log θ), plus a price for each parameter."""
    xp = namespace(variances)
    counts = xp.astype(arange(variances.shape[0], variances) + 1, variances.dtype)
    least, others = 1e-14 * at_least(whole, 1.0), at_least(n_columns - counts, 1.0)
    rest = xp.maximum(whole - xp.cumulative_sum(variances), least) / others
    fits = xp.cumulative_sum(xp.log(xp.maximum(variances, least))) + others * xp.log(rest)
    # The prices rise in a small sample, as in Hurvich and Tsai (1989).
    prices = counts * (n_columns - (counts - 1) / 2) / at_least(n_rows - counts - 2, 1.0)
    return int(first_largest(-fits - SETTINGS.parameter_price * prices)) + 1


def image_factors(
    cleaned: Array,
    weights: Array,
    errors: Array,
    replaced: float,
    least_noise: Array,
    earlier: Array | None = None,
) -> tuple[FactorModel, Array]:
    """Fit complete (n, m) rows, of which the share `replaced` are predictions.

    Also returns the axes in the rows' units. As the `earlier` ones, they start the next search.
    """
    xp, n_columns = namespace(cleaned), errors.shape[0]
    total = float(xp.sum(weights))
    most = most_counted_factors(total, n_columns)
    mean, offsets = weighted_offsets(cleaned / errors, weights / total)
    if earlier is None:
        directions, variances = rough_axes(offsets, most)
    else:  # What lies further down than those was noise, and would be slow to converge.
        wanted = max(earlier.shape[0] - _SPARE_AXES, 1)
        directions, variances = rough_axes(offsets, min(wanted, most), earlier / errors)
    whole = xp.sum(xp.vecdot(offsets, offsets))
    # Predictions lack their errors, so they make the columns seem closer than they are.
    ridge = SETTINGS.least_ridge + SETTINGS.ridge_a_replaced_share * replaced
    variances, whole = variances + ridge, whole + ridge * n_columns
    size = _count_of_factors(variances[:most], whole, total, n_columns)
    variances = variances[:size] * float(n_columns > 1)
    rest = at_least(whole - xp.sum(variances), 0.0) / max(n_columns - size, 1)
    loadings = directions[:size, :] * xp.sqrt(at_least(variances - rest, 0.0))[:, None]
    noise = xp.maximum(xp.sqrt(rest) * errors, least_noise)
    ones = xp.ones_like(noise)
    model = FactorModel(mean * errors, ones, loadings * errors, noise, total, SETTINGS.screen)
    return model, directions[: min(size + 1 + _SPARE_AXES, directions.shape[0]), :] * errors


def _spreads(residuals: Array, usual: Array, near: Array | None, weights: Array) -> Array:
    """Return each column's spread of residuals; all arrays but the weights have shape (n, m).

    With tails it reaches their upper quantile. But many wrong cells must not pass for a tail, so it
    stays within a multiple of that quantile among the `near` cells.
    """
    from scipy.special import ndtri

    xp, level, sizes = namespace(usual), SETTINGS.tail_quantile, sizes_among(residuals, usual)
    spreads = scales(sizes.T, weights)
    if near is not None:
        most = SETTINGS.most_tail_ratio * quantiles(sizes_among(sizes, near).T, weights, level)
        upper = xp.minimum(quantiles(sizes.T, weights, level), most)
        spreads = xp.maximum(spreads, upper / float(ndtri((1 + level) / 2)))
    return spreads * widening(float(xp.sum(weights)), 0, SETTINGS.screen.cutoff)


@cellwise
def _usual_and_near(cells: Array, trusted: Array, far: Array, reach: float) -> Arrays:
    usual = ~namespace(cells).isnan(cells) & (trusted | ~far)
    return usual, trusted | (abs(cells) <= reach)


@cellwise
def _cleaned_cells(cells: Array, trusted: Array, residuals: Array, predictions: Array) -> Arrays:
    cleaned = namespace(cells).where(trusted, cells, predictions)
    squares = (residuals * ones_where(trusted, residuals)) ** 2
    # By their precision: a cell whose best predictors are missing says little of that error.
    precisions = squares / or_one((cleaned - predictions) ** 2)
    return cleaned, squares * precisions, precisions


def _cleaned(cells: Array, weights: Array, posterior: Posterior, model: FactorModel) -> Arrays:
    """Return the rows with predictions for their untrusted cells, and each column's error."""
    xp, (cleaned, squares, precisions) = namespace(cells), _cleaned_cells(cells, *posterior[:3])
    ratios = weights @ squares / or_one(weights @ precisions)
    return cleaned, xp.sqrt(ratios) * prediction_errors(model)


def _least_iterations(sample: StandardSample) -> float:
    """Return how long the fills take to settle: their error falls by the share that is missing."""
    xp, weights = namespace(sample.weights), sample.weights
    missing = 1 - float(xp.min(weights @ sample.observed) / xp.sum(weights))
    needed = math.log(SETTINGS.settled_fills) / math.log(min(max(missing, 0.01), 0.9))
    return max(SETTINGS.least_view_iterations, needed)


def _about_groups(
    sample: StandardSample, membership: Membership | None, far: Array | None
) -> tuple[StandardSample, Array | None]:
    """Return the sample less its groups' medians, and those medians; shape (g, m)."""
    if membership is None:
        return sample, None
    counted = sample.observed if far is None else sample.observed * ones_where(~far, sample.values)
    offsets = group_medians(sample.values, counted, membership)
    shifts = membership.of_rows(offsets)
    return sample._replace(
        cells=sample.cells - shifts,
        values=sample.values - shifts * sample.observed,
        weights=sample.weights * membership.has_others,
    ), offsets


def fit_view(
    drawn: DrawnRows,
    units: ColumnUnits,
    membership: Membership | None,
    far: Array | None = None,
    *,
    has_tails: bool,
) -> ViewFit:
    """Fit the sample's rows, with a mean for each group. The screen allows for any tails.

    A cell that is `far` and fails the screen is a gross error, and no part of a tail.
    """
    xp, (sample, offsets) = (
        namespace(drawn.rows),
        _about_groups(drawn.in_units(units), membership, far),
    )
    weights, cells, steps = sample.weights, sample.cells, SETTINGS.steps_an_iteration
    if far is None:
        far = xp.abs(cells) > SETTINGS.gross_residual
    trusted = xp.abs(cells) <= SETTINGS.reject
    cleaned = sample.values * ones_where(trusted, weights)
    errors = spreads = level = xp.ones_like(units.unit)
    least, axes = _least_iterations(sample), None
    for count in range(1, SETTINGS.most_view_iterations + 1):
        if membership is not None:  # Means, since medians would break an exact rule.
            means = membership.means(cleaned)
            offsets, shifts = offsets + means, membership.of_rows(means)
            cells, cleaned = cells - shifts, cleaned - shifts
        replaced = 1 - float(xp.mean(weights @ ones_where(trusted, weights)) / xp.sum(weights))
        fine, axes = image_factors(cleaned, weights, errors, replaced, units.least_if_exact, axes)
        model = fine._replace(noise=xp.maximum(fine.noise, units.least_noise))
        modelled = prediction_errors(model)
        cutoffs = model.screen.cutoff * at_least(spreads / modelled, SETTINGS.least_scale)
        found = posterior_of(
            cells, model, trusted, sample.with_copies, steps=steps, cutoffs=cutoffs
        )
        trusted, residuals = found.trusted, found.residuals
        usual, near = _usual_and_near(cells, trusted, far, SETTINGS.reject)
        spreads = _spreads(residuals, usual, near if has_tails else None, weights) * modelled
        if count_true(model.noise > fine.noise):
            found = posterior_of(cells, fine, trusted, sample.with_copies, steps=0)
        cleaned, measured = _cleaned(cells, weights, found, fine)
        errors = xp.maximum(measured, units.least_if_exact)
        earlier, level = level, xp.log(at_least(measured, SETTINGS.negligible_noise))
        # A tied column's error falls for as long as its ties alone are trusted.
        falls = (earlier - level) * ones_where(~drawn.summary.is_tied, level)
        converged = float(xp.max(falls)) < SETTINGS.view_tolerance
        if converged and count >= least:
            break
    model = model._replace(center=units.center + model.center * units.unit, unit=units.unit)
    scale = at_least(spreads / modelled, SETTINGS.least_scale)
    offsets = None if offsets is None else offsets * units.unit
    view = View(model, scale, scale * modelled * units.unit, offsets)
    usual = ones_where(usual, weights)
    sample, is_exact = sample._replace(cells=cells), 2 * fine.noise < model.noise
    return ViewFit(
        view, residuals / scale, usual, trusted, errors, converged, far, sample, cleaned, is_exact
    )


def refitted(fit: ViewFit, units: ColumnUnits, good: Array) -> FactorModel:
    """Fit a view again to the `good` cells, with no screen, and no floors for ties or grids."""
    xp, cells, weights = namespace(good), fit.sample.cells, fit.sample.weights
    replaced = 1 - float(xp.mean(weights @ ones_where(good, weights)) / xp.sum(weights))
    least, cleaned = units.least_if_exact, xp.where(good, cells, fit.cleaned)
    model, axes = image_factors(cleaned, weights, fit.errors, replaced, least)
    for _ in range(SETTINGS.fill_iterations - 1):
        found = posterior_of(cells, model, good, fit.sample.with_copies, steps=0)
        cleaned, errors = _cleaned(cells, weights, found, model)
        errors = xp.maximum(errors, least)
        model, axes = image_factors(cleaned, weights, errors, replaced, least, axes)
    return model._replace(center=units.center + model.center * units.unit, unit=units.unit)
