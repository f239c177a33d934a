"""Make SciPy's sparse matrices, and pandas frames with sparse columns, dense by blocks."""

import functools
import sys
from typing import Any

import numpy as np

from sharpel_gpu._execution import memory
from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._input.frames import check_dtypes, column_values, complex_error, float_dtype
from sharpel_gpu._input.objects import is_instance
from sharpel_gpu._support.messages import in_bytes

#: 16 MiB of float64: many batches for the threads, and little memory.
BLOCK_CELLS = 2**21


def is_scipy_sparse(data: object) -> bool:
    """Say whether `data` is a sparse matrix or array of SciPy's."""
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(data))


def _is_sparse_dtype(dtype: object) -> bool:
    return is_instance(dtype, "pandas", "SparseDtype")


def is_sparse_table(data: Any) -> bool:
    """Say whether `SparseRows` reads `data`."""
    if is_instance(data, "pandas", "DataFrame"):
        return any(map(_is_sparse_dtype, data.dtypes))
    return is_scipy_sparse(data) and data.ndim == 2


def _stored_cells(frame: Any, name: str) -> tuple[Any, np.ndarray]:
    """Return the cells that a frame stores, as CSR, and what each column holds elsewhere."""
    from scipy import sparse

    rows, cells, fills = [], [], np.zeros(frame.shape[1])
    for j, dtype in enumerate(frame.dtypes):
        if _is_sparse_dtype(dtype):
            column = frame.iloc[:, j].array
            rows.append(column.sp_index.to_int_index().indices)
            cells.append(column.sp_values)
            fills[j] = np.nan if sys.modules["pandas"].isna(dtype.fill_value) else dtype.fill_value
        else:
            rows.append(np.arange(frame.shape[0]))
            cells.append(column_values(frame, j, name))
    starts = np.cumsum([0, *map(len, rows)])
    stored = np.concatenate(cells, dtype=np.float64), np.concatenate(rows), starts
    return sparse.csc_array(stored, frame.shape).tocsr(), fills


class SparseRows:
    """A sparse table, of which any rows can be had as a NumPy array of floats."""

    def __init__(self, data: Any, name: str) -> None:
        self._data, self._name = data, name
        self.shape: tuple[int, int] = (int(data.shape[0]), int(data.shape[1]))
        if not is_scipy_sparse(data):
            check_dtypes(data, name)
            self.dtype: np.dtype[Any] = np.dtype(float_dtype(data))
        elif data.dtype.kind == "c":
            raise complex_error(name)
        else:
            self.dtype = np.dtype(np.float32 if data.dtype == np.float32 else np.float64)

    @functools.cached_property
    def _stored(self) -> tuple[Any, np.ndarray | None]:
        # Late, so that a table that is too large is refused first.
        data = self._data
        return (data.tocsr(), None) if is_scipy_sparse(data) else _stored_cells(data, self._name)

    def block(self, part: slice) -> np.ndarray:
        """Return some rows."""
        matrix, fills = self._stored
        if fills is None:
            return np.asarray(matrix[part].toarray(), self.dtype)
        cells = matrix[part].tocoo()
        block = np.full(cells.shape, fills, self.dtype)
        block[cells.row, cells.col] = cells.data
        return block

    def whole(self) -> np.ndarray:
        """Return all rows, if there is memory for them and for the work on them."""
        n_rows, n_columns = self.shape
        self.require_memory(
            n_rows * n_columns * memory.BYTES_PER_CELL,
            "working on all of it, made dense,",
            "Use fewer columns, or fit a sample of the rows: transform then takes any number.",
        )
        dense = np.empty(self.shape, self.dtype)
        for part in even_slices(n_rows, BLOCK_CELLS // max(n_columns, 1)):
            dense[part] = self.block(part)
        return dense

    def require_memory(self, needed: int, what: str, remedy: str) -> None:
        """Refuse `what` if it needs more bytes than are free."""
        if needed > (free := memory.available_memory()):
            raise MemoryError(
                f"{self._name} is sparse, with {self.shape[0]:,} × {self.shape[1]:,} cells, and "
                f"{what} needs about {in_bytes(needed)} of memory. The limit here is "
                f"{in_bytes(free)}. {remedy}"
            )
