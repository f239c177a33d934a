"""Find the rows that sum up the others: totals, means and the like."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow.compute as pc

from sharpel_gpu.cli.reading.table import NamedTable
from sharpel_gpu.cli.wording import row_spans

Statistic = Callable[..., Any]

_TOTAL = r"(grand |sub-? ?)?totals?|totale|totaal|sums?|summe|somme|gesamt|合计|合計|итого"
_MEAN = r"means?|averages?|avg|mittelwert|moyenne|promedio"
# A row of totals often holds the means of what cannot be added.
_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    f"{_TOTAL}|all|overall": (np.nansum, np.nanmean),
    _MEAN: (np.nanmean,),
    "median": (np.nanmedian,),
    r"s\.?d|std|st(an)?d?(ard)?[ ._]*dev(iation)?": (np.nanstd, partial(np.nanstd, ddof=1)),
    "var(iance)?": (np.nanvar, partial(np.nanvar, ddof=1)),
    "min(imum)?": (np.nanmin,),
    "max(imum)?": (np.nanmax,),
    "n|count": (lambda values, axis: (~np.isnan(values)).sum(axis),),
    r"sem?|cv|rsd|range|\d\d%": (),
}
_MOST_SUMMARIES = 12
_MOST_UNNAMED = 4
_MOST_SUBTOTALS = 1000


def _whole(names: str) -> str:
    return (
        rf"(?i)^((annual|column|overall) )?({names})( \(.*\)| [12]\d\d\d| (of|for|all) .*)?[.:]?$"
    )


def statistics_named(label: str) -> tuple[Statistic, ...]:
    """Return what a row with this label would hold, if it is a name such as "Total"."""
    return next((of for names, of in _STATISTICS.items() if re.match(_whole(names), label)), ())


def without_totals(table: NamedTable) -> NamedTable:
    """Drop the rows that are called a summary and are one; point out those that are either."""
    values = table.values
    if not isinstance(values, np.ndarray) or table.n_rows < 3:
        return table
    called = _called(table, "|".join(_STATISTICS), once=True)
    suspects = set(_called(table, f"{_TOTAL}|{_MEAN}", once=False))
    if len(suspects) > max(2, table.n_rows / 3):
        suspects.clear()  # A category, such as an "average" rating.
    last = _last_statistics(values)
    suspects.update(last)
    subtotals = _subtotals(table)
    dropped: list[int] = []
    if called:
        others = np.delete(values, list({*suspects, *called, *subtotals}), axis=0)
        for row in sorted({*called, *last}):
            if row - 1 in dropped or _holds(
                values[row], others, statistics_named(called.get(row, ""))
            ):
                dropped.append(row)
    dropped = sorted({*dropped, *subtotals})
    numbers = np.asarray(table.row_numbers)
    if dropped:
        subject = row_spans(numbers[dropped]).text.capitalize()
        holds, was = ("holds", "was") if len(dropped) == 1 else ("hold", "were")
        warnings.warn(
            f"{subject} {holds} the totals or statistics of the others and {was} left out.",
            stacklevel=1,
        )
    if kept := sorted(suspects - set(dropped)):
        rows = row_spans(numbers[kept])
        warnings.warn(
            f"What looks like a summary of other rows, in {rows.text}, was analysed with them. "
            f"Leave it out with --skip-rows {rows.argument}.",
            stacklevel=1,
        )
    return table.without_rows(dropped)


def _called(table: NamedTable, names: str, once: bool) -> dict[int, str]:
    """Return the label of each row that has one of these names; if `once`, has it alone."""
    found: dict[int, str] = {}
    for cells in table.labels.values():
        is_called = pc.match_substring_regex(cells, _whole(names))
        labels = cells.filter(is_called).to_pylist()
        rows = np.flatnonzero(is_called.to_numpy(zero_copy_only=False)).tolist()
        if len(rows) <= _MOST_SUMMARIES:
            pairs = zip(rows, labels, strict=True)
            found |= {row: label for row, label in pairs if not once or labels.count(label) == 1}
    return found


def _subtotals(table: NamedTable) -> list[int]:
    """Return the rows such as "North total" that add up the rows since the last of their kind."""
    called: set[int] = set()
    for cells in table.labels.values():
        is_called = pc.match_substring_regex(cells, rf"(?i)(^|\s)({_TOTAL})([\s.:]|$)")
        called.update(np.flatnonzero(is_called.to_numpy(zero_copy_only=False)).tolist())
    rows = sorted(called) if len(called) <= _MOST_SUBTOTALS else []
    return [
        row
        for before, row in pairwise([-1, *rows])
        if _holds(table.values[row], table.values[before + 1 : row], (np.nansum,))
    ]


def _last_statistics(values: np.ndarray) -> list[int]:
    """Return the last rows that are statistics of the rest, whatever they are called."""
    every = tuple(of for statistics in _STATISTICS.values() for of in statistics)
    # A few columns tell as much as all of them, at a fraction of the cost.
    values = values[:, :: -(-values.shape[1] // 8)]
    for start in range(max(3, len(values) - _MOST_UNNAMED), len(values)):
        others, row = values[:start], values[start]
        # A mean that is rounded to a whole number is met by chance.
        is_precise = np.count_nonzero(np.nan_to_num(row) % 1) > 2
        if _holds(row, others, (np.nansum, np.nanmean) if is_precise else (np.nansum,), 1):
            later = range(start + 1, len(values))
            return [start, *(row for row in later if _holds(values[row], others, every))]
    return []


def _holds(
    row: np.ndarray, others: np.ndarray, statistics: tuple[Statistic, ...], share: float = 0.75
) -> bool:
    """Return whether that share of a row's cells are such a statistic, up to their rounding."""
    filled = ~np.isnan(row)
    if len(others) < 2 or not statistics or not row[filled].any():
        return False
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        digits = np.sum([np.round(row, places) != row for places in range(8)], axis=0)
        slack = np.fmax(0.51 * 10.0**-digits, 1e-3 * np.abs(row - np.nanmin(others, axis=0)))
        agrees = np.any([np.abs(of(others, axis=0) - row) <= slack for of in statistics], axis=0)
    return bool(agrees[filled].mean() >= share)
