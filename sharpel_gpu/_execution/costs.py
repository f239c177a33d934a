"""Rough estimates of what a job takes: time on the CPU, and time to start and memory on a GPU."""

import math
from typing import NamedTuple

from sharpel_gpu._execution import batches

#: To import CuPy, start CUDA and load cached kernels.
START_SECONDS = 1.0
# To copy a value to the card from pageable memory.
_COPY_SECONDS = 2e-9

# One core's time for a line, for each row and pair of columns.
_PAIR_SECONDS = 0.3e-9
# The share of a job that more threads do not shorten.
_SERIAL_SHARE = 0.1


class Job(NamedTuple):
    """What a call is about to do, as far as its time and memory depend on it."""

    #: Fits: "line", "sharpel", "robust". Row maps: "transform" (L1 scores), "cells" (the robust
    #: judgement of each cell), "product" (a few matrix products). And "median".
    kind: str
    shape: tuple[int, ...]
    n_components: int = 1
    refine: str | None = None
    impute: bool = False


class _Cost(NamedTuple):
    lines: int  # Searches for a line, for each component.
    value_seconds: float  # One core's other time, for each value and component.
    compile_seconds: float  # With nothing in CuPy's cache.
    table_bytes: int  # On the card, for each value of the table,
    block_bytes: int  # and for each value of the block that is being worked on.


# The bytes are those of `python -m benchmarks.gpu_memory`, rounded up.
_COSTS = {
    "line": _Cost(1, 30e-9, 30, 28, 24),
    "sharpel": _Cost(1, 30e-9, 40, 36, 24),
    "robust": _Cost(1, 100e-9, 40, 40, 40),
    "transform": _Cost(0, 40e-9, 10, 16, 0),
    "cells": _Cost(0, 20e-9, 10, 40, 40),
    "product": _Cost(0, 0.2e-9, 0, 16, 0),
    "median": _Cost(0, 20e-9, 0, 32, 0),
}
# What an option adds to a fit.
_OPTION_COSTS = {
    "l1": _Cost(0, 300e-9, 0, 8, 0),
    "trim": _Cost(0, 50e-9, 0, 0, 12),
    "impute": _Cost(3, 300e-9, 0, 40, 40),
}


def _cost(job: Job) -> _Cost:
    options = (job.refine, "impute" if job.impute else None)
    parts = [_COSTS[job.kind], *(_OPTION_COSTS[option] for option in options if option)]
    return _Cost(*map(sum, zip(*parts, strict=True)))


def cpu_seconds(job: Job, threads: int) -> float:
    """Estimate the time on the CPU, within a factor of a few."""
    cost = _cost(job)
    each = cost.lines * job.shape[-1] * _PAIR_SECONDS + cost.value_seconds
    one_core = math.prod(job.shape) * job.n_components * each
    return one_core * (_SERIAL_SHARE + (1 - _SERIAL_SHARE) / threads)


def start_seconds(job: Job) -> float:
    """Estimate the time until a GPU with cached kernels has host data, and can begin."""
    return START_SECONDS + math.prod(job.shape) * _COPY_SECONDS


def compile_seconds(job: Job) -> float:
    """Estimate the time to compile the kernels of a job; zero if it is too short to mention."""
    return _cost(job).compile_seconds


def bytes_needed(job: Job) -> int:
    """Estimate the least device memory that the job takes at its peak, with its input."""
    cost = _cost(job)
    # A row's scores and distances count as further columns.
    values = math.prod(job.shape[:-1]) * (job.shape[-1] + job.n_components + 2)
    return cost.table_bytes * values + cost.block_bytes * min(values, batches.DEVICE_BLOCK_ELEMENTS)
