"""Learn the pattern of a table's regular rows, from a sample of it."""

from collections.abc import Callable
from typing import NamedTuple

from sharpel_gpu._execution.table import Arrays, Block, Table
from sharpel_gpu._support.arrays import Array, arange, namespace
from sharpel_gpu.core.gaps import observed_cells
from sharpel_gpu.core.model import Pattern
from sharpel_gpu.core.robust import guard, rounds
from sharpel_gpu.core.robust.cells import standardised
from sharpel_gpu.core.robust.rank import count_factors
from sharpel_gpu.core.robust.rounds import Sample, State
from sharpel_gpu.core.robust.spread import at_least, ones_where
from sharpel_gpu.core.robust.starts import best_start
from sharpel_gpu.core.statistics import column_spread

# The pattern only decides which cells and rows are wrong, and more rows would hardly change that.
_MOST_SAMPLE_ROWS, _LEAST_SAMPLE_ROWS, _MOST_SAMPLE_CELLS = 2048, 512, 2**22
# With fewer cells in the sample, a column is measured on the whole table.
_LEAST_SAMPLE_CELLS = 10
# Judging a cell costs the square of this.
_MOST_FACTORS = 32
_ROWS_A_FACTOR = 3
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 30
# Rounds end when the columns' noise changes by less than this share, on average.
_SETTLED = 0.02
# In units. An exact fit goes on until its residuals are this small.
_NEGLIGIBLE_NOISE = 1e-11
_MOST_RECOUNTS = 3
# Beyond this a weight changes nothing but the risk of overflow.
_LARGEST_MEAN_WEIGHT = 1e9


class Lesson(NamedTuple):
    """What to learn a pattern from, and how."""

    table: Table  # with NaN in its gaps
    draw: Callable[[int], Arrays]  # gives at most so many of its rows, and their weights
    precision: float  # the machine epsilon that the table was given in
    comparable: bool  # whether the columns' spreads are meant to be compared
    tick: Callable[[], None]  # called after each round


class Learned(NamedTuple):
    """A pattern, and the sample of s rows that it came from."""

    pattern: Pattern
    rows: Array  # (s, m), with NaN
    weights: Array  # (s,): counts of rows, and zero for an empty one
    counted: Array  # (s,): the same, but less for a crowd of identical rows
    kept: Array  # (s,), ones and zeros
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


def _settled(sample: Sample, size: int, tick: Callable[[], None]) -> tuple[State, int]:
    """Fit `size` factors, and count the rounds."""
    xp = namespace(sample.weights)
    state, earlier, count = best_start(sample, size), 0.0, 0
    while count < _MOST_ROUNDS:
        (state, noise), count = rounds.advanced(sample, state), count + 1
        tick()
        noise = xp.log(at_least(noise, _NEGLIGIBLE_NOISE))
        if count >= _LEAST_ROUNDS and float(xp.mean(xp.abs(noise - earlier))) < _SETTLED:
            break
        earlier = noise
    return state, count


def _counted_and_settled(sample: Sample, most: int, tick: Callable[[], None]) -> tuple[State, int]:
    """Count the factors and fit them in turn: outliers look like factors, and hide others."""
    xp = namespace(sample.weights)
    tame = guard.shortened(guard.guarded(sample.cells, sample.weights), sample.weights)
    size = count_factors(tame, sample.weights, sample.least_noise, most, rough=True)
    fits: dict[int, tuple[State, int]] = {}
    while size not in fits and len(fits) <= _MOST_RECOUNTS:
        state, _ = fits[size] = _settled(sample, size, tick)
        verdict = rounds.judged(sample, state)
        expected = verdict.factors @ state.pattern.loadings + state.pattern.center
        cleaned = xp.where(verdict.trusted > 0, sample.cells.values, expected)
        size = count_factors(cleaned, sample.weights * state.kept, sample.least_noise, most)
    return fits[size][0] if size in fits else state, sum(count for _, count in fits.values())


def learn(lesson: Lesson, n_factors: int | None) -> Learned:
    """Learn a pattern of `n_factors`, as far as the table supports; with None, count them."""
    n_columns = lesson.table.n_columns
    size = min(max(_MOST_SAMPLE_CELLS // n_columns, _LEAST_SAMPLE_ROWS), _MOST_SAMPLE_ROWS)
    rows, weights = lesson.draw(size)
    xp = namespace(rows)
    # Weights count rows, so those that average less than one are taken as relative.
    mean_weight = float(xp.mean(weights))
    weights = weights / mean_weight * min(max(mean_weight, 1.0), _LARGEST_MEAN_WEIGHT)
    weights = weights * xp.max(ones_where(~xp.isnan(rows), rows), axis=1)
    is_whole = rows.shape[0] < size or lesson.table.n_rows == size

    counted = guard.without_crowd(rows, weights)
    units = guard.measure_units(rows, counted, lesson.precision, comparable=lesson.comparable)
    if not is_whole:
        units = _with_rare_columns(units, rows, lesson.table)
    sample = Sample(standardised(rows, units.center, units.unit), counted, units.least_noise)
    most = max(
        1, min(_MOST_FACTORS, n_columns - 1, int(float(xp.sum(counted)) + 0.5) // _ROWS_A_FACTOR)
    )
    if n_factors is None or n_factors >= n_columns:
        state, n_rounds = _counted_and_settled(sample, most, lesson.tick)
    else:
        state, n_rounds = _settled(sample, min(n_factors, most), lesson.tick)
    pattern = state.pattern._replace(
        center=units.center + state.pattern.center * units.unit, unit=units.unit
    )
    return Learned(pattern, rows, weights, counted, state.kept, is_whole, n_rounds)
