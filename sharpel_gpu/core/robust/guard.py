"""Put each column in robust units, and bound the pull of every cell and row."""

import functools
import math
from typing import NamedTuple

from sharpel_gpu._execution.batches import by_rows
from sharpel_gpu._execution.table import Arrays, Block, row_weights
from sharpel_gpu._support.arrays import (
    Array,
    at_least,
    at_most,
    count_true,
    epsilon,
    namespace,
    ones_where,
    or_one,
    transposed,
    within,
)
from sharpel_gpu.core.gaps import observed_cells
from sharpel_gpu.core.robust.cells import Cells
from sharpel_gpu.core.stats.columns import MAD_TO_SIGMA
from sharpel_gpu.core.stats.quantiles import medians, middles, quantiles

# Cells this close to the median are tied with it.
_ROUNDING_EPSILONS = 8
# With more of a column at its median, the MAD says little, and the other cells give the unit.
_TIED_SHARE = 0.4
# If those are fewer than this share, they may all be wrong, so the typical column caps their unit.
_DOUBTFUL_SHARE, _CAP_IN_TYPICAL_UNITS = 0.25, 3.0
# Where units differ, only below this share, and loosely.
_RARE_SHARE, _CAP_IN_OTHER_UNITS = 0.05, 100.0
# Nor is it more than so many times the lowest tenth of them.
_CAP_IN_SMALL_CELLS = 10.0
# With fewer values than this share of the rows, a column is on a grid. Many rows of such columns
# lie exactly on some plane by chance, so their noise is at least that of rounding to the grid.
_REPEATING_SHARE = 0.5
# With fewer untied cells, the column counts as constant.
_LEAST_UNTIED_CELLS = 3
# Most residuals of a tied column are tiny, so its noise is held at this many units or more.
_TIED_NOISE = 0.6
# Less noise would make the rows' normal equations singular to working precision.
_LEAST_NOISE, _LEAST_NOISE_ROOT_EPSILONS = 1e-6, 30
# In units: cells are clipped at the first, and beyond the second set to the centre.
_CLIP, _REJECT = 2.0, 4.0


class Units(NamedTuple):
    """Each column's robust centre and spread, and the least noise it may have; shapes (m,)."""

    center: Array
    unit: Array
    least_noise: Array  # in units: that of its ties or its grid, or else the next
    least_if_exact: Array  # that of floating point


def _typical(spreads: Array) -> Array:
    """Return the lower median of the spreads that are not zero, or one; shape (1,)."""
    return or_one(middles(spreads[None, :], ones_where(spreads > 0, spreads))[0])


def _grid_steps(columns: Array, near: Array, n_rows: Array) -> Array:
    """Return the least step between the `near` values of (c, n) columns, if most are repeated."""
    xp = namespace(columns)
    ordered = xp.sort(
        xp.where(near, columns, xp.full_like(columns, math.inf)), axis=1, stable=False
    )
    steps = ordered[:, 1:] - ordered[:, :-1]
    is_step = (steps > 0) & (steps < math.inf)
    count = xp.sum(ones_where(is_step, steps), axis=1)
    steps = xp.concat(
        [
            xp.where(is_step, steps, xp.full_like(steps, math.inf)),
            xp.full_like(columns[:, :1], math.inf),
        ],
        axis=1,
    )
    on_grid = (count > 0) & (count < _REPEATING_SHARE * n_rows)
    return xp.where(on_grid, xp.min(steps, axis=1), xp.zeros_like(count))


class _Columns(NamedTuple):
    center: Array
    spread: Array
    rounding: Array  # cells this close to the centre are tied with it
    is_tied: Array
    untied_share: Array
    untied_count: Array
    step: Array  # from `_grid_steps`


def _measured(weights: Array, repeats: Array, precision: float, columns: Array) -> Arrays:
    xp = namespace(columns)
    block = observed_cells(Block(transposed(columns.T), weights))
    columns, present = block.columns, row_weights(block)
    center = medians(columns, present)
    deviations = xp.abs(columns - center[:, None])
    rounding = _ROUNDING_EPSILONS * precision * xp.abs(center)
    untied = present * ones_where(deviations > rounding[:, None], columns)
    share = xp.sum(untied, axis=1) / or_one(xp.sum(present, axis=1))
    tied = share < 1 - _TIED_SHARE
    spread = middles(deviations, xp.where(tied[:, None], untied, present))[0]
    if count_true(tied):  # Most untied cells may be a missing-value code.
        spread = xp.minimum(
            spread,
            xp.where(tied, -_CAP_IN_SMALL_CELLS * quantiles(-deviations, untied, 0.9), spread),
        )
    spread = xp.where(tied, spread, spread * MAD_TO_SIGMA)
    step = _grid_steps(
        columns, (present > 0) & (deviations <= _REJECT * spread[:, None]), xp.sum(repeats)
    )
    return _Columns(
        center, spread, rounding, tied, share, ones_where(untied > 0, columns) @ repeats, step
    )


def measure_units(
    rows: Array, weights: Array, repeats: Array, precision: float, *, comparable: bool
) -> Units:
    """Measure (n, m) rows with NaN, which were given with the machine epsilon `precision`.

    `repeats` says how many rows each stands for, and `comparable` that the columns' spreads are
    meant to be compared with each other.
    """
    xp = namespace(rows)
    measure = functools.partial(_measured, weights, repeats, precision)
    center, own, rounding, tied, share, count, step = by_rows(measure, rows.T)
    varied, filled = count >= _LEAST_UNTIED_CELLS, share >= _DOUBTFUL_SHARE
    typical = _typical(own * ones_where(filled if count_true(filled) else varied, own))
    few = ~varied & ~filled
    if comparable:
        cap = xp.where(filled, own, _CAP_IN_TYPICAL_UNITS * typical)
    else:
        cap = xp.where(share >= _RARE_SHARE, own, _CAP_IN_OTHER_UNITS * typical)
    # Among sparse counts, a column with one or two is sparse too.
    constant = (own == 0) | (few & (2 * count_true(tied & varied) <= rows.shape[1]))
    unit = xp.where(constant, xp.maximum(typical, rounding), xp.minimum(own, cap))

    least = max(_LEAST_NOISE, _LEAST_NOISE_ROOT_EPSILONS * epsilon(rows) ** 0.5)
    coarse = xp.maximum(
        _TIED_NOISE * ones_where(tied, own), at_most(step / unit, 1.5) / math.sqrt(12)
    )
    exact = at_least(rounding / unit + 16 * precision, least)
    return Units(center, unit, xp.maximum(exact, coarse * ones_where(~constant, own)), exact)


def guarded(cells: Cells, weights: Array) -> Array:
    """Return the cells, shape (n, m), clipped, and with zeros for gaps and for far ones."""
    xp = namespace(cells.values)
    # Else the fullest columns would seem to vary most.
    widths = or_one(xp.sqrt(weights @ cells.observed / xp.sum(weights)))
    return within(cells.values, _CLIP) * (1 - rejected(cells)) / widths


def rejected(cells: Cells) -> Array:
    """Mark with ones the cells that are too far out to say even which way their row lies."""
    return ones_where(abs(cells.values) > _REJECT, cells.values)
