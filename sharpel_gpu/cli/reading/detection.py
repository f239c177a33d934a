"""Give a number to the cells that lie below a detection limit, and take logarithms."""

import warnings
from dataclasses import replace

import numpy as np

from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.roles import as_argument
from sharpel_gpu.cli.reading.table import NamedTable
from sharpel_gpu.cli.wording import counted, named, plain_number

# The customary substitute in the analysis of compositions.
_SHARE_OF_LIMIT = 0.65


def least_values(table: NamedTable) -> np.ndarray:
    """Return the least measured value above zero in each column, (m,); infinity if it has none."""
    values = np.asarray(table.values)
    is_measured = values > 0 if table.is_below is None else (values > 0) & ~table.is_below
    return np.min(values, axis=0, where=is_measured, initial=np.inf).astype(float)


def with_substitutes(table: NamedTable, options: ReadOptions) -> NamedTable:
    """Put a share of its limit in each cell below one. With --log, a zero is such a cell."""
    if not isinstance(table.values, np.ndarray):
        return table
    table = replace(table, least=least_values(table))
    if options.log:
        _refuse_negatives(table)
    elif table.is_below is None:
        return table
    values = np.array(table.values, dtype=float)
    is_written = np.zeros(values.shape, bool) if table.is_below is None else table.is_below
    is_zero = (values == 0) & options.log
    is_open = is_zero | (is_written & np.isnan(values))
    if is_open.any():
        np.copyto(values, _open_limits(table, options), where=is_open)
    is_below = is_written | is_zero
    values[is_below] *= _SHARE_OF_LIMIT
    if is_written.any():
        least = " Where none is given, the column's least value is the limit."
        warnings.warn(
            f"Counted {_cells_in(table, is_written, 'cell')} below a detection limit as "
            f"{_SHARE_OF_LIMIT} of that limit.{least if (is_written & is_open).any() else ''}",
            stacklevel=1,
        )
    if is_zero.any():
        warnings.warn(
            f'Zero has no logarithm, so {_cells_in(table, is_zero, "zero")} counted as "not '
            f"detected\": {_SHARE_OF_LIMIT} of the column's least value above zero. If a zero "
            "means missing, add --na 0.",
            stacklevel=1,
        )
    return replace(table, values=values, is_below=is_below if is_below.any() else None)


def logarithms(table: NamedTable) -> NamedTable:
    """Return the table of natural logarithms, after `with_substitutes` has made its own copy."""
    values = np.asarray(table.values)
    notes = [*table.notes, "as natural logarithms"]
    return replace(table, values=np.log(values, out=values), is_log=True, notes=notes)


def _open_limits(table: NamedTable, options: ReadOptions) -> np.ndarray:
    """Return each column's limit for the cells that give none, (m,)."""
    assert table.least is not None
    # The fit's own, so that a new row's scores do not depend on the rows that come with it.
    earlier = np.array(options.earlier.least, dtype=float)
    least = table.least
    if earlier.shape == least.shape:
        least = np.where(np.isnan(earlier), least, earlier)
    if np.isinf(least).all():
        raise ValueError(f"{table.source} has no value above zero to take for a detection limit.")
    return np.where(np.isinf(least), least.min(), least)


def _cells_in(table: NamedTable, mask: np.ndarray, noun: str) -> str:
    names = [table.columns[j] for j in np.flatnonzero(mask.any(axis=0))]
    return f"{counted(int(mask.sum()), noun)} of {named('column', names)}"


def _refuse_negatives(table: NamedTable) -> None:
    is_negative = np.asarray(table.values) < 0
    if not is_negative.any():
        return
    row, column = np.unravel_index([is_negative.argmax()], is_negative.shape)
    (number,), _ = table.places(row, column)
    name, value = table.columns[column[0]], plain_number(table.values[row, column].item())
    aside = f"--skip-rows {number}" if table.is_transposed else f"--exclude {as_argument(name)}"
    raise ValueError(
        f"--log needs numbers from 0 up, but {quoted(name)} is {value} in row {number}. If that "
        f"means missing, add --na={value}; otherwise add {aside}, or leave out --log."
    )
