"""Limits that no real table reaches. They let a wrong or damaged file be refused at once."""

import numpy as np

from sharpel_gpu._support.messages import in_bytes

MOST_COLUMNS = 1_000_000
LONGEST_LINE = 64_000_000
# Tables of numbers pack about 3 to 1, and 100 to 1 if they are nearly all zeros.
_MOST_SWELLING = 500
_ALWAYS_UNPACKED = 100_000_000
_MOST_PADDING = 20_000_000


def check_columns(count: int, what: str) -> None:
    """Refuse a table, or a line of one, with too many columns."""
    if count > MOST_COLUMNS:
        raise ValueError(
            f"{what} has more than the limit of {MOST_COLUMNS:,} columns. Check that it is a table "
            "with a line for each row, or keep fewer columns."
        )


def check_raggedness(lengths: np.ndarray, numbers: np.ndarray) -> None:
    """Refuse rows that would take a great many cells to pad to the longest of them."""
    if (lengths.max() - lengths).sum() > _MOST_PADDING:
        number = numbers[lengths.argmax()]
        raise ValueError(
            f"Row {number} has {lengths.max():,} cells, far more than the rows around it. Correct "
            f"it, or leave it out with --skip-rows {number}."
        )


def swells(unpacked: int, packed: int) -> bool:
    """Return whether so many packed bytes hold more than those of a real table would."""
    return unpacked > _MOST_SWELLING * packed


def check_unpacked(unpacked: int, packed: int, name: str) -> None:
    """Refuse a compressed file that swells to a great size."""
    if unpacked > _ALWAYS_UNPACKED and swells(unpacked, packed):
        raise ValueError(
            f"{name} unpacks to over {in_bytes(_ALWAYS_UNPACKED)}, and to more than the limit of "
            f"{_MOST_SWELLING} times its size. If it is a table, unpack it first."
        )
