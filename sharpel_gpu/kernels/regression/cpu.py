"""L1 regressions in Numba: one row at a time, from its least-squares scores or a given start."""

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu._support.arrays import lengths, or_one
from sharpel_gpu.kernels.jit import aligned_zeros, compiled, frozen, padded
from sharpel_gpu.kernels.regression.cpu_simplex import (
    CELL_MULTIPLE,
    Simplex,
    add_multiple,
    descend,
    dot,
    polish,
)
from sharpel_gpu.kernels.regression.portable import COST_NUDGE, NOT_CONVERGED, irregular
from sharpel_gpu.kernels.vectors import LANES, load, pointer, store

# Rows are made large, so that even beside a huge cell the others dwarf the nudges.
_LARGE = float(np.finfo(np.float64).max) ** 0.75
_TINY = float(np.finfo(np.float64).smallest_normal)
# A start this many times the answer has rounded too much of the row away, as a huge cell makes it.
_WORST_START = 2.0**6
# In cells times (k + 4)², which the time of a row goes by: some milliseconds.
_TASK_WORK = 2**24


@compiled
def _regress(
    targets: np.ndarray,
    costs: np.ndarray,
    allowed: np.ndarray,
    scores: np.ndarray,
    basis: np.ndarray,
    by_cell: np.ndarray,
    inverse_gram: np.ndarray,
    nudges: np.ndarray,
    cells: np.ndarray,
    squares: np.ndarray,
    integers: np.ndarray,
) -> bool:
    """Replace `scores` by the optimal ones, and say whether every row converged.

    Each row starts from its `scores`, or from least squares if `inverse_gram` is not empty.
    `costs` and `allowed` may have one row for all. The last three arguments are room to work in.
    """
    n_cells, (n_components, width), depth = targets.shape[1], basis.shape, by_cell.shape[1]
    row_targets = pointer(cells, 0)
    s = Simplex(
        n_components,
        depth,
        width,
        pointer(basis, 0),
        pointer(by_cell, 0),
        pointer(nudges, 0),
        pointer(cells, width),
        pointer(cells, 2 * width),
        pointer(cells, 3 * width),
        pointer(cells, 4 * width),
        pointer(cells, 5 * width),
        pointer(integers, depth),
        pointer(squares, 0),
        pointer(squares, depth),
        pointer(squares, 2 * depth),
        pointer(integers, 0),
    )
    for row in range(targets.shape[0]):
        given, found = pointer(targets, row * n_cells), pointer(scores, row * n_components)
        row_allowed = pointer(allowed, min(row, allowed.shape[0] - 1) * n_components)
        if row < costs.shape[0]:
            for cell in range(n_cells):
                s.costs[cell] = pointer(costs, row * n_cells)[cell] * s.nudges[width + cell]
        size = 0.0
        for cell in range(n_cells):
            row_targets[cell] = given[cell]
            size = max(size, abs(given[cell]))
        size += size == 0
        for at in range(0, width, LANES):
            store(row_targets, at, load(row_targets, at) / size * _LARGE)

        for component in range(n_components):
            s.scores[component] = found[component] / size * _LARGE
        for component in range(inverse_gram.shape[0]):
            along = dot(pointer(s.basis, component * width), row_targets, width)
            add_multiple(s.scores, along, pointer(inverse_gram, component * depth), depth)
        start_size = 0.0
        for component in range(n_components):
            s.scores[component] *= row_allowed[component]
            start_size += abs(s.scores[component])

        for is_warm in (start_size < 2.0**64 * _LARGE, False):
            for component in range(0 if is_warm else depth):
                s.scores[component] = 0.0
            is_sound = descend(s, row_targets, row_allowed, n_cells)
            if not (is_sound or is_warm):
                return False
            polish(s, row_targets)
            final_size = 0.0
            for component in range(n_components):
                score = s.scores[component]
                final_size += abs(score)
                found[component] = score / _LARGE * size if abs(score) > _TINY**0.4 else 0.0
                # A score that no cell determines must be zero, not whatever it started as.
                is_sound &= s.held[component] >= 0 or row_allowed[component] == 0
            if not is_warm or (is_sound and start_size <= _WORST_START * final_size):
                break
    return True


def _distinct_rows(matrix: np.ndarray, part: slice) -> np.ndarray:
    return frozen(matrix[part] if matrix.strides[0] else matrix[:1])


def l1_regression(
    targets: np.ndarray,
    basis: np.ndarray,
    costs: np.ndarray,
    allowed: np.ndarray,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Evaluate the primitive; see `sharpel_gpu.kernels.l1_regression`."""
    (n_rows, n_cells), n_components = targets.shape, basis.shape[0]
    basis_sizes = or_one(lengths(basis, axis=1))
    unit_basis = padded(basis / basis_sizes[:, None], CELL_MULTIPLE)
    by_cell = padded(unit_basis.T, LANES)
    width, depth = by_cell.shape
    if start is None:
        scores = np.zeros((n_rows, n_components))
        # The ridge lets dependent components through; any start will do.
        inverse_gram = np.linalg.inv(unit_basis @ unit_basis.T + 1e-9 * np.eye(n_components))
    else:
        scores, inverse_gram = np.multiply(start, basis_sizes, order="C"), np.zeros((0, 1))
    shares = irregular(unit_basis)
    nudges = np.stack([(shares - 0.5) * _TINY**0.5, 1 + COST_NUDGE * shares])
    problem = unit_basis, by_cell, padded(inverse_gram, LANES), nudges

    def run(part: slice) -> bool:
        rows = frozen(targets[part]), _distinct_rows(costs, part), _distinct_rows(allowed, part)
        room = aligned_zeros((8, width)), aligned_zeros((n_components + 2, depth))
        return _regress(*rows, scores[part], *problem, *room, np.zeros(depth + 3 * width, np.int64))

    task_rows = _TASK_WORK // (n_cells * (n_components + 4) ** 2)
    if not all(parallel_map(run, even_slices(n_rows, task_rows))):
        raise ValueError(NOT_CONVERGED)
    return (scores / basis_sizes).astype(basis.dtype, copy=False)
