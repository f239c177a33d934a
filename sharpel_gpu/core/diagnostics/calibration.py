"""Fix a SharpEl model's outlier map, and find its components' shares of the dispersion."""

from sharpel_gpu._execution.table import Arrays, Block, Table, row_weights, total_weight, weighted
from sharpel_gpu._support.arrays import Array, lengths, namespace, or_one
from sharpel_gpu.core.diagnostics.outliers import (
    NORMAL_QUANTILE,
    decompose,
    projected,
    score_cutoff,
    score_distances,
)
from sharpel_gpu.core.model import Calibration, Rounding
from sharpel_gpu.core.stats.columns import Spread, column_spread

# Coordinates this close, beside their column's scale, are the same.
_SAME = 1e-9
# More identical rows than this share would shrink every MAD, and so are left out of them.
_CROWD_SHARE, _LEAST_ROWS_BESIDE_A_CROWD = 0.25, 10


def _coordinates(block: Block, components: Array) -> Block:
    scores, residuals = projected(block.columns, components)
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


def coordinates_of(centered: Table, components: Array) -> Table:
    """Return each row's k orthogonal scores, and its distance from them to the power 2/3."""
    return centered.map(_coordinates, components, n_columns=components.shape[0] + 1)


def dispersion_shares(coordinates: Table) -> Array:
    """Return the share of the rows' summed residual lengths that each component removes."""
    (dispersions,) = coordinates.sum(_dispersions)
    xp, drops = namespace(dispersions), dispersions[:-1] - dispersions[1:]
    return xp.maximum(drops, xp.zeros_like(drops)) / or_one(dispersions[0])


def _matches(block: Block, point: Array, tolerance: Array) -> Array:
    """Weigh the rows whose first coordinates are those of `point`."""
    xp, count = namespace(point), point.shape[0]
    excess = xp.abs(block.columns[:count, :] - point[:, None]) - tolerance[:count, None]
    return xp.astype(xp.max(excess, axis=0) <= 0, point.dtype) * row_weights(block)


def _crowd_sums(block: Block, point: Array, tolerance: Array) -> Arrays:
    matches = _matches(block, point, tolerance)
    return namespace(point).sum(matches), matches @ block.columns[-1, :]


def _without_crowd(block: Block, point: Array, tolerance: Array) -> Block:
    return Block(block.columns, row_weights(block) - _matches(block, point, tolerance))


def _spread_beside_a_crowd(coordinates: Table) -> Spread:
    """Measure the coordinates; if many rows are the same, their spread by the other rows."""
    xp, spread = namespace(coordinates.like), column_spread(coordinates)
    total, tolerance = float(total_weight(coordinates)), _SAME * spread.scale
    crowd, distances = coordinates.sum(_crowd_sums, spread.median[:-1], tolerance)
    if float(crowd) <= _CROWD_SHARE * total:
        return spread
    point = xp.concat([spread.median[:-1], xp.reshape(distances / crowd, (1,))])
    share = float(coordinates.sum(_crowd_sums, point, tolerance)[0]) / total
    if (
        share <= _CROWD_SHARE
        or (1 - share) * max(total, coordinates.n_rows) < _LEAST_ROWS_BESIDE_A_CROWD
    ):
        return spread
    median, mad, scale = column_spread(
        coordinates.map(_without_crowd, point, tolerance, has_weights=True)
    )
    # The crowd stays the centre, and stays within the cut-off.
    scale = xp.hypot(scale, median - point)
    return Spread(xp.concat([point[:-1], xp.maximum(median, point)[-1:]]), mad, scale)


def calibration_of(coordinates: Table, components: Array, rounding: Rounding) -> Calibration:
    """Fix the outlier map's scales and cut-offs."""
    xp = namespace(components)
    median, mad, scale = _spread_beside_a_crowd(coordinates)
    middle, spread = float(median[-1]), float(mad[-1])
    if spread < _SAME * middle and float(scale[-1]) < middle:
        spread = float(scale[-1])  # Most rows are equally far out, as in a table of few values.
    cutoff = (middle + NORMAL_QUANTILE * spread) ** 1.5
    # The components' own rounding shows in short rows at the scale of typical ones. And where
    # most rows are equally far out, rounding alone must not lift them over the cut-off.
    cutoff += rounding.share * (cutoff + float(lengths(mad[:-1])))
    # Scores beyond the data's rank are rounding, which must not be blown up to unit scale.
    typical_cells = xp.abs(components).T @ (xp.abs(median) + mad)[:-1]
    least_scale = xp.abs(components) @ (rounding.share * (typical_cells + rounding.offsets))
    score_scale, along = xp.maximum(scale[:-1], least_scale), score_cutoff(components.shape[0])
    return Calibration(median[:-1], score_scale, along, cutoff, rounding, spread)


def calibrate(centered: Table, components: Array, rounding: Rounding) -> tuple[Calibration, Array]:
    """Fix the outlier map, and find each component's share of dispersion."""
    coordinates = coordinates_of(centered, components)
    return calibration_of(coordinates, components, rounding), dispersion_shares(coordinates)


def _flagged_weight(
    block: Block, scores: Array, distances: Array, calibration: Calibration
) -> Arrays:
    along = score_distances(scores, calibration.score_center, calibration.score_scale)
    flagged = (along > calibration.score_cutoff) | (distances > calibration.orthogonal_cutoff)
    return (namespace(along).astype(flagged, along.dtype) @ row_weights(block),)


def _flagged_at_most(block: Block, calibration: Calibration) -> Arrays:
    return _flagged_weight(block, block.columns[:-1, :], block.columns[-1, :] ** 1.5, calibration)


def _flagged(block: Block, components: Array, calibration: Calibration) -> Arrays:
    cutoff, rounding = calibration.orthogonal_cutoff, calibration.rounding
    scores, distances = decompose(block.columns, components, cutoff, rounding)
    return _flagged_weight(block, scores, distances, calibration)


def flagged_share(
    centered: Table, coordinates: Table, components: Array, calibration: Calibration, above: float
) -> float:
    """Return the share of the rows that the map flags; or if that is not `above`, a bound on it."""
    total = float(total_weight(coordinates))
    share = float(coordinates.sum(_flagged_at_most, calibration)[0]) / total
    return (
        share
        if share <= above
        else float(centered.sum(_flagged, components, calibration)[0]) / total
    )
