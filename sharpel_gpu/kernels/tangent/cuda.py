"""The tangent primitive on CUDA: plans the launches of tangents.cu, and makes them."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sharpel_gpu._support.arrays import Array, DType, namespace
from sharpel_gpu.kernels.cuda import GetFunction, Program
from sharpel_gpu.kernels.tangent import portable

THREADS = 256

# By item size. A display GPU kills a kernel after 2 s, and most cards are slow in float64.
_ELEMENTS_PER_LAUNCH = {4: 2**32, 8: 2**31}


class Layout(NamedTuple):
    """One way of tangents.cu to spread a block's work over its threads."""

    name: str
    width: int  #: A block takes this many pivots against this many columns.
    row_multiple: int  #: Fewer rows would not pay for storing the block's sums.
    most_rows: int  #: More in one block would break SUMMATION_DEPTH.
    #: Enough blocks a launch to fill any card, and few enough that their sums take 64 MiB at most.
    #: It does not depend on the card, so the order of summation is the same on all.
    blocks: int


TILED = Layout("Tiled", width=64, row_multiple=64, most_rows=32 * 32, blocks=1024)
STREAMED = Layout("Streamed", width=4, row_multiple=2048, most_rows=56 * THREADS, blocks=8192)
LAYOUTS = (TILED, STREAMED)


class Arguments(NamedTuple):
    """The parameters of the kernel, in order. CuPy passes them on unchecked."""

    columns: Array
    column_stride: np.int64
    row_stride: np.int64
    pivots: Array
    slopes: Array
    partials: Array
    n_pivots: np.int64
    n_columns: np.int64
    n_rows: np.int64
    rows_per_block: np.int64


class Launch(NamedTuple):
    """The part of a call that one kernel launch covers."""

    pivots: slice
    rows: slice
    rows_per_block: int
    grid: tuple[int, int]


def kernel_name(dtype: DType, layout: Layout) -> str:
    """Return the C++ name of one instance of the kernel."""
    real = {"float32": "float", "float64": "double"}[np.dtype(dtype).name]
    return f"tangents<{real}, {layout.name}>"


def choose_layout(n_pivots: int, n_rows: int) -> Layout:
    """Stream when tiles would be half padding, and there are rows enough for every thread."""
    return STREAMED if n_pivots <= TILED.width // 2 and n_rows >= 4 * THREADS else TILED


def _ceil_divide(count: int, size: int) -> int:
    return -(-count // size)


def plan_launches(
    layout: Layout, n_pivots: int, n_columns: int, n_rows: int, itemsize: int
) -> Iterator[Launch]:
    """Cut a call into short launches, splitting the rows where the pairs alone give few blocks."""
    if 0 in (n_pivots, n_columns, n_rows):
        return
    blocks_across = _ceil_divide(n_columns, layout.width)
    pivots_per_launch = max(1, layout.blocks // blocks_across) * layout.width
    for first_pivot in range(0, n_pivots, pivots_per_launch):
        pivots = slice(first_pivot, min(first_pivot + pivots_per_launch, n_pivots))
        rectangles = blocks_across * _ceil_divide(pivots.stop - first_pivot, layout.width)
        splits = max(1, layout.blocks // rectangles)
        affordable = _ELEMENTS_PER_LAUNCH[itemsize] // (rectangles * splits * layout.width**2)
        multiples = min(
            _ceil_divide(n_rows, splits * layout.row_multiple),
            min(affordable, layout.most_rows) // layout.row_multiple,
        )
        rows_per_block = max(1, multiples) * layout.row_multiple
        for first_row in range(0, n_rows, splits * rows_per_block):
            rows = slice(first_row, min(first_row + splits * rows_per_block, n_rows))
            grid = (rectangles, _ceil_divide(rows.stop - first_row, rows_per_block))
            yield Launch(pivots, rows, rows_per_block, grid)


def launch_all(
    get_function: GetFunction, columns: Array, pivots: Array, slopes: Array
) -> tuple[Array, Array]:
    """Evaluate the primitive with a compiled module's kernels, on CuPy or NumPy arrays."""
    xp = namespace(columns)
    (n_columns, n_rows), n_pivots = columns.shape, pivots.shape[0]
    layout = choose_layout(n_pivots, n_rows)
    kernel = get_function(kernel_name(columns.dtype, layout))
    pivots = xp.ascontiguousarray(pivots, dtype=xp.int64)
    slopes = xp.ascontiguousarray(slopes, dtype=columns.dtype)

    def sums_of(launch: Launch) -> Array:
        batch, part = pivots[launch.pivots], columns[:, launch.rows]
        partials = xp.empty((launch.grid[1], 2, batch.shape[0], n_columns), dtype=xp.float64)
        arguments = Arguments(
            columns=part,
            column_stride=np.int64(part.strides[0]),
            row_stride=np.int64(part.strides[1]),
            pivots=batch,
            slopes=slopes[launch.pivots],
            partials=partials,
            n_pivots=np.int64(batch.shape[0]),
            n_columns=np.int64(n_columns),
            n_rows=np.int64(part.shape[1]),
            rows_per_block=np.int64(launch.rows_per_block),
        )
        kernel(launch.grid, (THREADS,), tuple(arguments))
        return partials[0] if launch.grid[1] == 1 else xp.sum(partials, axis=0)

    totals = xp.zeros((2, n_pivots, n_columns), dtype=xp.float64)
    for launch in plan_launches(layout, n_pivots, n_columns, n_rows, columns.dtype.itemsize):
        batch_totals = totals[:, launch.pivots]
        batch_totals += sums_of(launch)
    return totals[0], totals[1]


def exact_case(
    n_pivots: int, n_columns: int, n_rows: int, dtype: DType
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return arguments on which all correct kernels agree to the last bit.

    Data are small odd integers and slopes odd halves, so no sum is rounded and no residual is zero.
    """
    random = np.random.default_rng(0)
    columns = (2 * random.integers(-8, 8, (n_columns, n_rows)) + 1).astype(dtype)
    slopes = random.integers(-2, 2, (n_pivots, n_columns)) + 0.5
    return columns, random.integers(n_columns, size=n_pivots), slopes


def _cases(dtype: DType) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield a case of ragged sizes for each layout."""
    return (exact_case(*shape, dtype) for shape in [(67, 70, 150), (5, 6, 2500)])


#: By dtype, since most fits need only float32.
PROGRAMS = {
    dtype: Program(
        f"{dtype} tangent",
        ("tangent/tangents.cu",),
        tuple(kernel_name(dtype, layout) for layout in LAYOUTS),
        launch_all,
        portable.tangents,
        functools.partial(_cases, dtype),
    )
    for dtype in ("float32", "float64")
}


def tangents(columns: Array, pivots: Array, slopes: Array) -> tuple[Array, Array]:
    """Evaluate the primitive; see `sharpel_gpu.kernels.tangents`."""
    return PROGRAMS[columns.dtype.name](columns, pivots, slopes)
