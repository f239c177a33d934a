"""The outlier map of ROBPCA (Hubert, Rousseeuw and Vanden Branden), and shares of dispersion."""

from sharpel_gpu._execution.table import Arrays, Block, Table, weighted
from sharpel_gpu._support.arrays import Array, epsilon, full, lengths, namespace, or_one
from sharpel_gpu.core.model import Calibration, Rounding
from sharpel_gpu.core.statistics import column_spread

_NORMAL_QUANTILE = 1.96


def rounding_of(norms: Array, center: Array, input_epsilon: float) -> Rounding:
    """Bound the rounding in rows that were given in `input_epsilon` and then lost `center`.

    `norms` has the L1 norms of the centred columns.
    """
    xp = namespace(center)
    # A constant column is centred exactly, however large it is.
    offsets = xp.abs(center) * xp.astype(norms > 0, center.dtype)
    return Rounding(4 * input_epsilon + 256 * epsilon(center), offsets)


def _projected(columns: Array, components: Array) -> Arrays:
    """Return the orthogonal scores, shape (k, n), and the residuals, shape (m, n)."""
    scores = components @ columns
    return scores, columns - components.T @ scores


def decompose(columns: Array, components: Array, cutoff: float, rounding: Rounding) -> Arrays:
    """Split rows, shape (m, n), into scores (k, n) and distances from the subspace (n,).

    A distance that rounding explains in every cell is capped at `cutoff`, so it flags nothing.
    """
    xp = namespace(columns)
    scores, residuals = _projected(columns, components)
    errors = rounding.share * (xp.abs(columns) + rounding.offsets[:, None])
    sizes = xp.abs(components)
    is_noise = xp.all(xp.abs(residuals) <= errors + sizes.T @ (sizes @ errors), axis=0)
    distances = lengths(residuals)
    return scores, xp.where(is_noise & (distances > cutoff), full((1,), cutoff, scores), distances)


def score_distances(scores: Array, center: Array, scale: Array) -> Array:
    """Return √Σ(t_k / s_k)² for scores of shape (k, n)."""
    return lengths((scores - center[:, None]) / scale[:, None])


def score_cutoff(n_components: int) -> float:
    """Return √χ²(k, 0.975)."""
    from scipy.special import chdtri

    return float(chdtri(n_components, 0.025)) ** 0.5


def _coordinates(block: Block, components: Array) -> Block:
    scores, residuals = _projected(block.columns, components)
    distances = lengths(residuals)
    # To the power 2/3, distances are close to normal (Wilson and Hilferty).
    columns = namespace(scores).concat([scores, distances[None, :] ** (2 / 3)])
    return Block(columns, block.weights)


def _dispersions(block: Block) -> Arrays:
    """Sum the rows' residual lengths after 0, 1, ..., k components."""
    xp = namespace(block.columns)
    parts = xp.concat([block.columns[-1:, :] ** 1.5, xp.flip(block.columns[:-1, :], axis=0)])
    sizes = or_one(xp.max(xp.abs(parts), axis=0))
    remaining = xp.sqrt(xp.cumulative_sum((parts / sizes) ** 2, axis=0)) * sizes
    return (xp.flip(xp.sum(weighted(Block(remaining, block.weights)).columns, axis=1), axis=0),)


def calibrate(centered: Table, components: Array, rounding: Rounding) -> tuple[Calibration, Array]:
    """Fix the outlier map's scales and cut-off, and find each component's share of dispersion."""
    xp = namespace(components)
    coordinates = centered.map(_coordinates, components, n_columns=components.shape[0] + 1)
    median, mad, scale = column_spread(coordinates)
    cutoff = float(median[-1] + _NORMAL_QUANTILE * mad[-1]) ** 1.5
    # The components' own rounding shows in short rows at the scale of typical ones. And where
    # most rows are equally far out, rounding alone must not lift them over the cut-off.
    cutoff += rounding.share * (cutoff + float(lengths(mad[:-1])))
    # Scores beyond the data's rank are rounding, which must not be blown up to unit scale.
    typical_cells = xp.abs(components).T @ (xp.abs(median) + mad)[:-1]
    least_scale = xp.abs(components) @ (rounding.share * (typical_cells + rounding.offsets))
    (dispersions,) = coordinates.sum(_dispersions)
    drops = dispersions[:-1] - dispersions[1:]
    shares = xp.maximum(drops, xp.zeros_like(drops)) / or_one(dispersions[0])
    score_scale, along = xp.maximum(scale[:-1], least_scale), score_cutoff(components.shape[0])
    return Calibration(median[:-1], score_scale, along, cutoff, rounding, float(mad[-1])), shares
