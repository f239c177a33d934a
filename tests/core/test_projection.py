import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sharpel_gpu import project
from sharpel_gpu._support.arrays import to_numpy
from sharpel_gpu.core.projection import l1_scores
from tests.awkward import seeds
from tests.oracles import least_absolute_deviations


def _independent(basis):
    return basis + 9 * np.eye(*basis.shape) * (np.linalg.matrix_rank(basis) < len(basis))


def _normal(rng, n, k, m):
    return rng.standard_t(2, (n, m)), rng.normal(size=(k, m))


def _integers(rng, n, k, m):
    return rng.integers(-1, 2, (n, m)) * 1.0, _independent(rng.integers(-1, 2, (k, m)))


def _in_subspace(rng, n, k, m):
    basis = _independent(rng.integers(-2, 3, (k, m)))
    wrong = rng.integers(1, 9, (n, m)) * (rng.random((n, m)) < np.linspace(0, 0.4, n)[:, None])
    return rng.integers(-3, 4, (n, k)) @ basis + wrong * 1.0, basis


def _sparse(rng, n, k, m):
    rows, basis = _normal(rng, n, k, m)
    return rows * (rng.random((n, m)) < 0.5), _independent(basis * (rng.random((k, m)) < 0.2))


def _graded(rng, n, k, m):
    rows, basis = _normal(rng, n, k, m)
    sizes = 10 ** rng.uniform(-3, 3, m)
    return rows * sizes, np.linalg.qr((basis * sizes).T)[0].T


PROBLEMS = [_normal, _integers, _in_subspace, _sparse, _graded]


@pytest.mark.parametrize("problem", PROBLEMS)
@settings(max_examples=8)
@given(
    seeds,
    st.sampled_from([3, 1, 2, 7]),
    st.sampled_from([9, 0, 1, 40]),
    st.sampled_from([1, 1e-12, 1e12]),
)
def test_the_objective_is_that_of_highs(xp, problem, seed, k, spare, size):
    rows, basis = problem(np.random.default_rng(seed), 6, k, k + spare)
    rows = rows * size
    scores = to_numpy(project(xp.asarray(rows), xp.asarray(basis)))
    for row, found in zip(rows, np.abs(rows - scores @ basis).sum(axis=1), strict=True):
        best = least_absolute_deviations(basis.T, row)
        assert found == pytest.approx(best, rel=1e-9, abs=1e-11 * np.abs(row).sum())


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_rows_scores_do_not_depend_on_the_others(xp, rng, problem):
    rows, basis = problem(rng, 300, 3, 9)
    together = to_numpy(project(xp.asarray(np.asfortranarray(rows)), basis))
    for index in (0, 17, 150, 299):
        alone = to_numpy(project(xp.asarray(rows[index : index + 1]), basis))
        np.testing.assert_allclose(alone[0], together[index], rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(together, project(rows, basis), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("error", [1e15, 1e300])
def test_one_wrong_cell_does_not_move_the_scores(xp, rng, error):
    basis, scores = rng.normal(size=(3, 40)), rng.normal(size=(20, 3))
    rows = scores @ basis
    rows[:, 5] += error
    np.testing.assert_allclose(to_numpy(project(xp.asarray(rows), basis)), scores, atol=1e-12)


@pytest.mark.parametrize("k", [1, 4])
def test_weights_and_scores_held_at_zero(xp, rng, k):
    rows, basis = _sparse(rng, 30, k, 9)
    weights, allowed = rng.integers(0, 3, rows.shape) * 1.0, rng.random((30, k)) < 0.8
    scores = to_numpy(l1_scores(*map(xp.asarray, (rows, basis, weights, allowed))))
    assert not scores[~allowed].any()
    for row, weight, mask, score in zip(rows, weights, allowed, scores, strict=True):
        best = least_absolute_deviations(basis.T * mask, row, weight)
        assert np.abs(row - score @ basis) @ weight == pytest.approx(best, rel=1e-9, abs=1e-12)


def test_l2_is_least_squares_on_any_independent_components(xp, rng):
    rows, basis = _normal(rng, 10, 3, 8)
    found = project(xp.asarray(rows), xp.asarray(basis), norm="l2")
    np.testing.assert_allclose(to_numpy(found), np.linalg.lstsq(basis.T, rows.T)[0].T)


@pytest.mark.parametrize(
    ("components", "options", "message"),
    [
        (np.ones((3, 2)), {}, "transpose"),
        ([[1, 2, 3], [2, 4, 6]], {}, "linearly dependent"),
        ([[0, 0, 0]], {}, "linearly dependent"),
        (np.eye(4, 3), {}, "linearly dependent"),
        ([[1, np.nan, 0]], {}, "components contains NaN"),
        ([1, 2, 3], {}, "two-dimensional"),
        ([[1, 2, 3]], {"norm": "l3"}, "norm must be"),
    ],
)
def test_bad_input(components, options, message):
    with pytest.raises(ValueError, match=message):
        project(np.ones((4, 3)), components, **options)
