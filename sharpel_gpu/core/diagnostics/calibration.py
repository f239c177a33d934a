"""Fix a SharpEl model's outlier map, and find its components' shares of the dispersion."""

from sharpel_gpu._execution.table import (
    Arrays,
    Block,
    LocalTable,
    Table,
    in_one_piece,
    row_weights,
    total_weight,
    weighted,
)
from sharpel_gpu._support.arrays import Array, lengths, namespace, or_one
from sharpel_gpu.core.diagnostics.outliers import (
    NORMAL_QUANTILE,
    decompose,
    distances_from_others,
    projected,
    score_cutoff,
    score_distances,
)
from sharpel_gpu.core.model import Calibration, Rounding
from sharpel_gpu.core.stats.columns import column_spread
from sharpel_gpu.core.stats.duplicates import SAME, spread_beside_a_crowd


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


def calibration_of(coordinates: Table, components: Array, rounding: Rounding) -> Calibration:
    """Fix the outlier map's scales and cut-offs."""
    xp = namespace(components)
    median, mad, scale = spread_beside_a_crowd(coordinates)
    middle, spread = float(median[-1]), float(mad[-1])
    if spread < SAME * middle and float(scale[-1]) < middle:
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


def for_few_rows(calibration: Calibration, centered: Table, components: Array) -> Calibration:
    """Widen the map of components that can hold every row, whose residuals then say nothing."""
    xp, (columns, weights) = namespace(components), in_one_piece(centered)
    held_out = distances_from_others(columns.T, weights) ** (2 / 3)
    median, mad, _ = column_spread(LocalTable.from_rows(held_out[:, None], weights))
    scores = components @ columns - calibration.score_center[:, None]
    # Each component has a few rows to itself, which a MAD would call outliers.
    sizes = lengths(scores * xp.sqrt(weights / xp.sum(weights)), axis=1)
    # And a new row spreads its distance over the directions that these rows do not span.
    unseen = median**1.5 / max(centered.n_columns - centered.n_rows + 1, 1) ** 0.5
    scale = xp.maximum(calibration.score_scale, xp.maximum(sizes, unseen))
    calibration = calibration._replace(score_scale=scale)
    if components.shape[0] == centered.n_columns:  # No row can lie off them.
        return calibration
    # So few rows give a rough MAD.
    cutoff = float(median[0] + 1.5 * NORMAL_QUANTILE * mad[0]) ** 1.5
    if cutoff <= calibration.orthogonal_cutoff:
        return calibration
    return calibration._replace(
        orthogonal_cutoff=cutoff, orthogonal_spread=float(mad[0]), in_sample_rows=None
    )


def for_gaps(
    calibration: Calibration, components: Array, missing: Array, errors: Array
) -> Calibration:
    """Widen a map of filled rows to hold complete ones: fills vary less than cells do.

    `missing` has each column's share of gaps, and `errors` the standard error of its fills.
    """
    xp = namespace(components)
    unseen = lengths(components * (xp.sqrt(missing) * errors), axis=1)
    return calibration._replace(
        score_scale=xp.hypot(calibration.score_scale, unseen),
        orthogonal_cutoff=calibration.orthogonal_cutoff / (1 - float(xp.mean(missing))) ** 0.5,
    )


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
