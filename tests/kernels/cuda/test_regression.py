"""The regression kernel and its launcher, on the CPU shim and, where there is one, on a card."""

import functools
import math
import re

import numpy as np
import pytest

from sharpel_gpu.kernels.regression import cuda, portable
from tests.core.test_projection import PROBLEMS
from tests.kernels.cuda import cases
from tests.kernels.cuda.cases import BASIS_SHAPES, REGRESSION, VIEWS, regression_case
from tests.oracles import least_absolute_deviations


@pytest.fixture
def body(body_of):
    return body_of(REGRESSION)


@pytest.fixture
def check(body):
    return functools.partial(cases.assert_matches_portable, body, program=REGRESSION)


def unweighted(rows, basis):
    return rows, basis * 1.0, np.ones(rows.shape), np.ones((len(rows), len(basis)))


def test_the_shapes_reach_both_kinds_of_memory():
    in_scratch = [cuda.plan_for(*shape).scratch_words > 0 for shape in BASIS_SHAPES]
    assert in_scratch[-2:] == [False, True]


@pytest.mark.parametrize("shape", BASIS_SHAPES, ids=str)
def test_matches_the_portable_body(check, shape):
    check(*regression_case(*shape))


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(("k", "m"), [(2, 3), (3, 12), (7, 47)])
def test_chooses_as_the_portable_body_does_among_equal_optima(check, rng, problem, k, m):
    check(*unweighted(*problem(rng, 20, k, m)))


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_objective_is_that_of_highs_with_costs_and_held_scores(body, rng, size):
    rows, basis = rng.standard_t(2, (8, 9)) * size, rng.normal(size=(4, 9))
    costs, allowed = rng.integers(0, 3, rows.shape) / 2, (rng.random((8, 4)) < 0.8) * 1.0
    costs[0], rows[1] = 0, 0
    scores = body(rows, basis, costs, allowed)
    assert not scores[allowed == 0].any()
    assert not scores[:2].any()
    for row, cost, mask, score in zip(rows, costs, allowed, scores, strict=True):
        best = least_absolute_deviations(basis.T * mask, row, cost)
        assert np.abs(row - score @ basis) @ cost == pytest.approx(best, rel=1e-9, abs=1e-12 * size)


@pytest.mark.parametrize("error", [1e15, 1e300])
def test_one_wrong_cell_does_not_move_the_scores(body, rng, error):
    basis, scores = rng.normal(size=(3, 40)), rng.normal(size=(10, 3))
    rows = scores @ basis
    rows[:, 5] += error
    np.testing.assert_allclose(body(*unweighted(rows, basis)), scores, atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 20), (2, 1000)], ids=["on the chip", "in scratch"])
def test_a_rows_scores_are_the_same_to_the_bit_in_any_launch(body, monkeypatch, shape):
    case = regression_case(*shape, n_rows=5)
    together = body(*case)
    monkeypatch.setattr(cuda, "_WORK_PER_LAUNCH", 2 * cuda.plan_for(*shape).row_work)
    np.testing.assert_array_equal(body(*case), together)


@pytest.mark.parametrize("view", VIEWS)
def test_any_strides(check, view):
    targets, basis, costs, allowed = regression_case(3, 20, n_rows=4)
    allowed[0, 1] = 0
    basis = basis if view == "broadcast" else VIEWS[view](basis)
    check(VIEWS[view](targets), basis, VIEWS[view](costs), VIEWS[view](allowed))


@pytest.mark.parametrize("far_axis", [0, 1])
def test_offsets_beyond_32_bits(check, far_axis):
    check(*(cases.spread(each, far_axis) for each in regression_case(3, 20)))


def test_float32_is_solved_in_float64(body):
    case = [each.astype(np.float32) for each in regression_case(3, 20)]
    expected = REGRESSION.portable(*(each.astype(np.float64) for each in case))
    np.testing.assert_allclose(body(*case), expected.astype(np.float32), rtol=1e-6, strict=True)


def test_the_tolerances_are_those_of_the_portable_body():
    def constant(name):
        product = re.search(rf"\b{name} = ([^;,]+)", REGRESSION.source())[1]
        return math.prod(map(float.fromhex, product.split("*")))

    eps = np.finfo(np.float64).eps
    assert constant("COST_NUDGE") == portable.COST_NUDGE
    assert constant("ZERO") == portable.ZERO_EPSILONS * eps
    assert constant("DESCENT") == portable.DESCENT_EPSILONS * eps
