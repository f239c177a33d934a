"""Check what users pass in, before any long work. Some wording follows scikit-learn's contract."""

import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any

import array_api_compat
import numpy as np

from sharpel_gpu._execution.devices import beside, check_device
from sharpel_gpu._execution.table import Arrays, Block, Table, column_norms
from sharpel_gpu._support.arrays import Array, DType, move, namespace, to_numpy, widest_float
from sharpel_gpu._support.messages import listed

# Sums of residuals reach a few times the sum of the data.
_SUM_HEADROOM = 8


def is_dask(data: object) -> bool:
    """Say whether `data` is a Dask array, without importing Dask."""
    return bool(array_api_compat.is_dask_array(data))


def _is_instance(data: object, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name, ()))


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
    kind = type(data._meta if is_dask(data) else data)
    if "sparse" in kind.__module__ or "sparse" in str(getattr(data, "layout", "")):
        raise TypeError(f"{name} is sparse, but SharpEl needs dense data. Call .toarray() first.")
    if issubclass(kind, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, whose mask would be lost. Pass {name}.filled(np.nan) to "
            'SharpElPCA(missing="impute"), or drop the masked rows.'
        )
    if _is_instance(data, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a lazy frame. Call .collect() first.")
    if _is_instance(data, "pandas", "DataFrame") or _is_instance(data, "polars", "DataFrame"):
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


def as_matrix(data: Any, name: str = "X") -> Array:
    """Return `data` as a real, two-dimensional array with at least one cell."""
    data = as_real_array(data, name)
    if data.ndim == 1 and name == "components":
        raise ValueError("components must be two-dimensional. For one vector, pass [vector].")
    if data.ndim != 2:
        raise ValueError(
            f"{name} must be two-dimensional, with one row for each sample, but has shape "
            f"{tuple(data.shape)}. Reshape your data: (-1, 1) for one column, (1, -1) for one row."
        )
    if is_dask(data):
        from sharpel_gpu._input.dask import with_whole_rows

        data = with_whole_rows(data)
    for extent, what in zip(data.shape, ("sample", "feature"), strict=True):
        if extent == 0:
            raise ValueError(
                f"{name} is empty: it has 0 {what}(s) (shape={tuple(data.shape)}) while a minimum "
                "of 1 is required."
            )
    return data


def result_dtype(data: Array, like: Array) -> DType:
    """Return the dtype, in the library of `like`, that results for `data` have."""
    own = np if isinstance(data.dtype, np.dtype) else namespace(data)
    narrow = own.isdtype(data.dtype, "real floating") and own.finfo(data.dtype).bits <= 32
    return namespace(like).float32 if narrow else widest_float(like)


def check_weights(weights: Array, name: str) -> None:
    """Refuse negative, infinite and NaN weights."""
    xp = namespace(weights)
    if not bool(xp.all(xp.isfinite(weights) & (weights >= 0))):
        raise ValueError(f"{name} must be finite and not negative. Use 0 to leave a value out.")


def as_row_weights(sample_weight: Any, data: Array) -> Array | None:
    """Return checked weights of shape (n,), in the widest float and beside `data`."""
    if sample_weight is None:
        return None
    weights = as_real_array(sample_weight, "sample_weight")
    if is_dask(weights) and not is_dask(data):
        weights = weights.compute()
    elif is_dask(weights) and math.isnan(weights.size):
        weights = weights.copy().compute_chunk_sizes()
    if tuple(weights.shape) != (data.shape[0],):
        raise ValueError(
            f"sample_weight has shape {tuple(weights.shape)}, but X has {data.shape[0]} rows. "
            "Give one weight for each row."
        )
    with beside(weights):
        weights = namespace(weights).astype(weights, widest_float(weights))
        check_weights(weights, "sample_weight")
        if not 0 < float(namespace(weights).sum(weights)) < math.inf:
            raise ValueError(
                "The sum of sample_weight must be above zero, and finite. Give at least one row "
                "a non-zero weight, and scale huge weights down."
            )
    return weights if is_dask(data) else move(weights, data, widest_float(data))


def column_labels(positions: Sequence[int], names: Sequence[str] | None) -> str:
    """Name some columns for a message: by their names if they have any, else by number."""
    return listed([position if names is None else str(names[position]) for position in positions])


def check_cells(
    rows: Array, name: str, *, allow_nan: bool = False, names: Sequence[str] | None = None
) -> bool:
    """Refuse infinity, and NaN unless allowed, naming the first. Say whether there is a NaN."""
    xp = namespace(rows)
    if not xp.isdtype(rows.dtype, "real floating") or bool(xp.all(xp.isfinite(rows))):
        return False
    bad = xp.reshape(xp.isinf(rows) if allow_nan else ~xp.isfinite(rows), (-1,))
    if not bool(xp.any(bad)):
        return True
    row, column = divmod(int(xp.argmax(xp.astype(bad, xp.int8))), rows.shape[1])
    where = f"row {row}, column {column_labels([column], names)} (counting from 0)"
    raise _bad_cell_error(name, where, is_nan=bool(xp.isnan(rows[row, column])))


def _bad_cell_error(name: str, where: str, *, is_nan: bool) -> ValueError:
    if not is_nan:
        return ValueError(f"{name} contains infinity, first at {where}. Drop or replace it.")
    remedy = ', or use SharpElPCA(missing="impute")' if name == "X" else ""
    return ValueError(f"{name} contains NaN, first at {where}. Drop or fill such cells{remedy}.")


def _count_bad_cells(block: Block) -> Arrays:
    xp = namespace(block.columns)
    tests = xp.isnan, xp.isinf
    return tuple(xp.sum(xp.astype(test(block.columns), xp.int64), axis=1) for test in tests)


def checked_norms(table: Table, data: Array, names: Sequence[str] | None = None) -> Array:
    """Return the L1 norms of the columns. They are finite only if every cell is, so check that."""
    norms = column_norms(table)
    xp = namespace(norms)
    if float(xp.sum(norms)) < float(xp.finfo(norms.dtype).max) / _SUM_HEADROOM:
        return norms
    if is_dask(data):
        for is_nan, counts in zip((True, False), table.sum(_count_bad_cells), strict=True):
            if columns := np.flatnonzero(to_numpy(counts))[:1].tolist():
                raise _bad_cell_error("X", f"column {columns[0]} (counting from 0)", is_nan=is_nan)
    else:
        check_cells(data, "X", names=names)
    raise ValueError(
        "X is so large that the sum of its cells overflows. Divide it by a constant, which "
        "leaves the components as they are."
    )


def is_number(value: object, kind: type = numbers.Real) -> bool:
    """Say whether `value` is a number of that kind; True and False are not."""
    return isinstance(value, kind) and not isinstance(value, bool)


def check_choice(name: str, value: object, choices: Sequence[str | None]) -> None:
    """Refuse a value that is not among `choices`."""
    if not ((value is None or isinstance(value, str)) and value in choices):
        raise ValueError(f"{name} must be one of {listed(choices)}, not {value!r}.")


def check_flags(**flags: object) -> None:
    """Refuse anything but True and False: "no" would count as true."""
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_penalty(penalty: Any) -> None:
    """Refuse a penalty that is not a finite number from zero up."""
    if not (is_number(penalty) and 0 <= penalty < math.inf):
        raise ValueError(f"penalty must be a finite number, 0 or more, not {penalty!r}.")


def check_placement(device: Any, n_threads: Any) -> None:
    """Check the two options that say where to compute."""
    check_device(device)
    if not (n_threads is None or (is_number(n_threads, numbers.Integral) and n_threads >= 1)):
        raise ValueError(f"n_threads must be 1 or more, or None for all cores, not {n_threads!r}.")
