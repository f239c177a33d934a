"""The tangent primitive in Numba: the loops that keep the tiles of `simd.py` in the caches.

Rows go in strips. The strips of a task's pivots stay in the L2 cache, and those of a few columns
in L1 while every pivot meets them.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import has_spare_threads, parallel_map
from sharpel_gpu.kernels import ROW_MULTIPLE, SUMMATION_DEPTH, simd
from sharpel_gpu.kernels.jit import compiled, frozen, padded
from sharpel_gpu.kernels.simd import TILE_PAIRS, TILE_PIVOTS, Plan, add_signed_sums, add_tangents
from sharpel_gpu.kernels.vectors import LANES, pointer, prefetch, store

# Adding up 16 lanes takes four more additions, which keeps within SUMMATION_DEPTH.
_STRIP_VECTORS = 64
# Half of the smallest L1 cache in use.
_COLUMN_BYTES = 2**14
_TASK_PIVOTS = 64
# The columns whose pairs are listed at once; every plan's tile divides it.
_PANEL = 60
# In elements: long enough to hide the cost of a call, and short enough to notice Ctrl-C.
_SHORTEST_TASK, _LONGEST_TASK = 2**23, 2**26


@functools.cache
def tangent_loop(bits: int, quick: bool) -> Any:
    """Return the compiled loop of `tangents`. It says whether all its sums are numbers."""

    def accumulate(
        columns: np.ndarray,
        pivots: np.ndarray,
        slopes: np.ndarray,
        values: np.ndarray,
        subgradients: np.ndarray,
        first: int,
        stop: int,
        integers: np.ndarray,
        trials: np.ndarray,
        sums: np.ndarray,
    ) -> bool:
        (n_columns, n_rows), is_sound = columns.shape, True
        lanes = bits // (8 * columns.itemsize)
        strip = _STRIP_VECTORS * lanes
        group = min(_COLUMN_BYTES // (min(strip, n_rows) * columns.itemsize), _PANEL)
        places, offsets = pointer(integers, 0), pointer(integers, trials.size)
        asked, narrow, wide = pointer(slopes, 0), pointer(trials, 0), pointer(sums, 0)
        for panel in range(first, stop, _PANEL):
            count, end = 0, min(panel + _PANEL, stop)
            for start in range(panel, end, group):
                for b in range(pivots.size):
                    row, x = b * n_columns, pointer(pivots, 0)[b] * n_rows
                    for j in range(start, min(start + group, end)):
                        slope = asked[row + j]
                        places[count], narrow[count] = row + j, slope
                        offsets[2 * count], offsets[2 * count + 1] = x, j * n_rows
                        count += slope == slope
            # These short runs would each miss the cache, since no hardware foresees them.
            for b in range(pivots.size):
                for place in range(b * n_columns + panel, b * n_columns + end + 7, 8):
                    prefetch(asked, place + _PANEL)
                    prefetch(pointer(values, 0), place)
                    prefetch(pointer(subgradients, 0), place)
            for at in range(0, 2 * count, LANES):
                store(wide, at, 0.0)
            # A ragged last tile reads what the list held before, and its sums are left behind.
            for top in range(0, n_rows, strip):
                steps = min(strip, n_rows - top) // lanes
                for at in range(0, count, TILE_PAIRS):
                    add_tangents(
                        pointer(columns, top),
                        pointer(offsets, 2 * at),
                        pointer(narrow, at),
                        steps,
                        pointer(wide, 2 * at),
                        bits,
                        quick,
                    )
            for at in range(count):
                place, value, subgradient = places[at], wide[2 * at], wide[2 * at + 1]
                pointer(values, 0)[place], pointer(subgradients, 0)[place] = value, subgradient
                is_sound &= value == value
        return is_sound

    return compiled(accumulate)


@functools.cache
def origin_loop(bits: int, width: int, has_vpsign: bool) -> Any:
    """Return the compiled loop of `origin_pulls` for one plan."""

    def accumulate_pulls(
        columns: np.ndarray,
        starts: np.ndarray,
        pulls: np.ndarray,
        first: int,
        stop: int,
        offsets: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        (n_columns, n_rows), n_pivots = columns.shape, pulls.shape[0]
        lanes = bits // (8 * columns.itemsize)
        strip = _STRIP_VECTORS * lanes
        group = max(_COLUMN_BYTES // (min(strip, n_rows) * columns.itemsize * width), 1) * width
        ys, wide = pointer(offsets, 0), pointer(sums, 0)
        for panel in range(first, stop, _PANEL):
            end = min(panel + _PANEL, stop)
            for at in range(_PANEL):  # A ragged tile repeats its last column.
                ys[at] = min(panel + at, end - 1) * n_rows
            for b in range(n_pivots):
                for place in range(b * n_columns + panel, b * n_columns + end + 7, 8):
                    prefetch(pointer(pulls, 0), place)
            for top in range(0, n_rows, strip):
                steps = min(strip, n_rows - top) // lanes
                for start in range(0, end - panel, group):
                    for b in range(0, n_pivots, TILE_PIVOTS):
                        for j in range(start, min(start + group, end - panel), width):
                            add_signed_sums(
                                pointer(columns, top),
                                pointer(starts, b),
                                pointer(ys, j),
                                steps,
                                pointer(wide, j * starts.size + b * width),
                                bits,
                                has_vpsign,
                                width,
                            )
            at = 0
            for j in range(panel, end, width):
                for b in range(n_pivots):
                    for step in range(width if j + width <= end else end - j):
                        pointer(pulls, b * n_columns + j)[step] = wide[at + b * width + step]
                at += starts.size * width
            for place in range(0, at, LANES):
                store(wide, place, 0.0)

    return compiled(accumulate_pulls)


def _whole_vectors(columns: np.ndarray) -> np.ndarray:
    if columns.shape[1] % ROW_MULTIPLE:
        columns = padded(columns, ROW_MULTIPLE, columns.dtype)
    return frozen(columns, columns.dtype)


def _in_tasks(
    run: Callable[[slice, int, int], None], columns: np.ndarray, n_pivots: int, tile: int
) -> None:
    """Call `run` with some pivots and the first and stop of some columns, to cover every pair."""
    n_columns, n_rows = columns.shape
    if 0 < columns.size * n_pivots <= _SHORTEST_TASK and n_pivots <= _TASK_PIVOTS:
        run(slice(None), 0, n_columns)  # Each block of a tall table is such a call.
        return
    # A large call has tasks to spare, and longer ones fetch their pivots less often.
    elements = min(max(columns.size * n_pivots // 64, _SHORTEST_TASK), _LONGEST_TASK)
    elements = elements if has_spare_threads() else _LONGEST_TASK
    width = max(elements // max(n_rows * min(n_pivots, _TASK_PIVOTS), 1), 1)
    unit = _PANEL if width >= _PANEL else tile
    spans = even_slices(-(-n_columns // unit), width // unit)
    batches = even_slices(-(-n_pivots // TILE_PIVOTS), _TASK_PIVOTS // TILE_PIVOTS)

    def run_task(task: tuple[slice, slice]) -> None:
        batch, span = task
        some = slice(TILE_PIVOTS * batch.start, TILE_PIVOTS * batch.stop)
        run(some, unit * span.start, min(unit * span.stop, n_columns))

    if n_rows and n_pivots:
        parallel_map(run_task, list(itertools.product(batches, spans)))


def tangents(
    columns: np.ndarray, pivots: np.ndarray, slopes: np.ndarray, plan: Plan | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.tangents`."""
    bits = (plan or simd.PLANS[simd.host_plan_name()]).bits
    quick_loop = tangent_loop(bits, True)  # Before the threads, each of which might make its own.
    columns, pivots, slopes = _whole_vectors(columns), frozen(pivots, np.int64), frozen(slopes)
    values, subgradients = np.zeros((2, *slopes.shape))

    def run(some: slice, first: int, stop: int) -> None:
        most = len(pivots[some]) * min(stop - first, _PANEL) + TILE_PAIRS
        room = np.zeros(3 * most, np.int64), np.zeros(most, columns.dtype), np.zeros(2 * most)
        outputs = values[some], subgradients[some]
        args = columns, pivots[some], slopes[some], *outputs, first, stop, *room
        if not quick_loop(*args):
            tangent_loop(bits, False)(*args)

    _in_tasks(run, columns, len(pivots), TILE_PAIRS)
    return values, subgradients


def origin_pulls(
    columns: np.ndarray, pivots: np.ndarray, plan: Plan | None = None
) -> tuple[np.ndarray, float]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.origin_pulls`."""
    plan = plan or simd.PLANS[simd.host_plan_name()]
    columns = _whole_vectors(columns)
    error = (SUMMATION_DEPTH + 2) * float(np.finfo(columns.dtype).eps) / 2
    accumulate, pulls = origin_loop(*plan), np.zeros((len(pivots), len(columns)))
    starts = np.zeros(len(pivots) + -len(pivots) % TILE_PIVOTS, np.int64)
    starts[: len(pivots)] = pivots * columns.shape[1]

    def run(some: slice, first: int, stop: int) -> None:
        room = np.empty(_PANEL, np.int64), np.zeros(len(starts[some]) * _PANEL)
        accumulate(columns, starts[some], pulls[some], first, stop, *room)

    _in_tasks(run, columns, len(pivots), plan.tile_columns)
    return pulls, error
