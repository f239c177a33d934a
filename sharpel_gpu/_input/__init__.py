"""The one door: whatever the user brings becomes a checked `Source`, with its names, once."""

from typing import Any

from array_api_compat import is_dask_array

from sharpel_gpu._input.convert import as_real_array, is_frame
from sharpel_gpu._input.local import LocalSource
from sharpel_gpu._input.source import Source
from sharpel_gpu._support.arrays import Array


def admit(given: Any, name: str = "X") -> Source:
    """Return `given` as a real, two-dimensional table with at least one cell."""
    data = as_real_array(given, name)
    if data.ndim == 1 and name == "components":
        raise ValueError("components must be two-dimensional. For one vector, pass [vector].")
    if data.ndim != 2:
        raise ValueError(
            f"{name} must be two-dimensional, with one row for each sample, but has shape "
            f"{tuple(data.shape)}. Reshape your data: (-1, 1) for one column, (1, -1) for one row."
        )
    source: Source
    if is_dask_array(data):
        from sharpel_gpu._input.chunked import ChunkedSource

        source = ChunkedSource(data, name)
    else:
        source = LocalSource(data, name, given if is_frame(given) else None)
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
