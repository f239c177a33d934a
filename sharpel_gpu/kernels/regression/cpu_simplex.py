"""The simplex method of `portable.py` for one row, in Numba.

It differs in three ways, none of which changes the optimum. It may start from any scores. A step
ranks only the breakpoints that lie just ahead. And the gradient is corrected for the few cells
whose sign a step turned, and computed afresh only to prove the last vertex optimal.
"""

import math
from typing import NamedTuple

from sharpel_gpu.kernels.jit import inlined, inner
from sharpel_gpu.kernels.median.cpu import select
from sharpel_gpu.kernels.regression.portable import DESCENT_EPSILONS, ZERO_EPSILONS, most_steps
from sharpel_gpu.kernels.vectors import (
    LANES,
    Pointer,
    bits,
    copysign,
    four,
    load,
    lowest_bit,
    multiply_add,
    pointer,
    store,
    total,
    where,
)

#: Rows of cells are padded with zeros to a multiple of this, and rows of scores to one of LANES.
CELL_MULTIPLE = 2 * LANES

_EPSILON = 2.0**-52


class Simplex(NamedTuple):
    """A problem and the state of one row. Matrices are flat, and all rows are padded."""

    n_components: int
    depth: int  # k, padded
    width: int  # m, padded
    basis: Pointer  # (k, m)
    by_cell: Pointer  # (m, k), its transpose
    nudges: Pointer  # (m,), what stands in for a residual of zero
    costs: Pointer  # (m,)
    signed: Pointer  # (m,), the costs with their residuals' signs; zero for a held cell
    residuals: Pointer  # (m,), updated by each step and never recomputed
    motion: Pointer  # (m,), of the fit along the edge of this step
    breaks: Pointer  # (3, m): the distances to the cells that lie ahead, and a copy to reorder
    ahead: Pointer  # (3, m) of integers: those cells, and their weights
    scores: Pointer  # (k,)
    pull: Pointer  # (k,), basis·signed
    edges: Pointer  # (k, k); edges[l] changes the scores so that only cell held[l] moves
    held: Pointer  # (k,) of integers; −1 while that edge holds no cell


@inlined
def dot(first: Pointer, second: Pointer, count: int) -> float:
    """Return the inner product of two padded rows."""
    sums = four(0.0)
    for at in range(count // LANES):
        sums = multiply_add(load(first, LANES * at), load(second, LANES * at), sums)
    return total(sums)


@inlined
def add_multiple(row: Pointer, factor: float, other: Pointer, count: int) -> None:
    """Add `factor` times one padded row to another."""
    for at in range(count // LANES):
        store(row, LANES * at, multiply_add(factor, load(other, LANES * at), load(row, LANES * at)))


@inner
def _refresh_pull(s: Simplex) -> None:
    for at in range(0, s.width, LANES):
        store(s.signed, at, copysign(load(s.signed, at), load(s.residuals, at)))
    for component in range(s.n_components):
        s.pull[component] = dot(pointer(s.basis, component * s.width), s.signed, s.width)


@inner
def _set_signed(s: Simplex, cell: int, signed: float) -> None:
    add_multiple(s.pull, signed - s.signed[cell], pointer(s.by_cell, cell * s.depth), s.depth)
    s.signed[cell] = signed


@inner
def _measure_motion(s: Simplex, edge: Pointer) -> tuple[float, float]:
    """Fill in `motion`. Return how fast the free cells' cost falls along `edge`, and its most."""
    least = math.sqrt(dot(edge, edge, s.depth)) * (ZERO_EPSILONS * _EPSILON)
    fall = most = four(0.0)
    for start in range(0, s.width, CELL_MULTIPLE):
        first = second = four(0.0)
        for component in range(s.n_components):
            at = component * s.width + start
            first = multiply_add(edge[component], load(s.basis, at), first)
            second = multiply_add(edge[component], load(s.basis, at + LANES), second)
        for at in (start, start + LANES):
            cost = abs(load(s.signed, at))
            motion = where((abs(first) > least) & (cost > 0.0), first, 0.0)
            store(s.motion, at, motion)
            fall = multiply_add(copysign(cost, load(s.residuals, at)), motion, fall)
            most = multiply_add(cost, abs(motion), most)
            first = second
    return total(fall), total(most)


@inner
def _look_ahead(s: Simplex, reach: float) -> tuple[int, float]:
    """List the cells whose residuals a step of `reach` would turn; give their count and weight."""
    count, weight = 0, 0.0
    for start in range(0, s.width, 64):
        word = 0
        for at in range(start, min(start + 64, s.width), LANES):
            residual = load(s.residuals, at)
            approach = load(s.motion, at) * copysign(1.0, residual) * reach
            word |= bits(abs(residual) <= approach) << (at - start)
        while word:
            cell = start + lowest_bit(word)
            word &= word - 1
            s.ahead[count] = cell
            weight += abs(s.motion[cell] * s.signed[cell])
            count += 1
    return count, weight


@inner
def _entering(s: Simplex, count: int, weight: float, fall: float, way: float) -> int:
    """Return the listed cell at which the cost stops falling: each one takes twice its weight."""
    distances, weights = pointer(s.breaks, s.width), pointer(s.ahead, s.width)
    whole = 0
    for at in range(count):
        cell = s.ahead[at]
        s.breaks[at] = distances[at] = s.residuals[cell] / s.motion[cell] * way
        weights[at] = int(abs(s.motion[cell] * s.signed[cell]) / weight * 2.0**60)
        whole += weights[at]
    limit = min(int(min(fall / weight, 2.0) * 2.0**59), whole - 1)
    distance = select(distances, weights, count, limit, limit)[0]
    entering, fastest = s.ahead[0], 0.0
    for at in range(count):  # Among ties, the fastest cell gives the best-conditioned vertex.
        speed = abs(s.motion[s.ahead[at]]) * (s.breaks[at] == distance)
        if speed > fastest:
            entering, fastest = s.ahead[at], speed
    return entering


@inner
def _move(s: Simplex, distance: float, motion: Pointer) -> None:
    for at in range(0, s.width, LANES):
        moved = load(s.residuals, at) - distance * load(motion, at)
        # A free cell with no residual would allow steps of length zero, and so cycles.
        store(s.residuals, at, where(moved == 0.0, load(s.nudges, at), moved))


@inner
def _exchange(s: Simplex, leaving: int, entering: int) -> None:
    """Make edge `leaving` the only one that moves cell `entering`."""
    edge, cell = pointer(s.edges, leaving * s.depth), pointer(s.by_cell, entering * s.depth)
    shrink = 1 / dot(edge, cell, s.depth)
    for at in range(0, s.depth, LANES):
        store(edge, at, load(edge, at) * shrink)
    for component in range(s.n_components):
        other = pointer(s.edges, component * s.depth)
        effect = dot(other, cell, s.depth) * (component != leaving)
        add_multiple(other, -effect, edge, s.depth)
    s.held[leaving] = entering


@inner
def _step(s: Simplex, leaving: int, spacing: float) -> tuple[bool, float]:
    """Move to the best point along an edge, and say whether that is a new vertex.

    `spacing` guesses how far apart the residuals near zero lie, and comes back corrected. It
    decides the speed alone.
    """
    edge, freed = pointer(s.edges, leaving * s.depth), s.held[leaving]
    fall, most = _measure_motion(s, edge)
    way = math.copysign(1.0, fall)
    fall = abs(fall) - (s.costs[freed] if freed >= 0 else 0.0)
    if not most > 0 or (freed >= 0 and fall <= 0):
        return False, spacing
    wanted = 3 + 0.75 * s.width * fall / most
    count, weight = 0, 0.0
    for attempt in range(4):
        reach = spacing * wanted * s.width / most if attempt < 3 else math.inf
        count, weight = _look_ahead(s, way * reach)
        correction = (wanted + 1) / (count + 1)
        if 2 * weight > fall:
            spacing *= math.sqrt(correction)
            break
        spacing *= max(correction, 2.0)
    if not weight > 0:
        return False, spacing

    entering = _entering(s, count, weight, fall, way)
    distance = s.residuals[entering] / s.motion[entering]
    if freed >= 0:
        s.residuals[freed], s.motion[freed], s.signed[freed] = 0.0, 1.0, 0.0
    _move(s, distance, s.motion)
    add_multiple(s.scores, distance, edge, s.depth)
    s.ahead[count] = freed
    for at in range(count + (freed >= 0)):
        cell = s.ahead[at]
        _set_signed(s, cell, math.copysign(s.costs[cell] * (cell != entering), s.residuals[cell]))
    _exchange(s, leaving, entering)
    return True, spacing


@inner
def _steepest_edge(s: Simplex, noise: float) -> int:
    """Return the most descending edge, or −1 if none descends."""
    steepest, best = -1, noise
    for component in range(s.n_components):
        edge, cell = pointer(s.edges, component * s.depth), s.held[component]
        descent = abs(dot(edge, s.pull, s.depth)) - s.costs[max(cell, 0)]
        descent = descent / math.sqrt(dot(edge, edge, s.depth)) if cell >= 0 else 0.0
        if descent > best:
            steepest, best = component, descent
    return steepest


_most_steps = inner(most_steps)


@inner
def descend(s: Simplex, targets: Pointer, allowed: Pointer, n_cells: int) -> bool:
    """Go from `scores` to the optimal vertex. False if the steps ran out first."""
    for at in range(0, s.width, LANES):
        store(s.residuals, at, load(targets, at))
        store(s.signed, at, load(s.costs, at))
    for at in range(s.n_components * s.depth):
        s.edges[at] = 0.0
    for component in range(s.n_components):
        _move(s, s.scores[component], pointer(s.basis, component * s.width))
        s.edges[component * (s.depth + 1)], s.held[component] = allowed[component], -1
    _refresh_pull(s)
    spacing = dot(s.signed, s.residuals, s.width) / (n_cells * n_cells)
    noise = DESCENT_EPSILONS * _EPSILON * math.sqrt(n_cells)

    is_fresh = True
    for turn in range(2 * _most_steps(s.n_components, n_cells)):
        leaving = turn if turn < s.n_components else _steepest_edge(s, noise)
        moved = False
        if leaving >= 0:
            moved, spacing = _step(s, leaving, spacing)
        if moved or turn < s.n_components:
            is_fresh = False
        elif is_fresh:
            return True
        else:
            _refresh_pull(s)
            is_fresh = True
    return False


@inner
def polish(s: Simplex, targets: Pointer) -> None:
    """Remove the drift of the steps, by fitting the held cells exactly once more."""
    for component in range(s.n_components):
        cell = s.held[component]
        if cell >= 0:
            misfit = targets[cell] - dot(s.scores, pointer(s.by_cell, cell * s.depth), s.depth)
            add_multiple(s.scores, misfit, pointer(s.edges, component * s.depth), s.depth)
