"""Decide which whole rows are too far from the pattern to have a say in it."""

from typing import NamedTuple

from sharpel_gpu._support.arrays import Array, namespace, or_one
from sharpel_gpu.core.outliers import score_cutoff
from sharpel_gpu.core.robust.cells import CUTOFF, Verdict
from sharpel_gpu.core.robust.spread import (
    MAD_TO_SIGMA,
    at_least,
    at_most,
    location_and_scale,
    medians,
    ones_where,
)

# A row is left out beyond this many robust standard deviations of either misfit.
_MISFIT_CUTOFF = 3.2
# Rows far along the pattern do no harm to it, so only those beyond this many cut-offs are left out.
_EXTREME_CUTOFFS = 2.0


class Limits(NamedTuple):
    """What a row must stay within to be kept."""

    misfits: Array  # (2,)
    factor_center: Array  # (q,)
    factor_scale: Array  # (q,)


def misfits(verdict: Verdict, observed: Array) -> Array:
    """Measure rows by their capped residuals, and by those of their trusted cells; shape (2, n).

    Both are about standard normal for regular rows, however many cells those have.
    """
    xp = namespace(observed)
    squares = at_most(verdict.residuals * verdict.residuals, CUTOFF**2)
    sums = xp.stack([xp.sum(squares, axis=1), xp.sum(squares * verdict.trusted, axis=1)])
    counts = xp.stack([xp.sum(observed, axis=1), xp.sum(verdict.trusted, axis=1)])
    # The cube root of a mean square is close to normal (Wilson and Hilferty).
    variances = 2 / (9 * at_least(counts - verdict.factors.shape[1], 1.0))
    return ((sums / or_one(counts)) ** (1 / 3) - 1 + variances) / xp.sqrt(variances)


def limits_from(misfit: Array, factors: Array, weights: Array, kept: Array) -> Limits:
    """Set limits from a sample's misfits, shape (2, n), and factors, shape (n, q)."""
    xp = namespace(misfit)
    center, scale = location_and_scale(misfit, weights * kept)
    middle = medians(factors.T, weights)
    spread = medians(xp.abs(factors - middle).T, weights) * MAD_TO_SIGMA
    # A factor that few cells show is shrunk towards zero, which must not make it look precise.
    return Limits(
        at_least(center + _MISFIT_CUTOFF * scale, _MISFIT_CUTOFF), middle, at_least(spread, 0.02)
    )


def is_central(factors: Array, limits: Limits) -> Array:
    """Mark with ones the rows whose factors, shape (n, q), are not extreme."""
    xp = namespace(factors)
    reach = _EXTREME_CUTOFFS * score_cutoff(factors.shape[1])
    distances = xp.sum(((factors - limits.factor_center) / limits.factor_scale) ** 2, axis=1)
    return ones_where(distances <= reach**2, factors)


def regular(misfit: Array, factors: Array, limits: Limits) -> Array:
    """Mark with ones the rows to keep."""
    fits = (misfit[0, :] <= limits.misfits[0]) & (misfit[1, :] <= limits.misfits[1])
    return ones_where(fits, factors) * is_central(factors, limits)
