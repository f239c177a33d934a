"""Find a first pattern that a third of the rows, and many cells, cannot have captured."""

from collections.abc import Iterator
from typing import NamedTuple

from sharpel_gpu._execution.table import LocalTable
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu._support.arrays import Array, at_least, at_most, namespace, ones_where, or_one
from sharpel_gpu.core.linalg.axes import axes_of
from sharpel_gpu.core.robust import rounds, rows
from sharpel_gpu.core.robust.cells import CUTOFF, Cells
from sharpel_gpu.core.robust.guard import guarded, rejected
from sharpel_gpu.core.robust.rounds import Sample, State
from sharpel_gpu.core.sharpel.deflation import fit_lines
from sharpel_gpu.core.sharpel.line import Search
from sharpel_gpu.core.stats.columns import column_norms
from sharpel_gpu.core.stats.quantiles import best_share, quantiles, winsorized_rows

#: The rival starts, by name.
STARTS = ("SharpEl", "least squares", "inner half", "larger side")

# Starts see few columns, but four for each factor: their cost does not grow with the table.
_LEAST_COLUMNS, _MOST_COLUMNS, _MOST_CELLS = 24, 64, 2**15
_CONCENTRATED_SHARE, _LARGER_SHARE = 0.6, 0.65
_JUDGED_QUANTILES = (0.5, 0.55, 0.6, 0.65)
_SURELY_REGULAR, _LEAST_CLUSTER = 0.68, 0.08
# Shares of the other rows' squared error.
_TIGHT, _CLEARLY_BETTER = 0.45, 0.92
# A tight cluster can lower a level by this factor. A rival beyond it holds a cluster itself.
_MOST_FLATTERY = 2.0
_TRIAL_ROUNDS = 3
# Starts are alike with this share of rows in common, and this sum of squared sines between them.
_SAME_ROWS, _SAME_SUBSPACE = 0.9, 0.02
# A regular group has enough rows to reach this quantile of a column.
_GROUP_QUANTILE = 0.85
_REJECTED_SQUARE = 4.0


def _squares(rows: Array) -> Array:
    return namespace(rows).sum(rows * rows, axis=1)


def _telling_columns(sample: Sample, size: int) -> Sample:
    """Keep the columns that have most part in the first axes."""
    xp, affordable = (
        namespace(sample.weights),
        _MOST_CELLS // round(float(namespace(sample.weights).sum(sample.weights))),
    )
    count = max(min(affordable, _MOST_COLUMNS), _LEAST_COLUMNS, 4 * size)
    if sample.least_noise.shape[0] <= count:
        return sample
    tame = winsorized_rows(guarded(sample.cells, sample.weights), sample.weights)
    directions = axes_of(tame, sample.weights, size + 1)[1].directions[: size + 1, :]
    chosen = xp.argsort(-xp.sum(directions * directions, axis=0))[:count]
    cells = Cells(*(xp.take(each, chosen, axis=1) for each in sample.cells))
    return sample._replace(cells=cells, least_noise=xp.take(sample.least_noise, chosen))


def _larger_side(clipped: Array, weights: Array, size: int) -> Array:
    """Mark the rows away from the minority that the first axes set apart most clearly."""
    xp, total = namespace(clipped), namespace(clipped).sum(weights)
    mean, (directions, squares) = axes_of(clipped, weights, size + 1)
    count = min(size + 1, directions.shape[0])
    spreads = xp.sqrt(squares[:count] / total)
    scores = (
        directions[:count, :] @ (clipped - mean).T / (spreads + 1e-6 * or_one(spreads[0]))[:, None]
    )
    return best_share(rows.most_divided(scores, weights) @ scores, weights, _LARGER_SHARE)


def _subspace(name: str, clipped: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Return one start's centre and axes."""
    xp = namespace(clipped)
    if name == "inner half":
        half = xp.ones_like(weights)
        for _ in range(4):
            mean = (weights * half) @ clipped / xp.sum(weights * half)
            half = best_share(_squares(clipped - mean), weights, 0.5)
        mean, axes = axes_of(clipped, weights * half, size)
        return mean, axes.directions[:size, :]
    if name == "larger side":
        mean, axes = axes_of(clipped, weights * _larger_side(clipped, weights, size), size)
        return mean, axes.directions[:size, :]
    tame = winsorized_rows(clipped, weights)
    if name == "SharpEl":
        table = LocalTable.from_rows(tame, weights)
        return 0 * tame[0, :], fit_lines(table, column_norms(table), size, Search()).components
    return 0 * tame[0, :], axes_of(tame, weights, size)[1].directions[:size, :]


class _Start(NamedTuple):
    factors: Array  # (n, q)
    kept: Array  # (n,), ones and zeros
    directions: Array  # (q, m), orthonormal


def _concentrated(name: str, sample: Sample, clipped: Array, size: int) -> _Start:
    """Refit a start to the rows that are nearest to it."""
    weights = sample.weights
    center, directions = _subspace(name, clipped, weights, size)
    # What the guard removed counts against a row, by an amount that ignores its size.
    removed = _REJECTED_SQUARE * namespace(clipped).sum(rejected(sample.cells), axis=1)
    for _ in range(2):
        offsets = clipped - center
        distances = _squares(offsets - offsets @ directions.T @ directions) + removed
        kept = best_share(distances, weights, _CONCENTRATED_SHARE)
        center, axes = axes_of(clipped, weights * kept, size)
        directions = axes.directions[:size, :]
    return _Start((clipped - center) @ directions.T, kept, directions)


def _are_alike(start: _Start, other: _Start, weights: Array) -> bool:
    xp, own = namespace(weights), weights * start.kept
    outside = start.directions - start.directions @ other.directions.T @ other.directions
    shares_rows = float(own @ other.kept) >= _SAME_ROWS * float(xp.sum(own))
    return shares_rows and float(xp.sum(outside * outside)) < _SAME_SUBSPACE


def _distinct(starts: list[_Start], weights: Array) -> list[_Start]:
    """Leave out a start that has come to the rows and the subspace of an earlier one."""
    found: list[_Start] = []
    for start in starts:
        if not any(_are_alike(start, other, weights) for other in found):
            found.append(start)
    return found


def _tried(start: _Start, sample: Sample) -> State:
    state = rounds.begun(sample, start.factors, start.kept)
    for _ in range(_TRIAL_ROUNDS):
        state = rounds.advanced(sample, state, _CONCENTRATED_SHARE)[0]
    return state


class _Trial(NamedTuple):
    state: State
    factors: Array  # (n, q)
    losses: Array  # (n,): each row's mean capped squared error of prediction, on a common scale
    regular: Array  # (n,), ones and zeros


def _trials(sample: Sample, states: list[State]) -> Iterator[_Trial]:
    xp, weights, observed = namespace(sample.weights), sample.weights, sample.cells.observed
    errors = [rounds.prediction_errors(state.pattern) for state in states]
    common = xp.min(xp.stack(errors), axis=0)
    for state, error in zip(states, errors, strict=True):
        verdict = rounds.judged(sample, state)
        squares = at_most((verdict.residuals * (error / common)) ** 2, CUTOFF**2)
        losses = xp.sum(squares, axis=1) / or_one(xp.sum(observed, axis=1))
        limits = rows.limits_from(verdict, rows.measured(verdict, observed), weights, state.kept)
        losses = xp.maximum(losses, CUTOFF**2 * (1 - rows.is_central(verdict.factors, limits)))
        yield _Trial(state, verdict.factors, losses, best_share(losses, weights, _SURELY_REGULAR))


def _level(losses: Array, weights: Array) -> float:
    """Sum some quantiles of the rows' losses. Their mean would reward a few very good rows."""
    return float(sum(quantiles(losses[None, :], weights, share)[0] for share in _JUDGED_QUANTILES))


def _winner(trials: list[_Trial], weights: Array) -> _Trial:
    levels = [_level(trial.losses, weights) for trial in trials]
    # Starts often reach the same state, and then rounding must not choose among them.
    best = next(
        trial
        for trial, level in zip(trials, levels, strict=True)
        if level <= min(levels) * (1 + 1e-6)
    )
    near = (
        each
        for each, level in zip(trials, levels, strict=True)
        if level < _MOST_FLATTERY * min(levels)
    )
    for rival in near:
        # A tight cluster flatters a fit that takes it in. If a rival leaves out rows that are far
        # closer to the best fit than the others are to the rival, the others alone decide.
        disputed, others = weights * best.state.kept * (1 - rival.regular), weights * rival.regular
        if float(namespace(weights).sum(disputed)) < _LEAST_CLUSTER * float(
            namespace(weights).sum(weights)
        ):
            continue
        theirs = _level(rival.losses, others)
        is_tight = _level(best.losses, disputed) < _TIGHT * theirs
        if is_tight and theirs < _CLEARLY_BETTER * _level(best.losses, others):
            return rival
    return best


def best_start(sample: Sample, size: int) -> State:
    """Give each start a few rounds with `size` factors, and return the best."""
    narrow = _telling_columns(sample, size)
    clipped = guarded(narrow.cells, narrow.weights)
    starts = parallel_map(lambda name: _concentrated(name, narrow, clipped, size), STARTS)
    states = parallel_map(lambda start: _tried(start, narrow), _distinct(starts, narrow.weights))
    state, factors, *_ = _winner(list(_trials(narrow, states)), sample.weights)
    return state if narrow is sample else rounds.begun(sample, factors, state.kept)


def grouped_start(sample: Sample, size: int) -> State:
    """Start from all rows, for a table of groups of which none is a safe majority."""
    xp, (values, observed), weights = namespace(sample.weights), sample.cells, sample.weights
    usual = at_least(quantiles(xp.abs(values).T, weights, _GROUP_QUANTILE), 1.5)
    trusted = observed * ones_where(xp.abs(values) <= 2 * usual, values)
    center, axes = axes_of(values * trusted / usual, weights, size)
    factors = (values * trusted / usual - center) @ axes.directions[:size, :].T
    return rounds.begun(sample, factors, xp.ones_like(weights), trusted)._replace(grouped=True)
