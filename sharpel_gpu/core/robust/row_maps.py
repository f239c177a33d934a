"""How unusual each of (n, m) rows with NaN is to a robust model. Each is treated on its own."""

import math

from sharpel_gpu._execution.batches import by_rows
from sharpel_gpu._execution.table import Arrays, Block, row_weights
from sharpel_gpu._support.arrays import (
    Array,
    count_true,
    lengths,
    namespace,
    ones_where,
    transposed,
    within,
)
from sharpel_gpu.core.diagnostics import outliers
from sharpel_gpu.core.gaps import as_if_complete, observed_in_rows
from sharpel_gpu.core.model import RobustModel
from sharpel_gpu.core.robust import maps
from sharpel_gpu.core.robust.cells.judge import JudgedCells
from sharpel_gpu.core.robust.cells.nearest import nearest_groups
from sharpel_gpu.core.robust.e_step import posterior_of
from sharpel_gpu.core.robust.groups.within import deviations_of
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.kernels import cellwise


def _limit(rows: Array) -> float:
    """Return a size for cells at which no sum over a row overflows."""
    return float(namespace(rows).finfo(rows.dtype).max) / 4 / int(rows.shape[1])


@cellwise
def _filled_and_scaled(
    rows: Array, fills: Array, origins: Array, scale: Array, limit: float
) -> Arrays:
    xp, gaps = namespace(rows), namespace(rows).isnan(rows)
    return within((xp.where(gaps, fills, rows) - origins) / scale, limit), ones_where(gaps, rows)


def distances(
    rows: Array, fills: Array, group: Array | None, model: RobustModel, cutoff: float
) -> Arrays:
    """Return the score distances and the orthogonal ones of rows as they are, with gaps filled.

    A repair would draw a faulty row back towards the centre, and so hide it.
    """
    xp, groups = namespace(rows), model.groups
    origins = model.center if groups is None else xp.take(groups.origins, group, axis=0)
    scaled, gaps = _filled_and_scaled(rows, fills, origins, model.scale, _limit(rows))
    along, off = outliers.distances(transposed(scaled), model, cutoff)
    if model.gap_effect is not None:
        off = as_if_complete(off, gaps, model.gap_effect)
    if groups is None:
        return along, off
    scales = xp.take(groups.distance_scales, group, axis=0)
    return along / scales[:, 0], off / scales[:, 1]


def _format_2_distances(
    rows: Array, cells: JudgedCells, model: RobustModel, cutoff: float
) -> Arrays:
    """Return the repaired rows' score distances, and how far the rows are from that point."""
    xp, components, clean = namespace(rows), model.components, maps.repaired(rows, cells)
    scaled = (clean - model.center) / model.scale
    along, off = outliers.distances(transposed(scaled), model, cutoff)
    flagged = xp.abs(cells.residuals) > maps.CUTOFF
    errors = within(
        xp.where(flagged, (rows - clean) / model.scale, xp.zeros_like(rows)), _limit(rows)
    )
    in_full = lengths(errors + (scaled - scaled @ components.T @ components), axis=1)
    return along, xp.where(xp.max(ones_where(flagged, rows), axis=1) > 0, in_full, off)


def _left_out_groups(rows: Array, cells: JudgedCells, model: RobustModel) -> Array:
    """Return the number of each row's group if that was left out, and else −1."""
    xp = namespace(rows)
    none = xp.full_like(rows[:, 0], -1)
    if model.groups is None:
        return none
    flagged = xp.sum(ones_where(xp.abs(cells.residuals) > maps.CUTOFF, rows), axis=1)
    observed = observed_in_rows(rows)
    is_member = flagged < SETTINGS.most_flagged_in_a_member * observed + ones_where(
        observed > 2, rows
    )
    return xp.where(is_member, xp.take(model.groups.left_out, cells.group), none)


def distances_of(rows: Array, model: RobustModel, cutoff: float) -> Array:
    """Return the two distances, and the number of any group that was left out; shape (n, 3)."""
    xp = namespace(rows)
    if model.cells is not None and model.groups is None and not count_true(xp.isnan(rows)):
        cells = JudgedCells(xp.zeros_like(rows), rows)  # Nothing of a judgement would be used.
    else:
        cells = maps.judged(rows, model, maps.CUTOFF)
    if model.cells is None:
        found = _format_2_distances(rows, cells, model, cutoff)
    else:
        found = distances(rows, cells.expected, cells.group, model, cutoff)
    return maps.blank_if_empty(
        xp.stack([*found, _left_out_groups(rows, cells, model)], axis=1), rows
    )


def left_out_groups(block: Block, model: RobustModel) -> Arrays:
    """Return those numbers for a block's rows; −1 for the rows without weight too."""

    def for_rows(rows: Array) -> Arrays:
        return (_left_out_groups(rows, maps.judged(rows, model, maps.CUTOFF), model),)

    (numbers,) = by_rows(for_rows, block.columns.T, least=maps.LEAST_BATCH_ROWS)
    return ((numbers + 1) * ones_where(row_weights(block) > 0, numbers) - 1,)


def log_likelihoods_of(rows: Array, robust: RobustModel) -> Array:
    """Return the log-density of each row's trusted cells, less a price for each other one; (n, 1).

    The price is that of a cell at the cut-off in its column alone.
    """
    xp, model, group = namespace(rows), robust.factors, None
    if robust.cells is not None:
        group = nearest_groups(rows, robust.cells.raw)
    rows = deviations_of(rows, robust.groups, group)
    posterior, cutoff = posterior_of(rows, model, has_roots=True), model.screen.cutoff
    observed = ~xp.isnan(rows)
    trusted = observed & (xp.abs(posterior.residuals) <= cutoff)
    errors = (rows - model.center) / model.unit - posterior.factors @ model.loadings
    errors = xp.where(trusted, errors / model.noise, xp.zeros_like(errors))
    observed, trusted = ones_where(observed, rows), ones_where(trusted, rows)
    squares = xp.sum(errors * errors + cutoff**2 * (observed - trusted), axis=1)
    squares = squares + xp.sum(posterior.factors**2, axis=1)
    log_widths = observed @ xp.log(model.unit * math.sqrt(2 * math.pi))
    log_widths = log_widths + trusted @ xp.log(model.noise)
    log_widths = log_widths - xp.sum(xp.log(xp.linalg.diagonal(posterior.roots)), axis=1)
    if robust.groups is not None:
        spreads = xp.take(robust.groups.spreads, group)
        log_widths = log_widths + xp.sum(observed, axis=1) * xp.log(spreads)
    return maps.blank_if_empty((-squares / 2 - log_widths)[:, None], rows)
