"""L1 regressions on the array API: for any back end, and the reference for the others.

This is the simplex method of Barrodale and Roberts, batched. At a vertex, k cells of the row fit
exactly. Each step frees one of them and moves along that edge to the best point on it, which is a
weighted median. The row is done when no edge descends, which proves the vertex optimal.

No operation mixes rows, so no row's answer depends on the others beyond its rounding.
"""

import math
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import (
    Array,
    arange,
    count_true,
    device_of,
    epsilon,
    first_largest,
    full,
    gather,
    lengths,
    namespace,
    or_one,
    pick,
)
from sharpel_gpu.kernels.median.portable import median_positions
from sharpel_gpu.kernels.median.weights import integer_weights

# Each cell's cost is raised by up to this share. That makes the optimum unique, so that all back
# ends pick the same one among equals, and costs at most this share of the objective.
COST_NUDGE = 2.0**-32
# What counts as zero, and as no descent, in epsilons of an edge's length.
ZERO_EPSILONS = 2**8
DESCENT_EPSILONS = 2**6

NOT_CONVERGED = (
    "The L1 projection did not converge, because the components are nearly linearly "
    'dependent. Orthonormalise them, or use the "l2" projection.'
)


class _Vertices(NamedTuple):
    """The simplex state of r rows."""

    rows: Array  # (r,), positions in the batch
    scores: Array  # (r, k)
    residuals: Array  # (r, m), updated by each step and never recomputed
    costs: Array  # (r, m), the weight of each cell
    free: Array  # (r, m), one where the cell is not held at zero residual
    held: Array  # (r, k), the cell that each edge would free; −1 while its score is still zero
    edges: Array  # (r, k, k); edges[:, l] changes the scores so that only cell held[:, l] moves


def irregular(like: Array) -> Array:
    """Return m fixed numbers in [0, 1) between which no simple linear relation holds."""
    xp = namespace(like)
    return xp.sqrt(xp.astype(arange(like.shape[-1], like), like.dtype) + math.pi) * 1e3 % 1.0


def most_steps(n_components: int, n_cells: int) -> int:
    """Return a number of steps that only a row which rounding keeps from converging needs."""
    return 100 + 20 * n_components * max(1, int(math.log2(n_cells)))


def _times(vectors: Array, matrices: Array) -> Array:
    """Multiply each vector by its own matrix."""
    return (vectors[:, None, :] @ matrices)[:, 0, :]


def _sizes(edges: Array) -> Array:
    xp = namespace(edges)
    return xp.sqrt(xp.sum(edges * edges, axis=-1))


def _step(state: _Vertices, basis: Array, leaving: Array) -> _Vertices:
    """Move each row to the best point along its edge number `leaving`."""
    xp = namespace(basis)
    n_components, n_cells = basis.shape
    eps, cells = epsilon(basis), arange(n_cells, basis)
    is_leaving = leaving[:, None] == arange(n_components, basis)
    chosen = xp.astype(is_leaving, basis.dtype)
    edge = _times(chosen, state.edges)
    free = state.free + xp.astype(pick(state.held, leaving)[:, None] == cells, basis.dtype)

    motion = (edge @ basis) * free
    speeds = xp.abs(motion)
    real = speeds > _sizes(edge)[:, None] * (ZERO_EPSILONS * eps)
    weights = speeds * state.costs * xp.astype(real, basis.dtype)
    totals = xp.sum(weights, axis=1, keepdims=True)
    breaks = state.residuals / or_one(motion)
    (entering,) = median_positions(breaks, integer_weights(weights, or_one(totals)), slack=0)
    # No observed cell responds to this edge, so its score is free: it stays where it is.
    moves = totals > 0
    moving = xp.astype(moves, basis.dtype)
    distance = xp.where(moves, pick(breaks, entering)[:, None], moving)
    free = free - xp.astype((entering[:, None] == cells) & moves, basis.dtype)

    effects = _times(xp.take(basis.T, entering, axis=0), state.edges.mT) * moving
    pivot = or_one(xp.sum(effects * chosen, axis=1))[:, None]
    edges = state.edges - ((effects - chosen * moving) / pivot)[:, :, None] * edge[:, None, :]
    return _Vertices(
        state.rows,
        state.scores + distance * edge,
        (state.residuals - distance * motion) * free,
        state.costs,
        free,
        xp.where(is_leaving & moves, entering[:, None], state.held),
        edges,
    )


def _steepest_edges(state: _Vertices, basis: Array) -> Arrays:
    """Return each row's most descending edge, and whether it descends at all."""
    xp = namespace(basis)
    pull = (xp.copysign(state.costs, state.residuals) * state.free) @ basis.T
    is_held = state.held >= 0
    resistance = gather(state.costs, state.held * xp.astype(is_held, xp.int64))
    descent = (xp.abs(_times(pull, state.edges.mT)) - resistance) * xp.astype(is_held, pull.dtype)
    descent = descent / or_one(_sizes(state.edges))
    steepest = first_largest(descent)
    noise = DESCENT_EPSILONS * epsilon(basis) * math.sqrt(basis.shape[1])
    return steepest, pick(descent, steepest) > noise


def _polished(state: _Vertices, targets: Array, basis: Array) -> Array:
    """Remove the drift of the steps, by fitting the held cells exactly once more."""
    xp = namespace(basis)
    is_held = xp.astype(state.held >= 0, xp.int64)
    residuals = xp.take(targets, state.rows, axis=0) - state.scores @ basis
    misfit = gather(residuals, state.held * is_held)
    return state.scores + _times(misfit * xp.astype(is_held, basis.dtype), state.edges)


def _simplex(targets: Array, basis: Array, costs: Array, allowed: Array) -> Array:
    xp = namespace(basis)
    (n_rows, n_cells), n_components = targets.shape, basis.shape[0]
    shares = irregular(targets)
    rows = arange(n_rows, basis)
    identity = xp.eye(n_components, dtype=basis.dtype, device=device_of(basis))
    state = _Vertices(
        rows,
        full((n_rows, n_components), 0.0, basis),
        targets,
        costs * (1 + COST_NUDGE * shares),
        xp.ones_like(targets),
        full((n_rows, n_components), -1, rows),
        identity * allowed[:, :, None],
    )
    for component in range(n_components):
        state = _step(state, basis, full((n_rows,), component, rows))

    # A free cell with no residual would allow steps of length zero, and so cycles.
    tiny = float(xp.finfo(basis.dtype).smallest_normal)
    nudges = (shares - 0.5) * tiny**0.5
    moved = rows >= 0
    finished: list[Arrays] = []
    for _ in range(most_steps(n_components, n_cells)):
        stuck = xp.astype(state.residuals == 0, basis.dtype) * state.free
        state = state._replace(residuals=state.residuals + stuck * nudges)
        leaving, descends = _steepest_edges(state, basis)
        # If the last step came back to the same vertex, its descent was rounding.
        goes = descends & moved
        if (count := count_true(goes)) < goes.shape[0]:
            ranked = xp.argsort(xp.astype(~goes, xp.int64))
            going, done = ranked[:count], ranked[count:]
            leaving = xp.take(leaving, going)
            optimal = _Vertices(*(xp.take(field, done, axis=0) for field in state))
            finished.append((optimal.rows, _polished(optimal, targets, basis)))
            if going.shape[0] == 0:
                order, scores = (xp.concat(parts) for parts in zip(*finished, strict=True))
                scores = scores * xp.astype(xp.abs(scores) > tiny**0.4, scores.dtype)  # the nudges
                return xp.take(scores, xp.argsort(order), axis=0)
            state = _Vertices(*(xp.take(field, going, axis=0) for field in state))
        held, state = state.held, _step(state, basis, leaving)
        moved = xp.max(xp.abs(state.held - held), axis=1) > 0
    raise ValueError(NOT_CONVERGED)


def l1_regression(targets: Array, basis: Array, costs: Array, allowed: Array) -> Array:
    """Run the simplex method on rows and components of the sizes that its tolerances assume."""
    xp = namespace(basis)
    # Reshaping lays the rows out alike whatever the input's strides, so they round alike.
    targets = xp.reshape(xp.reshape(targets, (-1,)), targets.shape)
    sizes = or_one(xp.max(xp.abs(targets), axis=1, keepdims=True))
    basis_sizes = or_one(lengths(basis, axis=1))
    # Rows are made large, so that even beside a huge cell the others dwarf the nudges.
    large = float(xp.finfo(basis.dtype).max) ** 0.75
    scores = _simplex(targets / sizes * large, basis / basis_sizes[:, None], costs, allowed)
    return scores / large * sizes / basis_sizes
