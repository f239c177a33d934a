"""SharpEl: the line of the pivot with the least objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sharpel_gpu._execution.table import Table
from sharpel_gpu._support.arrays import Array, epsilon, indices, lengths, namespace, pick, to_numpy
from sharpel_gpu.core.sharpel.bounds import sum_of_others
from sharpel_gpu.core.sharpel.screening import screen_pivots
from sharpel_gpu.core.sharpel.solve import pivots_per_batch, solve_pivots

# Objectives tie when they differ by less than this many epsilons of the sums behind them.
_TIE_EPSILONS = 16
# Loadings this close are equally large when the sign of a direction is chosen.
_SIGN_TIE = 2.0**-44


@dataclass(frozen=True)
class Search:
    """How to look for a line."""

    penalty: float = 0.0
    screen: bool = True
    eligible: Array | None = None  # (m,) bool: the columns that may be pivots; None for all
    advance: Callable[[float], None] = lambda share: None  # told the share of a line that is done


class Solution(NamedTuple):
    """The best pivot, its v with v[pivot] == 1, and its z_p."""

    pivot: int
    coefficients: Array
    objective: float


def unit(vector: Array) -> Array:
    """Scale a non-zero vector to length one."""
    return vector / lengths(vector)


def oriented(vectors: Array) -> Array:
    """Make the largest entry of each vector (last axis) positive; the first on a tie."""
    xp = namespace(vectors)
    sizes = xp.abs(vectors)
    largest = xp.max(sizes, axis=-1, keepdims=True)
    tied = sizes >= largest * (1 - _SIGN_TIE)
    # Entries that tie but for rounding are made equal, so that the rule holds to the bit.
    vectors = xp.where(tied, xp.copysign(largest, vectors), vectors)
    leading = pick(vectors, xp.argmax(xp.astype(tied, xp.int8), axis=-1))[..., None]
    return xp.where(leading < 0, -vectors, vectors) + 0.0


def _best_of(
    table: Table, candidates: Array, norms: Array, tolerances: Array, search: Search
) -> tuple[Solution | None, float]:
    """Solve candidates from the lowest index up, and return the first that ties with the best.

    Also returns the threshold that objectives, less their tolerance, had to be within: zero if
    the search stopped at an objective of zero, which nothing can beat.
    """
    xp = namespace(norms)
    pivots = sorted(to_numpy(candidates).tolist())
    threshold = math.inf
    # Solutions that may yet win, each with its objective less its tolerance. One that is no better
    # by that measure than an earlier one never can, so these stay few.
    leaders: list[tuple[float, Solution]] = []
    # Batches start small for the sake of the early stop, and grow to keep all threads busy.
    start, size, most = 0, 1, 16 * pivots_per_batch(table)
    while start < len(pivots):
        batch = pivots[start : start + size]
        start, size = start + size, min(4 * size, most)
        lines, objectives = solve_pivots(table, batch, norms, search.penalty, bracket=search.screen)
        allowed = xp.take(tolerances, indices(batch, norms))
        found = to_numpy(xp.stack([objectives, allowed], axis=1)).tolist()
        for row, (objective, tolerance) in enumerate(found):
            threshold = min(threshold, objective + tolerance)
            if objective - tolerance < (leaders[-1][0] if leaders else math.inf):
                line = xp.asarray(lines[row, :], copy=True)
                leaders.append((objective - tolerance, Solution(batch[row], line, objective)))
        leaders = [leader for leader in leaders if leader[0] <= threshold]
        search.advance(start / len(pivots))
        if search.screen and leaders and leaders[0][0] <= 0:
            return leaders[0][1], 0.0
    return (leaders[0][1] if leaders else None), threshold


def best_line(table: Table, norms: Array, magnitudes: Array, search: Search) -> Solution:
    """Find the SharpEl line of a table that is not all zero and has no row weights left.

    Parameters
    ----------
    norms : array of shape (m,)
        The L1 norm of each column.
    magnitudes : array of shape (m,)
        The size of the numbers that each column was computed from, which sets its rounding error.
    """
    xp = namespace(norms)
    usable = norms > 0
    others = sum_of_others(xp.where(usable, magnitudes, xp.zeros_like(norms)))
    tolerances = others * (_TIE_EPSILONS * epsilon(norms))
    if search.eligible is not None and bool(xp.any(usable & search.eligible)):
        usable = usable & search.eligible
    (candidates,) = xp.nonzero(usable)

    best = None
    if search.screen:
        survivors, ceiling = screen_pivots(
            table, candidates, norms, tolerances, search.penalty, search.advance
        )
        best, threshold = _best_of(table, survivors, norms, tolerances, search)
        # The ceiling came from a slope that the floats cannot hold, and so it proves nothing.
        if threshold > ceiling:
            best = None
    if best is None:
        best, _ = _best_of(table, candidates, norms, tolerances, search)
    if best is None:
        raise ValueError(
            "The slopes between the columns are beyond the range of floating-point numbers. "
            "Bring the columns to more similar scales."
        )
    return best._replace(objective=best.objective + search.penalty)
