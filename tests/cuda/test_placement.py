"""Where calls compute, and what they do when memory is short. Also run on the stand-in."""

import numpy as np
import pytest

from sharpel_gpu import SharpElPCA, fit_line, kernels, project, weighted_median
from sharpel_gpu._execution import devices
from sharpel_gpu.core import median
from sharpel_gpu.core.sharpel import solve
from tests.awkward import draw

pytestmark = pytest.mark.gpu

X = draw("planted line", 0, 90, 12)


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy")


@pytest.fixture
def places(monkeypatch):
    """The GPU's number, or None for the host, of each kernel call."""
    seen, tangents = set(), kernels.tangents

    def recording(columns, *args):
        seen.add(getattr(columns.device, "id", None))
        return tangents(columns, *args)

    monkeypatch.setattr(kernels, "tangents", recording)
    return seen


@pytest.mark.parametrize(
    ("device", "least_work", "place"),
    [
        ("cuda", None, 0),
        ("cuda:0", None, 0),
        ("auto", None, None),
        ("auto", 1, 0),
        ("cpu", 1, None),
    ],
)
def test_host_data_goes_where_it_is_told_and_comes_back(
    monkeypatch, places, device, least_work, place
):
    if least_work:
        monkeypatch.setattr(devices, "AUTO_GPU_WORK", least_work)
    pca = SharpElPCA(device=device)
    scores = pca.fit_transform(X)
    assert places == {place}
    assert type(scores) is type(pca.components_) is np.ndarray
    np.testing.assert_allclose(scores, SharpElPCA(device="cpu").fit_transform(X), atol=1e-9)


@pytest.mark.parametrize("device", ["auto", "cpu", "cuda", "cuda:0"])
def test_results_return_to_a_gpu_that_is_not_current(cupy, places, device):
    last = cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1)
    with last:
        data, weights = cupy.asarray(X), cupy.asarray(np.arange(len(X)))
    pca = SharpElPCA(device=device, refine="l1").fit(data, sample_weight=weights)
    assert places == {{"cpu": None, "cuda:0": 0}.get(device, last.id)}
    scores = pca.transform(data)
    results = [
        pca.components_,
        pca.inverse_transform(scores),
        pca.outlier_map(data).is_outlier,
        fit_line(data, device=device).direction,
        project(data, pca.components_),
        weighted_median(data, weights, axis=0),
    ]
    assert all(result.device == last for result in results)


@pytest.mark.parametrize("dtype", [np.longdouble, ">f8"])
def test_host_arrays_of_any_dtype_and_order_reach_the_gpu(dtype):
    line = fit_line(np.asfortranarray(X, dtype), device="cuda")
    np.testing.assert_array_equal(line.coefficients, fit_line(X).coefficients)


def test_a_busy_gpu_affects_neither_the_others_nor_later_calls(cupy, monkeypatch):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    with monkeypatch.context() as patch:
        patch.setattr(devices, "_probe", lambda gpu: 1 / gpu)
        with pytest.raises(RuntimeError, match="cannot compute on GPU 0"):
            fit_line(X, device="cuda")
        assert devices.choose_device("cuda:1", X.shape).gpu == 1
    assert devices.choose_device("cuda", X.shape).gpu == 0


def test_a_gpu_that_does_not_exist():
    with pytest.raises(RuntimeError, match="does not exist"):
        fit_line(X, device="cuda:99")


def test_data_that_does_not_fit(monkeypatch, places):
    monkeypatch.setattr(devices, "free_device_bytes", lambda: 1000)
    monkeypatch.setattr(devices, "AUTO_GPU_WORK", 1)
    with pytest.raises(MemoryError, match=r"90 × 12 values need about .* device=\"cpu\""):
        fit_line(X, device="cuda")
    fit_line(X)
    assert places == {None}


@pytest.mark.parametrize("screen", [True, False])
def test_batches_shrink_until_they_fit(cupy, monkeypatch, screen):
    refused = []

    def limited(function, position, limit):
        def call(*args, **kwargs):
            if args[position].size > limit:
                refused.append(function)
                raise MemoryError
            return function(*args, **kwargs)

        return call

    expected = fit_line(X, device="cpu")
    monkeypatch.setattr(kernels, "tangents", limited(kernels.tangents, 1, 3))
    monkeypatch.setattr(solve, "segment_medians", limited(median.segment_medians, 0, 200))
    line = fit_line(cupy.asarray(X), screen=screen)
    assert len(set(refused)) == 1 + screen
    np.testing.assert_array_equal(line.coefficients.get(), expected.coefficients)
    monkeypatch.setattr(solve, "segment_medians", limited(median.segment_medians, 0, 0))
    with pytest.raises(MemoryError, match="need about"):
        fit_line(cupy.asarray(X), screen=screen)


def test_dask_chunks_on_the_gpu(cupy, places):
    da = pytest.importorskip("dask.array")
    host = da.from_array(draw("planted line", 0, 1500, 5), chunks=(800, 5))
    pca = SharpElPCA(device="cuda").fit(host)
    assert places == {0}
    expected = SharpElPCA().fit(host.compute())
    np.testing.assert_allclose(pca.components_, expected.components_, atol=1e-9)
    np.testing.assert_allclose(
        pca.transform(host).compute(), expected.transform(host.compute()), atol=1e-9
    )
    mislabelled = host.map_blocks(cupy.asarray, meta=np.empty((0, 0)))
    np.testing.assert_array_equal(SharpElPCA(device="cuda").fit(mislabelled).pivots_, pca.pivots_)
