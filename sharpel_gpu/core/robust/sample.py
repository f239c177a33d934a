"""Draw the rows that decide what is regular, and measure their columns."""

from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, Table, take_columns
from sharpel_gpu._support.arrays import (
    Array,
    arange,
    at_least,
    at_most,
    namespace,
    ones_where,
    to_floats,
)
from sharpel_gpu.core.gaps import (
    observed_cells,
    observed_in_columns,
    observed_in_rows,
    rows_with_cells,
)
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.robust.standardize import (
    ColumnSummary,
    ColumnUnits,
    StandardSample,
    standardized,
    summarize_columns,
    units_of,
)
from sharpel_gpu.core.stats.columns import column_spread
from sharpel_gpu.core.stats.duplicates import counts_of


class FitProblem(NamedTuple):
    """What to fit, and how."""

    table: Table  # with NaN in its gaps
    draw: Callable[..., Arrays]  # see `Data.sample`
    precision: float  # the machine epsilon that the table was given in
    comparable: bool  # whether the columns' spreads are meant to be compared
    tick: Callable[[], None]  # called after each iteration
    labels: Array | None = None  # (n,): known groups, numbered from 0
    keep_groups: bool = False  # whether a minority that lies apart stays in the components


class DrawnRows(NamedTuple):
    """A sample of s rows of a table, in memory."""

    rows: Array  # (s, m), with NaN
    weights: Array  # (s,): as given, but zero for an empty row
    counted: Array  # (s,): from `counts_of`
    with_copies: Array  # (s,): likewise
    repeats: Array  # (s,): how many rows each stands for
    worth: float  # the number of independent rows that these are worth: the sum of `counted`
    summary: ColumnSummary
    units: ColumnUnits  # each column's own
    precision: float
    is_whole: bool  # whether this is all of the table
    labels: Array | None  # (s,)

    def with_rows(self, rows: Array) -> "DrawnRows":
        """Put other values in the same rows, and measure them."""
        summary = summarize_columns(rows, self.counted, self.repeats, self.precision)
        units = units_of(summary, self.precision, comparable=False)
        return self._replace(rows=rows, summary=summary, units=units)

    def units_for(self, problem: FitProblem) -> ColumnUnits:
        """Choose the columns' units for the components."""
        if not problem.comparable:
            return self.units
        return units_of(self.summary, self.precision, comparable=True)

    def standardized(self, units: ColumnUnits | None = None) -> StandardSample:
        """Return the rows in some units; by default their own."""
        center, unit, least_noise, _ = units or self.units
        cells = standardized(self.rows, center, unit)
        return StandardSample(cells, self.counted, self.with_copies, least_noise, self.worth)


def _observed_cells(block: Block, which: Array) -> Block:
    return observed_cells(Block(take_columns(block, which), block.weights))


def _with_rare_columns(summary: ColumnSummary, rows: Array, table: Table) -> ColumnSummary:
    """Measure the columns that the sample has all but missed."""
    xp = namespace(rows)
    rare = observed_in_columns(rows, xp.ones_like(rows[:, :1])) < SETTINGS.least_sample_cells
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


def _favouring_small_groups(labels: Array, size: int, like: Array) -> Array:
    """Return a factor for each row's weight in the draw, so that no known group is missed."""
    xp, ranked = namespace(labels), namespace(labels).sort(labels)
    ends = (xp.searchsorted(ranked, labels, side=side) for side in ("right", "left"))
    sizes = xp.astype(next(ends) - next(ends), like.dtype)
    return at_least(
        at_most(SETTINGS.least_group_sample / sizes, 1.0) * (labels.shape[0] / size), 1.0
    )


def _drawn(problem: FitProblem) -> tuple[Array, Array, Array, bool]:
    """Return rows, their weights with zeros for empty ones, their positions, and if that is all."""
    table, labels = problem.table, problem.labels
    size = SETTINGS.most_sample_cells // table.n_columns
    size = min(max(size, SETTINGS.least_sample_rows), SETTINGS.most_sample_rows)
    favour = None if labels is None else _favouring_small_groups(labels, size, table.like)
    rows, weights, positions = problem.draw(size, None, favour)
    xp = namespace(rows)
    has_cells = ones_where(observed_in_rows(rows) > 0, rows)
    if float(xp.mean(has_cells)) < 1 - SETTINGS.most_empty_share:
        rows, weights, positions = problem.draw(size, rows_with_cells(table), favour)
    else:
        weights = weights * has_cells
    return rows, weights, positions, rows.shape[0] < size or table.n_rows == size


def draw_rows(problem: FitProblem) -> DrawnRows:
    """Draw a sample by weight and position alone."""
    rows, weights, positions, is_whole = _drawn(problem)
    labels = None if problem.labels is None else namespace(rows).take(problem.labels, positions)
    counted, with_copies = counts_of(rows, weights)
    total, count, worth = to_floats(
        *map(namespace(rows).sum, (weights, ones_where(weights > 0, weights), counted))
    )
    repeats = weights / min(total / count, 1.0)
    summary = summarize_columns(rows, counted, repeats, problem.precision)
    if not is_whole:
        summary = _with_rare_columns(summary, rows, problem.table)
    units = units_of(summary, problem.precision, comparable=False)
    counts = counted, with_copies, repeats, worth
    return DrawnRows(rows, weights, *counts, summary, units, problem.precision, is_whole, labels)
