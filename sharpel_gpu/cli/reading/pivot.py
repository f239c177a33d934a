"""Spread a long table, which has a row for each measurement, and point out one that looks so."""

import re
import warnings
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sharpel_gpu._execution.memory import BYTES_PER_CELL
from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli import memory
from sharpel_gpu.cli.reading.options import ColumnFinder, ReadOptions
from sharpel_gpu.cli.reading.roles import as_argument, column_names, model_positions
from sharpel_gpu.cli.reading.table import NamedTable
from sharpel_gpu.cli.wording import cell_at, named

_MOST_LONG_COLUMNS, _MOST_LONG_ROWS = 12, 200_000
_SAMPLE = re.compile(r"sample|subject|patient|site|station|well|date|time|^id$", re.IGNORECASE)
_VARIABLE = re.compile(
    r"assay|variable|analyte|param|gene|protein|feature|metabolite|compound|element|target|marker"
    r"|sensor|channel|metric|measure|indicator|wave|^(name|key)$",
    re.IGNORECASE,
)
_VALUE = re.compile(r"value|result|npx|conc|intensity|abundance|reading|^c[tq]$", re.IGNORECASE)


def _coded(cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a code for each cell, in the order of first appearance, and each code's first row."""
    codes, _ = pd.factorize(cells if isinstance(cells, np.ndarray) else cells.to_pandas())
    return codes, np.unique(codes, return_index=True)[1]


def _follows(codes: np.ndarray, key: tuple[np.ndarray, np.ndarray]) -> bool:
    """Return whether the rows that share a key also share a code."""
    return bool((codes == codes[key[1]][key[0]]).all())


def pivoted(table: NamedTable, keys: list[str], options: ReadOptions) -> NamedTable:
    """Spread a table's one column: a row for each label of one key, a column for the other's."""
    numbers = np.asarray(table.row_numbers)
    is_below = np.zeros(len(numbers), bool) if table.is_below is None else table.is_below[:, 0]
    for key in keys:
        if (blank := table.labels[key].index("").as_py()) >= 0:
            raise ValueError(
                f"{cell_at(numbers[blank], key)} is empty, so --pivot has no place for that row. "
                f"Fill it in, or leave it out with --skip-rows {numbers[blank]}."
            )
    samples, variables = (_coded(table.labels[key]) for key in keys)
    shape = len(samples[1]), len(variables[1])
    what = f"--pivot, which gives {shape[0]:,} rows and {shape[1]:,} columns,"
    memory.require_memory(shape[0] * shape[1] * BYTES_PER_CELL, memory.available_memory(), what)
    _refuse_repeats(table, keys, samples[0] * shape[1] + variables[0])
    sources = np.full(shape, -1)
    sources[samples[0], variables[0]] = np.arange(len(numbers))

    written = table.labels[keys[1]].take(variables[1]).to_pylist()
    columns = column_names(written)
    has_value = np.append(~np.isnan(table.values[:, 0]) | is_below, False)
    kept = _chosen(written, has_value[sources].any(axis=0), options)
    sources = sources[:, kept]
    # What is the same in all rows of a sample, such as its group, still labels it.
    labels = {
        name: cells.take(samples[1])
        for name, cells in ({keys[0]: table.labels[keys[0]]} | table.labels).items()
        if _follows(_coded(cells)[0], samples)
    }
    for flag, name in [("--color", table.color), ("--groups", table.groups)]:
        if name is not None and name not in labels:
            raise ValueError(f"{flag}: {quoted(name)} differs among the rows of one {keys[0]}.")
    spread = NamedTable(
        table.source,
        np.append(table.values[:, 0], np.nan)[sources],
        [columns[j] for j in kept],
        numbers[samples[1]],
        labels,
        set_aside={name: why for name, why in table.set_aside.items() if name != keys[1]},
        n_empty=int((~has_value[sources]).sum()),
        notes=[*table.notes, f"with a column for each {quoted(keys[1])}"],
        color=table.color,
        groups=table.groups,
        is_below=np.append(is_below, False)[sources] if is_below.any() else None,
        origins=np.repeat(table.origins, len(kept)),
        pivot=[*keys, *table.columns],
        cell_rows=np.append(numbers, 0)[sources],
    )
    if options.refuse_gaps and spread.n_empty:
        row, column = np.argwhere(~has_value[sources])[0]
        raise ValueError(
            f"{quoted(spread.row_labels([row])[0])} has no value for "
            f"{quoted(spread.columns[column])}. Add one, or use --missing impute."
        )
    return spread.without_empty_rows(keys[0])


def _refuse_repeats(table: NamedTable, keys: list[str], pairs: np.ndarray) -> None:
    codes, firsts = _coded(pairs)
    if len(firsts) == len(pairs):
        return
    later = int(np.argmax(firsts[codes] != np.arange(len(pairs))))
    rows = [table.row_numbers[row] for row in (firsts[codes[later]], later)]
    pair = " and ".join(f"{key} {quoted(table.labels[key][later].as_py())}" for key in keys)
    raise ValueError(
        f"--pivot needs one value for each pair, but {pair} are repeated, in rows {rows[0]} and "
        f"{rows[1]} ({len(pairs) - len(firsts):,} repeats in all). Give replicates names of their "
        f"own, or leave one out with --skip-rows {rows[1]}."
    )


def _chosen(written: list[str], has_values: np.ndarray, options: ReadOptions) -> list[int]:
    """Return the new columns that the model, or --columns and --exclude, ask for."""
    if options.model_columns:
        found = model_positions(written, options.model_columns, "variable")
        return found or list(range(len(written)))
    finder = ColumnFinder(column_names(written))
    excluded = set(finder.select("--exclude", options.exclude))
    wanted = finder.select("--columns", options.columns) or range(len(written))
    kept = [j for j in wanted if j not in excluded]
    if empty := [written[j] for j in kept if not has_values[j]]:
        warnings.warn(f"Left out {named('variable', empty)}, with no numbers.", stacklevel=1)
    if len(empty) == len(kept):
        raise ValueError("No column is left to analyse. Check --columns, --exclude and --pivot.")
    return [j for j in kept if has_values[j]]


def caution_if_long(table: NamedTable) -> bool:
    """Warn if two columns name each row between them, and one holds its value. Say if they do."""
    if not table.labels or len(table.columns) > _MOST_LONG_COLUMNS or table.n_rows < 6:
        return False
    values = table.values[:_MOST_LONG_ROWS]
    cells: dict[str, np.ndarray | pa.ChunkedArray] = {
        name: table.labels[name][:_MOST_LONG_ROWS]
        for name in table.set_aside  # in the file's order
        if name in table.labels
    }
    labels = list(cells)[:_MOST_LONG_COLUMNS]
    cells |= dict(zip(table.columns, values.T, strict=True))
    coded = {name: _coded(cells[name]) for name in [*labels, *table.columns]}
    # Numbers may be a key too, such as wavelengths, but only if their name says so.
    keys = labels + [n for n in table.columns if _SAMPLE.search(n) or _VARIABLE.search(n)]
    pairs = [pair[::step] for pair in combinations(keys, 2) for step in (1, -1)]
    pairs.sort(key=lambda p: -bool(_SAMPLE.search(p[0])) - bool(_VARIABLE.search(p[1])))
    for rows, columns in pairs:
        height, width = len(coded[rows][1]), len(coded[columns][1])
        if (
            min(height, width) < 2
            or not 0.5 * height * width <= len(values) <= 1.1 * height * width
        ):
            continue
        if len(np.unique(coded[rows][0] * width + coded[columns][0])) < 0.9 * len(values):
            continue
        # The others describe a sample or a variable, as its detection limit does.
        measured = [
            name
            for name in table.columns
            if not any(_follows(coded[name][0], coded[key]) for key in (rows, columns))
        ]
        if len(measured) > 1 and _VARIABLE.search(columns):
            measured = [name for name in measured if _VALUE.search(name)][:1]
        if len(measured) == 1:
            warnings.warn(
                f"The table looks long, with a row for each {quoted(rows)} and {quoted(columns)}. "
                f"To analyse it with a column for each {quoted(columns)}, add --pivot "
                f"{as_argument(','.join([rows, columns, *measured]))}.",
                stacklevel=1,
            )
            return True
    return False
