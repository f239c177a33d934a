"""Turn frames, sparse matrices, lists and tensors into real arrays."""

import operator
from typing import Any

import array_api_compat
import numpy as np
from array_api_compat import is_dask_array

from sharpel_gpu._input.frames import as_frame, complex_error, frame_values
from sharpel_gpu._input.objects import from_objects, is_instance
from sharpel_gpu._input.sparse_rows import SparseRows, is_scipy_sparse, is_sparse_table
from sharpel_gpu._support.arrays import Array, DType, namespace, widest_float


def is_dask_frame(data: object) -> bool:
    """Say whether `data` is a Dask DataFrame."""
    return is_instance(data, "dask.dataframe", "DataFrame")


def _unpacked(data: Any, name: str) -> Any:
    """Take the numbers out of a frame or a sparse container. What is lazy stays so."""
    if is_sparse_table(data):
        return SparseRows(data, name).whole()
    if is_scipy_sparse(data):
        return data.toarray()
    if (frame := as_frame(data)) is not None:
        return frame_values(frame, name)
    if is_instance(data, "dask.dataframe", "Series"):
        return _unpacked(data.to_frame(), name)[:, 0]
    if is_dask_frame(data):
        from sharpel_gpu._input.dask_frame import DaskFrame

        return DaskFrame(data, name).values
    if is_dask_array(data) and is_scipy_sparse(data._meta):
        meta = np.empty((0,) * data.ndim, data.dtype)
        return data.map_blocks(operator.methodcaller("toarray"), meta=meta)
    return data


def as_real_array(data: Any, name: str) -> Array:
    """Return `data` as a dense array of real numbers, in its own library if it has one."""
    data = _unpacked(data, name)
    kind = type(data._meta if is_dask_array(data) else data)
    if "sparse" in kind.__module__ or "sparse" in str(getattr(data, "layout", "")):
        raise TypeError(f"{name} is sparse, but not SciPy's. Convert it to that, or make it dense.")
    if issubclass(kind, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, whose mask would be lost. Pass {name}.filled(np.nan) to "
            'RobustPCA or SharpElPCA(missing="impute"), or drop the masked rows.'
        )
    if is_instance(data, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a lazy frame. Call .collect() first.")
    if array_api_compat.is_torch_array(data):
        data = data.detach()
        data = data.float() if str(data.dtype) == "torch.bfloat16" else data  # NumPy has none.
    elif isinstance(data, np.ndarray | np.generic) or not array_api_compat.is_array_api_obj(data):
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise ValueError(f"{name} must have rows of equal length: {error}") from error
    if isinstance(data, np.ndarray) and data.dtype == object:
        data = from_objects(data, name)

    xp = np if isinstance(data.dtype, np.dtype) else namespace(data)
    if xp is np and data.dtype.kind not in "biufc":
        what = "text" if data.dtype.kind in "SUT" else f"{data.dtype} values"
        raise TypeError(f"{name} holds {what}, not numbers. Convert it to real numbers first.")
    if xp.isdtype(data.dtype, "complex floating"):
        raise complex_error(name)
    return data


def result_dtype(data: Array, like: Array) -> DType:
    """Return the dtype, in the library of `like`, that results for `data` have."""
    own = np if isinstance(data.dtype, np.dtype) else namespace(data)
    narrow = own.isdtype(data.dtype, "real floating") and own.finfo(data.dtype).bits <= 32
    return namespace(like).float32 if narrow else widest_float(like)
