"""The median kernel and its launcher, on the CPU shim and, where there is one, on a card."""

import functools

import numpy as np
import pytest

from sharpel_gpu.kernels.median import cuda
from sharpel_gpu.kernels.median.weights import integer_weights, tie_slack
from tests.kernels.cuda import cases
from tests.kernels.cuda.cases import DTYPES, MEDIANS, SEGMENT_LENGTHS, VIEWS, median_case
from tests.oracles import exact_median

VALUES = {
    "few distinct": lambda rng, shape: rng.integers(-2, 3, shape) * rng.choice([-1.0, 1.0], shape),
    "all equal": lambda rng, shape: np.full(shape, -3.0),
    "neighbours": lambda rng, shape: 1 + rng.integers(0, 70, shape) * 2.0**-52,
    "every size": lambda rng, shape: (
        rng.normal(size=shape) * 10.0 ** rng.integers(-320, 300, shape)
    ),
    "infinite": lambda rng, shape: rng.choice([-np.inf, -1e308, 0.0, 5e-324, np.inf], shape),
}


@pytest.fixture
def check(body_of):
    return functools.partial(cases.assert_matches_portable, body_of(MEDIANS), program=MEDIANS)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", SEGMENT_LENGTHS)
def test_matches_the_portable_body_exactly(check, count, dtype):
    values, weights, slack = median_case(count)
    check(values.astype(dtype), weights, slack)


@pytest.mark.parametrize("kind", VALUES)
@pytest.mark.parametrize("count", [6, 200])
def test_awkward_values_with_ties_and_weights_of_zero(check, rng, kind, count):
    weights = rng.integers(0, 3, (40, count)) + np.eye(1, count)
    check(VALUES[kind](rng, weights.shape), integer_weights(weights), tie_slack(count, 0.0))


@pytest.mark.parametrize("slack", [0, 1, 50])
def test_weights_of_a_few_units_or_none(check, rng, slack):
    check(rng.normal(size=(60, 4)), rng.integers(0, 2, (60, 4)), slack)


def test_keys_that_take_every_round(check):
    # Each round leaves the two values that differ in the last bit with the next of the others.
    keys = np.array([0, 1, *(2**bit for bit in range(4, 63))])
    values = np.append(keys.view(np.float64), -np.inf)
    check(values, np.eye(1, len(values), 1, dtype=np.int64)[0] * 100 + 1, 0)


def test_agrees_with_rational_arithmetic(body_of, rng):
    values, weights = rng.normal(size=(20, 45)), rng.integers(1, 2**55, (20, 45))
    expected = list(map(exact_median, values.tolist(), weights.tolist()))
    np.testing.assert_array_equal(body_of(MEDIANS)(values, weights, 0)[1], expected)


@pytest.mark.parametrize(
    ("shape", "weight_shape"),
    [
        ((9,), (9,)),
        ((0, 9), (9,)),
        ((4, 9), (9,)),
        ((3, 4, 9), (3, 1, 9)),
        ((2, 3, 4, 9), (3, 1, 9)),
        ((4, 9), (4, 1)),
    ],
    ids=str,
)
def test_any_axes_and_shared_weights(body_of, rng, shape, weight_shape):
    values, weights = rng.normal(size=shape), rng.integers(1, 99, weight_shape)
    expected = MEDIANS.portable(values, np.broadcast_to(weights, shape), 0)
    np.testing.assert_array_equal(body_of(MEDIANS)(values, weights, 0), expected, strict=True)


@pytest.mark.parametrize("view", VIEWS)
def test_any_strides(check, view):
    values, weights, slack = median_case(70)
    check(VIEWS[view](values), VIEWS[view](weights), slack)


@pytest.mark.parametrize("far_axis", [0, 1])
def test_offsets_beyond_32_bits(check, far_axis):
    values, weights, slack = median_case(40)
    check(cases.spread(values, far_axis), cases.spread(weights, far_axis), slack)


def test_a_call_cut_into_many_launches(check, monkeypatch):
    monkeypatch.setattr(cuda, "_VALUES_PER_LAUNCH", 100)
    assert cuda.segments_per_launch(40) == 2
    check(*median_case(40, n_segments=7))
