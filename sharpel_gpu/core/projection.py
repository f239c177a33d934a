"""L1 projections of many rows at once: for each row x, the α that minimises ‖x − αV‖₁."""

from sharpel_gpu import kernels
from sharpel_gpu._execution.batches import batch_elements, in_batches
from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import Array, full, namespace, or_one
from sharpel_gpu.core.stats.median import segment_medians


def _single_score(targets: Array, basis: Array, costs: Array, allowed: Array) -> Array:
    xp = namespace(basis)
    weights = xp.abs(basis) / or_one(xp.max(xp.abs(basis))) * costs
    responds = xp.max(weights, axis=1, keepdims=True) > 0
    weights = weights + xp.astype(~responds, basis.dtype)
    (scores,) = segment_medians(targets / or_one(basis), weights)
    return scores[:, None] * xp.astype(responds, basis.dtype) * allowed


def l1_scores(
    targets: Array,
    basis: Array,
    weights: Array | None = None,
    allowed: Array | None = None,
    start: Array | None = None,
) -> Array:
    """Minimise Σ_j weight_j·|target_j − (α·basis)_j| over α, for each row of `targets`.

    Parameters
    ----------
    targets : array of shape (n, m)
        Finite, also where the weight is zero.
    basis : array of shape (k, m)
    weights : array of shape (n, m) or (1, m), optional
    allowed : bool array of shape (n, k), optional
        False holds that score at zero. A score that no weighted cell determines is zero too.
    start : array of shape (n, k), optional
        Scores that are likely to be near the answer. They change the speed alone.

    Returns
    -------
    array of shape (n, k)
    """
    xp = namespace(basis)
    (n_rows, n_cells), n_components = targets.shape, basis.shape[0]
    weights = full((1, n_cells), 1.0, basis) if weights is None else weights
    weights = xp.broadcast_to(weights / or_one(xp.max(weights, axis=1))[:, None], targets.shape)
    allowed = full((1, 1), 1.0, basis) if allowed is None else xp.astype(allowed, basis.dtype)
    allowed = xp.broadcast_to(allowed, (n_rows, n_components))

    def for_rows(part: slice) -> Arrays:
        problem = targets[part, :], basis, weights[part, :], allowed[part, :]
        if n_components == 1:
            return (_single_score(*problem),)
        return (kernels.l1_regression(*problem, None if start is None else start[part, :]),)

    batch_rows = batch_elements(basis) // max(n_cells, n_components**2 // 4)
    return in_batches(for_rows, n_rows, batch_rows)[0] + 0.0
