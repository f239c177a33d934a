"""Count the array calls, kernel launches and host waits of jobs on the stand-in for CuPy.

    python -m benchmarks.gpu_calls [--package FOLDER] [JOB ...]

It needs the `nvrtc` extra and no GPU, and it says nothing of time. An array call is any call of a
function, method or operator, or an indexing by an array; most are one launch on a card. The CUDA
source is not run, as the CPU would need hours for it: the real launchers run against kernels that
only count, and the CPU's bodies supply the answers.
"""

import argparse
import collections
import importlib
import logging
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.tables import print_table
from tests.kernels.cuda import stand_in

#: By name: rows, columns, the estimator, its options, and the method that is counted.
JOBS = {
    "fit": (2000, 300, "SharpElPCA", {}, "fit"),
    "tall fit": (100_000, 50, "SharpElPCA", {}, "fit"),
    "transform": (100_000, 50, "SharpElPCA", {}, "transform"),
    "refine": (2000, 300, "SharpElPCA", {"refine": "l1"}, "fit"),
    "impute": (2000, 300, "SharpElPCA", {"missing": "impute"}, "fit"),
    "robust fit": (100_000, 50, "RobustPCA", {}, "fit"),
    "robust transform": (100_000, 50, "RobustPCA", {}, "transform"),
}
N_COMPONENTS = 5

launches: collections.Counter[str] = collections.Counter()


def table(n_rows: int, n_columns: int, *, gaps: bool = False) -> np.ndarray:
    """Draw rank 5 plus 0.1·t(2) noise, with a twentieth of the cells missing if `gaps`."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(n_rows, N_COMPONENTS)) @ rng.normal(size=(N_COMPONENTS, n_columns))
    data += 0.1 * rng.standard_t(2, data.shape)
    return np.where(rng.random(data.shape) < 0.05, np.nan, data) if gaps else data


def _counted(launch_all: Callable[..., Any], primitive: Callable[..., Any], *case: Any) -> Any:
    launch_all(lambda name: lambda *_, **__: launches.update([name]), *case)
    results = primitive(*(getattr(each, "host", each) for each in case))
    if isinstance(results, tuple):
        return tuple(stand_in.Array(np.asarray(each)) for each in results)
    return stand_in.Array(results)


def count_in_place_of_running() -> None:
    """Replace the CUDA kernels by ones that count, and skip their checks on first use."""
    from sharpel_gpu import kernels
    from sharpel_gpu.kernels import cuda

    # Nothing is compiled, and what the fits say of the data is beside the point.
    logging.getLogger("sharpel_gpu").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", UserWarning)
    if hasattr(cuda, "Program"):
        cuda.Program.__call__ = lambda self, *case: _counted(
            self.launch, getattr(kernels, self.portable.__name__), *case
        )
    else:  # The first release has one kernel.
        cuda.checked_kernel = lambda _: (
            lambda *case: _counted(cuda.launch_all, kernels.tangents, *case)
        )


def _row(name: str) -> list[str]:
    n_rows, n_columns, estimator, options, method = JOBS[name]
    data = table(n_rows, n_columns, gaps="missing" in options)
    model = getattr(importlib.import_module("sharpel_gpu"), estimator)(N_COMPONENTS, **options)
    if method != "fit":
        model.set_params(device="cpu").fit(data[:2000])
    model.set_params(device="cuda")
    counters = (stand_in.calls, launches, stand_in.waits)
    for counter in counters:
        counter.clear()
    getattr(model, method)(data)
    arguments = "".join(f', {key}="{value}"' for key, value in options.items())
    job = f"`{estimator}({N_COMPONENTS}{arguments}).{method}`, {n_rows:,} × {n_columns:,}"
    return [job, *(f"{counter.total():,}" for counter in counters)]


def main() -> None:
    """Print a row for each job."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of: {', '.join(JOBS)}")
    parser.add_argument("--package", help="count the sharpel_gpu in this folder instead")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"no such job: {', '.join(sorted(unknown))}")
    if arguments.package:
        sys.path.insert(0, arguments.package)
    count_in_place_of_running()
    header = ["Job", "Array calls", "Launches of our kernels", "Host waits"]
    print_table("Counted on the stand-in", header, map(_row, arguments.jobs or JOBS))


if __name__ == "__main__":
    main()
