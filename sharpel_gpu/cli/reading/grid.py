"""Turn rows of written cells, from text or from a workbook, into blocks of numbers."""

import gc
import warnings
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from sharpel_gpu.cli.reading.layout import Row, find_layout, flattened
from sharpel_gpu.cli.reading.numbers import NumberReader, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.roles import column_names, unanalysed
from sharpel_gpu.cli.reading.table import BLOCK_CELLS, Block, Sheet, block_rows
from sharpel_gpu.cli.wording import counted, named

_HEAD_ROWS = 400


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that its point is surely a decimal point."""

    __slots__ = ()


def open_grid(rows: Iterator[Row], options: ReadOptions, separator: str | None = None) -> Sheet:
    """Find the table in `rows`. A workbook has no `separator`."""
    rows = (row for row in rows if any(map(str.strip, row[1])))
    if options.skip_rows:
        rows = (row for row in rows if not options.skips(row[0]))
    head: list[Row] = []
    n_cells = 0
    for row in rows:
        if row[0] >= (options.header_row or 0):
            head.append(row)
            n_cells += len(row[1])
        if len(head) >= _HEAD_ROWS or (n_cells > BLOCK_CELLS and len(head) >= 16):
            break
    if not head:
        raise ValueError("No rows are left to read. Check the file, --header-row and --skip-rows.")
    layout = find_layout(head, options)
    notes = ["no header" if layout.header is None else f"header in row {head[layout.header][0]}"]
    titles = head[: layout.start if layout.header is None else layout.header]
    if titles:
        notes.append(f"{named('row', [number for number, _ in titles])} above it skipped")
    body = chain(head[layout.start :], rows)
    return Sheet(layout.names, _blocks(body, layout.names, options, separator, notes), notes)


def _blocks(
    rows: Iterator[Row],
    written_names: list[str],
    options: ReadOptions,
    separator: str | None,
    notes: list[str],
) -> Iterator[Block]:
    names = column_names(written_names)
    width = len(names)
    # A separator at the end of the header promises no further cell.
    needed = max((j + 1 for j, name in enumerate(written_names) if name), default=width)
    reader = NumberReader(width, options, separator)
    reader.ignored[unanalysed(names, options)] = True
    short_rows: list[int] = []
    while batch := _take(rows, block_rows(width)):
        for number, cells in batch:
            if len(cells) != width and _is_short((number, cells), width, needed, separator):
                short_rows.append(number)
        yield _block(batch, names, reader, in_workbook=separator is None)
    if reader.saw_decimal_comma:
        notes.append("decimal commas")
    if short_rows:
        warnings.warn(
            f"There are fewer than {needed} cells in {named('row', short_rows)}; the last ones "
            "were taken to be empty. If the file was cut short, use --skip-rows.",
            stacklevel=1,
        )


def _take(rows: Iterator[Row], count: int) -> list[Row]:
    # Rows hold no cycles, yet so many new lists set the collector off again and again.
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return list(islice(rows, count))
    finally:
        if was_enabled:
            gc.enable()


def _is_short(row: Row, width: int, needed: int, separator: str | None) -> bool:
    """Return whether a row ends early. Refuse it if its cells may be in the wrong columns."""
    number, cells = row
    is_short = 1 < len(cells) < needed
    if any(map(str.strip, cells[width:])) or (is_short and separator == " "):
        raise ValueError(
            f"Row {number} has {counted(len(cells), 'cell')}, but the table has "
            f"{counted(width, 'column')}. Correct the row, leave it out with --skip-rows {number}, "
            "or check --separator and --header-row."
        )
    return is_short or (len(cells) < needed and not cells[0].strip()[:1].isalpha())


def _block(rows: list[Row], names: list[str], reader: NumberReader, in_workbook: bool) -> Block:
    flat = flattened(rows, len(names))
    stored = np.array([isinstance(cell, StoredNumber) for cell in flat]) if in_workbook else None
    cells = trimmed(flat)
    numbers = np.array([number for number, _ in rows])
    values, is_word = reader.read(cells, numbers, names, stored)
    starts = np.arange(len(rows)) * len(names)
    return Block(numbers, values, is_word, lambda column: cells.take(starts + column))
