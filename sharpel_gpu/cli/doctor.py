"""`sharpel doctor`: what is installed, where a fit would run, and whether the GPUs compute right.

Heavy imports wait inside the functions, so that `sharpel --help` stays instant.
"""

import contextlib
import functools
import itertools
import os
import platform
import re
import subprocess
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import click

import sharpel_gpu

_PACKAGES = ("numpy", "numba", "scikit-learn", "array-api-compat", "dask")
# Shown only if they are there. PyTorch may have chosen the versions of the others.
_CUDA_PACKAGES = (
    "torch",
    *(f"nvidia-{name}{end}" for end in ("", "-cu12") for name in ("cublas", "cusolver")),
)
_CUPY_PACKAGES = ("cupy", "cupy-cuda11x", "cupy-cuda12x", "cupy-cuda13x")
_EXAMPLE_SHAPES = ((1000, 100), (10_000, 3000), (10_000_000, 100))
_EXAMPLE_COMPONENTS = 5
_ESTIMATORS = ("SharpElPCA", "RobustPCA")
# One for each layout of the CUDA kernel.
_COMPARED_SHAPES = ((4000, 500), (200_000, 12))
# Tall enough for the paths of large tables.
_WARMING_SHAPE = (5000, 12)
# Far above float64 rounding, and far below what another pivot or median would change.
_TOLERANCE = 1e-8


class _Finding(NamedTuple):
    text: str
    passed: bool = True


def _show(label: str, text: object) -> None:
    click.echo(f"  {label:<24} {text}")


def _heading(title: str) -> None:
    click.echo(f"\n{title}")


def _run_check(label: str, check: Callable[[], _Finding]) -> bool:
    """Show the outcome of a check. An exception is a finding too, and must not end the report."""
    try:
        finding = check()
    except Exception as error:
        finding = _Finding(f"{type(error).__name__}: {error}", passed=False)
    _show(label, finding.text if finding.passed else f"FAILED: {finding.text}")
    return finding.passed


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _show_versions() -> None:
    click.echo("Versions")
    _show("sharpel-gpu", sharpel_gpu.__version__)
    _show("Python", f"{platform.python_version()} on {platform.platform()}")
    cupy_packages = [package for package in _CUPY_PACKAGES if _version(package)]
    for package in (*_PACKAGES, *(cupy_packages or ["cupy"]), *filter(_version, _CUDA_PACKAGES)):
        _show(package, _version(package) or "not installed")
    if len(cupy_packages) > 1:
        _show("conflict", "CuPy packages overwrite each other. Uninstall all, and install one.")


def _check_cpu() -> _Finding:
    from sharpel_gpu._execution.compiling import jit_is_disabled

    if jit_is_disabled():
        return _Finding("not used, since NUMBA_DISABLE_JIT is set; large fits are slower")
    from sharpel_gpu import kernels
    from sharpel_gpu.kernels.posterior.cuda import PROGRAM as POSTERIOR
    from sharpel_gpu.kernels.tangent.cuda import PROGRAMS as TANGENTS

    for program in (TANGENTS["float32"], POSTERIOR):
        primitive = getattr(kernels, program.portable.__name__)
        if not all(program.is_right(primitive(*case), case) for case in program.cases()):
            return _Finding(f"the {program.name} kernel disagrees with the portable one", False)
    return _Finding("work")


def _cpu_name() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.M):
            return found[1]
    return platform.processor() or platform.machine()


def _describe_cuda() -> _Finding:
    import cupy

    driver, runtime = (
        f"{version // 1000}.{version % 1000 // 10}"
        for version in (cupy.cuda.runtime.driverGetVersion(), cupy.cuda.runtime.runtimeGetVersion())
    )
    major, minor = cupy.cuda.nvrtc.getVersion()
    return _Finding(f"driver API {driver}, runtime {runtime}, NVRTC {major}.{minor}")


def _describe_card(gpu: int) -> _Finding:
    import cupy

    properties = cupy.cuda.runtime.getDeviceProperties(gpu)
    with cupy.cuda.Device(gpu):
        free, total = cupy.cuda.runtime.memGetInfo()
    return _Finding(
        f"{properties['name'].decode()}, sm_{properties['major']}{properties['minor']}, "
        f"{free / 1e9:.1f} of {total / 1e9:.1f} GB free"
    )


def _check_kernel(gpu: int, program: Any) -> _Finding:
    import cupy

    # The report says what the warning would.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        problem = program.problem(cupy.cuda.Device(gpu))
    if problem:
        return _Finding(f"{problem}; the slower portable kernel runs instead", passed=False)
    return _Finding("works")


class _Timed(NamedTuple):
    model: Any
    scores: Any
    fit_seconds: float
    transform_seconds: float


def _timed_fit(estimator: str, data: Any, device: str) -> _Timed:
    """Run twice and time the second, as the first compiles. Host results wait for the GPU."""
    model = getattr(sharpel_gpu, estimator)(2, device=device)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are of the data.
        model.fit(data).transform(data)
        start = time.perf_counter()
        model.fit(data)
        fitted = time.perf_counter()
        return _Timed(model, model.transform(data), fitted - start, time.perf_counter() - fitted)


def _table(shape: tuple[int, int]) -> Any:
    import numpy as np

    random = np.random.default_rng(0)
    signal = random.normal(size=(shape[0], 2)) @ random.normal(size=(2, shape[1]))
    return signal + random.laplace(size=shape)


def _compare_fits(gpu: int, estimator: str, shape: tuple[int, int]) -> _Finding:
    import numpy as np

    data = _table(shape)
    runs = on_cpu, on_gpu = [_timed_fit(estimator, data, each) for each in ("cpu", f"cuda:{gpu}")]
    difference = max(
        np.abs(on_cpu.model.components_ - on_gpu.model.components_).max(),
        np.abs(on_cpu.scores - on_gpu.scores).max() / np.abs(on_cpu.scores).max(),
    )
    cpu, card = (f"{run.fit_seconds:.3f} + {run.transform_seconds:.3f} s" for run in runs)
    own, other = (getattr(run.model, "pivots_", ()) for run in runs)
    same_pivots = np.array_equal(own, other)
    pivots = "" if same_pivots else ", with other pivots"
    return _Finding(
        f"CPU {cpu}, GPU {card}; results differ by {difference:.0e}{pivots}",
        passed=bool(same_pivots and difference <= _TOLERANCE),
    )


def _other_results(device: str) -> dict[str, Any]:
    """Run each other kind of job, which leaves its kernels in CuPy's cache."""
    data = _table(_WARMING_SHAPE)
    model = sharpel_gpu.SharpElPCA(2, device=device).fit(data)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are of the data.
        robust = sharpel_gpu.RobustPCA(2, device=device).fit(data)
    return {
        "RobustPCA": robust.components_,
        "repair": robust.repair(data[:100]),
        "fit_line": sharpel_gpu.fit_line(data, device=device).direction,
        "transform": model.transform(data[:100]),
        "outlier_map": model.outlier_map(data[:100]).orthogonal_distance,
    }


def _compare_other_jobs(gpu: int) -> _Finding:
    import numpy as np

    on_cpu, on_gpu = _other_results("cpu"), _other_results(f"cuda:{gpu}")
    if other := [
        job for job in on_cpu if not np.allclose(on_cpu[job], on_gpu[job], atol=_TOLERANCE)
    ]:
        return _Finding(f"other results than the CPU's: {', '.join(other)}", passed=False)
    return _Finding("same results as the CPU's; their kernels are compiled")


def _check_computing(gpu: int) -> _Finding:
    from sharpel_gpu._execution.devices import gpu_problem

    problem = gpu_problem(gpu)
    return _Finding(problem or "works", passed=not problem)


def _check_gpu(gpu: int) -> list[bool]:
    from sharpel_gpu.kernels import cuda_programs

    _heading(f"cuda:{gpu}")
    described = _run_check("card", functools.partial(_describe_card, gpu))
    if not _run_check("CuPy", functools.partial(_check_computing, gpu)):
        return [False]
    checks: dict[str, Callable[[], _Finding]] = {
        f"{program.name} kernel": functools.partial(_check_kernel, gpu, program)
        for program in cuda_programs()
    }
    checks["times"] = lambda: _Finding("fit + transform of host data, 2 components, second run")
    for estimator, shape in itertools.product(_ESTIMATORS, _COMPARED_SHAPES):
        compare = functools.partial(_compare_fits, gpu, estimator, shape)
        checks[f"{estimator} {_size(shape)}"] = compare
    checks["other jobs"] = functools.partial(_compare_other_jobs, gpu)
    return [described, *(_run_check(label, check) for label, check in checks.items())]


def _cards_of_the_driver() -> list[str]:
    """Describe the cards that nvidia-smi lists, which needs no CuPy, with the extra for each."""
    from sharpel_gpu._execution.gpus import extra_for

    command = ["nvidia-smi", "--query-gpu=name,compute_cap,driver_version", "--format=csv,noheader"]
    try:
        listing = subprocess.run(command, capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [
        f"{name}, sm_{major}{minor}, driver {driver}: "
        f"takes the {extra_for(int(major + minor), int(driver))} extra"
        for name, major, minor, driver in re.findall(r"^(.+), (\d+)\.(\d), (\d+)", listing, re.M)
    ]


def _check_gpus() -> list[bool]:
    from sharpel_gpu._execution.gpus import install_problem

    _heading("GPU")
    if problem := install_problem():
        cards = _cards_of_the_driver()
        for card in cards:
            _show("card", card)
        # Leaving CuPy out, or hiding the cards, is a choice.
        is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
        is_wanted = any(map(_version, _CUPY_PACKAGES)) and not is_hidden
        return [_run_check("none usable", lambda: _Finding(problem, not (cards and is_wanted)))]
    import cupy

    outcomes = [_run_check("CUDA", _describe_cuda)]
    for gpu in range(cupy.cuda.runtime.getDeviceCount()):
        outcomes += _check_gpu(gpu)
    return outcomes


def _size(shape: tuple[int, int]) -> str:
    return f"{shape[0]:,} x {shape[1]:,}"


def _describe_choice(shape: tuple[int, int]) -> _Finding:
    from sharpel_gpu._execution.devices import Job, choose_device, gpu_problem

    gpu, reason, _ = choose_device("auto", Job("sharpel", shape, _EXAMPLE_COMPONENTS))
    if reason == gpu_problem():
        reason = "no GPU is usable; see above"
    return _Finding(f"{'CPU' if gpu is None else f'cuda:{gpu}'}: {reason}")


def _check_choices() -> list[bool]:
    _heading(f"Where --device auto would fit {_EXAMPLE_COMPONENTS} components to rows x columns")
    _show("rule", "a GPU if the data fits, and the CPU would take longer than starting one")
    return [
        _run_check(_size(shape), functools.partial(_describe_choice, shape))
        for shape in _EXAMPLE_SHAPES
    ]


@click.command()
def doctor() -> None:
    """Check the installation, and check and time each GPU against the CPU.

    On a GPU the first run takes a minute or two, and leaves the compiled kernels cached for fits.
    The output is meant for bug reports. The exit status is 1 if a check fails, or if CuPy cannot
    compute on a card. Having no GPU is not a failure.
    """
    from sharpel_gpu._execution.threads import default_thread_count

    _show_versions()
    _heading("CPU")
    _show("model", _cpu_name())
    _show("threads", default_thread_count())
    outcomes = [_run_check("Numba kernels", _check_cpu), *_check_gpus(), *_check_choices()]
    if not all(outcomes):
        click.echo("\nA check failed. If no remedy is given, please report it with this output.")
        raise SystemExit(1)
