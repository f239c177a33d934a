"""Check and read pandas, Polars and Arrow tables, by their dtypes."""

import sys
from typing import Any

import numpy as np

from sharpel_gpu._input.objects import from_objects, is_instance, telling_text
from sharpel_gpu._support.errors import warn
from sharpel_gpu._support.messages import column_labels, quoted

# Polars types that NumPy has no match for.
_POLARS_AS_FLOATS = ("Decimal", "Null", "Int128", "UInt128")


def is_pandas(data: object) -> bool:
    """Say whether `data` is a pandas frame."""
    return is_instance(data, "pandas", "DataFrame")


def is_arrow(data: object) -> bool:
    """Say whether `data` is an Arrow table or batch."""
    return is_instance(data, "pyarrow", "Table") or is_instance(data, "pyarrow", "RecordBatch")


def as_frame(data: Any) -> Any:
    """Return a pandas or Polars frame as it is, an Arrow table as a pandas frame, and else None."""
    if is_arrow(data):
        import pandas as pd

        # Under such a name pandas stores its row numbers, which are not data.
        kept = [j for j, name in enumerate(data.schema.names) if not name.startswith("__index_lev")]
        return data.select(kept).to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    return data if is_pandas(data) or is_instance(data, "polars", "DataFrame") else None


def labels_of(frame: Any) -> list[str]:
    """Return the labels of the columns as text, in which 1100 and 1100.0 are alike."""
    return [
        f"{float(str(label)):.12g}" if isinstance(label, float | np.floating) else str(label)
        for label in (frame.columns.to_numpy() if is_pandas(frame) else frame.columns)
    ]


def telling_labels(labels: list[str] | None) -> list[str] | None:
    """Return the labels, unless they are only the positions that pandas gives by default."""
    return None if labels is None or labels == list(map(str, range(len(labels)))) else labels


def check_labels(labels: list[str], fitted: list[str]) -> None:
    """Refuse the fitted columns in another order, and warn of other columns."""
    if labels == fitted:
        return
    j = next(j for j, label in enumerate(labels) if label != fitted[j])
    change = f"column {j} (counting from 0) is {quoted(labels[j])}, not {quoted(fitted[j])}"
    if sorted(labels) == sorted(fitted):
        raise ValueError(
            f"The columns of X must be in the same order as they were in fit, but {change}. "
            "Put them in that order."
        )
    if telling_labels(labels) and telling_labels(fitted):
        warn(f"X has other columns than it had in fit: {change}. They are taken by position.")


def _needs_arrow_cast(dtype: Any) -> bool:
    return hasattr(dtype, "pyarrow_dtype") and str(dtype).startswith(("decimal", "null"))


def _may_hold_numbers(dtype: Any) -> bool:
    if hasattr(dtype, "is_numeric"):  # Polars
        return dtype.is_numeric() or str(dtype).startswith(("Boolean", *_POLARS_AS_FLOATS))
    return dtype.kind in "biufc" or str(dtype) == "object" or _needs_arrow_cast(dtype)


def check_dtypes(frame: Any, name: str) -> None:
    """Refuse columns of other things than real numbers. NumPy would take dates and categories."""
    dtypes = list(frame.dtypes)
    if unfit := [j for j, dtype in enumerate(dtypes) if not _may_hold_numbers(dtype)]:
        names = telling_labels(labels_of(frame))
        raise TypeError(
            f"{name} has columns that are not numbers: {column_labels(unfit, names)}."
            f"{_text_among(frame, unfit, names)} Convert or drop them."
        )
    if any(getattr(dtype, "kind", "") == "c" for dtype in dtypes):
        raise complex_error(name)


def complex_error(name: str) -> ValueError:
    """Return the refusal of complex numbers, whose first words are scikit-learn's contract."""
    return ValueError(f"Complex data not supported: pass the real part or the size of {name}.")


def _text_among(frame: Any, columns: list[int], names: list[str] | None) -> str:
    for j in columns:
        column = frame.iloc[:, j] if is_pandas(frame) else frame.to_series(j)
        is_text = any(word in str(column.dtype).lower() for word in ("str", "categor", "enum"))
        if is_text and (text := telling_text(column.to_numpy())):
            place = f"row {text[0]}, column {column_labels([j], names)} (counting from 0)"
            return f" There is text, such as {text[1]}, at {place}."
    return ""


def float_dtype(frame: Any) -> type:
    """Return float32 if all columns of a pandas frame are some kind of that, and else float64."""
    plain = (getattr(each, "numpy_dtype", getattr(each, "subtype", each)) for each in frame.dtypes)
    return np.float32 if all(dtype == np.float32 for dtype in plain) else np.float64


def column_values(frame: Any, j: int, name: str, first_row: int = 0) -> np.ndarray:
    """Return one column of a checked pandas frame in float64, with NaN in its gaps."""
    column = frame.iloc[:, j]
    if _needs_arrow_cast(column.dtype):
        floats = sys.modules["pyarrow"].array(column.array).cast("float64", safe=False)
        return np.asarray(floats.to_numpy(zero_copy_only=False))
    if column.dtype.kind != "O":
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))

    def place(row: int) -> str:
        names = telling_labels(labels_of(frame))
        return f"row {first_row + row}, column {column_labels([j], names)}"

    return from_objects(column.to_numpy(object, na_value=np.nan), name, place)


def frame_values(frame: Any, name: str, first_row: int = 0) -> np.ndarray:
    """Return the cells of a pandas or Polars frame, with NaN in its gaps."""
    check_dtypes(frame, name)
    if not is_pandas(frame):
        casts = {
            column: sys.modules["polars"].Float64
            for column, dtype in frame.schema.items()
            if str(dtype).startswith(_POLARS_AS_FLOATS)
        }
        return np.asarray((frame.cast(casts) if casts else frame).to_numpy())
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return np.asarray(frame.to_numpy(float_dtype(frame), na_value=np.nan))
    values = np.empty(frame.shape, order="F")
    for j in range(frame.shape[1]):
        values[:, j] = column_values(frame, j, name, first_row)
    return values
