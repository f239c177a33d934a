"""The output folder: a run replaces what the same command wrote there, and nothing else."""

import hashlib
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path

from sharpel_gpu._support.files import atomic_path

_NANOSECONDS = 10**9


@contextmanager
def output_files(
    folder: Path,
    command: str,
    names: Sequence[str],
    inputs: Sequence[Path | None],
    outdated: Sequence[str] = (),
) -> Iterator[dict[str, Path]]:
    """Check the folder, and yield a scratch path for each file. None in `inputs` is stdin.

    Earlier results are replaced only once every file is complete. A failed run leaves nothing.
    `outdated` names the files that `command` writes on other runs, and not on this one.
    """
    for name in names:
        _check_target(folder / name, inputs)
    created = list(takewhile(lambda level: not os.path.lexists(level), (folder, *folder.parents)))
    try:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise ValueError(
                f"Cannot write to the folder {folder} ({reason}). Choose another with -o."
            ) from error
        with ExitStack() as stack:
            yield {name: stack.enter_context(atomic_path(folder / name)) for name in names}
            for name in names:
                _keep_if_foreign(folder / name, command)
    except BaseException:
        for level in created:
            with suppress(OSError):
                level.rmdir()
        raise
    for name in names:
        _stamp(folder / name, command)
    for path in (folder / name for name in outdated):
        if _is_stamped(path, command) and not _is_input(path, inputs):
            path.unlink()
            warnings.warn(f"Removed {path}, which described the run just replaced.", stacklevel=1)


def _is_input(target: Path, inputs: Sequence[Path | None]) -> bool:
    for path in inputs:
        with suppress(OSError):  # Standard input need not be a file.
            given = os.fstat(sys.stdin.fileno()) if path is None else path.stat()
            if os.path.samestat(target.stat(), given):
                return True
    return False


def _check_target(target: Path, inputs: Sequence[Path | None]) -> None:
    if not os.path.exists(target):  # noqa: PTH110 (Path.exists raises in an unreadable folder)
        return
    if _is_input(target, inputs):
        raise ValueError(f"{target} is the input. Choose another output folder with -o.")
    try:
        # This also finds a file that Excel holds open, before the fit and not after it.
        target.open("rb+").close()
    except OSError as error:
        raise ValueError(
            f"Cannot replace {target} ({error.strerror}). Close it if it is open, or choose "
            "another folder with -o."
        ) from error


def _mark(path: Path, command: str, second: int) -> int:
    """Return the time of change, in that second, that marks a file as written by `command`.

    Its microseconds are a digest. That needs no list of files, and any edit removes the mark.
    Where a file system or a copy rounds times, the file counts as foreign, and so is kept.
    """
    facts = f"{command} {path.name} {path.lstat().st_size} {second}"
    digest = int.from_bytes(hashlib.blake2b(facts.encode(), digest_size=4).digest())
    return second * _NANOSECONDS + 1000 * (1 + digest % 999_999)


def _stamp(path: Path, command: str) -> None:
    now = time.time_ns()
    marks = (_mark(path, command, now // _NANOSECONDS - back) for back in (0, 1))
    with suppress(OSError):
        os.utime(path, ns=(now, next(mark for mark in marks if mark <= now)))


def _is_stamped(path: Path, command: str) -> bool:
    try:
        changed = path.lstat().st_mtime_ns
    except OSError:
        return False
    return changed == _mark(path, command, changed // _NANOSECONDS)


def _keep_if_foreign(path: Path, command: str) -> None:
    if not os.path.lexists(path) or _is_stamped(path, command):
        return
    places = (path.with_stem(f"{path.stem}.kept-{number}") for number in count(1))
    aside = next(place for place in places if not os.path.lexists(place))
    path.rename(aside)
    warnings.warn(
        f"{path} was moved aside to {aside.name}: `sharpel {command}` did not write it, or it has "
        "changed since.",
        stacklevel=1,
    )
