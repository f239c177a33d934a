"""The outlier map of ROBPCA (Hubert, Rousseeuw and Vanden Branden), for both estimators."""

from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import (
    Array,
    count_true,
    epsilon,
    full,
    lengths,
    namespace,
    or_one,
    within,
)
from sharpel_gpu.core.model import Model, Rounding

#: The level that a model's cut-offs are stored for, and its quantile of the normal distribution.
LEVEL, NORMAL_QUANTILE = 0.975, 1.96
#: A fit warns if it flags more of its own rows.
MANY_FLAGGED = 0.25


def is_rounding(spreads: Array, centers: Array, input_epsilon: float) -> Array:
    """Say which spreads are no more than the rounding of the values that they are about."""
    return spreads <= 4 * input_epsilon * namespace(centers).abs(centers)


def scale_of_rounding(spreads: Array) -> Array:
    """Return the scale of columns that vary by rounding alone: one, or what keeps that tiny."""
    return namespace(spreads).maximum(spreads * 1e6, namespace(spreads).ones_like(spreads))


def rounding_of(norms: Array, center: Array, input_epsilon: float) -> Rounding:
    """Bound the rounding in rows that were given in `input_epsilon` and then lost `center`.

    `norms` has the L1 norms of the centred columns.
    """
    xp = namespace(center)
    # A constant column is centred exactly, however large it is.
    offsets = xp.abs(center) * xp.astype(norms > 0, center.dtype)
    return Rounding(4 * input_epsilon + 256 * epsilon(center), offsets)


def projected(columns: Array, components: Array) -> Arrays:
    """Return the orthogonal scores, shape (k, n), and the residuals, shape (m, n)."""
    scores = components @ columns
    return scores, columns - components.T @ scores


def decompose(columns: Array, components: Array, cutoff: float, rounding: Rounding) -> Arrays:
    """Split rows, shape (m, n), into scores (k, n) and distances from the subspace (n,).

    A distance that rounding explains in every cell is capped at `cutoff`, so it flags nothing.
    """
    xp = namespace(columns)
    scores, residuals = projected(columns, components)
    distances = lengths(residuals)
    # The errors below are no longer than this, which mostly settles the matter.
    reach = rounding.share * (distances + lengths(scores) + lengths(rounding.offsets))
    if not count_true((distances > cutoff) & (distances <= (2 + components.shape[0]) * reach)):
        return scores, distances
    errors = rounding.share * (xp.abs(columns) + rounding.offsets[:, None])
    sizes = xp.abs(components)
    explained = xp.abs(residuals) <= errors + sizes.T @ (sizes @ errors)
    is_noise = xp.min(xp.astype(explained, xp.int8), axis=0) > 0
    return scores, xp.where(is_noise & (distances > cutoff), full((1,), cutoff, scores), distances)


def score_distances(scores: Array, center: Array, scale: Array) -> Array:
    """Return √Σ(t_k / s_k)² for scores of shape (k, n)."""
    most = float(namespace(scores).finfo(scores.dtype).max) / scores.shape[0]
    return lengths(within((scores - center[:, None]) / scale[:, None], most))


def distances(columns: Array, model: Model, cutoff: float) -> Arrays:
    """Return the score distances and the orthogonal ones of centred, scaled (m, n) rows."""
    calibration = model.calibration
    scores, off = decompose(columns, model.components, cutoff, calibration.rounding)
    return score_distances(scores, calibration.score_center, calibration.score_scale), off


def score_cutoff(n_components: int, level: float = LEVEL) -> float:
    """Return √χ²(k, level)."""
    from scipy.special import chdtri

    return float(chdtri(n_components, round(1 - level, 15))) ** 0.5


def cutoffs_at(model: Model, level: float) -> tuple[float, float]:
    """Return the cut-offs of the score distance and of the orthogonal one."""
    from scipy.special import ndtri

    calibration, (count, n_columns) = model.calibration, model.components.shape
    if level == LEVEL:
        return calibration.score_cutoff, calibration.orthogonal_cutoff
    stored, spread = calibration.orthogonal_cutoff ** (2 / 3), calibration.orthogonal_spread
    if spread is None:  # What equal noise in the other m − k directions would give.
        ratio = (2 / (9 * max(n_columns - count, 1))) ** 0.5
        spread = stored * ratio / (1 + NORMAL_QUANTILE * ratio)
    moved = max(stored + float(ndtri(level) - ndtri(LEVEL)) * spread, 0.0)
    return score_cutoff(count, level), moved**1.5


def spans_its_rows(n_components: int, n_rows: int, n_columns: int) -> bool:
    """Say whether the components can hold every training row, and yet not every new one."""
    return 2 <= n_rows - 1 <= n_components < n_columns


def distances_from_others(rows: Array, weights: Array) -> Array:
    """Return how far each of a few rows, shape (n, m), lies from the flat through the others.

    That is what a new row's distance will be like. It is zero for a row that the others span, and
    for one of no weight.
    """
    xp = namespace(rows)
    present = xp.astype(weights > 0, rows.dtype)
    centered = (rows - present @ rows / xp.sum(present)) * present[:, None]
    left, sizes, _ = xp.linalg.svd(centered, full_matrices=False)
    real = xp.astype(sizes > sizes[0] * epsilon(rows) ** 0.5, rows.dtype)
    independent = (
        xp.sum(left * left * real, axis=1) > 1 - 1 / xp.sum(present) - epsilon(rows) ** 0.5
    )
    return xp.astype(independent, rows.dtype) / or_one(lengths(left * real / or_one(sizes), axis=1))
