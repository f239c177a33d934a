"""Rough lower bounds on all pivots, from the table rounded to 16 bits.

They cost far less than a race's, and leave it only the close pivots. docs/method.md derives their
margin.
"""

from collections.abc import Callable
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
_PROBED_COLUMNS, _PROBED_PIVOTS = 48, 12
# If so many rounds leave more than this share of the pivots open, they are too close to sift.
_PROBE_ROUNDS, _MOST_OPEN = 2, 0.5
_LEADERS = 4


class Sifted(NamedTuple):
    """What sifting found."""

    floors: np.ndarray  # (m,): lower bounds on the objectives, without the pivot's own penalty
    favourite: int


class RoughBounds:
    """The best bounds so far on each pivot of a NumPy table, given its columns' `norms`.

    Attributes
    ----------
    floors, guesses : arrays of shape (m,)
        Proven lower bounds on the objectives, and values that are unlikely to be below them.
    """

    def __init__(self, table: Table, norms: np.ndarray, penalty: float) -> None:
        from sharpel_gpu.kernels.sieve import cpu, rounding

        coarse = rounding.Rounded(
            *by_whole_columns(table, lambda which: rounding.rounded(table.gather(which)))
        )
        self._sieve, self._n_rows = cpu.Sieve(coarse), table.n_rows
        penalties = relative_penalties(penalty, or_one(coarse.norms))
        strides = strides_of(coarse.squares / or_one(coarse.sizes) ** 2, table.n_rows)
        self._traits = np.stack([penalties, np.full_like(norms, cpu.PULL_ERROR), strides], axis=1)
        # The e_p of docs/method.md.
        self._errors = coarse.errors / or_one(norms) + cpu.ARITHMETIC_ERROR
        self._margins = sum_of_others(coarse.errors) + self._errors * sum_of_others(norms)
        self._is_usable = coarse.sizes > 0
        self.floors, self.guesses = -self._margins, sum_of_others(norms)

    def take(
        self, pivots: np.ndarray, rounds: int, advance: Callable[[float], None] = ignore
    ) -> None:
        """Bound some pivots by their tangents at zero and `rounds` more."""
        pivots = pivots[self._is_usable[pivots]]
        if not len(pivots):
            return
        schedule = [round_of(index, 0.0, self._n_rows) for index in (0, *range(rounds))]
        lower, upper = self._sieve(pivots, self._traits[pivots], schedule, advance)
        floors = (lower - self._margins[pivots]) / (1 + self._errors[pivots])
        self.floors[pivots] = np.fmax(self.floors[pivots], floors)
        self.guesses[pivots] = np.fmin(self.guesses[pivots], upper)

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
    bounds.take(pivots, _STAGES[0], advance)
    bounds.take(bounds.leaders(pivots), _STAGES[-1])  # for a close guess of the best
    for rounds in _STAGES[1:]:
        left = bounds.open_among(pivots)
        if len(left) <= 1 or (rounds > _PROBE_ROUNDS and len(left) > _MOST_OPEN * len(pivots)):
            break
        pivots = left
        bounds.take(pivots, rounds)
    return Sifted(bounds.floors, int(bounds.leaders(pivots)[0]))
