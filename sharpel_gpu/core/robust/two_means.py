"""Split rows in two by Lloyd's algorithm, from both ends of each axis.

The scores, shape (c, n), are centred, uncorrelated and of unit variance. A cluster then shows
whether or not its direction has a large variance.
"""

from typing import NamedTuple

from sharpel_gpu._support.arrays import Array, namespace, ones_where, or_one
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.kernels import cellwise


class Splits(NamedTuple):
    """Where each of the 2·c starts ended."""

    directions: Array  # (2·c, c), of unit length
    sides: Array  # (2·c, n): ones for the rows that lie that way
    shares: Array  # (2·c,): of the weight, on that side
    between: Array  # (2·c,): the variance between the sides


@cellwise
def _beyond(along: Array, border: Array | float) -> Array:
    return ones_where(along > border, along)


@cellwise
def _beyond_the_middle(along: Array, size: Array, share: Array) -> Array:
    """Mark the rows past the midpoint of the sides' means, size / share and −size / (1 − share)."""
    return _beyond(along / or_one(size), size * (0.5 - share) / or_one(share * (1 - share)))


def two_means(scores: Array, weights: Array) -> Splits:
    """Take a few steps from every start."""
    xp, shares = namespace(scores), weights / or_one(namespace(scores).sum(weights))
    sides = _beyond(xp.concat([scores, -scores]), SETTINGS.first_split)
    weighted = (scores * shares).T
    for _ in range(SETTINGS.split_steps):
        share, sums = sides @ shares, sides @ weighted
        size = xp.sqrt(xp.sum(sums * sums, axis=1, keepdims=True))
        sides = _beyond_the_middle(sums @ scores, size, share[:, None])
    between = size[:, 0] ** 2 / or_one(share * (1 - share))
    return Splits(sums / or_one(size), sides, share, between)


def split_direction(scores: Array, weights: Array) -> Array:
    """Return the direction in which a minority of the rows stands most clearly apart."""
    xp, splits = namespace(scores), two_means(scores, weights)
    between = splits.between * ones_where(splits.shares <= SETTINGS.most_minority, scores)
    # Several starts end alike, and then rounding must not choose among them.
    best = ones_where(between >= xp.max(between) * (1 - 1e-9), between)
    return best @ splits.directions / or_one(xp.sum(best))
