"""Count the factors that stand out from a sample's noise.

With each column divided by its noise, noise alone gives no squared singular value above
(√n + √m)² (Marchenko and Pastur, 1967). The noise depends on the count, so they are found in turn.
"""

from sharpel_gpu._support.arrays import Array, at_least, count_true, namespace, ones_where, or_one
from sharpel_gpu.core.linalg.axes import axes_of
from sharpel_gpu.core.robust.settings import SETTINGS


def _above_edge(squares: Array, n_rows: float, n_columns: int) -> int:
    return count_true(squares > SETTINGS.edge_margin * (n_rows**0.5 + n_columns**0.5) ** 2)


def _before_steep_drop(squares: Array) -> int:
    xp = namespace(squares)
    steep = squares[:-1] > SETTINGS.steep_drop * squares[1:] + 1e-10 * squares[0]
    return count_true(xp.cumulative_sum(xp.flip(ones_where(steep, squares))) > 0)


def most_counted_factors(n_rows: float, n_columns: int) -> int:
    """Return how many factors a sample can show."""
    supported = round(n_rows) // SETTINGS.rows_a_counted_factor
    return max(min(SETTINGS.most_factors, n_columns - 1, supported), 1)


def count_factors(
    rows: Array, weights: Array, least_noise: Array, most: int, *, rough: bool = False
) -> int:
    """Count from 1 to `most` factors in complete (n, m) rows.

    With `rough`, all of each column counts as noise, which finds only the plain factors.
    """
    xp, n_columns = namespace(rows), rows.shape[1]
    total = float(xp.sum(weights))
    rows = rows - weights @ rows / total
    noise = xp.maximum(xp.sqrt(weights @ (rows * rows) / max(total - 1, 1)), least_noise)
    axes = axes_of(rows / noise, weights, min(most, 8))[1]
    count = min(max(1, _above_edge(axes.squares, total, n_columns)), most)
    if rough:
        return count
    least = _before_steep_drop(axes.squares) if 1 < n_columns <= SETTINGS.few_columns else 1
    while count < most:
        for _ in range(SETTINGS.noise_updates):
            directions, whitened = axes.directions[:count, :], rows / noise
            residuals = whitened - whitened @ directions.T @ directions
            freedom = at_least(1 - xp.sum(directions * directions, axis=0), 0.02) * max(
                total - count - 1, 1
            )
            noise = xp.maximum(
                noise * xp.sqrt(weights @ (residuals * residuals) / freedom), least_noise
            )
            axes = axes_of(rows / or_one(noise), weights, count + 1)[1]
        found = _above_edge(axes.squares, total, n_columns)
        if found <= count:
            break
        count = min(found, most)
    return min(max(count, least), most)
