"""Bound the objectives of a rounded table: `bracket.rules`, on pairs that never leave the cache.

Four pivots meet a panel of 16 columns, take all their rounds, and leave only sums behind.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sharpel_gpu._execution.batches import even_slices
from sharpel_gpu._execution.threads import parallel_map
from sharpel_gpu.kernels import simd
from sharpel_gpu.kernels.bracket.cpu import narrowed, opened
from sharpel_gpu.kernels.bracket.rules import Pairs, Round, Traits, larger, smaller, where
from sharpel_gpu.kernels.jit import aligned_empty, aligned_zeros, compiled, frozen, inlined
from sharpel_gpu.kernels.sieve.rounding import Rounded
from sharpel_gpu.kernels.sieve.sums import (
    BLUR,
    SLOPE_UNIT,
    TILE_PIVOTS,
    sums_where_above,
    sums_where_positive,
)
from sharpel_gpu.kernels.vectors import NARROW_LANES as LANES
from sharpel_gpu.kernels.vectors import Pointer, load, load_all, pointer, sixteen, store, store_all

#: What float32 may cost a pair's bound, as a share of its column's norm.
ARITHMETIC_ERROR = 2.0**-16
#: And what it may cost a pull.
PULL_ERROR = 2.0**-20

_STEEPEST = 2.0**15 - 1
# Near the bottom of float32 a weight could be rounded up by much, so such columns are left out.
_LEAST_WEIGHT = 2.0**-80
_FIELDS = len(Pairs._fields)
# A task's pivots stay in the L2 cache, and it is short enough to notice Ctrl-C.
_TASK_PIVOT_BYTES, _TASK_ELEMENTS = 2**17, 2**26
_LEAST_TASKS = 8
# The rows of a panel's figures. A pivot has its traits after them.
_SIZE, _INVERSE, _TOTAL, _WEIGHT, _INDEX, _FIGURES = range(6)


@inlined
def _traits(own: Pointer) -> Traits:
    return Traits(sixteen(own[_FIGURES]), sixteen(own[_FIGURES + 1]), sixteen(own[_FIGURES + 2]))


@inlined
def _signed(sums: Pointer, own: Pointer) -> Any:
    """Turn the pivot's sums over some rows into those less the other rows', at unit norm."""
    return (load(sums, 0) * 2.0 - own[_TOTAL]) * own[_INVERSE]


@inlined
def _with_tangent(
    state: Pointer,
    slopes: Pointer,
    sums: Pointer,
    own: Pointer,
    theirs: Pointer,
    now: Round,
    n_rows: int,
) -> Pairs:
    inverse = load(theirs, _INVERSE * LANES)
    slope, gradient = load(slopes, 0) * inverse * (own[_SIZE] / SLOPE_UNIT), _signed(sums, own)
    value = slope * gradient - (load(sums, LANES) * 2.0 - load(theirs, _TOTAL * LANES)) * inverse
    shortfall = inverse * (2 * BLUR * n_rows)  # if every row had the wrong sign
    return narrowed(load_all(state, Pairs), slope, value, gradient, shortfall, _traits(own), now)


@inlined
def _ask(slopes: Pointer, pairs: Pairs, own: Pointer, theirs: Pointer) -> None:
    trial = pairs.trial * load(theirs, _SIZE * LANES) * (own[_INVERSE] * SLOPE_UNIT)
    store(slopes, 0, smaller(larger(trial, -_STEEPEST), _STEEPEST))


@inlined
def _add_bounds(bounds: Pointer, pairs: Pairs, own: Pointer, theirs: Pointer) -> None:
    is_own = load(theirs, _INDEX * LANES) == own[_INDEX]
    weight = where(is_own, 0.0, load(theirs, _WEIGHT * LANES))
    store(bounds, 0, load(bounds, 0) + pairs.floor * weight)
    store(bounds, LANES, load(bounds, LANES) + pairs.least * weight)


@functools.cache
def sieve_loop(bits: int) -> Any:
    """Return the compiled loop for vectors of one width."""

    def sieve(
        panels: np.ndarray,
        figures: np.ndarray,
        tiles: np.ndarray,
        pivot_figures: np.ndarray,
        rounds: np.ndarray,
        bounds: np.ndarray,
        room: np.ndarray,
    ) -> None:
        (n_panels, steps, _), own_length = panels.shape, pivot_figures.shape[1]
        sums, slopes = pointer(room, 0), pointer(room, 2 * TILE_PIVOTS * LANES)
        known = pointer(slopes, TILE_PIVOTS * LANES)
        for panel in range(n_panels):
            y = pointer(panels, panel * steps * LANES)
            theirs = pointer(figures, panel * _FIGURES * LANES)
            for first in range(0, pivot_figures.shape[0], TILE_PIVOTS):
                x = pointer(tiles, first * steps)
                for turn in range(rounds.shape[0]):
                    if turn == 0:
                        sums_where_positive(y, x, steps, sums, bits)
                    else:
                        sums_where_above(y, x, steps, sums, slopes, bits)
                    fields = pointer(rounds, turn * rounds.shape[1])
                    now = Round(fields[0], fields[1], fields[2], fields[3])
                    for at in range(TILE_PIVOTS):
                        own = pointer(pivot_figures, (first + at) * own_length)
                        state = pointer(known, at * _FIELDS * LANES)
                        tried = pointer(slopes, at * LANES)
                        if turn == 0:
                            pull = _signed(pointer(sums, at * LANES), own)
                            pairs = opened(pull, _traits(own), now)[0]
                        else:
                            found = pointer(sums, 2 * at * LANES)
                            pairs = _with_tangent(state, tried, found, own, theirs, now, 2 * steps)
                        if turn + 1 < rounds.shape[0]:
                            store_all(state, pairs)
                            _ask(tried, pairs, own, theirs)
                        else:
                            totals = pointer(bounds, 2 * (first + at) * LANES)
                            _add_bounds(totals, pairs, own, theirs)

    return compiled(sieve)


def _interleaved(rows: np.ndarray, count: int) -> np.ndarray:
    """Turn (r, c) into (⌈r / count⌉, c, count), with zeros for the rows that are lacking."""
    whole, length = len(rows) // count, rows.shape[1]
    result = aligned_empty((-(-len(rows) // count), length, count), rows.dtype)
    result[:whole] = rows[: whole * count].reshape(whole, count, length).transpose(0, 2, 1)
    result[whole:] = 0
    result[whole:, :, : len(rows) % count] = rows[whole * count :].T
    return result


class Sieve:
    """Bounds the objectives of a rounded table's pivots."""

    def __init__(self, table: Rounded) -> None:
        self._words, self._unit = table.words, table.norms.max() or 1.0
        inverses = (table.sizes > 0) / np.maximum(table.sizes, 1)
        weights = table.norms / self._unit
        weights[weights < _LEAST_WEIGHT] = 0
        figures = table.sizes, inverses, table.totals, weights, np.arange(len(weights))
        self._figures = np.stack(figures, axis=1, dtype=np.float32)
        self._panels = _interleaved(table.words, LANES), _interleaved(self._figures, LANES)
        self._loop = sieve_loop(simd.PLANS[simd.host_plan_name()].bits)

    def __call__(
        self,
        pivots: np.ndarray,
        traits: np.ndarray,
        rounds: list[Round],
        advance: Callable[[float], None],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return lower bounds, but for ARITHMETIC_ERROR, and rough upper ones; each of shape (b,).

        `traits` has shape (b, 3). The first of `rounds` takes the tangents at slope zero.
        `advance` is told the share of the work that is done.
        """
        n_panels, steps, _ = self._panels[0].shape
        n_tiles, schedule = -(-len(pivots) // TILE_PIVOTS), frozen(np.array(rounds), np.float32)
        filled = np.minimum(np.arange(n_tiles * TILE_PIVOTS), len(pivots) - 1)
        pivots = pivots[filled]
        own = np.hstack([self._figures[pivots], traits[filled]], dtype=np.float32)

        def run(part: slice) -> np.ndarray:
            some = slice(TILE_PIVOTS * part.start, TILE_PIVOTS * part.stop)
            tiles = _interleaved(self._words[pivots[some]], TILE_PIVOTS)
            bounds = aligned_zeros((len(tiles) * TILE_PIVOTS, 2, LANES), np.float32)
            room = aligned_empty((3 + _FIELDS, TILE_PIVOTS, LANES), np.float32)
            self._loop(*self._panels, tiles, own[some], schedule, bounds, room)
            advance(part.stop / n_tiles)
            return bounds.sum(axis=2, dtype=np.float64)

        tile_elements = 2 * steps * n_panels * LANES * TILE_PIVOTS * len(rounds)
        size = min(
            _TASK_PIVOT_BYTES // (4 * steps * TILE_PIVOTS),
            _TASK_ELEMENTS // tile_elements,
            -(-n_tiles // _LEAST_TASKS),
        )
        found = np.concatenate(parallel_map(run, even_slices(n_tiles, size)))[: len(traits)]
        # Each lane has added up a term from each panel.
        return found[:, 0] * (self._unit * (1 - n_panels * 2.0**-23)), found[:, 1] * self._unit
