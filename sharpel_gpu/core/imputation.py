"""SharpEl on tables with gaps: fill them from a robust fit, then use the paper's method."""

import dataclasses
from collections.abc import Callable

from sharpel_gpu._execution.table import Arrays, Block, LocalTable, Table
from sharpel_gpu._support.arrays import (
    Array,
    DType,
    at_least,
    epsilon,
    lengths,
    namespace,
    ones_where,
    or_one,
    transposed,
)
from sharpel_gpu.core.diagnostics import outliers
from sharpel_gpu.core.diagnostics.calibration import (
    calibration_of,
    coordinates_of,
    flagged_share,
    for_gaps,
)
from sharpel_gpu.core.gaps import Support, completeness, observed_cells
from sharpel_gpu.core.model import FORMAT_2_SCREEN, FactorModel, Model
from sharpel_gpu.core.projection import l1_scores
from sharpel_gpu.core.robust import maps
from sharpel_gpu.core.robust.e_step import prediction_errors
from sharpel_gpu.core.robust.sample import DrawnRows
from sharpel_gpu.core.sharpel.pca import Fit, Recipe, fit_model, frame_of

# Stands in for the size of a training table that a model does not remember.
_TYPICAL_ROWS = 100.0


def _filled(block: Block, factors: FactorModel, kept_fills: Array) -> Block:
    def fill(rows: Array) -> Arrays:
        xp, gaps = namespace(rows), namespace(rows).isnan(rows)
        fills = maps.under_factors(rows, factors).expected * kept_fills
        return xp.where(gaps, fills, rows), xp.max(ones_where(~gaps, rows), axis=1)

    return maps.remade(block, fill)


def fit_with_gaps(
    table: Table,
    support: Support,
    drawn: DrawnRows,
    factors: FactorModel,
    recipe: Recipe,
    dtype: DType,
    check: Callable[[Table], object],
) -> Fit:
    """Fit a table with NaN. `check` may refuse the filled table."""
    xp = namespace(table.like)
    precision = float(xp.finfo(dtype).eps)
    # To a line through the origin, a column of fills is a signal.
    kept_fills = 1 - ones_where(support.nearly_empty & (not recipe.center), table.like)
    filled = table.map(_filled, factors, kept_fills, has_weights=True)
    check(filled)
    frame = frame_of(filled, dataclasses.replace(recipe, scale=False), precision)
    if recipe.scale:  # Fills vary less than cells do.
        measured = frame_of(table.map(observed_cells, has_weights=True), recipe, precision)
        frame = measured._replace(center=frame.center)
    # Fills lie on the factors, so a column of them would look like the perfect pivot.
    search = dataclasses.replace(recipe.search, eligible=~support.nearly_empty)
    recipe = dataclasses.replace(recipe, search=search)
    fit = fit_model(lambda: filled, recipe, dtype, frame)
    return _recalibrated(
        fit._replace(model=dataclasses.replace(fit.model, factors=factors)), drawn, factors
    )


def _recalibrated(fit: Fit, drawn: DrawnRows, factors: FactorModel) -> Fit:
    """Fit the outlier map to complete rows: fills vary less than cells, and lie on the factors."""
    xp, model = namespace(drawn.rows), fit.model
    components, old = xp.astype(model.components, drawn.rows.dtype), model.calibration
    if old.in_sample_rows is None:  # The rows' own distances had no say in it.
        return fit
    rows, observed = (
        _completed(drawn.rows, model),
        ones_where(~xp.isnan(drawn.rows), drawn.rows),
    )
    weights = drawn.weights * completeness(observed, components.shape[0])
    new = calibration_of(
        coordinates_of(LocalTable.from_rows(rows, weights), components), components, old.rounding
    )
    missing = weights @ (1 - observed) / xp.sum(weights)
    errors = prediction_errors(factors) * factors.unit / model.scale
    new = for_gaps(new, components, missing, errors)._replace(in_sample_rows=old.in_sample_rows)
    sample = LocalTable.from_rows(rows, drawn.weights)
    share = flagged_share(
        sample, coordinates_of(sample, components), components, new, outliers.MANY_FLAGGED
    )
    return fit._replace(model=dataclasses.replace(model, calibration=new), flagged_share=share)


def _factors_of(model: Model) -> FactorModel:
    """Return the model's factors. One fitted without gaps gets them from its outlier map."""
    if model.factors is not None:
        return model.factors
    xp, calibration = namespace(model.components), model.calibration
    count, n_columns = model.components.shape
    loadings = calibration.score_scale[:, None] * model.components
    if count < n_columns:
        noise = calibration.orthogonal_cutoff / outliers.score_cutoff(n_columns - count)
    else:
        noise = xp.min(calibration.score_scale) / 2
    unit = or_one(xp.hypot(lengths(loadings), noise + 0 * model.scale))
    center = model.center + calibration.score_center @ model.components * model.scale
    least = 100 * epsilon(unit) ** 0.5
    return FactorModel(
        center,
        unit * model.scale,
        loadings / unit,
        at_least(noise / unit, least),
        _TYPICAL_ROWS,
        FORMAT_2_SCREEN,
    )


def _gappy(rows: Array) -> Array | None:
    """Mark the rows that have a gap; None if none has."""
    xp = namespace(rows)
    marks = xp.max(xp.astype(xp.isnan(rows), xp.int8), axis=1, keepdims=True)
    return marks > 0 if int(xp.max(marks)) else None


def scores_of(rows: Array, model: Model, norm: str) -> Array:
    """Project (n, m) rows, which may hold NaN, on the components; shape (n, k).

    Gaps are filled first. In place of L1 scores, a row with gaps gets those of its repaired cells,
    which ignore wrong cells as well, and give closer fills.
    """
    xp, components, gappy = namespace(rows), model.components, _gappy(rows)
    scaled = (rows - model.center) / model.scale
    if gappy is not None:
        scaled = xp.where(gappy, xp.zeros_like(scaled), scaled)
    # With a full basis every norm gives the same scores.
    orthogonal = norm == "l2" or components.shape[0] == components.shape[1]
    scores = scaled @ components.T if orthogonal else l1_scores(scaled, components)
    if gappy is None:
        return scores
    if orthogonal:
        return xp.where(
            gappy, maps.blank_if_empty(_completed(rows, model) @ components.T, rows), scores
        )
    cells = maps.under_factors(rows, _factors_of(model))
    return xp.where(gappy, maps.repaired_scores(rows, cells, model), scores)


def _completed(rows: Array, model: Model) -> Array:
    """Fill the gaps, centre and scale."""
    xp, factors = namespace(rows), _factors_of(model)
    fills = maps.under_factors(rows, factors).expected
    return (xp.where(xp.isnan(rows), fills, rows) - model.center) / model.scale


def distances_of(rows: Array, model: Model, cutoff: float) -> Array:
    """Return the score distance and the orthogonal distance of (n, m) rows; shape (n, 2)."""
    xp = namespace(rows)
    if _gappy(rows) is None:
        scaled = (rows - model.center) / model.scale
        return xp.stack(outliers.distances(transposed(scaled), model, cutoff), axis=1)
    found = outliers.distances(transposed(_completed(rows, model)), model, cutoff)
    return maps.blank_if_empty(xp.stack(found, axis=1), rows)
