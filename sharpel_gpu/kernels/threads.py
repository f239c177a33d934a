"""Spread work over the CPU cores.

A pool lives for one public call, so a forked child inherits no dead threads and concurrent fits
share nothing. How work is cut never depends on the thread count, so neither do results.
"""

import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_team: contextvars.ContextVar[tuple[ThreadPoolExecutor, int] | None] = contextvars.ContextVar(
    "team", default=None
)


def default_thread_count() -> int:
    """Count the cores that this process may run on, capped by OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if limit.isdecimal() and int(limit) > 0:
        return min(cores or 1, int(limit))
    return cores or 1


@functools.cache
def _blas_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Hold BLAS to one thread while any call runs: its idle threads spin on the kernel's cores.

    The setting is process-wide, so only the last of several concurrent calls restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _blas_controller().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()

    def renew_lock(self) -> None:
        """Replace the lock, which a thread that a forked child lacks may be holding."""
        self._lock = threading.Lock()


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_serial_blas.renew_lock)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let `parallel_map` use `count` threads, the caller's included, inside the block."""
    with _serial_blas, ThreadPoolExecutor(max(count - 1, 1), "sharpel") as pool:
        token = _team.set((pool, count - 1) if count > 1 else None)
        try:
            yield
        finally:
            _team.reset(token)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to each item, in order of result. Nested calls run on their own thread.

    Keep each item short: the caller works too, and sees Ctrl-C only between items.
    """
    team = _team.get()
    if team is None or len(items) < 2:
        return [function(item) for item in items]
    pool, n_helpers = team
    results: list[Any] = [None] * len(items)
    tickets = itertools.count()
    abandoned = threading.Event()

    def work() -> None:
        _team.set(None)
        try:
            while not abandoned.is_set() and (index := next(tickets)) < len(items):
                results[index] = function(items[index])
        except BaseException:
            abandoned.set()
            raise

    # A copied context carries NumPy's error state to the helpers.
    helpers = [
        pool.submit(contextvars.copy_context().run, work)
        for _ in range(min(n_helpers, len(items) - 1))
    ]
    contextvars.copy_context().run(work)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
