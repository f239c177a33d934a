"""Whether a GPU can compute, what to do if not, and whether its kernels are compiled yet."""

import contextlib
import functools
import os
import re
import sys
from pathlib import Path

import sharpel_gpu

_EXTRAS = (
    "the cuda12 extra of sharpel-gpu (driver 525 or newer), or cuda13 (driver 580 or newer, and "
    "compute capability 7.5 or more: no V100, P100 or GTX 10xx)"
)
# The libraries of CUDA allocate outside CuPy's pool, and have errors of their own for it.
_OUT_OF_MEMORY = re.compile("_ALLOC_FAILED|cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY")


def is_out_of_memory(error: Exception) -> bool:
    """Say whether an error of CuPy means that the card is full."""
    return isinstance(error, MemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))


def extra_for(capability: int, driver: int) -> str:
    """Name the extra for a compute capability, such as 75, and a driver's major version."""
    return "cuda13" if capability >= 75 and driver >= 580 else "cuda12"


def _first_line(error: Exception) -> str:
    lines = (line.strip(" =") for line in str(error).splitlines())
    return next(filter(None, lines), type(error).__name__).rstrip(".")


@functools.cache
def install_problem() -> str | None:
    """Say why CuPy sees no GPU at all, and what to do; None if it sees one."""
    try:
        import cupy
    except Exception as error:  # A broken install can raise anything.
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return f"CuPy is not installed. Install {_EXTRAS}."
        return f"CuPy fails to import ({_first_line(error)}). Uninstall it, and install {_EXTRAS}."
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        count, cause = 0, f" ({_first_line(error)})"
    else:
        cause = ""
    if count == 0:
        return (
            f"CUDA finds no GPU{cause}. Check the NVIDIA driver with nvidia-smi, and "
            "CUDA_VISIBLE_DEVICES; start a container with --gpus all."
        )
    return None


def is_running() -> bool:
    """Say whether CuPy is loaded and this thread has a CUDA context. Asking starts neither."""
    with contextlib.suppress(Exception):  # The driver raises until it is initialised.
        return bool(sys.modules["cupy"].cuda.driver.ctxGetCurrent())
    return False


def current_gpu() -> int:
    """Return the number of this thread's current GPU."""
    import cupy

    return int(cupy.cuda.runtime.getDevice())


@functools.cache
def capability(gpu: int) -> int:
    """Return the compute capability of a GPU, such as 75 for 7.5."""
    import cupy

    properties = cupy.cuda.runtime.getDeviceProperties(gpu)
    return int(10 * properties["major"] + properties["minor"])


@functools.cache  # Only success is remembered: a card that is busy now may be free later.
def _probe(gpu: int) -> None:
    """Use the compiler, cuBLAS and cuSOLVER as a fit will, before it has filled the card."""
    import cupy

    with cupy.cuda.Device(gpu):
        probe = cupy.eye(2) + 1
        cupy.linalg.qr(probe @ probe)[1].get()


def _age_problem(gpu: int) -> str | None:
    import cupy

    own, least = capability(gpu), min(cupy.cuda.nvrtc.getSupportedArchs())
    if own >= least:
        return None
    version = cupy.cuda.nvrtc.getVersion()[0]
    remedy = "Uninstall CuPy, and install the cuda12 extra of sharpel-gpu."
    return (
        f"GPU {gpu} has compute capability {own / 10}, and the compiler of CUDA {version} starts "
        f"at {least / 10}. {remedy if version > 12 else 'It needs a newer card.'}"
    )


def gpu_problem(gpu: int | None = None) -> str | None:
    """Say why a GPU, by default the current one, cannot be used and what to do; None if it can."""
    if problem := install_problem():
        return problem
    import cupy

    count = cupy.cuda.runtime.getDeviceCount()
    gpu = current_gpu() if gpu is None else gpu
    if gpu >= count:
        return f"GPU {gpu} does not exist. Use cuda:0 to cuda:{count - 1}."
    try:
        if problem := _age_problem(gpu):
            return problem
        _probe(gpu)
    except Exception as error:
        return (
            f"CuPy cannot compute on GPU {gpu} ({_first_line(error)}). If it is full or busy, pick "
            f"another with CUDA_VISIBLE_DEVICES; otherwise install {_EXTRAS}."
        )
    return None


_compiled_here: set[Path] = set()


@functools.cache
def _build(gpu: int) -> str:
    """Name what compiled kernels depend on."""
    import cupy

    major, minor = cupy.cuda.nvrtc.getVersion()
    versions = f"{sharpel_gpu.__version__}-cupy-{cupy.__version__}-nvrtc-{major}.{minor}"
    return f"sharpel-{versions}-sm_{capability(gpu)}"


def _marker(gpu: int, kind: str) -> Path:
    """Return the empty file that stands for a job's kernels. It goes when CuPy's cache does."""
    folder = os.environ.get("CUPY_CACHE_DIR") or "~/.cupy/kernel_cache"
    return Path(os.path.expanduser(folder), f"{_build(gpu)}-{kind}")  # noqa: PTH111, never raises


def _has_disk_cache() -> bool:
    return os.environ.get("CUPY_CACHE_IN_MEMORY", "0") in ("", "0")


def is_compiled(gpu: int, kind: str) -> bool:
    """Say whether a job of this kind has run on such a card, which left its kernels cached."""
    with contextlib.suppress(Exception):  # `gpu_problem` tells of a missing compiler.
        marker = _marker(gpu, kind)
        return marker in _compiled_here or (_has_disk_cache() and marker.exists())
    return False


def note_compiled(gpu: int, kind: str) -> None:
    """Record that a job of this kind has run."""
    if (marker := _marker(gpu, kind)) not in _compiled_here:
        _compiled_here.add(marker)
        if _has_disk_cache():
            with contextlib.suppress(OSError):  # Then the next process counts on compiling.
                marker.touch()
