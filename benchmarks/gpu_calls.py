"""Count the launches, host waits and bytes moved of jobs on the stand-in for CuPy.

    python -m benchmarks.gpu_calls [--top N] [JOB ...]

It needs the `nvrtc` extra and no GPU, and it says nothing of time. Each call that fills or changes
an array counts as one launch, which reads and writes each operand once. Both are lower bounds: in
CuPy a sort or a solver takes several launches and passes. The CUDA source is not run, as the CPU
would need hours for it: the real launchers run against kernels that only count, and the CPU's
bodies supply the answers.
"""

import argparse
import collections
import logging
import warnings
from typing import Any

import numpy as np

import sharpel_gpu
from benchmarks.tables import print_table
from sharpel_gpu import kernels
from sharpel_gpu._support.arrays import map_arrays
from sharpel_gpu.kernels.cuda import Program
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


def _counted(program: Program, *case: Any) -> Any:
    program.launch(lambda name: lambda *_, **__: launches.update([name]), *case)
    case = map_arrays(case, lambda array: array.host)
    # A formula has no body of its own in `kernels`.
    body = program.portable if program.written else getattr(kernels, program.portable.__name__)
    results = body(*case)
    stand_in.moved[program.name] += stand_in.bytes_of(case, results)
    return map_arrays(results, lambda array: stand_in.Array(np.asarray(array)))


def count_in_place_of_running() -> None:
    """Replace the CUDA kernels by ones that count, and skip their checks on first use."""
    # Nothing is compiled, and what the fits say of the data is beside the point.
    logging.getLogger("sharpel_gpu").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", UserWarning)
    Program.__call__ = _counted


def _row(name: str, top: int) -> list[str]:
    n_rows, n_columns, estimator, options, method = JOBS[name]
    data = table(n_rows, n_columns, gaps="missing" in options)
    model = getattr(sharpel_gpu, estimator)(N_COMPONENTS, **options)
    if method != "fit":
        model.set_params(device="cpu").fit(data[:2000])
    model.set_params(device="cuda")
    counters = (stand_in.launches, launches, stand_in.waits, stand_in.moved)
    for counter in counters:
        counter.clear()
    getattr(model, method)(data)
    arguments = "".join(f', {key}="{value}"' for key, value in options.items())
    job = f"`{estimator}({N_COMPONENTS}{arguments}).{method}`, {n_rows:,} × {n_columns:,}"
    for counter in counters if top else ():
        print(f"{name}: {(+counter).most_common(top)}")
    counts = (stand_in.launches + launches).total(), launches.total(), stand_in.waits.total()
    return [job, *(f"{each:,}" for each in counts), f"{stand_in.moved.total() / data.nbytes:,.0f}"]


def main() -> None:
    """Print a row for each job."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of: {', '.join(JOBS)}")
    parser.add_argument("--top", type=int, default=0, help="list each count's N largest causes")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"no such job: {', '.join(sorted(unknown))}")
    count_in_place_of_running()
    header = ["Job", "Launches", "Of our kernels", "Host waits", "Tables moved"]
    rows = [_row(name, arguments.top) for name in arguments.jobs or JOBS]
    print_table("Counted on the stand-in", header, rows)


if __name__ == "__main__":
    main()
