"""What the reader takes from a file, block by block, and the table that it makes of it."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sharpel_gpu.cli.wording import named

# Large enough to hide the cost of a call, small enough to hold as Python strings.
BLOCK_CELLS = 400_000


def block_rows(width: int) -> int:
    """Return how many rows of this width make a block."""
    return max(16, BLOCK_CELLS // max(width, 1))


@dataclass
class CellBlock:
    """Consecutive rows. A cell is a number, a word, below a limit, or (NaN and neither) empty."""

    row_numbers: np.ndarray  # (rows,), as the user's editor or spreadsheet counts them
    values: np.ndarray  # (rows, columns)
    is_word: np.ndarray  # (rows, columns)
    is_below: np.ndarray  # (rows, columns); the value is then the limit, or NaN if none is given
    text: Callable[[int], pa.Array]  # one column's cells as written


class Record(NamedTuple):
    """Any row of a file, be it data, a title or a comment."""

    number: int  # 0 for the names of a format that has no row for them
    cells: Sequence[str]
    text: str | None = None  # of delimited text: as it is saved, with its line end


@dataclass(frozen=True)
class Original:
    """A file as it was written, for a command that copies it."""

    records: Callable[[], Iterator[Record]]  # reads it anew
    separator: str = ","
    # Of delimited text: gives back the same bytes, with errors="surrogateescape".
    encoding: str | None = None


@dataclass
class Sheet:
    """An open table of any format."""

    names: list[str]  # "" where a column has no name
    blocks: Iterator[CellBlock]
    original: Original
    notes: list[str] = field(default_factory=list)  # what was guessed
    roles: dict[int, str] = field(default_factory=dict)  # those that the format declares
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
    groups: str | None = None  # the label that --groups chose
    is_below: np.ndarray | None = None  # (n, m), if any cell is below a detection limit
    least: np.ndarray | None = None  # (m,), the least measured values above zero
    is_log: bool = False  # `values` are the logarithms of the file's numbers
    # Where the cells are in the file. See `places`.
    original: Original | None = None
    origins: np.ndarray = field(default_factory=lambda: np.arange(0))  # (m,)
    is_transposed: bool = False
    pivot: Sequence[str] = ()  # the file's three columns, if it was spread by them
    cell_rows: np.ndarray | None = None  # (n, m), if so

    @property
    def n_rows(self) -> int:
        """The number of rows analysed."""
        return self.values.shape[0]

    def places(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the row numbers and the column positions that some cells have in the file.

        A pair that a long table lacks has the row number 0.
        """
        if self.cell_rows is not None:
            return self.cell_rows[rows, columns], self.origins[columns]
        own = self.row_numbers
        numbers = own.start + rows if isinstance(own, range) else own[rows]
        if self.is_transposed:
            return self.origins[columns], numbers - 1
        return numbers, self.origins[columns]

    def as_in_file(self, values: np.ndarray) -> np.ndarray:
        """Undo --log, if it was given."""
        if not self.is_log:
            return values
        with np.errstate(over="ignore"):
            # Cut to the digits that survive the way there and back, so that 0.3 is 0.3 again.
            return np.char.mod("%.13g", np.exp(values)).astype(float)

    def is_empty(self) -> np.ndarray:
        """Return which cells of a table in memory are empty, (n, m)."""
        gaps = np.isnan(np.asarray(self.values))
        return gaps if self.is_below is None else gaps & ~self.is_below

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
            n_empty=self.n_empty - int(self.is_empty()[positions].sum()),
            is_below=None if self.is_below is None else self.is_below[kept],
            cell_rows=None if self.cell_rows is None else self.cell_rows[kept],
        )

    def without_empty_rows(self, noun: str) -> "NamedTable":
        """Leave out the samples that have no numbers, calling each a `noun` in a warning."""
        empty = np.flatnonzero(self.is_empty().all(axis=1))
        if len(empty) == self.n_rows:
            raise ValueError(f"{self.source} has no numbers in the rows to analyse.")
        if empty.size:
            blank = named(noun, self.row_labels(empty))
            warnings.warn(f"Left out {blank}, with no numbers to analyse.", stacklevel=1)
        return self.without_rows(empty.tolist())

    def row_labels(self, positions: Sequence[int] | np.ndarray) -> list[str]:
        """Return the label of some rows, or "" for each that has none."""
        if not self.labels:
            return [""] * len(positions)
        column = next(iter(self.labels.values()))
        return [column[int(position)].as_py() for position in positions]
