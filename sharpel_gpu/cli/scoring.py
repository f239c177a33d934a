"""Score a table block by block, writing each out and keeping only what the report shows."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sharpel_gpu._charts.model import Model, for_plain_arrays, leaves_groups_out, outlyingness
from sharpel_gpu._support.errors import RowWarning
from sharpel_gpu.cli.memory import working_cells
from sharpel_gpu.cli.outputs import CellWriter, FlaggedCells, ScoreWriter
from sharpel_gpu.cli.reading import NamedTable, progress_bar
from sharpel_gpu.cli.reading.table import block_rows
from sharpel_gpu.cli.wording import row_spans

_MOST_BLOCK_ROWS = 100_000
# Enough for the report to plot every outlier that a sample of the rows would be likely to miss.
_MOST_KEPT = 200
MOST_LISTED = 20
_MOST_NAMED_OF_GROUP, _MOST_LISTED_OF_GROUP = 5, 3


@dataclass(frozen=True)
class Outlier:
    """One flagged row."""

    position: int
    row: int
    label: str
    score_distance: float
    orthogonal_distance: float
    times_cutoff: float
    group: int = -1  # from 0 in a group that the fit left out, and else −1


@dataclass
class LeftOutGroup:
    """Rows that lie apart together."""

    n_rows: int = 0
    first: list[int] = field(default_factory=list)  # the positions of some


@dataclass(frozen=True)
class Cell:
    """One flagged cell, as a line of cells.csv."""

    row: int
    column: str
    value: float
    expected: float
    residual: float


@dataclass
class Findings:
    """How many rows and cells are flagged, and the most outlying of them, worst first."""

    n_outliers: int
    worst: list[Outlier]
    score_cutoff: float
    orthogonal_cutoff: float
    n_cells: int | None = None  # None if the model does not judge cells
    worst_cells: list[Cell] = field(default_factory=list)
    groups: dict[int, LeftOutGroup] = field(default_factory=dict)

    @property
    def listed(self) -> list[Outlier]:
        """The rows for the report's list: so few of each group that they hide no stray row."""
        counts: Counter[int] = Counter()
        kept = []
        for outlier in self.worst:
            counts[outlier.group] += 1
            if outlier.group < 0 or counts[outlier.group] <= _MOST_LISTED_OF_GROUP:
                kept.append(outlier)
        return kept[:MOST_LISTED]


@contextmanager
def naming_rows(table: NamedTable, start: int = 0) -> Iterator[None]:
    """Let warnings name rows by their numbers in the file, for rows from position `start` on."""
    show = warnings.showwarning

    def reword(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if isinstance(message, RowWarning):
            message = message.reworded(lambda row: f"row {table.row_numbers[start + row]}")
        show(message, *args, **kwargs)

    with warnings.catch_warnings():
        warnings.showwarning = reword
        yield


def score(
    model: Model, table: NamedTable, chunks: Any, paths: dict[str, Path], progress: bool
) -> Findings:
    """Write scores.csv, and cells.csv if it has a path. `chunks` is on a cluster, or None."""
    # The reader has put the columns in the model's order.
    model = for_plain_arrays(model)
    judges_cells = "cells.csv" in paths
    step = max(16, min(_MOST_BLOCK_ROWS, working_cells() // len(table.columns)))
    if chunks is not None:
        # A cell map comes back as large as the rows themselves.
        step = max(step if judges_cells else 10 * _MOST_BLOCK_ROWS, chunks.chunksize[0])
    n_outliers = n_cells = 0
    worst: list[Outlier] = []
    worst_cells: list[Cell] = []
    groups: dict[int, LeftOutGroup] = {}
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar("Scoring", table.n_rows, progress))
        file = stack.enter_context(paths["scores.csv"].open("wb"))
        writer = ScoreWriter(file, table, model.n_components_, leaves_groups_out(model))
        if judges_cells:
            cell_writer = CellWriter(stack.enter_context(paths["cells.csv"].open("wb")), table)
        for start in range(0, table.n_rows, step):
            rows = (table.values if chunks is None else chunks)[start : start + step]
            with naming_rows(table, start):
                scores, found = _score_block(model, rows)
                cells = _flagged_cells(model, rows, table, start) if judges_cells else None
            writer.write(start, scores, found)
            n_outliers += int(found.is_outlier.sum())
            worst = _worst(worst, table, start, found)
            _count_groups(groups, start, found.group)
            if cells is not None:
                cell_writer.write(cells)
                n_cells += len(cells.row)
                worst_cells = _worst_cells(worst_cells, cells, table.columns)
            bar.update(len(scores))
    _caution_about_thin_rows(table, model.n_components_)
    cutoffs = float(found.score_cutoff), float(found.orthogonal_cutoff)
    cell_count = n_cells if judges_cells else None
    return Findings(
        n_outliers, worst, *cutoffs, cell_count, worst_cells, dict(sorted(groups.items()))
    )


def _count_groups(groups: dict[int, LeftOutGroup], start: int, numbers: np.ndarray) -> None:
    for number in np.unique(numbers[numbers >= 0]).tolist():
        group, rows = groups.setdefault(number, LeftOutGroup()), np.flatnonzero(numbers == number)
        group.n_rows += len(rows)
        group.first += (start + rows[: _MOST_NAMED_OF_GROUP - len(group.first)]).tolist()


def _caution_about_thin_rows(table: NamedTable, n_components: int) -> None:
    step = block_rows(len(table.columns))
    thin: list[int] = []
    # With nearly as many components as columns, any gap would count.
    enough = min(n_components, len(table.columns) // 2)
    for start in range(0, table.n_rows if table.n_empty else 0, step):
        counts = (~np.isnan(table.values[start : start + step])).sum(axis=1)
        thin += (start + np.flatnonzero((counts > 0) & (counts < enough))).tolist()
    if thin:
        rows = row_spans(table.row_numbers[row] for row in thin).text
        warnings.warn(
            f"There are fewer numbers than components in {rows}, so the scores there are partly "
            "a guess, drawn towards the centre.",
            stacklevel=1,
        )


def _score_block(model: Model, rows: Any) -> tuple[np.ndarray, Any]:
    scores, found = model.transform(rows), model.outlier_map(rows)
    names = (*ScoreWriter.FINDINGS, "group")
    scores, *computed = _computed(scores, *(getattr(found, name) for name in names))
    return scores, replace(found, **dict(zip(names, computed, strict=True)))


def _computed(*arrays: Any) -> tuple[Any, ...]:
    if isinstance(arrays[0], np.ndarray):
        return arrays
    import dask

    return dask.compute(*arrays)


def _flagged_cells(model: Any, rows: Any, table: NamedTable, start: int) -> FlaggedCells:
    found = model.cell_map(rows)
    is_flagged, *layers = _computed(found.is_outlier, rows, found.expected, found.residuals)
    row, column = np.nonzero(is_flagged)
    numbers = np.asarray(table.row_numbers[start : start + len(is_flagged)])
    value, expected, residual = (np.asarray(of[row, column]) for of in layers)
    value, expected = table.as_in_file(value), table.as_in_file(expected)
    return FlaggedCells(numbers[row], column, value, expected, residual)


def _worst_cells(so_far: list[Cell], cells: FlaggedCells, columns: list[str]) -> list[Cell]:
    top = np.argsort(-np.abs(cells.residual), kind="stable")[:_MOST_KEPT]
    lines = zip(*(part[top].tolist() for part in cells), strict=True)
    found = [Cell(row, columns[column], *numbers) for row, column, *numbers in lines]
    return sorted(so_far + found, key=lambda cell: -abs(cell.residual))[:_MOST_KEPT]


def _worst(so_far: list[Outlier], table: NamedTable, start: int, found: Any) -> list[Outlier]:
    """Return the most outlying rows of each left-out group and of the rest, worst first."""
    excess, kept = outlyingness(found), []
    for group in {*np.unique(found.group).tolist(), *(outlier.group for outlier in so_far)}:
        flagged = np.flatnonzero(found.is_outlier & (found.group == group))
        flagged = flagged[np.argsort(-excess[flagged], kind="stable")[:_MOST_KEPT]]
        own = [outlier for outlier in so_far if outlier.group == group] + [
            Outlier(
                start + i,
                int(table.row_numbers[start + i]),
                label,
                float(found.score_distance[i]),
                float(found.orthogonal_distance[i]),
                float(excess[i]),
                group,
            )
            for i, label in zip(flagged.tolist(), table.row_labels(start + flagged), strict=True)
        ]
        kept += sorted(own, key=lambda outlier: -outlier.times_cutoff)[:_MOST_KEPT]
    return sorted(kept, key=lambda outlier: -outlier.times_cutoff)
