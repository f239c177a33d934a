"""Decide where a call computes, and set that place up."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import array_api_compat
import numpy as np

from sharpel_gpu._execution.batches import free_device_bytes
from sharpel_gpu._execution.threads import default_thread_count, using_threads
from sharpel_gpu._support.arrays import Array, to_numpy, upload

#: The least n·m² for which "auto" takes a GPU. Below it a CPU needs well under a second for a
#: line, which leaves too little to gain for importing CuPy, starting CUDA and copying.
AUTO_GPU_WORK = 5 * 10**9

#: A private value of `device`: compute where the data is, however large it is.
IN_PLACE = "in place"

# The input, the centred table, two residuals during deflation, and room for batches.
_TABLE_COPIES = 5


Result = TypeVar("Result")


class Placement(NamedTuple):
    """The user's options for where to compute."""

    device: str = "auto"
    n_threads: int | None = None


class Job(NamedTuple):
    """What a call is about to do, as far as its time and memory depend on it."""

    #: Fits: "line", "sharpel", "robust". Row maps: "transform" (L1 scores), "cells" (the robust
    #: judgement of each cell), "product" (a few matrix products). And "median".
    kind: str
    shape: tuple[int, ...]
    n_components: int = 1
    refine: str | None = None
    impute: bool = False


class Choice(NamedTuple):
    """Where host data would be computed: a GPU's number, or None for the CPU."""

    gpu: int | None
    reason: str


def check_device(device: object) -> None:
    """Refuse anything but "auto", "cpu", "cuda" and "cuda:N"."""
    if not (isinstance(device, str) and re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", device)):
        raise ValueError(f'device must be "auto", "cpu", "cuda" or "cuda:N", not {device!r}.')


def _first_line(error: Exception) -> str:
    lines = (line.strip(" =") for line in str(error).splitlines())
    return next(filter(None, lines), type(error).__name__).rstrip(".")


_EXTRAS = "the cuda13 extra of sharpel-gpu (driver 580 or newer) or cuda12 (525 or newer)"


@functools.cache
def _install_problem() -> str | None:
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


@functools.cache  # Only success is remembered: a card that is busy now may be free later.
def _probe(gpu: int) -> None:
    """Use the compiler, cuBLAS and cuSOLVER as a fit will, before it has filled the card."""
    import cupy

    with cupy.cuda.Device(gpu):
        probe = cupy.eye(2) + 1
        cupy.linalg.qr(probe @ probe)[1].get()


def gpu_problem(gpu: int | None = None) -> str | None:
    """Say why a GPU, by default the current one, cannot be used and what to do; None if it can."""
    if problem := _install_problem():
        return problem
    import cupy

    count = cupy.cuda.runtime.getDeviceCount()
    gpu = cupy.cuda.runtime.getDevice() if gpu is None else gpu
    if gpu >= count:
        return f"GPU {gpu} does not exist. Use cuda:0 to cuda:{count - 1}."
    try:
        _probe(gpu)
    except Exception as error:
        return (
            f"CuPy cannot compute on GPU {gpu} ({_first_line(error)}). If it is full or busy, pick "
            f"another with CUDA_VISIBLE_DEVICES; otherwise install {_EXTRAS}."
        )
    return None


def bytes_needed(shape: tuple[int, ...]) -> int:
    """Estimate the device memory that a fit of a table of this shape takes at its peak."""
    return _TABLE_COPIES * 8 * math.prod(shape)


def _shortage(shape: tuple[int, ...], gpu: int, free: int) -> str:
    size = " × ".join(f"{extent:,}" for extent in shape)
    return (
        f"{size} values need about {bytes_needed(shape) / 1e9:.2f} GB on GPU {gpu}, which has "
        f'{free / 1e9:.2f} GB free. Free some, use device="cpu", or pass a Dask array, which is '
        "worked on chunk by chunk."
    )


def _free_bytes(gpu: int) -> int:
    import cupy

    with cupy.cuda.Device(gpu):
        return free_device_bytes()


def _requested_gpu(device: str) -> int:
    gpu = None if device == "cuda" else int(device.removeprefix("cuda:"))
    if problem := gpu_problem(gpu):
        raise RuntimeError(f'device="{device}" needs a GPU, but {problem} Or use device="cpu".')
    import cupy

    return int(cupy.cuda.runtime.getDevice()) if gpu is None else gpu


def has_gpu(device: str) -> bool:
    """Say whether "cuda" or "cuda:N" can be used."""
    try:
        _requested_gpu(device)
    except RuntimeError:
        return False
    return True


def choose_device(device: str, shape: tuple[int, ...]) -> Choice:
    """Say where host data of shape (n, m) is computed, and why."""
    check_device(device)
    if device == "cpu":
        return Choice(None, "the CPU was asked for")
    if device != "auto":
        return Choice(_requested_gpu(device), "a GPU was asked for")
    if shape[0] * shape[1] ** 2 < AUTO_GPU_WORK:
        return Choice(None, "the job is too small to pay for the copy to a GPU")
    if problem := gpu_problem():
        return Choice(None, problem)
    gpu = _requested_gpu("cuda")
    if bytes_needed(shape) > _free_bytes(gpu):
        return Choice(None, f"the data does not fit in the free memory of GPU {gpu}")
    return Choice(gpu, "the job is large enough to pay for the copy")


def beside(array: Array) -> AbstractContextManager[Any]:
    """Make the device of `array` current: CuPy creates new arrays there, whatever it is told."""
    return array.device if array_api_compat.is_cupy_array(array) else nullcontext()


def _is_torch(array: Array, *, on_cpu: bool) -> bool:
    return bool(array_api_compat.is_torch_array(array) and (array.device.type == "cpu") == on_cpu)


def _host_view(data: Array) -> Array:
    """View a CPU tensor as a NumPy array, which has the compiled kernel."""
    return to_numpy(data) if _is_torch(data, on_cpu=True) else data


def _placed(data: Array, device: str) -> Array:
    data = _host_view(data)
    if device == IN_PLACE:
        return data
    if array_api_compat.is_cupy_array(data) or _is_torch(data, on_cpu=False):
        if device == "cpu":
            return to_numpy(data)
        if device in ("auto", "cuda"):
            return data
        if array_api_compat.is_cupy_array(data) and data.device.id == _requested_gpu(device):
            return data
    elif device == "auto" and not array_api_compat.is_numpy_array(data):
        return data
    gpu = choose_device(device, data.shape).gpu
    if gpu is None:
        return data
    import cupy

    if bytes_needed(data.shape) > (free := _free_bytes(gpu)):
        raise MemoryError(_shortage(data.shape, gpu, free))
    with cupy.cuda.Device(gpu):
        return upload(to_numpy(data))


@contextmanager
def _computing(data: Array, device: str, n_threads: int | None) -> Iterator[Array]:
    """Yield `data` on the device that computes, with that device current and its threads ready."""
    data = _placed(data, device)
    on_gpu = array_api_compat.is_cupy_array(data)
    # Other libraries have threads of their own, and a GPU's current stream belongs to one thread.
    is_numpy = array_api_compat.is_numpy_array(data)
    threads = (n_threads or default_thread_count()) if is_numpy else 1
    # Ratios may overflow where their weight is nothing; the core checks what matters.
    with beside(data), using_threads(threads), np.errstate(all="ignore"):
        free = free_device_bytes() if on_gpu else 0
        try:
            yield data
        except MemoryError as error:
            if on_gpu:
                raise MemoryError(_shortage(data.shape, data.device.id, free)) from error
            raise


def compute(work: Callable[[Array], Result], data: Array, job: Job, placement: Placement) -> Result:
    """Call `work` with `data` on the device that computes. It must be safe to call again."""
    with _computing(data, *placement) as placed:
        return work(placed)
