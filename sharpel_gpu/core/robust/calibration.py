"""Fix a robust model's outlier map, so that its rate holds for rows that it was not fitted to."""

from typing import NamedTuple

from sharpel_gpu._execution.batches import by_rows
from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import (
    Array,
    at_least,
    count_true,
    epsilon,
    lengths,
    namespace,
    or_one,
)
from sharpel_gpu.core.diagnostics import outliers
from sharpel_gpu.core.diagnostics.small_samples import held_out, median_and_rise, score_scales
from sharpel_gpu.core.gaps import completeness
from sharpel_gpu.core.model import Calibration, Rounding
from sharpel_gpu.core.robust.e_step import prediction_errors
from sharpel_gpu.core.robust.factor_fit import FactorFit
from sharpel_gpu.core.robust.sample import DrawnRows
from sharpel_gpu.core.stats.quantiles import medians

# A flagged cell counts as this many standard deviations, whatever its size: about what those of
# noise with exponential tails are. At the cut-off, such noise would have most rows flagged.
_FLAGGED_SIZE = 4.6
#: In a pattern's units: what an exact fit may leave.
EXACT = 1e-7


class FittedSubspace(NamedTuple):
    """The fitted subspace, as seen from a pattern's units."""

    components: Array  # (k, m)
    mean: Array  # (m,), in those units
    stretch: Array  # (m,), from those units to the scaled data's


def calibrate(
    drawn: DrawnRows,
    learned: FactorFit,
    cleaned: Array,
    observed: Array,
    failed: Array,
    kept: Array,
    subspace: FittedSubspace,
    rounding: Rounding,
) -> Calibration:
    """Calibrate on the kept rows of the sample."""
    xp, (components, mean, stretch) = namespace(kept), subspace
    weights, count = drawn.counted * kept, components.shape[0]
    telling = weights * completeness(observed, count)
    weights = telling * (xp.sum(weights) / xp.sum(telling))
    shares = weights / xp.sum(weights)
    flagged_sizes = prediction_errors(learned.model) * (_FLAGGED_SIZE * stretch)

    def for_rows(some: Array, wrong: Array) -> Arrays:
        rows = (some - mean) * stretch
        scores, errors = (
            rows @ components.T,
            wrong * flagged_sizes,
        )
        return scores, xp.hypot(
            lengths(rows - scores @ components, axis=1), lengths(errors, axis=1)
        )

    scores, distances = by_rows(for_rows, cleaned, failed)
    scores = scores * kept[:, None]
    least_scale = xp.abs(components) @ (EXACT * stretch + rounding.share * rounding.offsets)
    deviations = xp.maximum(lengths(scores * xp.sqrt(shares)[:, None]), least_scale)
    center, scale = score_scales(scores, deviations, weights)
    scale = xp.maximum(scale, deviations if learned.grouped else least_scale)

    if outliers.spans_its_rows(count, count_true(weights > 0), mean.shape[0]):
        rows = (cleaned - mean) * stretch * kept[:, None]
        middle, rise = median_and_rise(outliers.distances_from_others(rows, weights), weights)
        middle, scale = (
            max(middle, median_and_rise(distances, weights)[0]),
            xp.maximum(scale, deviations),
        )
    elif drawn.is_whole:
        middle, rise = held_out(distances, scores / or_one(deviations), weights)
    else:
        middle, rise = median_and_rise(distances, weights)
    # A filled gap adds little to its row's distance, but new rows may be complete.
    cutoff = (middle + rise) ** 1.5 / float(shares @ xp.mean(observed, axis=1)) ** 0.5
    outside = at_least(1 - xp.sum(components * components, axis=0), epsilon(mean) ** 2)
    cutoff = cutoff * (1 + rounding.share) + EXACT * float(lengths(stretch * xp.sqrt(outside)))

    # A crowd of identical rows counted for little, but if it is most of the table it is regular.
    along, score_cutoff = (
        outliers.score_distances(scores.T, center, scale),
        outliers.score_cutoff(count),
    )
    usual = medians(xp.stack([along, distances]), drawn.weights * kept) * (1 + 1e-6)
    scale, cutoff = scale * max(1.0, float(usual[0]) / score_cutoff), max(cutoff, float(usual[1]))
    return Calibration(
        center, scale, score_cutoff, cutoff, rounding, rise / outliers.NORMAL_QUANTILE
    )
