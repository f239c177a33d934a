"""Count the factors that stand out from a sample's noise. docs/robust.md gives the rule."""

from sharpel_gpu._support.arrays import Array, at_least, count_true, namespace, ones_where, or_one
from sharpel_gpu.core.linalg.axes import axes_of

# Above the edge of Marchenko and Pastur, since the largest eigenvalue of noise scatters about it.
_EDGE_MARGIN = 1.25
_NOISE_UPDATES = 3
# So few columns cannot tell a factor from one column's noise, so a steep drop counts as well.
_FEW_COLUMNS, _STEEP_DROP = 8, 25.0


def _above_edge(squares: Array, n_rows: float, n_columns: int) -> int:
    return count_true(squares > _EDGE_MARGIN * (n_rows**0.5 + n_columns**0.5) ** 2)


def _before_steep_drop(squares: Array) -> int:
    xp = namespace(squares)
    steep = squares[:-1] > _STEEP_DROP * squares[1:] + 1e-10 * squares[0]
    return count_true(xp.cumulative_sum(xp.flip(ones_where(steep, squares))) > 0)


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
    least = _before_steep_drop(axes.squares) if 1 < n_columns <= _FEW_COLUMNS else 1
    while count < most:
        for _ in range(_NOISE_UPDATES):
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
