"""Split a text file into rows of cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.reading import limits
from sharpel_gpu.cli.reading.body import Row, fullest_rows, is_comment
from sharpel_gpu.cli.reading.encoding import (
    BYTE_ORDER_MARK,
    decode,
    exact_encoding,
    read_lines,
    text_encoding,
)
from sharpel_gpu.cli.reading.grid import HEAD_ROWS, MOST_COMMENTS, open_grid
from sharpel_gpu.cli.reading.numbers import any_numbers, trimmed
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.source import InputFile
from sharpel_gpu.cli.reading.table import Original, Record, Sheet

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_FEWEST_SAMPLE_LINES = 8
_SAMPLE_CHARACTERS = 200_000
_FENCE = "```"  # around a table that was pasted from Markdown


def open_text(source: InputFile, options: ReadOptions, _: ExitStack) -> Sheet:
    """Open CSV, TSV or other delimited text."""
    if options.cleans:
        source.keep()
    encoding = text_encoding(source, options)
    lines = (
        "\n" if line.startswith(_FENCE) else line for line in read_lines(decode(source, encoding))
    )
    sample: list[str] = []
    filled = size = 0
    for line in lines:
        sample.append(line)
        if line.strip() and not (is_comment(line) and len(sample) < MOST_COMMENTS):
            filled, size = filled + 1, size + len(line)
        if filled >= HEAD_ROWS or (size > _SAMPLE_CHARACTERS and filled >= _FEWEST_SAMPLE_LINES):
            break
    if not any(map(str.strip, sample)):
        raise ValueError(f"{source.name} is empty.")
    if re.match(r'\s*(\[?\s*\{\s*"|\[\s*\[|<\?xml|<!doctype|<html|<table)', "".join(sample), re.I):
        raise ValueError(f"{source.name} is JSON, XML or HTML. Save the table as CSV or xlsx.")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0])
    if declared:
        sample[0] = "\n"
    separator = options.separator or (declared and declared[1])
    separator = separator or _guess_separator(sample, options.earlier.separator)
    if separator not in _SEPARATORS:  # `read_lines` has counted the others.
        limits.check_columns(1 + max(line.count(separator) for line in sample), source.name)
    exact = exact_encoding(source, encoding)
    original = Original(partial(_records, source, exact, separator), separator, exact)
    sheet = open_grid(_rows(chain(sample, lines), separator), original, options, separator)
    sheet.notes.insert(0, f"separated by {_SEPARATORS.get(separator, quoted(separator))}")
    return sheet


def _records(source: InputFile, encoding: str, separator: str) -> Iterator[Record]:
    """Yield the rows that `_rows` does, each with its text as it is saved."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.TextIOWrapper(source.stream(), encoding, "surrogateescape", newline=""):
            taken.append(line)
            yield "\n" if line.startswith(_FENCE) else line.removeprefix(BYTE_ORDER_MARK)

    number = 1
    for cells in _split(lines(), separator):
        yield Record(number, cells, "".join(taken))
        number += len(taken)
        taken.clear()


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


def _body(lines: list[str], separator: str) -> tuple[set[int], float]:
    """Return the lines that this separator makes a rectangle of, and how well numbers fill it."""
    try:
        # Line by line, so that a stray quotation mark spoils no other.
        rows = [next(_split([line], separator)) for line in lines]
    except csv.Error:
        return set(), 0
    lengths = np.array([len(row) for row in rows])
    cells = list(chain.from_iterable(rows))
    owners = np.repeat(np.arange(len(rows)), lengths)
    is_number = _are_numbers(cells) & (lengths > 1)[owners]
    body = fullest_rows(np.bincount(owners, is_number, len(rows)), lengths)
    sizes = np.array([len(cell.strip()) for cell in cells])
    shares = np.bincount(owners, sizes * is_number, len(rows)) / [len(line) for line in lines]
    # A few lines of numbers must outweigh any amount of prose with a number here and there.
    score = (shares[body] ** 2).sum() / max(1, len(body) / _FEWEST_SAMPLE_LINES)
    return set(body.tolist()), float(score)


def _guess_separator(sample: list[str], earlier: str | None) -> str:
    """Choose the separator that makes the best rectangle of numbers."""
    lines = [line for line in sample if line.strip()]
    uncommented = [line for line in lines if not is_comment(line)]
    lines = uncommented if len(uncommented) > 1 else lines
    candidates = dict.fromkeys([earlier or ",", *_SEPARATORS])
    bodies = {separator: _body(lines, separator) for separator in candidates}
    spaced, by_spaces = bodies.pop(" ")
    best = max(bodies, key=lambda separator: bodies[separator][1])
    body, score = bodies[best]
    # The line above the body tells 1,5 under "a,b" from 1,5 under "a".
    words = [lines[row].split() for row in sorted({*body, max(0, min(body, default=0) - 1)})]
    with_comma = [word for line in words for word in line if "," in word]
    commas_are_decimal = best == "," and bool(with_comma) and _are_numbers(with_comma).all()
    # Spaces also occur inside cells, so they win only where no other separator is at work.
    is_at_work = 2 * len(body & spaced) > len(spaced) and not commas_are_decimal
    is_preamble = len(body) > 2 and max(spaced, default=0) < min(body)
    if by_spaces > score and not is_at_work and not is_preamble:
        return " "
    # One heading over lines such as 1,5 is one column with decimal commas.
    is_one_column = commas_are_decimal and all(len(line) == 1 for line in words[1:])
    if is_one_column and not _are_numbers(lines[:1])[0]:
        return ";"
    return best
