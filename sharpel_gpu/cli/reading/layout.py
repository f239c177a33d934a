"""Find where the body of a table starts, and pick the column names from the rows above it."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

from sharpel_gpu._support.messages import listed
from sharpel_gpu.cli.reading.body import ClassedRows
from sharpel_gpu.cli.reading.notes import end_of_notes
from sharpel_gpu.cli.reading.numeric_header import HEADING, RowKind, TopRow
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.wording import counted, row_spans

_UNIT = re.compile(
    r"|-|units?|\(.*\)|\[.*\]|[%‰°].{0,2}|deg ?[a-z]*|\w{1,4}/\w{1,3}"
    r"|[kcmµn]m|[kmµ]g|[hk]pa|pp[mb]",
    re.IGNORECASE,
)
_BARE_MARKS = ("#", "%")
_MOST_NUMERIC_LEVELS = 6


@dataclass
class HeaderLayout:
    """The column names ("" for none), and the positions of the header and first data row."""

    names: list[str]
    header: int | None
    start: int
    levels: list[list[str]]  # the other rows above the body that have a cell for each column


def find_layout(head: ClassedRows, options: ReadOptions) -> HeaderLayout:
    """Work out the layout from the first rows of a file that are not blank."""
    first = _first_record(head)
    header = _known_header(head, options)
    if first is None:
        header = None if options.no_header else header or 0
        start = 0 if header is None else header + 1
    elif options.no_header:
        start = _with_sparse_rows(head, first, None)
    else:
        names = _best_names(head, first) if header is None else header
        least = 0 if names is None else end_of_notes(head, names, options)
        first = _below_numeric_levels(head, max(first, least), header, options)
        header = _best_names(head, first) if header is None else header
        start = max(least, _with_sparse_rows(head, first, header))
    if header is None:
        _caution_about_numbers_above(head, start)
        return HeaderLayout([""] * head.width, None, start, [])
    others = [row for row in _covering(head, start) if row != header]
    levels = [head.text[row].tolist() for row in others if head.lengths[row] == head.width]
    _caution_about_numbers_above(head, header)
    if start > header + 1:
        _caution_about_levels(head, header, start, options.transpose)
    return HeaderLayout(_names(head, header, start), header, start, levels)


def _known_header(head: ClassedRows, options: ReadOptions) -> int | None:
    """Return the row that was asked for, or else the last at the top with a model's names."""
    if options.header_row is not None:
        if head.numbers[0] != options.header_row:
            raise ValueError(
                f"--header-row: row {options.header_row} is blank, skipped or past the end of the "
                "file."
            )
        return 0
    names = set(() if options.no_header or options.transpose else options.model_columns)
    rows = range(len(head.rows) if names else 0)
    return next((row for row in rows if 2 * len(names & set(head.text[row])) > len(names)), None)


def _first_record(head: ClassedRows) -> int | None:
    """Return the first row of numbers that is not a setting or a code above the names."""
    mostly_numbers = head.n_numbers > head.n_words
    records = np.flatnonzero(mostly_numbers & head.spans & ~head.overflows)
    records = records if records.size else np.flatnonzero(mostly_numbers)
    if not records.size:
        return None
    for row in reversed(_covering(head, head.inside)):
        above = records[records < row]
        if mostly_numbers[row] or not 0 < len(above) < len(records):
            continue
        # Words in the middle of the data must not cost the rows above them.
        is_repeat = (head.text[:row] == head.text[row]).all(axis=1).any()
        could_name = head.distinct_words(row) > max(1, head.numeric.sum() / 2) and not is_repeat
        has_heading = len(above) <= _MOST_NUMERIC_LEVELS and HEADING.fullmatch(head.text[row, 0])
        if (could_name and has_heading) or all(
            head.is_comment[other] or (could_name and TopRow(head, other, row + 1).is_odd)
            for other in above
        ):
            return int(records[len(above)])
    return int(records[0])


def _below_numeric_levels(
    head: ClassedRows, first: int, header: int | None, options: ReadOptions
) -> int:
    """Return the first row below any header rows that are numbers."""
    first = first if header is None else max(first, header + 1)
    doubtful: list[int] = []
    for row in range(first, min(first + _MOST_NUMERIC_LEVELS, len(head.rows))):
        if row == first and head.n_words[row] and not head.n_numbers[row]:
            first += 1  # Units below a header of numbers.
            continue
        top = TopRow(head, row, row + 1)
        names = _best_names(head, first) if header is None else header
        if names is None:
            kind = _settled(top.as_names(), head, row, row == first, options)
        else:
            written = head.text[names, head.numeric]
            kind = top.as_further_level(len(set(written)) <= len(written) / 2)
        # With --header-row, the user has the last word on rows of numbers.
        if kind is RowKind.HEADER and options.header_row is None:
            first, doubtful = row + 1, []
        elif kind is not RowKind.DATA:
            doubtful.append(row)
        elif not top.is_odd:
            break
    if doubtful:
        rows = row_spans(head.numbers[doubtful])
        warnings.warn(
            f"The numbers in {rows.text} ({head.shown(doubtful[0])}) are unlike those below, but "
            f"were analysed. If they belong to the header, add --skip-rows {rows.argument}.",
            stacklevel=1,
        )
    return first


def _settled(
    kind: RowKind, head: ClassedRows, row: int, is_top: bool, options: ReadOptions
) -> RowKind:
    """Decide whether a row is names or data as it was decided for the fit, or ask."""
    if options.earlier.no_header and (kind is RowKind.DOUBTFUL or row == 0):
        return RowKind.DATA
    if is_top and options.earlier.header_row == head.numbers[row] and options.transpose:
        return RowKind.HEADER
    if kind is RowKind.DOUBTFUL and is_top:
        number = head.numbers[row]
        raise ValueError(
            f"Row {number} ({head.shown(row)}) could be column names or data. Say which with "
            f"--header-row {number} or --no-header."
        )
    return kind


def _covering(head: ClassedRows, stop: int) -> list[int]:
    """Return the rows before `stop` that have a cell over most columns of numbers."""
    covers = 2 * (head.n_words + head.n_numbers) > head.numeric.sum()
    # R leaves the column of row names out of the header, so that header is one cell short.
    words = head.is_word.sum(axis=1)
    covers |= (words > 1) & (words == head.lengths) & (words == head.width - 1)
    return np.flatnonzero(covers[:stop]).tolist()


def _best_names(head: ClassedRows, first: int) -> int | None:
    """Return the row above the body that best tells the columns apart, or None."""
    candidates = [
        row
        for row in _covering(head, first)
        if (head.n_words[row] or head.spans[row]) and _may_name(head, row)
    ]
    if not candidates:
        return None
    blocks = np.cumsum([row - 1 not in candidates or head.follows_blank(row) for row in candidates])

    def merit(position: int) -> tuple[int, ...]:
        row = candidates[position]
        cells = head.text[row, head.used]
        # pandas and R leave the corner blank.
        names = {cell for cell in cells[1:] if not _UNIT.fullmatch(cell)} | {cells[0]}
        return (
            abs(head.lengths[row] - head.width) <= 1,
            len(names),
            not head.n_numbers[row],
            not head.is_comment[row],
            blocks[position],
            bool(HEADING.fullmatch(cells[0])),
            # Names stand above their units, but below comments and lines of "key, value".
            row if head.is_comment[row] or head.width == 2 else -row,
        )

    return candidates[max(range(len(candidates)), key=merit)]


def _may_name(head: ClassedRows, row: int) -> bool:
    """Rule out comments and lines of numbers that have another length than the table's rows."""
    surplus = head.lengths[row] - head.width
    if head.is_comment[row]:
        mark = head.text[row, 0]
        return bool(surplus == 1 and mark in _BARE_MARKS) or (surplus == 0 and mark != "@")
    return bool(abs(surplus) <= 1 or head.n_words[row] > head.n_numbers[row])


def _with_sparse_rows(head: ClassedRows, first: int, header: int | None) -> int:
    """Move the start up over rows of data that have many gaps or a stray word."""
    start = first
    while start > (0 if header is None else header + 1):
        row = start - 1
        numbers, words = head.n_numbers[row], head.n_words[row]
        is_level = numbers > words and head.spans[row] and not head.overflows[row]
        if header is None:
            is_data = numbers and (not words or head.lengths[row] == head.width)
        elif numbers:  # 1 is the unit of a ratio.
            is_data = words <= numbers or np.nansum(np.abs(head.values[row] - 1)) > 0
        else:
            is_data = not words
        if is_level or head.is_comment[row] or not is_data:
            break
        start = row
    return start


def _caution_about_numbers_above(head: ClassedRows, stop: int) -> None:
    holds_numbers = (head.n_numbers > head.n_words) & head.spans & ~head.is_comment
    rows = np.flatnonzero((holds_numbers & (np.abs(head.lengths - head.width) < 2))[:stop])
    if rows.size:
        warnings.warn(
            f"The numbers in {row_spans(head.numbers[rows]).text} ({head.shown(rows[0])}) stand "
            "above the table and were left out. If it starts there, use --header-row or "
            "--no-header.",
            stacklevel=1,
        )


def _caution_about_levels(head: ClassedRows, header: int, start: int, transposed: bool) -> None:
    rows = [row for row in range(header + 1, start) if not head.is_comment[row]]
    has_numbers = any(head.n_numbers[row] > head.n_words[row] for row in rows)
    if not rows or (transposed and not has_numbers):
        return
    subject = row_spans(head.numbers[rows]).text.capitalize()
    number = head.numbers[header]
    remedy = (
        f"To analyse its numbers, add --header-row {number}."
        if has_numbers
        else f"The names are from row {number}; --header-row chooses another."
    )
    warnings.warn(
        f"{subject} ({head.shown(rows[0])}) {'was' if len(rows) == 1 else 'were'} taken for units "
        f"or more of the header, and left out. {remedy}",
        stacklevel=1,
    )


def _names(head: ClassedRows, row: int, start: int) -> list[str]:
    number, cells = head.rows[row]
    names = head.text[row, : len(cells)].tolist()
    # Programs such as numpy.savetxt write the header as a comment.
    if names[0] in _BARE_MARKS and len(names) == head.width + 1:
        names = names[1:]
    elif names[0].startswith("# ") and (row or head.numeric[head.used].all()):
        names[0] = names[0][2:]
    if len(names) == head.width - 1 and head.used[head.width - 1]:
        first_column = head.text[start:, 0][head.lengths[start:] == head.width]
        is_row_name = not head.numeric[0] or all(cell.isdecimal() for cell in first_column)
        if not is_row_name or len(set(first_column)) < len(first_column):
            raise ValueError(
                f"Row {number} has {counted(len(names), 'name')} ({listed(names, 3)}), but the "
                f"rows below have {head.width} cells. Name every column, check --separator, or "
                f"use --skip-rows {number} --no-header."
            )
        names = ["", *names]
    return names
