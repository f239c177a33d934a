"""Put each column in robust units, and bound the pull of every cell and row."""

import functools
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block
from sharpel_gpu._support.arrays import (
    Array,
    epsilon,
    namespace,
    or_one,
    transposed,
    within,
)
from sharpel_gpu.core.gaps import observed_cells
from sharpel_gpu.core.robust.cells import Cells
from sharpel_gpu.core.robust.spread import (
    MAD_TO_SIGMA,
    at_least,
    by_rows,
    medians,
    middles,
    ones_where,
)

# Cells this close to the median are tied with it.
_ROUNDING_EPSILONS = 8
# With more of a column at its median, the MAD says little, and the other cells give the unit.
_TIED_SHARE = 0.4
# If those are fewer than this share, they may all be wrong, so the typical column caps their unit.
_DOUBTFUL_SHARE, _CAP_IN_TYPICAL_UNITS = 0.25, 3.0
# With fewer of them, the column counts as constant.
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
    least_noise: Array  # in units


def _typical(spreads: Array) -> Array:
    """Return the lower median of the spreads that are not zero, or one; shape (1,)."""
    return or_one(middles(spreads[None, :], ones_where(spreads > 0, spreads))[0])


def _measured(weights: Array, precision: float, columns: Array) -> Arrays:
    """Return the medians and spreads of (c, n) columns, and the count and share of untied cells."""
    xp = namespace(columns)
    columns, present = observed_cells(Block(transposed(columns.T), weights))
    center = medians(columns, present)
    deviations = xp.abs(columns - center[:, None])
    rounding = _ROUNDING_EPSILONS * precision * xp.abs(center)
    untied = present * ones_where(deviations > rounding[:, None], columns)
    count = xp.sum(untied, axis=1)
    share = count / or_one(xp.sum(present, axis=1))
    tied = share < 1 - _TIED_SHARE
    spread = middles(deviations, xp.where(tied[:, None], untied, present))[0]
    return center, xp.where(tied, spread, spread * MAD_TO_SIGMA), count, share


def measure_units(rows: Array, weights: Array, precision: float, *, comparable: bool) -> Units:
    """Measure (n, m) rows with NaN, which were given with the machine epsilon `precision`.

    `comparable` says that the columns' spreads are meant to be compared with each other.
    """
    xp = namespace(rows)
    measure = functools.partial(_measured, weights, precision)
    center, own, count, share = by_rows(measure, rows.T)
    rounding, tied = _ROUNDING_EPSILONS * precision * xp.abs(center), share < 1 - _TIED_SHARE
    typical = _typical(own * ones_where(count >= _LEAST_UNTIED_CELLS, own))
    if float(xp.max(ones_where(share >= _DOUBTFUL_SHARE, own))):
        typical = _typical(own * ones_where(share >= _DOUBTFUL_SHARE, own))
    mostly_tied = xp.mean(ones_where(tied & (count >= _LEAST_UNTIED_CELLS), own)) > 0.5
    few = (count < _LEAST_UNTIED_CELLS) & (share < _DOUBTFUL_SHARE)
    doubtful = (share < _DOUBTFUL_SHARE) if comparable else few
    unit = xp.where(doubtful, xp.minimum(own, _CAP_IN_TYPICAL_UNITS * typical), own)
    constant = (own == 0) | (few & ~mostly_tied)
    unit = xp.where(constant, xp.maximum(typical, rounding), unit)

    least = max(_LEAST_NOISE, _LEAST_NOISE_ROOT_EPSILONS * epsilon(rows) ** 0.5)
    least_noise = at_least(rounding / unit + 16 * precision, least)
    return Units(
        center, unit, xp.maximum(least_noise, _TIED_NOISE * ones_where(tied & ~constant, own))
    )


def guarded(cells: Cells, weights: Array) -> Array:
    """Return the cells, shape (n, m), clipped, and with zeros for gaps and for far ones."""
    xp = namespace(cells.values)
    # Else the fullest columns would seem to vary most.
    widths = or_one(xp.sqrt(weights @ cells.observed / xp.sum(weights)))
    return within(cells.values, _CLIP) * (1 - rejected(cells)) / widths


def rejected(cells: Cells) -> Array:
    """Mark with ones the cells that are too far out to say even which way their row lies."""
    return ones_where(abs(cells.values) > _REJECT, cells.values)


def shortened(rows: Array, weights: Array) -> Array:
    """Shrink the rows that are longer than the median one to its length."""
    xp = namespace(rows)
    lengths = xp.sqrt(xp.sum(rows * rows, axis=1))
    usual = medians(lengths[None, :], weights * ones_where(lengths > 0, rows))
    return rows * (usual / or_one(xp.maximum(lengths, usual)))[:, None]
