"""Turn rows of written cells, from text or from a workbook, into blocks of numbers."""

import gc
import warnings
from collections.abc import Callable, Iterator
from itertools import chain, islice, starmap

import numpy as np

from sharpel_gpu._support.messages import listed
from sharpel_gpu.cli.reading.body import (
    ClassedRows,
    Rectangle,
    Row,
    flattened,
    footer_start,
    is_comment,
)
from sharpel_gpu.cli.reading.layout import find_layout
from sharpel_gpu.cli.reading.notes import repeated_titles
from sharpel_gpu.cli.reading.numbers import NumberReader, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.roles import column_names, unanalysed
from sharpel_gpu.cli.reading.table import (
    BLOCK_CELLS,
    CellBlock,
    Original,
    Record,
    Sheet,
    block_rows,
)
from sharpel_gpu.cli.wording import counted, row_spans

HEAD_ROWS = 1000
MOST_COMMENTS = 50_000
_FEWEST_HEAD_ROWS = 24
# How far from the body a comment may name its columns, and how long a footer may be.
_MARGIN_ROWS = 200


class StoredNumber(str):
    """A cell that its format holds as a number, so that its point is surely a decimal point."""

    __slots__ = ()


def open_grid(
    rows: Iterator[Row], original: Original, options: ReadOptions, separator: str | None = None
) -> Sheet:
    """Find the table in `rows`. A workbook has no `separator`."""
    rows = (row for row in rows if any(map(str.strip, row[1])))
    if options.skip_rows:
        rows = (row for row in rows if not options.skips(row[0]))
    comments, top = _head(rows, options.header_row)
    if not top:
        raise ValueError("No rows are left to read. Check the file, --header-row and --skip-rows.")
    head = ClassedRows(top, options)
    layout = find_layout(head, options)
    notes = ["no header" if layout.header is None else f"header in row {top[layout.header][0]}"]
    titles = comments + top[: layout.start if layout.header is None else layout.header]
    if titles:
        notes.append(f"{row_spans(range(titles[0][0], titles[-1][0] + 1)).text} above it skipped")
    header = [cells for _, cells in top[layout.header or 0 : layout.start]]
    body = chain(top[layout.start :], rows)
    batches = _without_remarks(body, titles, header, head.rectangle, options)
    blocks = _blocks(batches, layout.names, options, separator, notes)
    return Sheet(layout.names, blocks, original, notes, levels=layout.levels)


def named_grid(names: list[str], rows: Callable[[], Iterator[Row]], options: ReadOptions) -> Sheet:
    """Return the sheet of a format in which all `rows` are data."""
    body = (row for row in rows() if not options.skips(row[0]))
    batches = iter(lambda: _take(body, block_rows(len(names))), [])
    original = Original(lambda: starmap(Record, chain([(0, names)], rows())))
    return Sheet(names, _blocks(batches, names, options, None, []), original)


def _head(rows: Iterator[Row], header_row: int | None) -> tuple[list[Row], list[Row]]:
    """Take enough rows to show the body. Return first the opening comments too far above it."""
    head: list[Row] = []
    n_rows = n_cells = n_opening = 0
    for row in rows:
        if row[0] < (header_row or 0):
            continue
        head.append(row)
        if is_comment(row[1][0]) and len(head) < MOST_COMMENTS:
            n_opening += not n_rows
            continue
        n_rows, n_cells = n_rows + 1, n_cells + len(row[1])
        if n_rows >= HEAD_ROWS or (n_cells > BLOCK_CELLS and n_rows >= _FEWEST_HEAD_ROWS):
            break
    far = max(0, n_opening - _MARGIN_ROWS) if n_rows > 1 and header_row is None else 0
    return head[:far], head[far:]


def _without_remarks(
    rows: Iterator[Row],
    titles: list[Row],
    header: list[list[str]],
    rectangle: Rectangle,
    options: ReadOptions,
) -> Iterator[list[Row]]:
    """Yield batches of the body, without comments, repeats of the header, and the footer."""
    size = block_rows(rectangle.width)
    remarks: list[Row] = []
    # A first cell is quick to look up, and rules out nearly every row.
    corners = {cells[0] for cells in header}
    held: list[Row] = []
    while True:
        taken = _take(rows, size)
        for row in taken:
            first = row[1][0]
            if first in corners and row[1] in header and _has_letter(row[1]):
                again = repeated_titles(held, row, titles)
                del held[len(held) - len(again) :]
                remarks += [*again, row]
            elif len(row[1]) != rectangle.width and is_comment(first):
                remarks.append(row)
            else:
                held.append(row)
        tail = max(0, len(held) - min(_MARGIN_ROWS, size // 2))
        if len(taken) < size:
            break
        yield held[:tail]
        held = held[tail:]
    end = tail + footer_start(held[tail:], rectangle, options) if held else 0
    yield held[:end]
    if remarks := sorted(remarks + held[end:]):
        example = listed([cell.strip() for cell in remarks[0][1] if cell.strip()], 2)
        warnings.warn(
            f"Left out {row_spans(number for number, _ in remarks).text} ({example}): notes, "
            "totals or headings, and not data.",
            stacklevel=1,
        )


def _has_letter(cells: list[str]) -> bool:
    return any(map(str.isalpha, "".join(cells)))


def _blocks(
    batches: Iterator[list[Row]],
    written_names: list[str],
    options: ReadOptions,
    separator: str | None,
    notes: list[str],
) -> Iterator[CellBlock]:
    names = column_names(written_names)
    width = len(names)
    # A separator at the end of the header promises no further cell.
    needed = max((j + 1 for j, name in enumerate(written_names) if name), default=width)
    reader = NumberReader(width, options, separator)
    reader.ignored[unanalysed(names, options)] = True
    short_rows: list[int] = []
    for batch in filter(None, batches):
        for number, cells in batch:
            if len(cells) != width and _is_short((number, cells), width, needed, separator):
                short_rows.append(number)
        yield _block(batch, names, reader, is_typed=separator is None)
    if reader.saw_decimal_comma:
        notes.append("decimal commas")
    if short_rows:
        warnings.warn(
            f"There are fewer than {needed} cells in {row_spans(short_rows).text}; the last ones "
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


def _block(rows: list[Row], names: list[str], reader: NumberReader, is_typed: bool) -> CellBlock:
    flat = flattened(rows, len(names))
    stored = np.array([isinstance(cell, StoredNumber) for cell in flat]) if is_typed else None
    cells = trimmed(flat)
    numbers = np.array([number for number, _ in rows])
    read = reader.read(cells, numbers, names, stored)
    starts = np.arange(len(rows)) * len(names)
    return CellBlock(numbers, *read, lambda column: cells.take(starts + column))
