"""Fit on a Dask cluster of local processes: data beyond memory, scaling, and traffic."""

import argparse
import math
import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

from benchmarks.datasets import discordance, planted_line
from benchmarks.measure import hardware, load_kernels, timed
from benchmarks.tables import duration, print_table, verdict
from sharpel_gpu import SharpElPCA, fit_line
from sharpel_gpu._execution.dask_table import DaskTable
from sharpel_gpu.core.stats.columns import column_norms

_WORKER_BYTES = 750 * 10**6
# Dask makes its workers hand freed memory back at once, so each temporary array is paged in anew.
_KEEP_FREED_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


@contextmanager
def local_client(n_workers: int, memory_limit: int | str = "auto") -> Iterator[Client]:
    """Start one-thread workers on the loopback interface, with their kernels loaded."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 40}
    with (
        LocalCluster(
            n_workers=n_workers, threads_per_worker=1, memory_limit=memory_limit, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(load_kernels)
        yield client


@contextmanager
def peak_memory(pids: list[int]) -> Iterator[list[int]]:
    """Yield a list that ends up with each process's highest resident size, sampled every 20 ms."""
    processes, peaks, done = list(map(psutil.Process, pids)), [0] * len(pids), threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            peaks[:] = map(max, peaks, (process.memory_info().rss for process in processes))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def _on_disk(folder: Path, n_chunks: int, n: int, m: int) -> tuple[da.Array, np.ndarray]:
    """Write chunks of section 6.1 data around one line, a file each. Return them and the line."""
    rng = np.random.default_rng(0)
    planted = planted_line(rng, n, m)
    paths = [folder / f"{index}.npy" for index in range(n_chunks)]
    for path in paths:
        np.save(path, planted_line(rng, n, m, direction=planted.direction).rows)
    chunks = ((n,) * n_chunks, (m,))
    data = da.map_blocks(lambda block_id: np.load(paths[block_id[0]]), chunks=chunks, dtype=float)
    return data, planted.direction


def beyond_memory(folder: Path) -> None:
    """Fit four times as much data as the two workers may hold."""
    n, m = 20_000, 100
    data, direction = _on_disk(folder, math.ceil(4 * 2 * _WORKER_BYTES / (8 * n * m)), n, m)
    with local_client(2, _WORKER_BYTES) as client:
        pids = [worker.pid for worker in client.cluster.workers.values()]
        with peak_memory([*pids, psutil.Process().pid]) as peaks:
            started = time.perf_counter()
            pca = SharpElPCA(2).fit(data)
            seconds = time.perf_counter() - started
        restarted = pids != [worker.pid for worker in client.cluster.workers.values()]
    print_table(
        "Beyond memory: `SharpElPCA(2)`",
        [
            "Data on disk",
            "Workers' limit",
            "Time",
            "Workers' peaks",
            "Client's peak",
            "Restarts",
            "Discordance",
        ],
        [
            [
                f"{data.shape[0]:,} × {m}, {data.nbytes / 1e9:.1f} GB",
                f"2 × {_WORKER_BYTES / 1e6:.0f} MB",
                duration(seconds),
                " and ".join(f"{peak / 1e6:.0f}" for peak in peaks[:-1]) + " MB",
                f"{peaks[-1] / 1e6:.0f} MB",
                "some" if restarted else "none",
                f"{discordance(pca.components_[0], direction):.1e}",
            ]
        ],
    )


def _loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return next(counters[name].bytes_sent for name in counters if name.startswith("lo"))


def traffic(data: da.Array) -> None:
    """Print the bytes that cross the loopback interface in each kind of pass of one line."""
    passes: dict[str, list[tuple[int, float, int]]] = {}

    def metered(method: Any) -> Any:
        def call(table: DaskTable, function: Any, *args: Any) -> Any:
            before, started = _loopback_bytes(), time.perf_counter()
            result = method(table, function, *args)
            pairs = args[1].size if function.__name__ == "_tangents" else 0
            entry = _loopback_bytes() - before, time.perf_counter() - started, pairs
            passes.setdefault(function.__name__.strip("_"), []).append(entry)
            return result

        return call

    with mock.patch.multiple(
        DaskTable, sum=metered(DaskTable.sum), collect=metered(DaskTable.collect)
    ):
        fit_line(data)
    rows = []
    for name, entries in passes.items():
        moved, seconds, pairs = map(sum, zip(*entries, strict=True))
        per_pair = f"{moved / pairs:.0f}" if pairs else ""
        rows.append(
            [
                name,
                str(len(entries)),
                f"{moved / len(entries) / 1e6:.2f}",
                per_pair,
                duration(seconds),
            ]
        )
    title = f"Traffic of one line on two workers; the data is {data.nbytes / 1e6:.0f} MB"
    print_table(title, ["Pass", "Count", "MB a pass", "Bytes a pair", "Time in all"], rows)


def _empty_pass_seconds(n_chunks: int) -> float:
    table = DaskTable.from_rows(da.ones((n_chunks, 2), chunks=(1, 2)), None, "cpu")
    return timed(lambda: column_norms(table))[1]


def scaling(folder: Path) -> None:
    """Time one job on one worker and on two, and measure the constants of the cost model."""
    data, _ = _on_disk(folder, 8, 12_500, 1500)
    seconds = {}
    for count in (1, 2):
        with local_client(count):
            runs = [timed(lambda: fit_line(data), 0.0)[1] for _ in range(3)]
            seconds[count] = statistics.median(runs)
            if count == 2:
                traffic(data)
                idle = {chunks: _empty_pass_seconds(chunks) for chunks in (2, 200)}
    ratio = seconds[1] / seconds[2]
    print_table(
        "Scaling: one line on {:,} × {:,}, in 8 chunks".format(*data.shape),
        ["One worker", "Two workers", "Ratio", "Bar", "An empty pass", "Each further chunk"],
        [
            [
                *map(duration, seconds.values()),
                f"{ratio:.2f}",
                verdict("≥ 1.6", ratio >= 1.6),
                duration(idle[2]),
                duration((idle[200] - idle[2]) / 198),
            ]
        ],
    )


def main() -> None:
    """Run the parts that were asked for."""
    parts = {"scaling": scaling, "beyond-memory": beyond_memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--scratch", help="a folder with 6 GB free; by default the temporary one")
    parser.add_argument(
        "--stock-malloc", action="store_true", help="keep Dask's allocator settings"
    )
    options = parser.parse_args()
    if not options.stock_malloc:
        dask.config.set(_KEEP_FREED_MEMORY)
    print(hardware())
    for name in [options.only] if options.only else parts:
        with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
