"""Lines whose penalty is not given: a whole path of them, or one with few enough non-zeros."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from sharpel_gpu._support.arrays import count_true, epsilon
from sharpel_gpu.core.sharpel.line import Contest, Solution

#: How many penalties a path has by default.
PATH_LENGTH = 50

# A median that only nearly ties can leave an objective this share above the true minimum.
_TIE_EXCESS = 2.0**-41
# The fits that may be spent on lowering a penalty that is known to be large enough. Where the
# winner changes, halving would never end; and any penalty on the way meets the request.
_MOST_RETREATS = 10


class _Knot(NamedTuple):
    """A penalty that has been fitted."""

    penalty: float
    line: Solution
    floors: np.ndarray  # (m,), below each pivot's objective, without its own penalty


class Path:
    """Fits one table at many penalties, each of which helps with the next.

    A pivot's objective is a minimum of lines that rise with the penalty. So it is concave and
    never falls, and floors at the penalties on either side give floors in between.
    """

    def __init__(self, contest: Contest) -> None:
        self._contest = contest
        self._knots: list[_Knot] = []

    def at(self, penalty: float) -> Solution:
        """Return what `best_line` does at this penalty."""
        place = bisect.bisect_left(self._knots, penalty, key=lambda knot: knot.penalty)
        before, after = self._knots[:place][-1:], self._knots[place : place + 1]
        if after and after[0].penalty == penalty:
            return after[0].line
        table = self._contest.table
        floors, favourite = np.full(table.n_columns, -math.inf), None
        if near := before + after:
            favourite = min(near, key=lambda knot: abs(knot.penalty - penalty)).line.pivot
        if before:
            floors = before[0].floors
        if before and after:
            share = (penalty - before[0].penalty) / (after[0].penalty - before[0].penalty)
            # A floor that is unknown makes the chord NaN, which fmax passes over.
            floors = np.fmax(floors, (1 - share) * floors + share * after[0].floors)
        rounding = _TIE_EXCESS + 4 * (table.n_rows + table.n_columns) * epsilon(table.like)
        line, floors = self._contest.rerun(penalty, floors - rounding * abs(floors), favourite)
        self._knots.insert(place, _Knot(penalty, line, floors))
        return line

    def through(self, penalties: list[float]) -> list[Solution]:
        """Fit every penalty: both ends first, then the middle of each gap."""
        ordered = sorted(set(penalties))
        self.at(ordered[0])
        self.at(ordered[-1])
        gaps = [(0, len(ordered) - 1)]
        for low, high in gaps:
            if high - low > 1:
                middle = (low + high) // 2
                self.at(ordered[middle])
                gaps += [(low, middle), (middle, high)]
        return [self.at(penalty) for penalty in penalties]

    def _least_penalty(self, pivot: int, most: int) -> float:
        """Return the penalty from which the line of `pivot` has at most `most` non-zeros."""
        return float(np.sort(self._contest.thresholds(pivot))[-1 - most])

    def sparse_enough(self, most: int) -> tuple[float, Solution]:
        """Return a small penalty whose line has at most `most` non-zeros, and that line.

        For one pivot the least such penalty is known. But the winner changes with the penalty, so
        the count need not fall steadily, and the search ends at a local least.
        """
        too_low, enough, penalty, retreats = 0.0, math.inf, 0.0, 0
        while True:
            line = self.at(penalty)
            if count_true(line.coefficients != 0) <= most:
                enough = penalty
            else:
                too_low = penalty
            if enough == 0 or retreats == _MOST_RETREATS:
                break
            aim = self._least_penalty(line.pivot, most)
            if aim >= enough == penalty:
                break
            if enough == math.inf:  # Should rounding have hidden a threshold, a leap passes it.
                penalty = aim if aim > too_low else 2 * too_low
            else:
                penalty = aim if too_low < aim < enough else (too_low + enough) / 2
                retreats += 1
        return enough, self.at(enough)

    def default_penalties(self) -> list[float]:
        """Return even steps from no penalty to one that leaves the pivot alone."""
        last, _ = self.sparse_enough(1)
        return np.linspace(0, last, PATH_LENGTH if last else 1).tolist()
