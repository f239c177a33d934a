"""Prove most pivots to be losers, so that only a few need sorting."""

import math
import threading
from collections.abc import Callable
from typing import TypeVar

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.table import Table
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu._support.arrays import Array, full, namespace
from sharpel_gpu.core.sharpel.bounds import Bounder, Brackets, Tangents

State = TypeVar("State", Tangents, Brackets)

# A round's bookkeeping for one pair costs about as much as sorting a few rows. Granting a round
# for this many rows keeps screening a small part of the fit even where it drops nothing.
_ROWS_PER_ROUND = 12
_MOST_ROUNDS = 24
# As many pivots make an efficient matrix product.
_PRODUCT_PIVOTS = 128
# The most pairs that a block may grow to, so as to read tall data less often.
_PAIRS_OUT_OF_CACHE = 2**18
# The pairs in progress on all threads together, in budgets of the table. It bounds the memory.
_BUDGETS_AT_ONCE = 6


def _rows_where(state: State, keep: Array) -> State:
    xp = namespace(keep)
    (rows,) = xp.nonzero(keep)
    if rows.shape[0] == keep.shape[0]:
        return state
    return type(state)(*(xp.take(field, rows, axis=0) for field in state))


class _Race:
    """One tier of screening: drops each pivot whose lower bound is above the ceiling.

    The ceiling is the least upper bound so far. Both sides allow for the tie tolerance, so that
    every pivot that might tie with the best one survives. Threads share the ceiling: their timing
    can change which losers survive, but never the winner.
    """

    def __init__(self, table: Table, bounder: Bounder, tolerances: Array, ceiling: Array) -> None:
        self.ceiling = ceiling
        self._xp = namespace(tolerances)
        self._table = table
        self._bounder = bounder
        self._tolerances = tolerances
        self._rounds = min(table.n_rows // _ROWS_PER_ROUND, _MOST_ROUNDS)
        self._lock = threading.Lock()
        self._finished: list[tuple[Array, Array]] = []  # pivots, and their last lower bounds
        self._parked: tuple[Brackets, int] | None = None  # one pivot, and its rounds so far

    def _alive(self, pivots: Array, lower: Array) -> Array:
        # Negated, so that a bound that is not a number lets its pivot through.
        return ~(lower - self._xp.take(self._tolerances, pivots) > self.ceiling)

    def _judged(self, state: Tangents | Brackets) -> Array:
        """Lower the ceiling by new bounds, and say which of their pivots are still alive."""
        xp = self._xp
        best = xp.min(state.upper + xp.take(self._tolerances, state.pivots))
        with self._lock:
            self.ceiling = xp.minimum(self.ceiling, best)
        return self._alive(state.pivots, state.lower)

    def _tighten(self, state: Brackets, round_index: int = 0, *, may_park: bool = False) -> None:
        """Take rounds until each pivot is dropped or finished, or else the last one is parked."""
        xp = self._xp
        while True:
            alive = self._judged(state)
            margin = self._bounder.margin(state.pivots, state.upper)
            # Bounds this close are mostly margin, and more rounds would not part them.
            settled = (state.upper - state.lower <= 3 * margin) | (round_index == self._rounds)
            (done,) = xp.nonzero(alive & settled)
            if done.shape[0]:
                self._finished.append((xp.take(state.pivots, done), xp.take(state.lower, done)))
            state = _rows_where(state, alive & ~settled)
            if state.pivots.shape[0] == 0:
                return
            if state.pivots.shape[0] == 1 and may_park:
                self._parked = state, round_index
                return
            state, round_index = self._bounder.tightened(state, round_index), round_index + 1

    def _screen(self, pivots: Array, slopes: Array, *, may_park: bool) -> None:
        first = self._bounder.first(pivots, slopes)
        first = _rows_where(first, self._judged(first))
        if first.pivots.shape[0]:
            state = self._bounder.opened(first)
            del first
            self._tighten(state, may_park=may_park)

    def _survivors(self) -> Array:
        parked = [(self._parked[0].pivots, self._parked[0].lower)] if self._parked else []
        pivots, lower = map(self._xp.concat, zip(*self._finished, *parked, strict=True))
        return pivots[self._alive(pivots, lower)]

    def _run(self, pivots: Array, block_size: int, advance: Callable[[float], None]) -> Array:
        self._finished, self._parked = [(pivots[:0], self._tolerances[:0])], None
        count = pivots.shape[0]
        # The matrix product behind the first slopes is slow for few pivots, so blocks share one.
        groups = even_slices(count, block_size * max(1, min(_PRODUCT_PIVOTS // block_size, 16)))

        def screen(group: slice) -> None:
            slopes = self._bounder.first_slopes(pivots[group])
            for block in even_slices(group.stop - group.start, block_size):
                leads = group.start == block.start == 0
                self._screen(pivots[group][block], slopes[block, :], may_park=leads)
            advance(group.stop / count)

        # The most promising pivots go first and alone, to set a low ceiling. Their leader needs
        # tighter bounds only if it turns out to have a rival.
        screen(groups[0])
        pairs = block_size * self._table.n_columns
        parallel_map(screen, groups[1:], max(1, _BUDGETS_AT_ONCE * self._table.budget // pairs))
        if self._parked and self._survivors().shape[0] > 1:
            parked, self._parked = self._parked, None
            self._tighten(*parked)
        return self._survivors()

    def run(self, pivots: Array, advance: Callable[[float], None]) -> Array:
        """Return the survivors among `pivots`, which come with the most promising first."""
        # A block's state should stay in cache; but each block reads all the data once more.
        in_cache = self._table.budget // 2 // self._table.n_columns
        worth_a_read = min(self._table.n_rows // 32, _PAIRS_OUT_OF_CACHE // self._table.n_columns)
        block_size = min(max(1, in_cache, worth_a_read), pivots.shape[0])
        while True:
            try:
                return self._run(pivots, block_size, advance)
            except MemoryError:
                if block_size == 1:
                    raise
                block_size //= 2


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
