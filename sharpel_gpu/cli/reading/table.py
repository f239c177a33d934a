"""What the reader takes from a file, block by block, and the table that it makes of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

# Large enough to hide the cost of a call, small enough to hold as Python strings.
BLOCK_CELLS = 400_000


def block_rows(width: int) -> int:
    """Return how many rows of this width make a block."""
    return max(16, BLOCK_CELLS // max(width, 1))


@dataclass
class CellBlock:
    """Consecutive rows. A cell is a number, a word, or (NaN and no word) empty."""

    row_numbers: np.ndarray  # (rows,), as the user's editor or spreadsheet counts them
    values: np.ndarray  # (rows, columns)
    is_word: np.ndarray  # (rows, columns)
    text: Callable[[int], pa.Array]  # one column's cells as written


@dataclass
class Sheet:
    """An open table of any format."""

    names: list[str]  # "" where a column has no name
    blocks: Iterator[CellBlock]
    notes: list[str] = field(default_factory=list)  # what was guessed
    index_columns: list[int] = field(default_factory=list)
    n_rows: int | None = None  # if known beforehand
    array: np.ndarray | None = None  # the whole table, if the file is one array
    levels: list[list[str]] = field(default_factory=list)  # header rows other than the names


@dataclass(frozen=True)
class FileMatrix:
    """Some columns of an array on disk. It pickles as a path, for Dask's workers to read."""

    path: str
    offset: int
    stored_dtype: np.dtype
    stored_shape: tuple[int, int]
    order: Any
    columns: tuple[int, ...]

    ndim = 2
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of chosen columns."""
        return self.stored_shape[0], len(self.columns)

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        # Mapped anew each time, so that the pages read are not held against this process.
        stored = np.memmap(
            self.path, self.stored_dtype, "r", self.offset, self.stored_shape, self.order
        )
        return np.asarray(stored[rows].take(self.columns[columns], axis=1), dtype=self.dtype)


@dataclass
class NamedTable:
    """The numbers to analyse, with all that names them."""

    source: str
    values: np.ndarray | FileMatrix  # (n, m), NaN where a cell is empty
    columns: list[str]
    row_numbers: np.ndarray | range
    labels: dict[str, pa.ChunkedArray] = field(default_factory=dict)  # the first names the rows
    weights: np.ndarray | None = None
    set_aside: dict[str, str] = field(default_factory=dict)  # column name: reason
    n_empty: int = 0
    notes: list[str] = field(default_factory=list)
    color: str | None = None  # the label that --color chose

    @property
    def n_rows(self) -> int:
        """The number of rows analysed."""
        return self.values.shape[0]

    def count_cells(self, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return how many cells of each column pass a test, (m,), reading a block at a time."""
        step = block_rows(len(self.columns))
        counts = np.zeros(len(self.columns), dtype=int)
        for start in range(0, self.n_rows, step):
            counts += test(self.values[start : start + step]).sum(axis=0)
        return counts

    def without_rows(self, positions: list[int]) -> "NamedTable":
        """Return a table in memory less some of its rows."""
        if not positions:
            return self
        kept = np.delete(np.arange(self.n_rows), positions)
        return replace(
            self,
            values=self.values[kept],
            row_numbers=np.asarray(self.row_numbers)[kept],
            labels={name: cells.take(kept) for name, cells in self.labels.items()},
            weights=None if self.weights is None else self.weights[kept],
            n_empty=self.n_empty - int(np.isnan(self.values[positions]).sum()),
        )

    def row_labels(self, positions: Sequence[int] | np.ndarray) -> list[str]:
        """Return the label of some rows, or "" for each that has none."""
        if not self.labels:
            return [""] * len(positions)
        column = next(iter(self.labels.values()))
        return [column[int(position)].as_py() for position in positions]
