"""What a robust model does to (n, m) rows with NaN. Each row is treated on its own."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.batches import in_batches
from sharpel_gpu._execution.devices import beside
from sharpel_gpu._execution.table import Arrays, Block, row_weights
from sharpel_gpu._support.arrays import (
    Array,
    lengths,
    namespace,
    ones_where,
    or_one,
    transposed,
    within,
)
from sharpel_gpu.core.diagnostics import outliers
from sharpel_gpu.core.model import Model, Pattern, RobustModel
from sharpel_gpu.core.robust.cells import CUTOFF, Cells, Verdict, batch_rows, judge, standardised


class Examined(NamedTuple):
    """Rows under a pattern."""

    cells: Cells
    verdict: Verdict  # in which a cell is trusted just if its residual is within the cut-off
    expected: Array  # (n, m), in the pattern's units

    def cleaned(self) -> Array:
        """Return the rows in the pattern's units, with expected values for untrusted cells."""
        xp = namespace(self.expected)
        return xp.where(self.verdict.trusted > 0, self.cells.values, self.expected)


def examine(rows: Array, pattern: Pattern) -> Examined:
    """Judge every cell."""
    cells = standardised(rows, pattern.center, pattern.unit)
    verdict = judge(cells, pattern)
    trusted = cells.observed * ones_where(abs(verdict.residuals) <= CUTOFF, rows)
    return Examined(cells, verdict._replace(trusted=trusted), verdict.factors @ pattern.loadings)


def remade(block: Block, pattern: Pattern, remake: Callable[[Array, Examined], Arrays]) -> Block:
    """Examine a block in batches. `remake` gives the new rows, and ones for those that stay."""

    def for_rows(part: slice) -> Arrays:
        rows = transposed(block.columns[:, part])
        new, stays = remake(rows, examine(rows, pattern))
        return new.T * stays, stays[None, :]

    columns, stays = in_batches(for_rows, block.columns.shape[1], batch_rows(pattern), axis=1)
    return Block(transposed(columns.T), row_weights(block) * stays[0, :])


def expected_values(found: Examined, pattern: Pattern) -> Array:
    """Return what each cell should hold, in the data's units."""
    return found.expected * pattern.unit + pattern.center


def repaired(rows: Array, found: Examined, pattern: Pattern) -> Array:
    """Replace the gaps and the flagged cells."""
    return namespace(rows).where(found.verdict.trusted > 0, rows, expected_values(found, pattern))


def blank_if_empty(results: Array, rows: Array) -> Array:
    """Give NaN, in results of shape (n, c), to the rows that have no observed cell."""
    xp = namespace(rows)
    observed = xp.max(ones_where(~xp.isnan(rows), rows), axis=1, keepdims=True)
    return results * (observed / observed)


def repair_of(rows: Array, pattern: Pattern) -> Array:
    """Return the repaired rows."""
    return repaired(rows, examine(rows, pattern), pattern)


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


def scores_of(rows: Array, model: Model, pattern: Pattern, units: Array | None = None) -> Array:
    """Project the repaired rows orthogonally, and divide by any `units`; shape (n, k)."""
    scaled = (repair_of(rows, pattern) - model.center) / model.scale
    scores = scaled @ model.components.T
    return blank_if_empty(scores if units is None else scores / units, rows)


def cells_of(rows: Array, pattern: Pattern) -> Array:
    """Return the residuals, the expected values and the flags side by side; shape (n, 3·m)."""
    xp, found = namespace(rows), examine(rows, pattern)
    observed, verdict = found.cells.observed, found.verdict
    residuals = verdict.residuals * (observed / observed)
    return xp.concat(
        [residuals, expected_values(found, pattern), observed - verdict.trusted], axis=1
    )


def distances_from(
    rows: Array, found: Examined, model: Model, pattern: Pattern, cutoff: float
) -> Array:
    """Return the score distance, and the distance from each row to its fitted point; (n, 2)."""
    xp, components = namespace(rows), model.components
    clean = repaired(rows, found, pattern)
    scaled = (clean - model.center) / model.scale
    along, off = outliers.distances(transposed(scaled), model, cutoff)
    # Flagged cells count in full, so that their rows are flagged too.
    flagged = found.cells.observed > found.verdict.trusted
    errors = xp.where(flagged, (rows - clean) / model.scale, xp.zeros_like(rows))
    errors = within(errors, float(xp.finfo(rows.dtype).max) / 4)
    in_full = lengths(errors + (scaled - scaled @ components.T @ components), axis=1)
    off = xp.where(xp.max(ones_where(flagged, rows), axis=1) > 0, in_full, off)
    return xp.stack([along, off], axis=1)


def distances_of(rows: Array, model: Model, pattern: Pattern, cutoff: float) -> Array:
    """Return the two distances of the outlier map; shape (n, 2)."""
    return blank_if_empty(
        distances_from(rows, examine(rows, pattern), model, pattern, cutoff), rows
    )


def log_likelihoods_of(rows: Array, pattern: Pattern) -> Array:
    """Return the log-density of each row's trusted cells, less a price for each flagged one.

    The price is that of a cell at the cut-off in its column alone. The second of the two columns
    is one if the row has any cell.
    """
    xp, (cells, verdict, expected) = namespace(rows), examine(rows, pattern)
    size = pattern.loadings.shape[0]
    errors = (cells.values - expected) * verdict.trusted / pattern.noise
    covariances = xp.reshape(verdict.covariances, (-1, size, size))
    squares = xp.sum(errors * errors, axis=1) + xp.sum(verdict.factors**2, axis=1)
    squares = squares + CUTOFF**2 * xp.sum(cells.observed - verdict.trusted, axis=1)
    log_widths = cells.observed @ xp.log(pattern.unit * math.sqrt(2 * math.pi))
    log_widths = (
        log_widths + verdict.trusted @ xp.log(pattern.noise) - xp.linalg.slogdet(covariances)[1] / 2
    )
    return xp.stack([-squares / 2 - log_widths, xp.max(cells.observed, axis=1)], axis=1)
