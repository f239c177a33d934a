"""Missing cells: fill them from L1 projections over the observed ones, and refit until stable."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from sharpel_gpu._support.arrays import Array, arange, namespace, or_one, to_numpy, within
from sharpel_gpu._support.errors import TooFewCellsError
from sharpel_gpu.core.projection import l1_scores
from sharpel_gpu.core.rank import compressed
from sharpel_gpu.core.sharpel.refinement import leading_axes, with_intercept

_MOST_ROUNDS = 30
# Fills are stable once they move by less than this share of the typical observed deviation.
_STABLE_SHARE = 1e-4

# In a column with a smaller share of its cells, the fills would sway every median, and so hold the
# loadings where they started. Its gaps are filled from a regression on the scores instead.
_SELF_SUPPORTING_SHARE = 0.8
_LEAST_CELLS_TO_REGRESS = 10
# With a smaller share, the observed cells are no safe majority.
_MAJORITY_SHARE = 0.6
# Next to the fullest column, one with a smaller share is nearly empty; the second limit holds if
# it has too few cells to regress.
_NEARLY_EMPTY_SHARE, _NEARLY_EMPTY_SHARE_OF_FEW = 0.2, 0.6
# A fill is wild if it is this many times more unusual than a typical cell, and than every
# observed cell of its row. Both are measured in their columns' mean absolute deviations.
_WILD_FILL = 6


class Support(NamedTuple):
    """How well each column is observed. Each field has shape (m,)."""

    weight: Array  # of its observed cells
    sparse: Array  # to be filled by regression
    nearly_empty: Array  # too empty to trust: its loadings stay near zero


class _Fit(Protocol):
    @property
    def center(self) -> Array: ...
    @property
    def components(self) -> Array: ...


Fit = TypeVar("Fit", bound=_Fit)


def split_gaps(rows: Array) -> tuple[Array, Array]:
    """Return the rows with zeros for NaN, and a matching array of ones at the observed cells."""
    xp = namespace(rows)
    gaps = xp.isnan(rows)
    return xp.where(gaps, xp.zeros_like(rows), rows), xp.astype(~gaps, rows.dtype)


def column_support(rows: Array, weights: Array) -> Support:
    """Judge the columns of (n, m) rows with NaN, which have weights of shape (n,)."""
    xp = namespace(rows)
    cell_weights = xp.astype(~xp.isnan(rows), rows.dtype) * weights[:, None]
    weight = xp.sum(cell_weights, axis=0)
    shares = weight / xp.max(weight)
    few = xp.sum(xp.astype(cell_weights > 0, xp.int64), axis=0) < _LEAST_CELLS_TO_REGRESS
    nearly_empty = (shares < _NEARLY_EMPTY_SHARE) | (few & (shares < _NEARLY_EMPTY_SHARE_OF_FEW))
    sparse = (weight < _SELF_SUPPORTING_SHARE * xp.sum(weights)) & ~few & ~nearly_empty
    return Support(weight, sparse, nearly_empty)


def check_enough_cells(rows: Array, n_components: int, weights: Array | None = None) -> None:
    """Refuse rows whose observed cells are too few to determine their scores."""
    xp = namespace(rows)
    short = xp.sum(xp.astype(~xp.isnan(rows), xp.int64), axis=1) < n_components
    (positions,) = xp.nonzero(short if weights is None else short & (weights > 0))
    if positions.shape[0]:
        raise TooFewCellsError(to_numpy(positions).tolist(), n_components)


def scores_despite_gaps(rows: Array, components: Array, typical: Array) -> Array:
    """Project centred rows, shape (n, m), over their observed cells.

    If a component lives almost wholly in a row's gaps, noise in the other cells decides its score
    and gives wild fills. Such a row is projected with its gaps at the centre instead. `typical`
    has each column's mean absolute deviation.
    """
    xp = namespace(rows)
    known, observed = split_gaps(rows)
    scores = l1_scores(known, components, observed)
    unusual_fill = xp.max(xp.abs(scores @ components) * (1 - observed) / typical, axis=1)
    unusual_cell = xp.max(xp.abs(known) / typical, axis=1)
    is_wild = (unusual_fill > _WILD_FILL * unusual_cell) & (unusual_fill > _WILD_FILL)
    (wild,) = xp.nonzero(is_wild)
    if wild.shape[0] == 0:
        return scores
    tamed = l1_scores(xp.take(known, wild, axis=0), components)
    return xp.where(is_wild[:, None], _spread(tamed, wild, rows.shape[0]), scores)


def _spread(values: Array, positions: Array, count: int) -> Array:
    """Put the rows of `values` at sorted `positions` among `count`, with any of them between."""
    xp = namespace(values)
    return xp.take(values, xp.searchsorted(positions[:-1], arange(count, values)), axis=0)


def fill_gaps(rows: Array, components: Array, typical: Array) -> Array:
    """Replace each NaN in centred rows, shape (n, m), by the row's L1 projection there."""
    xp = namespace(rows)
    gaps = xp.isnan(rows)
    (incomplete,) = xp.nonzero(xp.any(gaps, axis=1))
    if incomplete.shape[0] == 0:
        return rows
    scores = scores_despite_gaps(xp.take(rows, incomplete, axis=0), components, typical)
    return xp.where(gaps, _spread(scores, incomplete, rows.shape[0]) @ components, rows)


def _refilled(
    rows: Array, components: Array, typical: Array, sparse: Array, weights: Array, center: bool
) -> Array:
    """Fill centred rows; the `sparse` columns from a regression of their observed cells."""
    xp = namespace(rows)
    (which,) = xp.nonzero(sparse)
    if which.shape[0] == 0:
        return fill_gaps(rows, components, typical)
    known, observed = split_gaps(rows)
    scores = scores_despite_gaps(rows, components, typical)
    design = with_intercept(scores.T) if center else scores.T
    targets, present = (xp.take(each, which, axis=1).T for each in (known, observed))
    regressed = _spread(l1_scores(targets, design, present * weights), which, rows.shape[1])
    fills = xp.where(sparse, (regressed @ design).T, scores @ components)
    return xp.where(observed > 0, rows, fills)


def _rough_components(rows: Array, typical: Array, weights: Array, count: int) -> Array:
    """Return least-squares axes of centred rows, with gaps at zero and unusual cells clipped."""
    xp = namespace(rows)
    clipped = within(split_gaps(rows)[0], typical)
    return leading_axes(compressed(clipped.T * xp.sqrt(weights)), count)


def impute(
    rows: Array,
    weights: Array,
    medians: Array,
    fit: Callable[[Array, Array], Fit],
    *,
    n_components: int,
    center: bool,
) -> Fit:
    """Fit and refill in turn, starting from the column medians, and return the last fit.

    Parameters
    ----------
    rows : array of shape (n, m), with NaN
    weights : array of shape (n,)
    medians : array of shape (m,)
    fit : callable
        Takes filled rows, and a mask of the columns that may be pivots.
    """
    xp = namespace(rows)
    gaps = xp.isnan(rows)
    check_enough_cells(rows, n_components, weights)
    counts, sparse, nearly_empty = column_support(rows, weights)
    if not center:  # To a line through the origin, a column of medians is a signal.
        medians = medians * xp.astype(~nearly_empty, rows.dtype)

    filled = xp.where(gaps, medians, rows)
    deviations = split_gaps(xp.abs(rows - medians if center else rows))[0]
    typical = or_one(xp.sum(deviations * weights[:, None], axis=0) / counts)
    del deviations
    if bool(xp.any(sparse & (counts < _MAJORITY_SHARE * xp.sum(weights)))):
        # Medians that are most of a column would make its slopes zero, a start with no way out.
        origin = medians if center else xp.zeros_like(medians)
        rough = _rough_components(rows - origin, typical, weights, n_components)
        fills = _refilled(rows - origin, rough, typical, sparse, weights, center) + origin
        filled = xp.where(gaps & ~nearly_empty, fills, filled)
    n_gaps = float(or_one(xp.sum(xp.sum(weights) - counts)))
    changes: list[float] = []
    while True:
        # Fills lie exactly on the fit, so a column of them would look like the perfect pivot.
        result = fit(filled, ~nearly_empty)
        fills = _refilled(rows - result.center, result.components, typical, sparse, weights, center)
        refilled = xp.where(gaps, fills + result.center, rows)
        changes.append(
            float(xp.sum(xp.abs(refilled - filled) / typical * weights[:, None])) / n_gaps
        )
        # Medians jump between data values, so the fills may end in a small cycle, not at a point.
        cycling = len(changes) > 3 and min(changes[-2:]) >= min(changes[:-2])
        if changes[-1] <= _STABLE_SHARE or cycling or len(changes) == _MOST_ROUNDS:
            return result
        filled = refilled
