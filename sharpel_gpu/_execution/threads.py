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
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from sharpel_gpu._execution.cgroups import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Team(NamedTuple):
    pool: ThreadPoolExecutor
    idle: threading.Semaphore
    disbanded: threading.Event


_team: contextvars.ContextVar[_Team | None] = contextvars.ContextVar("team", default=None)


# Read once: the files take as long as a small fit.
_cpu_quota = functools.cache(cpu_quota)


def default_thread_count() -> int:
    """Count the cores that this process may run on, capped by its quota and OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    limits = [cores or 1, _cpu_quota(), int(asked) if asked.isdecimal() else None]
    return min(limit for limit in limits if limit)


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
        team = _Team(pool, threading.Semaphore(count - 1), threading.Event())
        token = _team.set(team if count > 1 else None)
        try:
            yield
        finally:
            team.disbanded.set()  # After Ctrl-C, helpers may be deep in nested work.
            _team.reset(token)


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], at_once: int | None = None
) -> list[Result]:
    """Apply `function` to each item, at most `at_once` at a time, and keep the order.

    Calls may nest: the caller works too, and waits only for helpers that have started. Keep the
    innermost items short, since Ctrl-C takes effect between them.
    """
    team = _team.get()
    if team is None or len(items) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    tickets = itertools.count()
    failed = threading.Event()

    def work() -> None:
        try:
            while not failed.is_set() and (index := next(tickets)) < len(items):
                if team.disbanded.is_set():
                    raise CancelledError
                results[index] = function(items[index])
        except BaseException:
            failed.set()
            raise

    # Idle helpers only: a task left waiting in the pool would keep this call's arrays alive.
    helpers: list[Future[None]] = []
    while len(helpers) + 1 < min(len(items), at_once or len(items)) and team.idle.acquire(False):
        # A copied context carries the team, and NumPy's error state, to the helper.
        helpers.append(team.pool.submit(contextvars.copy_context().run, work))
        helpers[-1].add_done_callback(lambda _: team.idle.release())
    try:
        work()
    except Exception:
        wait([helper for helper in helpers if not helper.cancel()])  # The caller may try again.
        raise
    for helper in [helper for helper in helpers if not helper.cancel()]:
        helper.result()
    return results
