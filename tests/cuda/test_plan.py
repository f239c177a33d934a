"""The launch plan, at sizes far beyond what the shim can run."""

import itertools

import pytest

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
