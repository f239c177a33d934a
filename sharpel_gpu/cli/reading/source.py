"""Open a file or standard input, see through compression, and tell formats apart by content."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from sharpel_gpu._support.messages import listed, quoted
from sharpel_gpu.cli.memory import require_memory
from sharpel_gpu.cli.reading import limits
from sharpel_gpu.cli.reading.options import ColumnFinder

_HEAD_BYTES = 1 << 20
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_ZIP = b"PK\x03\x04"
_FORMATS = {
    rb"PAR1": "Parquet",
    rb"ARROW1\x00|FEA1\x00": "Feather",
    rb"\x93NUMPY": "NumPy",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "workbook",
    rb"MATLAB \d\.\d MAT-file": "MATLAB",
    # Its version 4 has no mark, and begins with a type, two extents, a flag and a name.
    rb"(?s)[\x00-\x34]\x00{3}.{8}[\x00\x01]\x00{3}.\x00{3}[A-Za-z]": "MATLAB",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "Stata",
    rb"(\xef\xbb\xbf)?(\s|%[^\r\n]*+)*+(?i:@relation)\s": "ARFF",
    # Two objects on a line each, or one alone that holds no table of its own.
    rb'(\xef\xbb\xbf)?\s*+\{ *"([^\n]*\}\s*\n\s*\{|[^{\[\n]*\}\s*$)': "JSON Lines",
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml", "xl/workbook.xml", "xl/workbook.bin"}
_NO_TABLE = re.compile(
    r"(^|/)(\.|__MACOSX/)|(^|/)(read_?me|licen[cs]e)[^/]*$|\.(md|pdf|docx?|html?|png|jpe?g|names)$",
    re.IGNORECASE,
)
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def damaged(name: str, error: Exception) -> ValueError:
    """Return the refusal of a file that its library cannot read."""
    return ValueError(f"{name} is damaged or cut short ({error}). Copy or save it again.")


class _Replayed(io.RawIOBase):
    """A stream whose first bytes can be looked at before it is read, even if it is a pipe."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self.head = read(_HEAD_BYTES)
        self._ahead = memoryview(self.head)
        self.position = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        ahead = self._ahead or memoryview(self._read(len(buffer)))
        data, self._ahead = ahead[: len(buffer)], ahead[len(buffer) :]
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)


class InputFile:
    """The bytes of the input, unpacked. `stack` closes what is opened.

    `member` chooses among the files of a zip archive. A pipe that must be read twice is copied into
    the folder `scratch`.
    """

    def __init__(
        self,
        path: Path | None,
        member: str | None,
        memory_limit: int,
        scratch: Path,
        stack: ExitStack,
    ) -> None:
        self.name = "standard input" if path is None else path.name
        self.memory_limit, self._scratch, self._stack = memory_limit, scratch, stack
        if path is None and sys.stdin.isatty():
            raise ValueError("Nothing is piped to standard input. Give the name of a file.")
        self._file: IO[bytes] = (
            sys.stdin.buffer if path is None else stack.enter_context(path.open("rb"))
        )
        # Zero for a pipe.
        self._size = path.stat().st_size if path is not None and path.is_file() else 0
        # Set only where a reader can open the file itself.
        self.path = path if self._size else None
        self.notes: list[str] = []
        self.took_member = False
        self._open()
        if self._stored.head.startswith(_ZIP):
            self._enter_archive(member)
        self.head = self._content.head
        if not self.head.strip():
            raise ValueError(f"{self.name} is empty.")
        self.format = next((f for mark, f in _FORMATS.items() if re.match(mark, self.head)), "text")

    def _open(self) -> None:
        if self._size:
            self._file.seek(0)
        self._stored = self._content = _Replayed(partial(self._intact, self._file))
        self._is_used = False
        for mark, decompressor in _DECOMPRESSORS.items():
            if re.match(mark, self._stored.head):
                self.path, self._expanded = None, 0
                packed = self._stack.enter_context(decompressor(self._stored))
                self._content = _Replayed(partial(self._expand, packed))

    def keep(self) -> None:
        """Let `stream` be called more than once. Call this before the first time."""
        if self._size:
            return
        copy = self._stack.enter_context(tempfile.TemporaryFile(dir=self._scratch))  # noqa: SIM115
        # A decompressor has taken the start of the pipe, so it is the content that is copied.
        self._copy_content(copy)
        self._file, self._size = copy, copy.tell()
        self._open()

    def stream(self) -> io.BufferedReader:
        """Return the content from its start."""
        if self._is_used:
            self._open()
        self._is_used = True
        return io.BufferedReader(self._content)

    def seekable(self) -> Path | io.BytesIO:
        """Return the file, or the content in memory if it is piped or compressed."""
        if self.path is not None:
            return self.path
        held = io.BytesIO()
        self._copy_content(held)
        held.seek(0)
        return held

    def projected(self, so_far: float) -> float:
        """Return what a count that has reached `so_far` will at least come to, by a safe guess."""
        if not self._size or not self._stored.position:
            return so_far
        # The rest of the file may be less dense than its start.
        return max(so_far, 0.8 * so_far * self._size / self._stored.position)

    def _copy_content(self, copy: IO[bytes]) -> None:
        content = self.stream()
        while piece := content.read(_HEAD_BYTES):
            copy.write(piece)
            require_memory(2 * copy.tell(), self.memory_limit, f"Holding {self.name}")

    def _intact(self, file: IO[bytes], size: int) -> bytes:
        try:
            return file.read(size)
        except _DAMAGE as error:
            raise damaged(self.name, error) from error

    def _expand(self, packed: IO[bytes], size: int) -> bytes:
        pieces: list[bytes] = []
        # While it swells too fast, unpack ahead: that is far quicker than parsing up to the limit.
        while not pieces or (pieces[-1] and limits.swells(self._expanded, self._stored.position)):
            pieces.append(self._intact(packed, _HEAD_BYTES if pieces else size))
            self._expanded += len(pieces[-1])
            needed = self.projected(self._expanded)
            require_memory(needed, self.memory_limit, f"Unpacking {self.name}")
            limits.check_unpacked(self._expanded, self._stored.position, self.name)
        return b"".join(pieces)

    def _enter_archive(self, wanted: str | None) -> None:
        """Go on with the table in a zip archive, unless that is a workbook."""
        self.keep()
        try:
            archive = self._stack.enter_context(zipfile.ZipFile(self._file))
        except zipfile.BadZipFile as error:
            raise damaged(self.name, error) from error
        if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
            member = self._chosen_member(archive, wanted)
            require_memory(member.file_size, self.memory_limit, f"Unpacking {self.name}")
            limits.check_unpacked(member.file_size, self._size, self.name)
            try:
                self._file = self._stack.enter_context(archive.open(member))
            except (RuntimeError, zipfile.BadZipFile) as error:
                raise ValueError(
                    f"{self.name} has a password, is damaged, or is packed by a rare method. "
                    "Unpack it, and give the table's file."
                ) from error
            self.path, self._size = None, member.file_size
            self.notes.append(f"file {quoted(member.filename)}")
        self._open()

    def _chosen_member(self, archive: zipfile.ZipFile, wanted: str | None) -> zipfile.ZipInfo:
        files = [info for info in archive.infolist() if not info.is_dir()]
        tables = [info for info in files if not _NO_TABLE.search(info.filename)]
        names = [info.filename for info in tables]
        if wanted is not None:
            paths = [PurePosixPath(name) for name in names]
            spellings = [names, [path.name for path in paths], [path.stem for path in paths]]
            for spelling in spellings:
                position = ColumnFinder(spelling).numbered(wanted)
                # With one file, a number is more likely to mean a sheet of it.
                if position is not None and (len(tables) > 1 or not wanted.isdecimal()):
                    self.took_member = True
                    return tables[position]
        if len(tables) == 1:
            return tables[0]
        if not tables:
            raise ValueError(f"{self.name} holds no table. Check the archive.")
        raise ValueError(
            f"{self.name} holds several files: {listed(names, 12)}. Choose one with --sheet NAME."
        )
