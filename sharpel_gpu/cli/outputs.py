"""The CSV files of results."""

import codecs
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.reading.options import distinct
from sharpel_gpu.cli.wording import component_names


def _inert(cells: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return pc.replace_substring_regex(cells, r"^(\s*[-=+@])", r"'\1")


def write_header(file: IO[bytes], names: list[str], texts: Sequence[Any]) -> None:
    """Begin a file whose columns have these `names`, and which will hold these `texts`."""
    header = _inert(pa.array(names))
    # Without the mark Excel garbles UTF-8; with it, some plain readers garble the first name.
    if not all(pc.all(pc.string_is_ascii(cells)).as_py() for cells in (header, *texts)):
        file.write(codecs.BOM_UTF8)
    is_plain = not pc.any(pc.match_substring_regex(header, '[,;"\t\r\n]')).as_py()
    write_rows(
        file, [header[j : j + 1] for j in range(len(names))], "none" if is_plain else "needed"
    )


def write_rows(file: IO[bytes], columns: list[Any], quoting: str = "needed") -> None:
    """Append rows, given column by column."""
    rows = pa.table(columns, names=[str(position) for position in range(len(columns))])
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
    pyarrow.csv.write_csv(rows, file, options)


def write_loadings(path: Path, columns: list[str], components: np.ndarray) -> None:
    """Write one row for each column of the table, and one column for each component."""
    names = pa.array(columns)
    with path.open("wb") as file:
        write_header(file, ["column", *component_names(len(components))], [names])
        write_rows(file, [_inert(names), *components])


class ScoreWriter:
    """Writes scores.csv a block at a time."""

    FINDINGS = ("score_distance", "orthogonal_distance", "is_outlier")

    def __init__(
        self, file: IO[bytes], table: NamedTable, n_components: int, has_groups: bool
    ) -> None:
        self._file, self._table, self._has_groups = file, table, has_groups
        results = [*component_names(n_components), *self.FINDINGS, *["left_out_group"] * has_groups]
        # If a label has the name of a result, it is the label that is renamed.
        labels = distinct(["row", *results, *table.labels])[1 + len(results) :]
        write_header(file, ["row", *labels, *results], list(table.labels.values()))

    def write(self, start: int, scores: np.ndarray, found: Any) -> None:
        """Append the rows from position `start` on."""
        rows = slice(start, start + len(scores))
        labels = [_inert(cells[rows]) for cells in self._table.labels.values()]
        findings = [getattr(found, name) for name in self.FINDINGS]
        if self._has_groups:
            findings.append(pa.array(found.group + 1, mask=found.group < 0))
        numbers = np.asarray(self._table.row_numbers[rows])
        write_rows(self._file, [numbers, *labels, *scores.T, *findings])


class FlaggedCells(NamedTuple):
    """The columns of cells.csv for a block of rows, each of shape (c,)."""

    row: np.ndarray  # numbered as in the file
    column: np.ndarray  # positions among the columns analysed
    value: np.ndarray
    expected: np.ndarray
    residual: np.ndarray


class CellWriter:
    """Writes cells.csv a block at a time."""

    def __init__(self, file: IO[bytes], table: NamedTable) -> None:
        self._file, self._names = file, _inert(pa.array(table.columns))
        write_header(file, list(FlaggedCells._fields), [self._names])

    def write(self, cells: FlaggedCells) -> None:
        """Append some flagged cells."""
        write_rows(self._file, list(cells._replace(column=self._names.take(cells.column))))
