"""Lower bounds for nearly uncorrelated columns with heavy tails, from a few of their rows.

Such pivots are too close to sift. But the pulls give most of each tangent, and the rest comes from
the rows that a small slope flips, which are mostly the pivot's large ones. docs/method.md has the
bound.
"""

import math
from collections.abc import Callable

import numpy as np

from sharpel_gpu._execution.table import Arrays, Block, Table
from sharpel_gpu._support.arrays import Array
from sharpel_gpu.core.sharpel.bounds import Bounder, Bounds, Brackets, ignore, sum_of_others
from sharpel_gpu.core.stats.selection import has_quick_medians

# With fewer, the rounding and the bookkeeping cost as much as they save.
_LEAST_PIVOTS, _LEAST_ROWS = 256, 1000
# These three are in units of 1/√n, about the slope between independent columns: the slope that a
# sample is tried at, the root mean square of pulls beyond which slopes outgrow the integers, and
# the step of a fitted column's grid, as a share of its mean cell.
_TRIAL_SLOPE, _STRONGEST_PULL, _GRID_STEP = 2.0, 8.0, 1 / 16
# The rows that are kept should hold this share of what flips add, and be no more than that of all.
_CAPTURED, _MOST_KEPT = 0.9, 1 / 3
_SAMPLED_COLUMNS = 24
_LEADERS = 4
# One pivot in so many goes first. If over this share of those is left, no others are skimmed.
_PROBE_EVERY, _MOST_LEFT = 16, 0.4
# The 8u of docs/method.md: what the columns lose in float32.
_ROUNDING = 8 * 2.0**-24


def least_cell(table: Table, norms: Array, pivots: Array) -> float | None:
    """Return the size, at unit norm, from which a pivot's cells matter; None if too many do."""
    count, n_rows = pivots.shape[0], table.n_rows
    is_large = count >= max(_LEAST_PIVOTS, table.n_columns // 2) and n_rows >= _LEAST_ROWS
    if not (is_large and has_quick_medians(table)):
        return None
    sample = pivots[np.linspace(0, count - 1, _SAMPLED_COLUMNS).astype(int)]
    sizes = np.abs(table.gather(sample)) / norms[sample, None]
    added = _TRIAL_SLOPE / math.sqrt(n_rows) * sizes[1:] - sizes[:-1]
    is_flipped = added > 0
    # The kernel passes over fitted cells of zero.
    cells = np.where(sizes[:-1][is_flipped] > 0, sizes[1:][is_flipped], 0.0)
    order = np.argsort(cells)
    missed = np.cumsum(added[is_flipped][order])
    if not len(missed):
        return None
    least = float(cells[order][np.searchsorted(missed, (1 - _CAPTURED) * missed[-1])])
    return least if least > 0 and np.mean(sizes > least) <= _MOST_KEPT else None


def likely_winners(bounder: Bounder, norms: np.ndarray, pivots: np.ndarray) -> np.ndarray | None:
    """Return a few pivots whose pulls promise most; or None if the pulls are too strong to skim."""
    pulls, others = bounder.all_pulls()[0], sum_of_others(norms)[pivots]
    # Σ_j N_j·P², of which a pivot's own column gives N_p.
    squares = np.einsum("pj,pj,j->p", pulls, pulls, norms)[pivots] - norms[pivots]
    if not np.median(squares / others) <= _STRONGEST_PULL**2 / bounder.table.n_rows:
        return None
    return pivots[np.argsort(others - bounder.strides[pivots] * squares / 2)[:_LEADERS]]


def left_by(
    skim: Callable[..., np.ndarray], pivots: np.ndarray, advance: Callable[[float], None]
) -> np.ndarray:
    """Return the pivots that `skim(some, advance)` does not drop, in the order given."""
    is_probed = np.arange(len(pivots)) % _PROBE_EVERY == _PROBE_EVERY // 2
    left, rest = skim(pivots[is_probed], ignore), pivots[~is_probed]
    if len(left) <= _MOST_LEFT * np.sum(is_probed):
        rest = skim(rest, advance)
    return pivots[np.isin(pivots, np.concatenate([left, rest]))]


def _columns(block: Block) -> Arrays:
    return (block.columns,)


class Skimmer:
    """Stands in for a float32 `bounder` in a race against a known `ceiling`.

    It passes over the cells of a pivot up to the size `least`, and takes no penalty.
    """

    def __init__(self, bounder: Bounder, least: float, ceiling: float) -> None:
        from sharpel_gpu.kernels.flips.cpu import Flips

        self._bounder, self._ceiling, self.opened = bounder, ceiling, bounder.opened
        blocks = [columns for (columns,) in bounder.table.collect(_columns)]
        self._flips = Flips(blocks, least, bounder.table.n_rows**1.5 / _GRID_STEP)

    def margin(self, pivots: np.ndarray, objectives: np.ndarray) -> np.ndarray:
        """Do as `Bounder.margin`; but no round can help a pivot that is below the ceiling."""
        margins = self._bounder.margin(pivots, objectives)
        return np.where(objectives <= self._ceiling, math.inf, margins)

    def tightened(
        self, old: Brackets, limits: np.ndarray, round_index: int
    ) -> tuple[Bounds, Brackets]:
        """Do as `Bounder.tightened`, but prove no upper bounds."""
        pulls, errors = (each[old.pivots] for each in self._bounder.all_pulls())
        fitted, pivot = self._flips(old.pivots, old.slopes)
        gradients = np.copysign(2 * pivot, old.slopes) - pulls
        # A pull's error counts at the minimum, which lies within 2 of zero.
        values = (1 - _ROUNDING - 2 * errors[:, None]) - 2 * fitted + old.slopes * gradients
        bounds, state = self._bounder.with_lines(
            old, (values, gradients), limits, round_index, touch=False
        )
        return bounds._replace(upper=np.full_like(bounds.upper, math.inf)), state
