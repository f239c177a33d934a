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
from sharpel_gpu.core.robust.cells.warps import unwarped, warped
from sharpel_gpu.core.robust.e_step import posterior_of
from sharpel_gpu.kernels.posterior.records import Posterior


class JudgedCells(NamedTuple):
    """Both arrays have shape (n, m)."""

    residuals: Array  # zero in gaps
    expected: Array


def _screened(rows: Array, view: View, start: Array | None = None) -> Posterior:
    cutoffs = view.factors.screen.cutoff * view.scale
    found = posterior_of(rows, view.factors, start, cutoffs=cutoffs)
    return found._replace(residuals=found.residuals / view.scale)


def _predicted(rows: Array, good: Array, view: View) -> Array:
    fine = view.factors._replace(noise=view.fine_noise)
    return posterior_of(rows, fine, good, steps=0).predictions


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
    rows: Array, other_rows: Array, good: Array, model: CellModel, second: WarpedView
) -> tuple[Array, Array]:
    """Predict every cell from the other `good` ones, by the raw view and by the warped one."""
    curved = unwarped(_predicted(other_rows, good, second.view), second.warp)
    return _predicted(rows, good, model.raw), _in_range(curved, model)


def _in_both_views(rows: Array, model: CellModel, second: WarpedView) -> JudgedCells:
    xp, other_rows, view = namespace(rows), warped(rows, second.warp), second.view
    raw, gaps = _screened(rows, model.raw), xp.isnan(rows)
    # Warped, a large row is near too. So far cells start without trust, even if they agree.
    reach = view.factors.screen.start_reach * view.factors.unit
    other = _screened(other_rows, view, xp.abs(other_rows - view.factors.center) <= reach)
    distances = xp.where(gaps, raw.residuals, other_rows - other.predictions) / view.factors.unit
    sizes = agreed_sizes(raw.residuals, other.residuals, distances)
    # Each screen left out cells that are only large. They have a say in what is expected.
    good = ~gaps & (sizes <= view.factors.screen.cutoff)
    linear, curved = both_predictions(rows, other_rows, good, model, second)
    expected = _plausible(linear + second.share * (curved - linear), model)
    # With those cells, a flagged one may be as expected after all.
    sizes = xp.where(gaps, sizes, xp.minimum(sizes, xp.abs(rows - expected) / model.raw.error))
    return JudgedCells(xp.where(rows < expected, -sizes, sizes), expected)


def judged(rows: Array, model: CellModel) -> JudgedCells:
    """Return each cell's residual, and what the other good cells of its row predict for it."""
    xp, measured = namespace(rows), without_codes(rows, model.codes)
    if model.warped is None:
        found = _screened(measured, model.raw)
        residuals, expected = found.residuals, _plausible(found.predictions, model)
    else:
        residuals, expected = _in_both_views(measured, model, model.warped)
    of_codes = (model.codes - expected) / model.raw.error
    of_codes = within(of_codes, float(xp.finfo(rows.dtype).max))
    return JudgedCells(xp.where(rows == model.codes, of_codes, residuals), expected)
