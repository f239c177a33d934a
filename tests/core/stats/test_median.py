from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sharpel_gpu import weighted_median
from sharpel_gpu._execution.table import Block, LocalTable
from sharpel_gpu._support.arrays import to_numpy
from sharpel_gpu.core.stats import selection
from sharpel_gpu.core.stats.columns import column_medians
from tests.awkward import KINDS, draw
from tests.oracles import exact_median


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 4)), min_size=1, max_size=12))
def test_matches_exact_arithmetic(xp, pairs):
    values, weights = zip(*pairs, (0, 1), strict=True)
    found = weighted_median(xp.asarray(values), xp.asarray(weights))
    assert float(found) == exact_median(values, [Fraction(weight) for weight in weights])


@pytest.mark.parametrize("factor", [1, 0.1, 1 / 3, 0.7, 1e-300, 1e307])
@pytest.mark.parametrize("count", [2, 10, 100_000])
def test_a_tie_takes_the_upper_median_at_any_scale(xp, factor, count):
    values, weights = np.arange(count), np.full(count, float(factor))
    assert float(weighted_median(xp.asarray(values), xp.asarray(weights))) == count // 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tie_among_unequal_weights_survives_rescaling(rng, dtype):
    weights = (np.array([1, 2, 3]) * rng.uniform(0.01, 100, (200, 1))).astype(dtype)
    assert set(weighted_median(np.tile([1, 2, 3], (200, 1)), weights)) == {3}


def test_never_lands_on_a_weight_of_zero(xp):
    values, weights = xp.asarray([1.0, 2, 3, 4, 5]), xp.asarray([0.1, 0, 0, 0.1, 0])
    assert float(weighted_median(values, weights)) == 4


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
def test_axis_and_shared_weights(xp, rng, axis):
    values = rng.normal(size=(3, 5, 7))
    found = weighted_median(xp.asarray(values), np.ones(values.shape[axis]), axis=axis)
    np.testing.assert_array_equal(to_numpy(found), np.median(values, axis=axis))


def test_float32_stays_and_integers_widen():
    assert weighted_median(np.ones((2, 3), np.float32), [1, 1, 1]).dtype == np.float32
    assert weighted_median([[1, 2, 3]], [1, 1, 1]).dtype == np.float64


@pytest.mark.parametrize(
    ("values", "weights", "axis", "message"),
    [
        ([1, np.nan], [1, 1], -1, "NaN"),
        ([1, 2], [1, -1], -1, "not negative"),
        ([1, 2], [1, np.inf], -1, "finite"),
        ([[1, 2], [3, 4]], [[1, 1], [0, 0]], -1, "all zero"),
        ([1, 2], [1, 1, 1], -1, "do not fit"),
        ([], [], -1, "empty"),
        ([1, 2], [1, 1], 1, "not an axis"),
    ],
)
def test_bad_input(values, weights, axis, message):
    with pytest.raises(ValueError, match=message):
        weighted_median(values, weights, axis=axis)


@pytest.mark.parametrize("n", [5000, 5001])
@pytest.mark.parametrize("kind", KINDS)
def test_bracketed_column_medians_are_numpys(xp, kind, n):
    X = draw(kind, 1, n, 4)
    found = column_medians(LocalTable.from_rows(xp.asarray(X)))
    np.testing.assert_array_equal(to_numpy(found), np.median(X, axis=0))


def test_a_bracket_that_misses_is_noticed(xp, rng, monkeypatch):
    full_sorts = []
    sort = selection.sorted_medians
    monkeypatch.setattr(selection, "_BRACKET_SIGMAS", 0.1)
    monkeypatch.setattr(selection, "brackets_pay", lambda table: True)
    monkeypatch.setattr(selection, "sorted_medians", lambda *a: full_sorts.append(1) or sort(*a))
    X = rng.normal(size=(3000, 12))
    found = column_medians(LocalTable.from_rows(xp.asarray(X)))
    assert full_sorts
    np.testing.assert_array_equal(to_numpy(found), np.median(X, axis=0))


def test_rows_are_drawn_in_proportion_to_their_weights():
    by = np.array([0, -2.0, 0, 6, 2, 0])
    columns = np.stack([by * np.arange(6), by])
    segments = selection.Segments(20.0, pivot=1)  # This block has half of the weight.
    (found,) = selection._sample(Block(columns), segments, slice(0, 1), 199)[0]
    np.testing.assert_allclose(np.bincount(found.astype(int), minlength=6), 10 * abs(by), atol=1)
    assert set(found) == {1, 3, 4}
    assert selection._sample(Block(0 * columns), segments, slice(0, 1), 199)[0].shape == (1, 0)
