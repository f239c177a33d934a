"""Ask the model which cells to change, and find them in the file."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sharpel_gpu._charts.model import for_plain_arrays
from sharpel_gpu.cli.reading import NamedTable, progress_bar
from sharpel_gpu.cli.reading.table import block_rows
from sharpel_gpu.cli.scoring import naming_rows


class Changes(NamedTuple):
    """Some cells to change; each field has shape (c,). Values are in the file's units."""

    row: np.ndarray  # in the table
    column: np.ndarray
    number: np.ndarray  # of the row in the file
    position: np.ndarray  # of the column in the file
    old: np.ndarray  # NaN in a gap
    new: np.ndarray
    residual: np.ndarray  # NaN in a gap

    def take(self, chosen: np.ndarray | int) -> "Changes":
        """Return some of the changes, or one."""
        return Changes(*(each[chosen] for each in self))


def find_changes(
    model: Any, table: NamedTable, cutoff: float, censored: list[int], progress: bool
) -> Iterator[Changes]:
    """Yield the changes in the order of the file. All those of one of its rows come together.

    In the `censored` columns, the values above zero stay.
    """
    model, step = for_plain_arrays(model), block_rows(len(table.columns))
    scattered = []
    with progress_bar("Cleaning", table.n_rows, progress) as bar:
        for start in range(0, table.n_rows, step):
            with naming_rows(table, start):
                found = _in_block(model, table, slice(start, start + step), cutoff)
            found = found.take(~(np.isin(found.column, censored) & (found.old > 0)))
            if table.is_transposed or table.pivot:
                scattered.append(found)
            else:
                yield _in_order(found)
            bar.update(min(step, table.n_rows - start))
    if scattered:
        yield _in_order(Changes(*map(np.concatenate, zip(*scattered, strict=True))))


def _in_order(changes: Changes) -> Changes:
    return changes.take(np.lexsort((changes.position, changes.number)))


def _in_block(model: Any, table: NamedTable, rows: slice, cutoff: float) -> Changes:
    values = np.asarray(table.values[rows], dtype=float)
    repaired = model.repair(values, cutoff=cutoff)
    # A mapped array keeps its rows with no numbers, of which nothing can be known.
    is_changed = (repaired != values) & ~np.isnan(values).all(axis=1, keepdims=True)
    if model._unseen_columns is not None:
        is_changed &= model._unseen_columns == 0
    if table.is_below is not None:
        is_changed &= ~table.is_below[rows]
    row, column = np.nonzero(is_changed)
    old = values[row, column]
    residual = np.full(len(row), np.nan)
    if (is_wrong := ~np.isnan(old)).any():
        wrong_rows, among = np.unique(row[is_wrong], return_inverse=True)
        found = model.cell_map(values[wrong_rows], cutoff=cutoff)
        residual[is_wrong] = found.residuals[among, column[is_wrong]]
    changes = Changes(
        row + rows.start,
        column,
        *table.places(row + rows.start, column),
        table.as_in_file(old),
        table.as_in_file(repaired[row, column]),
        residual,
    )
    return changes.take(changes.number > 0)
