import os
import signal

import numpy as np
import pytest

from sharpel_gpu import SharpElPCA, fit_line, project
from tests.awkward import draw

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

N, M = 3000, 8
X = draw("planted line", 0, N, M)
CHUNKS = {
    "uneven": ((1700, 13, 1287), (M,)),
    "tiny and empty": ((0, 1, 2, 0, 2996, 1, 0), (M,)),
    "split columns": ((1000, 2000), (3, 0, 1, 4)),
}


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        yield local


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        yield connected


def assert_same_fit(data, rows=X, weights=None, **options):
    pca = SharpElPCA(2, **options).fit(data, sample_weight=weights)
    expected = SharpElPCA(2, **options).fit(rows, sample_weight=weights)
    np.testing.assert_array_equal(pca.pivots_, expected.pivots_)
    for name in ("components_", "center_", "scale_", "objectives_", "explained_dispersion_ratio_"):
        assert type(getattr(pca, name)) is np.ndarray
        np.testing.assert_allclose(
            getattr(pca, name), getattr(expected, name), rtol=1e-9, atol=1e-9
        )
    return pca, expected


def test_rows_and_weights_that_were_just_persisted(client):
    weights = 1.0 + np.arange(N) % 3
    data, held = (da.from_array(each, chunks=1000).persist() for each in (X, weights))
    found = SharpElPCA(2).fit(data, sample_weight=held)
    expected = SharpElPCA(2).fit(X, sample_weight=weights)
    np.testing.assert_allclose(found.components_, expected.components_, atol=1e-9)


@pytest.mark.parametrize("chunks", CHUNKS.values(), ids=CHUNKS)
def test_a_cluster_gives_the_answer_in_memory(client, chunks):
    data = da.from_array(X, chunks=chunks)
    pca, expected = assert_same_fit(data)
    scores, found = pca.transform(data), pca.outlier_map(data)
    assert isinstance(scores, da.Array)
    np.testing.assert_allclose(scores.compute(), expected.transform(X), atol=1e-9)
    np.testing.assert_array_equal(found.is_outlier.compute(), expected.outlier_map(X).is_outlier)
    np.testing.assert_allclose(
        pca.inverse_transform(scores).compute(), expected.inverse_transform(expected.transform(X))
    )


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_worker_killed_in_mid_fit_changes_nothing(client):
    before, passes = set(client.run(os.getpid).values()), []

    def killing_get(*args, **kwargs):
        passes.append(1)
        if len(passes) == 8:
            os.kill(min(before), signal.SIGKILL)
        return get(*args, **kwargs)

    get, client.get = client.get, killing_get
    killing_get.__self__ = client
    assert_same_fit(da.from_array(X, chunks=(500, M)))
    client.wait_for_workers(2, timeout=60)
    assert set(client.run(os.getpid).values()) != before


@pytest.mark.parametrize(
    "options",
    [{"scale": True, "center": False}, {"penalty": 900.0}, {"refine": "trim"}, {"screen": False}],
    ids=str,
)
def test_options_and_weights_on_threads(rng, options):
    data = da.from_array(X, chunks=CHUNKS["uneven"])
    assert_same_fit(data, weights=rng.integers(0, 3, N), **options)


@pytest.mark.parametrize(
    "kind", ["signs", "small integers", "zeros", "offset 1e5", "one row × 1e9"]
)
@pytest.mark.parametrize("n", [50, 2500])
def test_awkward_tables(kind, n):
    rows = draw(kind, 0, n, 5)
    line, expected = fit_line(da.from_array(rows, chunks=(n // 3, 2))), fit_line(rows)
    assert line.pivot == expected.pivot
    np.testing.assert_array_equal(line.coefficients, expected.coefficients)


def test_unknown_chunk_sizes_and_lazy_weights():
    data = da.from_array(X.astype(np.float32), chunks=(700, M))
    kept = data[data[:, 0] > 0]
    line = fit_line(kept, sample_weight=kept[:, 0])
    rows = kept.compute()
    np.testing.assert_array_equal(
        line.direction, fit_line(rows, sample_weight=rows[:, 0]).direction
    )
    assert line.direction.dtype == np.float32
    scores = project(kept, [line.direction])
    np.testing.assert_array_equal(scores.compute(), project(rows, [line.direction]))
    assert np.isnan(kept.shape[0])


def test_graphs_do_not_grow_and_results_stay_small():
    rows, tasks, received = draw("noise", 0, 60_000, 6), [], []

    def counting_get(graph, keys, **kwargs):
        tasks.append(len(graph.__dask_graph__()))
        results = dask.get(graph, keys)
        received.append(dask.sizeof.sizeof(results))
        return results

    with dask.config.set(scheduler=counting_get):
        SharpElPCA(4).fit(da.from_array(rows, chunks=(10_000, 6)))
    assert max(tasks) == tasks[0]
    assert max(received) < rows.nbytes / 4


@pytest.mark.parametrize("options", [{"refine": "l1"}, {"device": "cuda:0"}], ids=str)
def test_options_that_cannot_work_by_chunks(options):
    with pytest.raises(ValueError, match="Dask"):
        SharpElPCA(**options).fit(da.from_array(X))


def test_nan_is_located():
    rows = X.copy()
    rows[1234, 5] = np.nan
    data = da.from_array(rows, chunks=(1000, M))
    with pytest.raises(ValueError, match="NaN, first at column 5"):
        fit_line(data)
    with pytest.raises(ValueError, match=r"starts at row 1000: .* row 1234, column 5"):
        project(data, np.ones((1, M))).compute()
