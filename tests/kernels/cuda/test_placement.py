"""Where calls compute, and what they do when memory is short. Also run on the stand-in."""

import functools
import weakref
from contextlib import nullcontext
from types import SimpleNamespace

import array_api_compat
import numpy as np
import pytest

from sharpel_gpu import RobustPCA, SharpElPCA, fit_line, kernels, project, weighted_median
from sharpel_gpu._execution import costs, devices, gpus
from sharpel_gpu._support import arrays
from tests.awkward import draw

pytestmark = pytest.mark.gpu

X = draw("planted line", 0, 90, 12)


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy")


@pytest.fixture
def cold_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    devices._tell_once.cache_clear()


def cpu_takes(monkeypatch, seconds):
    monkeypatch.setattr(costs, "cpu_seconds", lambda *_: seconds)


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
    ("device", "seconds", "place"),
    [
        ("cuda", None, 0),
        ("cuda:0", None, 0),
        ("auto", None, None),
        ("auto", 1000, 0),
        ("cpu", 1000, None),
    ],
)
def test_host_data_goes_where_it_is_told_and_comes_back(
    monkeypatch, places, device, seconds, place
):
    if seconds:
        cpu_takes(monkeypatch, seconds)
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
        patch.setattr(gpus, "_probe", lambda gpu: 1 / gpu)
        with pytest.raises(RuntimeError, match="cannot compute on GPU 0"):
            fit_line(X, device="cuda")
        assert devices.requested_gpu("cuda:1") == 1
    assert devices.requested_gpu("cuda") == 0


def test_a_gpu_that_does_not_exist():
    with pytest.raises(RuntimeError, match="does not exist"):
        fit_line(X, device="cuda:99")


def test_data_that_does_not_fit(monkeypatch, places):
    monkeypatch.setattr(devices, "free_device_bytes", lambda: 1000)
    cpu_takes(monkeypatch, 1000)
    with pytest.raises(MemoryError, match=r'need about [1-9].* kB .* 1.0 kB free.*"cpu"\.$'):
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
    monkeypatch.setattr(kernels, "weighted_medians", limited(kernels.weighted_medians, 0, 200))
    line = fit_line(cupy.asarray(X), screen=screen)
    assert len(set(refused)) == 1 + screen
    np.testing.assert_array_equal(line.coefficients.get(), expected.coefficients)
    monkeypatch.setattr(kernels, "weighted_medians", limited(kernels.weighted_medians, 0, 0))
    with pytest.raises(MemoryError, match="ran out of memory on 90 × 12 values"):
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


@pytest.mark.usefixtures("cold_cache")
def test_auto_counts_a_cold_cache_and_says_what_it_does(monkeypatch, caplog, places):
    def news_of_a_fit(seconds):
        cpu_takes(monkeypatch, seconds)
        caplog.clear()
        places.clear()
        fit_line(X)
        return caplog.text

    assert "`sharpel doctor` does that once" in news_of_a_fit(5)
    assert places == {None}
    assert "Compiling kernels for GPU 0" in news_of_a_fit(1000)
    assert places == {0}
    # As in the next process.
    monkeypatch.setattr(gpus, "_compiled_here", set())
    devices._tell_once.cache_clear()
    assert news_of_a_fit(5) == ""
    assert places == {0}
    assert not gpus.is_compiled(0, "robust")
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "1")
    gpus._compiled_here.clear()
    assert not gpus.is_compiled(0, "line")


@pytest.mark.parametrize(("context", "gpu"), [(0, None), (1, 0)])
def test_auto_charges_no_start_when_cuda_is_running(cupy, monkeypatch, context, gpu):
    fit_line(X, device="cuda")  # which compiles
    monkeypatch.setattr(cupy.cuda.driver, "ctxGetCurrent", lambda: context)
    job = costs.Job("line", X.shape)
    assert devices.choose_device("auto", job).gpu is None
    cpu_takes(monkeypatch, 0.5)
    assert devices.choose_device("auto", job).gpu == gpu


def test_the_pool_is_given_back_once_host_data_has_left_the_card(cupy, monkeypatch):
    on_card, alive, run = [], [], devices._run

    def remembered(work, data, *args):
        result = run(work, data, *args)
        on_card.extend(map(weakref.ref, (data, result.direction)))
        return result

    monkeypatch.setattr(devices, "_run", remembered)
    monkeypatch.setattr(
        devices, "_release_pool", lambda _: alive.append([each() is not None for each in on_card])
    )
    fit_line(X, device="cuda")
    fit_line(cupy.asarray(X))  # The pool is this caller's own business.
    assert alive == [[False, False]]


@pytest.mark.parametrize("error", [MemoryError, lambda: RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")])
def test_auto_starts_again_on_the_cpu_when_memory_runs_out(cupy, monkeypatch, error):
    tangents, on_card = kernels.tangents, []

    def full_card(columns, *args):
        if isinstance(columns, np.ndarray):
            assert not any(array() is not None for array in on_card)
            return tangents(columns, *args)
        on_card.append(weakref.ref(columns))
        raise error()

    expected = SharpElPCA(device="cpu").fit(X).components_
    monkeypatch.setattr(kernels, "tangents", full_card)
    cpu_takes(monkeypatch, 1000)
    with pytest.warns(RuntimeWarning, match="starts again on the CPU"):
        np.testing.assert_array_equal(SharpElPCA().fit(X).components_, expected)
    for data, device in [(X, "cuda"), (cupy.asarray(X), "auto")]:
        with pytest.raises(MemoryError, match="ran out of memory"):
            SharpElPCA(device=device).fit(data)


def test_a_card_too_old_for_the_compiler_is_sent_to_cuda_12(cupy, monkeypatch):
    nvrtc = SimpleNamespace(getVersion=lambda: (13, 0), getSupportedArchs=lambda: (75, 80))
    monkeypatch.setattr(cupy.cuda, "nvrtc", nvrtc)
    monkeypatch.setattr(gpus, "capability", lambda _: 70)
    with pytest.raises(RuntimeError, match=r"capability 7\.0, .* starts at 7\.5\. .* cuda12 extra"):
        fit_line(X, device="cuda")


@pytest.mark.parametrize(
    ("cluster", "fits"), [(False, True), (False, False), (True, True), (True, False)]
)
def test_dask_chunks_are_uploaded_once_if_they_fit(monkeypatch, cluster, fits):
    da, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    from sharpel_gpu._execution import dask_table

    uploads = []
    monkeypatch.setattr(dask_table, "upload", lambda host: uploads.append(1) or arrays.upload(host))
    monkeypatch.setattr(dask_table, "free_device_bytes", lambda: X.nbytes * (3 if fits else 1))
    # Two workers that share a card, whose memory must count once.
    options = {"n_workers": 2, "processes": False, "dashboard_address": None}
    options |= {"host": "127.0.0.1", "protocol": "tcp://", "silence_logs": 50}
    with distributed.Client(**options) if cluster else nullcontext():
        line = fit_line(da.from_array(X, chunks=(30, -1)), device="cuda")
    np.testing.assert_array_equal(line.coefficients, fit_line(X).coefficients)
    assert len(uploads) == 3 if fits else len(uploads) > 12


class Tensor:
    """What the device handling sees of a CUDA tensor of PyTorch. It has no way to the host."""

    def __init__(self, array):
        self.array, self.device = array, SimpleNamespace(type="cuda", index=array.device.id)
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    def detach(self):
        return self


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_cuda_tensors_reach_cupy_and_return_by_dlpack(cupy, monkeypatch, device):
    monkeypatch.setattr(array_api_compat, "is_torch_array", lambda each: isinstance(each, Tensor))
    monkeypatch.setitem(arrays._namespaces, Tensor, SimpleNamespace(from_dlpack=Tensor))
    with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1):
        tensor = Tensor(cupy.asarray(X))
    job, placement = costs.Job("product", X.shape), devices.Placement(device)
    result = devices.compute(lambda rows: (rows * 2)[::-1], tensor, job, placement)
    assert isinstance(result, cupy.ndarray)
    returned = arrays.move(result, tensor)
    assert returned.device == tensor.device
    assert min(returned.array.strides) > 0
    np.testing.assert_array_equal(returned.array.get(), 2 * X[::-1])


@pytest.mark.parametrize("chunked", [False, True], ids=["in memory", "dask"])
@pytest.mark.parametrize(
    "make", [RobustPCA, functools.partial(SharpElPCA, missing="impute")], ids=["robust", "impute"]
)
def test_tables_with_gaps_give_the_answers_of_the_cpu(rng, make, chunked):
    data = rng.normal(size=(150, 2)) @ rng.normal(size=(2, 8)) + 0.1 * rng.normal(size=(150, 8))
    data[rng.random(data.shape) < 0.03] = np.nan
    data[5, 3] = 9
    given = pytest.importorskip("dask.array").from_array(data, (80, -1)) if chunked else data
    found, expected = make(2, device="cuda").fit(given), make(2, device="cpu").fit(data)
    np.testing.assert_allclose(found.components_, expected.components_, atol=1e-8)
    np.testing.assert_allclose(found.transform(given), expected.transform(data), atol=1e-7)
