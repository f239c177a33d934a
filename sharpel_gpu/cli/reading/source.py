"""Open a file or standard input, see through compression, and tell formats apart by content."""

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from sharpel_gpu.cli.memory import require_memory

_HEAD_BYTES = 1 << 20
_DECOMPRESSORS: dict[tuple[bytes, ...], Callable[..., Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}
_FORMATS = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
}


class _Replayed(io.RawIOBase):
    """A stream whose first bytes can be looked at before it is read, even if it is a pipe."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self.head = read(_HEAD_BYTES)
        self.position = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.head[self.position : self.position + len(buffer)] or self._read(len(buffer))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)


class InputFile:
    """The bytes of the input, decompressed. `stack` closes what is opened."""

    def __init__(self, path: Path | None, memory_limit: int, stack: ExitStack) -> None:
        self.name = "standard input" if path is None else path.name
        self.memory_limit = memory_limit
        if path is None and sys.stdin.isatty():
            raise ValueError("Nothing is piped to standard input. Give the name of a file.")
        file = sys.stdin.buffer if path is None else stack.enter_context(path.open("rb"))
        self._size = path.stat().st_size if path is not None and path.is_file() else 0
        self._stored = self._content = _Replayed(file.read)
        # Set only where a reader can open the file itself.
        self.path = path if self._size else None
        for marks, decompressor in _DECOMPRESSORS.items():
            if self._stored.head.startswith(marks):
                self.path = None
                self._expanded = 0
                self._packed = stack.enter_context(decompressor(self._stored))
                self._content = _Replayed(self._expand)
        self.head = self._content.head
        if not self.head.strip():
            raise ValueError(f"{self.name} is empty.")
        self.format = next(
            (f for mark, f in _FORMATS.items() if self.head.startswith(mark)), "text"
        )

    def stream(self) -> io.BufferedReader:
        """Return the content from its start. It can be read once."""
        return io.BufferedReader(self._content)

    def seekable(self) -> Path | io.BytesIO:
        """Return the file, or the content in memory if it is piped or compressed."""
        if self.path is not None:
            return self.path
        held = io.BytesIO()
        while piece := self._content.read(_HEAD_BYTES):
            held.write(piece)
            require_memory(2 * held.tell(), self.memory_limit, f"Holding {self.name}")
        held.seek(0)
        return held

    def projected(self, so_far: float) -> float:
        """Return what a count that has reached `so_far` will at least come to, by a safe guess."""
        if not self._size or not self._stored.position:
            return so_far
        # The rest of the file may be less dense than its start.
        return max(so_far, 0.8 * so_far * self._size / self._stored.position)

    def _expand(self, size: int) -> bytes:
        try:
            data = self._packed.read(size)
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(
                f"{self.name} is damaged or cut short ({error}). Copy or compress it again."
            ) from error
        self._expanded += len(data)
        require_memory(self.projected(self._expanded), self.memory_limit, f"Unpacking {self.name}")
        return data
