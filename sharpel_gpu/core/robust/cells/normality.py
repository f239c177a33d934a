"""Say whether a table is plainly normal, so that whatever lies beyond its tails is wrong.

Few real tables are. The tests look only at the bulk and the shoulders, where few wrong cells lie.
"""

import math

from sharpel_gpu._execution.batches import by_rows
from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import Array, count_true, namespace, ones_where, or_one
from sharpel_gpu.core.robust.cells.views import ViewFit
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.robust.standardize import StandardSample


def _chance(n_columns: int) -> float:
    """Return a standard score that none of so many normal columns is likely to reach."""
    return math.sqrt(2 * math.log(n_columns)) + SETTINGS.normality_margin


def has_normal_columns(sample: StandardSample) -> bool:
    """Test the skewness and the flatness of each column's bulk, as Jarque and Bera (1980) do."""
    xp, weights = namespace(sample.weights), sample.weights

    def for_columns(columns: Array, observed: Array) -> Arrays:
        near = observed * ones_where(xp.abs(columns) <= SETTINGS.reject, columns)
        count = or_one(near @ weights)
        centered = (columns - ((columns * near) @ weights / count)[:, None]) * near
        squares = centered * centered
        variance = or_one(squares @ weights / count)
        skewness = (squares * centered) @ weights / count / variance**1.5
        flatness = 3 - (squares * squares) @ weights / count / variance**2
        return (xp.maximum(xp.abs(skewness), flatness / 2) * xp.sqrt(count / 6),)

    (scores,) = by_rows(for_columns, sample.values.T, sample.observed.T)
    return float(xp.max(scores)) < _chance(scores.shape[0])


def has_normal_residuals(fit: ViewFit, weights: Array) -> bool:
    """Test how many residuals lie on the shoulders: in the whole table, and in each column."""
    xp, (near, far), sizes = namespace(weights), SETTINGS.shoulder, abs(fit.residuals)
    found = weights @ ones_where((sizes > near) & (sizes < far), sizes)
    allowed = SETTINGS.most_in_shoulder * (weights @ fit.usual)
    # The root of a count has the standard deviation ½.
    stands_out = 2 * (xp.sqrt(found) - xp.sqrt(allowed)) > _chance(found.shape[0]) - 1
    # Whole numbers that follow an exact rule have residuals far below the noise of rounding.
    return float(xp.sum(found - allowed)) <= 0 and not count_true(stands_out | fit.is_exact)
