import functools
import math

import numpy as np
import pytest

from sharpel_gpu import kernels
from sharpel_gpu.kernels import simd
from sharpel_gpu.kernels.median.weights import integer_weights
from sharpel_gpu.kernels.narrowing import cpu as cpu_narrowing
from sharpel_gpu.kernels.narrowing import portable as portable_narrowing
from sharpel_gpu.kernels.sweep import cpu as cpu_sweep
from sharpel_gpu.kernels.sweep import portable as portable_sweep
from sharpel_gpu.kernels.tangent import cpu, portable

SHAPES = [(1, 1, 1), (7, 3, 2), (513, 5, 70), (1030, 18, 3), (40, 131, 9)]


@pytest.fixture(params=["portable", *simd.PLANS])
def body(request):
    """The tangent kernels of each plan. Any width runs on any CPU, but vpsign needs AVX2."""
    if request.param == "portable":
        return portable.tangents, portable.origin_pulls
    plan = simd.PLANS[request.param]
    if not simd.host_plan_name().startswith("AVX") or simd.host_plan_name() == "AVX":
        plan = plan._replace(has_vpsign=False)
    return [functools.partial(each, plan=plan) for each in (cpu.tangents, cpu.origin_pulls)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_kernels_match_the_definition(rng, body, dtype):
    tangents, origin_pulls = body
    for n, m, b in SHAPES:
        # Odd cells and even slopes: every sum is exact, and no residual is zero.
        columns = (2 * rng.integers(-9, 9, (m, n)) + 1).astype(dtype)
        pivots, slopes = rng.integers(m, size=b), 2.0 * rng.integers(-3, 4, (b, m))
        residuals = slopes[:, :, None] * columns[pivots, None] - columns
        expected = np.abs(residuals).sum(-1), (np.sign(residuals) * columns[pivots, None]).sum(-1)
        for asked in (np.ones((b, m), bool), rng.random((b, m)) < 0.4):
            for size in (2.0, 2.0**-8):  # Residuals below 2 take a quicker way.
                found = tangents(columns * dtype(size), pivots, np.where(asked, slopes, np.nan))
                error = np.abs(np.array(found) / size - expected)[:, asked]
                assert np.all(
                    error <= (size < 1) * 8 * np.finfo(dtype).eps * (expected[0].max() + 19 * n)
                )
        columns[rng.random((m, n)) < 0.2] = 0
        pulls, _ = origin_pulls(columns, pivots)
        np.testing.assert_array_equal(pulls, columns[pivots] @ np.sign(columns).T)


def test_kernels_keep_to_their_rounding_error(body):
    tangents, origin_pulls = body
    # Each small term vanishes when it is added to the first in float32.
    columns, pivots = np.full((1, 100_000), 2.0**-24, np.float32), np.array([0])
    columns[0, 0] = 1
    exact = columns.sum(dtype=np.float64)
    values, _ = tangents(columns, pivots, np.zeros((1, 1)))
    assert abs(exact - values[0, 0]) <= kernels.SUMMATION_DEPTH * 2.0**-24
    pulls, error = origin_pulls(columns, pivots)
    assert abs(exact - pulls[0, 0]) <= error * exact


@pytest.mark.parametrize(
    ("triple", "features", "expected"),
    [
        ("x86_64-unknown-linux-gnu", "+avx,+avx2,+avx512f", "AVX-512"),
        ("x86_64-pc-windows-msvc", "+avx,+avx2,-avx512f", "AVX2"),
        ("x86_64-unknown-linux-gnu", "+avx,-avx2,-avx512f", "AVX"),
        ("x86_64-unknown-linux-gnu", "", "other"),
        ("arm64-apple-darwin", "", "NEON"),
        ("aarch64-unknown-linux-gnu", "+neon", "NEON"),
    ],
)
def test_the_plan_follows_the_cpu(triple, features, expected):
    assert simd.plan_name(triple, features) == expected


@pytest.mark.parametrize(("n", "m", "b"), SHAPES)
def test_the_compiled_sweeps_agree_with_the_portable(rng, n, m, b):
    columns, direction = rng.standard_t(2, (m, n)), rng.normal(size=m)
    for name, args in [("deflated", [direction]), ("normalised", [abs(direction), np.float32])]:
        found, expected = (
            getattr(each, name)(columns, *args) for each in (cpu_sweep, portable_sweep)
        )
        np.testing.assert_array_equal(found, expected, strict=True)
    args = columns, rng.normal(size=(b, n)), rng.normal(size=(b, m))
    np.testing.assert_allclose(
        cpu_sweep.absolute_sums(*args), portable_sweep.absolute_sums(*args), rtol=1e-15
    )


def test_long_sums_stay_within_a_few_roundings():
    columns = np.full((1, 1_000_003), 0.1)
    found = cpu_sweep.absolute_sums(columns, columns, np.zeros((1, 1)))[0, 0]
    assert found == pytest.approx(math.fsum(columns[0]), rel=2.0**-51)


@pytest.mark.parametrize("n", [1, 4, 203])
@pytest.mark.parametrize("divide", [False, True])
@pytest.mark.parametrize("body", [cpu_narrowing, portable_narrowing])
def test_clipped_segments_keep_their_weights_on_the_right_side(rng, body, n, divide):
    columns, by = rng.integers(-6, 7, (5, n)).astype(float), rng.choice([-2.0, 0.0, 1.0, 3.0], n)
    low, high = np.array([[-1, 0, 2, -np.inf, -9], [3, 0, 2.5, np.inf, -8]])
    ratios, weights = columns / np.where(by * divide, by, 1), integer_weights(np.abs(by), 777.0)
    values, kept = body.clipped(columns, by, 777.0, low, high, divide=divide)
    for j, whole in enumerate(np.clip(ratios, low[:, None], high[:, None])):
        assert kept[j].sum() == weights.sum()
        for value in set(whole):
            assert kept[j, values[j] == value].sum() == weights[whole == value].sum()
