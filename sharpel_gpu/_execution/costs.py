"""Rough estimates of what a job takes: time on the CPU, and time to start and memory on a GPU."""

import math
from typing import NamedTuple

from sharpel_gpu._execution import batches

#: To import CuPy, start CUDA and load cached kernels.
START_SECONDS = 1.0
# An allowance for the launches and waits of a job of any size, of which a fit has thousands.
_LAUNCH_SECONDS = 0.1
# To copy a value to the card from pageable memory.
_COPY_SECONDS = 2e-9

# One core's time for a line, for each row and pair of columns.
_PAIR_SECONDS = 0.3e-9
# However few its rows, a pair costs as much as so many.
_LEAST_PAIR_ROWS = 30
# The share of a job that more threads do not shorten.
_SERIAL_SHARE = 0.1
# No sample of a robust fit has more.
_SAMPLE_ROWS = 2048
# NumPy alone does a job within both limits sooner than Numba loads, let alone compiles.
_SMALL_VALUES, _SMALL_SECONDS = 2**14, 5e-3


class Job(NamedTuple):
    """What a call is about to do, as far as its time and memory depend on it."""

    #: Fits: "line", "sharpel", "robust". Row maps: "transform" (L1 scores), "cells" (the robust
    #: judgement of each cell), "product" (a few matrix products). And "median".
    kind: str
    shape: tuple[int, ...]
    n_components: int = 1  #: For a row map, the columns of its result.
    refine: str | None = None
    impute: bool = False
    training_rows: int = 0  #: For a row map, those of the model.


class _Cost(NamedTuple):
    # One core's time:
    lines: int = 0  # searches for a line, for each component
    score_seconds: float = 0.0  # for each value and component
    value_seconds: float = 0.0  # for each value
    sample_seconds: float = 0.0  # for each value of a robust fit's sample
    # With nothing in CuPy's cache:
    compile_seconds: float = 0.0
    # On the card, from `python -m benchmarks.gpu_memory` and rounded up. For each value
    table_bytes: int = 0  # of the table,
    block_bytes: int = 0  # of the block that is being worked on,
    sample_bytes: int = 0  # and of the sample that a robust pattern is learned from.


_COSTS = {
    "line": _Cost(1, 30e-9, compile_seconds=30, table_bytes=28, block_bytes=24),
    "sharpel": _Cost(1, 30e-9, compile_seconds=40, table_bytes=36, block_bytes=24),
    "robust": _Cost(
        0, 5e-9, 40e-9, 400e-9, compile_seconds=40, table_bytes=36, block_bytes=52, sample_bytes=96
    ),
    "transform": _Cost(score_seconds=40e-9, compile_seconds=10, table_bytes=16),
    "cells": _Cost(value_seconds=100e-9, compile_seconds=10, table_bytes=16),
    "product": _Cost(score_seconds=0.2e-9, table_bytes=16),
    "median": _Cost(value_seconds=20e-9, table_bytes=32),
}
# What an option adds to a fit.
_OPTION_COSTS = {
    "l1": _Cost(score_seconds=300e-9, table_bytes=8),
    "trim": _Cost(score_seconds=50e-9, block_bytes=12),
    "impute": _Cost(0, 20e-9, 150e-9, table_bytes=8, block_bytes=28, sample_bytes=96),
}


def _cost(job: Job) -> _Cost:
    options = (job.refine, "impute" if job.impute else None)
    parts = [_COSTS[job.kind], *(_OPTION_COSTS[option] for option in options if option)]
    return _Cost(*map(sum, zip(*parts, strict=True)))


def cpu_seconds(job: Job, threads: int) -> float:
    """Estimate the time on the CPU, within a factor of a few."""
    cost, (n_rows, n_columns) = _cost(job), (math.prod(job.shape[:-1]), job.shape[-1])
    lines = cost.lines * max(n_rows, _LEAST_PAIR_ROWS) * n_columns**2 * _PAIR_SECONDS
    values = n_rows * n_columns * (job.n_components * cost.score_seconds + cost.value_seconds)
    sample = min(n_rows, _SAMPLE_ROWS) * n_columns * cost.sample_seconds
    one_core = job.n_components * lines + values + sample
    return one_core * (_SERIAL_SHARE + (1 - _SERIAL_SHARE) / threads)


def is_small(job: Job) -> bool:
    """Say whether a job on the CPU should compile nothing.

    A large table's model has paid for compiling, and may be asked about one row after another.
    """
    rows = max(math.prod(job.shape[:-1]), job.training_rows)
    if rows * job.shape[-1] > _SMALL_VALUES:
        return False
    whole = job._replace(shape=(rows, job.shape[-1]))
    # A robust fit has the most to compile, and gains the least by it on so few values.
    return job.kind == "robust" or cpu_seconds(whole, 1) <= _SMALL_SECONDS


def start_seconds(job: Job, *, is_running: bool) -> float:
    """Estimate what a GPU with cached kernels spends on host data, beside the work itself."""
    copying = math.prod(job.shape) * _COPY_SECONDS
    return (0.0 if is_running else START_SECONDS) + _LAUNCH_SECONDS + copying


def compile_seconds(job: Job) -> float:
    """Estimate the time to compile the kernels of a job; zero if it is too short to mention."""
    return _cost(job).compile_seconds


def bytes_needed(job: Job) -> int:
    """Estimate the least device memory that the job takes at its peak, with its input."""
    cost, n_rows = _cost(job), math.prod(job.shape[:-1])
    # A row's scores and distances count as further columns.
    width = job.shape[-1] + job.n_components + 2
    return (
        cost.table_bytes * n_rows * width
        + cost.block_bytes * min(n_rows * width, batches.DEVICE_BLOCK_ELEMENTS)
        + cost.sample_bytes * min(n_rows, _SAMPLE_ROWS) * width
    )
