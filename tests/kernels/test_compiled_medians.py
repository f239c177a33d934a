import numpy as np
import pytest

from sharpel_gpu.kernels.median import cpu, portable
from sharpel_gpu.kernels.median.weights import integer_weights, tie_slack

VALUES = {
    "distinct": lambda rng, shape: rng.standard_cauchy(shape),
    "tied": lambda rng, shape: rng.integers(-2, 3, shape) * 1.0,
    "sorted": lambda rng, shape: np.sort(rng.normal(size=shape)),
    "infinite": lambda rng, shape: rng.choice([-np.inf, -1, 0, 2, np.inf], shape),
    "float32": lambda rng, shape: rng.normal(size=shape).astype(np.float32),
}


def assert_bodies_agree(values, weights, slack):
    found = cpu.weighted_medians(values, weights, slack)
    expected = portable.weighted_medians(values, np.broadcast_to(weights, values.shape), slack)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


@pytest.mark.parametrize("kind", VALUES)
@pytest.mark.parametrize("n", [1, 2, 3, 8, 41, 96, 1000, 1027])
def test_the_quickselect_agrees_with_the_sort(rng, kind, n):
    values = VALUES[kind](rng, (60, n))
    for weights in (np.ones(n), rng.exponential(size=(60, n)) ** 4):
        assert_bodies_agree(values, integer_weights(weights), tie_slack(n, 2.0**-52))
    # Small weights with gaps: exact ties, empty segments, and a slack that spans several values.
    gapped = rng.integers(0, 3, (60, n)) * (rng.random((60, n)) < rng.random((60, 1)))
    for slack in (0, 1, 5):
        assert_bodies_agree(values, gapped, slack)


@pytest.mark.parametrize("shape", [(7,), (1, 7), (3, 1, 7), (4, 7), (3, 4, 1)])
def test_weights_broadcast_over_strided_values(rng, shape):
    values, weights = rng.normal(size=(7, 4, 3)).T, rng.integers(1, 9, shape)
    assert_bodies_agree(values, weights, 0)
    assert_bodies_agree(values, np.broadcast_to(weights, values.shape), 0)


def test_long_segments_whose_sample_misleads(rng):
    values, weights = rng.normal(size=(200, 4099)), np.ones((200, 4099), np.int64)
    # One weight, which most samples miss, pulls the median to somewhere near the bracket's edge.
    weights[np.arange(200), values.argmax(axis=1)] = 8 * np.arange(200)
    assert_bodies_agree(values, weights, 3)


def test_one_segment_and_none(rng):
    assert_bodies_agree(rng.normal(size=9), np.ones(9, np.int64), 0)
    assert cpu.weighted_medians(np.ones((0, 5)), np.ones(5, np.int64), 0)[0].shape == (0,)
