"""A round's bookkeeping on the array API: for any back end, and the reference for the other."""

from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import Array, arange, namespace
from sharpel_gpu.kernels.bracket.rules import Pairs, Round, Traits, narrowed, opened


def tighten(
    known: Array,
    tangents: Arrays | None,
    pivots: Array,
    traits: Array,
    limits: Array,
    norms: Array,
    now: Round,
    places: Array,
) -> Arrays:
    """Evaluate the primitive; see `sharpel_gpu.kernels.tighten`. It leaves out nothing."""
    xp = namespace(known)
    if places.shape[0] < known.shape[0]:
        known = xp.take(known, places, axis=0)
    each = Traits(*(traits[:, field, None] for field in range(len(Traits._fields))))
    if known.shape[1] == 1:
        pairs, _ = opened(known[:, 0, :], each, now)
    else:
        pairs = Pairs(*(known[:, field, :] for field in range(len(Pairs._fields))))
    if tangents is not None:
        slopes, values, subgradients = tangents
        pairs = narrowed(pairs, slopes, values, subgradients, 0.0, each, now)
        known = xp.stack(list(pairs), axis=1)
    weights = xp.astype(pivots[:, None] != arange(norms.shape[0], pivots), norms.dtype) * norms
    lower, upper = xp.sum(pairs.floor * weights, axis=1), xp.sum(pairs.least * weights, axis=1)
    return lower, upper, arange(pivots.shape[0], pivots), known, pairs.trial
