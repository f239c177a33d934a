"""Condition a row's factors on its trusted cells, in Numba.

The products take four rows of a matrix at a time, whose sums hide the latency of a multiply-add.
"""

import math
from typing import Any, NamedTuple

from sharpel_gpu.kernels.jit import inlined
from sharpel_gpu.kernels.posterior.lanes import eight, flags, largest, load
from sharpel_gpu.kernels.posterior.records import Screen
from sharpel_gpu.kernels.vectors import (
    EIGHT,
    Pointer,
    lowest_bit,
    multiply_add,
    pointer,
    store,
    total,
    where,
)

#: The rows of a matrix that go together.
BAND = 4


class PaddedModel(NamedTuple):
    """`Whitened`, padded with zeros: m to `width` and q to `stride`, both multiples of eight."""

    size: int
    stride: int
    n_columns: int
    width: int
    n_rows: float
    per_cutoff: Pointer  # (width,): to the power −2
    loadings: Pointer  # (stride, width)
    by_column: Pointer  # (width, stride): their transpose
    precision: Pointer  # (stride, stride): what all cells together add to the prior's
    identity: Pointer  # (stride, stride)


class RowState(NamedTuple):
    """Room for one row. It starts as zeros."""

    trusted: Pointer  # (width / 8,) bytes, with a bit for each cell
    listed: Pointer  # (width,): where some cells start in `by_column`
    sizes: Pointer  # (width,): in units; NaN in gaps
    values: Pointer  # in units of the noise; zero in gaps
    means: Pointer
    squares: Pointer  # of the residuals in cut-offs, without the row's inflation; NaN in gaps
    pulls: Pointer  # (stride,)
    factors: Pointer  # (stride,)
    precision: Pointer  # (stride, stride): the upper triangle counts
    factorisations: Pointer  # room for two of `Factorisation`


class Factorisation(NamedTuple):
    """What follows from the choice of cells alone, whatever their values."""

    per_variance: Pointer  # (width,)
    roots: Pointer  # (size, stride): R. BAND rows of zeros come before.


@inlined
def factorisation_of(model: PaddedModel, row: RowState, count: int) -> Factorisation:
    """Find the room for `count` trusted cells. Rows that trust all theirs share their own."""
    length = model.width + (BAND + model.stride) * model.stride
    start = pointer(row.factorisations, length * (count == model.n_columns))
    return Factorisation(start, pointer(start, model.width + BAND * model.stride))


@inlined
def _list_cells(model: PaddedModel, row: RowState, flip: int) -> int:
    """List the trusted cells, or with a `flip` of 255 the others, and return their number."""
    count, n_bytes = 0, model.width // EIGHT
    for top in range(0, n_bytes, 8):
        word = 0  # A loop for each byte would be a wrong guess of the CPU's for each.
        for at in range(min(8, n_bytes - top)):
            word |= (row.trusted[top + at] ^ flip) << (8 * at)
        if model.n_columns < EIGHT * (top + 8):
            word &= (1 << (model.n_columns - EIGHT * top)) - 1
        while word:
            row.listed[count] = (EIGHT * top + lowest_bit(word)) * model.stride
            count, word = count + 1, word & (word - 1)
    return count


@inlined
def _gather_precision(model: PaddedModel, row: RowState, n_trusted: int) -> None:
    """Add up the trusted cells' precision, or take away that of the others if they are fewer."""
    stride, subtracts = model.stride, 2 * n_trusted > model.n_columns
    count = _list_cells(model, row, 255 if subtracts else 0)
    for a in range(0, model.size, BAND):
        for b in range(a - a % EIGHT, stride, EIGHT):
            first = second = third = fourth = eight(0.0)
            for at in range(count):
                loading = pointer(model.by_column, row.listed[at])
                some = load(loading, b)
                first = multiply_add(loading[a], some, first)
                second = multiply_add(loading[a + 1], some, second)
                third = multiply_add(loading[a + 2], some, third)
                fourth = multiply_add(loading[a + 3], some, fourth)
            _set_precision(model, row, a * stride + b, first, subtracts)
            _set_precision(model, row, (a + 1) * stride + b, second, subtracts)
            _set_precision(model, row, (a + 2) * stride + b, third, subtracts)
            _set_precision(model, row, (a + 3) * stride + b, fourth, subtracts)


@inlined
def _set_precision(model: PaddedModel, row: RowState, at: int, sums: Any, subtracts: bool) -> None:
    store(row.precision, at, load(model.precision, at) - sums if subtracts else sums)


@inlined
def _gather_pulls(model: PaddedModel, row: RowState) -> None:
    width = model.width
    for a in range(0, model.size, BAND):
        loadings = pointer(model.loadings, a * width)
        first = second = third = fourth = eight(0.0)
        for j in range(0, width, EIGHT):
            values = where(flags(row.trusted[j >> 3]), load(row.values, j), 0.0)
            first = multiply_add(load(loadings, j), values, first)
            second = multiply_add(load(loadings, j + width), values, second)
            third = multiply_add(load(loadings, j + 2 * width), values, third)
            fourth = multiply_add(load(loadings, j + 3 * width), values, fourth)
        row.pulls[a], row.pulls[a + 1] = total(first), total(second)
        row.pulls[a + 2], row.pulls[a + 3] = total(third), total(fourth)


@inlined
def _find_roots(model: PaddedModel, row: RowState, factored: Factorisation) -> None:
    """Invert the Cholesky factor of the precision.

    The steps that make the precision triangular turn an identity into that inverse, but for the
    scale of each row.
    """
    size, stride = model.size, model.stride
    for at in range(0, size * stride, EIGHT):
        store(factored.roots, at, load(model.identity, at))
    for k in range(size):
        pivots, roots = pointer(row.precision, k * stride), pointer(factored.roots, k * stride)
        per_pivot = 1 / (max(pivots[k], 0.0) + 1)
        for i in range(k + 1, size):
            others, later = pointer(row.precision, i * stride), pointer(factored.roots, i * stride)
            share = -pivots[i] * per_pivot
            for b in range(i & -EIGHT, stride, EIGHT):
                store(others, b, multiply_add(share, load(pivots, b), load(others, b)))
            for b in range(0, k + 1, EIGHT):
                store(later, b, multiply_add(share, load(roots, b), load(later, b)))
        for b in range(0, k + 1, EIGHT):
            store(roots, b, load(roots, b) * math.sqrt(per_pivot))


@inlined
def _find_variances(
    model: PaddedModel, row: RowState, factored: Factorisation, least: float
) -> None:
    size, stride, width = model.size, model.stride, model.width
    for j in range(0, width, EIGHT):
        loadings, leverage = pointer(model.loadings, j), eight(0.0)
        for a in range(-(-size % BAND), size, BAND):
            roots = pointer(factored.roots, a * stride)
            first = second = third = fourth = eight(0.0)
            for b in range(a + BAND):
                some = load(loadings, b * width)
                first = multiply_add(roots[b], some, first)
                second = multiply_add(roots[b + stride], some, second)
                third = multiply_add(roots[b + 2 * stride], some, third)
                fourth = multiply_add(roots[b + 3 * stride], some, fourth)
            leverage = multiply_add(first, first, multiply_add(second, second, leverage))
            leverage = multiply_add(third, third, multiply_add(fourth, fourth, leverage))
        variance = 1 + where(flags(row.trusted[j >> 3]), -leverage, leverage)
        store(factored.per_variance, j, 1 / where(variance > least, variance, least))


@inlined
def _find_factors(model: PaddedModel, row: RowState, factored: Factorisation) -> float:
    """Multiply the pulls by RᵀR, and return the squared length of the result."""
    stride, squares = model.stride, eight(0.0)
    for b in range(0, stride, EIGHT):
        store(row.factors, b, eight(0.0))
    for a in range(model.size):
        roots, sums = pointer(factored.roots, a * stride), eight(0.0)
        for b in range(0, a + 1, EIGHT):
            sums = multiply_add(load(roots, b), load(row.pulls, b), sums)
        pull = total(sums)
        for b in range(0, a + 1, EIGHT):
            store(row.factors, b, multiply_add(pull, load(roots, b), load(row.factors, b)))
    for b in range(0, stride, EIGHT):
        squares = multiply_add(load(row.factors, b), load(row.factors, b), squares)
    return total(squares)


@inlined
def _predict(model: PaddedModel, row: RowState, factored: Factorisation) -> float:
    """Find each cell's mean and square. Return the largest trusted square."""
    width, worst = model.width, eight(0.0)
    for j in range(0, width, EIGHT):
        mean = eight(0.0)
        for a in range(model.size):
            mean = multiply_add(row.factors[a], load(model.loadings, a * width + j), mean)
        error = load(row.values, j) - mean
        square = error * error * load(model.per_cutoff, j)
        square = multiply_add(square, load(factored.per_variance, j), 0 * load(row.sizes, j))
        store(row.means, j, mean)
        store(row.squares, j, square)
        worst = where(flags(row.trusted[j >> 3]) & (square > worst), square, worst)
    return largest(worst)


@inlined
def condition(
    model: PaddedModel, row: RowState, count: int, fitted: float, screen: Screen
) -> tuple[float, float]:
    """Condition on `count` trusted cells. Return their largest square, and the row's inflation."""
    factored = factorisation_of(model, row, count)
    if count < model.n_columns or factored.per_variance[0] == 0:
        _gather_precision(model, row, count)
        _find_roots(model, row, factored)
        _find_variances(model, row, factored, screen.least_variance)
    _gather_pulls(model, row)
    row_leverage = (1 + _find_factors(model, row, factored)) / model.n_rows
    inflation = 1 + row_leverage
    if fitted > 0:
        inflation = 1 - min(row_leverage * fitted, screen.most_row_leverage)
    return _predict(model, row, factored), inflation
