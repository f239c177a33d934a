"""Timing, and a look inside a fit."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest import mock

import numba
import numpy as np

from benchmarks.tables import verdict
from sharpel_gpu import fit_line, kernels, project
from sharpel_gpu._execution import threads
from sharpel_gpu.core.sharpel import line
from sharpel_gpu.kernels import simd
from sharpel_gpu.kernels.sieve.cpu import Sieve
from sharpel_gpu.kernels.tangent import cpu
from sharpel_gpu.kernels.vectors import load, multiply_add, pointer, total

RESULTS = Path(__file__).parent / "results"


def cpu_name() -> str:
    """Name the CPU, and the vectors that the kernel uses on it."""
    import llvmlite.binding as llvm

    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (entry.split(":")[1].strip() for entry in lines if entry.startswith("model name"))
    return (
        f"{next(names, platform.processor())} ({llvm.get_host_cpu_name()}, {simd.host_plan_name()})"
    )


def hardware() -> str:
    """Name the CPU, the threads in use and the main libraries."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "scikit-learn"))
    return (
        f"{cpu_name()}, {threads.default_thread_count()} of {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {libraries}"
    )


@dataclass
class Session:
    """Which cases to run, and what their figures came to beside the project's bars."""

    patterns: Sequence[str] = ()
    bars: list[list[str]] = field(default_factory=list)
    all_agree: bool = True

    def wants(self, label: str) -> bool:
        """Say whether a label holds one of the patterns, but for spaces, commas and × for x."""

        def plain(text: str) -> str:
            return text.lower().replace("×", "x").replace(",", "").replace(" ", "")

        return not self.patterns or any(plain(each) in plain(label) for each in self.patterns)

    def titled(self, title: str) -> str:
        """Add the CPU to a table's title."""
        return f"{title}: {cpu_name()}, {threads.default_thread_count()} threads"

    def agreement(self, agree: bool) -> str:
        """Note whether some answers agree, and word it."""
        self.all_agree &= agree
        return "yes" if agree else "NO"

    def at_least(self, what: str, figure: float, bar: float) -> None:
        """Note a figure that should reach `bar`."""
        self.bars.append([what, f"{figure:,.2f}", verdict(f"≥ {bar:,.4g}", figure >= bar)])

    def at_most(self, what: str, figure: float, bar: float) -> None:
        """Note a figure that should not pass `bar`."""
        self.bars.append([what, f"{figure:,.2f}", verdict(f"≤ {bar:,.4g}", figure <= bar)])


def load_kernels() -> None:
    """Compile or load the CPU kernels, in both precisions, so that no timing includes that."""
    rows = np.random.default_rng(0).normal(size=(300, 60))
    tall, noise = (
        np.tile(rows[:, :2], (120, 1)),
        np.random.default_rng(0).standard_t(2, (1000, 256)),
    )
    for each in (rows, rows + 1e5, rows.T, tall, noise):
        fit_line(each, device="cpu")
    kernels.deflated(rows, rows[:, 0])
    project(rows, rows[:2])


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


def in_turn(
    calls: Sequence[Callable[[], Any]], patience: float = 3.0, least_rounds: int = 3
) -> list[float]:
    """Return the median times of calls that take turns, so that a busy spell slows all alike."""
    rounds: list[list[float]] = []
    while len(rounds) < least_rounds or sum(map(sum, rounds)) < patience:
        rounds.append([_once(call)[1] for call in calls])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


@dataclass
class Work:
    """What one fit did. An element is one row of one pair of columns."""

    tangent_elements: int = 0
    origin_elements: int = 0
    sifted_elements: int = 0  # of tangents in integers, but for those at slope zero
    pivots_sorted: int = 0
    kernel_seconds: float = 0.0  # in the kernels of floats
    sieve_seconds: float = 0.0
    seconds: float = 0.0


def inspected(call: Callable[[], Any]) -> Work:
    """Run a fit on one thread, and count its kernels' work and its sorted pivots."""
    work, solve, sieve = Work(), line.solve_pivots, Sieve.__call__

    def clocked(kernel: Callable[..., Any], *args: Any) -> Any:
        result, seconds = _once(lambda: kernel(*args))
        work.kernel_seconds += seconds
        return result

    def tangents(columns: np.ndarray, pivots: np.ndarray, slopes: np.ndarray) -> Any:
        work.tangent_elements += np.count_nonzero(slopes == slopes) * columns.shape[1]
        return clocked(cpu.tangents, columns, pivots, slopes)

    def origin_pulls(columns: np.ndarray, pivots: np.ndarray) -> Any:
        work.origin_elements += columns.size * len(pivots)
        return clocked(cpu.origin_pulls, columns, pivots)

    def sifted(own: Sieve, pivots: Any, traits: Any, rounds: Any, advance: Any) -> Any:
        work.sifted_elements += 2 * own._panels[0].size * len(pivots) * (len(rounds) - 1)
        result, seconds = _once(lambda: sieve(own, pivots, traits, rounds, advance))
        work.sieve_seconds += seconds
        return result

    def counted_solve(table: Any, pivots: list[int], *args: Any, **kwargs: Any) -> Any:
        work.pivots_sorted += len(pivots)
        return solve(table, pivots, *args, **kwargs)

    with (
        mock.patch.multiple(kernels, tangents=tangents, origin_pulls=origin_pulls),
        mock.patch.object(Sieve, "__call__", sifted),
        mock.patch.object(line, "solve_pivots", counted_solve),
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1"),
    ):
        _, work.seconds = _once(call)
    return work


@numba.njit(nogil=True)
def _multiply_add_chains(seeds: np.ndarray, steps: int) -> float:
    """Run ten independent chains of vector multiply-adds, which hide each other's latency."""
    start, step = pointer(seeds, 0), multiply_add
    x, a, b, c = load(start, 0), load(start, 4), load(start, 8), load(start, 12)
    d, e, f, g = load(start, 16), load(start, 20), load(start, 24), load(start, 28)
    h, i, j = load(start, 32), load(start, 36), load(start, 40)
    for _ in range(steps):
        a, b, c, d, e = step(a, x, x), step(b, x, x), step(c, x, x), step(d, x, x), step(e, x, x)
        f, g, h, i, j = step(f, x, x), step(g, x, x), step(h, x, x), step(i, x, x), step(j, x, x)
    return total(a + b + c + d + e + f + g + h + i + j)


def multiply_adds_per_second() -> float:
    """Measure how many float32 multiply-adds one core manages, in 256-bit vectors."""
    seeds, steps = np.random.default_rng(0).uniform(0.1, 0.9, 44), 20_000_000
    _multiply_add_chains(seeds, 1)
    return steps * 10 * 8 / timed(lambda: _multiply_add_chains(seeds, steps), 0.5)[1]
