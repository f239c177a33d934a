"""Unit vectors and orthonormal bases, whose vectors are rows."""

import math

from sharpel_gpu._support.arrays import (
    Array,
    arange,
    count_true,
    epsilon,
    first_largest,
    first_true,
    lengths,
    namespace,
    pick,
)

# Loadings this close are equally large when the sign of a direction is chosen.
_SIGN_TIE = 2.0**-44


def unit(vector: Array) -> Array:
    """Scale a non-zero vector to length one."""
    return vector / lengths(vector)


def oriented(vectors: Array) -> Array:
    """Make the largest entry of each vector (last axis) positive; the first on a tie."""
    xp = namespace(vectors)
    sizes = xp.abs(vectors)
    largest = xp.max(sizes, axis=-1, keepdims=True)
    tied = sizes >= largest * (1 - _SIGN_TIE)
    # Entries that tie but for rounding are made equal, so that the rule holds to the bit.
    vectors = xp.where(tied, xp.copysign(largest, vectors), vectors)
    leading = pick(vectors, first_true(tied))[..., None]
    return xp.where(leading < 0, -vectors, vectors) + 0.0


def _orthogonal_part(vector: Array, basis: Array) -> Array:
    """Remove the part of `vector` along the orthonormal rows of `basis`."""
    xp = namespace(vector)
    for _ in range(2 if basis.shape[0] else 0):  # The second time removes the first's rounding.
        vector = vector - xp.sum(basis * xp.sum(basis * vector, axis=1)[:, None], axis=0)
    return vector


def new_direction(vector: Array, basis: Array) -> Array | None:
    """Return the unit part of `vector` outside `basis`, or None if nothing of it is left."""
    rest = _orthogonal_part(unit(vector), basis)
    return unit(rest) if float(lengths(rest)) > math.sqrt(epsilon(rest)) else None


def _spare_direction(basis: Array) -> Array:
    """Return a unit vector outside `basis`, from the coordinate axis that it covers least."""
    xp = namespace(basis)
    is_axis = arange(basis.shape[1], basis) == first_largest(-xp.sum(basis * basis, axis=0))
    return unit(_orthogonal_part(xp.astype(is_axis, basis.dtype), basis))


def completed(basis: Array, count: int) -> Array:
    """Extend orthonormal rows by spare directions, until there are at least `count`."""
    while basis.shape[0] < count:
        basis = namespace(basis).concat([basis, _spare_direction(basis)[None, :]])
    return basis


def orthonormalised(vectors: Array) -> Array:
    """Gram–Schmidt, which keeps the components' order and as many zeros as it can."""
    xp = namespace(vectors)
    basis = vectors[:0, :]
    for index in range(vectors.shape[0]):
        vector = vectors[index, :]
        direction = new_direction(vector, basis) if count_true(vector != 0) else None
        direction = _spare_direction(basis) if direction is None else direction
        basis = xp.concat([basis, direction[None, :]])
    return basis
