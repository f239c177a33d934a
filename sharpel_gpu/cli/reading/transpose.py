"""Turn a table whose samples are columns. The reading flags speak of the file as it is saved."""

import warnings

import numpy as np
import pyarrow as pa

from sharpel_gpu.cli.reading import review
from sharpel_gpu.cli.reading.options import ColumnFinder, ReadOptions, distinct
from sharpel_gpu.cli.reading.roles import LABEL, column_names, model_positions, with_flag
from sharpel_gpu.cli.reading.table import NamedTable, Sheet
from sharpel_gpu.cli.wording import named, plain_number


def transposed(table: NamedTable, sheet: Sheet, options: ReadOptions) -> NamedTable:
    """Return the table with a row for each column analysed, numbered as that column was."""
    values, samples = np.asarray(table.values), table.columns
    set_aside = dict(table.set_aside)
    written = next(iter(table.labels.values())).to_pylist() if table.labels else [""] * len(values)
    is_below = table.is_below
    may_name = not table.labels or review.AXIS_NAME.search(samples[0])
    if may_name and not (options.label or options.columns) and review.is_axis(samples[0], values):
        written = [plain_number(value) for value in values[:, 0]]
        set_aside[samples[0]] = LABEL
        values, samples = values[:, 1:], samples[1:]
        is_below = None if is_below is None else is_below[:, 1:]
    elif not options.columns:
        _caution_about_annotation(table)
    columns = column_names(written)
    positions = table.origins[-len(samples) :]
    labels = _labels(samples, positions, sheet)
    kept = list(range(len(columns)))
    chosen: dict[str, str] = {}
    if options.model_columns:
        kept = model_positions(written, options.model_columns, "row") or kept
    # Each is a further header row, or else a row of numbers.
    names, n_levels = distinct([*labels, *columns]), len(labels)
    for flag, name in [("color", options.color), ("groups", options.groups)]:
        if name:
            position = ColumnFinder(names).one(f"--{flag}", name)
            chosen[flag], row = names[position], position - n_levels
            if row in kept:
                cells = ["" if np.isnan(value) else plain_number(value) for value in values[row]]
                labels[chosen[flag]] = _column(cells)
                kept.remove(row)
    turned = NamedTable(
        table.source,
        np.ascontiguousarray(values[kept].T),
        [columns[j] for j in kept],
        positions + 1,
        labels,
        set_aside=set_aside,
        notes=[*table.notes, "transposed, so rows are numbered as the file's columns"],
        color=chosen.get("color"),
        groups=chosen.get("groups"),
        is_below=None if is_below is None else is_below[kept].T,
        origins=np.asarray(table.row_numbers)[kept],
        is_transposed=True,
    )
    turned.n_empty = int(turned.is_empty().sum())
    return turned.without_empty_rows("column")


def _column(cells: list[str]) -> pa.ChunkedArray:
    return pa.chunked_array([cells], pa.large_string())


def _labels(samples: list[str], positions: np.ndarray, sheet: Sheet) -> dict[str, pa.ChunkedArray]:
    """Return the samples' names, and each further header row that tells some of them apart."""
    levels = [("sample", samples)]
    for number, level in enumerate(sheet.levels, start=2):
        cells = [level[position] for position in positions if position < len(level)]
        if len(cells) == len(samples) and len(set(cells)) > 1:
            name = "" if 0 in positions else level[0].lstrip("!# ")
            levels.append((name or f"header_{number}", cells))
    names = distinct(name for name, _ in levels)
    return {name: _column(cells) for name, (_, cells) in zip(names, levels, strict=True)}


def _caution_about_annotation(table: NamedTable) -> None:
    # Lengths and positions stand before the samples; further right, it is an outlying sample.
    sample, count = review.sampled(table), 0
    while leading := review.dominant_columns(sample[:, count:]):
        if max(leading) >= len(leading):
            break
        count += max(leading) + 1
    if names := table.columns[:count]:
        warnings.warn(
            f"The samples include {named('column', names)}, with far larger values than the rest. "
            f"To leave out what is no sample, add {with_flag('--exclude', names)}; --label "
            "names the variables by a column.",
            stacklevel=1,
        )
