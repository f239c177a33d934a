"""Find codes for "not measured": a repeated 0 or −1 that a wide gap parts from its column.

Copies of such a code would else vouch for each other, and pass for their column's tail. Codes such
as 999 lie so far out that they need no rule.
"""

import math

from sharpel_gpu._execution.batches import by_rows
from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import Array, count_true, full, namespace, ones_where
from sharpel_gpu.core.robust.sample import DrawnRows
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.kernels import cellwise


def find_codes(drawn: DrawnRows, units: Array) -> Array:
    """Return each column's code, or else the lowest float; shape (m,)."""
    xp = namespace(units)
    beyond, none = (full((1,), each, units) for each in (math.inf, xp.finfo(units.dtype).min))

    def for_columns(columns: Array, unit: Array) -> Arrays:
        observed = ~xp.isnan(columns)
        columns = xp.where(observed, columns, beyond)
        has_zeros = ones_where(columns == 0, unit) @ drawn.repeats > SETTINGS.least_codes
        code = xp.where(has_zeros, xp.zeros_like(unit), xp.min(columns, axis=1))
        marks = columns == code[:, None], columns < (code + SETTINGS.code_gap * unit)[:, None]
        copies, beside, cells = (
            ones_where(each, unit) @ drawn.repeats for each in (*marks, observed)
        )
        found = (copies > SETTINGS.least_codes) & (copies <= SETTINGS.most_code_share * cells)
        found = found & (code <= 0) & (beside - copies <= SETTINGS.most_beside_a_code * copies)
        if count_true(found):
            ordered = xp.sort(columns, axis=1, stable=False)
            steps = xp.sum(ones_where(ordered[:, 1:] > ordered[:, :-1], unit), axis=1)
            found = found & (steps >= SETTINGS.discrete_values)
        return (xp.where(found, code, none),)

    return by_rows(for_columns, drawn.rows.T, units)[0]


@cellwise
def without_codes(rows: Array, codes: Array) -> Array:
    """Turn the codes in (n, m) rows into gaps."""
    return namespace(rows).where(rows == codes, full((1,), math.nan, rows), rows)
