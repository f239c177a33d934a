"""The work of `clean`: find the cells to change, and copy the file with their new text."""

import math
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from sharpel_gpu import RobustPCA
from sharpel_gpu.cli.cleaning.changes import find_changes
from sharpel_gpu.cli.cleaning.copy import Copier
from sharpel_gpu.cli.cleaning.log import ChangeLog
from sharpel_gpu.cli.cleaning.notation import Notations
from sharpel_gpu.cli.reading import NamedTable
from sharpel_gpu.cli.reading.review import sampled
from sharpel_gpu.cli.reading.roles import with_flag
from sharpel_gpu.cli.wording import counted, named

__all__ = ["ChangeLog", "clean"]

_MANY_REPLACED = 0.1
_MOST_CATEGORIES, _LEAST_ROWS_A_CATEGORY = 5, 4


def clean(
    model: RobustPCA, table: NamedTable, cutoff: float, paths: dict[str, Path], progress: bool
) -> ChangeLog:
    """Write cleaned.csv and changes.csv, a block at a time. Return what was changed."""
    assert table.original is not None
    reading = model._reading or {}
    notations, censored = Notations(table, reading.get("whole")), reading.get("censored", [])
    if censored and cutoff < math.inf:
        warnings.warn(
            f"Much of {named('column', [table.columns[j] for j in censored])} is below a "
            "detection limit, so any measured value there is unusual. None above zero is replaced.",
            stacklevel=1,
        )
    with ExitStack() as stack:
        log = ChangeLog(stack.enter_context(paths["changes.csv"].open("wb")), table, notations.mark)
        copier = stack.enter_context(Copier(table.original, paths["cleaned.csv"], progress))
        for changes in find_changes(model, table, cutoff, censored, progress):
            changes, new = notations.written(changes)
            log.add(changes, copier.replace(changes.number, changes.position, new), new)
    n_cells = table.n_rows * len(table.columns)
    if log.n_replaced > max(_MANY_REPLACED * n_cells, 10):
        warnings.warn(
            f"Replaced {log.n_replaced / n_cells:.0%} of all cells. If that is more than can be "
            "wrong, the table may have long tails or several groups, or be unlike the model's: "
            "try --log, --groups, a higher --cutoff, or --gaps-only.",
            stacklevel=1,
        )
    _caution_about_categories(table, log)
    if copier.n_guarded:
        warnings.warn(
            f"Put an apostrophe before {counted(copier.n_guarded, 'cell')} of cleaned.csv that a "
            f"spreadsheet would run as a formula, first in row {copier.first_guarded}.",
            stacklevel=1,
        )
    if table.cell_rows is not None and (n_absent := int((table.cell_rows == 0).sum())):
        warnings.warn(
            f"The file has no row for {counted(n_absent, 'pair')} of {table.pivot[0]} and "
            f"{table.pivot[1]}, and none was added.",
            stacklevel=1,
        )
    return log


def _caution_about_categories(table: NamedTable, log: ChangeLog) -> None:
    """Warn of changes in columns that may be codes, such as the arm of a trial."""
    changed = np.flatnonzero(log.filled + log.replaced)
    if table.is_transposed or table.pivot or table.is_log or not changed.size:
        return
    sample, names = sampled(table), []
    for j in changed:
        cells = sample[~np.isnan(sample[:, j]), j]
        levels = np.unique(cells)
        most = min(_MOST_CATEGORIES, len(cells) // _LEAST_ROWS_A_CATEGORY)
        if 1 < len(levels) <= most and not (levels % 1).any():
            names.append(table.columns[j])
    if names:
        warnings.warn(
            f"Wrote estimates into {named('column', names)}, with only a few different whole "
            "numbers. An estimate means little if they are codes for categories: to keep them "
            f"as they are, add {with_flag('--label', names[:8])}.",
            stacklevel=1,
        )
