"""Judge and fill the cells of (n, m) rows with NaN. Each row is treated on its own.

In a normal table a cell's residual r is its distance from what the rest of its row predicts, in
standard deviations. In any other table, three measures must agree that it is far:

    residual = ±(|r_raw|·|r_warped|·d)^⅓,

where d is that distance in units of the warped column. A long tail is far only in the raw view, a
small value only in the warped one, and a slight breach of a nearly exact rule is not far by d.
"""

from typing import NamedTuple

from sharpel_gpu._support.arrays import Array, at_most, namespace, within
from sharpel_gpu.core.model import CellModel, View, WarpedView
from sharpel_gpu.core.robust.cells.codes import without_codes
from sharpel_gpu.core.robust.cells.nearest import nearest_groups, shifts_of
from sharpel_gpu.core.robust.cells.warps import unwarped, warped
from sharpel_gpu.core.robust.e_step import posterior_of


class JudgedCells(NamedTuple):
    """What a model says of n rows."""

    residuals: Array  # (n, m); zero in gaps
    expected: Array  # (n, m)
    group: Array | None = None  # (n,): the one that each row was judged in, if there are any


def _screened(rows: Array, view: View, group: Array | None, *, from_near: bool) -> JudgedCells:
    model, shifts, start = view.factors, shifts_of(view, group), None
    if group is not None:
        rows = rows - shifts
    if from_near:
        start = abs(rows - model.center) <= model.screen.start_reach * model.unit
    found = posterior_of(rows, model, start, cutoffs=model.screen.cutoff * view.scale)
    return JudgedCells(found.residuals / view.scale, found.predictions + shifts)


def _predicted(rows: Array, good: Array, view: View, group: Array | None) -> Array:
    fine, shifts = view.factors._replace(noise=view.fine_noise), shifts_of(view, group)
    return posterior_of(rows - shifts, fine, good, steps=0).predictions + shifts


def _in_range(values: Array, model: CellModel) -> Array:
    xp = namespace(values)
    return xp.minimum(xp.maximum(values, model.lowest), model.highest)


def _plausible(expected: Array, model: CellModel) -> Array:
    """Keep each column's sign, and its range unless the row clearly calls for more."""
    xp, inside = namespace(expected), _in_range(expected, model)
    excess, reach = expected - inside, model.raw.factors.screen.cutoff * model.raw.error
    expected = inside + excess * at_most(xp.abs(excess) / reach, 1.0) ** 2
    crossed = ((model.lowest >= 0) & (expected < 0)) | ((model.highest <= 0) & (expected > 0))
    return xp.where(crossed, inside, expected)


def agreed_sizes(raw: Array, other: Array, distances: Array) -> Array:
    """Return the geometric mean of the two views' residuals and the warped view's distances."""
    distances = within(distances, float(namespace(raw).finfo(raw.dtype).max) ** 0.25)
    return abs(raw * other * distances) ** (1 / 3)


def both_predictions(
    rows: Array, good: Array, group: Array | None, model: CellModel, second: WarpedView
) -> tuple[Array, Array]:
    """Predict every cell from the other `good` ones, by the raw view and by the warped one."""
    curved = unwarped(_predicted(warped(rows, second.warp), good, second.view, group), second.warp)
    return _predicted(rows, good, model.raw, group), _in_range(curved, model)


def _in_both_views(
    rows: Array, group: Array | None, model: CellModel, second: WarpedView, allowance: Array | float
) -> tuple[Array, Array]:
    xp, other_rows, view = namespace(rows), warped(rows, second.warp), second.view
    raw, gaps = _screened(rows, model.raw, group, from_near=False), xp.isnan(rows)
    # Warped, a large row is near too. So far cells start without trust, even if they agree.
    other = _screened(other_rows, view, group, from_near=True)
    distances = xp.where(gaps, raw.residuals, other_rows - other.expected) / view.factors.unit
    sizes = agreed_sizes(raw.residuals, other.residuals, distances)
    # Each screen left out cells that are only large. They have a say in what is expected.
    good = ~gaps & (sizes <= view.factors.screen.cutoff * allowance)
    linear, curved = both_predictions(rows, good, group, model, second)
    expected = _plausible(linear + second.share * (curved - linear), model)
    # With those cells, a flagged one may be as expected after all.
    errors = xp.minimum(xp.abs(rows - expected), xp.abs(rows - linear))
    sizes = xp.where(gaps, sizes, xp.minimum(sizes, errors / second.least_error))
    return xp.where(rows < expected, -sizes, sizes), expected


def judged(rows: Array, model: CellModel, group: Array | None = None) -> JudgedCells:
    """Return each cell's residual, and what the other good cells of its row predict for it.

    Unless their `group` is given, rows are judged in the nearest one.
    """
    xp, measured = namespace(rows), without_codes(rows, model.codes)
    if group is None:
        group = nearest_groups(measured, model.raw)
    allowance = 1.0 if model.group_scales is None else xp.take(model.group_scales, group, axis=0)
    if model.warped is None:
        residuals, expected, _ = _screened(measured, model.raw, group, from_near=False)
        expected = _plausible(expected, model)
    else:
        residuals, expected = _in_both_views(measured, group, model, model.warped, allowance)
    of_codes = (model.codes - expected) / model.raw.error
    of_codes = within(of_codes, float(xp.finfo(rows.dtype).max))
    residuals = xp.where(rows == model.codes, of_codes, residuals / allowance)
    return JudgedCells(residuals, expected, group)
