"""Cut-offs whose rate holds for rows that a fit has not seen, however few it has seen."""

import math

from sharpel_gpu._support.arrays import Array, at_least, namespace, to_floats
from sharpel_gpu.core.diagnostics import outliers
from sharpel_gpu.core.stats.quantiles import EFFICIENCY, location_and_scale


def _freedom(n_rows: float) -> float:
    """Return half a scale's degrees of freedom, so that unlucky samples keep to the rate too."""
    return max(EFFICIENCY * (n_rows - 1) / 2, 3.0)


def score_scales(scores: Array, deviations: Array, weights: Array) -> tuple[Array, Array]:
    """Return centres and scales under which the score distance of a new row is about χ."""
    from scipy.special import fdtri

    xp, count, total = namespace(scores), scores.shape[1], float(namespace(scores).sum(weights))
    center, scale = location_and_scale(scores.T, weights)
    # Estimated scales make the squared distance F and not χ².
    reach = math.sqrt(count * fdtri(count, _freedom(total), outliers.LEVEL) * (1 + 1 / total))
    return center, xp.where(scale > 0, scale, deviations) * (reach / outliers.score_cutoff(count))


def median_and_rise(distances: Array, weights: Array) -> tuple[float, float]:
    """Return the median of the distances to the power 2/3, and the cut-off's rise above it."""
    from scipy.special import stdtrit

    middle, spread = location_and_scale(distances[None, :] ** (2 / 3), weights)
    middle, spread, total = to_floats(middle[0], spread[0], namespace(weights).sum(weights))
    return middle, spread * float(stdtrit(_freedom(total), outliers.LEVEL))


def held_out(distances: Array, relative_scores: Array, weights: Array) -> tuple[float, float]:
    """Do what `median_and_rise` does for new rows, given the distances of the fitted ones.

    A row of leverage h keeps 1 − h of its squared noise if it was fitted, and has 1 + h if not.
    """
    from scipy.special import fdtri

    xp, count = namespace(distances), relative_scores.shape[1]
    total = float(xp.sum(weights))
    leverages = (1 + xp.sum(relative_scores * relative_scores, axis=1)) / total
    middle, rise = median_and_rise(distances / xp.sqrt(at_least(1 - leverages, 0.02)), weights)
    spare = max(total - count - 1, 3.0)
    usual, high = (
        middle * (1 + 1 / total + count / spare * float(fdtri(count, spare, level))) ** (1 / 3)
        for level in (0.5, outliers.LEVEL)
    )
    return usual, math.hypot(rise, high - usual)
