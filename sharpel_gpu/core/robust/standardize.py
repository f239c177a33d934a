"""Put each column in robust units, and bound the influence of every cell."""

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
    full,
    namespace,
    ones_where,
    or_one,
    transposed,
    within,
)
from sharpel_gpu.core.gaps import observed_cells
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.stats.columns import MAD_TO_SIGMA
from sharpel_gpu.core.stats.quantiles import medians, middles, quantiles
from sharpel_gpu.kernels import cellwise


class ColumnUnits(NamedTuple):
    """Each column's robust centre and spread, and the least noise it may have; shapes (m,)."""

    center: Array
    unit: Array
    least_noise: Array  # in units: that of its ties or its grid, or else the next
    least_if_exact: Array  # that of floating point


class StandardSample(NamedTuple):
    """Rows in memory, in robust units about their medians."""

    cells: Array  # (n, m), NaN in gaps
    values: Array  # (n, m), zero in gaps
    observed: Array  # (n, m), ones and zeros
    weights: Array  # (n,), from `counts_of`
    with_copies: Array  # (n,)
    least_noise: Array  # (m,)


@cellwise
def standardized(rows: Array, center: Array, unit: Array) -> Arrays:
    """Return the first three fields of a sample. Far cells are clipped, so no square overflows."""
    xp = namespace(rows)
    reach = float(xp.finfo(rows.dtype).max) ** 0.25
    gaps, cells = xp.isnan(rows), within((rows - center) / unit, reach)
    return cells, xp.where(gaps, xp.zeros_like(cells), cells), ones_where(~gaps, rows)


@cellwise
def _far_to_the_end(columns: Array, present: Array, deviations: Array, reach: Array) -> Array:
    near = (present > 0) & (deviations <= reach)
    return namespace(columns).where(near, columns, full((), math.inf, columns))


def _grid_steps(near: Array, n_rows: Array) -> Array:
    """Return the least step between the finite values of (c, n) columns, if most are repeated."""
    xp, beyond = namespace(near), full((near.shape[0], 1), math.inf, near)
    ordered = xp.sort(near, axis=1, stable=False)
    steps = xp.concat([ordered[:, 1:], beyond], axis=1) - ordered
    is_step = (steps > 0) & (steps < math.inf)
    count = xp.sum(ones_where(is_step, steps), axis=1)
    on_grid = (count > 0) & (count < SETTINGS.grid_share * n_rows)
    if not count_true(on_grid):
        return xp.zeros_like(count)
    return xp.where(on_grid, xp.min(xp.where(is_step, steps, beyond), axis=1), xp.zeros_like(count))


class ColumnSummary(NamedTuple):
    """What the units follow from; shapes (m,)."""

    center: Array
    spread: Array
    rounding: Array  # cells this close to the centre are tied with it
    is_tied: Array
    untied_share: Array
    untied_count: Array
    step: Array  # from `_grid_steps`


def _summarized(weights: Array, repeats: Array, precision: float, columns: Array) -> Arrays:
    xp = namespace(columns)
    block = observed_cells(Block(transposed(columns.T), weights))
    columns, present = block.columns, row_weights(block)
    center, total = medians(columns, present), or_one(xp.sum(present, axis=1))
    deviations = xp.abs(columns - center[:, None])
    mad = middles(deviations, present)[0]
    # Ties that are nearly half of a column, as dry days are, lie beside the median and set the MAD.
    at_mad = present * ones_where(deviations == mad[:, None], columns)
    if count_true(xp.sum(at_mad, axis=1) > SETTINGS.tied_share * total):
        tie = middles(columns, at_mad)[0]
        ties = xp.sum(present * ones_where(columns == tie[:, None], columns), axis=1)
        center = xp.where(ties > SETTINGS.tied_share * total, tie, center)
        deviations = xp.abs(columns - center[:, None])
    rounding = SETTINGS.tie_epsilons * precision * xp.abs(center)
    untied = present * ones_where(deviations > rounding[:, None], columns)
    share = xp.sum(untied, axis=1) / total
    tied, spread = share < 1 - SETTINGS.tied_share, mad * MAD_TO_SIGMA
    if count_true(tied):
        cap = -SETTINGS.cap_in_small_cells * quantiles(-deviations, untied, 0.9)
        spread = xp.where(tied, xp.minimum(middles(deviations, untied)[0], cap), spread)
    near = _far_to_the_end(columns, present, deviations, SETTINGS.reject * spread[:, None])
    count, step = ones_where(untied > 0, columns) @ repeats, _grid_steps(near, xp.sum(repeats))
    return ColumnSummary(center, spread, rounding, tied, share, count, step)


def summarize_columns(
    rows: Array, weights: Array, repeats: Array, precision: float
) -> ColumnSummary:
    """Measure (n, m) rows with NaN by their medians and MADs, allowing for ties.

    `repeats` says how many rows each stands for, and `precision` is the machine epsilon that they
    were given in.
    """
    summarize = functools.partial(_summarized, weights, repeats, precision)
    return ColumnSummary(*by_rows(summarize, rows.T))


def units_of(summary: ColumnSummary, precision: float, *, comparable: bool) -> ColumnUnits:
    """Choose the units. `comparable` says that the columns' spreads are meant to be compared."""
    center, own, rounding, tied, share, count, step = summary
    xp = namespace(center)
    varied, filled = count >= SETTINGS.least_untied_cells, share >= SETTINGS.doubtful_share
    telling = ones_where((filled if count_true(filled) else varied) & (own > 0), own)
    typical = or_one(middles(own[None, :], telling)[0])
    if comparable:
        cap = xp.where(filled, own, SETTINGS.cap_in_typical_units * typical)
    else:
        may_be_a_code = (share < SETTINGS.rare_share) & (step >= own)
        cap = xp.where(may_be_a_code, SETTINGS.cap_in_other_units * typical, own)
    # Among sparse counts, a column with one or two is sparse too.
    is_sparse = 2 * count_true(tied & varied) > center.shape[0]
    constant = (own == 0) | (~varied & ~filled & (not is_sparse))
    unit = xp.where(constant, xp.maximum(typical, rounding), xp.minimum(own, cap))

    least = max(SETTINGS.least_noise, SETTINGS.least_noise_root_epsilons * epsilon(center) ** 0.5)
    exact = at_least(rounding / unit + 16 * precision, least)
    coarse = xp.maximum(
        SETTINGS.tied_noise * ones_where(tied, own), at_most(step / unit, 1.5) / math.sqrt(12)
    )
    return ColumnUnits(center, unit, xp.maximum(exact, coarse * ones_where(~constant, own)), exact)


def rejected(sample: StandardSample) -> Array:
    """Mark with ones the cells that are too far out to say even which way their row lies."""
    return ones_where(abs(sample.values) > SETTINGS.reject, sample.values)


@cellwise
def _wrapped(values: Array, widths: Array, clip: float, reject: float) -> Array:
    return within(values, clip) * ones_where(abs(values) <= reject, values) / widths


def wrapped(sample: StandardSample) -> Array:
    """Return the cells, shape (n, m), clipped, and with zeros for gaps and for rejected ones."""
    xp, weights = namespace(sample.values), sample.weights
    # Else the fullest columns would seem to vary most.
    widths = or_one(xp.sqrt(weights @ sample.observed / xp.sum(weights)))
    return _wrapped(sample.values, widths, SETTINGS.clip, SETTINGS.reject)
