"""Decide which columns are analysed, which label the rows, and which are set aside."""

import re
import shlex
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sharpel_gpu._support.messages import printable, quoted
from sharpel_gpu.cli.reading.options import ColumnFinder, ReadOptions, default_name, distinct
from sharpel_gpu.cli.reading.table import CellBlock, Sheet
from sharpel_gpu.cli.wording import counted, named

ANALYSED, WEIGHTS, EMPTY = "analysed", "weights", "empty"
EXCLUDED, NOT_CHOSEN = "excluded", "not chosen"
LABEL, TEXT, INDEX = "label", "text", "identifier"
LABELLING = (LABEL, INDEX, TEXT)

_IDENTIFIER = re.compile(
    r"(?i:id|index|#|no\.|row|row[ _.]?names?|date|timestamp|.*[ _.]id|unnamed: 0(\.\d)?)"
    r"|.*[a-z]I[dD]"
)
_TIME = re.compile(r"(^|[ _.])(date|datum|day|time|datetime|timestamp)($|[ _.])", re.IGNORECASE)
# About 1980 to 2065, as a spreadsheet's day numbers and as Unix seconds and milliseconds.
_DATE_SPANS = ((29_000, 60_000), (3e8, 3e9), (3e11, 3e12))
_WITH_UNIT = r"^[-+]?\d[\d.,]* ?(?P<unit>[^\d\s.,_][^\d]{0,7}[23]?)$"


def column_names(written: list[str]) -> list[str]:
    """Give every column a name of its own, on one line."""
    tidy = (" ".join(unicodedata.normalize("NFC", name).split()) for name in written)
    return distinct(name or default_name(position) for position, name in enumerate(tidy))


def as_argument(text: str) -> str:
    """Return a name or a cell as it would be typed after a flag."""
    return shlex.quote(printable(text, 60))


def with_flag(flag: str, texts: Sequence[str]) -> str:
    """Return a flag repeated for each text, ready to paste."""
    return " ".join(f"{flag} {as_argument(text)}" for text in texts)


def _still_there(finder: ColumnFinder, names: Sequence[str]) -> list[int]:
    return [position for position in map(finder.find, names) if position is not None]


def _set_aside(finder: ColumnFinder, options: ReadOptions) -> tuple[list[int], list[int]]:
    """Return the columns that the flags exclude, and those that they make labels."""
    excluded = finder.select("--exclude", options.exclude)
    labels = finder.select("--label", options.label)
    if not excluded and not labels:
        excluded = _still_there(finder, options.earlier.exclude)
        labels = _still_there(finder, options.earlier.label)
    return excluded, labels


def _colored(finder: ColumnFinder, options: ReadOptions) -> list[int]:
    return [finder.one("--color", options.color)] if options.color and not options.transpose else []


def unanalysed(names: list[str], options: ReadOptions) -> list[int]:
    """Return the columns that the flags keep out of the analysis."""
    finder = ColumnFinder(names)
    excluded, labels = _set_aside(finder, options)
    left_out = excluded + labels + _colored(finder, options)
    if options.columns:
        used = finder.select("--columns", options.columns)
        used += finder.select("--weights", [options.weights] if options.weights else [])
        left_out += set(range(len(names))) - set(used)
    return left_out


def _one_spelling(name: str) -> str:
    try:
        return repr(Decimal(name.replace(",", "" if "." in name else ".")).normalize())
    except ArithmeticError:
        return name


def model_positions(written: list[str], wanted: tuple[str, ...], noun: str) -> list[int] | None:
    """Return where the model's columns are, in its order, or None if one side has no names."""
    if not any(written) and wanted == tuple(map(default_name, range(len(wanted)))):
        return None  # With no names on either side, a further column is a mismatch.
    names = column_names(written)
    found = list(map(ColumnFinder(names).find, wanted))
    if None in found:  # A wavelength is the same however it is written: 900, 900.00 or 900,0.
        finder = ColumnFinder(list(map(_one_spelling, names)))
        found = [
            finder.find(_one_spelling(name)) if j is None else j
            for name, j in zip(wanted, found, strict=True)
        ]
    uses = Counter(found)
    absent = [name for name, j in zip(wanted, found, strict=True) if j is None or uses[j] > 1]
    if not absent:
        return [position for position in found if position is not None]
    if not any(written) or all(re.fullmatch(r"column_\d+", name) for name in wanted):
        warnings.warn(
            "The file or the model has no column names, so columns were matched by position.",
            stacklevel=1,
        )
        return None
    advice = "--header-row and --sheet" if noun == "column" else "--label and --no-transpose"
    raise ValueError(
        f"The model needs {named(noun, absent)}, which the file lacks. Add or rename the {noun}s, "
        f"or check {advice}."
    )


class Roles:
    """The role of each column. One that is EMPTY so far gets its role from its first cells."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.names = column_names(sheet.names)
        self._written = sheet.names
        self.of = np.full(len(self.names), EMPTY, dtype=object)
        finder = ColumnFinder(self.names)
        self.chosen = finder.select("--columns", options.columns) or None
        if options.model_columns and not options.transpose:
            self.chosen = model_positions(sheet.names, options.model_columns, "column")
        excluded, self.given_labels = _set_aside(finder, options)
        colored = _colored(finder, options)
        self.color = self.names[colored[0]] if colored else None
        weights = finder.select("--weights", [options.weights] if options.weights else [])
        if len(weights) > 1:
            raise ValueError("--weights takes one column.")
        if weights and weights == colored:
            raise ValueError("--color and --weights cannot take the same column.")
        self.weights = weights[0] if weights else None
        self.of[sheet.index_columns] = INDEX
        self.of[self.chosen or []] = ANALYSED
        self.of[excluded] = EXCLUDED
        self.of[self.given_labels + colored] = LABEL
        self.of[weights] = WEIGHTS

    def having(self, *roles: str) -> list[int]:
        """Return the columns that have one of these roles."""
        return [position for position, role in enumerate(self.of) if role in roles]

    def analysed(self) -> list[int]:
        """Return the columns to analyse, in the order asked for."""
        return [j for j in self.chosen or range(len(self.of)) if self.of[j] == ANALYSED]

    def set_aside(self) -> dict[str, str]:
        """Return the reason for each column not analysed, but for the blank margins of a table."""
        return {
            self.names[j]: role
            for j, role in enumerate(self.of)
            if role != ANALYSED and (role != EMPTY or self._written[j] or not any(self._written))
        }

    def learn(self, block: CellBlock) -> None:
        """Give a role to the columns whose first cells are in this block."""
        numbers = (~np.isnan(block.values)).sum(axis=0)
        words = block.is_word.sum(axis=0)
        for j in np.flatnonzero((self.of == EMPTY) & (numbers + words > 0)).tolist():
            if self._is_identifier(j, block):
                self.of[j] = INDEX
            elif words[j] > numbers[j]:
                self.of[j] = TEXT
                if self.chosen is None:
                    self._caution_if_numeric(j, block, numbers[j])
            else:
                self.of[j] = ANALYSED if self.chosen is None else NOT_CHOSEN

    def _is_identifier(self, column: int, block: CellBlock) -> bool:
        if not self._written[column]:
            # pandas and R leave the heading of their index blank.
            is_first = not (self.of[:column] != EMPTY).any() and not any(self._written[:column])
            return is_first and any(self._written)
        name, values = self.names[column], block.values[:, column]
        values = values[np.isfinite(values)]
        if not values.size:
            return False
        if _TIME.search(name) and any(a < values.min() <= values.max() < b for a, b in _DATE_SPANS):
            return True
        return bool(_IDENTIFIER.fullmatch(name) and (values == np.floor(values)).all())

    def _caution_if_numeric(self, column: int, block: CellBlock, n_numbers: int) -> None:
        name = self.names[column]
        words = block.text(column).filter(pa.array(block.is_word[:, column]))
        units = pc.extract_regex(words, _WITH_UNIT)
        example = words[0].as_py()
        if n_numbers:
            warnings.warn(
                f"Column {quoted(name)} has {counted(n_numbers, 'number')} among words such as "
                f"{quoted(example)}, so it was not analysed. If the word marks a missing value, "
                f"add --na={as_argument(example)}.",
                stacklevel=1,
            )
        elif not units.null_count and len(units.field("unit").unique()) <= 2:
            warnings.warn(
                f"Column {quoted(name)} has units in its cells ({quoted(example)}), so it was not "
                "analysed. To analyse it, move the unit into the heading.",
                stacklevel=1,
            )
