"""Errors that carry more than a message, and a helper for writing messages."""

from collections.abc import Sequence

_MOST_LISTED = 8


def listing(items: Sequence[object]) -> str:
    """Join the first few items for a message, and count the rest."""
    shown = ", ".join(repr(item) for item in items[:_MOST_LISTED])
    return shown + (f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else "")


class TooFewCellsError(ValueError):
    """Some rows have fewer observed cells than there are components."""

    def __init__(self, rows: list[int], needed: int) -> None:
        super().__init__(rows, needed)
        self.rows = rows
        self.needed = needed

    def __str__(self) -> str:
        return (
            f"Too few observed cells in row {listing(self.rows)} (counting from 0): scores on "
            f"{self.needed} component(s) need at least {self.needed}. "
            "Drop those rows, or use fewer components."
        )
