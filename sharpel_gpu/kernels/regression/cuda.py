"""L1 regressions on CUDA: launches regression.cu, which gives each row a block."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sharpel_gpu._support.arrays import Array, namespace
from sharpel_gpu.kernels.cuda import GetFunction, Program, block_threads, slot_bytes, strided
from sharpel_gpu.kernels.regression import portable

# A display GPU kills a kernel after 2 s. Work is counted as if every row took all its steps, in
# units of a few float64 operations. A row has only one multiprocessor to work for it.
_WORK_PER_LAUNCH = 2**32
_WORK_PER_ROW = 2**28
# What a step costs a cell beside its products with the basis: two divisions and the selection.
_WORK_PER_CELL = 16

# With the reductions' slots and the bins, this stays within the 48 KiB that every card allows.
_MOST_BYTES_ON_CHIP = 40 * 2**10
_MOST_SCRATCH_BYTES = 2**28


class LaunchShape(NamedTuple):
    """How rows of one size are launched."""

    threads: int
    most_steps: int  #: Several times what a row takes. The portable body gets those that need more.
    row_work: int
    shared_bytes: int
    scratch_words: int  #: For each row, or 0 if its state fits in shared memory.
    rows_per_launch: int


def plan_for(n_components: int, n_cells: int) -> LaunchShape:
    """Size the blocks and the launches for a basis of this shape."""
    threads, most_steps = block_threads(n_cells), 32 + 12 * n_components
    step_work = (max(n_cells, threads) + n_components) * (n_components + _WORK_PER_CELL)
    row_work = most_steps * step_work
    rows = max(1, _WORK_PER_LAUNCH // row_work)
    # The size of a Vertex in regression.cu.
    words = 5 * n_cells + n_components * (4 + n_components) + math.ceil(n_cells / 8)
    if 8 * words <= _MOST_BYTES_ON_CHIP:
        return LaunchShape(threads, most_steps, row_work, slot_bytes(threads) + 8 * words, 0, rows)
    rows = min(rows, max(1, _MOST_SCRATCH_BYTES // (8 * words)))
    return LaunchShape(threads, most_steps, row_work, slot_bytes(threads), words, rows)


def suits_a_block(n_components: int, n_cells: int) -> bool:
    """Say whether one block can finish a row in good time."""
    return plan_for(n_components, n_cells).row_work <= _WORK_PER_ROW


def launch_all(
    get_function: GetFunction, targets: Array, basis: Array, costs: Array, allowed: Array
) -> Array:
    """Run a compiled module's kernels, on CuPy or NumPy arrays. Unfinished rows come back NaN."""
    xp, dtype = namespace(basis), basis.dtype
    n_rows, (n_components, n_cells) = targets.shape[0], basis.shape
    targets, basis, costs, allowed = (
        each.astype(xp.float64, copy=False) for each in (targets, basis, costs, allowed)
    )
    plan = plan_for(n_components, n_cells)
    unit_basis = xp.empty(basis.shape, dtype=xp.float64)
    lengths = xp.empty(n_components, dtype=xp.float64)
    get_function("normalise")(
        (n_components,),
        (plan.threads,),
        (*strided(basis), unit_basis, lengths, np.int64(n_cells)),
        shared_mem=slot_bytes(plan.threads),
    )

    scores = xp.empty((n_rows, n_components), dtype=xp.float64)
    scratch = xp.empty((min(n_rows, plan.rows_per_launch), plan.scratch_words), dtype=xp.int64)
    inputs = (*strided(targets), *strided(costs), *strided(allowed), unit_basis, lengths)
    for first in range(0, n_rows, plan.rows_per_launch):
        sizes = map(np.int64, (plan.scratch_words, first, n_components, n_cells, plan.most_steps))
        get_function("l1_regression")(
            (min(plan.rows_per_launch, n_rows - first),),
            (plan.threads,),
            (*inputs, scores, scratch, *sizes),
            shared_mem=plan.shared_bytes,
        )
    return scores.astype(dtype, copy=False)


def _cases() -> Iterator[tuple[Any, ...]]:
    """Yield rows whose state is in shared memory, and longer ones whose state is not."""
    random = np.random.default_rng(0)
    for n_rows, n_components, n_cells in [(5, 4, 37), (2, 3, 1100)]:
        targets, costs = random.standard_normal((n_rows, n_cells)), random.random((n_rows, n_cells))
        allowed = 1 - np.eye(n_rows, n_components, 2)
        yield targets, random.standard_normal((n_components, n_cells)), costs, allowed


PROGRAM = Program(
    "regression",
    ("block.cuh", "regression/regression.cu"),
    ("normalise", "l1_regression"),
    launch_all,
    portable.l1_regression,
    _cases,
    tolerance=1e-10,
)


def l1_regression(targets: Array, basis: Array, costs: Array, allowed: Array) -> Array:
    """Evaluate the primitive; see `sharpel_gpu.kernels.l1_regression`."""
    if not suits_a_block(*basis.shape):
        return portable.l1_regression(targets, basis, costs, allowed)
    xp = namespace(basis)
    scores = PROGRAM(targets, basis, costs, allowed)
    if math.isnan(float(xp.sum(scores))):
        (rows,) = xp.nonzero(xp.isnan(scores[:, 0]))
        if rows.shape[0]:  # Else infinite scores of both signs made the NaN.
            scores[rows] = portable.l1_regression(targets[rows], basis, costs[rows], allowed[rows])
    return scores
