"""Round columns to integers so small that the sieve's sums of a strip fit in 16 bits."""

from typing import Any, NamedTuple

import numpy as np

from sharpel_gpu.kernels.jit import compiled, frozen, inner
from sharpel_gpu.kernels.sieve.sums import STRIP_STEPS
from sharpel_gpu.kernels.vectors import LANES, Pointer, four, load, pointer, total, where

# Each cell of a lane may be rounded outwards by a half.
_LARGEST_SUM = 2**15 - STRIP_STEPS
# Smaller cells would need a unit that the floats cannot hold, and are rounded more coarsely.
_LEAST_SIZE = 2.0**-980
# Each cell's error is rounded up to such a part of a unit, and given one more for its own rounding.
_ERROR_STEPS = 1024
_int32: Any = np.int32  # More CPUs convert whole vectors to it than to int64.
_PARITIES = np.arange(LANES) % 2.0


class Rounded(NamedTuple):
    """Columns, each rounded to a grid of its own. All fields but the first have shape (m,)."""

    words: np.ndarray  # (m, ⌈n / 2⌉) int32: two cells of 16 bits in each
    squares: np.ndarray  # the sums of squares, in integers
    sizes: np.ndarray  # the L1 norms, in integers
    totals: np.ndarray  # the sums, in integers
    norms: np.ndarray  # the L1 norms, in the table's units
    errors: np.ndarray  # upper bounds on the L1 distances from the table's columns


@inner
def _largest_sum(cells: Pointer, n_rows: int) -> float:
    """Bound the size of any sum over some of the even rows of a strip, or of the odd ones."""
    whole, is_even = n_rows - n_rows % LANES, load(pointer(_PARITIES, 0), 0) == 0.0
    largest = 0.0
    for top in range(0, whole, 2 * STRIP_STEPS):
        above = below = four(0.0)
        for i in range(top, min(top + 2 * STRIP_STEPS, whole), LANES):
            some = load(cells, i)
            above = above + where(some > 0.0, some, 0.0)
            below = below - where(some < 0.0, some, 0.0)
        for sums in (above, below):
            evens = total(where(is_even, sums, 0.0))
            largest = max(largest, evens, total(sums) - evens)
    for i in range(whole, n_rows):
        largest += abs(cells[i])
    return largest


@compiled
def _find_units(columns: np.ndarray, units: np.ndarray) -> None:
    for j in range(units.size):
        largest = _largest_sum(pointer(columns, j * columns.shape[1]), columns.shape[1])
        units[j] = max(largest, _LEAST_SIZE) / _LARGEST_SUM


@compiled
def _round(columns: np.ndarray, units: np.ndarray, cells: np.ndarray, sums: np.ndarray) -> None:
    for j in range(units.size):
        factor, squares, size, signed, error = 1 / units[j], 0, 0, 0, 0
        for i in range(columns.shape[1]):  # Sums of integers, which the compiler may vectorise.
            exact = columns[j, i] * factor
            nearest = np.rint(exact)
            cell = cells[j, i] = _int32(nearest)
            squares, size, signed = squares + cell * cell, size + abs(cell), signed + cell
            error += _int32(abs(exact - nearest) * _ERROR_STEPS) + 2
        sums[0, j], sums[1, j], sums[2, j], sums[3, j] = squares, size, signed, error


def rounded(columns: np.ndarray) -> Rounded:
    """Round (m, n) columns."""
    n_columns, n_rows = columns.shape
    cells, sums = np.zeros((n_columns, n_rows + n_rows % 2), np.int16), np.empty((4, n_columns))
    columns, units = frozen(columns), np.empty(n_columns)
    _find_units(columns, units)
    _round(columns, units, cells, sums)
    squares, sizes, totals, errors = sums
    norms, errors = sizes * units, errors / _ERROR_STEPS * units
    return Rounded(cells.view(np.int32), squares, sizes, totals, norms, errors)
