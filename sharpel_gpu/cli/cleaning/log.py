"""changes.csv, and what the summary and the report keep of it."""

from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa

from sharpel_gpu.cli.cleaning.changes import Changes
from sharpel_gpu.cli.cleaning.copy import as_text
from sharpel_gpu.cli.outputs import write_header, write_rows
from sharpel_gpu.cli.reading import NamedTable

FIELDS = ("row", "label", "column", "old", "new", "residual", "reason")
_MOST_WRONG, _MOST_FILLED = 100, 20
#: In published tables, many of the cells with a smaller residual are rare but real.
CLEAR_RESIDUAL = 6


@dataclass(frozen=True)
class Change:
    """A line of changes.csv, with the numbers behind its texts."""

    row: int
    label: str
    column: str
    old: str
    new: str
    residual: float  # NaN for a gap
    reason: str
    variable: int  # the table's column
    old_value: float
    new_value: float


class ChangeLog:
    """Writes changes.csv a block at a time, and counts.

    Attributes
    ----------
    worst : list of Change
        The replaced cells that were furthest out, worst first.
    first_filled : list of Change
    decimal_mark : str
        The file's own.
    replaced, filled : arrays of shape (m,)
        How many cells of each column.
    n_doubtful : int
        How many replaced cells had a residual within `CLEAR_RESIDUAL`.
    """

    def __init__(self, file: IO[bytes], table: NamedTable, decimal_mark: str) -> None:
        self._file, self._table, self.decimal_mark = file, table, decimal_mark
        self.worst: list[Change] = []
        self.first_filled: list[Change] = []
        self.replaced, self.filled = np.zeros((2, len(table.columns)), dtype=int)
        self.n_doubtful = 0
        self._names = pa.array(table.columns, pa.large_string())
        self._labels = next(iter(table.labels.values()), None)
        texts = [self._names] if self._labels is None else [self._names, self._labels]
        write_header(file, list(FIELDS), texts)

    @property
    def n_replaced(self) -> int:
        """The number of wrong cells that got a new value."""
        return int(self.replaced.sum())

    @property
    def n_filled(self) -> int:
        """The number of gaps that did."""
        return int(self.filled.sum())

    def add(self, changes: Changes, old: list[str], new: list[str]) -> None:
        """Append some changes, with their texts."""
        if not new:
            return
        is_gap = np.isnan(changes.old)
        self.filled += np.bincount(changes.column[is_gap], minlength=len(self.filled))
        self.replaced += np.bincount(changes.column[~is_gap], minlength=len(self.filled))
        labels = (
            [""] * len(new) if self._labels is None else self._labels.take(changes.row).to_pylist()
        )
        names = self._names.take(changes.column).to_pylist()
        if self._table.is_transposed:  # As in the file: rows are variables, and columns samples.
            labels, names = names, labels
        old = [text.encode("utf-8", "replace").decode() for text in old]
        reasons = np.select([is_gap, changes.old > changes.new], ["missing", "too high"], "too low")
        texts = [pa.array(list(map(as_text, cells))) for cells in (labels, names, old, new)]
        residuals = pa.array(changes.residual, mask=is_gap)
        write_rows(self._file, [changes.number, *texts, residuals, reasons])

        def change(i: int) -> Change:
            cell = changes.take(i)
            line = labels[i], names[i], old[i], new[i], float(cell.residual), str(reasons[i])
            return Change(
                int(cell.number), *line, int(cell.column), float(cell.old), float(cell.new)
            )

        wrong = np.flatnonzero(~is_gap)
        top = wrong[np.argsort(-np.abs(changes.residual[wrong]), kind="stable")[:_MOST_WRONG]]
        self.n_doubtful += int((np.abs(changes.residual[wrong]) <= CLEAR_RESIDUAL).sum())
        self.worst += map(change, top)
        self.worst = sorted(self.worst, key=lambda each: -abs(each.residual))[:_MOST_WRONG]
        room = _MOST_FILLED - len(self.first_filled)
        self.first_filled += map(change, np.flatnonzero(is_gap)[:room])
