"""Tell a row of wavelengths, years or codes at the top of a table from its first row of data."""

import re
from enum import Enum, auto

import numpy as np

from sharpel_gpu.cli.reading.body import ClassedRows

HEADING = re.compile(
    r"(.*[ _]|(?-i:.*[a-z](?=[A-Z])))?"
    r"(name|id|id_ref|label|sample|date|time|timestamp|country|gene|subject)s?",
    re.IGNORECASE,
)
# Further header rows may lie just below the row that is judged, and totals at the end.
_MOST_PASSED_OVER = 3


class RowKind(Enum):
    """What a row of numbers is."""

    HEADER = auto()
    DOUBTFUL = auto()
    DATA = auto()


class TopRow:
    """How a row of numbers compares with the rows from position `start` on."""

    def __init__(self, head: ClassedRows, row: int, start: int) -> None:
        self._head, self._row = head, row
        columns = head.numeric & head.is_number[row]
        rest = start + np.flatnonzero(head.n_numbers[start:])
        margin = min(_MOST_PASSED_OVER, len(rest) // 5)
        rest = rest[margin : len(rest) - margin]
        self._rest = rest
        top, below = head.values[row, columns], head.values[rest][:, columns]
        self._size, self._is_zero = top.size, not top.any()
        with np.errstate(all="ignore"):
            steps = np.diff(top)
            whole = bool((top == np.round(top)).all())
            self._constant = top.size > 2 and not steps.any()
            self._ordered = top.size > 1 and bool((steps > 0).all() or (steps < 0).all())
            self._years = whole and bool(((top >= 1800) & (top <= 2200)).all())
            even = top.size > 2 and np.allclose(steps, steps[0], rtol=0.02, atol=0)
            self._series = self._ordered and (even or self._years or top.size >= 8)
            self._smooth = self._ordered and np.allclose(steps[1:], steps[:-1], rtol=0.2, atol=0)
            low = np.fmin.reduce(below, initial=np.inf)
            high = np.fmax.reduce(below, initial=-np.inf)
            self._outside = _share((top < low) | (top > high))
            self._far = _share((top < 2 * low - high) | (top > 2 * high - low)) > 0.7
            self._only_whole = whole and _share(np.abs(below - np.round(below)) > 0) > 0.7
            # Where every row rises or falls, as cumulative counts do, the order says nothing.
            self._usual_order = _share((np.diff(below) * np.sign(steps) > 0).all(axis=1)) > 0.5

    @property
    def is_odd(self) -> bool:
        """Whether these numbers are of another kind than those below."""
        return self._constant or self._only_whole or self._far

    def as_names(self) -> RowKind:
        """Judge a row that has no names above it."""
        if not self._rest.size:
            return RowKind.DATA
        series, ordered, usual = self._series, self._ordered, self._usual_order
        unlike = self._only_whole or (self._outside > 0.7 and not usual)
        has_word = self._head.n_words[self._row]
        if (
            self._lacks_label()
            or self._has_heading()
            or self._alone_unnumbered()
            or (series and self._only_whole)
            or (ordered and self._years and unlike)
            or (ordered and has_word and (series or unlike) and not usual)
            or (series and unlike and len(self._rest) >= 4 and self._size >= 4)
            or (series and self._size >= 8 and not usual)
        ):
            return RowKind.HEADER
        suspect = series and (self._years or not usual or self._outside == 1)
        if suspect or (self._only_whole and self._size > 2 and not self._is_zero):
            return RowKind.DOUBTFUL
        return RowKind.DATA

    def as_further_level(self, names_repeat: bool) -> RowKind:
        """Judge a row below the names. Being far out is not enough: it may be an outlier."""
        head, row = self._head, self._row
        if len(self._rest) < 3 or self._size < 2:
            return RowKind.DATA
        unlike = not self._is_zero and (self._far or (self._only_whole and self._size > 2))
        # pandas puts the name of the index on a line of its own, below the levels.
        closed = head.is_word[row + 1, 0] and not (head.n_numbers[row + 1] or head.spans[row + 1])
        unlabelled = self._lacks_label() or self._has_heading()
        axis = (self._series or self._smooth) and self._size >= 4 and not self._usual_order
        signs = sum(map(bool, [unlike, closed, unlabelled, axis, names_repeat]))
        if signs >= 2 and (unlike or (axis and unlabelled) or (names_repeat and not axis)):
            return RowKind.HEADER
        stands_out = self._only_whole or self._ordered or self._alone_unnumbered()
        if (unlike and stands_out and self._size > 2 and not self._constant) or (
            axis and self._size > 5
        ):
            return RowKind.DOUBTFUL
        return RowKind.DATA

    def _lacks_label(self) -> bool:
        """Return whether the cell over the rows' labels or index is blank."""
        head, corner = self._head, int(self._head.used.argmax())
        index = head.values[self._rest, corner]
        is_index = not head.numeric[corner] or (len(index) > 1 and (np.diff(index) == 1).all())
        is_full = head.is_filled[self._rest, corner].mean() > 0.9
        return bool(is_index and is_full and not head.is_filled[self._row, corner])

    def _labels(self) -> list[tuple[str, np.ndarray]]:
        head = self._head
        columns = np.flatnonzero(head.used & ~head.numeric)
        return [(head.text[self._row, j], head.text[self._rest, j]) for j in columns]

    def _has_heading(self) -> bool:
        return any(HEADING.fullmatch(top) and top not in below for top, below in self._labels())

    def _alone_unnumbered(self) -> bool:
        """Return whether this row's label is the only one without a digit."""
        return any(
            top and len(below) >= 3 and not _has_digit(top) and all(map(_has_digit, below))
            for top, below in self._labels()
        )


def _share(mask: np.ndarray) -> float:
    return float(mask.mean()) if mask.size else 0.0


def _has_digit(cell: str) -> bool:
    return any(map(str.isdecimal, cell))
