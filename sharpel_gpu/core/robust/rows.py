"""Decide which whole rows are too far from the pattern to have a say in it."""

from typing import NamedTuple

from sharpel_gpu._execution.batches import by_rows
from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import Array, at_least, at_most, namespace, ones_where, or_one
from sharpel_gpu.core.diagnostics.outliers import score_cutoff
from sharpel_gpu.core.robust.cells import CUTOFF, Verdict
from sharpel_gpu.core.stats.columns import MAD_TO_SIGMA
from sharpel_gpu.core.stats.quantiles import medians, quantiles, widening

# A row is left out beyond this many robust standard deviations of either misfit.
_MISFIT_CUTOFF = 3.2
# Or with several flagged cells, if they are this share of it and so many times the usual share.
_MANY_FLAGGED, _TIMES_USUAL = 0.3, 2.5
# Rows far along the pattern do no harm to it, so only those beyond this many cut-offs are left
# out: in all factors together, in one, or in the direction that divides the rows most.
_EXTREME_CUTOFFS = 2.0
_FIRST_DIVIDE, _DIVIDE_STEPS, _MINORITY = 0.7, 5, 0.42
# The rows beyond this quantile may be extreme. If those within it are far out, they are a group.
_INNER_SHARE = 0.67
_SMALL_SAMPLE_WIDENING = 1.2
# A factor that few rows' cells show is zero in the others, which must not make it look precise.
_LEAST_FACTOR_SCALE = 0.02


class Measures(NamedTuple):
    """How n rows fit a pattern."""

    mean_squares: Array  # (2, n): of the capped residuals, and of the trusted cells' alone
    counts: Array  # (2, n): of the observed cells, and of the trusted ones
    factors: Array  # (n, q)


class Limits(NamedTuple):
    """What a row must stay within to be kept."""

    doubt: Array  # the least spread of the cube root of a regular row's mean square
    misfits: Array  # (2,)
    flagged_share: Array
    divide: Array  # (q,), from `most_divided`
    center: Array  # (q + 1,): of the factors, and then along that direction
    scale: Array  # (q + 1,)


def most_divided(scores: Array, weights: Array) -> Array:
    """Return the direction in which a minority of the rows stands most clearly apart.

    The scores, shape (c, n), are centred, uncorrelated and of unit variance. A cluster of outliers
    that has taken a factor lies that way. This is two-means, from both ends of each axis.
    """
    xp, shares = namespace(scores), weights / or_one(namespace(scores).sum(weights))
    sides = ones_where(xp.concat([scores, -scores]) > _FIRST_DIVIDE, scores)
    for _ in range(_DIVIDE_STEPS):
        share = sides @ shares
        pull = (sides * shares) @ scores.T  # The sides' means are pull / share and −pull / rest.
        size, balance = xp.sqrt(xp.sum(pull * pull, axis=1)), or_one(share * (1 - share))
        directions = pull / or_one(size)[:, None]
        sides = ones_where(directions @ scores > (size * (0.5 - share) / balance)[:, None], scores)
    between = size * size / balance * ones_where(share <= _MINORITY, share)
    # Several starts end alike, and then rounding must not choose among them.
    best = ones_where(between >= xp.max(between) * (1 - 1e-9), between)
    return best @ directions / or_one(xp.sum(best))


def _with_divide(factors: Array, divide: Array) -> Array:
    return namespace(factors).concat([factors.T, (factors @ divide)[None, :]])


def measured(verdict: Verdict, observed: Array) -> Measures:
    """Sum up each row's cells."""
    xp = namespace(observed)

    def for_rows(residuals: Array, trusted: Array, present: Array) -> Arrays:
        squares = at_most(residuals * residuals, CUTOFF**2)
        return tuple(
            xp.sum(each, axis=1) for each in (squares, squares * trusted, present, trusted)
        )

    totals = by_rows(for_rows, verdict.residuals, verdict.trusted, observed)
    sums, counts = xp.stack(totals[:2]), xp.stack(totals[2:])
    return Measures(sums / or_one(counts), counts, verdict.factors)


def misfits(measures: Measures, doubt: Array) -> Array:
    """Make the mean squares about standard normal, however many cells a row has; shape (2, n)."""
    xp = namespace(measures.counts)
    # The cube root of a mean square is close to normal (Wilson and Hilferty).
    variances = 2 / (9 * at_least(measures.counts - measures.factors.shape[1], 1.0))
    return (measures.mean_squares ** (1 / 3) - 1 + variances) / xp.maximum(
        xp.sqrt(variances), doubt
    )


def _flagged_shares(measures: Measures) -> Array:
    return (measures.counts[0, :] - measures.counts[1, :]) / or_one(measures.counts[0, :])


def _doubt(verdict: Verdict, measures: Measures, weights: Array) -> Array:
    """Allow for what moves all of a long row's residuals at once, where chance hardly does.

    That is the pattern's own error, or a factor that it lacks. Power iteration finds the latter.
    """
    xp, residuals = namespace(weights), verdict.residuals * verdict.trusted
    along = measures.mean_squares[1, :]
    for _ in range(3):
        direction = (along * weights) @ residuals
        along = residuals @ (direction / or_one(xp.sqrt(xp.sum(direction * direction))))
    spread = medians(xp.abs(along)[None, :], weights)[0] * MAD_TO_SIGMA
    lacking = (
        (1 + _MISFIT_CUTOFF**2 * spread**2 / residuals.shape[1]) ** (1 / 3) - 1
    ) / _MISFIT_CUTOFF
    own = at_most((measures.factors.shape[1] + 1) / or_one(xp.sum(weights)), 0.5) / 3
    return xp.maximum(lacking, own)


def limits_from(
    verdict: Verdict, measures: Measures, weights: Array, kept: Array, *, grouped: bool = False
) -> Limits:
    """Set limits from a sample, by the rows that were kept so far.

    If the rows are `grouped`, a MAD may see one group alone, so the factors keep their unit scale.
    """
    xp, factors, counted = namespace(weights), measures.factors, weights * kept
    shares, doubt = counted / or_one(xp.sum(counted)), _doubt(verdict, measures, counted)
    misfit = misfits(measures, doubt)
    # From the lower half alone, since outliers among the kept rows widen the upper one.
    center = medians(misfit, counted)
    scale = (center + quantiles(-misfit, counted, 0.75)) * MAD_TO_SIGMA
    divide = most_divided(((factors - shares @ factors) * kept[:, None]).T, counted)
    along = _with_divide(factors, divide)
    middle = medians(along, weights)
    deviations = xp.abs(along - middle[:, None])
    spread = xp.maximum(
        medians(deviations, weights) * MAD_TO_SIGMA,
        quantiles(deviations, weights, _INNER_SHARE) / 1.5,
    )
    # Only tiny samples get more room: in others that would let clusters in.
    spread = spread * max(widening(float(xp.sum(weights)), 0, CUTOFF) / _SMALL_SAMPLE_WIDENING, 1.0)
    return Limits(
        doubt,
        at_least(center + _MISFIT_CUTOFF * scale, _MISFIT_CUTOFF),
        at_least(
            _TIMES_USUAL * medians(_flagged_shares(measures)[None, :], counted)[0], _MANY_FLAGGED
        ),
        divide,
        middle,
        at_least(spread, 1.0 if grouped else _LEAST_FACTOR_SCALE),
    )


def is_central(factors: Array, limits: Limits) -> Array:
    """Mark with ones the rows whose factors, shape (n, q), are not extreme."""
    xp, reach = namespace(factors), _EXTREME_CUTOFFS * score_cutoff(factors.shape[1])
    squares = (
        (_with_divide(factors, limits.divide) - limits.center[:, None]) / limits.scale[:, None]
    ) ** 2
    far = (xp.sum(squares[:-1, :], axis=0) > reach**2) | (
        xp.max(squares, axis=0) > (_EXTREME_CUTOFFS * score_cutoff(1)) ** 2
    )
    return ones_where(~far, factors)


def regular(measures: Measures, limits: Limits) -> Array:
    """Mark with ones the rows to keep."""
    misfit, (observed, trusted) = (
        misfits(measures, limits.doubt),
        (measures.counts[0, :], measures.counts[1, :]),
    )
    fits = (misfit[0, :] <= limits.misfits[0]) & (misfit[1, :] <= limits.misfits[1])
    few_flagged = (observed - trusted < 2) | (_flagged_shares(measures) < limits.flagged_share)
    return ones_where(fits & few_flagged & (trusted > 0), misfit) * is_central(
        measures.factors, limits
    )
