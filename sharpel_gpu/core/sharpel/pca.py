"""The whole fit, from a table to a model, and what a model does to rows."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sharpel_gpu._execution.table import Block, LocalTable, Table, column_norms, total_weight
from sharpel_gpu._support.arrays import (
    Array,
    DType,
    device_of,
    full,
    indices,
    namespace,
    or_one,
    transposed,
)
from sharpel_gpu.core import outliers
from sharpel_gpu.core.model import Rounding, SharpElModel
from sharpel_gpu.core.projection import l1_scores
from sharpel_gpu.core.rank import rank_along
from sharpel_gpu.core.sharpel import missing
from sharpel_gpu.core.sharpel.deflation import NO_PIVOT, Lines, fit_lines
from sharpel_gpu.core.sharpel.line import Search, oriented
from sharpel_gpu.core.sharpel.refinement import refine_l1, refine_trim
from sharpel_gpu.core.statistics import column_medians, column_spread, shifted


@dataclass(frozen=True)
class Recipe:
    """What to fit."""

    n_components: int | float
    center: bool
    scale: bool
    refine: str | None
    impute: bool
    search: Search
    tick: Callable[[], None]  # called after each round of refinement or imputation


class Fit(NamedTuple):
    """A finished fit, and what the user may need to be told of it."""

    model: SharpElModel
    flat_columns: Array  # (m,) bool: scaled by something other than their MAD, which is zero
    rank: int  # of the data, if that is below k; else k


class _ScaledFit(NamedTuple):
    center: Array  # in scaled units
    components: Array
    lines: Lines
    rounding: Rounding
    centered: Table
    norms: Array  # of its columns


def _divided(block: Block, scale: Array) -> Block:
    return Block(block.columns / scale[:, None], block.weights)


def _fit_centered(centered: Table, center: Array, recipe: Recipe, dtype: DType) -> _ScaledFit:
    """Fit a table from which `center` was subtracted already."""
    norms = column_norms(centered)
    lines = fit_lines(centered, norms, recipe.n_components, recipe.search)
    precision = float(namespace(center).finfo(dtype).eps)
    rounding = outliers.rounding_of(norms, center, precision)
    if recipe.refine is None:
        return _ScaledFit(center, lines.components, lines, rounding, centered, norms)
    if recipe.refine == "trim":
        offset, components = refine_trim(
            centered, lines.components, rounding, center=recipe.center, tick=recipe.tick
        )
    else:
        offset, components = refine_l1(
            centered,
            lines.components,
            center=recipe.center,
            keep_zeros=recipe.search.penalty > 0,
            tick=recipe.tick,
        )
    centered = centered.map(shifted, offset)
    return _ScaledFit(
        center + offset, components, lines, rounding, centered, column_norms(centered)
    )


def _finished(fit: _ScaledFit, scale: Array, flat_columns: Array, dtype: DType) -> Fit:
    xp = namespace(scale)
    # Calibrate with the components as the user gets them: rounding can change which sign leads.
    components = xp.astype(oriented(xp.astype(fit.components, dtype)), scale.dtype)
    calibration, shares = outliers.calibrate(fit.centered, components, fit.rounding)
    _, pivots, objectives = fit.lines
    center = fit.center * scale
    sizes = fit.norms / total_weight(fit.centered)
    rank = len(pivots) - pivots.count(NO_PIVOT)
    if rank > 1:
        rank = rank_along(fit.centered, sizes, components[:rank, :], fit.rounding.share)
    model = SharpElModel(
        components=xp.astype(components, dtype),
        center=xp.astype(center, dtype),
        scale=xp.astype(scale, dtype),
        calibration=calibration,
        pivots=indices(pivots, scale),
        objectives=xp.asarray(objectives, dtype=scale.dtype, device=device_of(scale)),
        explained_dispersion_ratio=xp.astype(shares, dtype),
    )
    return Fit(model, flat_columns, rank)


def _locate(table: Table, recipe: Recipe, *, medians: bool) -> tuple[Array, Array, Array]:
    """Return the columns' medians (zeros unless asked for), their scales, and the flat ones."""
    zeros = full((table.n_columns,), 0.0, table.like)
    if recipe.scale:
        spread = column_spread(table)
        return spread.median if medians else zeros, spread.scale, spread.mad == 0
    return column_medians(table) if medians else zeros, zeros + 1, zeros != 0


def fit_model(load: Callable[[], Table], recipe: Recipe, dtype: DType) -> Fit:
    """Fit a complete table. It is loaded here, so that no caller keeps the raw copy alive."""
    table = load()
    center, scale, flat_columns = _locate(table, recipe, medians=recipe.center)
    if recipe.center:
        table = table.map(shifted, center)
    if recipe.scale:
        table = table.map(_divided, scale)
    return _finished(
        _fit_centered(table, center / scale, recipe, dtype), scale, flat_columns, dtype
    )


def fit_model_with_gaps(rows: Array, weights: Array, recipe: Recipe, dtype: DType) -> Fit:
    """Fit (n, m) rows in the widest float that hold NaN, with weights of shape (n,)."""
    known, observed = missing.split_gaps(rows)
    medians, scale, flat_columns = _locate(
        LocalTable.from_rows(known, transposed(observed) * weights), recipe, medians=True
    )
    del known, observed

    def with_components(count: int) -> Fit:
        def fit(filled: Array, eligible: Array) -> _ScaledFit:
            table: Table = LocalTable.from_rows(filled, weights)
            center = column_medians(table) if recipe.center else medians * 0
            table = table.map(shifted, center)
            search = dataclasses.replace(recipe.search, eligible=eligible)
            recipe.tick()
            return _fit_centered(
                table, center, dataclasses.replace(recipe, n_components=count, search=search), dtype
            )

        result = missing.impute(
            rows / scale, weights, medians / scale, fit, n_components=count, center=recipe.center
        )
        return _finished(result, scale, flat_columns, dtype)

    if isinstance(recipe.n_components, int):
        return with_components(recipe.n_components)
    # Unsettled fills count as dispersion, so a share is judged only once they have settled.
    for count in range(1, rows.shape[1] + 1):
        found = with_components(count)
        if (
            not 0
            < float(namespace(rows).sum(found.model.explained_dispersion_ratio))
            < recipe.n_components
        ):
            break
    return found


def _typical(model: SharpElModel) -> Array:
    return or_one(model.calibration.score_scale @ abs(model.components))


def scores_of(rows: Array, model: SharpElModel, norm: str) -> Array:
    """Project (n, m) rows, which may hold NaN, on orthonormal components; returns (n, k)."""
    xp, components = namespace(rows), model.components
    rows = (rows - model.center) / model.scale
    # With a full basis every norm gives the same scores.
    if norm == "l2" or components.shape[0] == components.shape[1]:
        return missing.fill_gaps(rows, components, _typical(model)) @ components.T
    if bool(xp.any(xp.isnan(rows))):
        return missing.scores_despite_gaps(rows, components, _typical(model))
    return l1_scores(rows, components)


def distances_of(rows: Array, model: SharpElModel, cutoff: float) -> Array:
    """Return the score distance and the orthogonal distance of (n, m) rows; shape (n, 2)."""
    components, calibration = model.components, model.calibration
    filled = missing.fill_gaps((rows - model.center) / model.scale, components, _typical(model))
    scores, distances = outliers.decompose(
        transposed(filled), components, cutoff, calibration.rounding
    )
    along = outliers.score_distances(scores, calibration.score_center, calibration.score_scale)
    return namespace(rows).stack([along, distances], axis=1)
