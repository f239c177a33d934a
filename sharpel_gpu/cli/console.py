"""Show errors and warnings as single lines, with no traceback."""

import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

_EXPECTED = (ValueError, TypeError, RuntimeError, MemoryError, ImportError, OSError)
# The library's messages name its Python options. Quoted names are the user's, and stay as they are.
_AS_FLAGS = {
    r"(?:SharpElPCA\()?\b(device|refine|missing|projection)=\"([\w:]+)\"\)?": r"--\1 \2",
    r"\b(scale|center|screen)=True": r"--\1",
    r"\b(scale|center|screen)=False": r"--no-\1",
    r"(?:pass )?keep_groups=True(?: \(--keep-groups[^)]*\))?": "add --keep-groups",
    r"\bpenalty=(?=\d)": "--penalty ",
    r"\bmax_nonzero(?:=|\b( ))": "--max-nonzero ",
    r"\bn_components=None": "-k all",
    r"\bn_components=\"?([\w.]*\w)\"?": r"-k \1",
    r"\bn_components\b": "-k",
    r"\bsample_weight\b": "--weights",
    r"\bRobustPCA(?![\w/]|\.\w)(?: \(--robust[^)]*\))?": "--robust",
}


def in_flags(message: object) -> str:
    """Return a message on one line, with flags in place of the estimators' options."""
    parts = re.split(r"((?<!\w)'[^']*')", " ".join(str(message).split()))
    for option, flag in _AS_FLAGS.items():
        parts[::2] = [
            re.sub(rf"(?<![\w/.-])(?<!--label )(?<!--exclude ){option}", flag, part)
            for part in parts[::2]
        ]
    return "".join(parts)


def describe(error: Exception) -> str:
    """Return an error's message as a user should see it."""
    if isinstance(error, OSError) and error.strerror:
        place = f"{error.filename2 or error.filename}: " if error.filename else ""
        return f"{place}{error.strerror}."
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory. Use fewer rows or columns."
    if isinstance(error, _EXPECTED):
        return in_flags(error)
    return (
        f"Unexpected {type(error).__name__}: {in_flags(error)}. Please report this, with the "
        "traceback that SHARPEL_DEBUG=1 shows."
    )


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        from tqdm import tqdm

        line = in_flags(message)
        if line not in shown:
            shown.add(line)
            tqdm.write(f"Warning: {line}", file=sys.stderr)
            sys.stderr.flush()

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _cleanup_on_termination() -> Iterator[None]:
    """Unwind on SIGTERM, as `docker stop` sends it, so that scratch files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


class OneLineErrors(click.Group):
    """A group whose commands report every failure and caution in one line."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen command."""
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                # A name that the terminal's encoding lacks must not cost the user the run.
                stream.reconfigure(errors="backslashreplace")
        try:
            with _warnings_as_lines(), _cleanup_on_termination():
                return super().invoke(ctx)
        except click.UsageError as error:
            # Without its context, click leaves out the usage block.
            raise click.UsageError(in_flags(error.format_message())) from error
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("SHARPEL_DEBUG"):
                raise
            raise click.ClickException(describe(error)) from error
