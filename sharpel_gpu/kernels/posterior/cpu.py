"""The posterior in Numba, one row at a time, so that no row's rounding depends on another's."""

import math
from typing import NamedTuple

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu.kernels.jit import aligned_zeros, compiled, frozen, inner, padded
from sharpel_gpu.kernels.posterior.records import Posterior, Screen, Whitened
from sharpel_gpu.kernels.vectors import (
    LANES,
    Pointer,
    bits,
    four,
    load,
    lowest_bit,
    multiply_add,
    pointer,
    square_root,
    store,
    total,
    where,
)

# Multiplications in one task: enough to pay for its hand-over to a thread.
_TASK_WORK = 2**19
_REACH = float(np.finfo(np.float64).max) ** 0.25
# Rows are padded with gaps to a multiple of this many cells.
_STRIP = 2 * LANES


class _PaddedModel(NamedTuple):
    """`Whitened`, padded. `width` is the padded m, and `stride` the padded q."""

    center: Pointer
    per_unit: Pointer  # 1 / unit, and so on
    per_noise: Pointer
    per_cutoff: Pointer
    loadings: Pointer  # (q, width)
    by_column: Pointer  # (width, stride): their transpose
    precision: Pointer  # (q, stride): of the factors, given all cells
    size: int
    stride: int
    n_columns: int
    width: int
    n_rows: float


class _Row(NamedTuple):
    """Room for one row."""

    sizes: Pointer  # (width,): in units; NaN in gaps
    values: Pointer  # in units of the noise; zero in gaps
    trusted: Pointer  # ones and zeros
    residuals: Pointer  # NaN in gaps
    predictions: Pointer
    pulls: Pointer  # (stride,)
    factors: Pointer
    roots: Pointer  # (q, stride)


@inner
def _count_within(sizes: Pointer, width: int, factor: float, limit: float) -> float:
    found = four(0.0)
    for j in range(0, width, LANES):
        found = found + where(factor * load(sizes, j) <= limit, 1.0, 0.0)
    return total(found)


@inner
def _start_limit(sizes: Pointer, width: int, count: float, screen: Screen) -> float:
    """Return a size that parts the cells as max(start_reach, row_reach · median) does.

    Bisection among the far cells needs no median, and the nearest of them mostly settles it.
    """
    passed, failed, is_first = screen.start_reach, math.inf, True
    while True:
        least, most = math.inf, 0.0
        for j in range(0, width, LANES):
            lanes = bits((load(sizes, j) > passed) & (load(sizes, j) < failed))
            while lanes:
                size, lanes = sizes[j + lowest_bit(lanes)], lanes & (lanes - 1)
                least, most = min(least, size), max(most, size)
        if most == 0:
            return passed
        trial = least if is_first else min(max(math.sqrt(least * most), least), most)
        below = _count_within(sizes, width, screen.row_reach, np.nextafter(trial, 0.0))
        passed, failed = (trial, failed) if 2 * below < count else (passed, trial)
        is_first = False


@inner
def _trust_within(row: _Row, width: int, limit: float) -> None:
    for j in range(0, width, LANES):
        store(row.trusted, j, where(load(row.sizes, j) <= limit, 1.0, 0.0))


@inner
def _gather_precision(model: _PaddedModel, row: _Row, count: float) -> None:
    """Fill the upper triangle of `roots`, from the trusted cells or the others: the fewer."""
    size, stride, subtracts = model.size, model.stride, 2 * count > model.n_columns
    for at in range(0, size * stride, LANES):
        store(row.roots, at, load(model.precision, at) if subtracts else four(0.0))
    sign, wanted = (-1.0, 0.0) if subtracts else (1.0, 1.0)
    for j in range(0, model.width, LANES):
        lanes = bits(load(row.trusted, j) == wanted)
        while lanes and j + lowest_bit(lanes) < model.n_columns:
            loading = pointer(model.by_column, (j + lowest_bit(lanes)) * stride)
            lanes &= lanes - 1
            for a in range(size):
                entries, factor = pointer(row.roots, a * stride), four(sign * loading[a])
                for b in range(a - a % LANES, stride, LANES):
                    store(entries, b, multiply_add(factor, load(loading, b), load(entries, b)))


@inner
def _invert_cholesky(roots: Pointer, size: int, stride: int) -> None:
    """Add the prior, and eliminate in place: the lower triangle becomes the inverse of a factor."""
    for k in range(size):
        pivot_row = pointer(roots, k * stride)
        per_pivot = 1 / (max(pivot_row[k], 0.0) + 1)
        for i in range(k + 1, size):
            entries, factor = pointer(roots, i * stride), -pivot_row[i] * per_pivot
            for b in range(0, stride, LANES):
                store(entries, b, multiply_add(four(factor), load(pivot_row, b), load(entries, b)))
            entries[k] = factor
        pivot_row[k] = 1.0
        for b in range(k + 1):
            pivot_row[b] *= math.sqrt(per_pivot)


@inner
def _solve(model: _PaddedModel, row: _Row) -> float:
    """Find the factors, and return their squared length."""
    for a in range(model.size):
        loadings, first, second = pointer(model.loadings, a * model.width), four(0.0), four(0.0)
        for j in range(0, model.width, _STRIP):
            k = j + LANES
            first = multiply_add(
                load(loadings, j), load(row.values, j) * load(row.trusted, j), first
            )
            second = multiply_add(
                load(loadings, k), load(row.values, k) * load(row.trusted, k), second
            )
        row.pulls[a], row.factors[a] = total(first + second), 0.0
    for a in range(model.size):
        entries, along = pointer(row.roots, a * model.stride), 0.0
        for b in range(a + 1):
            along += entries[b] * row.pulls[b]
        for b in range(a + 1):
            row.factors[b] += entries[b] * along
    squares = 0.0
    for a in range(model.size):
        squares += row.factors[a] ** 2
    return squares


@inner
def _condition(
    model: _PaddedModel, row: _Row, count: float, fitted: float, screen: Screen
) -> float:
    """Find the residuals and predictions. Return the worst trusted one, in cut-offs."""
    _gather_precision(model, row, count)
    _invert_cholesky(row.roots, model.size, model.stride)
    row_leverage = (1 + _solve(model, row)) / model.n_rows
    inflation = 1 + row_leverage
    if fitted > 0:
        inflation = 1 - min(row_leverage * fitted, screen.most_row_leverage)
    worst = four(0.0)
    for top in range(0, model.width, _STRIP):
        means = leverages = (four(0.0), four(0.0))
        for a in range(model.size):
            entries, loadings = pointer(row.roots, a * model.stride), pointer(model.loadings, top)
            first = second = low = high = four(0.0)
            for b in range(a + 1):
                low, high = load(loadings, b * model.width), load(loadings, b * model.width + LANES)
                first = multiply_add(four(entries[b]), low, first)
                second = multiply_add(four(entries[b]), high, second)
            factor = four(row.factors[a])
            means = multiply_add(factor, low, means[0]), multiply_add(factor, high, means[1])
            leverages = (
                multiply_add(first, first, leverages[0]),
                multiply_add(second, second, leverages[1]),
            )
        for half in range(2):
            j = top + half * LANES
            mean, leverage = (means[1], leverages[1]) if half else (means[0], leverages[0])
            is_trusted, value = load(row.trusted, j) > 0, load(row.values, j)
            variance = where(is_trusted, 1 - leverage, 1 + leverage)
            variance = where(variance > screen.least_variance, variance, screen.least_variance)
            ratio = (value - mean) / variance
            residual = ratio * square_root(variance * (1 / inflation)) + 0 * load(row.sizes, j)
            store(row.residuals, j, residual)
            store(row.predictions, j, where(is_trusted, value - ratio, mean))
            size = abs(residual) * load(model.per_cutoff, j)
            worst = where(is_trusted & (size > worst), size, worst)
    store(row.pulls, 0, worst)
    return max(max(row.pulls[0], row.pulls[1]), max(row.pulls[2], row.pulls[3]))


@inner
def _screen(model: _PaddedModel, row: _Row, fitted: float, screen: Screen) -> float:
    """Revise the trust until it stays, and return the number of trusted cells."""
    step = 0
    while True:
        count = model.width - _count_within(row.trusted, model.width, 1.0, 0.0)
        worst = _condition(model, row, count, fitted, screen)
        if step == screen.most_steps:
            return count
        share = min(screen.drag * model.size / (count + 1), screen.tie_share)
        limit, least_trust, changed = max(worst * share, 1.0), 1.0 if worst > 1 else 0.0, 0
        for j in range(0, model.width, LANES):
            trusted = load(row.trusted, j)
            passes = abs(load(row.residuals, j)) * load(model.per_cutoff, j) <= limit
            revised = where(passes & (trusted >= least_trust), 1.0, 0.0)
            changed |= bits(~(revised == trusted))
            store(row.trusted, j, revised)
        if not changed:
            return count
        step += 1


@inner
def _from_scratch(model: _PaddedModel, row: _Row, fitted: float, screen: Screen) -> None:
    count = _count_within(row.sizes, model.width, 1.0, math.inf)
    _trust_within(row, model.width, _start_limit(row.sizes, model.width, count, screen))
    if (
        _screen(model, row, fitted, screen) < screen.agreeing_share * count
        and 2 * _count_within(row.sizes, model.width, 1.0, screen.start_reach) < count
    ):
        _trust_within(row, model.width, screen.start_reach)
        _screen(model, row, fitted, screen)


@compiled
def _posterior(
    rows: np.ndarray,
    start: np.ndarray,
    fitted: np.ndarray,
    arrays: tuple[np.ndarray, ...],
    n_rows: float,
    screen: Screen,
    room: tuple[np.ndarray, np.ndarray],
    found: Posterior,
) -> None:
    (columns, loadings, by_column, precision), (cells, small) = arrays, room
    (size, width), stride, n_columns = loadings.shape, by_column.shape[1], rows.shape[1]
    model = _PaddedModel(
        *(pointer(columns, 0), pointer(columns, width)),
        *(pointer(columns, 2 * width), pointer(columns, 3 * width)),
        *(pointer(loadings, 0), pointer(by_column, 0), pointer(precision, 0)),
        *(size, stride, n_columns, width, n_rows),
    )
    row = _Row(
        *(pointer(cells, 0), pointer(cells, width), pointer(cells, 2 * width)),
        *(pointer(cells, 3 * width), pointer(cells, 4 * width)),
        *(pointer(small, 0), pointer(small, stride), pointer(small, 2 * stride)),
    )
    for i in range(rows.shape[0]):
        for j in range(n_columns):
            row.sizes[j] = rows[i, j]
        for j in range(n_columns, width):
            row.sizes[j] = math.nan
        for j in range(0, width, LANES):
            value = (load(row.sizes, j) - load(model.center, j)) * load(model.per_unit, j)
            value = where(value > _REACH, _REACH, where(value < -_REACH, -_REACH, value))
            store(row.sizes, j, abs(value))
            store(row.values, j, where(value == value, value * load(model.per_noise, j), 0.0))
        if start.shape[0]:
            for j in range(n_columns):
                row.trusted[j] = start[i, j]
            _screen(model, row, fitted[i], screen)
        else:
            _from_scratch(model, row, fitted[i], screen)
        for j in range(n_columns):
            residual = row.residuals[j]
            found.trusted[i, j] = row.trusted[j] > 0
            found.residuals[i, j] = residual if residual == residual else 0.0
            found.predictions[i, j] = row.predictions[j] * columns[4, j] + model.center[j]
        for a in range(size):
            found.factors[i, a] = row.factors[a]
            for b in range(size):
                found.roots[i, a, b] = row.roots[a * stride + b] if b <= a else 0.0


def posterior(
    rows: np.ndarray, model: Whitened, screen: Screen, start: np.ndarray | None, fitted: np.ndarray
) -> Posterior:
    """Evaluate the primitive; see `sharpel_gpu.kernels.screened_posterior`."""
    (count, n_columns), size = rows.shape, len(model.loadings)
    scales = model.unit, model.noise, model.cutoffs
    columns = np.array([model.center, *(1 / each for each in scales), model.unit * model.noise])
    loadings = padded(model.loadings, _STRIP)
    by_column, precision = padded(loadings.T, LANES), padded(loadings @ loadings.T, LANES)
    arrays = padded(columns, _STRIP), loadings, by_column, precision
    rows, fitted = frozen(rows), frozen(fitted)
    starts = frozen(np.empty((0, 0)) if start is None else start, np.bool_)
    shapes = rows.shape, rows.shape, (count, size), (count, size, size)
    found = Posterior(np.empty(rows.shape, np.bool_), *map(np.empty, shapes))

    def run(part: slice) -> None:
        room = aligned_zeros((5, len(by_column))), aligned_zeros((size + 2, by_column.shape[1]))
        some = Posterior(*(each[part] for each in found))
        given = rows[part], starts[part], fitted[part]
        _posterior(*given, arrays, float(model.n_rows), screen, room, some)

    parallel_map(run, even_slices(count, _TASK_WORK // ((n_columns + size) * (size + 3) ** 2) + 1))
    return found
