"""Find a first factor model that a third of the rows, and many cells, cannot have captured.

As in the deterministic MCD (Hubert, Rousseeuw and Verdonck, 2012), a few fixed starts each take
concentration steps, in which they are refitted to the rows nearest to them. The best goes on.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu._support.arrays import Array, at_least, at_most, namespace, ones_where, or_one
from sharpel_gpu.core.linalg.axes import axes_of
from sharpel_gpu.core.robust import em, row_outliers
from sharpel_gpu.core.robust.e_step import prediction_errors
from sharpel_gpu.core.robust.em import Iterate
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.robust.standardize import StandardSample, rejected, wrapped
from sharpel_gpu.core.robust.two_means import split_direction
from sharpel_gpu.core.stats.quantiles import best_share, quantiles, winsorized_rows


def _squares(rows: Array) -> Array:
    return namespace(rows).sum(rows * rows, axis=1)


def _axes(rows: Array, weights: Array, size: int) -> tuple[Array, Array]:
    mean, axes = axes_of(rows, weights, size)
    return mean, axes.directions[:size, :]


def _spherical(rows: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Take the axes of rows that are shrunk to the median length (after Locantore and others)."""
    return 0 * rows[0, :], _axes(winsorized_rows(rows, weights), weights, size)[1]


def _inner_half(rows: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Take the axes of the half of the rows that is nearest to its own mean."""
    xp = namespace(rows)
    half = xp.ones_like(weights)
    for _ in range(4):
        mean = (weights * half) @ rows / xp.sum(weights * half)
        half = best_share(_squares(rows - mean), weights, 0.5)
    return _axes(rows, weights * half, size)


def _larger_side(rows: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """Take the axes of the rows away from the minority that stands most clearly apart."""
    xp, (mean, (directions, squares)) = namespace(rows), axes_of(rows, weights, size + 1)
    count = min(size + 1, directions.shape[0])
    spreads = xp.sqrt(squares[:count] / xp.sum(weights))
    spreads = spreads + 1e-6 * or_one(spreads[0])
    scores = directions[:count, :] @ (rows - mean).T / spreads[:, None]
    along = split_direction(scores, weights) @ scores
    return _axes(rows, weights * best_share(along, weights, SETTINGS.larger_share), size)


#: Each start takes wrapped rows, their weights and q. It returns a centre and q axes.
STARTS: dict[str, Callable[[Array, Array, int], tuple[Array, Array]]] = {
    "spherical": _spherical,
    "inner half": _inner_half,
    "larger side": _larger_side,
}


def _telling_columns(sample: StandardSample, size: int) -> StandardSample:
    """Keep the columns that have most part in the first axes, so the starts' cost is bounded."""
    xp = namespace(sample.weights)
    affordable = SETTINGS.most_start_cells // round(float(xp.sum(sample.weights)))
    count = max(
        min(affordable, SETTINGS.most_start_columns),
        SETTINGS.least_start_columns,
        SETTINGS.start_columns_a_factor * size,
    )
    if sample.least_noise.shape[0] <= count:
        return sample
    directions = _spherical(wrapped(sample), sample.weights, size + 1)[1]
    chosen = xp.argsort(-xp.sum(directions * directions, axis=0))[:count]
    cells, values, observed = (xp.take(each, chosen, axis=1) for each in sample[:3])
    least_noise = xp.take(sample.least_noise, chosen)
    return sample._replace(cells=cells, values=values, observed=observed, least_noise=least_noise)


class _Start(NamedTuple):
    factors: Array  # (n, q)
    kept: Array  # (n,), ones and zeros
    directions: Array  # (q, m), orthonormal


def _concentrated(name: str, sample: StandardSample, rows: Array, size: int) -> _Start:
    center, directions = STARTS[name](rows, sample.weights, size)
    # A rejected cell counts against its row, by an amount that ignores its size.
    removed = SETTINGS.rejected_square * namespace(rows).sum(rejected(sample), axis=1)
    for _ in range(2):
        offsets = rows - center
        distances = _squares(offsets - offsets @ directions.T @ directions) + removed
        kept = best_share(distances, sample.weights, SETTINGS.concentrated_share)
        center, directions = _axes(rows, sample.weights * kept, size)
    return _Start((rows - center) @ directions.T, kept, directions)


def _are_alike(start: _Start, other: _Start, weights: Array) -> bool:
    xp, own = namespace(weights), weights * start.kept
    outside = start.directions - start.directions @ other.directions.T @ other.directions
    shares_rows = float(own @ other.kept) >= SETTINGS.same_rows * float(xp.sum(own))
    return shares_rows and float(xp.sum(outside * outside)) < SETTINGS.same_subspace


def _distinct(starts: list[_Start], weights: Array) -> list[_Start]:
    """Leave out a start that has come to the rows and the subspace of an earlier one."""
    found: list[_Start] = []
    for start in starts:
        if not any(_are_alike(start, other, weights) for other in found):
            found.append(start)
    return found


def _tried(start: _Start, sample: StandardSample) -> Iterate:
    iterate = em.first_iterate(sample, start.factors, start.kept)
    for _ in range(SETTINGS.trial_iterations):
        iterate = em.advanced(sample, iterate, SETTINGS.concentrated_share)[0]
    return iterate


class _Trial(NamedTuple):
    iterate: Iterate
    factors: Array  # (n, q)
    losses: Array  # (n,): each row's mean capped squared error of prediction, on a common scale
    regular: Array  # (n,), ones and zeros


def _trials(sample: StandardSample, iterates: list[Iterate]) -> Iterator[_Trial]:
    xp, weights, cap = namespace(sample.weights), sample.weights, SETTINGS.screen.cutoff**2
    errors = [prediction_errors(iterate.model) for iterate in iterates]
    common = xp.min(xp.stack(errors), axis=0)
    for iterate, error in zip(iterates, errors, strict=True):
        posterior = em.e_step(sample, iterate)
        statistics = row_outliers.row_statistics(posterior, sample.observed)
        limits = row_outliers.row_limits(posterior, statistics, weights, iterate.kept)
        squares = at_most((posterior.residuals * (error / common)) ** 2, cap)
        losses = xp.maximum(
            xp.sum(squares, axis=1) / or_one(statistics.counts[0, :]),
            cap * (1 - row_outliers.is_central(posterior.factors, limits)),
        )
        regular = best_share(losses, weights, SETTINGS.surely_regular)
        yield _Trial(iterate, posterior.factors, losses, regular)


def _loss(trial: _Trial, weights: Array) -> float:
    """Sum some quantiles of the rows' losses. Their mean would reward a few very good rows."""
    losses = trial.losses[None, :]
    return float(sum(quantiles(losses, weights, share)[0] for share in SETTINGS.loss_quantiles))


def _winner(trials: list[_Trial], weights: Array) -> _Trial:
    """Return the trial of least loss, unless it owes that to a tight cluster.

    If a rival leaves out rows that are far closer to the best fit than the others are to the rival,
    the others alone decide.
    """
    xp, ranked = namespace(weights), [(trial, _loss(trial, weights)) for trial in trials]
    least = min(loss for _, loss in ranked)
    # Starts often reach the same fit, and then rounding must not choose among them.
    best = next(trial for trial, loss in ranked if loss <= least * (1 + 1e-6))
    for rival in (trial for trial, loss in ranked if loss < SETTINGS.most_flattery * least):
        disputed, others = (
            weights * best.iterate.kept * (1 - rival.regular),
            weights * rival.regular,
        )
        if float(xp.sum(disputed) / xp.sum(weights)) < SETTINGS.least_cluster:
            continue
        theirs = _loss(rival, others)
        is_tight = _loss(best, disputed) < SETTINGS.tight_ratio * theirs
        if is_tight and theirs < SETTINGS.clearly_better * _loss(best, others):
            return rival
    return best


def best_start(sample: StandardSample, size: int) -> Iterate:
    """Give each start a few iterations with `size` factors, and return the best."""
    narrow = _telling_columns(sample, size)
    rows = wrapped(narrow)
    starts = parallel_map(lambda name: _concentrated(name, narrow, rows, size), list(STARTS))
    tried = parallel_map(lambda start: _tried(start, narrow), _distinct(starts, narrow.weights))
    iterate, factors, *_ = _winner(list(_trials(narrow, tried)), sample.weights)
    return iterate if narrow is sample else em.first_iterate(sample, factors, iterate.kept)


def grouped_start(sample: StandardSample, size: int) -> Iterate:
    """Start from all rows, for a table of groups of which none is a safe majority."""
    xp, weights = namespace(sample.weights), sample.weights
    usual = at_least(quantiles(xp.abs(sample.values).T, weights, 0.85), 1.5)
    trusted = xp.abs(sample.cells) <= 2 * usual
    rows = sample.values * ones_where(trusted, usual) / usual
    center, directions = _axes(rows, weights, size)
    factors = (rows - center) @ directions.T
    return em.first_iterate(sample, factors, xp.ones_like(weights), trusted)._replace(grouped=True)
