"""A file as lines of text: packed or not, in whichever encoding, and within the limits."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from doa_dl.errors import UserError, first_line, require
from doa_dl.recordings import limits
from doa_dl.recordings.tables.options import option_hint

_HEAD_BYTES = 2**18
_MAX_LINE_CHARACTERS = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_binary(path: Path, converted: bytes | None = None) -> IO[bytes]:
    if converted is not None:
        return io.BytesIO(converted)
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")  # type: ignore[return-value]


def open_text(path: Path, encoding: str, converted: bytes | None = None) -> IO[str]:
    return io.TextIOWrapper(open_binary(path, converted), encoding)


def bounded_lines(file: IO[str]) -> Iterator[str]:
    size, rest = 0, ""
    try:
        while block := file.read(_MAX_LINE_CHARACTERS):
            limits.check_bytes(size := size + len(block))
            *lines, rest = (rest + block).split("\n")
            require(len(rest) <= _MAX_LINE_CHARACTERS, "has a line of over a million characters: it is no table")
            yield from lines
    except UnicodeError as error:
        raise UserError(f"is not text in one encoding: name it with {option_hint('encoding')}") from error
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"is cut short or damaged ({first_line(error)})") from error
    if rest := rest.rstrip("\x1a"):
        yield rest


def encoding_of(path: Path, given: str | None = None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. A byte-order mark overrules the `given` one."""
    try:
        with open_binary(path) as binary:
            encoding, guessed = _encoding(binary.read(_HEAD_BYTES))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"is cut short or damaged ({first_line(error)})") from error
    return (given, False) if given and (guessed or encoding == "utf-8") else (encoding, guessed)


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding whose byte-order mark these first bytes start with, if any."""
    return next((encoding for mark, encoding in _MARKS if head.startswith(mark)), None)


def _encoding(head: bytes) -> tuple[str, bool]:
    if marked := marked_encoding(head):
        return marked, False
    if head.count(0) > len(head) / 4:
        return ("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"), False
    require(0 not in head, "is not a text table")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Numbers read the same in every code page. Whoever needs other text checks `guessed_encoding`.
        return "latin-1", True
    return "utf-8", False
