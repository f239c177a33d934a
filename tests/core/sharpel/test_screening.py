import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sharpel_gpu import fit_line, kernels
from sharpel_gpu._execution import batches
from sharpel_gpu._execution.table import LocalTable
from sharpel_gpu._support.arrays import indices, namespace, to_numpy
from sharpel_gpu.core.sharpel import line
from sharpel_gpu.core.sharpel.bounds import Bounder
from sharpel_gpu.core.stats.columns import column_norms
from sharpel_gpu.kernels.bracket import cpu as cpu_bracket
from sharpel_gpu.kernels.bracket import portable as portable_bracket
from tests.awkward import KINDS, draw, seeds
from tests.oracles import exact_pivot


def bounds_by_round(data, pivots, penalty, dtype, rounds):
    table = LocalTable.from_rows(data)
    norms = column_norms(table)
    bounder = Bounder(table, norms, getattr(namespace(data), dtype))
    bounds, state = bounder.opened(indices(pivots, data), penalty, norms + np.inf)
    for round_index in range(rounds):
        yield to_numpy(bounds.lower), to_numpy(bounds.upper)
        bounds, state = bounder.tightened(state, norms + np.inf, round_index)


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
    for pivot in range(6):  # Alone, since a pivot that has lost gets no more effort.
        *_, (lower, upper) = bounds_by_round(X, [pivot], penalty, dtype, 24)
        assert upper - lower < gap * upper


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


@pytest.mark.parametrize("penalty", [0.0, 30.0])
@pytest.mark.parametrize("kind", ["planted line", "cauchy", "zeros"])
def test_the_compiled_bookkeeping_agrees_with_the_portable(monkeypatch, kind, penalty):
    rounds = []

    def both(known, tangents, *rest):
        reference = portable_bracket.tighten(
            rounds[-1] if rounds else known.copy(), tangents, *rest
        )
        found = cpu_bracket.tighten(known, tangents, *rest)
        np.testing.assert_allclose(found[:2], reference[:2], rtol=1e-12)
        asked = ~np.isnan(found[4])
        np.testing.assert_allclose(found[4][asked], reference[4][asked], rtol=1e-9, atol=1e-12)
        rounds.append(reference[3])
        return found

    monkeypatch.setattr(kernels, "tighten", both)
    X = draw(kind, 0, 200, 11)
    list(bounds_by_round(X, np.flatnonzero(X.any(axis=0)).tolist(), penalty, "float32", 5))
    assert len(rounds) == 6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty_share", [0, 0.2])
def test_many_blocks_of_pivots_give_the_line_that_sorting_does(monkeypatch, kind, penalty_share):
    X = draw(kind, 3, 90, 37)
    penalty = float(penalty_share * np.median(np.abs(X).sum(axis=0)))
    expected = fit_line(X, penalty=penalty, screen=False)
    monkeypatch.setattr(batches, "_HOST_ELEMENTS", 5 * 37)
    found = fit_line(X, penalty=penalty, n_threads=3)
    assert (found.pivot, found.objective) == (expected.pivot, expected.objective)
    np.testing.assert_array_equal(found.coefficients, expected.coefficients)


@pytest.mark.parametrize("kind", KINDS)
def test_wide_tables_give_the_line_that_sorting_does(kind):
    X = draw(kind, 5, 61, 150)  # Wide enough for the pulls to be looked up.
    X = np.where(X == 0, -0.0, X)
    expected, found = fit_line(X, screen=False), fit_line(X, n_threads=3)
    assert (found.pivot, found.objective) == (expected.pivot, expected.objective)
    np.testing.assert_array_equal(found.coefficients, expected.coefficients)


def test_screening_rests_while_it_drops_nothing(rng, monkeypatch):
    # Copies of one large column come first and tie, although the winner is none of them.
    line_of_many = np.outer(rng.normal(size=30), rng.uniform(1, 2, 150))
    copies = np.tile(4 * rng.normal(size=(30, 1)), 24)
    X = np.hstack([copies, line_of_many + 0.01 * rng.normal(size=(30, 150))])
    expected, opened, screened = fit_line(X, screen=False), Bounder.opened, []
    monkeypatch.setattr(batches, "_HOST_ELEMENTS", 24 * 174)
    monkeypatch.setattr(line, "sift", lambda *_: None)
    monkeypatch.setattr(
        Bounder, "opened", lambda *args: screened.extend(args[1].tolist()) or opened(*args)
    )
    found = fit_line(X, n_threads=1)
    assert 16 < len(screened) < 120
    assert (found.pivot, found.objective) == (expected.pivot, expected.objective)
