"""The posterior in the array API: the reference for the other bodies."""

from typing import NamedTuple

from sharpel_gpu._execution.batches import batch_elements, in_batches
from sharpel_gpu._support.arrays import (
    Array,
    at_least,
    at_most,
    count_true,
    device_of,
    namespace,
    ones_where,
    pick,
    with_rows,
    within,
)
from sharpel_gpu.kernels.posterior.records import Posterior, Screen, Whitened


class _Rows(NamedTuple):
    values: Array  # (n, m), in units of the noise; zero in gaps
    observed: Array  # (n, m) bool
    fitted: Array  # (n,)


def _count(mask: Array) -> Array:
    xp = namespace(mask)
    return xp.sum(xp.astype(mask, xp.int32), axis=1)


def _roots(weights: Array, loadings: Array) -> Array:
    """Invert the Cholesky factor of each row's precision; its own inverse would lose digits."""
    xp = namespace(loadings)
    identity = xp.eye(loadings.shape[0], dtype=loadings.dtype, device=device_of(loadings))
    precisions = (loadings * weights[:, None, :]) @ loadings.T + identity
    return xp.tril(xp.linalg.inv(xp.linalg.cholesky(precisions)))


def _shared_roots(weights: Array, loadings: Array) -> tuple[Array, Array]:
    """Return roots and leverages. Those of the rows that trust all their cells are found once."""
    xp = namespace(loadings)
    is_own = xp.min(weights, axis=1) == 0
    own = xp.take(weights, xp.nonzero(is_own)[0], axis=0)
    roots = _roots(xp.concat([xp.ones_like(loadings[:1, :]), own]), loadings)
    places = xp.astype(is_own, xp.int64)
    places = places * xp.cumulative_sum(places)
    leverages = xp.sum((roots @ loadings) ** 2, axis=1)
    return xp.take(roots, places, axis=0), xp.take(leverages, places, axis=0)


def _conditioned(rows: _Rows, trusted: Array, model: Whitened, screen: Screen) -> Posterior:
    """Condition on the trusted cells."""
    xp, loadings = namespace(trusted), model.loadings
    weights = ones_where(trusted, loadings)
    roots, leverages = _shared_roots(weights, loadings)
    pulls = (rows.values * weights) @ loadings.T
    factors = (roots.mT @ (roots @ pulls[:, :, None]))[:, :, 0]
    variances = at_least(1 + leverages * (1 - 2 * weights), screen.least_variance)
    row_leverages = (1 + xp.sum(factors * factors, axis=1)) / model.n_rows
    inflation = xp.where(
        rows.fitted > 0,
        1 - at_most(row_leverages * rows.fitted, screen.most_row_leverage),
        1 + row_leverages,
    )
    means = factors @ loadings
    errors = (rows.values - means) * ones_where(rows.observed, means)
    predictions = xp.where(trusted, rows.values - errors / variances, means)
    residuals = errors / xp.sqrt(variances * inflation[:, None])
    return Posterior(trusted, residuals, predictions, factors, roots)


def _revised(found: Posterior, observed: Array, model: Whitened, screen: Screen) -> Array:
    """Drop each row's worst cells; if none is bad, take back those that now fit."""
    xp, trusted = namespace(observed), found.trusted
    sizes = xp.abs(found.residuals) / model.cutoffs
    worst = xp.max(sizes * ones_where(trusted, sizes), axis=1, keepdims=True)
    counts = xp.astype(_count(trusted), sizes.dtype)[:, None]
    shares = at_most(screen.drag * model.loadings.shape[0] / (counts + 1), screen.tie_share)
    return (sizes <= at_least(worst * shares, 1.0)) & xp.where(worst > 1, trusted, observed)


def _screened(rows: _Rows, trusted: Array, model: Whitened, screen: Screen) -> Posterior:
    """Revise the trust until it stays, working only on the rows whose trust has changed."""
    xp, found = namespace(trusted), _conditioned(rows, trusted, model, screen)
    if screen.most_steps == 0:
        return found
    revised = _revised(found, rows.observed, model, screen)
    changed = _count(revised != trusted) > 0
    (which,) = xp.nonzero(changed)
    if which.shape[0] == 0:
        return found
    *some, revised = (xp.take(each, which, axis=0) for each in (*rows, revised))
    again = _screened(
        _Rows(*some), revised, model, screen._replace(most_steps=screen.most_steps - 1)
    )
    return Posterior(*with_rows(found, changed, again))


def _from_scratch(rows: _Rows, sizes: Array, model: Whitened, screen: Screen) -> Posterior:
    xp, observed, counts = namespace(sizes), rows.observed, _count(rows.observed)
    # Gaps have the size zero, so they sort first.
    middle = sizes.shape[1] - 1 - xp.astype(counts // 2, xp.int64)
    medians = pick(xp.sort(sizes, axis=1, stable=False), middle)[:, None]
    near = observed & (sizes <= screen.start_reach)
    start = near | (observed & (sizes <= screen.row_reach * medians))
    found = _screened(rows, start, model, screen)
    agreeing, total = (xp.astype(each, sizes.dtype) for each in (_count(found.trusted), counts))
    doubtful = (agreeing < screen.agreeing_share * total) & (2 * _count(near) < counts)
    if not count_true(doubtful):
        return found
    again = _screened(rows, near, model, screen)
    pairs = zip(again, found, strict=True)
    return Posterior(
        *(xp.where(xp.reshape(doubtful, (-1, *[1] * (a.ndim - 1))), a, b) for a, b in pairs)
    )


def screened_posterior(
    rows: Array,
    model: Whitened,
    screen: Screen,
    start: Array | None,
    fitted: Array,
    has_roots: bool = True,
) -> Posterior:
    """Evaluate the primitive; see `sharpel_gpu.kernels.screened_posterior`."""
    xp, (size, n_columns) = namespace(rows), model.loadings.shape
    reach = float(xp.finfo(rows.dtype).max) ** 0.25

    def for_rows(part: slice) -> Posterior:
        observed = ~xp.isnan(rows[part, :])
        values = within((rows[part, :] - model.center) / model.unit, reach)
        values = xp.where(observed, values, xp.zeros_like(values))
        some = _Rows(values / model.noise, observed, fitted[part])
        if start is None:
            found = _from_scratch(some, xp.abs(values), model, screen)
        else:
            found = _screened(some, start[part, :], model, screen)
        return found._replace(
            predictions=found.predictions * model.noise * model.unit + model.center,
            roots=found.roots if has_roots else xp.zeros_like(found.roots[:, :0, :]),
        )

    batch = max(batch_elements(rows) // (size * max(n_columns, size)), 1)
    return Posterior(*in_batches(for_rows, rows.shape[0], batch))
