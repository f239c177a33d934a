"""Judge each cell by the rest of its row, and find the row's factors from the cells that pass.

The factors are the posterior means of probabilistic PCA (Tipping and Bishop). Their prior keeps
them tame where a factor lives in a row's gaps. No row's verdict depends on the other rows.
"""

import math
from typing import NamedTuple

from sharpel_gpu._execution.batches import batch_elements, by_rows, in_batches
from sharpel_gpu._execution.table import Arrays
from sharpel_gpu._support.arrays import (
    Array,
    arange,
    at_least,
    at_most,
    count_true,
    device_of,
    namespace,
    ones_where,
    within,
)
from sharpel_gpu.core.model import Pattern
from sharpel_gpu.core.stats.columns import MAD_TO_SIGMA
from sharpel_gpu.core.stats.quantiles import middles

#: A cell is flagged if its standardised residual is larger.
CUTOFF = 3.5
#: Fewer rows in a batch would not pay for the products of the loadings.
LEAST_BATCH_ROWS = 32

# Cells start as trusted within this many units, or this many times their row's typical size.
_FIRST_TRUST = 3.0
# A far row is believed only if this share of its cells agree. Else a few codes could pass for one.
_AGREEING_SHARE = 0.75
_MOST_STEPS = 12
# A wrong cell drags the residuals of the others along, by about factors / cells of its own.
_DRAG = 6
# Beyond it, one less the leverage of a cell is mostly rounding.
_LEAST_VARIANCE = 1e-4
# Weighs a library's time for one matrix against a device's batch, which is sized to pay for a call.
_ELEMENTS_A_MATRIX = 2048


class Cells(NamedTuple):
    """Rows in a pattern's units. Both arrays have shape (n, m)."""

    values: Array  # zero in gaps
    observed: Array  # ones and zeros


class Verdict(NamedTuple):
    """What a pattern says of n rows."""

    trusted: Array  # (n, m), ones and zeros
    residuals: Array  # (n, m), standardised; zero in gaps
    factors: Array  # (n, q)
    covariances: Array  # (n, q·q), of the factors


def standardised(rows: Array, center: Array, unit: Array) -> Cells:
    """Put (n, m) rows with NaN into units. Far cells are clipped, so that no square overflows."""
    xp = namespace(rows)
    reach = float(xp.finfo(rows.dtype).max) ** 0.25

    def for_rows(some: Array) -> Arrays:
        gaps, values = xp.isnan(some), within((some - center) / unit, reach)
        return xp.where(gaps, xp.zeros_like(values), values), ones_where(~gaps, some)

    return Cells(*by_rows(for_rows, rows))


def pair_products(vectors: Array) -> Array:
    """Return all products of two rows of a (q, c) array; shape (q·q, c)."""
    count, length = vectors.shape
    return namespace(vectors).reshape(vectors[:, None, :] * vectors, (count * count, length))


def inverses(matrices: Array) -> Array:
    """Invert positive definite matrices, given flat as the columns of a (q·q, c) array."""
    xp, size, count = namespace(matrices), math.isqrt(matrices.shape[0]), matrices.shape[1]
    # A unit diagonal keeps the pivots at most one, so that subtracting one from them is harmless.
    balance = pair_products(1 / xp.sqrt(matrices[:: size + 1, :]))
    # A library's solver is slow on each tiny matrix, but is one call; a sweep is 5·q calls.
    if count * _ELEMENTS_A_MATRIX < batch_elements(matrices):
        inverted = xp.linalg.inv(xp.reshape((matrices * balance).T, (count, size, size)))
        return xp.reshape(inverted, (count, size * size)).T * balance
    identity = xp.eye(size, dtype=matrices.dtype, device=device_of(matrices))[:, :, None]
    swept = xp.reshape(matrices * balance, (size, size, count))
    for index in range(size):
        column = swept[index, :, :] - identity[index, :, :]
        swept = swept - (column / swept[index, index, :])[:, None, :] * column
    return xp.reshape(2 * identity - swept, matrices.shape) * balance


def times_matrices(matrices: Array, vectors: Array) -> Array:
    """Multiply flat matrices, shape (q·q, c), by vectors, shape (q, c), column by column."""
    xp, size = namespace(vectors), vectors.shape[0]
    return xp.sum(xp.reshape(matrices, (size, size, vectors.shape[1])) * vectors, axis=1)


def first_trust(cells: Cells) -> Array:
    """Trust the cells that are not far out, for their column or else for their row."""
    xp = namespace(cells.values)
    sizes = xp.abs(cells.values)
    limits = _FIRST_TRUST * at_least(middles(sizes, cells.observed)[0] * MAD_TO_SIGMA, 1.0)
    return cells.observed * ones_where(sizes <= limits[:, None], sizes)


class _Judge:
    """A pattern in units of its noise."""

    def __init__(self, pattern: Pattern) -> None:
        xp = self._xp = namespace(pattern.noise)
        self._n_rows = pattern.n_rows
        self._loadings = pattern.loadings / pattern.noise
        self._products = pair_products(self._loadings)
        size = pattern.loadings.shape[0]
        identity = xp.eye(size, dtype=pattern.noise.dtype, device=device_of(pattern.noise))
        self._prior = xp.reshape(identity, (-1, 1))

    def _given(self, values: Array, observed: Array, trusted: Array, fitted: Array) -> Verdict:
        xp = self._xp
        covariances = inverses(self._products @ trusted.T + self._prior)
        factors = times_matrices(covariances, self._loadings @ (values * trusted).T)
        leverages = covariances.T @ self._products
        # A cell that had a say in the factors has a smaller residual, and any other a larger one.
        variances = at_least(1 + leverages * (1 - 2 * trusted), _LEAST_VARIANCE)
        # The same goes for a row that had a say in the loadings.
        pull = (1 + xp.sum(factors * factors, axis=0)) / self._n_rows
        widths = xp.where(fitted > 0, 1 - at_most(pull * fitted, 0.7), 1 + pull)
        residuals = (values - factors.T @ self._loadings) * observed
        residuals = residuals / xp.sqrt(variances * widths[:, None])
        return Verdict(trusted, residuals, factors.T, covariances.T)

    def _next_trust(self, verdict: Verdict, observed: Array) -> Array:
        """Drop each row's worst cells; if none is bad, take back those that now fit."""
        xp, trusted = self._xp, verdict.trusted
        sizes = xp.abs(verdict.residuals)
        worst = xp.max(sizes * trusted, axis=1, keepdims=True)
        count = xp.sum(trusted, axis=1, keepdims=True)
        share = at_most(_DRAG * self._loadings.shape[0] / (count + 1), 1 - 1e-9)
        passed = ones_where(sizes <= at_least(worst * share, CUTOFF), sizes)
        return passed * xp.where(worst > CUTOFF, trusted, observed)

    def settled(self, rows: Arrays, trusted: Array, steps: int) -> Verdict:
        """Revise the trust in (values, observed, fitted) rows, until it stays or steps run out."""
        xp, (values, observed, fitted) = self._xp, rows
        verdict = self._given(values, observed, trusted, fitted)
        if steps == 0:
            return verdict
        revised = self._next_trust(verdict, observed)
        changed = xp.max(xp.astype(revised != trusted, xp.int8), axis=1) > 0
        (which,) = xp.nonzero(changed)
        if which.shape[0] == 0:
            return verdict
        *some, revised = (xp.take(each, which, axis=0) for each in (*rows, revised))
        again = self.settled(tuple(some), revised, steps - 1)
        count = changed.shape[0]
        later = xp.cumulative_sum(xp.astype(changed, xp.int64)) + (count - 1)
        order = xp.where(changed, later, arange(count, later))
        pairs = zip(verdict, again, strict=True)
        return Verdict(*(xp.take(xp.concat(pair), order, axis=0) for pair in pairs))


def batch_rows(pattern: Pattern) -> int:
    """Return how many rows to judge at once."""
    size, n_columns = pattern.loadings.shape
    return max(batch_elements(pattern.noise) // 2 // max(n_columns, size**2), LEAST_BATCH_ROWS)


def judge(
    cells: Cells,
    pattern: Pattern,
    trusted: Array | None = None,
    fitted: Array | None = None,
    steps: int = _MOST_STEPS,
    origin: Array | float = 0.0,
) -> Verdict:
    """Decide which cells to trust.

    Parameters
    ----------
    cells : Cells
        In the pattern's units, in which its centre lies at `origin`.
    trusted : array of shape (n, m), optional
        An earlier decision to start from.
    fitted : array of shape (n,), optional
        The weight that each row had in the fit of the pattern. By default all rows are new.
    """
    xp, bench = namespace(cells.values), _Judge(pattern)
    say = xp.zeros_like(cells.values[:, 0]) if fitted is None else fitted

    def for_rows(part: slice) -> Arrays:
        some = Cells(cells.values[part, :], cells.observed[part, :])
        rows = (some.values - origin) / pattern.noise, some.observed, say[part]
        if trusted is not None:
            return bench.settled(rows, trusted[part, :], steps)
        verdict = bench.settled(rows, first_trust(some), steps)
        near = some.observed * ones_where(xp.abs(some.values) <= _FIRST_TRUST, some.values)
        counts = [xp.sum(each, axis=1) for each in (some.observed, verdict.trusted, near)]
        doubtful = (counts[1] < _AGREEING_SHARE * counts[0]) & (2 * counts[2] < counts[0])
        if not count_true(doubtful):
            return verdict
        return bench.settled(rows, xp.where(doubtful[:, None], near, verdict.trusted), steps)

    return Verdict(*in_batches(for_rows, cells.values.shape[0], batch_rows(pattern)))
