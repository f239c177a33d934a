import numpy as np
import pytest

from sharpel_gpu.kernels.regression import cpu, portable
from tests.core.test_projection import PROBLEMS


def errors(rows, basis, costs, scores):
    return (np.abs(rows - scores @ basis) * costs).sum(axis=1)


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(("k", "m"), [(2, 2), (2, 3), (3, 9), (5, 67), (9, 200)])
@pytest.mark.parametrize("gaps", [False, True])
def test_both_bodies_reach_the_same_optimum_from_any_start(rng, problem, k, m, gaps):
    rows, basis = problem(rng, 60, k, m)
    costs, allowed = np.ones(rows.shape), np.ones((60, k))
    if gaps:
        costs, allowed = rng.integers(0, 3, rows.shape) / 2, (rng.random((60, k)) < 0.8) * 1.0
    expected = portable.l1_regression(rows, basis, costs, allowed)
    least = errors(rows, basis, costs, expected)
    near = expected + 0.01 * rng.normal(size=expected.shape)
    for start in (None, expected, near, near * 1e30, near * np.nan):
        found = cpu.l1_regression(rows, basis, costs, allowed, start)
        excess = errors(rows, basis, costs, found) - least
        assert np.all(excess <= 1e-9 * least + 1e-12 * np.abs(rows).sum(axis=1))
        assert not found[allowed == 0].any()
        if not gaps and problem.__name__ != "_graded":
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


def test_a_score_that_no_cell_determines_is_zero_whatever_the_start():
    basis, costs = np.array([[1.0, 1, 1, 0], [0, 0, 0, 1]]), np.array([[1.0, 1, 1, 0]])
    rows, ones = np.array([[1.0, 2, 7, 5]]), np.ones((1, 2))
    for start in (None, ones):
        np.testing.assert_allclose(cpu.l1_regression(rows, basis, costs, ones, start), [[2, 0]])


def test_a_rows_scores_repeat_to_the_bit_in_any_company(rng):
    rows, basis = rng.standard_t(2, (50, 30)), rng.normal(size=(4, 30))
    costs, allowed = np.ones(rows.shape), np.ones((50, 4))
    together = cpu.l1_regression(rows, basis, costs, allowed)
    alone = cpu.l1_regression(rows[37:38], basis, costs[:1], allowed[:1])
    np.testing.assert_array_equal(alone[0], together[37])
