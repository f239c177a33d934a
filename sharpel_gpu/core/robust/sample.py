"""Draw the rows that decide what is regular, and measure their columns."""

from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, Table, take_columns
from sharpel_gpu._support.arrays import Array, arange, count_true, namespace, ones_where
from sharpel_gpu.core.gaps import observed_cells, rows_with_cells
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.robust.standardize import (
    ColumnSummary,
    ColumnUnits,
    StandardSample,
    standardized,
    summarize_columns,
)
from sharpel_gpu.core.stats.columns import column_spread
from sharpel_gpu.core.stats.duplicates import counts_of


class FitProblem(NamedTuple):
    """What to fit, and how."""

    table: Table  # with NaN in its gaps
    draw: Callable[..., Arrays]  # gives some of its rows, and their weights; see `Data.sample`
    precision: float  # the machine epsilon that the table was given in
    comparable: bool  # whether the columns' spreads are meant to be compared
    tick: Callable[[], None]  # called after each iteration


class DrawnRows(NamedTuple):
    """A sample of s rows of a table, in memory."""

    rows: Array  # (s, m), with NaN
    weights: Array  # (s,): as given, but zero for an empty row
    counted: Array  # (s,): from `counts_of`
    with_copies: Array  # (s,): likewise
    repeats: Array  # (s,): how many rows each stands for
    summary: ColumnSummary
    precision: float
    is_whole: bool  # whether this is all of the table

    @property
    def worth(self) -> float:
        """The number of independent rows that these are worth."""
        return float(namespace(self.counted).sum(self.counted))

    def with_rows(self, rows: Array) -> "DrawnRows":
        """Put other values in the same rows, and measure them."""
        summary = summarize_columns(rows, self.counted, self.repeats, self.precision)
        return self._replace(rows=rows, summary=summary)

    def in_units(self, units: ColumnUnits) -> StandardSample:
        """Standardise the rows."""
        cells = standardized(self.rows, units.center, units.unit)
        return StandardSample(*cells, self.counted, self.with_copies, units.least_noise)


def _observed_cells(block: Block, which: Array) -> Block:
    return observed_cells(Block(take_columns(block, which), block.weights))


def _with_rare_columns(summary: ColumnSummary, rows: Array, table: Table) -> ColumnSummary:
    """Measure the columns that the sample has all but missed."""
    xp = namespace(rows)
    rare = xp.sum(ones_where(~xp.isnan(rows), rows), axis=0) < SETTINGS.least_sample_cells
    (which,) = xp.nonzero(rare)
    if which.shape[0] == 0:
        return summary
    spread = column_spread(
        table.map(_observed_cells, which, n_columns=which.shape[0], has_weights=True)
    )
    places = xp.searchsorted(which[:-1], arange(rows.shape[1], which))
    return summary._replace(
        center=xp.where(rare, xp.take(spread.median, places), summary.center),
        spread=xp.where(rare, xp.take(spread.scale, places), summary.spread),
        is_tied=summary.is_tied & ~rare,
        untied_share=xp.maximum(summary.untied_share, ones_where(rare, rows)),
    )


def _drawn(problem: FitProblem) -> tuple[Array, Array, bool]:
    """Return a sample's rows, their weights with zeros for empty ones, and whether that is all."""
    size = SETTINGS.most_sample_cells // problem.table.n_columns
    size = min(max(size, SETTINGS.least_sample_rows), SETTINGS.most_sample_rows)
    rows, weights = problem.draw(size)
    xp = namespace(rows)
    has_cells = xp.max(ones_where(~xp.isnan(rows), rows), axis=1)
    if float(xp.mean(has_cells)) < 1 - SETTINGS.most_empty_share:
        rows, weights = problem.draw(size, rows_with_cells(problem.table))
    else:
        weights = weights * has_cells
    return rows, weights, rows.shape[0] < size or problem.table.n_rows == size


def draw_rows(problem: FitProblem) -> DrawnRows:
    """Draw a sample by weight and position alone."""
    rows, weights, is_whole = _drawn(problem)
    counted, with_copies = counts_of(rows, weights)
    repeats = weights / min(float(namespace(rows).sum(weights)) / count_true(weights > 0), 1.0)
    summary = summarize_columns(rows, counted, repeats, problem.precision)
    if not is_whole:
        summary = _with_rare_columns(summary, rows, problem.table)
    return DrawnRows(
        rows, weights, counted, with_copies, repeats, summary, problem.precision, is_whole
    )
