"""Prove most pivots to be losers, so that only a few need sorting."""

import math
from collections.abc import Callable
from typing import TypeVar

from sharpel_gpu._arrays import Array, full, namespace
from sharpel_gpu.core.bounds import Bounder, Brackets, Tangents
from sharpel_gpu.core.table import Table
from sharpel_gpu.kernels.batches import even_slices

State = TypeVar("State", Tangents, Brackets)

# A round's bookkeeping for one pair costs about as much as sorting a few rows. Granting a round
# for this many rows keeps screening a small part of the fit even where it drops nothing.
_ROWS_PER_ROUND = 12
_MOST_ROUNDS = 24


def _rows_where(state: State, keep: Array) -> State:
    xp = namespace(keep)
    (rows,) = xp.nonzero(keep)
    if rows.shape[0] == keep.shape[0]:
        return state
    return type(state)(*(xp.take(field, rows, axis=0) for field in state))


class _Race:
    """One tier of screening: drops each pivot whose lower bound is above the ceiling.

    The ceiling is the least upper bound so far. Both sides allow for the tie tolerance, so that
    every pivot that might tie with the best one survives.
    """

    def __init__(self, table: Table, bounder: Bounder, tolerances: Array, ceiling: Array) -> None:
        self.ceiling = ceiling
        self._xp = namespace(tolerances)
        self._bounder = bounder
        self._tolerances = tolerances
        self._rounds = min(table.n_rows // _ROWS_PER_ROUND, _MOST_ROUNDS)
        # Many rows call for many pivots at once: each block reads all the data once more.
        in_cache = table.budget // table.n_columns
        self._block_size = max(1, in_cache, min(table.n_rows // 16, 16 * in_cache))
        self._finished: list[tuple[Array, Array]] = []  # pivots, and their last lower bounds
        self._parked: list[tuple[Brackets, int]] = []  # single pivots, and their rounds so far

    def _alive(self, pivots: Array, lower: Array) -> Array:
        # Negated, so that a bound that is not a number lets its pivot through.
        return ~(lower - self._xp.take(self._tolerances, pivots) > self.ceiling)

    def _judged(self, state: Tangents | Brackets) -> Array:
        """Lower the ceiling by new bounds, and say which of their pivots are still alive."""
        xp = self._xp
        best = xp.min(state.upper + xp.take(self._tolerances, state.pivots))
        self.ceiling = xp.minimum(self.ceiling, best)
        return self._alive(state.pivots, state.lower)

    def _tighten(self, state: Brackets, round_index: int, *, to_the_end: bool) -> None:
        """Take rounds until each pivot is dropped or finished, or else a lone one can be parked."""
        xp = self._xp
        while state.pivots.shape[0]:
            alive = self._judged(state)
            margin = self._bounder.margin(state.pivots, state.upper)
            # Bounds this close are mostly margin, and more rounds would not part them.
            settled = (state.upper - state.lower <= 3 * margin) | (round_index == self._rounds)
            (done,) = xp.nonzero(alive & settled)
            if done.shape[0]:
                self._finished.append((xp.take(state.pivots, done), xp.take(state.lower, done)))
            state = _rows_where(state, alive & ~settled)
            if state.pivots.shape[0] == 1 and not to_the_end:
                self._parked.append((state, round_index))
                return
            if state.pivots.shape[0]:
                state, round_index = self._bounder.tightened(state, round_index), round_index + 1

    def _survivors(self) -> Array:
        """Return the finished and parked pivots that are still alive."""
        self._parked = [entry for entry in self._parked if bool(self._judged(entry[0])[0])]
        entries = self._finished + [(state.pivots, state.lower) for state, _ in self._parked]
        pivots, lower = (self._xp.concat(fields) for fields in zip(*entries, strict=True))
        return pivots[self._alive(pivots, lower)]

    def run(self, pivots: Array, advance: Callable[[float], None]) -> Array:
        """Return the survivors among `pivots`, which come with the most promising first."""
        self._block_size = min(self._block_size, pivots.shape[0])
        while True:
            try:
                return self._run(pivots, advance)
            except MemoryError:
                if self._block_size == 1:
                    raise
                self._block_size //= 2

    def _run(self, pivots: Array, advance: Callable[[float], None]) -> Array:
        xp = self._xp
        self._finished, self._parked = [(pivots[:0], self._tolerances[:0])], []
        pool: list[Tangents] = []
        for block in even_slices(pivots.shape[0], self._block_size):
            first = self._bounder.first(pivots[block])
            pool.append(_rows_where(first, self._judged(first)))
            # Survivors wait for company: later blocks may drop them, and few make a poor batch.
            waiting = sum(each.pivots.shape[0] for each in pool)
            if block.stop == pivots.shape[0] or 2 * waiting >= self._block_size:
                first, pool = Tangents(*map(xp.concat, zip(*pool, strict=True))), []
                first = _rows_where(first, self._alive(first.pivots, first.lower))
                self._tighten(self._bounder.opened(first), 0, to_the_end=False)
                self._survivors()  # Lets go of parked pivots that have lost since.
            advance(block.stop / pivots.shape[0])
        # A parked pivot led its own pool. It needs tighter bounds only if it has a rival.
        while (survivors := self._survivors()).shape[0] > 1 and self._parked:
            self._tighten(*self._parked.pop(), to_the_end=True)
        return survivors


def screen_pivots(
    table: Table,
    pivots: Array,
    norms: Array,
    tolerances: Array,
    penalty: float,
    advance: Callable[[float], None],
) -> tuple[Array, float]:
    """Drop pivots that cannot win: in float32 first, then in float64 if several are left.

    Parameters
    ----------
    pivots : array of shape (b,)
        The candidates.
    norms, tolerances : arrays of shape (m,)
        The L1 norm of each column, and how close to the best its objective must be to tie.
    advance : callable
        Told the share of the work that is done.

    Returns
    -------
    survivors : array of shape (s,)
    ceiling : float
        Every dropped pivot's objective, less its tolerance, is above this.
    """
    xp = namespace(norms)
    ceiling = full((), math.inf, norms)
    tiers = [xp.float32] if norms.dtype == xp.float32 else [xp.float32, xp.float64]
    for tier, dtype in enumerate(tiers):
        if pivots.shape[0] < 2 or table.n_rows < _ROWS_PER_ROUND * (1 + 2 * tier):
            break
        # A pivot's own column costs it nothing, so large columns tend to win.
        pivots = xp.take(pivots, xp.argsort(-xp.take(norms, pivots)))
        race = _Race(table, Bounder(table, norms, penalty, dtype), tolerances, ceiling)
        pivots, ceiling = race.run(pivots, advance), race.ceiling
        del race  # and its copy of the table, before the next tier makes another
    return pivots, float(ceiling)
