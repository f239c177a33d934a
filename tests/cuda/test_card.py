"""The first-use check and the choice of device. test_stand_in.py runs these without a card."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sharpel_gpu import SharpElPCA, fit_line, kernels
from sharpel_gpu.kernels.tangent import cuda, portable
from tests.cuda.cases import DTYPES

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("first_use")]


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy")


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_shipped_kernel_passes_and_is_chosen(cupy, dtype):
    assert kernels.choose_kernel(cupy.ones((2, 8), dtype)) is cuda.tangents


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("constexpr int THREADS", "#error broken\n", "failed to compile"),
        ("value[p][j] += pairs.value", "value[p][j] = pairs.value", "disagrees"),
        ("half > 0", "half > 1", "disagrees"),
    ],
    ids=["does not compile", "tiled is wrong", "streamed is wrong"],
)
def test_a_bad_kernel_warns_once_and_the_fit_is_right(cupy, monkeypatch, rng, old, new, message):
    source = cuda.source().replace(old, new)
    monkeypatch.setattr(cuda, "source", lambda: source)
    with pytest.warns(RuntimeWarning, match=f"float32 CUDA kernel on GPU 0 {message}"):
        assert cuda.checked_kernel(cupy.ones((2, 8), np.float32)) is portable.tangents
    data = rng.standard_normal((30, 5))  # Too few rows for a float64 round.
    found, expected = fit_line(cupy.asarray(data)), fit_line(data, screen=False)
    np.testing.assert_allclose(found.direction.get(), expected.direction, atol=1e-12)


def test_running_out_of_memory_is_no_verdict_on_the_kernel(cupy, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    columns = cupy.ones((2, 8))
    with monkeypatch.context() as patch:
        patch.setattr(cuda, "launch_all", exhausted)
        with pytest.raises(MemoryError):
            cuda.checked_kernel(columns)
    assert cuda.checked_kernel(columns) is cuda.tangents


def test_threads_share_one_check_for_each_dtype(cupy, monkeypatch):
    checked, self_check = [], cuda._self_check
    monkeypatch.setattr(
        cuda, "_self_check", lambda dtype: checked.append(dtype) or self_check(dtype)
    )
    arrays = [cupy.ones((2, 8), dtype) for dtype in DTYPES for _ in range(3)]
    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(cuda.checked_kernel, arrays)) == {cuda.tangents}
    assert sorted(dtype.name for dtype in checked) == ["float32", "float64"]


def test_a_verdict_holds_for_its_own_device_only(cupy, monkeypatch):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    monkeypatch.setattr(cuda, "_self_check", lambda _: [None, "fails"][cupy.cuda.Device().id])
    with cupy.cuda.Device(1):
        on_second = cupy.ones((2, 8))
    with warnings.catch_warnings(action="ignore"):
        assert cuda.checked_kernel(on_second) is portable.tangents
    assert cuda.checked_kernel(cupy.ones((2, 8))) is cuda.tangents


def test_work_stays_on_the_device_of_the_input(cupy, rng):
    last = cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1)
    case, data = cuda.exact_case(3, 5, 40, np.float32), rng.standard_normal((200, 6))
    with last:
        device_case, device_data = [cupy.asarray(each) for each in case], cupy.asarray(data)

    values, _ = kernels.tangents(*device_case)
    components = SharpElPCA(2).fit(device_data).components_
    assert values.device == components.device == last
    assert cupy.cuda.runtime.getDevice() == 0
    np.testing.assert_array_equal(values.get(), portable.tangents(*case)[0])
    np.testing.assert_allclose(components.get(), SharpElPCA(2).fit(data).components_, atol=1e-10)
