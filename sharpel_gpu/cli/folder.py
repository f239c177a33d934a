"""The output folder: a run replaces what the same command wrote there, and nothing else."""

import hashlib
import json
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path

from sharpel_gpu._support.files import atomic_path

#: For each file that a run left in the folder: the command that wrote it, and its SHA-256.
MANIFEST = ".sharpel-manifest.json"

Manifest = dict[str, dict[str, str]]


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
    for name in (*names, MANIFEST):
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
            # Entered first and so replaced last: until then, a new file counts as the user's.
            listing = stack.enter_context(atomic_path(folder / MANIFEST))
            paths = {name: stack.enter_context(atomic_path(folder / name)) for name in names}
            yield paths
            manifest = _read_manifest(folder)
            written = {name: _entry(path, command) for name, path in paths.items()}
            stale = [
                name
                for name in outdated
                if _is_own(folder / name, command, manifest)
                and not _is_input(folder / name, inputs)
            ]
            kept = {name: entry for name, entry in manifest.items() if name not in stale}
            listing.write_text(json.dumps(kept | written, indent=2) + "\n", encoding="utf-8")
            for name in names:
                if os.path.lexists(folder / name) and not _is_own(folder / name, command, manifest):
                    _move_aside(folder / name, command)
    except BaseException:
        for level in created:
            with suppress(OSError):
                level.rmdir()
        raise
    for path in (folder / name for name in stale):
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


def _read_manifest(folder: Path) -> Manifest:
    """Return the folder's manifest. One that is lost or damaged vouches for no file."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return {}
    return manifest if isinstance(manifest, dict) else {}


def _entry(path: Path, command: str) -> dict[str, str]:
    with path.open("rb") as file:
        return {"command": command, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def _is_own(path: Path, command: str, manifest: Manifest) -> bool:
    """Return whether `command` wrote this file, and it has not changed since."""
    if path.is_symlink() or not path.is_file():
        return False
    is_listed = path.name in manifest and manifest[path.name] == _entry(path, command)
    return is_listed or _has_time_stamp(path, command)


def _has_time_stamp(path: Path, command: str) -> bool:
    """Recognise the files of releases without a manifest, by a digest in their microseconds."""
    status = path.stat()
    second, nanoseconds = divmod(status.st_mtime_ns, 10**9)
    facts = f"{command} {path.name} {status.st_size} {second}"
    digest = int.from_bytes(hashlib.blake2b(facts.encode(), digest_size=4).digest())
    return nanoseconds == 1000 * (1 + digest % 999_999)


def _move_aside(path: Path, command: str) -> None:
    places = (path.with_stem(f"{path.stem}.kept-{number}") for number in count(1))
    aside = next(place for place in places if not os.path.lexists(place))
    path.rename(aside)
    warnings.warn(
        f"{path} was moved aside to {aside.name}: `sharpel {command}` did not write it, or it has "
        "changed since.",
        stacklevel=1,
    )
