"""Sum the rows whose residuals a slope turns from their sign at zero, among a pivot's large cells.

Pivots are rounded inwards and the fitted columns outwards, so a flipped row never counts for more
than it truly adds. docs/method.md has the bound.
"""

from typing import Any

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import has_spare_threads, parallel_map
from sharpel_gpu.kernels.flips.sums import PANEL, SLOPE_UNIT, STRIP, add_flips
from sharpel_gpu.kernels.jit import aligned_empty, compiled, frozen
from sharpel_gpu.kernels.vectors import pointer, prefetch

# No product reaches this size, so it also marks a fitted cell that never flips.
_LARGEST_CELL = 2**15 - 1
_LARGEST_SUM, _BOTH_HALVES = 2**16 - 2, 2**16 + 1
# Rows are numbered in 16 bits, and a panel of so many stays in the L2 cache.
_BAND_ROWS = 2**12
# Each task reads every panel from memory, so it is short only while a thread waits for work.
_SHORT_TASK, _LONG_TASK = 32, 128
_float32: Any = np.float32
_int32: Any = np.int32


@compiled
def _round_outwards(columns: np.ndarray, factor: float, cells: np.ndarray) -> None:
    """Write each size, rounded up; with all its bits turned for a negative cell."""
    for j in range(columns.shape[0]):
        for i in range(columns.shape[1]):
            cell = columns[j, i]
            size = _int32(min(abs(cell) * _float32(factor), _float32(_LARGEST_CELL - 1))) + 1
            cells[j, i] = size if cell > 0 else ~size if cell < 0 else _LARGEST_CELL


@compiled
def _list_large_cells(
    columns: np.ndarray,
    least: float,
    rows: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    factors: np.ndarray,
) -> None:
    """List each column's cells beyond ±`least` by sign, as far as there is room, and round them."""
    room = rows.shape[2] - 1
    for j in range(columns.shape[0]):
        cells = pointer(columns, j * columns.shape[1])
        rising, falling = pointer(rows, 2 * j * (room + 1)), pointer(rows, (2 * j + 1) * (room + 1))
        above = below = 0
        for i in range(columns.shape[1]):
            rising[min(above, room)] = falling[min(below, room)] = i
            above, below = above + (cells[i] > least), below + (cells[i] < -least)
        counts[j, 0], counts[j, 1], unit = min(above, room), min(below, room), 0.0
        for side in range(2):
            for top in range(0, counts[j, side], STRIP):
                total = peak = 0.0
                for at in range(top, min(top + STRIP, counts[j, side])):
                    size = abs(cells[rows[j, side, at]])
                    total, peak = total + size, max(peak, size)
                unit = max(unit, total / _LARGEST_SUM, peak / _LARGEST_CELL)
        factor = factors[j] = 1 / unit if unit else 1.0
        for side in range(2):
            for at in range(counts[j, side]):
                sizes[j, side, at] = _int32(abs(cells[rows[j, side, at]]) * factor) * _BOTH_HALVES


@compiled
def _add_band(
    panels: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    factors: np.ndarray,
    factor: float,
    pivots: np.ndarray,
    slopes: np.ndarray,
    fitted_sums: np.ndarray,
    pivot_sums: np.ndarray,
    asked: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to both sums for one band of rows. The last two arguments are room to work in."""
    (n_panels, n_rows, _), n_columns, room = panels.shape, slopes.shape[1], rows.shape[2]
    for panel in range(n_panels):
        first, cells = panel * PANEL, pointer(panels, panel * n_rows * PANEL)
        width = min(PANEL, n_columns - first)
        for b in range(pivots.size):
            # Each pivot fetches its share of the next panel, whose rows no hardware foresees.
            for row in range(b * n_rows // pivots.size, (b + 1) * n_rows // pivots.size):
                prefetch(cells, (n_rows + row) * PANEL)
            pivot, tried = pivots[b], pointer(slopes, b * n_columns + first)
            scale, any_asked = SLOPE_UNIT * factor / factors[pivot], False
            for j in range(width):
                size = abs(tried[j]) * scale
                asked[0, j] = _int32(min(size, _LARGEST_CELL)) if size > 0 else 0
                asked[1, j] = -_int32(tried[j] < 0)
                sums[0, j] = sums[1, j] = 0
                any_asked |= size > 0
            if not any_asked:
                continue
            for side in range(2):
                at = (2 * pivot + side) * room
                listed = pointer(rows, at), pointer(sizes, at), counts[pivot, side]
                add_flips(cells, *listed, pointer(asked, 0), pointer(sums, 0))
                for j in range(PANEL):
                    asked[1, j] = ~asked[1, j]
            fitted_unit, pivot_unit = 1 / factor, 1 / factors[pivot]
            for j in range(width):
                fitted_sums[b, first + j] += sums[0, j] * fitted_unit
                pivot_sums[b, first + j] += sums[1, j] * pivot_unit


def _rounded_band(columns: np.ndarray, least: float, factor: float) -> tuple[Any, ...]:
    (n_columns, n_rows), columns = columns.shape, frozen(columns, np.float32)
    panels = aligned_empty((-(-n_columns // PANEL), n_rows, PANEL), np.int16)
    rows, sizes = (
        np.empty((n_columns, 2, n_rows // 4 + 2), each) for each in (np.uint16, np.int32)
    )
    counts, factors = np.empty((n_columns, 2), np.int64), np.empty(n_columns)

    def run(panel: int) -> None:
        part, cells = slice(panel * PANEL, (panel + 1) * PANEL), np.zeros((PANEL, n_rows), np.int16)
        _round_outwards(columns[part], factor, cells)
        panels[panel] = cells.T
        lists = rows[part], sizes[part], counts[part], factors[part]
        _list_large_cells(columns[part], least, *lists)

    parallel_map(run, range(len(panels)))
    return panels, rows, sizes, counts, factors, factor


class Flips:
    """Blocks of `kernels.normalised` columns in float32, rounded.

    Parameters
    ----------
    least : float
        A pivot's cells up to this size are left out.
    factor : float
        What the fitted columns are multiplied by. The larger it is, the tighter the lines, but the
        smaller the slopes that they can touch.
    """

    def __init__(self, blocks: list[np.ndarray], least: float, factor: float) -> None:
        factor = float(np.float32(factor))
        self._bands = [
            _rounded_band(columns[:, band], least, factor)
            for columns in blocks
            for band in even_slices(columns.shape[1], _BAND_ROWS)
        ]

    def __call__(self, pivots: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Σ |y|, rounded up, and Σ |x|, rounded down, over some rows that the slopes flip.

        The arguments and the shapes are those of `kernels.tangents`.
        """
        pivots, slopes = frozen(pivots, np.int64), frozen(slopes)
        fitted_sums, pivot_sums = np.zeros((2, *slopes.shape))

        def run(some: slice) -> None:
            asked, sums = np.zeros((2, PANEL), np.uint16), np.zeros((2, PANEL), np.uint32)
            own = pivots[some], slopes[some], fitted_sums[some], pivot_sums[some]
            for band in self._bands:
                _add_band(*band, *own, asked, sums)

        size = _SHORT_TASK if has_spare_threads() else _LONG_TASK
        parallel_map(run, even_slices(len(pivots), size))
        return fitted_sums, pivot_sums
