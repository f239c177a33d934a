"""The integer weights that the median primitive takes.

Integer sums are exact, so they are monotone and the same on every back end and for every split
into blocks, and no search can end on a weight of zero. Floating-point scans promise none of that.
"""

from sharpel_gpu._support.arrays import Array, namespace

#: What the integer weights of a segment add up to, but for truncation.
WHOLE = 2**61

# A cumulative weight this close to half of the total is a tie. It covers the rounding of weights
# that were rescaled or deflated, and is far below the weight of one row in any table that fits.
_TIE_SHARE = 2.0**-44


def integer_weights(weights: Array, total: Array | float | None = None) -> Array:
    """Scale weights so that each segment (last axis), or else `total`, amounts to `WHOLE`."""
    xp = namespace(weights)
    if total is None:
        total = xp.sum(weights, axis=-1, keepdims=True)
    return xp.astype(weights / total * float(WHOLE), xp.int64)


def tie_slack(count: int, precision: float) -> int:
    """Return the integer weight that decides a tie among `count` weights of machine `precision`."""
    return int(max(_TIE_SHARE, precision / 2) * WHOLE) + count
