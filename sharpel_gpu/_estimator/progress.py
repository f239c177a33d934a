"""The progress bar of a fit."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    """Shows the components that are done, in fractions, and the rounds that follow them."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar
        self._rounds = 0
        self._lock = threading.Lock()

    def advance(self, components: float) -> None:
        """Move the bar forward to `components`; it never moves back."""
        if self._bar is not None:
            with self._lock:
                self._bar.update(max(0.0, min(components, self._bar.total) - self._bar.n))

    def tick(self) -> None:
        """Count one round of refinement or imputation."""
        self._rounds += 1
        if self._bar is not None:
            self._bar.set_postfix_str(f"round {self._rounds}")


@contextmanager
def progress_bar(n_components: int, *, show: bool) -> Iterator[Progress]:
    """Yield a `Progress` that draws a tqdm bar on standard error, or one that draws nothing."""
    if not show:
        yield Progress()
        return
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {n:.1f}/{total} components [{elapsed}<{remaining}{postfix}]"
    with tqdm(total=n_components, desc="SharpEl", bar_format=layout) as bar:
        progress = Progress(bar)
        yield progress
        progress.advance(n_components)
