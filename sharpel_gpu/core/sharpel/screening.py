"""Prove most pivots to be losers, so that only a few need sorting."""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.table import Arrays, Table, side_by_side
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu._support.arrays import Array, DType, count_true, full, namespace
from sharpel_gpu.core.sharpel.bounds import Bounder, Bounds, Brackets, ignore
from sharpel_gpu.core.stats.selection import has_quick_medians

# A round's bookkeeping for one pair costs about as much as sorting a few rows. Granting a round
# for this many rows keeps screening a small part of the fit even where it drops nothing.
_ROWS_PER_ROUND = 12
_MOST_ROUNDS = 25
# Fewer ratios are solved in the time that a race takes to start, and with less to compile.
_LEAST_RATIOS = 2**18
# And so few pivots are solved in the time that a second tier takes to leave one of them.
_FEW_SURVIVORS = 3
# After a block of at least so many pivots in which none was dropped, only one block in so many is
# screened, until that changes.
_LEAST_TO_JUDGE, _PROBE_EVERY = 16, 5
# The kernels take pivots in fours.
_PIVOT_MULTIPLE = 4
# The pairs in a block, and the most that it may grow to, so as to read tall data less often.
_PAIRS_IN_CACHE, _PAIRS_OUT_OF_CACHE = 2**17, 2**18
# The pairs in progress on all threads together, in budgets of the table. It bounds the memory.
_BUDGETS_AT_ONCE = 12


class Screened(NamedTuple):
    """What screening proved."""

    survivors: Array  # (s,)
    ceiling: float  # every dropped pivot's objective, less its tolerance, is above this
    bounds: list[Bounds]  # all that were found on the way, if they were asked for


def _rows_where(state: Brackets, keep: Array) -> Brackets:
    xp = namespace(keep)
    (rows,) = xp.nonzero(keep)
    if rows.shape[0] == keep.shape[0]:
        return state
    *fields, known = state
    return Brackets(*(xp.take(field, rows, axis=0) for field in fields), known)  # type: ignore[call-arg]


class _Race:
    """One tier of screening: drops each pivot whose lower bound is above the ceiling.

    The ceiling is the least upper bound so far. Both sides allow for the tie tolerance, so that
    every pivot that might tie with the best one survives. Threads share the ceiling: their timing
    can change which losers survive, but never the winner.
    """

    def __init__(
        self,
        table: Table,
        bounder: Bounder,
        tolerances: Array,
        penalty: float,
        ceiling: Array,
        record: Callable[[Bounds], None],
    ) -> None:
        self.ceiling = ceiling
        self._xp = namespace(tolerances)
        self._table, self._bounder, self._tolerances = table, bounder, tolerances
        self._penalty, self._record = penalty, record
        self._rounds = min(1 + table.n_rows // _ROWS_PER_ROUND, _MOST_ROUNDS)
        self._lock = threading.Lock()
        self._finished: list[Arrays] = []  # pivots, and their last lower bounds
        self._parked: tuple[Brackets, int] | None = None  # the leader, and its rounds so far
        self._is_futile = False  # whether the last block lost no pivot

    def _alive(self, pivots: Array, lower: Array) -> Array:
        # Negated, so that a bound that is not a number lets its pivot through.
        return ~(lower - self._xp.take(self._tolerances, pivots) > self.ceiling)

    def _least_upper(self, bounds: Bounds | Brackets) -> Array:
        return self._xp.min(bounds.upper + self._xp.take(self._tolerances, bounds.pivots))

    def _judged(self, bounds: Bounds, state: Brackets) -> Brackets:
        """Lower the ceiling by new bounds."""
        self._record(bounds)
        best = self._least_upper(bounds)
        with self._lock:
            self.ceiling = self._xp.minimum(self.ceiling, best)
        return state

    def _undecided(self, state: Brackets, round_index: int, finished: list[Arrays]) -> Brackets:
        """Leave out the pivots that are dropped, and finish those that no round would help."""
        alive = self._alive(state.pivots, state.lower)
        margin = self._bounder.margin(state.pivots, state.upper)
        # Bounds this close are mostly margin.
        settled = (state.upper - state.lower <= 3 * margin) | (round_index == self._rounds)
        # The rest are listed with a bound that drops them, which saves a wait for the device.
        finished.append((state.pivots, self._xp.where(settled, state.lower, math.inf)))
        return _rows_where(state, alive & ~settled)

    def _tighten(self, state: Brackets, round_index: int, *, may_park: bool) -> Arrays:
        """Take rounds until each pivot is dropped or finished, or only the leader is left.

        The leader needs tighter bounds only if it turns out to have a rival, so it is parked.
        Returns the finished pivots, and their last lower bounds.
        """
        finished: list[Arrays] = [(state.pivots[:0], state.lower[:0])]
        while state.pivots.shape[0]:
            state = self._undecided(state, round_index, finished)
            is_alone = may_park and state.pivots.shape[0] == 1 and round_index > 1
            if is_alone and bool(self._least_upper(state) <= self.ceiling):
                # A copy of its own row, so that the rest of its block's state can be freed.
                known = self._xp.take(state.known, state.places, axis=0)
                state = state._replace(
                    slopes=state.slopes + 0.0, places=state.places * 0, known=known
                )
                with self._lock:
                    former, self._parked = self._parked, (state, round_index)
                if former is None:
                    break
                (state, round_index), may_park = former, False
            elif state.pivots.shape[0]:
                limits = self.ceiling + self._tolerances
                state = self._judged(*self._bounder.tightened(state, limits, round_index))
                round_index += 1
        return side_by_side(finished)

    def _survivors(self) -> Array:
        parked = [(self._parked[0].pivots, self._parked[0].lower)] if self._parked else []
        pivots, lower = map(self._xp.concat, zip(*self._finished, *parked, strict=True))
        return pivots[self._alive(pivots, lower)]

    def _screen(self, block: Array, *, is_last: bool) -> None:
        limits = self.ceiling + self._tolerances
        finished = self._tighten(
            self._judged(*self._bounder.opened(block, self._penalty, limits)), 0, may_park=True
        )
        self._finished.append(finished)
        if not is_last:
            self._is_futile = (
                block.shape[0] == count_true(self._alive(*finished)) >= _LEAST_TO_JUDGE
            )

    def _run(self, pivots: Array, block_size: int, advance: Callable[[float], None]) -> Array:
        self._finished, self._parked = [(pivots[:0], self._tolerances[:0])], None
        self._is_futile = False
        count = pivots.shape[0]
        unit = _PIVOT_MULTIPLE if block_size >= _PIVOT_MULTIPLE else 1
        blocks = even_slices(-(-count // unit), block_size // unit if block_size < count else count)

        def screen(index: int) -> None:
            block = pivots[unit * blocks[index].start : min(unit * blocks[index].stop, count)]
            if self._is_futile and index % _PROBE_EVERY:
                self._finished.append((block, full(block.shape, -math.inf, self._tolerances)))
            else:
                self._screen(block, is_last=index == len(blocks) - 1)
            advance((index + 1) / len(blocks))

        at_once = _BUDGETS_AT_ONCE * self._table.budget // (block_size * self._table.n_columns)
        # The most promising pivots go first and alone, to set a low ceiling. The CPU's bookkeeping
        # foretells one, so there no thread need wait.
        alone = 0 if has_quick_medians(self._table) else 1
        for some in (range(alone), range(alone, len(blocks))):
            parallel_map(screen, some, max(1, at_once))
        survivors = self._survivors()
        if self._parked and survivors.shape[0] > 1:
            parked, self._parked = self._parked, None
            self._finished.append(self._tighten(*parked, may_park=False))
            return self._survivors()
        return survivors

    def run(self, pivots: Array, advance: Callable[[float], None]) -> Array:
        """Return the survivors among `pivots`, which come with the most promising first."""
        # A block's state should stay in cache; but each block reads all the data once more.
        budget = self._table.budget
        in_cache = max(min(budget, _PAIRS_IN_CACHE), budget // 2) // self._table.n_columns
        worth_a_read = min(self._table.n_rows // 32, _PAIRS_OUT_OF_CACHE // self._table.n_columns)
        block_size = min(max(1, in_cache, worth_a_read), pivots.shape[0])
        while True:
            try:
                return self._run(pivots, block_size, advance)
            except MemoryError:
                if block_size == 1:
                    raise
                block_size //= 2


class PivotScreen:
    """Drops pivots that cannot win: in float32 first, then in float64 if several are left.

    Parameters
    ----------
    norms, tolerances : arrays of shape (m,)
        The L1 norm of each column, and how close to the best its objective must be to tie.
    repeated : bool
        Whether to keep the work that no penalty changes, and to report every bound.
    """

    def __init__(self, table: Table, norms: Array, tolerances: Array, *, repeated: bool) -> None:
        self._table, self._norms, self._tolerances = table, norms, tolerances
        self._repeated = repeated
        self._first_tier: Bounder | None = None

    def _pays(self, count: int, tier: int) -> bool:
        table = self._table
        is_small = count * table.n_rows * table.n_columns < _LEAST_RATIOS
        if has_quick_medians(table) and (is_small or (tier and count <= _FEW_SURVIVORS)):
            return False
        return count > 1 and table.n_rows >= _ROWS_PER_ROUND * (1 + 2 * tier)

    def _bounder(self, tier: int, dtype: DType) -> Bounder:
        if tier or not self._repeated:
            return Bounder(self._table, self._norms, dtype)
        if self._first_tier is None:
            self._first_tier = Bounder(self._table, self._norms, dtype)
            table = self._table
            if table.n_columns**2 <= max(table.n_rows * table.n_columns // 2, 8 * table.budget):
                self._first_tier.keep_all_pulls()  # No penalty changes them.
        return self._first_tier

    def __call__(
        self, pivots: Array, penalty: float, ceiling: float, advance: Callable[[float], None]
    ) -> Screened:
        """Screen `pivots` against each other and a known `ceiling`, which may be infinite.

        `advance` is told the share of the work that is done.
        """
        xp, norms = namespace(self._norms), self._norms
        least = full((), ceiling, norms)
        bounds: list[Bounds] = []
        record = bounds.append if self._repeated else ignore
        tiers = [xp.float32] if norms.dtype == xp.float32 else [xp.float32, xp.float64]
        for tier, dtype in enumerate(tiers):
            if not self._pays(pivots.shape[0], tier):
                break
            # A pivot's own column costs it nothing, so large columns tend to win.
            pivots = xp.take(pivots, xp.argsort(-xp.take(norms, pivots)))
            bounder = self._bounder(tier, dtype)
            race = _Race(self._table, bounder, self._tolerances, penalty, least, record)
            pivots, least = race.run(pivots, advance), race.ceiling
            del race, bounder  # and its copy of the table, before the next tier makes another
        return Screened(pivots, float(least), bounds)
