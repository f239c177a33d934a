"""Check each block of a file, and gather the blocks into a table."""

import warnings
from typing import IO

import numpy as np
import pyarrow as pa

from sharpel_gpu._execution.memory import BYTES_PER_CELL
from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.reading.numbers import any_numbers, normalized, trimmed
from sharpel_gpu.cli.reading.options import ColumnFinder, ReadOptions
from sharpel_gpu.cli.reading.roles import (
    ANALYSED,
    EMPTY,
    LABELLING,
    TEXT,
    WEIGHTS,
    Roles,
    as_argument,
)
from sharpel_gpu.cli.reading.table import CellBlock, FileMatrix, NamedTable, Sheet
from sharpel_gpu.cli.reading.totals import statistics_named
from sharpel_gpu.cli.wording import cell_at, named, row_spans


class Collector:
    """Takes blocks in order. With a `spill` file, or a mapped array, it holds no numbers itself."""

    def __init__(
        self,
        sheet: Sheet,
        roles: Roles,
        options: ReadOptions,
        on_disk: bool,
        spill: IO[bytes] | None,
    ) -> None:
        self._sheet, self._options = sheet, options
        self._on_disk, self._spill = on_disk, spill
        self._roles = roles
        self._codes = _missing_codes(options.na, self._roles.names)
        # A mapped array keeps all its rows; a table that is reshaped may need them as gaps.
        is_mapped = on_disk and spill is None
        needs_all = bool(self._roles.keys or (options.transpose and options.model_columns))
        self._keeps_empty_rows = is_mapped or needs_all
        self._parts: list[tuple[list[int], np.ndarray]] = []
        self._row_numbers: list[np.ndarray] = []
        self._weights: list[np.ndarray] = []
        self._below: list[tuple[int, list[int], np.ndarray]] = []  # first row, columns, mask
        self._labels: dict[int, list[pa.Array]] = {}
        self._numberless_rows: list[int] = []
        self._n_rows = self._n_observed = 0
        self.bytes_needed = 0

    def add(self, block: CellBlock) -> None:
        """Check a block and keep what the table needs of it."""
        for code, where in self._codes:
            cells = block.values[:, where]
            cells[(cells == code) & ~block.is_below[:, where]] = np.nan
        block = self._without_skipped_rows(block)
        self._roles.learn(block)
        columns = self._roles.analysed()
        self._check_cells(block, self._roles.having(ANALYSED, WEIGHTS))
        values = block.values[:, columns]
        observed = ~np.isnan(values) | block.is_below[:, columns]
        keep = observed.any(axis=1) | self._keeps_empty_rows
        self._numberless_rows += block.row_numbers[~keep].tolist()
        if self._options.refuse_gaps and not observed[keep].all():
            row, position = np.argwhere(~observed & keep[:, None])[0]
            cell = cell_at(block.row_numbers[row], self._roles.names[columns[position]])
            raise ValueError(f"{cell} is empty. Fill it in, or use --missing impute.")
        self._n_observed += int(observed.sum())
        self._keep(_some_rows(block, keep), columns)

    def _without_skipped_rows(self, block: CellBlock) -> CellBlock:
        keep = np.ones(len(block.row_numbers), dtype=bool)
        for span in self._options.skip_rows:
            keep &= (block.row_numbers < span.start) | (block.row_numbers >= span.stop)
        if block.values.shape[1] > 1 and not self._keeps_empty_rows:
            # A subheading: words in the first column, and nothing beside them.
            is_note = block.is_word[:, 0] & ~block.is_word[:, 1:].any(axis=1)
            is_blank = np.isnan(block.values[is_note]) & ~block.is_below[is_note]
            is_note[is_note.copy()] = is_blank.all(axis=1)
            self._numberless_rows += block.row_numbers[is_note].tolist()
            keep &= ~is_note
        return _some_rows(block, keep)

    def _check_cells(self, block: CellBlock, columns: list[int]) -> None:
        # A table on disk is not changed once it is read, so it has no use for limits.
        is_word = block.is_word | (block.is_below & self._on_disk)
        is_bad = (is_word | np.isinf(block.values))[:, columns]
        if not is_bad.any():
            return
        row, position = np.argwhere(is_bad)[0]
        number, name = block.row_numbers[row], self._roles.names[columns[position]]
        cell = block.text(columns[position])[row].as_py()
        word = cell if is_word[row, columns[position]] else "inf"
        remedy = f"--na={as_argument(word)} treats it as missing; --skip-rows {number} leaves the "
        remedy += "row out"
        if not self._options.model_columns:
            remedy += f"; --label {as_argument(name)} sets the column aside"
        # Those remedies would keep a total among the data, or join two tables into one.
        bad = np.flatnonzero(is_bad[row])
        if statistics_named(cell):
            remedy = f"Leave the row out with --skip-rows {number}"
        elif len(bad) == len(columns) > 1 and cell != block.text(columns[1])[row].as_py():
            remedy = (
                f"If another table starts here, read that with --header-row {number}, or the one "
                f"above with --skip-rows {number}: (to the end); if not, add --skip-rows {number}"
            )
        raise ValueError(
            f"{cell_at(number, name)}: {quoted(cell)} is not a finite number. {remedy}."
        )

    def _keep(self, block: CellBlock, columns: list[int]) -> None:
        n_rows = len(block.row_numbers)
        if not n_rows:
            return
        if self._roles.weights is not None:
            self._weights.append(self._checked_weights(block, self._roles.weights))
        if block.is_below[:, columns].any():
            self._below.append((self._n_rows, columns, block.is_below[:, columns]))
        for column in self._roles.having(*LABELLING):
            if column not in self._labels:
                self._labels[column] = [pa.repeat(pa.scalar("", pa.large_string()), self._n_rows)]
            self._labels[column].append(normalized(block.text(column), "NFC"))
            self.bytes_needed += self._labels[column][-1].nbytes
        if self._spill is not None:
            if self._parts and self._parts[0][0] != columns:
                late = sorted(set(columns) - set(self._parts[0][0]))[0]
                raise ValueError(
                    f"Column {quoted(self._roles.names[late])} begins with many empty cells. In a "
                    "table too large for memory, name it in --columns or in --exclude."
                )
            self._spill.write(block.values[:, columns].tobytes())
            self._parts = [(columns, np.empty(0))]
        elif self._is_copied:
            self._parts.append((columns, block.values[:, columns]))
        if not self._on_disk:
            self.bytes_needed += n_rows * (len(columns) * BYTES_PER_CELL + 16)
        if not self._on_disk or self._options.skip_rows or self._numberless_rows:
            if self._n_rows and not self._row_numbers:
                self._row_numbers.append(np.arange(1, self._n_rows + 1))
            self._row_numbers.append(block.row_numbers)
        self._n_rows += n_rows

    @property
    def _is_copied(self) -> bool:
        return self._sheet.array is None or bool(self._codes)

    def _checked_weights(self, block: CellBlock, column: int) -> np.ndarray:
        weights = block.values[:, column].copy()
        if not (weights >= 0).all():
            number = block.row_numbers[np.argmin(weights >= 0)]
            raise ValueError(
                f"{cell_at(number, self._roles.names[column])}: a weight must be a number of 0 or "
                f"more. Correct it, or leave the row out with --skip-rows {number}."
            )
        return weights

    def finish(self, source_name: str) -> NamedTable:
        """Return the table."""
        roles = self._roles
        columns = roles.analysed()
        if not columns and not roles.having(TEXT, EMPTY):
            raise ValueError(
                "No column is left to analyse. Check --columns, --exclude and --label."
            )
        if not self._n_rows or not columns:
            raise ValueError(
                f"{source_name} has no numbers to analyse in {named('column', roles.names)}. Check "
                "the file, and --separator, --decimal, --header-row or --sheet if it looks right."
            )
        if self._numberless_rows:
            rows = row_spans(sorted(self._numberless_rows)).text
            warnings.warn(f"Left out {rows}, with no numbers to analyse.", stacklevel=1)
        numbers = np.concatenate(self._row_numbers) if self._row_numbers else None
        labels = {j: pa.chunked_array(parts) for j, parts in self._labels.items()}
        order = (
            roles.given_labels or sorted(labels, key=lambda j: self._naming_rank(j, labels[j]))[:1]
        )
        return NamedTable(
            source_name,
            self._values(columns, numbers),
            [roles.names[j] for j in columns],
            range(1, self._n_rows + 1) if numbers is None else numbers,
            {roles.names[j]: labels[j] for j in [*order, *sorted(labels)]},
            np.concatenate(self._weights) if self._weights else None,
            roles.set_aside(),
            self._n_rows * len(columns) - self._n_observed,
            self._sheet.notes,
            roles.named.get("color"),
            roles.named.get("groups"),
            self._is_below(columns),
            origins=np.array(columns),
        )

    def _is_below(self, columns: list[int]) -> np.ndarray | None:
        if not self._below:
            return None
        is_below = np.zeros((self._n_rows, len(self._roles.names)), dtype=bool)
        for start, known, part in self._below:
            is_below[start : start + len(part), known] = part
        return is_below[:, columns]

    def _naming_rank(self, column: int, labels: pa.ChunkedArray) -> tuple[float, bool, int]:
        """Rank first the label that tells rows apart best; words beat numbers and dates."""
        top = labels[:10_000]
        share_distinct = len(top.unique()) / len(top)
        return -round(share_distinct, 1), not any(map(str.isalpha, top[0].as_py())), column

    def _values(self, columns: list[int], numbers: np.ndarray | None) -> np.ndarray | FileMatrix:
        shape = (self._n_rows, len(columns))
        if self._spill is not None:
            self._spill.flush()
            return FileMatrix(
                self._spill.name, 0, np.dtype(float), shape, "C", tuple(range(shape[1]))
            )
        if self._is_copied:
            return self._joined(columns)
        array = self._sheet.array
        assert array is not None
        if self._on_disk:
            assert isinstance(array, np.memmap)
            order = "C" if array.flags.c_contiguous else "F"
            return FileMatrix(
                str(array.filename), array.offset, array.dtype, array.shape, order, tuple(columns)
            )
        assert numbers is not None
        if self._n_rows < len(array) or columns != list(range(array.shape[1])):
            array = array[np.ix_(numbers - 1, columns)]
        return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)

    def _joined(self, columns: list[int]) -> np.ndarray:
        values = np.full((self._n_rows, len(columns)), np.nan)
        place = {column: position for position, column in enumerate(columns)}
        stop = self._n_rows
        while self._parts:
            known, part = self._parts.pop()
            values[stop - len(part) : stop, [place[column] for column in known]] = part
            stop -= len(part)
        return values


def _missing_codes(texts: tuple[str, ...], names: list[str]) -> list[tuple[float, slice]]:
    """Return each number that --na names, with the columns in which it means missing."""
    codes: list[tuple[float, slice]] = []
    for text in texts:
        name, _, written = text.rpartition("=")
        where = slice(None)
        if name:
            column = ColumnFinder(names).find(name)
            where = slice(0) if column is None else slice(column, column + 1)
        if written.lower() in ("inf", "-inf", "infinity"):
            codes += [(np.inf, where), (-np.inf, where)]
        elif not np.isnan(value := any_numbers(trimmed([written]))[0]):
            codes.append((value, where))
    return codes


def _some_rows(block: CellBlock, keep: np.ndarray) -> CellBlock:
    if keep.all():
        return block
    return CellBlock(
        block.row_numbers[keep],
        block.values[keep],
        block.is_word[keep],
        block.is_below[keep],
        lambda column: block.text(column).filter(pa.array(keep)),
    )
