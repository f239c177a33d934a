"""Find the rectangle of numbers among the titles, comments and footnotes of a file."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sharpel_gpu._support.messages import listed
from sharpel_gpu.cli.reading import limits
from sharpel_gpu.cli.reading.numbers import any_numbers, find_limits, find_words, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.totals import statistics_named

Row = tuple[int, list[str]]  # its number in the file, and its cells

# Not #12 or #ff8800, which label rows, nor a spreadsheet's #N/A or #DIV/0!.
_COMMENT = re.compile(
    r'\s*"?(#(?!\d+\b(?!\.)|N/?A\b|[A-Z/0]+[!?]|[\da-fA-F]{6}\b)|!|[%@](\s|%|$)|//|/\*|@attribute)'
)
_FOOTNOTE = re.compile(r"[*†‡©]|\(?(\d|[a-z])\)|[^\d:=]+[:=](\s|$)", re.IGNORECASE)


def is_comment(line: str) -> bool:
    """Return whether a line, or its first cell, starts with a comment mark."""
    return bool(_COMMENT.match(line))


def flattened(rows: list[Row], width: int) -> list[str]:
    """Return the cells row by row, each row cut or padded to `width`."""
    flat: list[str] = []
    for _, cells in rows:
        flat += cells if len(cells) == width else (cells + [""] * width)[:width]
    return flat


def fullest_rows(counts: np.ndarray, lengths: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return the rows that show the rectangle: those of one length with about the most numbers."""
    ranked = np.sort(counts[counts > 0])[::-1]
    if not ranked.size:
        return np.arange(0)
    # A line or two above the table may hold more numbers than its rows do.
    full = np.flatnonzero(counts >= 0.75 * ranked[min(2, (len(ranked) - 1) // 2)])
    of_full = np.asarray(lengths)[full]
    return full[of_full == Counter(of_full[::-1].tolist()).most_common(1)[0][0]]


@dataclass(frozen=True)
class Rectangle:
    """The columns of the table."""

    width: int
    used: np.ndarray  # (width,): has cells
    numeric: np.ndarray  # (width,): has mostly numbers


class ClassedRows:
    """Some rows, with each cell classed and counted against the rectangle, given or found."""

    def __init__(
        self, rows: list[Row], options: ReadOptions, rectangle: Rectangle | None = None
    ) -> None:
        self.rows, self._skips = rows, options.skips
        self.numbers = np.array([number for number, _ in rows])
        self.lengths = np.array([len(cells) for _, cells in rows])
        shape = (len(rows), max(self.lengths.max(), rectangle.width if rectangle else 0))
        limits.check_raggedness(self.lengths, self.numbers)
        cells = trimmed(flattened(rows, shape[1]))
        values = any_numbers(cells)
        self.is_word = find_words(cells, values, options).reshape(shape)
        self.values = values.reshape(shape)
        self.text = cells.to_numpy(zero_copy_only=False).reshape(shape)
        self.is_number = ~np.isnan(self.values)
        self.is_filled = self.text != ""
        is_below = find_limits(cells, self.is_word.ravel())[0].reshape(shape)
        # In the top row, "<5" and "<10" may be names, as of sieves.
        top = int(np.argmax(self.is_filled.sum(axis=1) > 1))
        is_below[top] &= rectangle is not None or self.is_number[top].any()
        self.is_number |= is_below
        self.is_word &= ~is_below
        self.is_comment = np.array([is_comment(cell) for cell in self.text[:, 0]])
        # The first row that is surely in the body: half-way down, clear of any header.
        self.inside = 0
        self.rectangle = rectangle or self._find_rectangle()
        self.width = self.rectangle.width
        margin = (0, shape[1] - self.width)
        self.used = np.pad(self.rectangle.used, margin)
        self.numeric = np.pad(self.rectangle.numeric, margin)
        self.n_numbers = self.is_number[:, self.numeric].sum(axis=1)
        self.n_words = self.is_word[:, self.numeric].sum(axis=1)
        self.overflows = self.is_filled[:, self.width :].any(axis=1)
        self.spans = 2 * self.is_filled[:, self.used].sum(axis=1) > self.used.sum()

    def _find_rectangle(self) -> Rectangle:
        counts = self.is_number.sum(axis=1)
        if (counts[~self.is_comment] > 0).sum() < min(2, int((counts > 0).sum())):
            self.is_comment[counts > 0] = False  # The marks belong to the rows' labels.
        counts[self.is_comment] = 0
        full = fullest_rows(counts, self.lengths)
        if full.size:
            self.inside, width = int(full[len(full) // 2]), int(self.lengths[full[0]])
            body = self.inside + np.flatnonzero(counts[self.inside : full[-1] + 1])
        else:
            body, width = np.arange(len(counts)), int(self.lengths.max())
        numbers = self.is_number[body, :width].sum(axis=0)
        numeric = (numbers > 0) & (numbers >= self.is_word[body, :width].sum(axis=0))
        return Rectangle(width, self.is_filled[body, :width].any(axis=0), numeric)

    def distinct_words(self, row: int) -> int:
        """Count a row's different words over the numbers. '<0.5' and '3 kg' are not words."""
        cells = self.text[row, self.numeric & self.is_word[row]]
        return len({cell for cell in cells if not re.match(r"[<>≤≥]|[-+]?[\d.,]+( |$)", cell)})

    def follows_blank(self, row: int) -> bool:
        """Return whether a blank line stands before this row."""
        above = self.numbers[row - 1] + sum(cell.count("\n") for cell in self.rows[row - 1][1])
        return bool(self.numbers[row] > above + 1 and not self._skips(self.numbers[row] - 1))

    def shown(self, row: int) -> str:
        """Return the first cells of a row, for a message."""
        return listed([cell for cell in self.text[row] if cell], 3)


def footer_start(rows: list[Row], rectangle: Rectangle, options: ReadOptions) -> int:
    """Return the position, among the last rows of a file, of the first that is below the table."""
    tail = ClassedRows(rows, options, rectangle)
    corner = tail.is_filled.argmax(axis=1)
    first_cells = tail.text[np.arange(len(rows)), corner]
    last_used = int(np.flatnonzero(rectangle.used).max(initial=0))
    fits = (tail.lengths > last_used) & ~tail.overflows
    is_footnote = tail.is_comment | [bool(_FOOTNOTE.match(cell)) for cell in first_cells]
    is_footnote &= tail.is_word[np.arange(len(rows)), corner]
    is_record = fits & tail.spans & (tail.n_numbers > 0) & (tail.n_words == 0)
    if 2 * is_footnote[is_record].sum() < is_record.sum():
        is_record &= ~is_footnote | (tail.n_numbers > 1)
    else:
        is_footnote[:] = False  # That is how this table's labels look.
    records = np.flatnonzero(is_record)
    # A word below a column of months or years names a summary, in whatever language.
    first = int(rectangle.used.argmax())
    keys = tail.values[records, first]
    is_index = len(keys) > 5 and (keys[1:] > keys[:-1]).all() and (keys == np.round(keys)).all()
    for row in range(records[-1] + 1 if records.size else len(rows), len(rows)):
        stands_apart = tail.follows_blank(row)
        if (
            is_footnote[row]
            or (is_index and tail.is_word[row, first])
            or any(map(statistics_named, tail.text[row, tail.numeric | stands_apart]))
            or tail.distinct_words(row) > tail.n_numbers[row]
            or (not fits[row] and (stands_apart or not tail.n_numbers[row]))
            or (not fits[row] and tail.numeric[0] and tail.is_word[row, 0])
        ):
            return row
    return len(rows)
