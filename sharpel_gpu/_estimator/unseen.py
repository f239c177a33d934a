"""Columns that have no cell in the training rows, as happens in a fold of a cross-validation.

The fit takes such a column for all zeros. Later values in it are neither used nor judged.
"""

from collections.abc import Callable
from typing import Any

from sharpel_gpu._execution.table import Block
from sharpel_gpu._support.arrays import Array, namespace, ones_where
from sharpel_gpu.core.robust.sample import FitProblem


def _with_zeros(rows: Array, unseen: Array) -> Array:
    """Put zeros in the `unseen` columns of (n, m) rows, but for rows that have no cell at all."""
    xp = namespace(rows)
    has_cells = xp.max(ones_where(~xp.isnan(rows), rows), axis=1, keepdims=True)
    return xp.where(has_cells * unseen > 0, xp.zeros_like(rows), rows)


def _block_with_zeros(block: Block, unseen: Array) -> Block:
    return Block(_with_zeros(block.columns.T, unseen).T, block.weights)


def zero_filled(problem: FitProblem, unseen: Array) -> FitProblem:
    """Return the problem with zeros in the columns at which `unseen`, of shape (m,), has ones."""

    def draw(*args: Any, **kwargs: Any) -> tuple[Array, ...]:
        rows, *others = problem.draw(*args, **kwargs)
        return _with_zeros(rows, unseen), *others

    return problem._replace(table=problem.table.map(_block_with_zeros, unseen), draw=draw)


def ignoring(function: Callable[..., Array], rows: Array, unseen: Array, *args: Any) -> Array:
    """Map rows as if their `unseen` columns were gaps; zeros, in a row that has nothing else."""
    xp = namespace(rows)
    hidden = xp.where(unseen > 0, xp.full_like(rows, xp.nan), rows)
    is_bare = xp.max(ones_where(~xp.isnan(hidden), rows), axis=1, keepdims=True) == 0
    return function(xp.where(is_bare, _with_zeros(rows, unseen), hidden), *args)


def keeping(function: Callable[..., Array], rows: Array, unseen: Array, *args: Any) -> Array:
    """Repair rows as `ignoring` would, and give the `unseen` columns their own cells back."""
    xp = namespace(rows)
    own = xp.where(xp.isnan(rows), xp.zeros_like(rows), rows)
    return xp.where(unseen > 0, own, ignoring(function, rows, unseen, *args))
