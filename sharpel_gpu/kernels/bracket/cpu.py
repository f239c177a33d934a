"""A round's bookkeeping in Numba, one pivot at a time while its pairs are in the cache.

It also saves the tangent kernel work. A pivot need only be lifted over its limit, so the pairs
with the widest bounds are asked for, as many as should do that, and the rest wait.
"""

import math

import numpy as np

from sharpel_gpu._execution.table import Arrays
from sharpel_gpu.kernels import vectors
from sharpel_gpu.kernels.bracket import rules
from sharpel_gpu.kernels.bracket.rules import Pairs, Round, Traits, larger, where
from sharpel_gpu.kernels.jit import aligned_empty, compiled, frozen, inlined, inner, padded
from sharpel_gpu.kernels.vectors import LANES, Pointer, four, load, pointer, store, total

# The share of a pair's gap by which a tangent is expected to lift its floor. The first gap is
# measured up to a guess of the minimum, and later ones up to the least value seen. Their yield is
# divided by the round's growing step, so that stragglers do not take a round for a few pairs.
_FIRST_YIELD, _LATER_YIELD = 0.95, 1.1
# However close the race, the narrowest pairs, with this share of all gaps, can wait.
_LEAST_WAITING = 0.01
_SAMPLED_GAPS = 256
_FIELDS = len(Pairs._fields)

vectors.teach(rules.where, rules.larger, rules.smaller, rules.root)
#: The rules, for compiled code.
opened, narrowed = inlined(rules.opened), inlined(rules.narrowed)


@inner
def _widest_waiting(gaps: Pointer, width: int, allowance: float) -> float:
    """Return a size such that the gaps up to it add up to about `allowance`."""
    size = found = allowance / width
    factor, stride = 16.0, max(width // _SAMPLED_GAPS, 1)
    for _ in range(5):
        below = four(0.0)
        for at in range(0, width, LANES * stride):
            below = below + where(load(gaps, at) <= size * factor, load(gaps, at), 0.0)
        if total(below) * stride <= allowance:
            size = found = size * factor
        factor = math.sqrt(factor)
    return found


@compiled
def _tighten(
    old: np.ndarray,
    asked: np.ndarray,
    values: np.ndarray,
    subgradients: np.ndarray,
    pivots: np.ndarray,
    places: np.ndarray,
    traits: np.ndarray,
    limits: np.ndarray,
    now: Round,
    new: np.ndarray,
    slopes: np.ndarray,
    bounds: np.ndarray,
    rows: np.ndarray,
    room: np.ndarray,
) -> int:
    """Write the survivors to the top of `new`, which may be `old`, and return their number.

    `room` has two rows, the first of which holds the norms.
    """
    n_pivots, (_, old_fields, width) = pivots.size, old.shape
    has_tangents = new.shape[1] > 1
    norms, gaps = pointer(room, 0), pointer(room, width)
    count, least_top = 0, math.inf
    for row in range(n_pivots):
        own = pointer(traits, 3 * row)
        each = Traits(four(own[0]), four(own[1]), four(own[2]))
        source = pointer(old, pointer(places, 0)[row] * old_fields * width)
        target, trials = pointer(new, count * new.shape[1] * width), pointer(slopes, count * width)
        pivot = pointer(pivots, 0)[row]
        own_norm, norms[pivot] = norms[pivot], 0.0
        lower = upper = tops = open_gaps = four(0.0)
        for at in range(0, width, LANES):
            if old_fields == 1:
                pairs, top = opened(load(source, at), each, now)
            else:
                pairs, top = vectors.load_all(pointer(source, _FIELDS * at), Pairs), four(0.0)
            if has_tangents:
                place = row * width + at
                slope, value = load(pointer(asked, 0), place), load(pointer(values, 0), place)
                gradient = load(pointer(subgradients, 0), place)
                pairs = narrowed(pairs, slope, value, gradient, 0.0, each, now)
                vectors.store_all(pointer(target, _FIELDS * at), pairs)
                top = pairs.least
            else:
                store(target, at, load(source, at))
            weight = load(norms, at)
            gap = larger(top * (1.0 - 2.0 * now.relative_error) - pairs.floor, 0.0) * weight
            store(gaps, at, gap)
            store(trials, at, pairs.trial)
            lower, upper = lower + pairs.floor * weight, upper + pairs.least * weight
            tops, open_gaps = tops + top * weight, open_gaps + gap
        norms[pivot] = own_norm
        low, high, limit = total(lower), total(upper), pointer(limits, 0)[row]
        pointer(bounds, 0)[row], pointer(bounds, n_pivots)[row] = low, high
        least_top = min(least_top, total(tops))
        if low > limit:
            continue
        pointer(rows, 0)[count] = row
        count += 1

        # Before any tangent, the best guess so far foretells the limit. It changes the speed alone.
        aim = min(limit, least_top)
        needed = (aim - low) / (_LATER_YIELD / now.step if has_tangents else _FIRST_YIELD)
        allowance = max(total(open_gaps) - needed, _LEAST_WAITING * total(open_gaps))
        widest = _widest_waiting(gaps, width, min(allowance, total(open_gaps) * 0.99))
        if has_tangents:  # A loose `least` promises too much, so patience shrinks with each round.
            widest = min(widest, aim / (width * now.step))
        for at in range(0, width, LANES):
            store(trials, at, where(load(gaps, at) > widest, load(trials, at), math.nan))
    return count


def _whole_vectors(matrix: np.ndarray) -> np.ndarray:
    return padded(matrix, LANES) if matrix.shape[1] % LANES else np.ascontiguousarray(matrix)


def tighten(
    known: np.ndarray,
    tangents: Arrays | None,
    pivots: np.ndarray,
    traits: np.ndarray,
    limits: np.ndarray,
    norms: np.ndarray,
    now: Round,
    places: np.ndarray,
) -> Arrays:
    """Evaluate the primitive; see `sharpel_gpu.kernels.tighten`."""
    count, n_columns = len(pivots), len(norms)
    if known.shape[1] == 1:
        known = np.require(_whole_vectors(known[:, 0]), requirements="W")[:, None]
    new, width = known, known.shape[2]
    if tangents is None:
        tangents = (np.empty((0, LANES)),) * 3
    elif known.shape[1] == 1:
        new = aligned_empty((count, _FIELDS, width))
    slopes, room = np.empty((count, width)), np.zeros((2, width))
    bounds, rows = np.empty((2, count)), np.empty(count, np.int64)
    room[0, :n_columns] = norms
    inputs = *(frozen(_whole_vectors(each)) for each in tangents), frozen(pivots, np.int64)
    inputs += (frozen(places, np.int64),)
    kept = _tighten(
        known, *inputs, frozen(traits), frozen(limits), now, new, slopes, bounds, rows, room
    )
    return bounds[0], bounds[1], rows[:kept], new[:kept], slopes[:kept, :n_columns]
