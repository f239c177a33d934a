"""Put users' names and values into messages and plots."""

import re
from collections.abc import Sequence

_MOST_LISTED = 5
# Control codes, lone surrogates, non-characters and the marks that reverse the writing direction.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\ud800-\udfff\ufffe\uffff]+")


def printable(text: str, longest: int | None = None) -> str:
    """Return `text` on one line, with nothing that a terminal or an SVG parser would act on."""
    text = _UNPRINTABLE.sub(" ", text)
    if longest is None or len(text) <= longest:
        return text
    # Long names often differ only in how they end.
    tail = longest // 3
    return f"{text[: longest - tail - 1]}…{text[-tail:]}"


def quoted(text: str) -> str:
    """Quote a name or a cell so that it is safe, and short enough, for a one-line message."""
    return f"'{printable(text, 40)}'"


def listed(items: Sequence[object], most: int = _MOST_LISTED) -> str:
    """Join the first few items, quoting those that are text, and count the rest."""
    shown = ", ".join(quoted(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def column_labels(positions: Sequence[int], names: Sequence[str] | None) -> str:
    """Name some columns for a message: by their names if they have any, else by number."""
    return listed([position if names is None else str(names[position]) for position in positions])


def in_bytes(size: float) -> str:
    """Return a size such as "1.5 GB"."""
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{size / 1e3:,.1f} kB"
