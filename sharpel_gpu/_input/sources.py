"""Hand checked input to the core, whether it is one array in memory or a Dask array."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from sharpel_gpu._execution.batches import batch_elements, in_batches
from sharpel_gpu._execution.devices import computing
from sharpel_gpu._execution.table import LocalTable, Table
from sharpel_gpu._execution.threads import using_threads
from sharpel_gpu._input.checks import as_row_weights, check_cells, is_dask, result_dtype
from sharpel_gpu._support.arrays import Array, DType, move, namespace, widest_float
from sharpel_gpu.core.sharpel.missing import check_enough_cells


class Source(NamedTuple):
    """Data that is ready to be fitted."""

    rows: Array  # (n, m), where the work is done
    weights: Array | None  # (n,)
    load: Callable[[], Table]
    dtype: DType  # of results, where the work is done
    home: Array  # results go to its library and device


@contextmanager
def opened(data: Array, sample_weight: Any, device: str, n_threads: int | None) -> Iterator[Source]:
    """Place `data` and its weights for a fit, which runs inside the block."""
    if is_dask(data):
        from sharpel_gpu._input.dask import DaskTable, placed

        rows, host = placed(data, device), np.zeros(1)
        with using_threads(1), np.errstate(all="ignore"):
            weights = as_row_weights(sample_weight, rows)
            load = functools.partial(DaskTable.from_rows, rows, weights, device)
            yield Source(rows, weights, load, result_dtype(data, host), host)
        return
    with computing(data, device, n_threads) as rows:
        weights = as_row_weights(sample_weight, rows)
        dtype = result_dtype(data, rows)
        yield Source(rows, weights, lambda: LocalTable.from_rows(rows, weights), dtype, data)


class RowMap(NamedTuple):
    """A function that turns each row into `width` numbers, whatever the other rows are."""

    function: Callable[..., Array]  # takes rows in the widest float, then `args`
    args: tuple[Any, ...]
    width: int
    name: str = "X"
    least_cells: int | None = None  # that a row with NaN must have; None refuses NaN

    def __call__(self, data: Array, device: str, n_threads: int | None) -> Array:
        """Check the rows of an array in memory, and map them."""
        with computing(data, device, n_threads) as rows:
            xp, wide, dtype = namespace(rows), widest_float(rows), result_dtype(data, rows)
            if check_cells(rows, self.name, allow_nan=self.least_cells is not None):
                check_enough_cells(rows, self.least_cells or 0)
            args = [move(arg, rows, wide) if hasattr(arg, "shape") else arg for arg in self.args]

            def for_rows(part: slice) -> tuple[Array]:
                mapped = self.function(xp.astype(rows[part, :], wide, copy=False), *args)
                return (xp.astype(mapped, dtype, copy=False),)

            batch_rows = batch_elements(rows) // max(rows.shape[1], self.width)
            (result,) = in_batches(for_rows, rows.shape[0], batch_rows)
            if not bool(xp.all(xp.isfinite(result))):
                raise ValueError(
                    f"The result overflows {dtype}. Divide {self.name} by a constant, or pass it "
                    "as float64 if it is narrower."
                )
        return move(result, data)


def map_rows(row_map: RowMap, data: Array, device: str, n_threads: int | None) -> Array:
    """Map the rows of `data`: at once if it is in memory, and lazily if it is a Dask array."""
    if is_dask(data):
        from sharpel_gpu._input.dask import map_chunks

        return map_chunks(row_map, data, device)
    return row_map(data, device, n_threads)
