"""Copy a file as CSV, with some cells replaced. Delimited text keeps every other byte."""

import codecs
import re
import shutil
from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Self

import numpy as np

from sharpel_gpu.cli.reading import progress_bar
from sharpel_gpu.cli.reading.encoding import BYTE_ORDER_MARK
from sharpel_gpu.cli.reading.table import Original, Record

# Not a signed number, however it is dressed, nor marks such as "-" and "+/-", nor ="007", which
# is how some programs keep a cell as text.
_FORMULA = (
    r'\s*(?:=(?!"[^"\0]*"(?:\0|$))[^\0]|@[^\0]'
    r"|[-+](?![^\w\0]{0,2}?[\d.,'’\s]*+(?:[eEdD][-+]?\d+)?[^\w\0]*(?:\0|$)"
    r"|(?i:inf|infinity|nan)\s*(?:\0|$)))"
)
_STARTS_FORMULA = re.compile(_FORMULA)
_HAS_FORMULA = re.compile(rf"\0{_FORMULA}")


def as_text(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    return f"'{cell}" if _STARTS_FORMULA.match(cell) else cell


class Copier:
    """Writes the copy, as far as the changes that it is given; the rest when it is closed."""

    def __init__(self, original: Original, path: Path, progress: bool) -> None:
        self._original, self._path, self._progress = original, path, progress
        self._records = original.records()
        self._is_ascii = True
        self.n_guarded = self.first_guarded = 0
        separator = re.escape(original.separator)
        # Cells as the csv module splits them: padding, a part in quotation marks, and the rest.
        padding, ends = (r"\s*", r" \t") if original.separator == " " else (" *", separator)
        self._cell = re.compile(rf'({padding})("(?:[^"]|"")*"?)?([^{ends}\r\n]*)')
        self._needs_quotes = re.compile(rf'[{ends}"\r\n]')

    def __enter__(self) -> Self:
        encoding = self._original.encoding or "utf-8"
        errors = "surrogateescape" if self._original.encoding else "replace"
        self._file = self._path.open("w", encoding=encoding, errors=errors, newline="")
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        with self._file, progress_bar("Copying", None, self._progress) as bar:
            for record in self._records if kind is None else ():
                self._write(record, {})
                bar.update()
        if kind is None and not self._is_ascii:
            _put_mark_before(self._path)

    def replace(self, numbers: np.ndarray, positions: np.ndarray, texts: list[str]) -> list[str]:
        """Copy up to the last of some cells, which come in order. Return their old texts."""
        old: list[str] = []
        cells = zip(numbers.tolist(), positions.tolist(), texts, strict=True)
        for number, in_row in groupby(cells, itemgetter(0)):
            for record in self._records:
                if record.number >= number:
                    break
                self._write(record, {})
            else:
                record = Record(0, ())
            if record.number != number:
                raise ValueError("The file changed while it was read. Run the command again.")
            new = {position: text for _, position, text in in_row}
            old += (record.cells[j].strip() if j < len(record.cells) else "" for j in new)
            self._write(record, new)
        return old

    def _write(self, record: Record, new: dict[int, str]) -> None:
        if _HAS_FORMULA.search("\0" + "\0".join(record.cells)):
            guarded = {j: as_text(cell) for j, cell in enumerate(record.cells) if j not in new}
            guarded = {j: text for j, text in guarded.items() if text != record.cells[j]}
            if guarded and not self.n_guarded:
                self.first_guarded = max(record.number, 1)
            self.n_guarded += len(guarded)
            new = new | guarded
        if record.text is None:
            line = self._joined(record.cells, new)
            self._is_ascii &= line.isascii()
        else:
            line = self._spliced(record.text, new) if new else record.text
        self._file.write(line)

    def _quoted(self, text: str, always: bool = False) -> str:
        if always or self._needs_quotes.search(text):
            return '"' + text.replace('"', '""') + '"'
        return text

    def _joined(self, cells: Sequence[str], new: dict[int, str]) -> str:
        if new:
            padded = [*cells, *[""] * (max(new) + 1 - len(cells))]
            cells = [new.get(j, cell) for j, cell in enumerate(padded)]
        if self._needs_quotes.search("".join(cells)):
            cells = list(map(self._quoted, cells))
        return ",".join(cells) + "\n"

    def _spliced(self, text: str, new: dict[int, str]) -> str:
        """Return a row's text with new cells in it. A short row gets the separators it lacks."""
        separator, body = self._original.separator, text.rstrip("\r\n")
        at = int(body.startswith(BYTE_ORDER_MARK))
        pieces = [body[:at]]
        for position in range(max(new) + 1):
            if position:
                pieces.append(body[at : at + 1] or separator)
                at = min(at + 1, len(body))
            cell = self._cell.match(body, at)
            assert cell is not None
            at = cell.end()
            if position not in new:
                pieces.append(cell[0])
                continue
            written = self._quoted(new[position], always=bool(cell[2]))
            # Where cells are padded to line up, they still do.
            pieces.append(written.rjust(len(cell[0])) if cell[1] else written)
        return "".join(pieces) + text[at:]


def _put_mark_before(path: Path) -> None:
    """Begin a UTF-8 file with the mark without which Excel garbles it."""
    body = path.rename(path.with_name(f"{path.name}.body"))
    try:
        with body.open("rb") as source, path.open("wb") as target:
            target.write(codecs.BOM_UTF8)
            shutil.copyfileobj(source, target)
    finally:
        body.unlink()
