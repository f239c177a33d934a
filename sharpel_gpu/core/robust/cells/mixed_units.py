"""Find columns of which a large part seems to be in other units, such as °F among °C.

So many cells pass for their column's tail, and nothing says which part is right. But their
residuals fall into two heaps, and a change of units also changes the spread.
"""

import math

from sharpel_gpu._support.arrays import Array, namespace, ones_where, or_one
from sharpel_gpu.core.robust.settings import SETTINGS


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    xp = namespace(values)
    total = or_one(xp.sum(weights, axis=0))
    mean = xp.sum(weights * values, axis=0) / total
    return mean, xp.sqrt(xp.sum(weights * (values - mean) ** 2, axis=0) / total)


def in_mixed_units(values: Array, residuals: Array, weights: Array) -> Array:
    """Mark such columns, by two-means on their residuals. All arrays have shape (n, m)."""
    xp, border = namespace(values), _moments(residuals, weights)[0]
    for _ in range(3):
        upper = weights * ones_where(residuals > border, weights)
        sides = upper, weights - upper
        (high, high_spread), (low, low_spread) = (_moments(residuals, side) for side in sides)
        border = (high + low) / 2
    fewer = xp.minimum(*(xp.sum(side, axis=0) for side in sides))
    spreads = xp.stack([_moments(values, side)[1] for side in sides])
    smaller, larger = xp.min(spreads, axis=0), xp.max(spreads, axis=0)
    chance = math.sqrt(2 * math.log(values.shape[1])) / xp.sqrt(or_one(fewer))
    return (
        (fewer > SETTINGS.least_unit_share * xp.sum(weights, axis=0))
        & (fewer >= SETTINGS.least_unit_rows)
        & (high - low > (SETTINGS.units_apart + 2 * chance) * (high_spread + low_spread))
        & (larger > SETTINGS.unit_ratio * smaller)
        & (smaller > 1e-6 * larger)
    )
