"""Phrases that messages, summaries and the report share."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sharpel_gpu._support.messages import listed, quoted


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def named(noun: str, items: Sequence[object]) -> str:
    """Return "row 4" or "columns 'a', 'b'"."""
    return f"{noun}{'' if len(items) == 1 else 's'} {listed(items)}"


class RowSpans(NamedTuple):
    """Some rows, as a message names them and as --skip-rows takes them."""

    text: str
    argument: str


def row_spans(numbers: Iterable[int]) -> RowSpans:
    """Return "rows 3, 7 to 9" and "3,7:9" for rising row numbers."""
    spans: list[list[int]] = []
    for number in map(int, numbers):
        if spans and number == spans[-1][-1] + 1:
            spans[-1].append(number)
        else:
            spans.append([number])
    parts = [f"{s[0]} to {s[-1]}" if len(s) > 2 else ", ".join(map(str, s)) for s in spans[:5]]
    more = sum(map(len, spans[5:]))
    noun = "row" if sum(map(len, spans)) == 1 else "rows"
    return RowSpans(
        f"{noun} {', '.join(parts)}{f' and {more:,} more' if more else ''}",
        ",".join(f"{s[0]}:{s[-1]}" if len(s) > 1 else str(s[0]) for s in spans),
    )


def plain_number(value: float) -> str:
    """Return a number in full, as it would be typed: 900, not 900.0."""
    return repr(float(value)).removesuffix(".0")


def rounded(value: float) -> str:
    """Return a distance to three digits, with no exponent if it is of everyday size."""
    return f"{value:,.0f}" if 99.9 < value < 1e9 else f"{value:#.3g}"


def component_names(count: int) -> list[str]:
    """Return PC1, PC2, ..."""
    return [f"PC{number}" for number in range(1, count + 1)]


def cell_at(row_number: int, column: str) -> str:
    """Return "Row 4, column 'a'", to begin a message."""
    return f"Row {row_number}, column {quoted(column)}"
