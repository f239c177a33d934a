"""Show errors and warnings as single lines, with no traceback."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

_EXPECTED = (ValueError, TypeError, RuntimeError, MemoryError, ImportError, OSError)


def _one_line(text: object) -> str:
    return " ".join(str(text).split())


def describe(error: Exception) -> str:
    """Return an error's message as a user should see it."""
    if isinstance(error, OSError) and error.strerror:
        place = f"{error.filename2 or error.filename}: " if error.filename else ""
        return f"{place}{error.strerror}."
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory. Use fewer rows or columns."
    if isinstance(error, _EXPECTED):
        return _one_line(error)
    return (
        f"Unexpected {type(error).__name__}: {_one_line(error)}. Please report this, with the "
        "traceback that SHARPEL_DEBUG=1 shows."
    )


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        from tqdm import tqdm

        line = _one_line(message)
        if line not in shown:
            shown.add(line)
            tqdm.write(f"Warning: {line}", file=sys.stderr)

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
            raise click.UsageError(_one_line(error.format_message())) from error
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("SHARPEL_DEBUG"):
                raise
            raise click.ClickException(describe(error)) from error
