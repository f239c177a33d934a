"""What a robust model does to the cells of (n, m) rows with NaN. Each row is treated on its own."""

from collections.abc import Callable

from sharpel_gpu._execution.batches import batch_elements, in_batches
from sharpel_gpu._execution.devices import beside
from sharpel_gpu._execution.table import Arrays, Block, row_weights
from sharpel_gpu._support.arrays import (
    Array,
    namespace,
    ones_where,
    or_one,
    transposed,
)
from sharpel_gpu.core.gaps import observed_in_rows
from sharpel_gpu.core.model import FactorModel, Model, RobustModel
from sharpel_gpu.core.robust.cells import judge
from sharpel_gpu.core.robust.cells.judge import JudgedCells
from sharpel_gpu.core.robust.e_step import posterior_of
from sharpel_gpu.kernels import cellwise

#: A cell is flagged if its residual is larger, unless the caller gives another cut-off.
CUTOFF = 3.5
#: Fewer rows in a batch would not pay for preparing the model.
LEAST_BATCH_ROWS = 32


def under_factors(rows: Array, model: FactorModel) -> JudgedCells:
    """Judge the cells by a factor model alone, as SharpEl's fills and models of format 2 do."""
    posterior = posterior_of(rows, model)
    expected = posterior.factors @ model.loadings * model.unit + model.center
    return JudgedCells(posterior.residuals, expected)


def judged(rows: Array, model: RobustModel, above: float = 0.0) -> JudgedCells:
    """Judge every cell, or at least the gaps and those with residuals `above` a cut-off."""
    if model.cells is None:
        return under_factors(rows, model.factors)
    return judge.judged(rows, model.cells, above=above)


def batch_rows(block: Block) -> int:
    """Return how many of a block's rows to judge at once."""
    return max(batch_elements(block.columns) // 2 // block.columns.shape[0], LEAST_BATCH_ROWS)


def remade(block: Block, remake: Callable[[Array], Arrays]) -> Block:
    """Remake a block in batches. `remake` gives the new rows, and ones for those that stay."""

    def for_rows(part: slice) -> Arrays:
        new, stays = remake(transposed(block.columns[:, part]))
        return new.T * stays, stays[None, :]

    columns, stays = in_batches(for_rows, block.columns.shape[1], batch_rows(block), axis=1)
    return Block(transposed(columns.T), row_weights(block) * stays[0, :])


@cellwise
def _repaired(rows: Array, residuals: Array, expected: Array, cutoff: float) -> Array:
    xp = namespace(rows)
    return xp.where(xp.isnan(rows) | (xp.abs(residuals) > cutoff), expected, rows)


def repaired(rows: Array, cells: JudgedCells, cutoff: float = CUTOFF) -> Array:
    """Replace the gaps and the flagged cells."""
    return _repaired(rows, cells.residuals, cells.expected, cutoff)


def blank_if_empty(results: Array, rows: Array) -> Array:
    """Give NaN, in results of shape (n, c), to the rows that have no observed cell."""
    return _blanked(results, observed_in_rows(rows))


def _blanked(results: Array, n_observed: Array) -> Array:
    return results * (n_observed / n_observed)[:, None]


def repair_of(rows: Array, model: RobustModel, cutoff: float) -> Array:
    """Return the repaired rows."""
    return repaired(rows, judged(rows, model, cutoff), cutoff)


def whitening(model: RobustModel) -> Array:
    """Return the standard deviations of the scores; one for a component beyond the data's rank."""
    with beside(model.components):
        if (
            float(model.explained_variance[0]) == 0
            and float(model.explained_variance_ratio[0]) > 1e-3
        ):
            raise ValueError(
                "The variances underflow the floats of X, so whiten=True cannot work. "
                "Multiply X by a constant."
            )
        return or_one(model.explained_variance**0.5)


@cellwise
def _repaired_and_scaled(
    rows: Array, residuals: Array, expected: Array, center: Array, scale: Array
) -> Arrays:
    scaled = (_repaired(rows, residuals, expected, CUTOFF) - center) / scale
    return scaled, observed_in_rows(rows)


def repaired_scores(rows: Array, cells: JudgedCells, model: Model) -> Array:
    """Project the repaired rows orthogonally; shape (n, k)."""
    scaled, observed = _repaired_and_scaled(rows, *cells[:2], model.center, model.scale)
    return _blanked(scaled @ model.components.T, observed)


def scores_of(rows: Array, model: RobustModel, units: Array | None) -> Array:
    """Return the scores of the repaired rows, divided by any `units`; shape (n, k)."""
    scores = repaired_scores(rows, judged(rows, model, CUTOFF), model)
    return scores if units is None else scores / units


def cells_of(rows: Array, model: RobustModel, cutoff: float) -> Array:
    """Return the residuals, the expected values and the flags side by side; shape (n, 3·m)."""
    xp, (residuals, expected, _) = namespace(rows), judged(rows, model)
    flags = ones_where(xp.abs(residuals) > cutoff, rows)
    return xp.concat([xp.where(xp.isnan(rows), rows, residuals), expected, flags], axis=1)
