"""Timing, and a look inside a fit."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest import mock

import numba
import numpy as np

from sharpel_gpu import kernels
from sharpel_gpu._execution import threads
from sharpel_gpu.core.sharpel import line
from sharpel_gpu.kernels import simd

RESULTS = Path(__file__).parent / "results"


def hardware() -> str:
    """Name the CPU, the threads in use and the main libraries."""
    import llvmlite.binding as llvm

    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (entry.split(":")[1].strip() for entry in lines if entry.startswith("model name"))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "scikit-learn"))
    return (
        f"{next(names, platform.processor())} ({llvm.get_host_cpu_name()}), "
        f"{threads.default_thread_count()} of {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {libraries}"
    )


def load_kernels() -> None:
    """Compile or load the CPU kernel in both precisions, so that no timing includes that."""
    for dtype in (np.float32, np.float64):
        kernels.tangents(np.ones((1, 8), dtype), np.array([0]), np.ones((1, 1)))


def _once(call: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    result = call()
    return result, time.perf_counter() - started


def timed(call: Callable[[], Any], patience: float = 3.0) -> tuple[Any, float]:
    """Return a call's result, and its median time over three warm runs or `patience` seconds.

    A call that takes longer than that is timed once, since warming up no longer matters to it.
    """
    result, first = _once(call)
    return result, first if first > patience else in_turn([call], patience)[0]


def in_turn(calls: Sequence[Callable[[], Any]], patience: float = 3.0) -> list[float]:
    """Return the median times of calls that take turns, so that a busy spell slows all alike."""
    rounds: list[list[float]] = []
    while len(rounds) < 3 or sum(map(sum, rounds)) < patience:
        rounds.append([_once(call)[1] for call in calls])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


@dataclass
class Work:
    """What one fit did."""

    elements: int = 0
    pivots_sorted: int = 0
    kernel_seconds: float = 0.0  # during which at least one thread was in the kernel
    seconds: float = 0.0


def inspected(call: Callable[[], Any]) -> Work:
    """Run a fit, and count its kernel calls and sorted pivots."""
    work, tangents, solve = Work(), kernels.tangents, line.solve_pivots
    spans: list[tuple[float, float, int]] = []

    def counted_tangents(columns: np.ndarray, pivots: np.ndarray, slopes: np.ndarray) -> Any:
        started = time.perf_counter()
        result = tangents(columns, pivots, slopes)
        spans.append((started, time.perf_counter(), slopes.size * columns.shape[1]))
        return result

    def counted_solve(table: Any, pivots: list[int], *args: Any, **kwargs: Any) -> Any:
        work.pivots_sorted += len(pivots)
        return solve(table, pivots, *args, **kwargs)

    with (
        mock.patch.object(kernels, "tangents", counted_tangents),
        mock.patch.object(line, "solve_pivots", counted_solve),
    ):
        reached = started = time.perf_counter()
        call()
        work.seconds = time.perf_counter() - started
    for start, stop, elements in sorted(spans):
        work.elements += elements
        work.kernel_seconds += max(0.0, stop - max(start, reached))
        reached = max(reached, stop)
    return work


@numba.njit(nogil=True)
def _multiply_add_chains(seeds: np.ndarray, steps: int) -> float:
    """Run ten independent chains of vector multiply-adds, which hide each other's latency."""
    x = simd.load(seeds, 0, 0)
    a, b, c = simd.load(seeds, 1, 0), simd.load(seeds, 2, 0), simd.load(seeds, 3, 0)
    d, e, f = simd.load(seeds, 4, 0), simd.load(seeds, 5, 0), simd.load(seeds, 6, 0)
    g, h, i = simd.load(seeds, 7, 0), simd.load(seeds, 8, 0), simd.load(seeds, 9, 0)
    j = simd.load(seeds, 10, 0)
    step = simd.multiply_subtract
    for _ in range(steps):
        a, b, c, d, e = step(a, x, x), step(b, x, x), step(c, x, x), step(d, x, x), step(e, x, x)
        f, g, h, i, j = step(f, x, x), step(g, x, x), step(h, x, x), step(i, x, x), step(j, x, x)
    return simd.sum_lanes(step(step(step(a, b, c), d, e), step(f, g, h), step(i, j, x)))


def multiply_adds_per_second() -> float:
    """Measure how many float32 multiply-adds all cores together manage, in 256-bit vectors."""
    seeds = np.random.default_rng(0).uniform(0.1, 0.9, (11, 8)).astype(np.float32)
    count, steps = threads.default_thread_count(), 20_000_000
    _multiply_add_chains(seeds, 1)
    with threads.using_threads(count):
        _, seconds = timed(
            lambda: threads.parallel_map(lambda _: _multiply_add_chains(seeds, steps), range(count))
        )
    return count * steps * 10 * 8 / seconds
