"""Turn frames, lists and tensors into real arrays. Some wording is scikit-learn's contract."""

import sys
from typing import Any

import array_api_compat
import numpy as np
from array_api_compat import is_dask_array

from sharpel_gpu._support.arrays import Array, DType, namespace, widest_float
from sharpel_gpu._support.messages import listed


def _is_instance(data: object, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name, ()))


def is_frame(data: object) -> bool:
    """Say whether `data` is a pandas or Polars data frame, without importing either."""
    return _is_instance(data, "pandas", "DataFrame") or _is_instance(data, "polars", "DataFrame")


def frame_like(values: np.ndarray, frame: Any) -> Any:
    """Put (n, m) values in a frame of the library, columns and index of `frame`."""
    if _is_instance(frame, "pandas", "DataFrame"):
        return sys.modules["pandas"].DataFrame(values, frame.index, frame.columns)
    return sys.modules["polars"].DataFrame(values, frame.columns, orient="row")


def _frame_values(frame: Any, name: str) -> np.ndarray:
    """Read a data frame. Asked for an array, it would turn dates and categories into numbers."""
    is_pandas = _is_instance(frame, "pandas", "DataFrame")
    unfit = [
        column
        for column, dtype in zip(frame.columns, frame.dtypes, strict=True)
        if not (
            dtype.kind in "biufc" or str(dtype) == "object"
            if is_pandas
            else dtype.is_numeric() or str(dtype) == "Boolean"
        )
    ]
    if unfit:
        raise TypeError(f"{name} has columns that are not numbers: {listed(unfit)}. Drop them.")
    if is_pandas and all(dtype.kind in "biuf" for dtype in frame.dtypes):
        narrow = all(str(dtype).lower() == "float32" for dtype in frame.dtypes)
        return np.asarray(frame.to_numpy(np.float32 if narrow else np.float64, na_value=np.nan))
    return np.asarray(frame.to_numpy(na_value=np.nan) if is_pandas else frame.to_numpy())


def _from_objects(data: np.ndarray, name: str) -> np.ndarray:
    text = next((cell for cell in data.flat if isinstance(cell, str | bytes)), None)
    if text is not None:
        raise TypeError(f"{name} holds text, such as {text!r}. Convert it to numbers, or drop it.")
    unreal = (np.datetime64, np.timedelta64, np.complexfloating)  # NumPy would convert these.
    if (other := next((cell for cell in data.flat if isinstance(cell, unreal)), None)) is not None:
        raise TypeError(f"{name} must hold real numbers only, not {other!r}. Convert or drop it.")
    try:
        return data.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers only: {error}") from error


def as_real_array(data: Any, name: str) -> Array:
    """Return `data` as a dense array of real numbers, in its own library if it has one."""
    kind = type(data._meta if is_dask_array(data) else data)
    if "sparse" in kind.__module__ or "sparse" in str(getattr(data, "layout", "")):
        raise TypeError(f"{name} is sparse, but SharpEl needs dense data. Call .toarray() first.")
    if issubclass(kind, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, whose mask would be lost. Pass {name}.filled(np.nan) to "
            'RobustPCA or SharpElPCA(missing="impute"), or drop the masked rows.'
        )
    if _is_instance(data, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a lazy frame. Call .collect() first.")
    if is_frame(data):
        data = _frame_values(data, name)
    elif array_api_compat.is_torch_array(data):
        data = data.detach()
        data = data.float() if str(data.dtype) == "torch.bfloat16" else data  # NumPy has none.
    elif isinstance(data, np.ndarray | np.generic) or not array_api_compat.is_array_api_obj(data):
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise ValueError(f"{name} must have rows of equal length: {error}") from error
    if isinstance(data, np.ndarray) and data.dtype == object:
        data = _from_objects(data, name)

    xp = np if isinstance(data.dtype, np.dtype) else namespace(data)
    if xp is np and data.dtype.kind not in "biufc":
        what = "text" if data.dtype.kind in "SUT" else f"{data.dtype} values"
        raise TypeError(f"{name} holds {what}, not numbers. Convert it to real numbers first.")
    if xp.isdtype(data.dtype, "complex floating"):
        raise ValueError(f"Complex data not supported: pass the real part or the size of {name}.")
    return data


def result_dtype(data: Array, like: Array) -> DType:
    """Return the dtype, in the library of `like`, that results for `data` have."""
    own = np if isinstance(data.dtype, np.dtype) else namespace(data)
    narrow = own.isdtype(data.dtype, "real floating") and own.finfo(data.dtype).bits <= 32
    return namespace(like).float32 if narrow else widest_float(like)
