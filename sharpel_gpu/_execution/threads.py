"""Spread work over the CPU cores.

A team lives for one public call, so a forked child inherits no dead threads and concurrent fits
share nothing. No result depends on the thread count, since no order of additions does.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from sharpel_gpu._execution.cgroups import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")


class _MapCall:
    """One call of `parallel_map`. Its counts change under the team's lock."""

    def __init__(self, function: Callable[[Any], Any], items: Sequence[Any], at_once: int) -> None:
        self._function, self._items, self._at_once = function, items, at_once
        self.results: list[Any] = [None] * len(items)
        self.error: BaseException | None = None
        self.started = self.running = 0
        # A copied context carries the team, and NumPy's error state, to whoever runs an item.
        self.depth, self._context = _depth.get() + 1, contextvars.copy_context()
        self._context.run(_depth.set, self.depth)

    def has_items(self) -> bool:
        return self.error is None and self.started < len(self._items)

    def can_start(self) -> bool:
        return self.has_items() and self.running < self._at_once

    def clear(self) -> None:
        """Let go of every array."""
        self._function, self._items, self.results, self.error = id, (), [], None

    def run(self, index: int) -> None:
        try:
            self.results[index] = self._context.copy().run(self._function, self._items[index])
        except Exception as error:
            self.error = self.error or error
        except BaseException as error:
            self.error = error
            raise


class _Team:
    """Threads that share the items of all open jobs, so that none idles while another has work."""

    def __init__(self, count: int) -> None:
        self._count, self._changed = count, threading.Condition(threading.Lock())
        self._jobs: list[_MapCall] = []
        self._helpers: list[threading.Thread] = []
        self._waiting, self._is_disbanded = 0, False

    def has_spare(self) -> bool:
        return self._waiting > 0 or len(self._helpers) + 1 < self._count

    def _run_one(self, own: _MapCall | None) -> bool:
        """Run an item of `own`, or of a job nested deeper; False once `own` or the team is done."""
        depth = own.depth if own else 0
        with self._changed:
            while True:
                if self._is_disbanded or (own and not (own.has_items() or own.running)):
                    return False
                job = own if own and own.can_start() else self._open_job(depth)
                if job:
                    break
                self._waiting += 1
                self._changed.wait()
                self._waiting -= 1
            index, job.started, job.running = job.started, job.started + 1, job.running + 1
        try:
            job.run(index)
        finally:
            with self._changed:
                job.running -= 1
                if job is not own and not (job.running or job.has_items()):
                    self._changed.notify_all()
        return True

    def _open_job(self, depth: int) -> _MapCall | None:
        return next((job for job in self._jobs if job.depth > depth and job.can_start()), None)

    def _help(self) -> None:
        with suppress(BaseException):  # The job has it, and its caller raises it.
            while self._run_one(None):
                pass

    def finish(self, job: _MapCall, width: int) -> None:
        """Work on a job, which has room for `width` threads, until none of its items runs."""
        try:
            with self._changed:
                self._jobs.append(job)
                self._changed.notify_all()
                while not self._is_disbanded and len(self._helpers) + 1 < min(
                    self._count, width + len(self._jobs) - 1
                ):
                    helper = threading.Thread(target=self._help, name="sharpel")
                    helper.start()
                    self._helpers.append(helper)
            while self._run_one(job):
                pass
        finally:
            with self._changed:
                self._jobs.remove(job)
        self.check()

    def check(self) -> None:
        """Stop a helper whose call has ended, as after Ctrl-C."""
        if self._is_disbanded:
            raise CancelledError

    def disband(self) -> None:
        """End the helpers. After Ctrl-C they may be deep in nested work."""
        with self._changed:
            self._is_disbanded = True
            self._changed.notify_all()
        for helper in self._helpers:
            helper.join()


_team: contextvars.ContextVar[_Team | None] = contextvars.ContextVar("team", default=None)
_depth = contextvars.ContextVar("depth", default=0)


# Read once: the files take as long as a small fit.
_cpu_quota = functools.cache(cpu_quota)


def default_thread_count() -> int:
    """Count the cores that this process may run on, capped by its quota and OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    limits = [cores or 1, _cpu_quota(), int(asked) if asked.isdecimal() else None]
    return min(limit for limit in limits if limit)


@functools.cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _SerialBlas:
    """Hold BLAS to one thread while any call runs: its idle threads spin on the kernel's cores.

    The setting is process-wide, so only the last of several concurrent calls restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._counts: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._counts = [(each, each.num_threads) for each in _blas_libraries()]
                for library, _ in self._counts:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for library, count in self._counts:
                    library.set_num_threads(count)

    def renew_lock(self) -> None:
        """Replace the lock, which a thread that a forked child lacks may be holding."""
        self._lock = threading.Lock()


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_serial_blas.renew_lock)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let `parallel_map` use `count` threads, the caller's included, inside the block."""
    with _serial_blas:
        team = _Team(count)
        token = _team.set(team if count > 1 else None)
        try:
            yield
        finally:
            _team.reset(token)
            team.disband()


def has_spare_threads() -> bool:
    """Say whether a thread has nothing to do just now. No result may depend on it."""
    team = _team.get()
    return team is not None and team.has_spare()


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], at_once: int | None = None
) -> list[Result]:
    """Apply `function` to each item, at most `at_once` at a time, and keep the order.

    Calls may nest: the caller works too, and then helps with what its helpers have begun. Keep the
    innermost items short, since Ctrl-C takes effect between them.
    """
    team = _team.get()
    if team is not None:
        team.check()
    if team is None or len(items) < 2:
        return [function(item) for item in items]
    width = min(len(items), at_once or len(items))
    job = _MapCall(function, items, width)
    team.finish(job, width)
    try:
        if job.error is not None:
            raise job.error
        return job.results
    finally:
        # A helper may still hold the job. And an error's traceback does, which would be a cycle.
        job.clear()
