"""The tangent kernel and its launcher, on the CPU shim and, where there is one, on a card."""

import numpy as np
import pytest

from sharpel_gpu.kernels import SUMMATION_DEPTH
from sharpel_gpu.kernels.tangent import cuda, portable
from tests.kernels.cuda.cases import (
    DTYPES,
    SHAPES,
    STREAMED_SHAPES,
    TANGENTS,
    TILED_SHAPES,
    VIEWS,
    assert_matches_portable,
    spread,
)


@pytest.fixture
def kernel(body_of):
    return body_of(TANGENTS)


def test_the_shapes_reach_both_layouts():
    assert {cuda.choose_layout(b, n) for b, _, n in TILED_SHAPES} == {cuda.TILED}
    assert {cuda.choose_layout(b, n) for b, _, n in STREAMED_SHAPES} == {cuda.STREAMED}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [*SHAPES, (2, 3, 0), (0, 3, 5)], ids=str)
def test_matches_the_portable_kernel_exactly(kernel, shape, dtype):
    assert_matches_portable(kernel, *cuda.exact_case(*shape, dtype))


@pytest.mark.usefixtures("few_blocks")
@pytest.mark.parametrize("shape", [(130, 3, 2100), (65, 130, 1100), (9, 2, 30_000)], ids=str)
def test_a_call_cut_into_many_launches_adds_up(kernel, shape):
    assert len(list(cuda.plan_launches(cuda.choose_layout(shape[0], shape[2]), *shape, 4))) >= 4
    assert_matches_portable(kernel, *cuda.exact_case(*shape, np.float32))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(40, 50, 300), (3, 5, 5000)], ids=str)
def test_real_data_agree_to_rounding_and_repeat(kernel, shape, dtype):
    b, m, n = shape
    random = np.random.default_rng(1)
    columns = random.standard_normal((m, n))
    columns = (columns / np.abs(columns).sum(axis=1, keepdims=True)).astype(dtype)
    case = (columns, random.integers(m, size=b), random.uniform(-2, 2, (b, m)))
    found = kernel(*case)
    np.testing.assert_allclose(
        found, portable.tangents(*case), atol=16 * np.finfo(dtype).eps, rtol=0
    )
    np.testing.assert_array_equal(found, kernel(*case))


@pytest.mark.parametrize("shape", [(6, 7, 40), (6, 7, 2100)], ids=["tiled", "streamed"])
@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_any_strides(module, shape, view):
    assert_matches_portable(module.body(TANGENTS), *map(view, cuda.exact_case(*shape, np.float32)))


@pytest.mark.parametrize("shape", [(2, 3, 40), (2, 3, 1100)], ids=["tiled", "streamed"])
@pytest.mark.parametrize("far_axis", [0, 1])
def test_offsets_beyond_32_bits(module, shape, far_axis):
    columns, pivots, slopes = cuda.exact_case(*shape, np.float32)
    assert_matches_portable(module.body(TANGENTS), spread(columns, far_axis), pivots, slopes)


def rounding_lost(kernel, column):
    """Return how far each float32 sum of `column` is off, in units of one worst rounding."""
    # Against itself at slope 2, both the value and the subgradient are the sum of the column.
    n_pivots = 1 if column.size > 10_000 else cuda.TILED.width
    sums = kernel(column[None, :], np.zeros(n_pivots, np.int64), np.full((n_pivots, 1), 2.0))
    return np.abs(np.stack(sums) - column.sum(dtype=np.float64)) / 2.0**-24


@pytest.mark.usefixtures("few_blocks")
@pytest.mark.parametrize("n_rows", [8192, 131_072], ids=["tiled", "streamed"])
def test_no_sum_is_deeper_than_the_margin_allows(kernel, n_rows):
    # After a leading 1, an addend of at most 2**-24 is lost whole. Each size of term makes the
    # addends of another level of the sum that large.
    for halvings in (0, 1, 5, 6, 8, 10):
        column = np.full(n_rows, 2.0 ** -(24 + halvings), np.float32)
        column[0] = 1
        assert rounding_lost(kernel, column).max() <= SUMMATION_DEPTH


@pytest.mark.usefixtures("few_blocks")
@pytest.mark.parametrize(
    ("n_rows", "lost_rows", "depth"),
    [
        (8192, [*range(32), *range(32, 8192, 32)], 31 + 31),
        (131_072, [*range(0, 131_072, 256), *(2**level for level in range(8))], 55 + 8),
    ],
    ids=["tiled", "streamed"],
)
def test_the_worst_sum_loses_one_rounding_for_each_addition(kernel, n_rows, lost_rows, depth):
    column = np.zeros(n_rows, np.float32)
    column[lost_rows] = 2.0**-24
    column[0] = 1
    np.testing.assert_array_equal(rounding_lost(kernel, column), depth)
    assert depth <= SUMMATION_DEPTH
