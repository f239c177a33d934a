"""Learn the pattern of a table's regular rows, from a sample of it."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, Table
from sharpel_gpu._support.arrays import Array, arange, at_least, count_true, namespace, ones_where
from sharpel_gpu.core.gaps import observed_cells, rows_with_cells
from sharpel_gpu.core.model import Pattern
from sharpel_gpu.core.robust import guard, rounds
from sharpel_gpu.core.robust.cells import CUTOFF, standardised
from sharpel_gpu.core.robust.rank import count_factors
from sharpel_gpu.core.robust.rounds import Sample, State
from sharpel_gpu.core.robust.starts import best_start, grouped_start
from sharpel_gpu.core.stats.columns import column_spread
from sharpel_gpu.core.stats.duplicates import counts_of
from sharpel_gpu.core.stats.quantiles import widening, winsorized_rows

# The pattern only decides which cells and rows are wrong, and more rows would hardly change that.
_MOST_SAMPLE_ROWS, _LEAST_SAMPLE_ROWS, _MOST_SAMPLE_CELLS = 2048, 512, 2**22
# With fewer cells in the sample, a column is measured on the whole table.
_LEAST_SAMPLE_CELLS = 10
# Judging a cell costs the square of the factors. A small table can afford more on request.
_MOST_FACTORS, _AFFORDABLE_WORK = 32, 2 * 10**8
_ROWS_A_COUNTED_FACTOR, _ROWS_AN_ASKED_FACTOR = 3, 2.5
# With more of the sample empty, it is drawn again from the other rows.
_MOST_EMPTY = 0.2
# A fit whose residuals are within this share of a floor may be exact, and is tried without floors.
_MAYBE_EXACT = 0.3
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 30
# Rounds end when the columns' noise changes by less than this share, on average.
_SETTLED = 0.02
# In units. An exact fit goes on until its residuals are this small.
_NEGLIGIBLE_NOISE = 1e-11
_MOST_RECOUNTS = 3
# More rows left out than the first share may be a group, if a factor is free to hold it. With more
# than the second, those that were kept are no safe majority.
_MOST_OUTLYING, _NO_MAJORITY = 0.32, 0.42
# In logarithms: how far a regular group's errors may differ from the other rows', and raise those.
_ALIKE, _HARMLESS = 0.5, 0.08


class Lesson(NamedTuple):
    """What to learn a pattern from, and how."""

    table: Table  # with NaN in its gaps
    draw: Callable[..., Arrays]  # gives some of its rows, and their weights; see `Data.sample`
    precision: float  # the machine epsilon that the table was given in
    comparable: bool  # whether the columns' spreads are meant to be compared
    tick: Callable[[], None]  # called after each round


class Learned(NamedTuple):
    """A pattern, and the sample of s rows that it came from."""

    pattern: Pattern
    rows: Array  # (s, m), with NaN
    weights: Array  # (s,): as given, but zero for an empty row
    counted: Array  # (s,): from `counts_of`
    kept: Array  # (s,), ones and zeros
    grouped: bool  # as in `State`
    is_whole: bool  # whether the sample is all of the table
    n_rounds: int


def _observed_cells(block: Block, which: Array) -> Block:
    return observed_cells(Block(namespace(which).take(block.columns, which, axis=0), block.weights))


def _with_rare_columns(units: guard.Units, rows: Array, table: Table) -> guard.Units:
    """Measure the columns that the sample has all but missed."""
    xp = namespace(rows)
    rare = xp.sum(ones_where(~xp.isnan(rows), rows), axis=0) < _LEAST_SAMPLE_CELLS
    (which,) = xp.nonzero(rare)
    if which.shape[0] == 0:
        return units
    spread = column_spread(
        table.map(_observed_cells, which, n_columns=which.shape[0], has_weights=True)
    )
    places = xp.searchsorted(which[:-1], arange(rows.shape[1], which))
    return units._replace(
        center=xp.where(rare, xp.take(spread.median, places), units.center),
        unit=xp.where(rare, xp.take(spread.scale, places), units.unit),
    )


class _Fit(NamedTuple):
    state: State
    n_rounds: int


def _settled(sample: Sample, state: State, tick: Callable[[], None]) -> _Fit:
    xp, earlier, count = namespace(sample.weights), 0.0, 0
    while count < _MOST_ROUNDS:
        (state, noise), count = rounds.advanced(sample, state), count + 1
        tick()
        noise = xp.log(at_least(noise, _NEGLIGIBLE_NOISE))
        if count >= _LEAST_ROUNDS and float(xp.mean(xp.abs(noise - earlier))) < _SETTLED:
            break
        earlier = noise
    return _Fit(state, count)


def _factors_among_kept(sample: Sample, state: State, most: int) -> int:
    verdict = rounds.judged(sample, state)
    expected = verdict.factors @ state.pattern.loadings + state.pattern.center
    cleaned = namespace(expected).where(verdict.trusted > 0, sample.cells.values, expected)
    return count_factors(cleaned, sample.weights * state.kept, sample.least_noise, most)


def _left_out(sample: Sample, state: State) -> float:
    return 1 - float(state.kept @ sample.weights / namespace(state.kept).sum(sample.weights))


def _error_among(sample: Sample, state: State, kept: Array) -> float:
    """Return the mean logarithm of the columns' prediction errors in some rows."""
    widths = rounds.column_scales(sample, rounds.judged(sample, state).residuals, kept)
    errors = at_least(widths * rounds.prediction_errors(state.pattern), _NEGLIGIBLE_NOISE)
    return float(namespace(errors).mean(namespace(errors).log(errors)))


def _of_size(sample: Sample, size: int, tick: Callable[[], None]) -> _Fit:
    """Fit `size` factors. Rows that are too many to be outliers are tried as regular groups."""
    fit = _settled(sample, best_start(sample, size), tick)
    lost = _left_out(sample, fit.state)
    if lost <= _MOST_OUTLYING or (
        lost <= _NO_MAJORITY and _factors_among_kept(sample, fit.state, size) == size
    ):
        return fit
    other = _settled(sample, grouped_start(sample, size), tick)
    kept = fit.state.kept
    before, after = (_error_among(sample, each.state, kept) for each in (fit, other))
    holds_them = (
        _left_out(sample, other.state) < lost / 2
        and abs(_error_among(sample, other.state, 1 - kept) - after) < _ALIKE
        and (lost > _NO_MAJORITY or after - before < _HARMLESS)
    )
    return _Fit(other.state if holds_them else fit.state, fit.n_rounds + other.n_rounds)


def _counted(sample: Sample, most: int, tick: Callable[[], None]) -> _Fit:
    """Count the factors and fit them in turn: outliers look like factors, and hide others."""
    tame = winsorized_rows(guard.guarded(sample.cells, sample.weights), sample.weights)
    size = count_factors(tame, sample.weights, sample.least_noise, most, rough=True)
    fits: dict[int, _Fit] = {}
    while size not in fits and len(fits) <= _MOST_RECOUNTS:
        fit = fits[size] = _of_size(sample, size, tick)
        size = _factors_among_kept(sample, fit.state, most)
    return _Fit(fits.get(size, fit).state, sum(each.n_rounds for each in fits.values()))


def _sharpened(sample: Sample, fit: _Fit, least: Array, tick: Callable[[], None]) -> _Fit:
    """Lower the floors under the noise to `least`, if the fit is exact and loses no cell by it."""
    xp, state = namespace(least), fit.state
    held = (state.pattern.noise <= 1.01 * sample.least_noise) & (sample.least_noise > least)
    if 2 * count_true(held) < held.shape[0]:
        return fit
    widths = rounds.column_scales(sample, rounds.judged(sample, state).residuals, state.kept)
    if float(xp.max(widths * ones_where(held, widths))) > _MAYBE_EXACT:
        return fit
    other = _settled(sample._replace(least_noise=least), state, tick)
    before, after = (
        float(sample.weights @ xp.sum(each.trusted, axis=1)) for each in (state, other.state)
    )
    return _Fit(other.state if after >= 0.995 * before else state, fit.n_rounds + other.n_rounds)


def _drawn(lesson: Lesson) -> tuple[Array, Array, bool]:
    """Return a sample's rows, their weights with zeros for empty ones, and whether that is all."""
    size = min(
        max(_MOST_SAMPLE_CELLS // lesson.table.n_columns, _LEAST_SAMPLE_ROWS), _MOST_SAMPLE_ROWS
    )
    rows, weights = lesson.draw(size)
    xp = namespace(rows)
    has_cells = xp.max(ones_where(~xp.isnan(rows), rows), axis=1)
    if float(xp.mean(has_cells)) < 1 - _MOST_EMPTY:
        rows, weights = lesson.draw(size, rows_with_cells(lesson.table))
    else:
        weights = weights * has_cells
    return rows, weights, rows.shape[0] < size or lesson.table.n_rows == size


def learn(lesson: Lesson, n_factors: int | None) -> Learned:
    """Learn a pattern of `n_factors`, as far as the table supports; with None, count them."""
    rows, weights, is_whole = _drawn(lesson)
    xp, n_columns = namespace(rows), rows.shape[1]
    counted, with_copies = counts_of(rows, weights)
    repeats = weights / min(float(xp.sum(weights)) / count_true(weights > 0), 1.0)
    units = guard.measure_units(
        rows, counted, repeats, lesson.precision, comparable=lesson.comparable
    )
    if not is_whole:
        units = _with_rare_columns(units, rows, lesson.table)
    sample = Sample(
        standardised(rows, units.center, units.unit), counted, with_copies, units.least_noise
    )
    worth = round(float(xp.sum(counted)))
    if n_factors is None or n_factors >= n_columns:
        most = min(_MOST_FACTORS, n_columns - 1, worth // _ROWS_A_COUNTED_FACTOR)
        fit = _counted(sample, max(most, 1), lesson.tick)
    else:
        most = max(_MOST_FACTORS, math.isqrt(_AFFORDABLE_WORK // (lesson.table.n_rows * n_columns)))
        fit = _of_size(
            sample, max(min(n_factors, most, int(worth / _ROWS_AN_ASKED_FACTOR)), 1), lesson.tick
        )
    state, n_rounds = _sharpened(sample, fit, units.least_if_exact, lesson.tick)
    intercepts, _, loadings, noise, n_rows = state.pattern
    noise = noise * widening(n_rows, loadings.shape[0], CUTOFF)
    pattern = Pattern(units.center + intercepts * units.unit, units.unit, loadings, noise, n_rows)
    return Learned(pattern, rows, weights, counted, state.kept, state.grouped, is_whole, n_rounds)
