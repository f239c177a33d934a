"""What the user said about a file, in place of what would be guessed."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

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
    transpose: bool = False
    # The columns of a saved model, which take the place of `columns`.
    model_columns: tuple[str, ...] = ()
    earlier: Earlier = field(default_factory=Earlier)
    refuse_gaps: bool = False
    # Whether the fit evens out the columns' spreads, so that none is warned of for its units.
    scale: bool = False

    def skips(self, row_number: int) -> bool:
        """Return whether --skip-rows covers this row."""
        return any(row_number in span for span in self.skip_rows)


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
        """Return the positions meant by names, numbers from 1, A:B ranges, and lists of these."""
        positions: list[int] = []
        for choice in choices:
            parts = [choice] if self.find(choice) is not None else choice.split(",")
            for part in parts:
                if self.find(part) is None and part.count(":") == 1:
                    first, last = sorted(self.one(flag, end) for end in part.split(":"))
                    positions += range(first, last + 1)
                else:
                    positions.append(self.one(flag, part))
        return list(dict.fromkeys(positions))

    def one(self, flag: str, choice: str) -> int:
        """Return the position meant by a name or by a number from 1."""
        position = self.find(choice)
        if position is not None:
            return position
        if choice.strip().isdecimal() and 1 <= int(choice) <= len(self._names):
            return int(choice) - 1
        close = get_close_matches(choice, self._names, n=1)
        hint = f"Did you mean {listed(close)}?" if close else f"There are {listed(self._names, 8)}."
        raise ValueError(f"{flag}: there is no column {quoted(choice)}. {hint}")
