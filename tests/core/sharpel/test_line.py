import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sharpel_gpu import fit_line, project
from sharpel_gpu._execution import batches
from sharpel_gpu._execution.table import LocalTable
from sharpel_gpu._support.arrays import device_of, to_numpy
from sharpel_gpu.core.sharpel.solve import solve_pivots
from sharpel_gpu.core.stats.columns import column_norms
from tests.awkward import KINDS, draw, seeds
from tests.oracles import (
    REFERENCE_TABLES,
    assert_same_up_to_sign,
    exact_pivot,
    least_absolute_deviations,
    reference,
)


def assert_same_line(line, other):
    assert line.pivot == other.pivot
    np.testing.assert_array_equal(to_numpy(line.coefficients), to_numpy(other.coefficients))


def test_the_papers_three_points(xp):
    X = np.array([[2, 1, 3], [3, 2, 1], [1, 3, 2]])
    line = fit_line(xp.asarray(X))
    v = to_numpy(line.coefficients)
    assert line.pivot == 0
    assert line.objective == pytest.approx(20 / 3, rel=1e-15)
    np.testing.assert_allclose(v, [1, 2 / 3, 3 / 2], rtol=1e-15)
    assert np.abs(X - project(X, [v]) * v).sum() == pytest.approx(113 / 18)


@pytest.mark.parametrize("penalty", [0.0, 1.5])
def test_each_pivot_solves_its_linear_program(xp, rng, penalty):
    X = rng.standard_t(2, (14, 5)) * (rng.random((14, 5)) < 0.8)
    table = LocalTable.from_rows(xp.asarray(X))
    _, found = solve_pivots(table, list(range(5)), column_norms(table), penalty, bracket=False)
    for pivot, objective in enumerate(to_numpy(found)):
        others = np.vstack([np.delete(X, pivot, axis=1), np.zeros(4)])
        design = np.kron(np.eye(4), np.append(X[:, pivot], penalty)[:, None])
        expected = least_absolute_deviations(design, others.T.ravel())
        assert objective == pytest.approx(expected, rel=1e-9)


@given(seeds, st.integers(1, 40), st.integers(1, 5), st.sampled_from([0, 1, 4]))
def test_both_tie_rules_match_exact_arithmetic(xp, seed, n, m, penalty):
    X = draw("small integers", seed, n, m)
    solved = {p: exact_pivot(X, p, penalty) for p in range(m) if X[:, p].any()}
    pivot = min(solved, key=lambda p: solved[p][1])
    line = fit_line(xp.asarray(X), penalty=penalty)
    assert line.pivot == pivot
    assert to_numpy(line.coefficients).tolist() == [float(v) for v in solved[pivot][0]]
    assert line.objective == pytest.approx(float(solved[pivot][1]), abs=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(
    seeds, st.sampled_from([13, 50, 301, 1500]), st.integers(2, 12), st.sampled_from([0, 0, 0.2])
)
def test_screening_changes_nothing(xp, kind, seed, n, m, penalty_share):
    X = draw(kind, seed, n, m)
    penalty = penalty_share * np.median(np.abs(X).sum(axis=0))
    screened = fit_line(xp.asarray(X), penalty=penalty)
    assert_same_line(screened, fit_line(xp.asarray(X), penalty=penalty, screen=False))
    assert_same_line(screened, fit_line(X, penalty=penalty, screen=False, device="cpu"))


@pytest.mark.parametrize("name", REFERENCE_TABLES)
@pytest.mark.parametrize("case", ["median_centered", "uncentered"])
def test_penalised_lines_are_pcal1s(xp, name, case):
    X, answers = reference(name)
    X = X - np.median(X, axis=0) if case == "median_centered" else X
    for expected in answers[case]["penalized"]:
        line = fit_line(xp.asarray(X), penalty=expected["penalty"])
        assert_same_up_to_sign(to_numpy(line.direction), expected["direction"])
        assert list(to_numpy(line.direction) == 0) == [v == 0 for v in expected["direction"]]
        assert line.objective == pytest.approx(expected["objective"], rel=1e-9)


def test_a_huge_penalty_leaves_the_largest_column(rng):
    line = fit_line(rng.normal(size=(50, 4)) * [1, 1, 3, 1], penalty=1e30)
    assert line.direction.tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("n", [30, 3000])
def test_an_integer_weight_repeats_its_row(xp, rng, n):
    X, weights = rng.integers(-4, 9, (n, 6)), rng.integers(0, 4, n)
    line = fit_line(xp.asarray(X), sample_weight=xp.asarray(weights), penalty=2)
    repeated = fit_line(np.repeat(X, weights, axis=0), penalty=2)
    assert_same_line(line, repeated)
    assert line.objective == pytest.approx(repeated.objective)


@pytest.mark.parametrize("factor", [0.1, 1 / 3, 1e-100])
def test_rescaling_the_weights_moves_no_tie(factor):
    X = draw("signs", 3, 2000, 8)
    assert_same_line(fit_line(X, sample_weight=np.full(2000, factor)), fit_line(X))


@pytest.mark.parametrize("kind", ["planted line", "noise", "signs"])
@pytest.mark.parametrize("shape", [(150, 90), (9000, 9)])
def test_threads_batches_and_layout_change_nothing(kind, shape, monkeypatch):
    X = draw(kind, 0, *shape)
    line = fit_line(X, n_threads=1)
    for n_threads in (1, 2, 5):
        again = fit_line(X, n_threads=n_threads)
        assert_same_line(line, again)
        assert again.objective == line.objective
    for layout in (np.asfortranarray(X), np.repeat(X, 2, axis=1)[:, ::2], X.astype(">f8")):
        assert_same_line(line, fit_line(layout))
    monkeypatch.setattr(batches, "_HOST_ELEMENTS", 500)
    assert_same_line(line, fit_line(X))


@pytest.mark.parametrize("size", [1e-300, 1e-150, 1e150, 1e300])
def test_extreme_magnitudes(xp, size):
    X = draw("planted line", 0, 60, 6)
    line, scaled = fit_line(X), fit_line(xp.asarray(X * size))
    assert scaled.pivot == line.pivot
    np.testing.assert_allclose(to_numpy(scaled.direction), line.direction, rtol=1e-12)
    assert scaled.objective / size == pytest.approx(line.objective)


@pytest.mark.parametrize("n", [40, 2000])
def test_a_pivot_whose_slopes_overflow_is_passed_over(rng, n):
    signal = rng.normal(size=(n, 1))
    X = np.hstack([signal * 1e-300, (signal + 0.3 * rng.normal(size=(n, 12))) * 1e300])
    line = fit_line(X)
    assert line.pivot > 0
    assert_same_line(line, fit_line(X, screen=False))


@pytest.mark.parametrize(
    ("X", "direction", "pivot"),
    [
        ([[3.0, -4.0]], [-0.6, 0.8], 0),
        ([[-2.0], [5.0]], [1], 0),
        ([[0, 3, 4], [0, 3, 4]], [0, 0.6, 0.8], 1),
        ([[True, False], [True, False]], [1, 0], 0),
        ([[-1.0, 1.0]], [0.5**0.5, -(0.5**0.5)], 0),
    ],
)
def test_tiny_tables(xp, X, direction, pivot):
    line = fit_line(xp.asarray(X))
    np.testing.assert_allclose(to_numpy(line.direction), direction, rtol=1e-15)
    assert (line.pivot, line.objective) == (pivot, 0)


@pytest.mark.parametrize(
    ("given_dtype", "expected"), [("f4", "f4"), ("f8", "f8"), ("i1", "f8"), ("?", "f8")]
)
def test_results_have_the_inputs_kind_and_leave_it_alone(xp, rng, given_dtype, expected):
    X = (rng.normal(size=(40, 5)) * 3).astype(given_dtype)
    data = xp.asarray(X)
    line = fit_line(data)
    for result in (line.direction, line.coefficients):
        assert (type(result), device_of(result)) == (type(data), device_of(data))
        assert to_numpy(result).dtype == expected
    np.testing.assert_array_equal(to_numpy(data), X)


def test_a_device_without_float64():
    import array_api_strict as strict

    X = draw("planted line", 0, 200, 8).astype(np.float32)
    line = fit_line(strict.asarray(X, device=strict.Device("no_float64")))
    np.testing.assert_allclose(to_numpy(line.direction), fit_line(X).direction, atol=1e-6)


def test_cpu_tensors_come_back_as_tensors():
    torch = pytest.importorskip("torch")
    data = torch.asarray(draw("planted line", 0, 50, 6)).bfloat16().requires_grad_()
    line = fit_line(data)
    assert line.direction.dtype == torch.float32
    assert_same_line(line, fit_line(data.detach().float().numpy()))


def test_a_tall_tables_objective_is_that_of_sorting_to_the_bit():
    X = np.random.default_rng(0).normal(size=(100_000, 20))
    assert fit_line(X).objective == fit_line(X, screen=False).objective


def test_a_tall_tables_slope_vanishes_at_the_same_penalty_as_with_sorting():
    X = np.random.default_rng(1).normal(size=(40_000, 2)) @ [[1, 0.05], [0, 0.1]]
    low, high = np.sign(X[:, 1]) @ X[:, 0] + np.array([-1e-6, 1e-6])
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if fit_line(X, penalty=middle).coefficients[1] else (low, middle)
    assert fit_line(X, penalty=low, screen=False).coefficients[1] != 0
    assert fit_line(X, penalty=high, screen=False).coefficients[1] == 0


@pytest.mark.parametrize("n", [50, 40_000])
def test_a_penalty_near_the_largest_float_leaves_the_pivot_alone(rng, n):
    X = rng.normal(size=(n, 3)) * [1, 1e300, 1]
    assert fit_line(X, penalty=np.finfo(float).max).coefficients.tolist() == [0, 1, 0]


def test_cells_of_a_few_subnormal_steps_give_the_line_that_sorting_does():
    X = np.rint(3 * np.random.default_rng(2).normal(size=(200, 60))) * 5e-324
    assert_same_line(fit_line(X), fit_line(X, screen=False))
