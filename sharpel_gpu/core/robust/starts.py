"""Find a first pattern that a third of the rows, and many cells, cannot have captured."""

from collections.abc import Iterator

from sharpel_gpu._execution.table import LocalTable, column_norms
from sharpel_gpu._support.arrays import Array, namespace, or_one
from sharpel_gpu.core.robust import rounds, rows
from sharpel_gpu.core.robust.axes import axes_of
from sharpel_gpu.core.robust.cells import CUTOFF, Cells
from sharpel_gpu.core.robust.guard import guarded, rejected, shortened
from sharpel_gpu.core.robust.rounds import Sample, State
from sharpel_gpu.core.robust.spread import at_most, best_share
from sharpel_gpu.core.sharpel.deflation import fit_lines
from sharpel_gpu.core.sharpel.line import Search

#: The rival starts, by name.
STARTS = ("SharpEl", "least squares", "inner half")

# Starts see only this many columns, or four for each factor, which keeps the fit linear in them.
_MOST_COLUMNS = 64
_CONCENTRATED_SHARE, _JUDGED_SHARE = 0.6, 0.65
_TRIAL_ROUNDS = 3
_REJECTED_SQUARE = 4.0


def _squares(rows: Array) -> Array:
    return namespace(rows).sum(rows * rows, axis=1)


def _telling_columns(sample: Sample, size: int) -> Sample:
    """Keep the columns that have most part in the first axes."""
    xp, count = namespace(sample.weights), max(_MOST_COLUMNS, 4 * size)
    if sample.least_noise.shape[0] <= count:
        return sample
    tame = shortened(guarded(sample.cells, sample.weights), sample.weights)
    directions = axes_of(tame, sample.weights, size + 1)[1].directions[: size + 1, :]
    chosen = xp.argsort(-xp.sum(directions * directions, axis=0))[:count]
    cells = Cells(*(xp.take(each, chosen, axis=1) for each in sample.cells))
    return Sample(cells, sample.weights, xp.take(sample.least_noise, chosen))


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
    tame = shortened(clipped, weights)
    if name == "SharpEl":
        table = LocalTable.from_rows(tame, weights)
        return 0 * tame[0, :], fit_lines(table, column_norms(table), size, Search()).components
    return 0 * tame[0, :], axes_of(tame, weights, size)[1].directions[:size, :]


def _tried(name: str, sample: Sample, size: int) -> State:
    clipped, weights = guarded(sample.cells, sample.weights), sample.weights
    center, directions = _subspace(name, clipped, weights, size)
    # What the guard removed counts against a row, by an amount that ignores its size.
    removed = _REJECTED_SQUARE * namespace(clipped).sum(rejected(sample.cells), axis=1)
    for _ in range(2):
        offsets = clipped - center
        distances = _squares(offsets - offsets @ directions.T @ directions) + removed
        kept = best_share(distances, weights, _CONCENTRATED_SHARE)
        center, axes = axes_of(clipped, weights * kept, size)
        directions = axes.directions[:size, :]
    state = rounds.begun(sample, (clipped - center) @ directions.T, kept)
    for _ in range(_TRIAL_ROUNDS):
        state = rounds.advanced(sample, state, _CONCENTRATED_SHARE)[0]
    return state


def _losses(sample: Sample, states: list[State]) -> Iterator[tuple[float, Array]]:
    """Yield how badly each state predicts the cells of its best rows, and its factors."""
    xp, weights, observed = namespace(sample.weights), sample.weights, sample.cells.observed
    verdicts = [rounds.judged(sample, state) for state in states]
    spreads = [rounds.prediction_errors(state.pattern) for state in states]
    common = xp.min(xp.stack(spreads), axis=0)
    for state, verdict, spread in zip(states, verdicts, spreads, strict=True):
        squares = at_most((verdict.residuals * (spread / common)) ** 2, CUTOFF**2)
        losses = xp.sum(squares, axis=1) / or_one(xp.sum(observed, axis=1))
        limits = rows.limits_from(
            rows.misfits(verdict, observed), verdict.factors, weights, state.kept
        )
        losses = xp.maximum(losses, CUTOFF**2 * (1 - rows.is_central(verdict.factors, limits)))
        best = weights * best_share(losses, weights, _JUDGED_SHARE)
        yield float(best @ losses / xp.sum(best)), verdict.factors


def best_start(sample: Sample, size: int) -> State:
    """Give each start a few rounds with `size` factors, and return the best."""
    narrow = _telling_columns(sample, size)
    states = [_tried(name, narrow, size) for name in STARTS]
    losses, factors = zip(*_losses(narrow, states), strict=True)
    # Starts often reach the same state, and then rounding must not choose among them.
    best = next(index for index, loss in enumerate(losses) if loss <= min(losses) * (1 + 1e-6))
    return (
        states[best] if narrow is sample else rounds.begun(sample, factors[best], states[best].kept)
    )
