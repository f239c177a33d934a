"""Read ARFF and JSON Lines: text that names its columns itself, so that no layout is guessed."""

import json
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from sharpel_gpu.cli.reading import limits
from sharpel_gpu.cli.reading.body import Row
from sharpel_gpu.cli.reading.encoding import decode, read_lines, text_encoding
from sharpel_gpu.cli.reading.grid import StoredNumber, named_grid
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.roles import TEXT
from sharpel_gpu.cli.reading.source import InputFile
from sharpel_gpu.cli.reading.table import Sheet

_ATTRIBUTE = re.compile(r"""@attribute\s+(?:(['"])(.*?)\1|([^\s{]+))\s*(.*)""", re.IGNORECASE)
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""


def open_arff(source: InputFile, options: ReadOptions, _: ExitStack) -> Sheet:
    """Open Weka's format, dense or sparse. Only its numeric attributes are analysed.

    SciPy's reader refuses strings and sparse rows, and keeps neither text nor line numbers.
    """
    source.keep()
    encoding = text_encoding(source, options)

    def lines() -> Iterator[tuple[int, str]]:
        stripped = enumerate(map(str.strip, read_lines(decode(source, encoding))), start=1)
        return ((number, line) for number, line in stripped if line and line[0] != "%")

    names, kinds, start = [], [], None
    for number, line in lines():
        if line.lower().startswith("@data"):
            start = number
            break
        if attribute := _ATTRIBUTE.match(line):
            names.append(attribute[2] or attribute[3] or "")
            kinds.append(attribute[4])
    if start is None or not names:
        raise ValueError(f"{source.name} lacks its @attribute or @data lines. Check the file.")
    # What a sparse row leaves out is zero, or the first of the categories.
    zeros = [_arff_cells(kind.strip("{} "))[0] if kind.startswith("{") else "0" for kind in kinds]

    def rows() -> Iterator[Row]:
        for number, line in lines():
            if number > start:
                cells = _sparse_cells(line, zeros, number) if line[0] == "{" else _arff_cells(line)
                yield number, cells

    sheet = named_grid(names, rows, options)
    is_numeric = (kind.lower().startswith(("numeric", "real", "integer")) for kind in kinds)
    sheet.roles = {position: TEXT for position, numeric in enumerate(is_numeric) if not numeric}
    return sheet


def _arff_cells(line: str) -> list[str]:
    cells = re.findall(rf"{_QUOTED}|%.*|[^,\s](?:[^,\t%]*[^,\s%])?", line)
    return [_unquoted(cell) for cell in cells if cell[0] != "%"] or [""]


def _unquoted(cell: str) -> str:
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if cell[0] in "'\"" else StoredNumber(cell)


def _sparse_cells(line: str, zeros: list[str], number: int) -> list[str]:
    cells = zeros.copy()
    for position, cell in re.findall(rf"(\d+)\s+({_QUOTED}|[^,}}\s]+)", line):
        if int(position) >= len(cells):
            raise ValueError(f"Row {number} has a cell for attribute {position}, which is unknown.")
        cells[int(position)] = _unquoted(cell)
    return cells


def open_json_lines(source: InputFile, options: ReadOptions, _: ExitStack) -> Sheet:
    """Open a file with an object on each line. Its keys, nested ones too, are the columns."""
    source.keep()
    encoding = text_encoding(source, options)
    # Numbers keep their text, as in any other text file.
    decoder = json.JSONDecoder(parse_float=StoredNumber, parse_int=StoredNumber, parse_constant=str)

    def objects() -> Iterator[tuple[int, dict[str, str]]]:
        for number, line in enumerate(read_lines(decode(source, encoding)), start=1):
            if not line.strip() or options.skips(number):
                continue
            try:
                yield number, dict(_flattened(decoder.decode(line)))
            except (ValueError, AttributeError, RecursionError) as error:
                raise ValueError(
                    f"Row {number} is not a JSON object. Correct it, or leave it out with "
                    f"--skip-rows {number}."
                ) from error

    keys: dict[str, str] = {}
    for _number, cells in objects():
        keys |= cells
        limits.check_columns(len(keys), source.name)
    names = list(keys)

    def rows() -> Iterator[Row]:
        return ((number, [cells.get(name, "") for name in names]) for number, cells in objects())

    return named_grid(names, rows, options)


def _flattened(record: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, "" if value is None else _json_text(value)


def _json_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_json_text, value))}]"
    return value if isinstance(value, str) else json.dumps(value)
