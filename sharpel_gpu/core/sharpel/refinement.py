"""Improve a SharpEl fit: by alternating L1 fits, or by least squares on the rows that fit well."""

from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.batches import in_batches
from sharpel_gpu._execution.table import Arrays, Block, Table, in_one_piece, row_weights
from sharpel_gpu._support.arrays import Array, full, namespace, transposed
from sharpel_gpu._support.errors import warn_not_converged
from sharpel_gpu.core.diagnostics.calibration import calibration_of, coordinates_of
from sharpel_gpu.core.diagnostics.outliers import decompose
from sharpel_gpu.core.linalg.axes import exact_axes
from sharpel_gpu.core.linalg.basis import orthonormalised
from sharpel_gpu.core.model import Rounding
from sharpel_gpu.core.projection import l1_scores
from sharpel_gpu.core.stats.columns import shifted
from sharpel_gpu.core.stats.median import segment_medians

_MOST_ROUNDS = 50
# Alternation ends when a round lowers the objective by less than this share.
_LEAST_GAIN = 1e-5
_REMEDY = "The result is that of the last round. Fewer components usually settle sooner."


class Subspace(NamedTuple):
    """An affine subspace."""

    center: Array  # (m,)
    components: Array  # (k, m), orthonormal


def _with_intercept(design: Array) -> Array:
    """Append a row of ones to regressors of shape (k, n)."""
    return namespace(design).concat([design, full((1, design.shape[1]), 1.0, design)])


def refine_l1(
    table: Table, components: Array, *, center: bool, keep_zeros: bool, tick: Callable[[], None]
) -> Subspace:
    """Alternate exact L1 fits of the scores and the loadings. Objective (4) never rises.

    With `keep_zeros`, loadings that are zero at the start stay zero.
    """
    xp = namespace(components)
    columns, weights = in_one_piece(table)
    n_components = components.shape[0]
    allowed = None
    if keep_zeros:
        allowed = (_with_intercept(components) if center else components).T != 0

    def scores_and_objective(
        offset: Array, loadings: Array, start: Array | None = None
    ) -> tuple[Array, float]:
        def for_rows(part: slice) -> Arrays:
            rows = transposed(columns[:, part]) - offset
            scores = l1_scores(rows, loadings, start=None if start is None else start[part, :])
            return scores, xp.sum(xp.abs(rows - scores @ loadings), axis=1)

        scores, errors = in_batches(for_rows, table.n_rows, table.budget // table.n_columns)
        return scores, float(xp.sum(errors * weights))

    offset, loadings = xp.zeros_like(components[0, :]), components
    scores, objective = scores_and_objective(offset, loadings)
    for _ in range(_MOST_ROUNDS):
        design = _with_intercept(scores.T) if center else transposed(scores)
        start = (xp.concat([loadings, offset[None, :]]) if center else loadings).T
        fitted = transposed(l1_scores(columns, design, weights[None, :], allowed, start))
        new_offset, new_loadings = fitted[-1, :] if center else offset, fitted[:n_components, :]
        new_scores, new_objective = scores_and_objective(new_offset, new_loadings, scores)
        tick()
        gain = objective - new_objective
        if gain > 0:
            offset, loadings, scores, objective = (
                new_offset,
                new_loadings,
                new_scores,
                new_objective,
            )
        if gain <= _LEAST_GAIN * objective:
            break
    else:
        warn_not_converged('refine="l1"', _REMEDY)

    components = orthonormalised(loadings)
    if center:  # Any point of the subspace fits alike; take the one amid the data.
        along = components @ (scores @ loadings).T
        lower, upper = segment_medians(along, weights, lower_too=True)
        offset = offset + (lower + upper) / 2 @ components
    return Subspace(offset, components)


def _trimmed(
    block: Block, center: Array, components: Array, cutoff: float, rounding: Rounding
) -> Block:
    _, distances = decompose(shifted(block, center).columns, components, cutoff, rounding)
    kept = namespace(distances).astype(distances <= cutoff, distances.dtype)
    return Block(block.columns, row_weights(block) * kept)


def _sums(block: Block) -> Arrays:
    xp = namespace(block.columns)
    return xp.sum(block.columns * block.weights, axis=1), xp.sum(block.weights)


def refine_trim(
    table: Table, components: Array, rounding: Rounding, *, center: bool, tick: Callable[[], None]
) -> Subspace:
    """Fit least squares to the rows within the orthogonal-distance cut-off, until they repeat."""
    xp = namespace(components)
    n_components = components.shape[0]
    fit = Subspace(xp.zeros_like(components[0, :]), components)
    seen: set[tuple[float, float]] = set()
    for _ in range(_MOST_ROUNDS):
        coordinates = coordinates_of(table.map(shifted, fit.center), fit.components)
        cutoff = calibration_of(coordinates, fit.components, rounding).orthogonal_cutoff
        kept = table.map(_trimmed, *fit, cutoff, rounding, has_weights=True)
        sums, weight = kept.sum(_sums)
        # The same rows give the same sums to the bit, be it a fixed point or a cycle.
        fingerprint = float(weight), float(xp.sum(xp.abs(sums)))
        if fingerprint in seen:
            break
        seen.add(fingerprint)
        mean = sums / weight if center else fit.center
        fit = Subspace(mean, exact_axes(kept, mean, n_components))
        tick()
    else:
        warn_not_converged('refine="trim"', _REMEDY)
    return fit
