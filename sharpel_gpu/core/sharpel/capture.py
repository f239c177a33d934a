"""Find out whether a few rows, or ties, have decided a SharpEl component."""

from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, row_weights, total_weight
from sharpel_gpu._support.arrays import (
    Array,
    first_largest,
    lengths,
    move,
    namespace,
    ones_where,
    to_numpy,
    within,
)
from sharpel_gpu.core.linalg.axes import axes_of
from sharpel_gpu.core.sharpel.pca import Fit
from sharpel_gpu.core.stats.quantiles import winsorized_rows

# Rows are suspects if they lie this many robust deviations out along a component, are at most the
# first share of the rows, and have the second share of its summed scores.
_FAR, _FEW, _DECISIVE = 12.0, 0.08, 0.25
# Whole rows beyond this count and this share are a group, which a component may well be about.
_HANDFUL, _HANDFUL_SHARE = 3, 0.05
# They are guilty if the other rows' subspace is further from the component: 15°.
_LEAST_COSINE = 0.966
_SAMPLE_ROWS = 1024
_MOST_NAMED = 6
# A cell is to blame for its row if it has this share of the row's length.
_ONE_CELL = 0.7


class Capture(NamedTuple):
    """A component, and the rows that decided it."""

    component: int
    rows: list[int]  # the worst few, worst first
    column: int | None  # of the worst row's cell, if one cell is to blame
    value: float  # of that cell


def _masses(block: Block, center: Array, scale: Array) -> Arrays:
    xp, weights = namespace(center), row_weights(block)
    sizes = xp.abs(block.columns[:-1, :] - center[:, None])
    far = ones_where(sizes > _FAR * scale[:, None], sizes)
    # Counted from half as far, so that the tip of a large group does not pass for a few rows.
    return (
        sizes @ weights,
        (sizes * far) @ weights,
        ones_where(sizes > _FAR / 2 * scale[:, None], sizes) @ weights,
    )


def _furthest(block: Block, component: Array, center: float) -> Arrays:
    """Return the furthest rows' places and distances, the first one's cells, and the row count."""
    xp = namespace(component)
    sizes = xp.abs(component @ block.columns - center) * ones_where(
        row_weights(block) > 0, component
    )
    order = xp.argsort(-sizes)[: min(_MOST_NAMED, sizes.shape[0])]
    return (
        order,
        xp.take(sizes, order),
        block.columns[:, int(order[0])] * 1,
        xp.sum(xp.ones_like(sizes)),
    )


def _named(fit: Fit, component: int) -> Capture:
    model, calibration = fit.model, fit.model.calibration
    direction = move(model.components[component, :], fit.centered.like, fit.centered.like.dtype)
    reach = _FAR * float(calibration.score_scale[component])
    found, start = [], 0
    for order, sizes, cells, count in fit.centered.collect(
        _furthest, direction, float(calibration.score_center[component])
    ):
        pairs = zip(to_numpy(sizes).tolist(), to_numpy(order).tolist(), strict=True)
        found += [(size, start + row, cells) for size, row in pairs if size > reach / 2]
        start += int(count)
    found.sort(key=lambda each: -each[0])
    cells, rows = found[0][2], [row for _, row, _ in found[:_MOST_NAMED]]
    column = int(first_largest(abs(cells * direction)))
    if abs(float(cells[column])) < _ONE_CELL * float(lengths(cells)):
        return Capture(component, rows, None, 0.0)
    value = float(cells[column]) * float(model.scale[column]) + float(model.center[column])
    return Capture(component, rows, column, value)


def find_capture(fit: Fit, draw: Callable[[int], Arrays]) -> Capture | None:
    """Return the first component that a few far rows have turned away from the other rows.

    Without suspects this costs one pass over the scores. `draw` is `Data.sample`.
    """
    model, like = fit.model, fit.coordinates.like
    xp, (count, n_columns) = namespace(like), model.components.shape
    center, scale = model.calibration.score_center, model.calibration.score_scale
    mass, far_mass, far = fit.coordinates.sum(_masses, center, scale)
    total = float(total_weight(fit.coordinates))
    suspect = (far_mass > _DECISIVE * mass) & (
        far <= max(_FEW, min(_HANDFUL / fit.centered.n_rows, 0.25)) * total
    )
    suspects = [index for index in to_numpy(xp.nonzero(suspect)[0]).tolist() if index < fit.rank]
    if not suspects or n_columns == 1:
        return None
    components = xp.astype(model.components, like.dtype)
    rows, weights, _ = draw(_SAMPLE_ROWS)
    rows = (rows - model.center) / model.scale
    rows = xp.where(xp.isnan(rows), xp.zeros_like(rows), rows)
    near = xp.max(xp.abs(rows @ components.T - center) / scale, axis=1) <= _FAR
    weights = weights * ones_where(near, rows)
    rows = winsorized_rows(within(rows / xp.max(scale), 1e100), weights)
    # With all m components any subspace holds them, so only their order can be wrong.
    size = count if count < n_columns else min(suspects[0] + 1, n_columns - 1)
    axes = axes_of(rows, weights, size, are_alike=False)[1].directions
    cosines = to_numpy(lengths(axes[: min(size, axes.shape[0]), :] @ components.T))
    for index in (index for index in suspects if cosines[index] < _LEAST_COSINE):
        found, share = _named(fit, index), float(far[index]) / total
        if found.column is not None or share <= max(_HANDFUL_SHARE, _HANDFUL / fit.centered.n_rows):
            return found
    return None


def _zero_weight(block: Block) -> Arrays:
    return (ones_where(block.columns == 0, block.columns) @ row_weights(block),)


def collapsed_columns(fit: Fit) -> list[int]:
    """Return the columns that became components on their own, because most cells are tied."""
    xp, (_, n_columns) = namespace(fit.model.components), fit.model.components.shape
    leading = fit.model.components[: min(fit.rank, n_columns - 1), :]
    alone = xp.nonzero(xp.abs(leading) > 1 - 1e-6)[1]
    if alone.shape[0] == 0:
        return []
    (zeros,) = fit.centered.sum(_zero_weight)
    return (
        to_numpy(alone).tolist() if float(xp.mean(zeros) / total_weight(fit.centered)) > 0.5 else []
    )
