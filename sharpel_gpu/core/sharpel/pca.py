"""The whole fit, from a complete table to a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sharpel_gpu._execution.table import (
    Block,
    Table,
    total_weight,
)
from sharpel_gpu._support.arrays import (
    Array,
    DType,
    device_of,
    full,
    indices,
    namespace,
)
from sharpel_gpu.core.diagnostics import outliers
from sharpel_gpu.core.diagnostics.calibration import (
    calibration_of,
    coordinates_of,
    dispersion_shares,
    flagged_share,
    for_few_rows,
)
from sharpel_gpu.core.linalg.basis import oriented
from sharpel_gpu.core.linalg.rank import rank_along
from sharpel_gpu.core.model import Rounding, SharpElModel
from sharpel_gpu.core.sharpel.deflation import NO_PIVOT, Lines, fit_lines
from sharpel_gpu.core.sharpel.line import Search
from sharpel_gpu.core.sharpel.refinement import refine_l1, refine_trim
from sharpel_gpu.core.stats.columns import (
    column_medians,
    column_norms,
    mean_deviations,
    shifted,
    spread_without_residue,
)


@dataclass(frozen=True)
class Recipe:
    """What to fit."""

    n_components: int | float
    center: bool
    scale: bool
    refine: str | None
    search: Search
    tick: Callable[[], None]  # called after each round of refinement


class Fit(NamedTuple):
    """A finished fit, and what the user may need to be told of it."""

    model: SharpElModel
    flat_columns: Array  # (m,) bool: scaled by something other than their MAD, which is zero
    rank: int  # of the data, if that is below k; else k
    flagged_share: float  # of the training rows, if it is high; else a bound on it
    centered: Table  # and scaled
    coordinates: Table  # from `coordinates_of`


class Frame(NamedTuple):
    """How a table is centred and scaled. The arrays have shape (m,)."""

    center: Array
    scale: Array
    flat_columns: Array  # bool: scaled by something other than their MAD, which is zero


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
            keep_zeros=max(lines.penalties) > 0,
            tick=recipe.tick,
        )
    centered = centered.map(shifted, offset)
    return _ScaledFit(
        center + offset, components, lines, rounding, centered, column_norms(centered)
    )


def _finished(fit: _ScaledFit, frame: Frame, dtype: DType) -> Fit:
    xp, scale, centered = namespace(frame.scale), frame.scale, fit.centered
    # Calibrate with the components as the user gets them: rounding can change which sign leads.
    components = xp.astype(oriented(xp.astype(fit.components, dtype)), scale.dtype)
    coordinates = coordinates_of(centered, components)
    calibration = calibration_of(coordinates, components, fit.rounding)._replace(
        in_sample_rows=centered.n_rows
    )
    if 2 <= centered.n_rows - 1 <= components.shape[0]:
        calibration = for_few_rows(calibration, centered, components)
    _, pivots, objectives = fit.lines[:3]
    rank = len(pivots) - pivots.count(NO_PIVOT)
    if rank > 1:
        sizes = fit.norms / total_weight(centered)
        rank = rank_along(centered, sizes, components[:rank, :], fit.rounding.share)
    model = SharpElModel(
        components=xp.astype(components, dtype),
        center=xp.astype(fit.center * scale, dtype),
        scale=xp.astype(scale, dtype),
        calibration=calibration,
        pivots=indices(pivots, scale),
        objectives=xp.asarray(objectives, dtype=scale.dtype, device=device_of(scale)),
        penalties=xp.asarray(fit.lines.penalties, dtype=scale.dtype, device=device_of(scale)),
        explained_dispersion_ratio=xp.astype(dispersion_shares(coordinates), dtype),
    )
    flagged = flagged_share(centered, coordinates, components, calibration, outliers.MANY_FLAGGED)
    return Fit(model, frame.flat_columns, rank, flagged, centered, coordinates)


def frame_of(table: Table, recipe: Recipe, precision: float) -> Frame:
    """Measure the columns, whose cells were given with the machine epsilon `precision`."""
    xp, zeros = namespace(table.like), full((table.n_columns,), 0.0, table.like)
    if not recipe.scale:
        return Frame(column_medians(table) if recipe.center else zeros, zeros + 1, zeros != 0)
    median, mad, scale = spread_without_residue(table, precision)
    flat = outliers.is_rounding(mad, median, precision)
    if float(xp.max(mad * xp.astype(flat, mad.dtype))) > 0:
        scale = xp.where(flat, mean_deviations(table, median), scale)
    noise = outliers.is_rounding(scale, median, precision) & (scale != 1)  # One means constant.
    scale = xp.where(noise, outliers.scale_of_rounding(scale), scale)
    return Frame(median if recipe.center else zeros, scale, flat)


def fit_model(
    load: Callable[[], Table], recipe: Recipe, dtype: DType, frame: Frame | None = None
) -> Fit:
    """Fit a complete table. It is loaded here, so that no caller keeps the raw copy alive."""
    table = load()
    if frame is None:
        frame = frame_of(table, recipe, float(namespace(table.like).finfo(dtype).eps))
    if recipe.center:
        table = table.map(shifted, frame.center)
    if recipe.scale:
        table = table.map(_divided, frame.scale)
    return _finished(_fit_centered(table, frame.center / frame.scale, recipe, dtype), frame, dtype)
