"""Split a text file into rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, compress
from typing import Any

import numpy as np

from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.reading.encoding import decode
from sharpel_gpu.cli.reading.grid import open_grid
from sharpel_gpu.cli.reading.layout import Row
from sharpel_gpu.cli.reading.numbers import any_numbers, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.source import Source
from sharpel_gpu.cli.reading.table import Sheet
from sharpel_gpu.cli.wording import in_bytes

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_LONGEST_LINE = 64_000_000
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 200_000


def open_text(source: Source, options: ReadOptions) -> Sheet:
    """Open CSV, TSV or other delimited text."""
    lines = _lines(decode(source, options.encoding))
    sample: list[str] = []
    filled = size = 0
    for line in lines:
        sample.append(line)
        filled += bool(line.strip())
        size += len(line)
        if filled >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and filled >= 6):
            break
    if not filled:
        raise ValueError(f"{source.name} is empty.")
    if re.match(r'\s*(\[?\s*\{\s*"|\[\s*\[|<\?xml|<!doctype|<html|<table)', "".join(sample), re.I):
        raise ValueError(f"{source.name} is JSON, XML or HTML. Save the table as CSV or xlsx.")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0])
    if declared:
        sample[0] = "\n"
    separator = options.separator or (declared[1] if declared else _guess_separator(sample))
    sheet = open_grid(_rows(chain(sample, lines), separator), options, separator)
    sheet.notes.insert(0, f"separated by {_SEPARATORS.get(separator, quoted(separator))}")
    return sheet


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    try:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise ValueError(
                    f"A line is longer than the limit of {in_bytes(_LONGEST_LINE)}. If this is a "
                    "table, save it as .npy or Parquet."
                )
            yield "\n" if line.startswith("```") else line
    except UnicodeError as error:
        raise ValueError(
            f"The file is not valid {text.encoding}. Give its encoding with --encoding."
        ) from error


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    reader = _split(lines, separator)
    number, width = 1, 0
    try:
        for cells in reader:
            if reader.line_num > number and _swallowed_rows(cells, separator, width):
                raise csv.Error
            yield number, cells
            number, width = reader.line_num + 1, len(cells) or width
    except csv.Error as error:
        raise ValueError(
            f'Row {number} has a quotation mark (") that is not closed, or a cell of over '
            f"{csv.field_size_limit():,} characters. Correct it, or check --separator."
        ) from error


def _swallowed_rows(cells: list[str], separator: str, width: int) -> bool:
    """Return whether a cell with line breaks holds what looks like a row of the table."""
    inner = _split((line for cell in cells for line in cell.split("\n")[1:]), separator)
    return any(len(row) == width and _are_numbers(row).any() for row in inner)


def _are_numbers(cells: list[str]) -> np.ndarray:
    return ~np.isnan(any_numbers(trimmed(cells)))


def _guess_separator(sample: list[str]) -> str:
    """Choose the separator that leaves the most text readable as numbers."""
    lines = [line for line in sample if line.strip()]
    body = lines[len(lines) // 2 :]
    scores: dict[str, int] = {}
    widths: dict[str, int] = {}
    for separator in _SEPARATORS:
        try:
            rows = list(_split(body, separator))
        except csv.Error:
            continue
        widths[separator] = Counter(map(len, rows)).most_common(1)[0][0]
        cells = list(chain.from_iterable(rows))
        if widths[separator] > 1:
            scores[separator] = sum(
                len(cell.strip()) for cell in compress(cells, _are_numbers(cells))
            )
    by_spaces = scores.pop(" ", 0)
    best = max(scores, key=scores.__getitem__, default=",")
    # Spaces also occur inside cells, so they win only where no other separator is at work.
    with_comma = [word for line in lines for word in line.split() if "," in word]
    commas_are_decimal = best == "," and _are_numbers(with_comma).all()
    if by_spaces > scores.get(best, 0) and (commas_are_decimal or not scores.get(best)):
        return " "
    # One heading over lines such as 1,5 is one column with decimal commas.
    is_one_column = commas_are_decimal and with_comma and widths.get(" ") == 1
    if is_one_column and not _are_numbers(lines[:1])[0]:
        return ";"
    return best
