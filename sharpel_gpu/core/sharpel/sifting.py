"""Rough lower bounds on all pivots, from the table rounded to 16 bits.

They cost far less than a race's, and leave it only the close pivots. docs/method.md derives their
margin.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sharpel_gpu._execution.table import Table, narrowed
from sharpel_gpu._support.arrays import Array, or_one
from sharpel_gpu.core.sharpel.bounds import (
    ignore,
    relative_penalties,
    round_of,
    strides_of,
    sum_of_others,
)
from sharpel_gpu.core.stats.selection import by_whole_columns, has_quick_medians

# With fewer pivots, rounding the table and solving a favourite cost as much as they save.
_LEAST_PIVOTS, _LEAST_ROWS = 128, 12
# Beyond this many rows a panel of columns outgrows the L2 cache.
_MOST_ROWS = 2**14
# The rounds that each stage gives the pivots that are still open. It starts them afresh.
_STAGES = (1, 2, 4)
# A pivot is left as soon as some groups of columns rule it out. Each group costs a copy of it.
_LEAST_GROUP, _MOST_GROUPS = 384, 8
_PROBED_COLUMNS, _PROBED_PIVOTS = 48, 12
# If so many rounds leave more than this share of the pivots open, they are too close to sift.
_PROBE_ROUNDS, _MOST_OPEN = 2, 0.5
_LEADERS = 4


class Sifted(NamedTuple):
    """What sifting found."""

    floors: np.ndarray  # (m,): lower bounds on the objectives, without the pivot's own penalty
    favourite: int


def _groups_of(norms: np.ndarray, panel: int) -> list[np.ndarray]:
    """Cut the columns, the largest first, into groups of whole panels."""
    count, order = min(max(len(norms) // _LEAST_GROUP, 1), _MOST_GROUPS), np.argsort(-norms)
    length = panel * -(-len(norms) // (panel * count))
    return [order[first : first + length] for first in range(0, len(norms), length)]


class RoughBounds:
    """The best bounds so far on each pivot of a NumPy table, given its columns' `norms`.

    Attributes
    ----------
    floors, guesses : arrays of shape (m,)
        Proven lower bounds on the objectives, and values that are unlikely to be below them.
    groups : range
        The groups of columns, whose parts of an objective are bounded one by one.
    """

    def __init__(self, table: Table, norms: np.ndarray, penalty: float) -> None:
        from sharpel_gpu.kernels.sieve import cpu, rounding

        coarse = rounding.Rounded(
            *by_whole_columns(table, lambda which: rounding.rounded(table.gather(which)))
        )
        members = _groups_of(norms, cpu.LANES)
        self.groups = range(len(members))
        self._sieve, self._n_rows = cpu.Sieve(coarse, members), table.n_rows
        penalties = relative_penalties(penalty, or_one(coarse.norms))
        strides = strides_of(coarse.squares / or_one(coarse.sizes) ** 2, table.n_rows)
        self._traits = np.stack([penalties, np.full_like(norms, cpu.PULL_ERROR), strides], axis=1)
        # The e_p of docs/method.md.
        self._errors = coarse.errors / or_one(norms) + cpu.ARITHMETIC_ERROR
        self._margins = sum_of_others(coarse.errors) + self._errors * sum_of_others(norms)
        self._is_usable = coarse.sizes > 0
        # What each group adds to each pivot's objective: at least nothing, and at most its norms.
        self._lower, self._upper = np.zeros((2, len(members), len(norms)))
        for upper, group in zip(self._upper, members, strict=True):
            upper[:], upper[group] = norms[group].sum(), sum_of_others(norms[group])
        self._add_groups()

    def _add_groups(self) -> None:
        self.floors = (self._lower.sum(axis=0) - self._margins) / (1 + self._errors)
        self.guesses = self._upper.sum(axis=0)

    def take(
        self,
        pivots: np.ndarray,
        rounds: int,
        groups: Sequence[int] | None = None,
        advance: Callable[[float], None] = ignore,
    ) -> None:
        """Bound some pivots by their tangents at zero and `rounds` more, in `groups` or in all."""
        pivots = pivots[self._is_usable[pivots]]
        if not len(pivots):
            return
        schedule = [round_of(index, 0.0, self._n_rows) for index in (0, *range(rounds))]
        for group in self.groups if groups is None else groups:
            lower, upper = self._sieve(group, pivots, self._traits[pivots], schedule, advance)
            self._lower[group, pivots] = np.fmax(self._lower[group, pivots], lower)
            self._upper[group, pivots] = np.fmin(self._upper[group, pivots], upper)
        self._add_groups()

    def open_among(self, pivots: np.ndarray) -> np.ndarray:
        """Return the pivots that may yet beat the best guess."""
        return pivots[self.floors[pivots] <= self.guesses.min()]

    def leaders(self, pivots: np.ndarray) -> np.ndarray:
        """Return a few pivots with the least guesses, the best first."""
        return pivots[np.argsort(self.guesses[pivots])[:_LEADERS]]


def _pivots_differ(table: Table, norms: np.ndarray, pivots: np.ndarray, penalty: float) -> bool:
    """Foretell from a few columns whether rough bounds can tell most pivots apart."""
    chosen = pivots[np.linspace(0, len(pivots) - 1, _PROBED_COLUMNS).astype(int)]
    bounds = RoughBounds(table.map(narrowed, chosen, n_columns=len(chosen)), norms[chosen], penalty)
    probed = np.arange(0, len(chosen), len(chosen) // _PROBED_PIVOTS)
    bounds.take(probed, _PROBE_ROUNDS)
    growth = sum_of_others(norms)[chosen] / sum_of_others(norms[chosen])
    # Beside the second best, since among few columns one pivot can lead by chance.
    second = np.sort((bounds.guesses * growth)[probed])[1]
    return bool(np.mean((bounds.floors * growth)[probed] <= second) <= _MOST_OPEN)


def _first_stage(bounds: RoughBounds, pivots: np.ndarray, advance: Callable[[float], None]) -> None:
    """Give every pivot its first rounds, and the leaders more, for a close guess of the best."""
    count = len(bounds.groups)
    for group in bounds.groups:

        def report(share: float, done: int = group) -> None:
            advance((done + share) / count)

        bounds.take(bounds.open_among(pivots) if group else pivots, _STAGES[0], [group], report)
        if group in (0, count - 1):
            bounds.take(bounds.leaders(pivots), _STAGES[-1])


def sift(
    table: Table, norms: Array, pivots: Array, penalty: float, advance: Callable[[float], None]
) -> Sifted | None:
    """Bound `pivots` roughly, and name the likely winner; or return None if that would not pay."""
    is_worthwhile = pivots.shape[0] >= _LEAST_PIVOTS and _LEAST_ROWS <= table.n_rows <= _MOST_ROWS
    if not (is_worthwhile and has_quick_medians(table)):
        return None
    pivots = pivots[np.argsort(-norms[pivots])]
    if not _pivots_differ(table, norms, pivots, penalty):
        return None
    bounds = RoughBounds(table, norms, penalty)
    _first_stage(bounds, pivots, advance)
    for rounds in _STAGES[1:]:
        left = bounds.open_among(pivots)
        if len(left) <= 1 or (rounds > _PROBE_ROUNDS and len(left) > _MOST_OPEN * len(pivots)):
            break
        pivots = left
        for group in bounds.groups:
            bounds.take(bounds.open_among(pivots), rounds, [group])
    return Sifted(bounds.floors, int(bounds.leaders(pivots)[0]))
