"""Find a first factor model that a third of the rows, and many cells, cannot have captured.

It starts from the rows away from any minority that stands apart. Then it takes concentration steps
(Rousseeuw and Van Driessen, 1999), in which it is refitted to the rows nearest to it.
"""

from sharpel_gpu._support.arrays import Array, at_least, namespace, ones_where, or_one
from sharpel_gpu.core.gaps import zero_in_gaps
from sharpel_gpu.core.linalg.axes import axes_of
from sharpel_gpu.core.robust import em
from sharpel_gpu.core.robust.em import Iterate
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.robust.standardize import StandardSample, wrapped
from sharpel_gpu.core.robust.two_means import split_direction
from sharpel_gpu.core.stats.quantiles import best_share, quantiles, winsorized_rows


def _axes(rows: Array, weights: Array, size: int) -> tuple[Array, Array]:
    mean, axes = axes_of(rows, weights, size)
    return mean, axes.directions[:size, :]


def _larger_side(rows: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Take the axes of the rows away from the minority that stands most clearly apart."""
    xp, (mean, (directions, squares)) = namespace(rows), axes_of(rows, weights, size + 1)
    count = min(size + 1, directions.shape[0])
    spreads = xp.sqrt(squares[:count] / xp.sum(weights))
    spreads = spreads + 1e-6 * or_one(spreads[0])
    scores = directions[:count, :] @ (rows - mean).T / spreads[:, None]
    along = split_direction(scores, weights) @ scores
    return _axes(rows, weights * best_share(along, weights, SETTINGS.larger_share), size)


def _telling_columns(sample: StandardSample, size: int) -> StandardSample:
    """Keep the columns that have most part in the first axes, so the start's cost is bounded."""
    xp = namespace(sample.weights)
    affordable = SETTINGS.most_start_cells // round(sample.worth)
    count = max(
        min(affordable, SETTINGS.most_start_columns),
        SETTINGS.least_start_columns,
        SETTINGS.start_columns_a_factor * size,
    )
    if sample.least_noise.shape[0] <= count:
        return sample
    rows = winsorized_rows(wrapped(sample), sample.weights)
    directions = _axes(rows, sample.weights, size + 1)[1]
    chosen = xp.argsort(-xp.sum(directions * directions, axis=0))[:count]
    cells, least_noise = xp.take(sample.cells, chosen, axis=1), xp.take(sample.least_noise, chosen)
    return sample._replace(cells=cells, least_noise=least_noise)


def _concentrated(sample: StandardSample, size: int) -> tuple[Array, Array]:
    """Return rough factors, shape (n, q), and ones for the rows that they suit."""
    xp, rows = namespace(sample.weights), wrapped(sample)
    center, directions = _larger_side(rows, sample.weights, size)
    for _ in range(2):
        offsets = rows - center
        offsets = offsets - offsets @ directions.T @ directions
        distances = xp.vecdot(offsets, offsets)
        kept = best_share(distances, sample.weights, SETTINGS.concentrated_share)
        center, directions = _axes(rows, sample.weights * kept, size)
    return (rows - center) @ directions.T, kept


def best_start(sample: StandardSample, size: int) -> Iterate:
    """Fit `size` factors to the rows that they suit best, in a few iterations."""
    narrow = _telling_columns(sample, size)
    iterate = em.first_iterate(narrow, *_concentrated(narrow, size))
    for _ in range(SETTINGS.trial_iterations):
        iterate = em.advanced(narrow, iterate, SETTINGS.concentrated_share)[0]
    if narrow is sample:
        return iterate
    return em.first_iterate(sample, em.e_step(narrow, iterate).factors, iterate.kept)


def grouped_start(sample: StandardSample, size: int) -> Iterate:
    """Start from all rows, for a table of groups of which none is a safe majority.

    SharpEl's fills need that most, since they look for no groups first.
    """
    xp, weights, values = namespace(sample.weights), sample.weights, zero_in_gaps(sample.cells)
    usual = at_least(quantiles(xp.abs(values).T, weights, 0.85), 1.5)
    trusted = xp.abs(sample.cells) <= 2 * usual
    rows = values * ones_where(trusted, usual) / usual
    center, directions = _axes(rows, weights, size)
    factors = (rows - center) @ directions.T
    return em.first_iterate(sample, factors, xp.ones_like(weights), trusted)._replace(grouped=True)
