"""Read a sheet of an Excel or OpenDocument workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import datetime, time
from itertools import starmap
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.memory import require_memory
from sharpel_gpu.cli.reading import limits
from sharpel_gpu.cli.reading.body import Row
from sharpel_gpu.cli.reading.grid import StoredNumber, open_grid
from sharpel_gpu.cli.reading.numbers import any_numbers, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.source import InputFile
from sharpel_gpu.cli.reading.table import Original, Record, Sheet
from sharpel_gpu.cli.wording import named

# Calamine holds every cell of a sheet's bounding box, and Python then a reference to it.
_BYTES_PER_CELL = 48


def open_workbook(source: InputFile, options: ReadOptions, _: ExitStack) -> Sheet:
    """Open the sheet asked for, or else the first that holds a table of numbers."""
    file = source.seekable()
    try:
        if source.head.startswith(b"PK"):
            _check_size(file, source)
        # From a stream, the format is told by content and not by the file's ending.
        with file.open("rb") if isinstance(file, Path) else file as stream:
            stream.seek(0)
            book = CalamineWorkbook.from_filelike(stream)
        name = options.chosen_sheet(book.sheet_names, "sheet") or _first_table(book)
        cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{source.name} cannot be read as a workbook ({error}). If it is damaged or has a "
            "password, save it again without one."
        ) from error
    if not cells:
        raise ValueError(f"Sheet {quoted(name)} is empty. Choose another with --sheet.")
    sheet = open_grid(_rows(cells), Original(lambda: starmap(Record, _rows(cells))), options)
    sheet.notes.insert(0, f"sheet {quoted(name)}")
    return sheet


def _check_size(file: Path | io.BytesIO, source: InputFile) -> None:
    with zipfile.ZipFile(file) as archive:
        parts = archive.infolist()
        unpacked = sum(part.file_size for part in parts)
        require_memory(3 * unpacked, source.memory_limit, f"Unpacking {source.name}")
        limits.check_unpacked(unpacked, sum(part.compress_size for part in parts), source.name)
        for part in parts:
            if part.filename.startswith("xl/worksheets/sheet"):
                with archive.open(part) as xml:
                    box = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', xml.read(4096))
                if box:
                    width = sum((c - 64) * 26**place for place, c in enumerate(box[1][::-1]))
                    what = f"A sheet that reaches to cell {box[1].decode()}{box[2].decode()}"
                    require_memory(width * int(box[2]) * _BYTES_PER_CELL, source.memory_limit, what)


def _first_table(book: CalamineWorkbook) -> str:
    names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
    names = names or book.sheet_names
    if len(names) == 1:
        return names[0]
    chosen = next((name for name in names if _holds_numbers(book, name)), names[0])
    others = named("sheet", [name for name in names if name != chosen])
    warnings.warn(
        f"Sheet {quoted(chosen)} was read, not {others}. Choose with --sheet.", stacklevel=1
    )
    return chosen


def _holds_numbers(book: CalamineWorkbook, name: str) -> bool:
    """Return whether a sheet has more numbers than a cover page with a year and a version."""
    top = book.get_sheet_by_name(name).to_python(nrows=100)
    values = any_numbers(trimmed([cell for _, cells in _rows(top) for cell in cells]))
    return int((values == values).sum()) >= 6


def _rows(cells: list[list]) -> Iterator[Row]:
    for number, row in enumerate(cells, start=1):
        yield number, [_written(cell) for cell in row]


def _written(cell: object) -> str:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return StoredNumber(repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    return str(cell)
