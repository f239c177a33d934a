"""Memory limits, tables on disk, and clusters."""

import gzip
import json
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sharpel_gpu._execution.memory import cgroup_headroom
from sharpel_gpu.cli import cluster, jobs
from sharpel_gpu.cli.reading import table as table_module


@pytest.fixture
def large(tmp_path):
    """A table that needs 480 kB to fit in memory, as large.npy and large.parquet."""
    rng = np.random.default_rng(0)
    values = np.outer(rng.normal(size=3000), [4, 3, 2, 1]) + rng.laplace(size=(3000, 4))
    np.save(tmp_path / "large.npy", np.asfortranarray(values))
    frame = pd.DataFrame(values, columns=list("abcd")).assign(name=[f"s{i}" for i in range(3000)])
    frame.to_parquet(tmp_path / "large.parquet")
    return values


def fit(sharpel, file, *flags):
    result = sharpel("fit", file, "-k", "1", "--json", "--threads", "1", "-o", "out", *flags)
    return json.loads(result.stdout), pd.read_csv("out/scores.csv"), result.stderr


def assert_same(got, expected):
    assert_allclose(got[0]["components"], expected[0]["components"], atol=1e-9)
    for key in ("pivots", "n_outliers", "columns"):
        assert got[0][key] == expected[0][key]
    worst = [[outlier["row"] for outlier in run[0]["most_outlying"]] for run in (got, expected)]
    assert worst[0] == worst[1]
    pd.testing.assert_frame_equal(got[1], expected[1], atol=1e-8)


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize(
    "arguments", ["large.npy --columns 4,1,2", "large.npy --skip-rows 2000", "large.parquet"]
)
def test_a_table_on_disk_gives_the_in_memory_answer(sharpel, limit_memory, monkeypatch, arguments):
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "write_report", lambda path, *_: path.write_text(""))
        expected = fit(sharpel, *arguments.split())
    limit_memory(350_000)
    monkeypatch.setattr(table_module, "BLOCK_CELLS", 2000)
    got = fit(sharpel, *arguments.split())
    assert "kept on disk" in got[2]
    assert_same(got, expected)
    assert len(list(Path("out").iterdir())) == 5  # with the manifest, and no scratch file


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("flags", [(), ("--robust",)])
def test_a_table_on_disk_may_have_gaps_and_empty_rows(sharpel, limit_memory, large, flags):
    large[9, 2] = large[2500] = np.nan
    large[70, 1] = 80
    np.save("large.npy", large)
    expected = fit(sharpel, "large.npy", *flags)
    limit_memory(350_000)
    record, scores, printed = fit(sharpel, "large.npy", *flags)
    assert "kept on disk" in printed
    assert "row 2501" in printed
    assert_allclose(record["components"], expected[0]["components"], atol=1e-3)
    assert scores["row"][scores["PC1"].isna()].tolist() == [2501]
    assert record["most_outlying"][0]["row"] == 71


@pytest.mark.usefixtures("large", "no_report")
def test_a_cluster_gives_the_in_memory_answer(sharpel, limit_memory):
    distributed = pytest.importorskip("distributed")
    expected = fit(sharpel, "large.parquet")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as workers:
        flags = ("--scheduler", workers.scheduler_address)
        assert_same(fit(sharpel, "large.parquet", *flags), expected)
        assert workers.scheduler.n_tasks > 0
        dirty = pd.read_parquet("large.parquet")[:300]
        dirty.iloc[5, 1], dirty.iloc[9, 2] = -9999, np.nan
        dirty.to_parquet("dirty.parquet")
        cell = fit(sharpel, "dirty.parquet", "--robust", *flags)[0]["most_outlying_cells"][0]
        assert (cell["row"], cell["column"], cell["value"]) == (6, "b", -9999)
        limit_memory(350_000)
        assert_same(fit(sharpel, "large.parquet", *flags), expected)


@pytest.mark.usefixtures("frame")
def test_no_scheduler_at_the_address(sharpel, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        result = sharpel("fit", "data.csv", "--scheduler", address, status=1)
    assert f"No Dask scheduler answers at {address}" in result.stderr


@pytest.mark.parametrize(
    "make",
    [
        lambda: b"a,b\n" + b"5,3\n" * 2_000_000 + b"never,reached\n",
        lambda: gzip.compress(b"a,b\n") + gzip.compress(b"5,3\n" * 250_000) * 2000,
        lambda: gzip.compress(b"a,b\n") + gzip.compress(b"\n" * 1_000_000) * 2000,
        lambda: gzip.compress(b"\x93NUMPY") + gzip.compress(bytes(1_000_000)) * 2000,
    ],
    ids=["csv", "gzipped rows", "gzipped blank lines", "gzipped npy"],
)
def test_too_large_is_refused_with_the_limit(read, limit_memory, make):
    limit_memory(50_000_000)
    with pytest.raises(MemoryError, match=r"limit here is 50\.0 MB"):
        read(make())


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/pod/job\n",
            "sys/fs/cgroup/pod/job/memory.max": "max\n",
            "sys/fs/cgroup/pod/memory.max": "1000\n",
            "sys/fs/cgroup/pod/memory.current": "700\n",
            "sys/fs/cgroup/pod/memory.stat": "anon 500\ninactive_file 200\n",
        },
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/hidden/from/the/container\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "500\n",
        },
    ],
    ids=["v2", "v1"],
)
def test_container_limits(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_headroom(tmp_path)) == [500]
