"""The one door: whatever the user brings becomes a checked `Source`, with its names, once."""

import functools
from typing import Any

from array_api_compat import is_dask_array

from sharpel_gpu._input.convert import as_real_array, is_dask_frame
from sharpel_gpu._input.dressing import frame_like
from sharpel_gpu._input.frames import as_frame, labels_of
from sharpel_gpu._input.local import LocalSource
from sharpel_gpu._input.source import Header, Source
from sharpel_gpu._input.sparse import SparseSource
from sharpel_gpu._input.sparse_rows import SparseRows, is_sparse_table
from sharpel_gpu._support.arrays import Array, is_host_float64


def _source_of(given: Any, name: str) -> Source:
    if is_host_float64(given) and given.ndim == 2:
        return LocalSource(given, name, Header(given))
    header = None
    if is_dask_frame(given):
        from sharpel_gpu._input.dask_frame import DaskFrame

        lazy = DaskFrame(given, name)
        given, header = lazy.values, Header(lazy.header, labels_of(lazy.header), lazy.dressed)
    elif (frame := as_frame(given)) is not None:
        header = Header(frame, labels_of(frame), functools.partial(frame_like, given=given))
        given = frame
    if is_sparse_table(given):
        return SparseSource(SparseRows(given, name), name, header or Header(given))
    data = as_real_array(given, name)
    if data.ndim == 1 and name == "components":
        raise ValueError("components must be two-dimensional. For one vector, pass [vector].")
    if data.ndim != 2:
        raise ValueError(
            f"{name} must be two-dimensional, with one row for each sample, but has shape "
            f"{tuple(data.shape)}. Reshape your data: (-1, 1) for one column, (1, -1) for one row."
        )
    if is_dask_array(data):
        from sharpel_gpu._input.chunked import ChunkedSource

        return ChunkedSource(data, name, header or Header(data))
    return LocalSource(data, name, header or Header(data))


def admit(given: Any, name: str = "X") -> Source:
    """Return `given` as a real, two-dimensional table with at least one cell."""
    source = _source_of(given, name)
    for extent, what in zip(source.shape, ("sample", "feature"), strict=True):
        if extent == 0:
            raise ValueError(
                f"{name} is empty: it has 0 {what}(s) (shape={source.shape}) while a minimum "
                "of 1 is required."
            )
    return source


def admit_in_memory(given: Any, name: str, caller: str) -> Array:
    """Return `given` as a real array of any shape, for a function that cannot work by chunks."""
    data = as_real_array(given, name)
    if is_dask_array(data):
        raise TypeError(f"{caller} needs arrays in memory. Call .compute() first.")
    return data
