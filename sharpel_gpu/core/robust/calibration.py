"""Fix a robust model's outlier map, so that its rate holds for rows that it was not fitted to."""

from sharpel_gpu._support.arrays import Array, epsilon, lengths, namespace, or_one
from sharpel_gpu.core import outliers
from sharpel_gpu.core.model import Calibration, Rounding
from sharpel_gpu.core.robust.maps import Examined
from sharpel_gpu.core.robust.pattern import Learned
from sharpel_gpu.core.robust.rounds import prediction_errors
from sharpel_gpu.core.robust.spread import at_least, location_and_scale, medians

# A flagged cell counts as this many standard deviations, whatever its size: about what those of
# noise with exponential tails are. At the cut-off, such noise would have most rows flagged.
_FLAGGED_SIZE = 4.6
# Of a robust scale, against the standard deviation of normal data.
_EFFICIENCY = 0.6
# In a pattern's units: what an exact fit may leave.
_EXACT = 1e-7


def calibrate(
    learned: Learned,
    found: Examined,
    kept: Array,
    frame: tuple[Array, Array, Array],
    rounding: Rounding,
) -> Calibration:
    """Calibrate on the kept rows of the sample.

    `frame` has the components (k, m), the mean in the pattern's units (m,), and the factors that
    turn those units into scaled ones (m,).
    """
    from scipy.special import fdtri, stdtrit

    xp, (components, mean, stretch) = namespace(kept), frame
    weights, count = learned.counted * kept, components.shape[0]
    total = float(xp.sum(weights))
    rows = (found.cleaned() - mean) * stretch
    scores = rows @ components.T
    sizes = or_one(xp.max(xp.abs(scores) * kept[:, None], axis=0))
    center, scale = location_and_scale(scores.T, weights)
    least_scale = _EXACT * (xp.abs(components) @ stretch) + xp.abs(components) @ (
        rounding.share * rounding.offsets
    )
    variances = weights @ ((scores / sizes) ** 2) / total
    scale = xp.maximum(xp.where(scale > 0, scale, xp.sqrt(variances) * sizes), least_scale)
    freedom = max(_EFFICIENCY * (total - 1), 3.0)
    # Estimated scales make the squared distance F and not χ².
    score_cutoff = outliers.score_cutoff(count)
    scale = (
        scale
        * float(count * fdtri(count, freedom, outliers.LEVEL) * (1 + 1 / total)) ** 0.5
        / score_cutoff
    )

    flagged = found.cells.observed - found.verdict.trusted
    errors = flagged * prediction_errors(learned.pattern) * (_FLAGGED_SIZE * stretch)
    residuals = rows - scores @ components
    distances = xp.hypot(lengths(residuals, axis=1), lengths(errors, axis=1))
    if outliers.spans_its_rows(count, int(xp.sum(xp.astype(weights > 0, xp.int64))), rows.shape[1]):
        distances = outliers.distances_from_others(rows, weights)
    else:
        # Least squares gives each row's residual under the fit without it, from its leverage.
        leverages = (1 + xp.sum((scores / sizes) ** 2 / or_one(variances), axis=1)) / total
        distances = distances / (at_least(1 - leverages, 0.05) if learned.is_whole else 1.0)
    observed_share = float(weights @ xp.mean(found.cells.observed, axis=1)) / total
    middle, spread = (
        float(each[0])
        for each in location_and_scale(
            (distances[None, :] / observed_share**0.5) ** (2 / 3), weights
        )
    )
    cutoff = (middle + float(stdtrit(freedom, outliers.LEVEL)) * spread) ** 1.5
    outside = at_least(1 - xp.sum(components * components, axis=0), epsilon(mean) ** 2)
    cutoff = cutoff * (1 + rounding.share) + _EXACT * float(lengths(stretch * xp.sqrt(outside)))

    # A crowd of identical rows counted for little, but if it is most of the table it is regular.
    along = outliers.score_distances(scores.T, center, scale)
    usual = medians(xp.stack([along, distances]), learned.weights * kept) * (1 + 1e-6)
    scale, cutoff = scale * max(1.0, float(usual[0]) / score_cutoff), max(cutoff, float(usual[1]))
    return Calibration(center, scale, score_cutoff, cutoff, rounding, spread)
