"""Fix a robust model's outlier map, so that its rate holds for rows that it was not fitted to."""

import math
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import Array, count_true, epsilon, lengths, namespace, or_one
from sharpel_gpu.core import outliers
from sharpel_gpu.core.gaps import completeness
from sharpel_gpu.core.model import Calibration, Rounding
from sharpel_gpu.core.robust.maps import Examined
from sharpel_gpu.core.robust.pattern import Learned
from sharpel_gpu.core.robust.rounds import prediction_errors
from sharpel_gpu.core.robust.spread import (
    EFFICIENCY,
    at_least,
    by_rows,
    location_and_scale,
    medians,
)

# A flagged cell counts as this many standard deviations, whatever its size: about what those of
# noise with exponential tails are. At the cut-off, such noise would have most rows flagged.
_FLAGGED_SIZE = 4.6
#: In a pattern's units: what an exact fit may leave.
EXACT = 1e-7


class Subspace(NamedTuple):
    """The fitted subspace, as seen from a pattern's units."""

    components: Array  # (k, m)
    mean: Array  # (m,), in those units
    stretch: Array  # (m,), from those units to the scaled data's


def _freedom(n_rows: float) -> float:
    """Return half a scale's degrees of freedom, so that unlucky samples keep to the rate too."""
    return max(EFFICIENCY * (n_rows - 1) / 2, 3.0)


def _score_scales(scores: Array, deviations: Array, weights: Array) -> tuple[Array, Array]:
    """Return centres and scales under which the score distance of a new row is about χ."""
    from scipy.special import fdtri

    xp, count, total = namespace(scores), scores.shape[1], float(namespace(scores).sum(weights))
    center, scale = location_and_scale(scores.T, weights)
    # Estimated scales make the squared distance F and not χ².
    reach = math.sqrt(count * fdtri(count, _freedom(total), outliers.LEVEL) * (1 + 1 / total))
    return center, xp.where(scale > 0, scale, deviations) * (reach / outliers.score_cutoff(count))


def _quantile(distances: Array, weights: Array) -> tuple[float, float]:
    """Return the median of the distances to the power 2/3, and the cut-off's rise above it."""
    from scipy.special import stdtrit

    middle, spread = location_and_scale(distances[None, :] ** (2 / 3), weights)
    freedom = _freedom(float(namespace(weights).sum(weights)))
    return float(middle[0]), float(spread[0]) * float(stdtrit(freedom, outliers.LEVEL))


def _held_out(distances: Array, relative_scores: Array, weights: Array) -> tuple[float, float]:
    """Do what `_quantile` does for new rows, given the distances of the fitted ones.

    A row of leverage h keeps 1 − h of its squared noise if it was fitted, and has 1 + h if not.
    """
    from scipy.special import fdtri

    xp, count = namespace(distances), relative_scores.shape[1]
    total = float(xp.sum(weights))
    leverages = (1 + xp.sum(relative_scores * relative_scores, axis=1)) / total
    middle, rise = _quantile(distances / xp.sqrt(at_least(1 - leverages, 0.02)), weights)
    spare = max(total - count - 1, 3.0)
    usual, high = (
        middle * (1 + 1 / total + count / spare * float(fdtri(count, spare, level))) ** (1 / 3)
        for level in (0.5, outliers.LEVEL)
    )
    return usual, math.hypot(rise, high - usual)


def calibrate(
    learned: Learned, found: Examined, kept: Array, subspace: Subspace, rounding: Rounding
) -> Calibration:
    """Calibrate on the kept rows of the sample."""
    xp, (components, mean, stretch) = namespace(kept), subspace
    weights, count = learned.counted * kept, components.shape[0]
    telling = weights * completeness(found.cells.observed, count)
    weights = telling * (xp.sum(weights) / xp.sum(telling))
    shares = weights / xp.sum(weights)
    flagged_sizes = prediction_errors(learned.pattern) * (_FLAGGED_SIZE * stretch)

    def for_rows(_: Array, some: Examined) -> Arrays:
        rows = (some.cleaned() - mean) * stretch
        scores, errors = (
            rows @ components.T,
            (some.cells.observed - some.verdict.trusted) * flagged_sizes,
        )
        return scores, xp.hypot(
            lengths(rows - scores @ components, axis=1), lengths(errors, axis=1)
        )

    scores, distances = by_rows(for_rows, learned.rows, found)
    scores = scores * kept[:, None]
    least_scale = xp.abs(components) @ (EXACT * stretch + rounding.share * rounding.offsets)
    deviations = xp.maximum(lengths(scores * xp.sqrt(shares)[:, None]), least_scale)
    center, scale = _score_scales(scores, deviations, weights)
    scale = xp.maximum(scale, deviations if learned.grouped else least_scale)

    if outliers.spans_its_rows(count, count_true(weights > 0), mean.shape[0]):
        rows = (found.cleaned() - mean) * stretch * kept[:, None]
        middle, rise = _quantile(outliers.distances_from_others(rows, weights), weights)
        middle, scale = max(middle, _quantile(distances, weights)[0]), xp.maximum(scale, deviations)
    elif learned.is_whole:
        middle, rise = _held_out(distances, scores / or_one(deviations), weights)
    else:
        middle, rise = _quantile(distances, weights)
    # A filled gap adds little to its row's distance, but new rows may be complete.
    cutoff = (middle + rise) ** 1.5 / float(shares @ xp.mean(found.cells.observed, axis=1)) ** 0.5
    outside = at_least(1 - xp.sum(components * components, axis=0), epsilon(mean) ** 2)
    cutoff = cutoff * (1 + rounding.share) + EXACT * float(lengths(stretch * xp.sqrt(outside)))

    # A crowd of identical rows counted for little, but if it is most of the table it is regular.
    along, score_cutoff = (
        outliers.score_distances(scores.T, center, scale),
        outliers.score_cutoff(count),
    )
    usual = medians(xp.stack([along, distances]), learned.weights * kept) * (1 + 1e-6)
    scale, cutoff = scale * max(1.0, float(usual[0]) / score_cutoff), max(cutoff, float(usual[1]))
    return Calibration(
        center, scale, score_cutoff, cutoff, rounding, rise / outliers.NORMAL_QUANTILE
    )
