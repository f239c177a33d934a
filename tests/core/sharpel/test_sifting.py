from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.datasets import heavy_tailed
from sharpel_gpu import SharpElPCA, fit_line
from sharpel_gpu._execution.table import LocalTable
from sharpel_gpu.core.sharpel import line, sifting
from sharpel_gpu.core.sharpel.solve import solve_pivots
from sharpel_gpu.core.stats.columns import column_norms
from sharpel_gpu.kernels import simd
from sharpel_gpu.kernels.sieve.rounding import rounded
from sharpel_gpu.kernels.sieve.sums import STRIP_STEPS
from tests.awkward import KINDS, draw, seeds
from tests.oracles import exact_pivot


def floors_of(X, penalty, rounds):
    table = LocalTable.from_rows(X)
    with np.errstate(over="ignore"):  # as in a fit
        bounds = sifting.RoughBounds(table, column_norms(table), penalty)
        bounds.take(np.flatnonzero(X.any(axis=0)), rounds)
    return bounds.floors


def assert_same_line(found, expected):
    assert (found.pivot, found.objective) == (expected.pivot, expected.objective)
    np.testing.assert_array_equal(found.coefficients, expected.coefficients)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seeds, st.sampled_from([30, 1, 9, 135]), st.sampled_from([0, 0.1, 5]))
def test_rough_bounds_are_below_the_exact_objective(kind, seed, n, penalty_share):
    X = draw(kind, seed, n, 4)
    penalty = float(penalty_share * np.median(np.abs(X).sum(axis=0)))
    floors = np.max([floors_of(X, penalty, rounds) for rounds in (1, 2, 4, 12)], axis=0)
    for pivot in np.flatnonzero(X.any(axis=0)):
        assert Fraction(floors[pivot]) <= exact_pivot(X, pivot, penalty)[1] - Fraction(penalty)


def test_rough_bounds_allow_for_cells_that_rounding_moves():
    # The rounded columns differ, although the table's are exactly proportional but for one cell.
    X = np.outer(np.linspace(1, 2, 41), [1.0, 3.0])
    X[0, 1] *= 1.01
    assert all(floors_of(X, 0.0, 12) <= [exact_pivot(X, pivot)[1] for pivot in (0, 1)])


@pytest.mark.parametrize("plan", ["AVX-512", "AVX2", "NEON"])
def test_rough_bounds_close_in_at_every_vector_width(monkeypatch, plan):
    monkeypatch.setattr(simd, "host_plan_name", lambda: plan)
    X = heavy_tailed(np.random.default_rng(0), 301, 37)
    found = [floors_of(X, penalty, 8) for penalty in (0.0, 60.0)]
    monkeypatch.undo()
    table = LocalTable.from_rows(X)
    for floors, penalty in zip(found, (0.0, 60.0), strict=True):
        exact = solve_pivots(table, list(range(37)), column_norms(table), penalty, bracket=False)[1]
        assert np.all((0.995 * exact < floors) & (floors <= exact))


@pytest.mark.parametrize("n", [1, 3, 127, 128, 131, 1000])
@pytest.mark.parametrize("size", [1e-320, 1e-300, 1.0, 1e300])
def test_no_sum_of_a_rounded_strip_overflows(rng, n, size):
    spike = np.where(np.arange(n) == n - 1, -1e4, -1.0)
    columns = size * np.stack([np.ones(n), spike, rng.normal(size=n), np.arange(n) % 2, 0 * spike])
    found = rounded(columns)
    cells = found.words.view(np.int16).astype(int)
    for top in range(0, n, 2 * STRIP_STEPS):
        for lane in (cells[:, first : top + 2 * STRIP_STEPS : 2] for first in (top, top + 1)):
            assert (
                max(lane.clip(0).sum(axis=1).max(), -lane.clip(None, 0).sum(axis=1).min()) < 2**15
            )
    units = found.norms / np.maximum(found.sizes, 1)
    assert np.all(np.abs(cells[:, :n] * units[:, None] - columns).sum(axis=1) <= found.errors)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty_share", [0, 0.2])
def test_a_sifted_table_gives_the_line_that_sorting_does(monkeypatch, kind, penalty_share):
    X = draw(kind, 7, 45, 50)
    penalty = float(penalty_share * np.median(np.abs(X).sum(axis=0)))
    monkeypatch.setattr(sifting, "_LEAST_PIVOTS", 2)
    monkeypatch.setattr(sifting, "_MOST_OPEN", 1.0)  # Sift also where it does not pay.
    expected = fit_line(X, penalty=penalty, screen=False)
    assert_same_line(fit_line(X, penalty=penalty, n_threads=3), expected)


def test_the_first_of_tied_pivots_wins_whichever_is_the_favourite(rng, monkeypatch):
    X = heavy_tailed(rng, 40, 130, rank=2)
    best = fit_line(X, screen=False).pivot
    X = np.hstack([X, X[:, [best, best]]])
    expected = fit_line(X, screen=False)
    for favourite in (best, 131, (best + 1) % 130):
        found = sifting.Sifted(floors_of(X, 0.0, 4), favourite)
        monkeypatch.setattr(line, "sift", lambda *_, found=found: found)
        assert_same_line(fit_line(X), expected)


def test_sifting_leaves_few_pivots_and_changes_no_component(rng, monkeypatch):
    X, raced, screen = heavy_tailed(rng, 80, 400), [], line.PivotScreen.__call__
    expected = SharpElPCA(3, screen=False).fit(X)
    monkeypatch.setattr(
        line.PivotScreen, "__call__", lambda *args: raced.append(len(args[1])) or screen(*args)
    )
    np.testing.assert_array_equal(SharpElPCA(3).fit(X).components_, expected.components_)
    assert len(raced) == 3
    assert max(raced) < 20


def test_close_pivots_are_not_sifted(rng):
    table = LocalTable.from_rows(rng.normal(size=(3000, 130)))
    assert sifting.sift(table, column_norms(table), np.arange(130), 0.0, print) is None


def test_tied_pivots_are_solved_once_each_and_progress_ends_with_them(rng, monkeypatch):
    signal, solved, told = rng.normal(size=(100, 1)), [], []
    X = signal * rng.uniform(0.2, 1, 200) + 0.3 * rng.normal(size=(100, 200))
    X[:, :60] = 2 * signal
    monkeypatch.setattr(
        line, "solve_pivots", lambda *a, **k: solved.extend(a[1]) or solve_pivots(*a, **k)
    )
    table, search = (
        LocalTable.from_rows(X),
        line.Search(advance=lambda x: told.append((x, len(solved)))),
    )
    assert line.best_line(table, norms := column_norms(table), norms, search).pivot == 0
    assert sorted(solved) == list(range(60))
    assert [each for each in told if each[0] >= 1] == [(1, 60)]
