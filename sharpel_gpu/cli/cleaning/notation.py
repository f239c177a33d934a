"""Write a new value as the other cells of its column are written."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np

from sharpel_gpu.cli.cleaning.changes import Changes
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.reading.table import block_rows

Item = TypeVar("Item")

_MOST_EXAMPLES, _FEWEST_EXAMPLES = 40, 5
_DIGITS_UNKNOWN = 6
_PARTS = re.compile(
    r"[-+−–(]?(?P<prefix>[^-+−–(\d.,]*)[-+−–(]?(?P<digits>[\d.,](?:[\d.,'’\s]*[\d.,])?)"
    r"(?P<exponent>[eEdD][-+]?\d+)?(?P<suffix>[^-)\d]*)[-)]?"
)


class _Example(NamedTuple):
    prefix: str
    suffix: str
    group: str
    mark: str
    whole: str
    fraction: str
    has_exponent: bool
    is_whole: bool

    @property
    def n_digits(self) -> int:
        return len((self.whole + self.fraction).lstrip("0"))


@dataclass(frozen=True)
class Notation:
    """How a column writes its numbers."""

    mark: str = "."
    decimals: int | None = None  # at most so many, and exactly so many if `is_padded`
    is_padded: bool = False
    n_digits: int = _DIGITS_UNKNOWN  # significant ones, but no whole number is cut short
    has_exponent: bool = False
    is_whole: bool = False  # even if written as 12.0
    group: str = ""  # between thousands
    prefix: str = ""  # such as a currency sign
    suffix: str = ""

    def written(self, value: float) -> tuple[str, float]:
        """Return a value's text, and the number that this stands for."""
        factor = 100 if "%" in self.suffix else 1
        size = abs(round(value, 0) if self.is_whole else value) * factor
        magnitude = math.floor(math.log10(size)) if size else 0
        decimals = max(0, self.n_digits - 1 - magnitude)
        if self.decimals is not None:
            decimals = self.decimals if self.is_padded else min(decimals, self.decimals)
        if self.has_exponent or decimals > 20 or magnitude > 20:
            text = f"{size:.{max(self.n_digits - 1, 0)}e}"
        else:
            text = f"{size:_.{decimals}f}"
            if decimals and not self.is_padded:
                text = text.rstrip("0").removesuffix(".")
        rounded = math.copysign(float(text) / factor, value)
        text = text.replace(".", self.mark).replace("_", self.group)
        return f"{'-' * (rounded < 0)}{self.prefix}{text}{self.suffix}", rounded


def _example(text: str, value: float) -> _Example | None:
    """Take a cell apart. Its value tells a decimal mark from one between thousands."""
    parts = _PARTS.fullmatch(text.strip())
    if parts is None:
        return None
    whole, mark, fraction = parts["digits"], "", ""
    if split := re.fullmatch(r"(.*)([.,])(\d*)", whole):
        as_whole = float(re.sub(r"\D", "", whole) or 0) / (100 if "%" in parts["suffix"] else 1)
        if parts["exponent"] or not math.isclose(as_whole, abs(value)):
            whole, mark, fraction = split.groups()
    group = re.sub(r"\d", "", whole)[:1]
    whole = re.sub(r"\D", "", whole)
    kind = bool(parts["exponent"]), math.isclose(value, round(value, 0), rel_tol=1e-13)
    return _Example(parts["prefix"], parts["suffix"], group, mark, whole, fraction, *kind)


def _commonest(items: Sequence[Item], default: Item) -> Item:
    return Counter(items).most_common(1)[0][0] if items else default


def _nearly_most(counts: list[int]) -> int:
    """Return the largest count but for a tenth, so that a few stray cells do not decide."""
    return sorted(counts)[len(counts) - 1 - len(counts) // 10]


def _notation(examples: list[_Example], mark: str, is_whole: bool | None) -> Notation:
    """Return the notation of some cells. `is_whole` is what a fit saw of their column, if any."""
    if not examples:
        return Notation(mark, is_whole=bool(is_whole))
    has_exponent = 2 * sum(each.has_exponent for each in examples) > len(examples)
    examples = [each for each in examples if each.has_exponent == has_exponent]
    lengths = [len(each.fraction) for each in examples]
    decimals: int | None = _nearly_most(lengths)
    n_digits = _nearly_most([each.n_digits for each in examples])
    is_padded = lengths.count(_nearly_most(lengths)) >= 0.9 * len(lengths)
    looks_whole = sum(each.is_whole for each in examples) >= 0.9 * len(examples)
    if looks_whole and len(examples) < _FEWEST_EXAMPLES and is_whole is False:
        looks_whole = False
        decimals, n_digits, is_padded = None, _DIGITS_UNKNOWN, False
    group = _commonest([each.group for each in examples if each.group], "")
    mark = {".": ",", ",": "."}.get(group, mark)
    return Notation(
        _commonest([each.mark for each in examples if each.mark], mark),
        decimals,
        is_padded,
        n_digits,
        has_exponent,
        looks_whole,
        group,
        *_commonest([(each.prefix, each.suffix) for each in examples], ("", "")),
    )


class Notations:
    """The notation of each column, from some of its cells as the file has them.

    `whole` lists the columns in which the fit saw only whole numbers, if that is known.
    """

    def __init__(self, table: NamedTable, whole: Sequence[int] | None) -> None:
        self._whole = None if whole is None else set(whole)
        self._cells = _example_cells(table)
        self._known: dict[int, Notation] = {}
        firsts = (_example(*cell) for cells in self._cells[:200] for cell in cells[:5])
        self.mark = _commonest([each.mark for each in firsts if each and each.mark], ".")

    def __getitem__(self, column: int) -> Notation:
        if column not in self._known:
            examples = [each for cell in self._cells[column] if (each := _example(*cell))]
            is_whole = None if self._whole is None else column in self._whole
            self._known[column] = _notation(examples, self.mark, is_whole)
        return self._known[column]

    def written(self, changes: Changes) -> tuple[Changes, list[str]]:
        """Round the new values, and return their texts. What rounds to its old value is dropped."""
        pairs = zip(changes.column.tolist(), changes.new.tolist(), strict=True)
        found = [self[column].written(value) for column, value in pairs]
        changes = changes._replace(new=np.array([value for _, value in found]))
        differs = ~np.isclose(changes.new, changes.old, rtol=1e-14, atol=0)
        return changes.take(differs), [text for text, _ in compress(found, differs)]


def _example_cells(table: NamedTable) -> list[list[tuple[str, float]]]:
    """Return the text and the value of some cells of each column, from the top of the table."""
    assert table.original is not None
    wanted: dict[int, list[tuple[int, int, float]]] = defaultdict(list)
    lacking, step = np.full(len(table.columns), _MOST_EXAMPLES), block_rows(len(table.columns))
    for start in range(0, table.n_rows, step):
        values = np.asarray(table.values[start : start + step], dtype=float)
        values = np.exp(values) if table.is_log else values
        # A zero shows no precision.
        is_telling = np.abs(values) > 0
        if table.is_below is not None:
            is_telling &= ~table.is_below[start : start + step]
        strides = np.maximum(1, is_telling.sum(axis=0) // _MOST_EXAMPLES)
        is_telling &= (is_telling.cumsum(axis=0) % strides == 0) & (lacking > 0)
        lacking -= is_telling.sum(axis=0)
        rows, columns = np.nonzero(is_telling)
        found = (*table.places(start + rows, columns), columns, values[rows, columns])
        for number, *cell in zip(*(each.tolist() for each in found), strict=True):
            wanted[number].append(tuple(cell))
        if (lacking <= _MOST_EXAMPLES - 2 * _FEWEST_EXAMPLES).all():
            break
    cells: list[list[tuple[str, float]]] = [[] for _ in table.columns]
    for record in table.original.records():
        for position, column, value in wanted.pop(record.number, ()):
            cells[column].append((record.cells[position], value))
        if not wanted:
            break
    return cells
