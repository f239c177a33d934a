"""SharpEl: the line of the pivot with the least objective."""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sharpel_gpu._execution.table import Table
from sharpel_gpu._support.arrays import (
    Array,
    count_true,
    epsilon,
    indices,
    namespace,
    to_numpy,
)
from sharpel_gpu.core.sharpel.bounds import sum_of_others
from sharpel_gpu.core.sharpel.screening import PivotScreen, Screened
from sharpel_gpu.core.sharpel.sifting import sift
from sharpel_gpu.core.sharpel.solve import SparseSolver, pivots_per_batch, solve_pivots

# Objectives tie when they differ by less than this many epsilons of the sums behind them.
_TIE_EPSILONS = 16
_FEW_PIVOTS = 3
# Of a line's progress. The rest is for solving the survivors.
_SCREENING_SHARE = 0.8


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
        self._screen = PivotScreen(table, norms, tolerances, repeated=repeated)
        self._sparse, self._repeated = SparseSolver(table, norms), repeated
        self.thresholds = self._sparse.thresholds

    def _screened_share(self, share: float) -> None:
        self._search.advance(share * _SCREENING_SHARE)

    def _solutions(self, pivots: list[int], penalty: float) -> Iterator[Solution]:
        """Solve pivots as they are asked for. Their coefficients are views of a batch's."""
        search = self._search
        # Batches start small for the sake of an early stop, and grow to keep all threads busy.
        start, size, most = 0, 1, 16 * pivots_per_batch(self.table)
        # Along a path the same few pivots come up again and again.
        sparse = self._repeated and search.screen and penalty > 0 and len(pivots) <= _FEW_PIVOTS
        before = _SCREENING_SHARE * search.screen
        while batch := pivots[start : start + size]:
            start, size = start + len(batch), 1 if sparse else min(4 * size, most)
            lines, objectives = (
                self._sparse.solve(batch[0], penalty)
                if sparse
                else solve_pivots(self.table, batch, self.norms, penalty, bracket=search.screen)
            )
            if len(pivots) > 1:  # A single one may be a favourite, with screening still to come.
                search.advance(before + (1 - before) * start / len(pivots))
            for row, objective in enumerate(to_numpy(objectives).tolist()):
                yield Solution(batch[row], lines[row, :], objective)

    def _best_of(
        self, pivots: list[int], penalty: float, solved: Solution | None = None
    ) -> tuple[Solution | None, float]:
        """Return the first that ties with the best, of `pivots` and one that is `solved` already.

        Also returns the threshold that objectives, less their tolerance, had to be within: zero if
        the search stopped at an objective of zero, which nothing can beat.
        """
        xp, threshold = namespace(self.norms), math.inf
        # Solutions that may yet win, each with its objective less its tolerance. One that is no
        # better by that measure than an earlier one never can, so these stay few.
        leaders: list[tuple[float, Solution]] = []
        found = self._solutions(sorted(pivots), penalty), [solved] if solved else []
        for each in heapq.merge(*found, key=lambda solution: solution.pivot):
            tolerance = float(self._tolerances[each.pivot])
            threshold = min(threshold, each.objective + tolerance)
            if each.objective - tolerance < (leaders[-1][0] if leaders else math.inf):
                own = each._replace(coefficients=xp.asarray(each.coefficients, copy=True))
                leaders.append((each.objective - tolerance, own))
            leaders = [leader for leader in leaders if leader[0] <= threshold]
            if self._search.screen and leaders and leaders[0][0] <= 0:
                return leaders[0][1], 0.0
        return (leaders[0][1] if leaders else None), threshold

    def _winner(
        self, screened: Screened | None, penalty: float, favourite: Solution | None
    ) -> Solution:
        """Choose among the survivors and a `favourite` that is solved already."""
        best = None
        if screened is not None:
            pivots = to_numpy(screened.survivors).tolist()
            best = favourite
            if pivots or favourite is None:
                best, threshold = self._best_of(pivots, penalty, favourite)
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
        screened, advance = None, self._screened_share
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
        screened = self._screen(pivots, penalty, ceiling, self._screened_share)
        for bounds in screened.bounds:
            which = to_numpy(bounds.pivots)
            floors[which] = np.fmax(floors[which], to_numpy(bounds.lower))
        return self._winner(screened, penalty, solved), floors


def best_line(table: Table, norms: Array, magnitudes: Array, search: Search) -> Solution:
    """Find the SharpEl line at `search.penalty`; see `Contest`."""
    return Contest(table, norms, magnitudes, search, repeated=False).run(search.penalty)
