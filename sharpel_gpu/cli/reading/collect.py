"""Check each block of a file, and gather the blocks into a table."""

import warnings
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.memory import BYTES_PER_CELL
from sharpel_gpu.cli.reading.numbers import any_numbers, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.roles import (
    ANALYSED,
    EMPTY,
    LABELLING,
    TEXT,
    WEIGHTS,
    Roles,
    as_argument,
)
from sharpel_gpu.cli.reading.table import Block, FileMatrix, Sheet, Table
from sharpel_gpu.cli.wording import cell_at, named


class Collector:
    """Takes blocks in order. With a `spill` file, or a mapped array, it holds no numbers itself."""

    def __init__(
        self, sheet: Sheet, options: ReadOptions, on_disk: bool, spill: IO[bytes] | None
    ) -> None:
        self._sheet, self._options = sheet, options
        self._on_disk, self._spill = on_disk, spill
        self._roles = Roles(sheet, options)
        sentinels = any_numbers(trimmed(options.na)).tolist()
        if {"inf", "-inf", "infinity"} & {word.lower() for word in options.na}:
            sentinels += [np.inf, -np.inf]
        self._sentinels = [value for value in sentinels if not np.isnan(value)]
        self._parts: list[tuple[list[int], np.ndarray]] = []
        self._row_numbers: list[np.ndarray] = []
        self._weights: list[np.ndarray] = []
        self._labels: dict[int, list[pa.Array]] = {}
        self._numberless_rows: list[int] = []
        self._n_rows = self._n_observed = 0
        self.bytes_needed = 0

    def add(self, block: Block) -> None:
        """Check a block and keep what the table needs of it."""
        if self._sentinels:
            block.values[np.isin(block.values, self._sentinels)] = np.nan
        block = self._without_skipped_rows(block)
        self._roles.learn(block)
        columns = self._roles.analysed()
        self._check_cells(block, self._roles.having(ANALYSED, WEIGHTS))
        values = block.values[:, columns]
        observed = ~np.isnan(values)
        keep = observed.any(axis=1)
        if self._on_disk and not observed.all():
            self._refuse_gap(block, columns, ~observed)
        self._numberless_rows += block.row_numbers[~keep].tolist()
        if self._options.refuse_gaps and not observed[keep].all():
            self._refuse_gap(block, columns, ~observed & keep[:, None])
        self._n_observed += int(observed.sum())
        self._keep(_some_rows(block, keep), columns)

    def _without_skipped_rows(self, block: Block) -> Block:
        keep = np.ones(len(block.row_numbers), dtype=bool)
        for span in self._options.skip_rows:
            keep &= (block.row_numbers < span.start) | (block.row_numbers >= span.stop)
        if block.values.shape[1] > 1:
            # A footnote: words in the first column, and nothing beside them.
            is_note = block.is_word[:, 0] & ~block.is_word[:, 1:].any(axis=1)
            is_note[is_note.copy()] = np.isnan(block.values[is_note]).all(axis=1)
            self._numberless_rows += block.row_numbers[is_note].tolist()
            keep &= ~is_note
        return _some_rows(block, keep)

    def _check_cells(self, block: Block, columns: list[int]) -> None:
        is_bad = (block.is_word | np.isinf(block.values))[:, columns]
        if is_bad.any():
            row, position = np.argwhere(is_bad)[0]
            number, name = block.row_numbers[row], self._roles.names[columns[position]]
            cell = block.text(columns[position])[row].as_py()
            word = cell if block.is_word[row, columns[position]] else "inf"
            instead = f"--skip-rows {number} leaves the row out"
            if not self._options.model_columns:
                instead += f"; --label {as_argument(name)} sets the column aside"
            raise ValueError(
                f"{cell_at(number, name)}: {quoted(cell)} is not a finite number. "
                f"--na={as_argument(word)} treats it as missing; {instead}."
            )

    def _refuse_gap(self, block: Block, columns: list[int], is_gap: np.ndarray) -> None:
        row, position = np.argwhere(is_gap)[0]
        name = self._roles.names[columns[position]]
        reason = self._options.refuse_gaps or (
            "Cells cannot be filled in when a table is too large for memory. Fill them in first, "
            "or leave the column out with --exclude."
        )
        raise ValueError(f"{cell_at(block.row_numbers[row], name)} is empty. {reason}")

    def _keep(self, block: Block, columns: list[int]) -> None:
        n_rows = len(block.row_numbers)
        if not n_rows:
            return
        if self._roles.weights is not None:
            self._weights.append(self._checked_weights(block, self._roles.weights))
        for column in self._roles.having(*LABELLING):
            if column not in self._labels:
                self._labels[column] = [pa.repeat(pa.scalar("", pa.large_string()), self._n_rows)]
            self._labels[column].append(pc.utf8_normalize(block.text(column), "NFC"))
            self.bytes_needed += self._labels[column][-1].nbytes
        if self._spill is not None:
            if self._parts and self._parts[0][0] != columns:
                late = sorted(set(columns) - set(self._parts[0][0]))[0]
                raise ValueError(
                    f"Column {quoted(self._roles.names[late])} begins with empty cells, which "
                    "cannot be filled in a table too large for memory. Use --exclude."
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
        return self._sheet.array is None or bool(self._sentinels)

    def _checked_weights(self, block: Block, column: int) -> np.ndarray:
        weights = block.values[:, column].copy()
        if not (weights >= 0).all():
            number = block.row_numbers[np.argmin(weights >= 0)]
            raise ValueError(
                f"{cell_at(number, self._roles.names[column])}: a weight must be a number of 0 or "
                f"more. Correct it, or leave the row out with --skip-rows {number}."
            )
        return weights

    def finish(self, source_name: str) -> Table:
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
            rows = named("row", sorted(self._numberless_rows))
            warnings.warn(f"Left out {rows}, with no numbers to analyse.", stacklevel=1)
        numbers = np.concatenate(self._row_numbers) if self._row_numbers else None
        labels = {j: pa.chunked_array(parts) for j, parts in self._labels.items()}
        order = (
            roles.given_labels or sorted(labels, key=lambda j: self._naming_rank(j, labels[j]))[:1]
        )
        return Table(
            source_name,
            self._values(columns, numbers),
            [roles.names[j] for j in columns],
            range(1, self._n_rows + 1) if numbers is None else numbers,
            {roles.names[j]: labels[j] for j in [*order, *sorted(labels)]},
            np.concatenate(self._weights) if self._weights else None,
            roles.set_aside(),
            self._n_rows * len(columns) - self._n_observed,
            self._sheet.notes,
        )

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


def _some_rows(block: Block, keep: np.ndarray) -> Block:
    if keep.all():
        return block
    return Block(
        block.row_numbers[keep],
        block.values[keep],
        block.is_word[keep],
        lambda column: block.text(column).filter(keep),
    )
