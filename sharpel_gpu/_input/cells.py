"""Check the values of tables and of weights."""

import math
from collections.abc import Sequence

from sharpel_gpu._execution.devices import beside
from sharpel_gpu._execution.table import Arrays, Block
from sharpel_gpu._support.arrays import (
    Array,
    count_true,
    is_finite,
    namespace,
    to_numpy,
    widest_float,
)
from sharpel_gpu._support.messages import column_labels


def check_weights(weights: Array, name: str) -> None:
    """Refuse negative, infinite and NaN weights."""
    xp = namespace(weights)
    if count_true(~(xp.isfinite(weights) & (weights >= 0))):
        raise ValueError(f"{name} must be finite and not negative. Use 0 to leave a value out.")


def checked_row_weights(weights: Array, n_rows: int) -> Array:
    """Return one weight for each row, in the widest float of its device."""
    if tuple(weights.shape) != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {tuple(weights.shape)}, but X has {n_rows} rows. "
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
    return weights


def check_cells(
    rows: Array,
    name: str,
    *,
    allow_nan: bool = False,
    names: Sequence[str] | None = None,
    first_row: int = 0,
) -> bool:
    """Refuse infinity, and NaN unless allowed, naming the first. Say whether there is a NaN."""
    xp = namespace(rows)
    if not xp.isdtype(rows.dtype, "real floating") or is_finite(rows):
        return False
    bad = xp.reshape(xp.isinf(rows) if allow_nan else ~xp.isfinite(rows), (-1,))
    if not count_true(bad):
        return True
    row, column = divmod(int(xp.nonzero(bad)[0][0]), rows.shape[1])
    where = f"row {first_row + row}, column {column_labels([column], names)} (counting from 0)"
    raise bad_cell_error(name, where, is_nan=bool(xp.isnan(rows[row, column])))


def bad_cell_error(name: str, where: str, *, is_nan: bool) -> ValueError:
    """Return the refusal of a NaN or an infinity."""
    if not is_nan:
        return ValueError(f"{name} contains infinity, first at {where}. Drop or replace it.")
    remedy = ', or use RobustPCA or SharpElPCA(missing="impute")' if name == "X" else ""
    return ValueError(f"{name} contains NaN, first at {where}. Drop or fill such cells{remedy}.")


def count_bad_cells(block: Block) -> Arrays:
    """Count the NaN, and the infinities, in each column."""
    xp = namespace(block.columns)
    tests = xp.isnan, xp.isinf
    return tuple(xp.sum(xp.astype(test(block.columns), xp.int64), axis=1) for test in tests)


def has_infinity(block: Block) -> Arrays:
    """Return one if a block has an infinite cell, and else zero."""
    xp = namespace(block.columns)
    found = xp.astype(xp.isinf(block.columns), xp.int8)
    return (xp.astype(xp.max(found) if found.shape[1] else xp.sum(found), xp.int32),)


def empty_rows(rows: Array) -> list[int]:
    """Return the positions of the rows that hold nothing but NaN."""
    xp = namespace(rows)
    (which,) = xp.nonzero(xp.isnan(rows[:, 0]))
    if which.shape[0]:
        filled = xp.max(xp.astype(~xp.isnan(xp.take(rows, which, axis=0)), xp.int8), axis=1)
        which = which[filled == 0]
    return list(to_numpy(which).tolist())
