"""See a Dask DataFrame or Series as a Dask array, with a chunk for each partition."""

import itertools
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np

from sharpel_gpu._input.dressing import frame_like, survey
from sharpel_gpu._input.frames import (
    as_frame,
    check_dtypes,
    float_dtype,
    frame_values,
    labels_of,
)


def _values(partition: Any, name: str, first_row: int, labels: list[str], dtype: type) -> Any:
    # Dask takes the columns of a partition on trust.
    if labels_of(partition) != labels:
        raise ValueError(
            f"The partition of {name} that starts at row {first_row} does not have the frame's "
            "columns in the frame's order. Correct the `meta` that it was made with."
        )
    return frame_values(partition, name, first_row).astype(dtype, copy=False)


class DaskFrame:
    """A frame whose dtypes are checked. Its rows are counted, but stay where they are.

    Attributes
    ----------
    header : pandas.DataFrame
        The columns, with no rows.
    values : dask.array.Array of shape (n, m)
    """

    def __init__(self, frame: Any, name: str) -> None:
        self.header = header = frame._meta
        if as_frame(header) is None:
            raise TypeError(f"{name} is not made of pandas frames. Pass {name}.values.")
        if dask.config.get("array.query-planning", None):
            raise TypeError(
                f"{name} is a Dask frame, of which Dask cannot make a working array while its "
                "setting array.query-planning is on. Switch that off before importing Dask."
            )
        check_dtypes(header, name)
        # The optimiser may join partitions, so everything is taken from what it returns.
        frame = frame.optimize()
        self._divisions, self._partitions = frame.divisions, frame.to_delayed(optimize_graph=False)
        self._heights = dask.compute(*map(dask.delayed(len), self._partitions))
        labels, dtype = labels_of(header), float_dtype(header)
        starts = itertools.accumulate(self._heights, initial=0)
        shared = dask.delayed(labels, traverse=False)
        chunks = [
            da.from_delayed(
                dask.delayed(_values)(partition, name, start, shared, dtype),
                (height, len(labels)),
                meta=np.empty((0, 0), dtype),
            )
            for partition, height, start in zip(
                self._partitions, self._heights, starts, strict=False
            )
            if height
        ]
        self.values = da.concatenate(chunks) if chunks else da.zeros((0, len(labels)), chunks=-1)

    def dressed(self, rows: da.Array) -> Any:
        """Put an array with the chunks of `values` in a frame with this one's index and columns."""
        chunks, empty = iter(rows.to_delayed().ravel()), np.empty((0, rows.shape[1]), rows.dtype)
        pairs = [
            (next(chunks) if height else empty, partition)
            for partition, height in zip(self._partitions, self._heights, strict=True)
        ]
        surveyed = np.array([[True], [False]]).repeat(rows.shape[1], axis=1)
        if any(dtype.kind != "f" for dtype in self.header.dtypes):
            # The dtypes must be known beforehand, and these depend on the cells: that takes a pass.
            surveyed = np.any(dask.compute(*itertools.starmap(dask.delayed(survey), pairs)), axis=0)
        partitions = [dask.delayed(frame_like)(*pair, surveyed) for pair in pairs]
        meta = frame_like(empty, self.header, surveyed)
        divisions = None if self._divisions[0] is None else self._divisions
        return dd.from_delayed(partitions, meta, divisions, verify_meta=False)
