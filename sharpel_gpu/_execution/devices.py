"""Decide where a call computes, and set that place up."""

import functools
import logging
import re
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeVar

import array_api_compat
import numpy as np

from sharpel_gpu._execution import costs, gpus
from sharpel_gpu._execution.batches import free_device_bytes
from sharpel_gpu._execution.compiling import compiling
from sharpel_gpu._execution.costs import Job
from sharpel_gpu._execution.gpus import gpu_problem
from sharpel_gpu._execution.threads import default_thread_count, using_threads
from sharpel_gpu._support.arrays import (
    Array,
    all_to_numpy,
    cuda_tensor_gpu,
    to_numpy,
    upload,
)

#: A private value of `device`: compute where the data is, however large it is.
IN_PLACE = "in place"

_LEAST_BYTES_FOR_DASK = 10**8

Result = TypeVar("Result")

# For news that must not stop a program which turns warnings into errors. Unless the program sets
# up logging, Python prints it to stderr.
_log = logging.getLogger("sharpel_gpu")


class Placement(NamedTuple):
    """The user's options for where to compute."""

    device: str = "auto"
    n_threads: int | None = None


class Choice(NamedTuple):
    """Where host data would be computed: a GPU's number, or None for the CPU."""

    gpu: int | None
    reason: str
    is_notable: bool = False  #: Whether the user would want to hear of it.


def check_device(device: object) -> None:
    """Refuse anything but "auto", "cpu", "cuda" and "cuda:N"."""
    if not (isinstance(device, str) and re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", device)):
        raise ValueError(f'device must be "auto", "cpu", "cuda" or "cuda:N", not {device!r}.')


def _free_bytes(gpu: int) -> int:
    import cupy

    with cupy.cuda.Device(gpu):
        return free_device_bytes()


def requested_gpu(device: str) -> int:
    """Return the number of the GPU that "cuda" or "cuda:N" means, or raise why it is unusable."""
    gpu = None if device == "cuda" else int(device.removeprefix("cuda:"))
    if problem := gpu_problem(gpu):
        raise RuntimeError(f'device="{device}" needs a GPU, but {problem} Or use device="cpu".')
    return gpus.current_gpu() if gpu is None else gpu


def has_gpu(device: str) -> bool:
    """Say whether "cuda" or "cuda:N" can be used."""
    try:
        requested_gpu(device)
    except RuntimeError:
        return False
    return True


def choose_device(device: str, job: Job, n_threads: int | None = None) -> Choice:
    """Say where a job on host data is computed, and why."""
    check_device(device)
    if device == "cpu":
        return Choice(None, "the CPU was asked for")
    if device != "auto":
        return Choice(requested_gpu(device), "a GPU was asked for")
    seconds = costs.cpu_seconds(job, n_threads or default_thread_count())
    start = costs.start_seconds(job, is_running=gpus.is_running())
    if seconds < start:
        return Choice(None, "the job is too small to pay for the copy to a GPU")
    if problem := gpus.install_problem():
        return Choice(None, problem)
    gpu = gpus.current_gpu()
    # Before the GPU is tried, since that compiles too.
    if seconds < start + _compile_seconds(job, gpu):
        reason = f"compiling for GPU {gpu} would take longer; `sharpel doctor` does that once"
        return Choice(None, reason, is_notable=True)
    if problem := gpu_problem(gpu):
        return Choice(None, problem)
    if costs.bytes_needed(job) > _free_bytes(gpu):
        reason = f"the data does not fit in the free memory of GPU {gpu}"
        return Choice(None, reason, is_notable=True)
    return Choice(gpu, "the job is large enough to pay for the copy")


def _compile_seconds(job: Job, gpu: int) -> float:
    return 0.0 if gpus.is_compiled(gpu, job.kind) else costs.compile_seconds(job)


@functools.cache
def _tell_once(news: str) -> None:
    _log.warning(news)


def beside(array: Array) -> AbstractContextManager[Any]:
    """Make the device of `array` current: CuPy creates new arrays there, whatever it is told."""
    return array.device if array_api_compat.is_cupy_array(array) else nullcontext()


def _is_torch(array: Array, *, on_cpu: bool) -> bool:
    return bool(array_api_compat.is_torch_array(array) and (array.device.type == "cpu") == on_cpu)


def _host_view(data: Array) -> Array:
    """View a CPU tensor or a JAX array as a NumPy array, which has the compiled kernels.

    By default JAX lacks int64, on which exact medians rest, and it compiles for each new shape.
    """
    is_jax = array_api_compat.is_jax_array(data)
    return to_numpy(data) if is_jax or _is_torch(data, on_cpu=True) else data


def _card_view(data: Array) -> Array:
    """View a CUDA tensor as a CuPy array, which has the CUDA kernels, if CuPy works there."""
    if (gpu := cuda_tensor_gpu(data)) is None or gpu_problem(gpu):
        return data
    import cupy

    with cupy.cuda.Device(gpu):
        return cupy.from_dlpack(data.detach())


def _destination(data: Array, job: Job, placement: Placement) -> int | None:
    """Return the GPU that `data` computes on as a CuPy array, or None to leave it as it is."""
    device = placement.device
    own = data.device.id if array_api_compat.is_cupy_array(data) else None
    on_card = own is not None or _is_torch(data, on_cpu=False)
    if device == IN_PLACE or (device == "cuda" and on_card):
        return own
    if device == "auto" and not array_api_compat.is_numpy_array(data):
        return own
    choice = choose_device(device, job, placement.n_threads)
    if choice.is_notable:
        _tell_once(f"Computing on the CPU: {choice.reason}.")
    return choice.gpu


def _run(work: Callable[[Array], Result], data: Array, job: Job, n_threads: int | None) -> Result:
    # Other libraries have threads of their own, and a GPU's current stream belongs to one thread.
    is_numpy = array_api_compat.is_numpy_array(data)
    threads = (n_threads or default_thread_count()) if is_numpy else 1
    # Ratios may overflow where their weight is nothing; the core checks what matters.
    with (
        using_threads(threads),
        compiling(is_wanted=not costs.is_small(job)),
        np.errstate(all="ignore"),
    ):
        return work(data)


def _amount(size: int) -> str:
    scale, unit = (1e9, "GB") if size >= 1e9 else (1e6, "MB") if size >= 1e6 else (1e3, "kB")
    return f"{size / scale:,.1f} {unit}"


def _shortage(job: Job, gpu: int, free: int) -> MemoryError:
    size, needed = " × ".join(f"{extent:,}" for extent in job.shape), costs.bytes_needed(job)
    if needed > free:
        cause = f"{size} values need about {_amount(needed)} on GPU {gpu}, which has"
    else:
        cause = f"GPU {gpu} ran out of memory on {size} values, although at the start it had"
    # Chunks help only a table that is large in itself, and whose job Dask can do.
    chunks_help = needed > _LEAST_BYTES_FOR_DASK and job.kind != "median" and job.refine != "l1"
    dask = ", or pass a Dask array, which is worked on chunk by chunk" if chunks_help else ""
    return MemoryError(f'{cause} {_amount(free)} free. Free some, or use device="cpu"{dask}.')


def _run_on_gpu(work: Callable[[Array], Result], data: Array, job: Job, gpu: int) -> Result:
    """Call `work` on a GPU. Every way to run out of its memory ends as a MemoryError."""
    import cupy

    with cupy.cuda.Device(gpu):
        free = free_device_bytes()
        is_there = array_api_compat.is_cupy_array(data) and data.device.id == gpu
        if not is_there and costs.bytes_needed(job) > free:
            raise _shortage(job, gpu, free)
        if _compile_seconds(job, gpu):
            _tell_once(f"Compiling kernels for GPU {gpu}. That can take a minute; they are cached.")
        try:
            if is_there:
                result = _run(work, data, job, 1)
            else:
                result = all_to_numpy(_run(work, upload(to_numpy(data)), job, 1))
                _release_pool(gpu)  # Other libraries cannot use what CuPy keeps for later.
        except Exception as error:
            if not gpus.is_out_of_memory(error):
                raise
            raise _shortage(job, gpu, free) from error
    gpus.note_compiled(gpu, job.kind)
    return result


def _release_pool(gpu: int) -> None:
    import cupy

    with cupy.cuda.Device(gpu):
        cupy.get_default_memory_pool().free_all_blocks()


def compute(work: Callable[[Array], Result], data: Array, job: Job, placement: Placement) -> Result:
    """Call `work` with `data` on the device that computes. It must be safe to call again."""
    data = _host_view(data)
    if placement.device != "cpu":
        data = _card_view(data)
    elif array_api_compat.is_cupy_array(data) or _is_torch(data, on_cpu=False):
        data = to_numpy(data)
    if (gpu := _destination(data, job, placement)) is not None:
        try:
            return _run_on_gpu(work, data, job, gpu)
        except MemoryError:
            if placement.device != "auto" or not array_api_compat.is_numpy_array(data):
                raise
        # Outside the handler, whose traceback keeps the arrays on the card alive.
        _release_pool(gpu)
        warnings.warn(
            f'GPU {gpu} ran out of memory, so the work starts again on the CPU. device="cpu" '
            "goes there at once.",
            RuntimeWarning,
            stacklevel=2,
        )
    return _run(work, data, job, placement.n_threads)
