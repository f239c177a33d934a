"""Decode a text file, and say so when its encoding had to be guessed."""

import codecs
import io
import re
import warnings

from sharpel_gpu._support.messages import quoted
from sharpel_gpu.cli.reading.source import InputFile

# UTF-32 comes first: its little-endian mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NON_LATIN_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5"]
_REMEDY = "If names look wrong, give the file's encoding with --encoding."


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    message = f"The file is not UTF-8; its accented letters were read as Windows-1252. {_REMEDY}"
    warnings.warn(message, stacklevel=1)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("sharpel-western", _as_western)


def decode(source: InputFile, encoding: str | None, earlier: str | None) -> io.TextIOWrapper:
    """Return the text of `source`, with every kind of line end turned into a line feed.

    `earlier` is the encoding to take, in place of a guess, if the file is not Unicode.
    """
    errors = "strict"
    if encoding is None:
        is_utf8 = "\ufffd" not in source.head.decode("utf-8", "replace")[:-1]
        known = None if is_utf8 else earlier
        encoding = _unicode_form(source.head) or known or _non_latin_page(source)
    if encoding is None:
        # Decided byte by byte, since the first accent may come late in a long stream.
        encoding, errors = "utf-8-sig", "sharpel-western"
    try:
        return io.TextIOWrapper(source.stream(), encoding, errors)
    except LookupError as error:
        raise ValueError(
            f"--encoding: {quoted(encoding)} is unknown. Examples: utf-8, cp1252, cp1251, gbk."
        ) from error


def _unicode_form(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each digit.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _non_latin_page(source: InputFile) -> str | None:
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", source.head[:4096]))
    if controls > 2 + len(source.head[:4096]) / 100 or source.head.startswith((b"%PDF", b"\x89")):
        raise ValueError(
            f"{source.name} is not a table that sharpel can read. Save it as CSV, xlsx, Parquet "
            "or .npy."
        )
    whole_lines = source.head.splitlines()[:-1]
    foreign = [line for line in whole_lines if "\ufffd" in line.decode("utf-8", "replace")]
    words = b" ".join(
        re.findall(rb"[^\x00-\x3f]*[\x80-\xff][^\x00-\x3f]*", b" ".join(foreign[:200]))
    )
    # Latin scripts have accents here and there; other scripts have little else.
    if len(re.findall(rb"[\x80-\xff]", words)) <= max(3, len(words) / 2):
        return None
    from charset_normalizer import from_bytes

    guess = from_bytes(words, cp_isolation=_NON_LATIN_PAGES).best()
    if guess is None:
        return None
    warnings.warn(
        f"The file is not UTF-8; it was read as {guess.encoding}, which gives "
        f"{quoted(str(guess))}. {_REMEDY}",
        stacklevel=1,
    )
    return guess.encoding
