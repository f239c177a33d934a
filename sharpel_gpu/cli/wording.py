"""Phrases that messages, summaries and the report share."""

from collections.abc import Sequence

from sharpel_gpu._support.messages import listed, quoted


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def named(noun: str, items: Sequence[object]) -> str:
    """Return "row 4" or "columns 'a', 'b'"."""
    return f"{noun}{'' if len(items) == 1 else 's'} {listed(items)}"


def rounded(value: float) -> str:
    """Return a distance to three digits, with no exponent if it is of everyday size."""
    return f"{value:,.0f}" if 99.9 < value < 1e9 else f"{value:#.3g}"


def in_bytes(size: float) -> str:
    """Return a size such as "1.5 GB"."""
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{size / 1e3:,.1f} kB"


def component_names(count: int) -> list[str]:
    """Return PC1, PC2, ..."""
    return [f"PC{number}" for number in range(1, count + 1)]


def cell_at(row_number: int, column: str) -> str:
    """Return "Row 4, column 'a'", to begin a message."""
    return f"Row {row_number}, column {quoted(column)}"
