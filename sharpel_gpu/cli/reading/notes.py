"""Find the rows of notes between a header and its data, and the title of a second table."""

import re

import numpy as np

from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.reading.body import ClassedRows, Row
from sharpel_gpu.cli.reading.numbers import any_numbers, trimmed
from sharpel_gpu.cli.reading.numeric_header import TopRow
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.wording import row_spans

_FEW_NOTES, _MOST_NOTES = 8, 60
_NOTE = re.compile(
    r"(l?lo[dq]|mdl|(lower |method )?(detection|reporting) limits?|limits? of \w+|units?|method)"
    r"( ?[(\[].*)?[.:]?",
    re.IGNORECASE,
)


def end_of_notes(head: ClassedRows, header: int, options: ReadOptions) -> int:
    """Return the position below the notes that follow a header, such as methods and limits.

    If some of them might be data, refuse the file, and name the whole range.
    """
    start, n_below = header + 1, len(head.rows) - header - 1
    # Only a few notes can outnumber the rows of data.
    stop = start + min(_MOST_NOTES, n_below - 2, max(_FEW_NOTES, n_below // 2))
    is_called = np.array([bool(_NOTE.fullmatch(cell)) for cell in head.text[:stop, 0]], dtype=bool)
    is_called &= options.header_row is None
    is_wordy = head.n_words >= np.maximum(head.n_numbers, 1)
    is_wordy &= (head.text != head.text[header]).any(axis=1)
    for last in reversed(range(start, stop)):
        if not (is_called[last] or is_wordy[last]) or not _ends_the_words(head, last):
            continue
        rows = range(start, last + 1)
        has_numbers = [row for row in rows if head.n_numbers[row] and not head.is_comment[row]]
        doubtful = [r for r in has_numbers if not (is_called[r] or _is_odd(head, r, last + 1))]
        if len(rows) == 1 and not is_called[last]:
            break
        if not doubtful and (options.header_row is None or not has_numbers):
            return last + 1
        if is_wordy[start : last + 1].any() and 2 * (head.n_words[doubtful] == 0).sum() <= len(
            rows
        ):
            span = row_spans(range(head.numbers[start], head.numbers[last] + 1))
            raise ValueError(
                f"Words and numbers are mixed in {span.text} ({head.shown(start)}), below the "
                f"names. If these are notes, add --skip-rows {span.argument}; if they are data, "
                "correct the words or name them with --na."
            )
    return start


def _is_odd(head: ClassedRows, row: int, start: int) -> bool:
    """Return whether a row is unlike those from `start` on. One number alone cannot show that."""
    return bool(head.n_numbers[row] + head.n_words[row] > 1 and TopRow(head, row, start).is_odd)


def _ends_the_words(head: ClassedRows, row: int) -> bool:
    """Return whether numbers follow a row, and its words do not come back among them."""
    below = head.is_word[row + 1 :] & head.numeric & (head.n_numbers[row + 1 :, None] > 0)
    own = set(head.text[row, head.is_word[row] & head.numeric])
    return bool(head.n_numbers[row + 1] > 0) and own.isdisjoint(head.text[row + 1 :][below])


def repeated_titles(body: list[Row], repeat: Row, titles: list[Row]) -> list[Row]:
    """Return the last rows of `body`, before a repeat of the header, if they repeat its `titles`.

    Joined files have those, or none. A title of its own starts a second table, which is refused.
    """
    start = len(body)
    while start and _is_title(body[start - 1][1], len(repeat[1])):
        start -= 1
    known = {_wording(cells) for _, cells in titles}
    own = [row for row in body[start:] if _wording(row[1]) not in known]
    if not own:
        return body[start:]
    if not start or not (titles or body[start][0] > body[start - 1][0] + 1):
        return []
    between = row_spans(range(body[start][0], repeat[0] + 1)).argument
    raise ValueError(
        f"A second table starts in row {own[0][0]} ({quoted(_wording(own[0][1]))}). Read the first "
        f"with --skip-rows {body[start - 1][0] + 1}: (to the end), or the second with --header-row "
        f"{repeat[0]}; to join them, add --skip-rows {between}."
    )


def _wording(cells: list[str]) -> str:
    return re.sub(r"(?i)\bpage \d+", "", " ".join(" ".join(cells).split()))


def _is_title(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    is_short = len(cells) != width or len(filled) <= max(1, width / 2)
    n_numbers = (~np.isnan(any_numbers(trimmed(filled)))).sum()
    return is_short and bool(2 * n_numbers < len(filled))
