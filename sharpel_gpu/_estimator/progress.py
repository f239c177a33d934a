"""The progress bar of a fit."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    """Shows the components or stages that are done, in fractions, and counts rounds."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar
        self._rounds = 0
        self._lock = threading.Lock()

    def advance(self, done: float) -> None:
        """Move the bar forward to `done`; it never moves back."""
        if self._bar is not None:
            with self._lock:
                self._bar.update(max(0.0, min(done, self._bar.total) - self._bar.n))

    def tick(self) -> None:
        """Count one round of refinement or reweighting."""
        self._rounds += 1
        if self._bar is not None:
            self._bar.set_postfix_str(f"round {self._rounds}")


@contextmanager
def progress_bar(name: str, total: int, unit: str, *, show: bool) -> Iterator[Progress]:
    """Yield a `Progress` that draws a tqdm bar on standard error, or one that draws nothing."""
    if not show:
        yield Progress()
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {n:.1f}/{total} {unit} [{elapsed}<{remaining}{postfix}]"
    with tqdm(total=total, desc=name, unit=unit, bar_format=layout) as bar:
        progress = Progress(bar)
        yield progress
        progress.advance(total)
