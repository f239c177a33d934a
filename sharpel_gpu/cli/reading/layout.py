"""Find where a table starts among titles, notes and units, and which row names its columns."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

from sharpel_gpu._support.messages import listed
from sharpel_gpu.cli.reading.numbers import any_numbers, find_words, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.wording import counted

Row = tuple[int, list[str]]  # its number in the file, and its cells

_UNIT = re.compile(r"|-|units?|\(.*\)|\[.*\]", re.IGNORECASE)
_HEADING = re.compile(r"(.* )?(name|id|label|sample|date|time|country|gene|subject)s?", re.I)


@dataclass
class Layout:
    """The column names ("" for none), and the positions of the header and first data row."""

    names: list[str]
    header: int | None
    start: int


def flattened(rows: list[Row], width: int) -> list[str]:
    """Return the cells row by row, each row cut or padded to `width`."""
    flat: list[str] = []
    for _, cells in rows:
        flat += cells if len(cells) == width else (cells + [""] * width)[:width]
    return flat


class _Head:
    """The first rows of a file, with each cell classed. Their later half shows the columns."""

    def __init__(self, rows: list[Row], options: ReadOptions) -> None:
        self.rows = rows
        shape = (len(rows), max(len(cells) for _, cells in rows))
        cells = trimmed(flattened(rows, shape[1]))
        values = any_numbers(cells)
        self.is_word = find_words(cells, values, options).reshape(shape)
        self.values = values.reshape(shape)
        self.text = cells.to_numpy(zero_copy_only=False).reshape(shape)
        self.is_number = ~np.isnan(self.values)
        self.is_filled = self.text != ""
        # Notes below a short table must not be taken for its body.
        counts = self.is_number.sum(axis=1)
        numbered = np.flatnonzero(counts >= max(1, counts.max() / 4))
        body = numbered[len(numbered) // 2 :] if numbered.size else np.arange(len(rows))
        self.used = self.is_filled[body].any(axis=0)
        numbers = self.is_number[body].sum(axis=0)
        self.numeric = (numbers > 0) & (numbers >= self.is_word[body].sum(axis=0))
        self.width = Counter(len(rows[row][1]) for row in body).most_common(1)[0][0]
        self.n_numbers = self.is_number[:, self.numeric].sum(axis=1)
        self.n_words = self.is_word[:, self.numeric].sum(axis=1)

    def first_data_row(self) -> int | None:
        spans_table = 2 * self.is_filled[:, self.used].sum(axis=1) > self.used.sum()
        mostly_numbers = self.n_numbers > self.n_words
        for found in (mostly_numbers & spans_table, mostly_numbers):
            if found.any():
                return int(found.argmax())
        return None

    def shown(self, row: int) -> str:
        return listed([cell for cell in self.text[row] if cell], 3)


def find_layout(rows: list[Row], options: ReadOptions) -> Layout:
    """Work out the layout from the first rows of a file that are not blank."""
    head = _Head(rows, options)
    if options.no_header:
        header = None
    elif options.header_row is not None:
        header = _given_header(rows, options.header_row)
    else:
        header = _row_naming(head, options.model_columns)
        header = _guess_header(head) if header is None else header
    if header is None:
        return Layout([""] * head.width, None, _after_titles(head))
    start = header + 1
    if start < len(rows) - 1 and _holds_units(head, start):
        warnings.warn(
            f"Row {rows[start][0]} ({head.shown(start)}) was taken for units and left out.",
            stacklevel=1,
        )
        start += 1
    return Layout(_names(head, header), header, start)


def _given_header(rows: list[Row], wanted: int) -> int:
    for position, (number, _) in enumerate(rows):
        if number == wanted:
            return position
    raise ValueError(f"--header-row: row {wanted} is blank, skipped or past the end of the file.")


def _row_naming(head: _Head, columns: tuple[str, ...]) -> int | None:
    """Return the first row that holds most of a saved model's column names."""
    names = set(columns)
    rows = range(len(head.rows) if names else 0)
    return next((row for row in rows if 2 * len(names & set(head.text[row])) > len(names)), None)


def _after_titles(head: _Head) -> int:
    """Return the first row of a table with no header, which may be a row with many gaps."""
    start = head.first_data_row() or 0
    while (
        start
        and head.n_numbers[start - 1]
        and (not head.n_words[start - 1] or len(head.rows[start - 1][1]) == head.width)
    ):
        start -= 1
    return start


def _guess_header(head: _Head) -> int | None:
    first = head.first_data_row()
    if first is None:
        return 0
    names_columns = 2 * (head.n_words + head.n_numbers) > head.numeric.sum()
    # R leaves the column of row names out of the header, so that header is one cell short.
    words = head.is_word.sum(axis=1)
    lengths = np.array([len(cells) for _, cells in head.rows])
    names_columns |= (words > 1) & (words == lengths) & (lengths == head.width - 1)
    candidates = [row for row in range(first) if names_columns[row] and head.n_words[row]]
    if not candidates:
        return first if _is_header_of_numbers(head, first) else None

    def merit(row: int) -> tuple[bool, int, bool]:
        fits = abs(len(head.rows[row][1]) - head.width) <= 1
        names = {cell for cell in head.text[row, head.used] if not _UNIT.fullmatch(cell)}
        return fits, len(names), not head.n_numbers[row]

    top = max(map(merit, candidates))
    best = [row for row in candidates if merit(row) == top]
    uncommented = [row for row in best if not head.text[row, 0].startswith("#")]
    best = uncommented or best[-1:]
    if len(best) > 1 and head.rows[best[-1]][0] == head.rows[best[-2]][0] + 1:
        upper, lower = best[-2:]
        raise ValueError(
            f"Both row {head.rows[upper][0]} ({head.shown(upper)}) and row {head.rows[lower][0]} "
            f"({head.shown(lower)}) could hold the column names. Choose with --header-row N."
        )
    return best[-1]


def _is_header_of_numbers(head: _Head, row: int) -> bool:
    """Tell wavelengths or years over the columns from a first row of data, or ask."""
    columns = head.numeric & head.is_number[row]
    below = head.values[row + 1 :, columns]
    if not len(below):
        return False
    top = head.values[row, columns]
    steps = np.diff(top)
    whole = bool((top == np.round(top)).all())
    ordered = top.size > 1 and bool((steps > 0).all() or (steps < 0).all())
    years = whole and bool(((top >= 1800) & (top <= 2200)).all())
    even = top.size > 2 and np.allclose(steps, steps[0], rtol=0.02, atol=0)
    series = ordered and (even or years or top.size >= 8)
    outside = (top < np.fmin.reduce(below)) | (top > np.fmax.reduce(below))
    only_whole_row = whole and np.mean(np.abs(below - np.round(below)) > 0) > 0.7
    # Where every row rises or falls, as cumulative counts do, the order says nothing.
    in_same_order = (np.diff(below) * np.sign(steps) > 0).all(axis=1)
    order_is_usual = in_same_order.mean() > 0.5
    unlike = only_whole_row or (outside.mean() > 0.7 and not order_is_usual)

    corner = int(head.used.argmax())
    first_column = head.values[row + 1 :, corner]
    is_index = not head.numeric[corner] or (len(below) > 1 and (np.diff(first_column) == 1).all())
    if (is_index and not head.is_filled[row, corner]) or _heads_labels(head, row):
        return True
    stands_out = [
        series and only_whole_row,
        ordered and years and unlike,
        ordered and head.n_words[row] and (series or unlike) and not order_is_usual,
        series and unlike and len(below) >= 4 and top.size >= 4,
        series and top.size >= 8 and not order_is_usual,
    ]
    if any(stands_out):
        return True
    suspect = series and (years or not order_is_usual or outside.all())
    if suspect or (only_whole_row and top.size > 2 and top.any()):
        number = head.rows[row][0]
        raise ValueError(
            f"Row {number} ({head.shown(row)}) could be column names or data. Say which with "
            f"--header-row {number} or --no-header."
        )
    return False


def _heads_labels(head: _Head, row: int) -> bool:
    """Return whether a row has a heading, and not one more label, over a column of labels."""
    for top, *below in head.text[row:, head.used & ~head.numeric].T:
        numbered = [any(map(str.isdecimal, cell)) for cell in (top, *below)]
        if _HEADING.fullmatch(top) and top not in below:
            return True
        if top and len(below) >= 3 and not numbered[0] and all(numbered[1:]):
            return True
    return False


def _holds_units(head: _Head, row: int) -> bool:
    """Return whether a row has words over the numbers, and nothing that labels a row of data."""
    if not head.n_words[row] or head.n_numbers[row]:
        return False
    return all(_UNIT.fullmatch(cell) for cell in head.text[row, ~head.numeric])


def _names(head: _Head, row: int) -> list[str]:
    number, cells = head.rows[row]
    names = head.text[row, : len(cells)].tolist()
    # numpy.savetxt writes its header as a comment.
    if names[0] == "#" and len(names) == head.width + 1:
        names = names[1:]
    elif names[0].startswith("# ") and head.numeric[head.used].all():
        names[0] = names[0][2:]
    if len(names) == head.width - 1 and head.used[head.width - 1]:
        first_column = head.text[row + 1 :, 0]
        is_row_name = not head.numeric[0] or all(cell.isdecimal() for cell in first_column)
        if not is_row_name or len(set(first_column)) < len(first_column):
            raise ValueError(
                f"Row {number} has {counted(len(names), 'name')} ({listed(names, 3)}), but the "
                f"rows below have {head.width} cells. Name every column, check --separator, or "
                f"use --skip-rows {number} --no-header."
            )
        names = ["", *names]
    return names
