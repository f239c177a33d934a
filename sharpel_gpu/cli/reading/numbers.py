"""Turn cells of text into numbers, however their country or their spreadsheet spells them."""

import unicodedata
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.wording import cell_at

MISSING = (
    *("", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing"),
    *("<na>", "\\n", "?", ".", "..", "...", "…", "-", "--", "---", "–", "—"),
    *("*" * count for count in range(1, 13)),
    *("#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
)
_PADDING = " \t\r\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
_RESPELLINGS = (
    (r"[−–]", "-"),
    (r"^([-+(]?) ?\p{Sc} ?| ?\p{Sc}(\)?)$", r"\1\2"),
    (r"^\( ?(.*?) ?\)$", r"-\1"),
    (r"^(.*\d)-$", r"-\1"),
    (r" ?%$", ""),
    (r"(\d)[dD]([-+]\d+)$", r"\1e\2"),  # Fortran's exponent
)
_LIMIT = r"(?:[lm]?(?:lo[dq]|[dqr]l)|ld|lq|bg|nwg|l\.o\.[dq]\.?|[dr]\.l\.?|(?:detection )?limit)"
_BELOW = (
    rf"(?i)^(?:(?:<=?|[≤＜]) ?(?:{_LIMIT} ?[(:=]? ?)?(?P<limit>[\d.,]+(?:e[-+]?\d+)?(?: ?%)?)"
    rf"(?:\)| ?\(?{_LIMIT}\)?)?|(?:<=?|[≤＜]|below) ?{_LIMIT}|b[dq]l|blo?[dq]|b\.d\.l\.?"
    r"|not detected)$"
)


def trimmed(cells: Sequence[str] | pa.Array) -> pa.Array:
    """Return the cells as an Arrow array, without padding."""
    if not isinstance(cells, pa.Array):
        cells = pa.array(cells, pa.large_string())
    return pc.utf8_trim(cells, _PADDING)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Return which cells contain a regular expression."""
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def normalized(cells: pa.Array, form: Literal["NFC", "NFKC"]) -> pa.Array:
    """Return the cells in a Unicode normal form. Arrow's own, before 26, does not compose."""
    if pc.all(pc.string_is_ascii(cells)).as_py() is not False:
        return cells
    return pa.array([unicodedata.normalize(form, cell) for cell in cells.to_pylist()], cells.type)


def _plain_numbers(cells: pa.Array, mark: str) -> np.ndarray:
    is_plain = matches(cells, rf"^[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?$")
    plain = cells.filter(pa.array(is_plain))
    if mark != ".":
        plain = pc.replace_substring(plain, mark, ".")
    values = np.full(len(cells), np.nan)
    values[is_plain] = pc.cast(pc.utf8_ltrim(plain, "+"), pa.float64()).to_numpy()
    return values


def _dressed_numbers(cells: pa.Array, mark: str) -> np.ndarray:
    """Read numbers with grouped digits, a currency or percent sign, or an unusual minus."""
    cells = normalized(cells, "NFKC")
    divisor = np.where(matches(cells, r"%\)?$"), 100, 1)
    for pattern, replacement in _RESPELLINGS:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    group = "[, '’]" if mark == "." else "[. '’]"
    lakhs = r"(,\d\d)*" if mark == "." else ""
    is_grouped = matches(cells, rf"^[-+]?[1-9]\d{{0,2}}{lakhs}({group}\d{{3}})+([{mark}]\d*)?$")
    cells = pc.if_else(pa.array(is_grouped), pc.replace_substring_regex(cells, group, ""), cells)
    return _plain_numbers(cells, mark) / divisor


def numbers_with(cells: pa.Array, mark: str) -> np.ndarray:
    """Return the value of each cell given the decimal mark, or NaN where it is no number."""
    values = _plain_numbers(cells, mark)
    rest = np.flatnonzero(np.isnan(values))
    # \p{No} is left out because normalising would turn 10² into 102.
    others = cells.take(rest)
    rest = rest[matches(others, r"\p{Nd}") & matches(others, r"^([^\pL\p{No}]|\d[eEdD])*$")]
    if rest.size:
        values[rest] = _dressed_numbers(cells.take(rest), mark)
    return values


def any_numbers(cells: pa.Array) -> np.ndarray:
    """Return the value of each cell that is a number with either decimal mark, else NaN."""
    values = numbers_with(cells, ".")
    rest = np.isnan(values)
    values[rest] = numbers_with(cells.filter(pa.array(rest)), ",")
    return values


def find_words(cells: pa.Array, values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Return which cells are neither numbers nor spellings of a missing value."""
    is_word = np.isnan(values)
    spellings = pa.array([*MISSING, *(word.strip().lower() for word in options.na)], cells.type)
    is_missing = pc.is_in(pc.utf8_lower(cells.filter(pa.array(is_word))), spellings)
    is_word[is_word.copy()] = ~is_missing.to_numpy(zero_copy_only=False)
    return is_word


def find_limits(cells: pa.Array, is_word: np.ndarray) -> tuple[np.ndarray, pa.Array]:
    """Return which words mean "below a detection limit", and the limit that each gives, or ""."""
    words = cells.filter(pa.array(is_word))
    found = matches(words, _BELOW)
    is_below = np.zeros_like(is_word)
    is_below[is_word] = found
    return is_below, pc.extract_regex(words.filter(pa.array(found)), _BELOW).field("limit")


class NumberReader:
    """Read blocks of cells, learning each column's decimal mark from the first that show it."""

    def __init__(self, width: int, options: ReadOptions, separator: str | None = None) -> None:
        self._options = options
        self._separator = separator
        self._marks = np.full(width, options.decimal or "")
        # Columns in which 1,234 need not be understood, since they are not analysed.
        self.ignored = np.zeros(width, dtype=bool)

    @property
    def saw_decimal_comma(self) -> bool:
        """Whether some column is read with a decimal comma."""
        return bool((self._marks == ",").any())

    def read(
        self,
        cells: pa.Array,
        row_numbers: np.ndarray,
        names: list[str],
        stored: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `values`, `is_word` and `is_below` of a block, from cells given row by row.

        `stored` marks the cells that a workbook holds as numbers, whatever the decimal mark.
        """
        shape = (-1, len(self._marks))
        values = numbers_with(cells, ".")
        is_below, written = find_limits(cells, find_words(cells, values, self._options))
        if is_below.any():
            cells = pc.replace_with_mask(cells, pa.array(is_below), written.cast(cells.type))
            values[is_below] = numbers_with(written, ".")
        values = values.reshape(shape)
        if (self._marks != ".").any():
            marked = matches(cells, "[.,]").reshape(shape) & (self._marks != ".")
            if stored is not None:
                marked &= ~stored.reshape(shape)
            with_comma = values.copy()
            with_comma[marked] = numbers_with(cells.filter(pa.array(marked.ravel())), ",")
            doubt = self._learn_marks(values, with_comma, marked)
            if doubt is not None:
                row, column = doubt
                cell = quoted(cells[row * len(names) + column].as_py())
                raise ValueError(
                    f"{cell_at(row_numbers[row], names[column])}: the mark in {cell} could be a "
                    "decimal mark or a thousands separator. Name the decimal mark with "
                    "--decimal point or --decimal comma."
                )
            values = np.where(self._marks == ",", with_comma, values)
        is_word = find_words(cells, values.ravel(), self._options).reshape(shape)
        is_below = is_below.reshape(shape)
        # Nothing is below a limit of zero, and "<0" may be a category.
        values[is_word := is_word | (is_below & (values <= 0))] = np.nan
        return values, is_word, is_below & ~is_word

    def _learn_marks(
        self, with_point: np.ndarray, with_comma: np.ndarray, marked: np.ndarray
    ) -> tuple[int, int] | None:
        """Settle the columns that these cells can settle; return a cell that stays in doubt."""
        point, comma = ~np.isnan(with_point), ~np.isnan(with_comma)
        lead = (point & ~comma).sum(axis=0) - (comma & ~point).sum(axis=0)
        shown = (self._marks == "") & (point != comma).any(axis=0)
        self._marks[shown] = np.where(lead[shown] >= 0, ".", ",")

        either = point & comma & (with_point != with_comma) & (self._marks == "") & ~self.ignored
        if not either.any():
            return None
        known = set(self._marks[~self.ignored].tolist()) - {""}
        earlier = self._options.earlier.decimal
        if not known and earlier and earlier != self._separator:
            known = {earlier}
        if len(known) == 1:
            self._marks[either.any(axis=0)] = known.pop()
            return None
        # 1.234 is taken at face value, unless the file has the signs of a decimal-comma country:
        # semicolons, or a column in which only the numbers from 1.000 up have a point.
        doubtful = either & (np.abs(with_point) > np.abs(with_comma))
        if self._separator == ";" or known:
            doubtful = either
        elif self._separator != ",":
            doubtful |= either & (point & ~marked & (with_point != 0)).any(axis=0)
        if doubtful.any():
            row, column = np.argwhere(doubtful)[0]
            return int(row), int(column)
        self._marks[either.any(axis=0)] = "."
        return None
