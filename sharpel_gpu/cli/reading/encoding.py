"""Decode a text file, and say so when its encoding had to be guessed."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator

from sharpel_gpu._support.messages import in_bytes, quoted
from sharpel_gpu.cli.reading import limits
from sharpel_gpu.cli.reading.options import ReadOptions
from sharpel_gpu.cli.reading.source import InputFile

# UTF-32 comes first: its little-endian mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
BYTE_ORDER_MARK = "\ufeff"
_NON_LATIN_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5"]
_REMEDY = "If names look wrong, give the file's encoding with --encoding."


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    message = f"The file is not UTF-8; its accented letters were read as Windows-1252. {_REMEDY}"
    warnings.warn(message, stacklevel=1)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("sharpel-western", _as_western)


def text_encoding(source: InputFile, options: ReadOptions) -> str | None:
    """Return the encoding of `source`, or None for UTF-8 that may turn out to be Windows-1252."""
    if options.encoding is None:
        earlier = None if _is_utf8(source.head) else options.earlier.encoding
        return _unicode_form(source.head) or earlier or _non_latin_page(source)
    try:
        "".encode(options.encoding)
    except LookupError as error:
        raise ValueError(
            f"--encoding: {quoted(options.encoding)} is unknown. Examples: utf-8, cp1252, cp1251, "
            "gbk."
        ) from error
    return options.encoding


def decode(source: InputFile, encoding: str | None) -> io.TextIOWrapper:
    """Return the text of `source`, with every kind of line end turned into a line feed."""
    # Decided byte by byte, since the first accent may come late in a long stream.
    errors = "strict" if encoding else "sharpel-western"
    return io.TextIOWrapper(source.stream(), encoding or "utf-8", errors)


def exact_encoding(source: InputFile, encoding: str | None) -> str:
    """Return an encoding that keeps the byte order, and neither drops nor adds its mark."""
    if encoding is None:
        return "utf-8" if _is_utf8(source.head) else "cp1252"
    name = codecs.lookup(encoding).name.removesuffix("-sig")
    return (_unicode_form(source.head) or name) if name in ("utf-16", "utf-32") else name


def read_lines(text: io.TextIOWrapper) -> Iterator[str]:
    """Yield the lines without a byte-order mark, and refuse one that no table has."""
    try:
        line = text.readline(limits.LONGEST_LINE + 1).removeprefix(BYTE_ORDER_MARK)
        while line:
            if len(line) > limits.MOST_COLUMNS:
                _check_long_line(line)
            yield line
            line = text.readline(limits.LONGEST_LINE)
    except UnicodeError as error:
        raise ValueError(
            f"The file is not valid {text.encoding}. Give its encoding with --encoding."
        ) from error


def _check_long_line(line: str) -> None:
    """Count the cells by any usual separator, before an object is made of each."""
    by_spaces = len(line.split(maxsplit=limits.MOST_COLUMNS))
    by_marks = 1 + max(map(line.count, "\t;|,"))
    # Names may have spaces in them, where another separator is at work.
    is_delimited = by_marks > by_spaces / 10
    limits.check_columns(by_marks if is_delimited else by_spaces, "A line of the file")
    if len(line) >= limits.LONGEST_LINE:
        raise ValueError(
            f"A line is longer than the limit of {in_bytes(limits.LONGEST_LINE)}. If this is a "
            "table, save it as .npy or Parquet."
        )


def _is_utf8(head: bytes) -> bool:
    return "\ufffd" not in head.decode("utf-8", "replace")[:-1]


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
