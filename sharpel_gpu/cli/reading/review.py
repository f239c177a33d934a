"""Look over a table in memory for rows and columns that are not measurements."""

import re
import warnings
from dataclasses import replace

import numpy as np

from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.reading.roles import as_argument
from sharpel_gpu.cli.reading.table import Table

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|合计|合計|итого):?", re.IGNORECASE
)


def without_totals(table: Table) -> Table:
    """Drop a last row that is both called a total and is one; point out one that is either."""
    values = table.values
    if not isinstance(values, np.ndarray) or table.n_rows < 3:
        return table
    last, number = values[-1], table.row_numbers[-1]
    is_called = any(_SUMMARY.fullmatch(cells[-1].as_py()) for cells in table.labels.values())
    filled = ~np.isnan(last)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.sum(values[:-1], axis=0, where=~np.isnan(values[:-1]))
        adds_up = last[filled].any() and np.allclose(last[filled], sums[filled], 1e-3, 0)
    if is_called and adds_up:
        warnings.warn(
            f"Row {number} holds the totals of the others and was left out.", stacklevel=1
        )
        return replace(
            table,
            values=values[:-1],
            row_numbers=table.row_numbers[:-1],
            labels={name: cells[:-1] for name, cells in table.labels.items()},
            weights=None if table.weights is None else table.weights[:-1],
            n_empty=table.n_empty - int((~filled).sum()),
        )
    if is_called or (adds_up and table.n_rows > 3):
        warnings.warn(
            f"Row {number} looks like a summary of the others, but was analysed with them. Leave "
            f"it out with --skip-rows {number}.",
            stacklevel=1,
        )
    return table


def caution_about_counter(table: Table) -> None:
    """Point out a first column that goes up by one from each row to the next."""
    first = table.values[:1000][:, 0]
    if len(first) >= 8 and (first[1:] == first[:-1] + 1).all():
        name = table.columns[0]
        warnings.warn(
            f"Column {quoted(name)} counts the rows, but was analysed. If it only names them, add "
            f"--label {as_argument(name)}.",
            stacklevel=1,
        )
