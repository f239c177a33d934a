import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sharpel_gpu import fit_line, kernels
from sharpel_gpu._execution.table import LocalTable, column_norms
from sharpel_gpu._support.arrays import indices, namespace, to_numpy
from sharpel_gpu.core.sharpel import line
from sharpel_gpu.core.sharpel.bounds import Bounder
from sharpel_gpu.kernels.tangent import cpu, portable
from tests.awkward import KINDS, draw, seeds
from tests.oracles import exact_pivot


def bounds_by_round(data, pivots, penalty, dtype, rounds):
    table = LocalTable.from_rows(data)
    bounder = Bounder(table, column_norms(table), penalty, getattr(namespace(data), dtype))
    pivots = indices(pivots, data)
    state = bounder.opened(bounder.first(pivots, bounder.first_slopes(pivots)))
    for round_index in range(rounds):
        yield to_numpy(state.lower), to_numpy(state.upper)
        state = bounder.tightened(state, round_index)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seeds, st.sampled_from([30, 2, 9, 70]), st.sampled_from([0, 0.1, 5]))
def test_bounds_hold_the_exact_objective_in_every_round(xp, kind, seed, n, penalty_share):
    X = draw(kind, seed, n, 4)
    penalty = float(penalty_share * np.median(np.abs(X).sum(axis=0)))
    pivots = np.flatnonzero(X.any(axis=0)).tolist()
    exact = [exact_pivot(X, pivot, penalty)[1] - Fraction(penalty) for pivot in pivots]
    for dtype in ("float32", "float64"):
        for lower, upper in bounds_by_round(xp.asarray(X), pivots, penalty, dtype, 12):
            for low, objective, high in zip(lower, exact, upper, strict=True):
                assert Fraction(low) <= objective <= Fraction(high)


@pytest.mark.parametrize(("dtype", "gap"), [("float32", 1e-4), ("float64", 1e-10)])
@pytest.mark.parametrize("penalty", [0.0, 40.0])
def test_bounds_close_in(dtype, gap, penalty):
    X = draw("planted line", 0, 300, 6)
    *_, (lower, upper) = bounds_by_round(X, list(range(6)), penalty, dtype, 24)
    assert np.all(upper - lower < gap * upper)


@pytest.mark.parametrize(
    "kind", [k for k in KINDS if k not in ("duplicate columns", "offset 1e12")]
)
def test_few_pivots_are_sorted(kind, monkeypatch):
    solved = []
    solve = line.solve_pivots
    monkeypatch.setattr(
        line,
        "solve_pivots",
        lambda t, pivots, *a, **k: solved.extend(pivots) or solve(t, pivots, *a, **k),
    )
    fit_line(draw(kind, 0, 400, 60))
    assert len(solved) <= 6


def test_memory_does_not_grow_with_the_square_of_the_columns():
    X = draw("planted line", 0, 48, 3000)
    fit_line(X[:, :50])  # Compile first.
    tracemalloc.start()
    fit_line(X, n_threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2 * 4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "m", "b"), [(1, 1, 1), (7, 3, 2), (513, 5, 70), (1030, 18, 3)])
@pytest.mark.parametrize("kernel", [cpu.tangents, portable.tangents])
def test_kernels_match_the_definition(rng, kernel, dtype, n, m, b):
    # Odd cells and even slopes: every sum is exact, and no residual is zero.
    columns = (2 * rng.integers(-9, 9, (m, n)) + 1).astype(dtype)
    pivots, slopes = rng.integers(m, size=b), 2.0 * rng.integers(-3, 4, (b, m))
    residuals = slopes[:, :, None] * columns[pivots, None] - columns
    values, subgradients = kernel(columns, pivots, slopes)
    np.testing.assert_array_equal(values, np.abs(residuals).sum(axis=-1))
    expected = (np.sign(residuals) * columns[pivots, None]).sum(axis=-1)
    np.testing.assert_array_equal(subgradients, expected)


@pytest.mark.parametrize("kernel", [cpu.tangents, portable.tangents])
def test_kernels_keep_to_the_summation_depth(kernel):
    # Each small term vanishes when it is added to the first in float32.
    columns = np.full((1, 100_000), 2.0**-24, np.float32)
    columns[0, 0] = 1
    values, _ = kernel(columns, np.array([0]), np.zeros((1, 1)))
    lost = columns.sum(dtype=np.float64) - values[0, 0]
    assert abs(lost) <= kernels.SUMMATION_DEPTH * 2.0**-24
