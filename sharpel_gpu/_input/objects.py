"""Read arrays of Python objects, and tell what library an object is from without importing it."""

import sys
from collections.abc import Callable

import numpy as np

from sharpel_gpu._support.messages import quoted

# NumPy would convert these to floats.
_UNREAL = (np.datetime64, np.timedelta64, np.complexfloating)


def is_instance(data: object, module: str, name: str) -> bool:
    """Say whether `data` is of a class in a module, which it cannot be before that is imported."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name, ()))


def _is_numeral(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def telling_text(cells: np.ndarray) -> tuple[int, str] | None:
    """Return the flat position of some text, and the text, quoted; None if there is none.

    One "n/a" turns a whole column of a file into text, so a word is preferred to a numeral.
    """
    found = None
    for position, cell in enumerate(cells.flat):
        if isinstance(cell, str | bytes):
            if not _is_numeral(cell):
                return position, quoted(str(cell))
            found = found or (position, quoted(str(cell)))
    return found


def from_objects(
    cells: np.ndarray, name: str, place: Callable[[int], str] | None = None
) -> np.ndarray:
    """Return float64, with NaN for None and `pd.NA`. `place` words a flat position."""

    def at(position: int) -> str:
        if place is not None:
            return f", at {place(position)} (counting from 0)"
        if cells.ndim != 2:
            return ""
        row, column = divmod(position, cells.shape[1])
        return f", at row {row}, column {column} (counting from 0)"

    kinds = set(map(type, cells.flat))
    if any(issubclass(kind, str | bytes) for kind in kinds) and (text := telling_text(cells)):
        raise TypeError(
            f"{name} holds text, such as {text[1]}{at(text[0])}. Convert it to numbers, or drop it."
        )
    if any(issubclass(kind, _UNREAL) for kind in kinds):
        position = next(i for i, cell in enumerate(cells.flat) if isinstance(cell, _UNREAL))
        raise TypeError(
            f"{name} must hold real numbers only, not {cells.flat[position]!r}{at(position)}. "
            "Convert or drop it."
        )
    gap = getattr(sys.modules.get("pandas"), "NA", None)
    if type(gap) in kinds:
        is_gap = np.fromiter((cell is gap for cell in cells.flat), bool, cells.size)
        cells = np.where(is_gap.reshape(cells.shape), np.nan, cells)
    try:
        return cells.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        where = at(_first_unreadable(cells))
        raise TypeError(f"{name} must hold real numbers only: {error}{where}.") from error


def _first_unreadable(cells: np.ndarray) -> int:
    for position, cell in enumerate(cells.flat):
        try:
            float(0 if cell is None else cell)
        except (TypeError, ValueError, OverflowError):
            return position
    return 0
