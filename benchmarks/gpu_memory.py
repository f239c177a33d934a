"""Measure the peak memory of each kind of job on the stand-in for CuPy, by tracemalloc.

    python -m benchmarks.gpu_memory [JOB ...]

Batches are kept small, as they are on a card that is nearly full. A table in many blocks shows what
is held for each of its values; the same table as one block adds what the block at work takes. The
workspaces of CuPy's sorts and of cuSOLVER are not seen. Kernels are replaced as in gpu_calls.
"""

import argparse
import tracemalloc
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import sharpel_gpu
from benchmarks.gpu_calls import N_COMPONENTS, count_in_place_of_running, table
from benchmarks.tables import print_table
from sharpel_gpu._execution import batches, costs, devices

SHAPE = (40_000, 25)


def _fit(estimator: str, **options: Any) -> Callable[[np.ndarray], Callable[[], Any]]:
    def prepare(data: np.ndarray) -> Callable[[], Any]:
        model = getattr(sharpel_gpu, estimator)(N_COMPONENTS, device="cuda", **options)
        return lambda: model.fit(data)

    return prepare


def _apply(estimator: str, method: str) -> Callable[[np.ndarray], Callable[[], Any]]:
    def prepare(data: np.ndarray) -> Callable[[], Any]:
        model = getattr(sharpel_gpu, estimator)(N_COMPONENTS, device="cpu").fit(data[:2000])
        return lambda: getattr(model.set_params(device="cuda"), method)(data)

    return prepare


JOBS = {
    "line": lambda data: lambda: sharpel_gpu.fit_line(data, device="cuda"),
    "fit": _fit("SharpElPCA", scale=True),
    "l1": _fit("SharpElPCA", refine="l1"),
    "trim": _fit("SharpElPCA", refine="trim"),
    "impute": _fit("SharpElPCA", missing="impute"),
    "transform": _apply("SharpElPCA", "transform"),
    "outlier_map": _apply("SharpElPCA", "outlier_map"),
    "robust fit": _fit("RobustPCA"),
    "robust fit with gaps": _fit("RobustPCA"),
    "robust transform": _apply("RobustPCA", "transform"),
    "cell_map": _apply("RobustPCA", "cell_map"),
    "repair": _apply("RobustPCA", "repair"),
}


def measure(name: str, shape: tuple[int, int], block_elements: int) -> tuple[int, int]:
    """Return the peak bytes of a job, and the estimate that chooses its device."""
    has_gaps = name == "impute" or "gaps" in name
    JOBS[name](table(3000, 8, gaps=has_gaps))()  # Imports and compiles.
    run = JOBS[name](table(*shape, gaps=has_gaps))
    with (
        mock.patch.multiple(batches, _DEVICE_ELEMENTS=2**14, DEVICE_BLOCK_ELEMENTS=block_elements),
        mock.patch.object(devices, "_run_on_gpu", wraps=devices._run_on_gpu) as on_gpu,
    ):
        # Results that come back to the host are not the card's.
        with mock.patch("tests.kernels.cuda.stand_in.Array.get", lambda array: array.host):
            tracemalloc.start()
            run()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return peak, max(costs.bytes_needed(call.args[2]) for call in on_gpu.call_args_list)


def main() -> None:
    """Print a row for each job."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of: {', '.join(JOBS)}")
    parser.add_argument("--shape", nargs=2, type=int, default=SHAPE, metavar=("ROWS", "COLUMNS"))
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"no such job: {', '.join(sorted(unknown))}")
    count_in_place_of_running()
    shape = n_rows, n_columns = tuple(arguments.shape)

    def row(name: str) -> list[str]:
        sizes = [
            size for block in (4096 * n_columns, 2**40) for size in measure(name, shape, block)
        ]
        return [name, *(f"{size / (n_rows * n_columns):.0f}" for size in sizes)]

    header = ["Job", "Many blocks", "estimate", "One block", "estimate"]
    title = f"Bytes for each value of {n_rows:,} × {n_columns:,}, {N_COMPONENTS} components"
    print_table(title, header, map(row, arguments.jobs or JOBS))


if __name__ == "__main__":
    main()
