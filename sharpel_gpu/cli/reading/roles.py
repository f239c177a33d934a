"""Decide which columns are analysed, which label the rows, and which are set aside."""

import re
import shlex
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sharpel_gpu._support.messages import printable, quoted
from sharpel_gpu.cli.reading.numbers import matches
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
_CATEGORY = re.compile(
    r"(.*[ _.])?(group|class|type|category|label|target|batch|sex|gender|code|zip|year)"
    r"|month|day|weekday|hour|minute",  # only alone: "visits per day" is a measurement
    re.IGNORECASE,
)
_TIME = re.compile(r"(^|[ _.])(date|datum|day|time|datetime|timestamp)($|[ _.])", re.IGNORECASE)
# About 1980 to 2065, as a spreadsheet's day numbers and as Unix seconds and milliseconds.
_DATE_SPANS = ((29_000, 60_000), (3e8, 3e9), (3e11, 3e12))
# More different words than this are times or names, and no marks of a missing value.
_MOST_MARKS = 10
_LIST = r"^[-+]?\d[\d.,]*( ?[;|] ?[-+]?\d[\d.,]*)+;?$"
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


class FlaggedColumns(NamedTuple):
    """The positions of the columns that the flags name."""

    chosen: list[int]
    excluded: list[int]
    labels: list[int]
    single: dict[str, int]  # by "weights", "color" and "groups", where given
    keys: list[int]  # the ROWS and COLUMNS of --pivot


def _pivot_columns(finder: ColumnFinder, options: ReadOptions) -> list[int]:
    if options.pivot is None:
        found = _still_there(finder, options.earlier.pivot)
        return found if len(found) == 3 and not options.transpose else []
    found = finder.select("--pivot", [options.pivot])
    if len(found) != 3:
        raise ValueError("--pivot takes three different columns: ROWS,COLUMNS,VALUES.")
    return found


def flagged_columns(names: list[str], options: ReadOptions) -> FlaggedColumns:
    """Look up the flags' columns. Those that mean the table once it is reshaped are left out."""
    finder = ColumnFinder(names)
    pivot = _pivot_columns(finder, options)
    chosen = pivot[2:] or finder.select("--columns", options.columns)
    excluded = [] if pivot else finder.select("--exclude", options.exclude)
    labels = finder.select("--label", options.label)
    if not excluded and not labels:
        excluded = _still_there(finder, options.earlier.exclude)
        labels = _still_there(finder, options.earlier.label)
    single = {
        flag: finder.one(f"--{flag}", name)
        for flag in ("weights", "color", "groups")
        if (name := getattr(options, flag)) and not options.transpose
    }
    for flag in ("color", "groups"):
        if flag in single and single[flag] == single.get("weights"):
            raise ValueError(f"--{flag} and --weights cannot take the same column.")
    return FlaggedColumns(chosen, excluded, labels, single, pivot[:2])


def unanalysed(names: list[str], options: ReadOptions) -> list[int]:
    """Return the columns that the flags keep out of the analysis."""
    given = flagged_columns(names, options)
    left_out = {*given.excluded, *given.labels, *given.single.values()}
    if given.chosen:
        left_out |= set(range(len(names))) - set(given.chosen)
    return sorted(left_out - {given.single.get("weights", -1)})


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
    advice = {"column": "--header-row and --sheet", "row": "--label and --no-transpose"}
    raise ValueError(
        f"The model needs {named(noun, absent)}, which the file lacks. Add or rename the {noun}s, "
        f"or check {advice.get(noun, '--pivot')}."
    )


def _are_codes(cells: pa.Array) -> bool:
    """Return whether whole numbers are written as codes are: 007, or 12 digits or more in each."""
    digits = cells.filter(pa.array(matches(cells, r"^\d+$")))
    lengths = pc.unique(pc.utf8_length(digits)).to_pylist()
    is_long = bool(lengths) and min(lengths) >= (12 if len(lengths) == 1 else 16)
    return is_long or bool(matches(digits, r"^0\d").any())


class Roles:
    """The role of each column. One that is EMPTY so far gets its role from its first cells."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.names = column_names(sheet.names)
        self._written = sheet.names
        self._first_named = next((j for j, name in enumerate(sheet.names) if name), None)
        self.of = np.full(len(self.names), EMPTY, dtype=object)
        self._cleans = options.cleans
        given = flagged_columns(self.names, options)
        self.chosen = given.chosen or None
        if options.model_columns and not options.transpose and not given.keys:
            self.chosen = model_positions(sheet.names, options.model_columns, "column")
        self.given_labels, self.keys = given.labels, given.keys
        self.weights = given.single.get("weights")
        self.named = {flag: self.names[position] for flag, position in given.single.items()}
        self.of[list(sheet.roles)] = list(sheet.roles.values())
        self.of[self.chosen or []] = ANALYSED
        self.of[given.excluded] = EXCLUDED
        self.of[[*given.labels, *given.single.values(), *given.keys]] = LABEL
        if self.weights is not None:
            self.of[self.weights] = WEIGHTS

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
            if role != ANALYSED and (role != EMPTY or self._written[j] or self._first_named is None)
        }

    def learn(self, block: CellBlock) -> None:
        """Give a role to the columns whose first cells are in this block."""
        numbers = (~np.isnan(block.values) & ~block.is_below).sum(axis=0)
        words, below = block.is_word.sum(axis=0), block.is_below.sum(axis=0)
        for j in np.flatnonzero((self.of == EMPTY) & (numbers + words + below > 0)).tolist():
            if self._is_identifier(j, block):
                self.of[j] = INDEX
            elif words[j] > numbers[j] + below[j] or not numbers[j] or self._has_lists(j, block):
                self.of[j] = TEXT
                if self.chosen is None:
                    self._caution_if_numeric(j, block, numbers[j])
            else:
                self.of[j] = ANALYSED if self.chosen is None else NOT_CHOSEN

    @staticmethod
    def _has_lists(column: int, block: CellBlock) -> bool:
        """Return whether a column's words are lists of numbers, such as 8;2. One may be a slip."""
        is_word = block.is_word[:, column]
        return bool(is_word.sum() > 1 and matches(block.text(column), _LIST)[is_word].all())

    def _is_identifier(self, column: int, block: CellBlock) -> bool:
        if not self._written[column]:
            # pandas and R leave the heading of their index blank.
            return column < (self._first_named or 0) and not (self.of[:column] != EMPTY).any()
        name, values = self.names[column], block.values[:, column]
        values = values[np.isfinite(values)]
        if not values.size:
            return False
        if _TIME.search(name) and any(a < values.min() <= values.max() < b for a, b in _DATE_SPANS):
            return True
        if (values != np.floor(values)).any():
            return False
        # A code that is analysed costs a fit little, but `clean` might overwrite it.
        is_code = self._cleans and (_CATEGORY.fullmatch(name) or _are_codes(block.text(column)))
        return bool(is_code or _IDENTIFIER.fullmatch(name))

    def _caution_if_numeric(self, column: int, block: CellBlock, n_numbers: int) -> None:
        name = self.names[column]
        is_word = (block.is_word | block.is_below)[:, column]
        words = block.text(column).filter(pa.array(is_word))
        units = pc.extract_regex(words, _WITH_UNIT)
        example = words[0].as_py()
        if matches(words, _LIST).all():
            warnings.warn(
                f"Column {quoted(name)} has lists such as {quoted(example)}, so it was set aside.",
                stacklevel=1,
            )
        elif block.is_below[is_word, column].all():
            warnings.warn(
                f"Column {quoted(name)} is all below its detection limit, so it was set aside.",
                stacklevel=1,
            )
        elif n_numbers:
            if len(words.unique()) > max(_MOST_MARKS, n_numbers):
                return
            example = block.text(column)[int(block.is_word[:, column].argmax())].as_py()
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
