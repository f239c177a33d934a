"""Print results as Markdown, ready for docs/."""

import itertools
from collections.abc import Iterable, Sequence


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a titled table, each row as soon as it is there. Short rows get empty cells."""
    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---", *["---:"] * (len(header) - 1)]], rows):
        cells = [*row, *[""] * (len(header) - len(row))]
        print("| " + " | ".join(cell.replace("*", r"\*") for cell in cells) + " |", flush=True)


def duration(seconds: float) -> str:
    """Write a time to three figures, in seconds or milliseconds."""
    if seconds >= 999.5:
        return f"{seconds:,.0f} s"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def verdict(bar: str, met: bool) -> str:
    """Say whether a bar was met."""
    return f"{bar}, {'met' if met else 'MISSED'}"
