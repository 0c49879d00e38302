"""Fetching one file: checked, retried, and resumed where it broke off."""

import hashlib
import threading
import time
from collections.abc import Callable
from datetime import timedelta
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import TypeVar

import requests
import urllib3

from doa_dl import __version__
from doa_dl.errors import UserError, WriteError, first_line, require
from doa_dl.files import replace
from doa_dl.progress import Progress
from doa_dl.recordings import limits

_ATTEMPTS = 4
_FIRST_PAUSE_S = 1.0
_TIMEOUT_S = 60
_REPORT_EVERY_S = 10
_LONGEST_PAUSE_S = 300  # that a server may ask for
_HEADERS = {"User-Agent": f"doa_dl/{__version__}"}  # Zenodo has been known to refuse that of requests

_BROKEN = (requests.RequestException, urllib3.exceptions.HTTPError)

Result = TypeVar("Result")


class _ChecksumError(Exception):
    pass


def with_retries(url: str, attempt: Callable[[], Result]) -> Result:
    for number in range(_ATTEMPTS):
        pause_s = _FIRST_PAUSE_S * 2**number
        try:
            return attempt()
        except UserError:
            raise
        except requests.HTTPError as error:
            status = error.response.status_code if error.response is not None else 500
            cause = f"the server answered {status}"
            require(status >= 500 or status in (408, 429), f"{url}: {cause}")
            pause_s = max(pause_s, _asked_pause_s(error.response))
            require(pause_s <= _LONGEST_PAUSE_S, f"{url}: {cause}, and asks to try again in {pause_s / 60:.0f} minutes")
        except requests.JSONDecodeError:
            cause = "the reply is not JSON"
        except _BROKEN as error:
            cause = f"the connection failed ({type(error).__name__})"
        except _ChecksumError:
            cause = "the checksum does not match"
        except OSError as error:
            raise WriteError(f"{url}: cannot be saved: {first_line(error)}") from error
        if number + 1 < _ATTEMPTS:
            time.sleep(pause_s)
    raise UserError(f"{url}: {cause}, in {_ATTEMPTS} attempts")


def _asked_pause_s(response: requests.Response | None) -> float:
    """Read `Retry-After`, which is seconds or a date. It is 0 if that is absent or malformed."""
    asked = response.headers.get("Retry-After") if response is not None else None
    if asked is None:
        return 0
    if asked.strip().isdecimal():
        return float(asked)
    try:
        return parsedate_to_datetime(asked).timestamp() - time.time()
    except ValueError:
        return 0


def get(url: str) -> requests.Response:
    response = requests.get(url, headers=_HEADERS, timeout=_TIMEOUT_S)
    response.raise_for_status()
    return response


class Transfers:
    """The downloads of one command, from any thread. It says how much has come, and how long the rest will take."""

    def __init__(self, progress: Progress, files: int) -> None:
        self.files_wanted = files
        self.cancelled = threading.Event()
        self._progress, self._lock = progress, threading.Lock()
        self._sizes: dict[Path, tuple[int, int]] = {}  # bytes that are there, and in all
        self._received = 0
        self._started = self._reported = time.monotonic()

    def retrieve(self, url: str, algorithm: str, digest: str, path: Path) -> None:
        """A file that is already there with this checksum is kept. Until it is whole, it is a hidden `.part` file."""

        def matches(file: Path) -> bool:
            with file.open("rb") as opened:
                return hashlib.file_digest(opened, algorithm).hexdigest() == digest.lower()

        def attempt() -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            part = path.with_name(f".{path.name}.part")
            if path.exists() and matches(path):
                self._note(path, path.stat().st_size, path.stat().st_size, 0)
                return
            self._continue(url, part, path)
            if not matches(part):
                part.unlink()
                raise _ChecksumError
            replace(part, path)

        with_retries(url, attempt)

    def _continue(self, url: str, part: Path, path: Path) -> None:
        """A connection that breaks after it has brought something is taken up at once, and costs no attempt."""
        while True:
            before = part.stat().st_size if part.exists() else 0
            try:
                return self._append(url, part, path, before)
            except _BROKEN:
                if not part.exists() or part.stat().st_size <= before:
                    raise

    def _append(self, url: str, part: Path, path: Path, have: int) -> None:
        headers = _HEADERS | {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
        with requests.get(url, headers=headers, timeout=_TIMEOUT_S, stream=True) as response:
            if response.status_code == 416:  # it is all there, or too long: the checksum tells
                return
            response.raise_for_status()
            have *= response.status_code == 206  # a server may ignore the range
            size = have + int(response.headers.get("Content-Length") or 0)
            limits.check_bytes(size)
            with part.open("ab" if have else "wb") as file:
                while block := response.raw.read1(2**18, decode_content=True):
                    require(not self.cancelled.is_set(), "the download was cancelled")
                    file.write(block)
                    limits.check_bytes(file.tell())
                    self._note(path, file.tell(), max(size, file.tell()), len(block))

    def forget(self, path: Path) -> None:
        """Leave a file out of the total, since another must come in its place."""
        with self._lock:
            self._sizes.pop(path, None)

    def _note(self, path: Path, there: int, size: int, received: int) -> None:
        with self._lock:
            self._sizes[path], first = (there, size), not self._received and received
            self._received += received
            if first or (received and time.monotonic() - self._reported >= _REPORT_EVERY_S):
                self._reported = time.monotonic()
                self._progress.say(self._status())

    def _status(self) -> str:
        there, known = map(sum, zip(*self._sizes.values(), strict=True))
        total = known * max(1, self.files_wanted / len(self._sizes))  # the files to come are like those so far
        rate = self._received / max(1e-3, time.monotonic() - self._started)
        left = timedelta(seconds=round((total - there) / rate))
        return f"{there / 1e6:,.1f} of about {total / 1e6:,.1f} MB, at {rate / 1e6:.2f} MB/s: about {left} left"
