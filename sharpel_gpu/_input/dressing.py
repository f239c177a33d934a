"""Put repaired values back into the frame that they came from, changing as little as can be."""

import sys
from typing import Any

import numpy as np

from sharpel_gpu._input.frames import as_frame, frame_values, is_arrow, is_pandas, labels_of

# From here on, float64 skips whole numbers.
_EXACT_INTEGERS = 2**53


def survey(values: np.ndarray, given: Any) -> np.ndarray:
    """Return which columns `values` change, and which are too large for floats; shape (2, m)."""
    old = frame_values(as_frame(given), "X").astype(values.dtype, copy=False)
    return np.stack([(values != old).any(axis=0), (np.abs(old) >= _EXACT_INTEGERS).any(axis=0)])


def frame_like(values: np.ndarray, given: Any, surveyed: np.ndarray | None = None) -> Any:
    """Put (n, m) values in a table of the library, columns and index of `given`.

    A column keeps its dtype if it is unchanged, or of floats, or of integers that floats cannot
    hold; any other becomes one of floats. `surveyed` is for a table of which this is only a part.
    """
    frame = as_frame(given)
    if is_pandas(given) and all(dtype == values.dtype for dtype in given.dtypes):
        return sys.modules["pandas"].DataFrame(values, given.index, given.columns)
    is_changed, is_large = survey(values, given) if surveyed is None else surveyed
    columns = _columns_of(frame)
    rewritten = _pandas_column if is_pandas(frame) else _polars_column
    for j in np.flatnonzero(is_changed):
        columns[j] = rewritten(columns[j], values[:, j], is_large[j])
    if is_arrow(given):
        arrays = [sys.modules["pyarrow"].array(column) for column in columns]
        return type(given).from_arrays(arrays, labels_of(frame))
    return _assembled(columns, frame)


def _integers(column: np.ndarray, dtype: Any) -> np.ndarray:
    limits = np.iinfo(dtype)
    return np.clip(np.round(column), limits.min, np.nextafter(float(limits.max), 0)).astype(dtype)


def _pandas_column(old: Any, new: np.ndarray, is_large: bool) -> Any:
    pandas = sys.modules["pandas"]
    if old.dtype.kind in "iu" and is_large:
        rows = np.flatnonzero(old.to_numpy(float, na_value=np.nan) != new)
        cells = old.array.copy()
        cells[rows] = _integers(new[rows], f"{old.dtype.kind}8")
        return pandas.Series(cells)
    return pandas.Series(new).astype(old.dtype if old.dtype.kind == "f" else new.dtype)


def _polars_column(old: Any, new: np.ndarray, is_large: bool) -> Any:
    polars = sys.modules["polars"]
    if old.dtype.is_integer() and is_large:
        rows = np.flatnonzero(old.cast(polars.Float64).to_numpy() != new)
        whole = _integers(new[rows], "u8" if old.dtype.is_unsigned_integer() else "i8")
        return old.clone().scatter(rows, polars.Series(whole).cast(old.dtype))
    column = polars.Series(old.name, new)
    return column.cast(old.dtype) if old.dtype.is_float() else column


def _columns_of(frame: Any) -> list[Any]:
    if is_pandas(frame):
        return [column for _, column in frame.reset_index(drop=True).items()]
    return list(frame.get_columns())


def _assembled(columns: list[Any], like: Any) -> Any:
    if not is_pandas(like):
        return sys.modules["polars"].DataFrame(columns)
    frame = sys.modules["pandas"].DataFrame(dict(enumerate(columns)))
    frame.index, frame.columns = like.index, like.columns
    return frame


def measured_columns(data: Any) -> list[int] | None:
    """Return where a pandas or Polars frame has numbers, if it also has other columns."""
    if as_frame(data) is not data:
        return None
    numeric = [j for j, column in enumerate(_columns_of(data)) if _is_measured(column)]
    if data.shape[1] and not numeric:
        raise TypeError("X has no column of numbers. Convert some, as with pandas.to_numeric.")
    return None if len(numeric) == data.shape[1] else numeric


def _is_measured(column: Any) -> bool:
    if hasattr(column.dtype, "is_numeric"):  # Polars
        return bool(column.dtype.is_numeric())
    if column.dtype.kind != "O" or str(column.dtype) == "category":
        return column.dtype.kind in "iufc"
    held = sys.modules["pandas"].api.types.infer_dtype(column, skipna=True)
    return held in ("integer", "floating", "mixed-integer-float", "decimal")


def some_columns(frame: Any, positions: list[int]) -> Any:
    """Return some columns of a pandas or Polars frame."""
    if as_frame(frame) is not frame:
        raise TypeError("The fit had columns other than numbers, so X must be a data frame too.")
    return frame.iloc[:, positions] if is_pandas(frame) else frame[:, positions]


def with_columns(frame: Any, positions: list[int], new: Any) -> Any:
    """Return a copy of a frame, with the columns of `new` at these positions."""
    columns = _columns_of(frame)
    for position, column in zip(positions, _columns_of(new), strict=True):
        columns[position] = column
    return _assembled(columns, frame)
