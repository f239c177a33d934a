"""`sharpel doctor`: what is installed, where a fit would run, and whether the GPUs compute right.

Heavy imports wait inside the functions, so that `sharpel --help` stays instant.
"""

import functools
import platform
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from typing import Any, NamedTuple

import click

import sharpel_gpu

_PACKAGES = ("numpy", "numba", "scikit-learn", "array-api-compat", "dask", "cuda-toolkit")
_CUPY_PACKAGES = ("cupy", "cupy-cuda11x", "cupy-cuda12x", "cupy-cuda13x")
_EXAMPLE_SHAPES = ((1000, 100), (10_000, 1000), (1_000_000, 100))
# One for each layout of the CUDA kernel.
_COMPARED_SHAPES = ((4000, 500), (200_000, 12))
# Far above float64 rounding, and far below what another pivot or median would change.
_TOLERANCE = 1e-8


class _Finding(NamedTuple):
    text: str
    passed: bool = True


def _show(label: str, text: object) -> None:
    click.echo(f"  {label:<23} {text}")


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
    for package in (*_PACKAGES, *(cupy_packages or ["cupy"])):
        _show(package, _version(package) or "not installed")
    if len(cupy_packages) > 1:
        _show("conflict", "CuPy packages overwrite each other. Uninstall all, and install one.")


def _check_cpu() -> _Finding:
    import numpy as np

    from sharpel_gpu.kernels.tangent import cpu, cuda, portable

    case = cuda.exact_case(5, 6, 200, np.float32)
    if np.array_equal(cpu.tangents(*case), portable.tangents(*case)):
        return _Finding("works")
    return _Finding("disagrees with the portable one", passed=False)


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


def _timed_fit(data: Any, device: str) -> tuple[Any, float]:
    """Fit twice and time the second, as the first compiles. Host results wait for the GPU."""
    model = sharpel_gpu.SharpElPCA(2, device=device).fit(data)
    start = time.perf_counter()
    model.fit(data)
    return model, time.perf_counter() - start


def _compare_fits(gpu: int, shape: tuple[int, int]) -> _Finding:
    import numpy as np

    random = np.random.default_rng(0)
    signal = random.normal(size=(shape[0], 2)) @ random.normal(size=(2, shape[1]))
    data = signal + random.laplace(size=shape)
    on_cpu, cpu_seconds = _timed_fit(data, "cpu")
    on_gpu, gpu_seconds = _timed_fit(data, f"cuda:{gpu}")
    difference = np.abs(on_cpu.components_ - on_gpu.components_).max()
    same_pivots = np.array_equal(on_cpu.pivots_, on_gpu.pivots_)
    return _Finding(
        f"{'same' if same_pivots else 'other'} pivots, components differ by {difference:.0e}; "
        f"CPU {cpu_seconds:.3f} s, GPU {gpu_seconds:.3f} s",
        passed=bool(same_pivots and difference <= _TOLERANCE),
    )


def _check_gpus() -> list[bool]:
    from sharpel_gpu._execution.devices import gpu_problem
    from sharpel_gpu.kernels import cuda_programs

    _heading("GPU")
    if problem := gpu_problem():
        _show("none usable", problem)
        return []
    import cupy

    outcomes = [_run_check("CUDA", _describe_cuda)]
    for gpu in range(cupy.cuda.runtime.getDeviceCount()):
        _heading(f"cuda:{gpu}")
        checks = {"card": functools.partial(_describe_card, gpu)}
        for program in cuda_programs():
            checks[f"{program.name} kernel"] = functools.partial(_check_kernel, gpu, program)
        for shape in _COMPARED_SHAPES:
            checks[f"fit {_size(shape)}"] = functools.partial(_compare_fits, gpu, shape)
        outcomes += [_run_check(label, check) for label, check in checks.items()]
    return outcomes


def _size(shape: tuple[int, int]) -> str:
    return f"{shape[0]:,} x {shape[1]:,}"


def _describe_choice(shape: tuple[int, int]) -> _Finding:
    from sharpel_gpu._execution.devices import choose_device, gpu_problem

    gpu, reason = choose_device("auto", shape)
    if reason == gpu_problem():
        reason = "no GPU is usable; see above"
    return _Finding(f"{'CPU' if gpu is None else f'cuda:{gpu}'}: {reason}")


def _check_choices() -> list[bool]:
    from sharpel_gpu._execution.devices import AUTO_GPU_WORK

    _heading("Where --device auto would fit rows x columns")
    _show("rule", f"a GPU from rows x columns^2 = {AUTO_GPU_WORK:,}, if the data fits in it")
    return [
        _run_check(_size(shape), functools.partial(_describe_choice, shape))
        for shape in _EXAMPLE_SHAPES
    ]


@click.command()
def doctor() -> None:
    """Check the installation, and each GPU against the CPU.

    The output is meant for bug reports. The exit status is 1 if a check fails; having no GPU is
    not a failure.
    """
    from sharpel_gpu._execution.threads import default_thread_count

    _show_versions()
    _heading("CPU")
    _show("threads", default_thread_count())
    outcomes = [_run_check("Numba kernel", _check_cpu), *_check_gpus(), *_check_choices()]
    if not all(outcomes):
        click.echo("\nA check failed. Please report it with this output.")
        raise SystemExit(1)
