"""The launch plans, at sizes far beyond what the shim can run."""

import itertools

import pytest

from sharpel_gpu.kernels.median import cuda as median
from sharpel_gpu.kernels.regression import cuda as regression
from sharpel_gpu.kernels.tangent import cuda

HUGE_SHAPES = [
    (1, 2, 10**8),
    (4, 4, 3 * 10**9),
    (33, 40, 10**8),
    (1, 12_000, 100_000),
    (12_000, 12_000, 8),
    (5000, 12_000, 20_000),
    (2, 262_144, 5000),
    (64, 262_144, 200),
]


def plan(shape, itemsize=4):
    layout = cuda.choose_layout(shape[0], shape[2])
    return layout, list(cuda.plan_launches(layout, *shape, itemsize))


def assert_tile(slices, count):
    assert [part.start for part in slices] + [count] == [0] + [part.stop for part in slices]


@pytest.mark.parametrize("shape", HUGE_SHAPES, ids=str)
def test_launches_cover_each_pivot_and_row_once(shape):
    _, launches = plan(shape)
    batches = []
    for pivots, group in itertools.groupby(launches, lambda launch: launch.pivots):
        assert_tile([launch.rows for launch in group], shape[2])
        batches.append(pivots)
    assert_tile(batches, shape[0])


@pytest.mark.parametrize(("itemsize", "most_elements"), [(4, 2**32), (8, 2**31)])
@pytest.mark.parametrize("shape", HUGE_SHAPES, ids=str)
def test_launches_are_short_and_within_the_limits(shape, itemsize, most_elements):
    layout, launches = plan(shape, itemsize)
    for launch in launches:
        rectangles, splits = launch.grid
        assert 1 <= splits <= 65_535
        assert launch.rows_per_block <= layout.most_rows
        assert rectangles * splits * layout.width**2 * launch.rows_per_block <= most_elements
        if shape[1] <= 65_536:
            assert splits * (launch.pivots.stop - launch.pivots.start) * shape[1] * 16 <= 2**26


@pytest.mark.parametrize("shape", [(1, 2, 10**7), (40, 40, 10**6)], ids=str)
def test_tall_narrow_data_fill_the_card(shape):
    rectangles, splits = plan(shape)[1][0].grid
    assert rectangles == 1
    assert splits >= 900


@pytest.mark.parametrize("count", [1, 50, 5000, median.LONGEST_SEGMENT])
def test_launches_of_medians_are_short(count):
    assert 2**25 < median.segments_per_launch(count) * max(count, 32) <= 2**26


@pytest.mark.parametrize("n_components", [1, 2, 6, 20, 70, 200, 3000])
@pytest.mark.parametrize("n_cells", [1, 50, 784, 990, 5000, 100_000, 10**9])
def test_regressions_are_launched_within_the_limits_or_not_at_all(n_components, n_cells):
    plan = regression.plan_for(n_components, n_cells)
    products = plan.most_steps * n_components * (n_cells + n_components)
    if regression.suits_a_block(n_components, n_cells):
        assert products <= 2**28
        assert plan.rows_per_launch * products <= 2**32
        assert plan.rows_per_launch * plan.scratch_words * 8 <= 2**28
        assert plan.scratch_words < 2**31  # A vertex is indexed by int.
        assert plan.shared_bytes <= 47 * 1024
    else:
        assert n_components > 20 or n_cells >= 100_000
