"""A sparse table, which is dense as a whole only while it is fitted."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.devices import Job, Placement
from sharpel_gpu._input.local import LocalSource
from sharpel_gpu._input.source import Data, Header, Result, RowMap, Source
from sharpel_gpu._input.sparse_rows import BLOCK_CELLS, SparseRows
from sharpel_gpu._support.arrays import Array


class SparseSource(Source):
    """A sparse table in memory. Its results are dense NumPy arrays."""

    def __init__(self, rows: SparseRows, name: str, header: Header) -> None:
        super().__init__(name, rows.shape, header)
        self._rows = rows

    def fit(
        self, work: Callable[[Data], Result], sample_weight: Any, job: Job, placement: Placement
    ) -> Result:
        """Run `work` on the dense table."""
        dense = LocalSource(self.whole(), self.name, self.header)
        return dense.fit(work, sample_weight, job, placement)

    def map_rows(self, row_map: RowMap, placement: Placement) -> Array:
        """Map the rows, with one block of them dense at a time."""
        (n_rows, n_columns), rows = self.shape, self._rows
        rows.require_memory(
            n_rows * row_map.width * rows.dtype.itemsize,
            "the result, which is dense,",
            "Pass fewer rows at a time.",
        )
        result = np.empty((n_rows, row_map.width), rows.dtype)
        height = max(BLOCK_CELLS // max(n_columns, row_map.width), row_map.least_batch)
        for part in even_slices(n_rows, height):
            block = LocalSource(rows.block(part), self.name, self.header, part.start)
            result[part] = block.map_rows(row_map, placement)
        return result

    def whole(self) -> Array:
        """Return the dense table."""
        return self._rows.whole()

    def require_memory(self, option: str) -> None:
        """Allow any option."""
