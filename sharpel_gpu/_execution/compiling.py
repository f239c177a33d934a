"""Whether work on NumPy arrays may use compiled code, or takes the portable kernels.

The two round differently. So the choice follows from the job alone, and never from what happens to
be cached or loaded.
"""

import contextvars
import functools
from collections.abc import Iterator
from contextlib import contextmanager

_is_wanted = contextvars.ContextVar("compiling_is_wanted", default=True)


@contextmanager
def compiling(*, is_wanted: bool) -> Iterator[None]:
    """Allow or forbid compiled code inside the block, on all its threads."""
    token = _is_wanted.set(is_wanted)
    try:
        yield
    finally:
        _is_wanted.reset(token)


@functools.cache
def jit_is_disabled() -> bool:
    """Say whether NUMBA_DISABLE_JIT is set. The Numba bodies have no meaning as plain Python."""
    from numba.core import config

    return bool(vars(config)["DISABLE_JIT"])


def may_compile() -> bool:
    """Say whether the running job uses Numba. A small one does not even import it."""
    return _is_wanted.get() and not jit_is_disabled()
