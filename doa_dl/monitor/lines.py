"""The lines of standard input, as they arrive."""

import codecs
import os
import queue
import re
import threading
import time
from collections.abc import Iterator

from doa_dl.monitor.source import POLL_S
from doa_dl.recordings.tables.text import marked_encoding

_BLOCK_BYTES = 2**16
_LONGEST_LINE = 2**16
_LONGEST_MARK_BYTES = 4
_LINE_END = re.compile(r"[\r\n]+")
_LATIN_1_OTHERWISE = "doa_dl.latin_1"


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    """A header may have µV in Latin-1, as a file's may."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(_LATIN_1_OTHERWISE, _as_latin_1)


def arriving_blocks() -> Iterator[bytes]:
    """Yield what has come in each `POLL_S`, even if that is nothing, until standard input is closed.

    A thread reads, since Windows cannot poll a pipe.
    """
    blocks: queue.Queue[bytes] = queue.Queue(maxsize=1024)

    def read() -> None:
        try:
            while block := os.read(0, _BLOCK_BYTES):
                blocks.put(block)
        finally:
            blocks.put(b"")

    threading.Thread(target=read, daemon=True).start()
    while True:
        gathered = bytearray()
        deadline_s = time.monotonic() + POLL_S
        while len(gathered) < _BLOCK_BYTES and time.monotonic() < deadline_s:
            try:
                block = blocks.get(timeout=max(0, deadline_s - time.monotonic()))
            except queue.Empty:
                break
            if not block:
                yield bytes(gathered)
                return
            gathered += block
        yield bytes(gathered)


def lines_in(blocks: Iterator[bytes], encoding: str | None) -> Iterator[list[str]]:
    """Yield the whole lines that each block completes. Bytes that never end a line are cut into lines all the same."""
    head = b""
    for block in blocks:
        head += block
        if len(head) >= _LONGEST_MARK_BYTES:
            break
        yield []
    decoder = codecs.getincrementaldecoder(marked_encoding(head) or encoding or "utf-8")(_LATIN_1_OTHERWISE)
    rest = decoder.decode(head)
    block = b""
    while True:
        *lines, rest = _LINE_END.split(rest + decoder.decode(block))
        if len(rest) > _LONGEST_LINE:
            lines.append(rest)
            rest = ""
        yield [line for line in lines if line.strip()]
        try:
            block = next(blocks)
        except StopIteration:
            break
    if rest.strip(" \t\x1a"):
        yield [rest]
