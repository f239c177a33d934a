"""SharpEl1-PCA: fit a line, remove it from the data, and repeat (section 5 of the paper)."""

import dataclasses
from typing import NamedTuple

from sharpel_gpu import kernels
from sharpel_gpu._execution.table import Arrays, Block, Table, weighted
from sharpel_gpu._support.arrays import (
    Array,
    count_true,
    epsilon,
    full,
    lengths,
    namespace,
)
from sharpel_gpu.core.linalg.basis import completed, new_direction
from sharpel_gpu.core.sharpel.line import Contest, Search, Solution, best_line
from sharpel_gpu.core.sharpel.sparsity import Path
from sharpel_gpu.core.stats.columns import column_norms

# A residual column within this many epsilons of the numbers that it came from is rounding noise.
_NOISE_EPSILONS = 32

#: The pivot recorded for a component that only completes the basis.
NO_PIVOT = -1


class Lines(NamedTuple):
    """The components that deflation found, with the pivot, objective and penalty behind each."""

    components: Array  # (k, m), orthonormal
    pivots: list[int]
    objectives: list[float]
    penalties: list[float]


def _without(block: Block, direction: Array) -> Block:
    return Block(kernels.deflated(block.columns, direction))


def _scaled(block: Block, factors: Array) -> Block:
    return Block(block.columns * factors[:, None])


def _dispersion(block: Block) -> Arrays:
    return (namespace(block.columns).sum(lengths(block.columns)),)


def _aligned_row_sum(block: Block, pivot: int) -> Arrays:
    xp = namespace(block.columns)
    pivot_column = block.columns[pivot, :]
    signs = xp.astype(pivot_column > 0, pivot_column.dtype) * 2 - 1
    return (xp.sum(block.columns * signs, axis=1),)


def _next_line(
    table: Table, norms: Array, magnitudes: Array, search: Search
) -> tuple[float, Solution]:
    if search.max_nonzero is None or search.max_nonzero >= table.n_columns:
        return search.penalty, best_line(table, norms, magnitudes, search)
    contest = Contest(table, norms, magnitudes, search, repeated=True)
    return Path(contest).sparse_enough(search.max_nonzero)


def fit_lines(table: Table, norms: Array, n_components: int | float, search: Search) -> Lines:
    """Fit a number of components, or as many as explain a share (below 1) of the dispersion.

    `norms` has the weighted L1 norm of each column.
    """
    xp = namespace(table.like)
    by_share = isinstance(n_components, float)
    most = table.n_columns if by_share else int(n_components)
    residual = table.map(weighted)
    first_norms = magnitudes = norms
    enough = (1 - n_components) * float(residual.sum(_dispersion)[0]) if by_share else 0.0
    basis = full((0, table.n_columns), 0.0, norms)
    pivots: list[int] = []
    objectives: list[float] = []
    penalties: list[float] = []

    def advance(share: float) -> None:
        search.advance(len(pivots) + share)

    while len(pivots) < most and float(xp.max(norms)) > 0:
        each = dataclasses.replace(search, advance=advance)
        penalty, line = _next_line(residual, norms, magnitudes, each)
        direction = new_direction(line.coefficients, basis)
        if direction is None:
            # A sum of residual rows is outside the basis, and this one is not zero at the pivot.
            rows = residual.sum(_aligned_row_sum, line.pivot)[0]
            direction = new_direction(rows, basis)
        if direction is None:
            break
        basis = xp.concat([basis, direction[None, :]])
        pivots.append(line.pivot)
        objectives.append(line.objective)
        penalties.append(penalty)
        if len(pivots) == most:
            break

        residual = residual.map(_without, direction)
        if by_share and float(residual.sum(_dispersion)[0]) <= enough:
            break
        norms = column_norms(residual)
        magnitudes = magnitudes + xp.abs(direction) * xp.sum(xp.abs(direction) * first_norms)
        # What rounding left of a large column must not outweigh the real rest of a small one.
        noise = (norms > 0) & (norms <= magnitudes * (_NOISE_EPSILONS * epsilon(norms)))
        if count_true(noise):
            kept = xp.astype(~noise, norms.dtype)
            residual, norms = residual.map(_scaled, kept), norms * kept

    basis = completed(basis, 1 if by_share else most)
    spares = basis.shape[0] - len(pivots)
    pivots, penalties = pivots + [NO_PIVOT] * spares, penalties + [search.penalty] * spares
    return Lines(basis, pivots, objectives + [0.0] * spares, penalties)
