"""Errors that carry more than a message."""

from sharpel_gpu._support.messages import listed


class TooFewCellsError(ValueError):
    """Some rows have fewer observed cells than there are components."""

    def __init__(self, rows: list[int], needed: int) -> None:
        super().__init__(rows, needed)
        self.rows = rows
        self.needed = needed

    def __str__(self) -> str:
        return (
            f"Too few observed cells in row {listed(self.rows)} (counting from 0): scores on "
            f"{self.needed} component(s) need at least {self.needed}. "
            "Drop those rows, or use fewer components."
        )
