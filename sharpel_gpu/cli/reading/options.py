"""What the user said about a file, in place of what would be guessed."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from fnmatch import fnmatchcase

from sharpel_gpu._support.messages import listed, quoted


@dataclass(frozen=True)
class Earlier:
    """Flags of a model's fit. They settle only what a new file, or its own flags, leave open."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    no_header: bool = False
    exclude: Sequence[str] = ()  # by name, as are the labels
    label: Sequence[str] = ()
    pivot: Sequence[str] = ()
    least: Sequence[float | None] = ()  # the least value above zero in each of the model's columns


@dataclass(frozen=True)
class ReadOptions:
    """The reading flags of the command line; None and empty tuples leave the reader to guess."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    no_header: bool = False
    skip_rows: tuple[range, ...] = ()
    na: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    label: tuple[str, ...] = ()
    weights: str | None = None
    color: str | None = None
    groups: str | None = None
    transpose: bool = False
    pivot: str | None = None
    log: bool = False
    # The columns of a saved model, which take the place of `columns`.
    model_columns: tuple[str, ...] = ()
    earlier: Earlier = field(default_factory=Earlier)
    refuse_gaps: bool = False
    # Whether the fit evens out the columns' spreads, so that none is warned of for its units.
    scale: bool = False
    # Whether the file will be copied with some numbers changed.
    cleans: bool = False

    def skips(self, row_number: int) -> bool:
        """Return whether --skip-rows covers this row."""
        return any(row_number in span for span in self.skip_rows)

    def chosen_sheet(self, names: Sequence[str], noun: str) -> str | None:
        """Return the table of a file that --sheet names, now or else for the fit."""
        wanted = self.sheet or self.earlier.sheet
        position = ColumnFinder(names).numbered(wanted) if wanted else None
        if position is None and self.sheet:
            raise ValueError(
                f"--sheet: there is no {noun} {quoted(self.sheet)}, only {listed(names, 12)}."
            )
        return None if position is None else names[position]


def default_name(position: int) -> str:
    """Return the name of a column that has none; `position` counts from zero."""
    return f"column_{position + 1}"


def distinct(names: Iterable[str]) -> list[str]:
    """Add a number to the later uses of a repeated name: a, a_2, a_3."""
    names = list(names)
    taken = set(names)
    uses: dict[str, int] = {}
    for position, name in enumerate(names):
        uses[name] = uses.get(name, 0) + 1
        if uses[name] > 1:
            while f"{name}_{uses[name]}" in taken:
                uses[name] += 1
            names[position] = f"{name}_{uses[name]}"
            taken.add(names[position])
    return names


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


class ColumnFinder:
    """Look columns up by name, forgiving letter case and spacing where that is unambiguous."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._exact = {name: position for position, name in enumerate(names)}
        self._loose: dict[str, int | None] = {}
        for position, name in enumerate(map(_folded, names)):
            self._loose[name] = None if name in self._loose else position

    def find(self, name: str) -> int | None:
        """Return the position of a column, or None."""
        return self._exact.get(name, self._loose.get(_folded(name)))

    def select(self, flag: str, choices: Iterable[str]) -> list[int]:
        """Return the positions meant by names, numbers from 1, patterns, A:B ranges, and lists."""
        positions: list[int] = []
        for choice in choices:
            for part in [choice] if self.find(choice) is not None else choice.split(","):
                if self.find(part) is None and (matching := self._matching(part)):
                    positions += matching
                elif self.find(part) is None and part.count(":") == 1:
                    first, last = sorted(self.one(flag, end) for end in part.split(":"))
                    positions += range(first, last + 1)
                else:
                    positions.append(self.one(flag, part))
        return list(dict.fromkeys(positions))

    def _matching(self, pattern: str) -> list[int]:
        """Match * and ?, in the same letter case if any name has it. Brackets are plain text."""
        for spelled in (str, _folded) if re.search(r"[*?]", pattern) else ():
            wanted = spelled(pattern).replace("[", "[[]")
            found = [j for j, name in enumerate(self._names) if fnmatchcase(spelled(name), wanted)]
            if found:
                return found
        return []

    def numbered(self, choice: str) -> int | None:
        """Return the position meant by a name or by a number from 1, or None."""
        position = self.find(choice)
        if position is None and choice.strip().isdecimal() and 0 < int(choice) <= len(self._names):
            return int(choice) - 1
        return position

    def one(self, flag: str, choice: str) -> int:
        """Return the position meant by a name or by a number from 1, or refuse the flag."""
        if (position := self.numbered(choice)) is not None:
            return position
        close = get_close_matches(choice, self._names, n=1)
        hint = f"Did you mean {listed(close)}?" if close else f"There are {listed(self._names, 8)}."
        raise ValueError(f"{flag}: there is no column {quoted(choice)}. {hint}")
