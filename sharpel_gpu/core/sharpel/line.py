"""SharpEl: the line of the pivot with the least objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sharpel_gpu._execution.table import Table
from sharpel_gpu._support.arrays import (
    Array,
    count_true,
    epsilon,
    first_true,
    indices,
    lengths,
    namespace,
    pick,
    to_numpy,
)
from sharpel_gpu.core.sharpel.bounds import sum_of_others
from sharpel_gpu.core.sharpel.screening import Screen, Screened
from sharpel_gpu.core.sharpel.sifting import sift
from sharpel_gpu.core.sharpel.solve import SparseSolver, pivots_per_batch, solve_pivots

# Objectives tie when they differ by less than this many epsilons of the sums behind them.
_TIE_EPSILONS = 16
# Loadings this close are equally large when the sign of a direction is chosen.
_SIGN_TIE = 2.0**-44
_FEW_PIVOTS = 3


@dataclass(frozen=True)
class Search:
    """How to look for a line."""

    penalty: float = 0.0
    screen: bool = True
    eligible: Array | None = None  # (m,) bool: the columns that may be pivots; None for all
    advance: Callable[[float], None] = lambda share: None  # told the share of a line that is done
    max_nonzero: int | None = None  # if given, `fit_lines` chooses each line's penalty to match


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
    leading = pick(vectors, first_true(tied))[..., None]
    return xp.where(leading < 0, -vectors, vectors) + 0.0


class Contest:
    """The search for the SharpEl line of a table that is not all zero and has no row weights left.

    Parameters
    ----------
    norms : array of shape (m,)
        The L1 norm of each column.
    magnitudes : array of shape (m,)
        The size of the numbers that each column was computed from, which sets its rounding error.
    repeated : bool
        Whether `rerun` will be called, for which some work is kept.
    """

    def __init__(
        self, table: Table, norms: Array, magnitudes: Array, search: Search, *, repeated: bool
    ) -> None:
        xp = namespace(norms)
        self.table, self.norms, self._search = table, norms, search
        usable = norms > 0
        others = sum_of_others(xp.where(usable, magnitudes, xp.zeros_like(norms)))
        tolerances = others * (_TIE_EPSILONS * epsilon(norms))
        if search.eligible is not None and count_true(usable & search.eligible):
            usable = usable & search.eligible
        (self._candidates,) = xp.nonzero(usable)
        self._tolerances = to_numpy(tolerances)
        self._screen = Screen(table, norms, tolerances, repeated=repeated)
        self._sparse, self._repeated = SparseSolver(table, norms), repeated
        self.thresholds = self._sparse.thresholds

    def _best_of(self, pivots: list[int], penalty: float) -> tuple[Solution | None, float]:
        """Solve pivots from the lowest index up, and return the first that ties with the best.

        Also returns the threshold that objectives, less their tolerance, had to be within: zero if
        the search stopped at an objective of zero, which nothing can beat.
        """
        xp, search, pivots = namespace(self.norms), self._search, sorted(pivots)
        threshold = math.inf
        # Solutions that may yet win, each with its objective less its tolerance. One that is no
        # better by that measure than an earlier one never can, so these stay few.
        leaders: list[tuple[float, Solution]] = []
        # Batches start small for the sake of the early stop, and grow to keep all threads busy.
        start, size, most = 0, 1, 16 * pivots_per_batch(self.table)
        # Along a path the same few pivots come up again and again.
        sparse = self._repeated and search.screen and penalty > 0 and len(pivots) <= _FEW_PIVOTS
        while start < len(pivots):
            batch = pivots[start : start + size]
            start, size = start + size, 1 if sparse else min(4 * size, most)
            lines, objectives = (
                self._sparse.solve(batch[0], penalty)
                if sparse
                else solve_pivots(self.table, batch, self.norms, penalty, bracket=search.screen)
            )
            found = zip(
                to_numpy(objectives).tolist(), self._tolerances[batch].tolist(), strict=True
            )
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

    def _best_beside(
        self, pivots: list[int], penalty: float, solved: Solution | None
    ) -> tuple[Solution | None, float]:
        """Do as `_best_of`, with one more pivot, which is solved again only if it is close."""
        best, threshold = self._best_of(pivots, penalty)
        if solved is None:
            return best, threshold
        tolerance = float(self._tolerances[solved.pivot])
        if solved.objective - tolerance > threshold:
            return best, threshold
        widest = 2 * float(self._tolerances[pivots].max())
        if threshold - widest > solved.objective + tolerance:
            return solved, solved.objective + tolerance
        return self._best_of([*pivots, solved.pivot], penalty)

    def _winner(
        self, screened: Screened | None, penalty: float, favourite: Solution | None
    ) -> Solution:
        """Choose among the survivors and a `favourite` that is solved already."""
        best = None
        if screened is not None:
            pivots = to_numpy(screened.survivors).tolist()
            best = favourite
            if pivots or favourite is None:
                best, threshold = self._best_beside(pivots, penalty, favourite)
                # The ceiling came from a slope that the floats cannot hold, and so proves nothing.
                if threshold > screened.ceiling:
                    best = None
        if best is None:
            best, _ = self._best_of(to_numpy(self._candidates).tolist(), penalty)
        if best is None:
            raise ValueError(
                "The slopes between the columns are beyond the range of floating-point numbers. "
                "Bring the columns to more similar scales."
            )
        return best._replace(objective=best.objective + penalty)

    def run(self, penalty: float) -> Solution:
        """Find the best line."""
        screened, advance = None, self._search.advance
        if self._search.screen:
            if sifted := sift(self.table, self.norms, self._candidates, penalty, advance):
                return self.rerun(penalty, *sifted)[0]
            screened = self._screen(self._candidates, penalty, math.inf, advance)
        return self._winner(screened, penalty, None)

    def rerun(
        self, penalty: float, floors: np.ndarray, favourite: int | None
    ) -> tuple[Solution, np.ndarray]:
        """Find the same line as `run`, given a likely winner and lower bounds of shape (m,).

        The bounds are on the objectives without the pivot's own penalty, and come back tighter.
        """
        if not self._search.screen:
            return self.run(penalty), floors
        rivals, solved, ceiling = to_numpy(self._candidates), None, math.inf
        if favourite is not None:
            solved, _ = self._best_of([favourite], penalty)
        floors = floors.copy()
        if solved is not None:
            tolerance = float(self._tolerances[solved.pivot])
            ceiling, floors[solved.pivot] = (
                solved.objective + tolerance,
                solved.objective - tolerance,
            )
            is_open = ~(floors - self._tolerances > ceiling)
            rivals = rivals[is_open[rivals] & (rivals != solved.pivot)]
        pivots = indices(rivals.tolist(), self.norms)
        screened = self._screen(pivots, penalty, ceiling, self._search.advance)
        for bounds in screened.bounds:
            which = to_numpy(bounds.pivots)
            floors[which] = np.fmax(floors[which], to_numpy(bounds.lower))
        return self._winner(screened, penalty, solved), floors


def best_line(table: Table, norms: Array, magnitudes: Array, search: Search) -> Solution:
    """Find the SharpEl line at `search.penalty`; see `Contest`."""
    return Contest(table, norms, magnitudes, search, repeated=False).run(search.penalty)
