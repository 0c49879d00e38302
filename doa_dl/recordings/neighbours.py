"""The names in a recording's folder. It is listed once, and not once for each of its thousand recordings."""

import os
import time
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

# A second change within one tick of a file system's clock leaves the folder's time as it was.
_FINE_TICK_S = 0.02
_COARSE_TICK_S = 2.0
_KEPT_S = 10.0  # some file systems never change that time


class NameIndex:
    """Finds the files whose names start alike, whatever their letter case."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = sorted(names, key=str.casefold)

    def starting_with(self, prefix: str) -> list[str]:
        """Return the names that start with `prefix`."""
        prefix = prefix.casefold()
        start = bisect_left(self._names, prefix, key=str.casefold)
        stop = bisect_left(self._names, prefix + chr(0x10FFFF), key=str.casefold)
        return self._names[start:stop]


@dataclass(frozen=True)
class _Listing:
    version: tuple[int, int, int]  # the folder's device, inode and time of change
    first_seen_s: float  # that version
    listed_s: float
    index: NameIndex

    def is_current(self, version: tuple[int, int, int], now_s: float) -> bool:
        tick_s = _FINE_TICK_S if version[-1] % 10**9 else _COARSE_TICK_S
        is_settled = self.listed_s - self.first_seen_s > tick_s
        return version == self.version and is_settled and now_s - self.listed_s < _KEPT_S


_latest: _Listing | None = None


def files_starting_with(folder: Path, prefix: str) -> list[Path]:
    """Return the entries of `folder` whose names start with `prefix`, in any letter case."""
    global _latest
    status = folder.stat()
    version = (status.st_dev, status.st_ino, status.st_mtime_ns)
    now_s = time.monotonic()
    listing = _latest
    if listing is None or not listing.is_current(version, now_s):
        first_seen_s = listing.first_seen_s if listing and listing.version == version else now_s
        names = os.listdir(folder)  # noqa: PTH208 (a Path for each name costs ten times as much)
        listing = _latest = _Listing(version, first_seen_s, now_s, NameIndex(names))
    return [folder / name for name in listing.index.starting_with(prefix)]
