"""Writing files whole or not at all, and by one process at a time."""

import glob
import hashlib
import json
import math
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from doa_dl.errors import UserError, WriteError, first_line, require

if TYPE_CHECKING:
    import pandas as pd

LOCK_FILE = ".lock"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_PAUSES_S = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)


def _patiently(change: Callable[[], object]) -> None:
    """Windows refuses to replace or delete a file while a reader, a virus scanner or an indexer has it open."""
    for pause_s in _PAUSES_S if sys.platform == "win32" else ():
        with suppress(PermissionError):
            change()
            return
        time.sleep(pause_s)
    change()


def replace(source: Path, target: Path) -> None:
    _patiently(lambda: source.replace(target))


def remove(path: Path) -> None:
    """For what is only left over: if it cannot be deleted, it stays."""
    with suppress(PermissionError):
        _patiently(lambda: path.unlink(missing_ok=True))


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has finished."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            replace(scratch, path)
        finally:
            remove(scratch)
    except OSError as error:
        raise WriteError(f"{path}: cannot be written: {error.strerror or error}") from error


def remove_leftovers(folder: Path, name: str | None = None) -> None:
    """Delete the scratch files that a killed `atomic_path` left in a folder: all, or those of one `name`."""
    pattern = "*" if name is None else glob.escape(name)
    for leftover in folder.glob(f".{pattern}.{'[0-9a-f]' * 8}.partial"):
        remove(leftover)


@contextmanager
def locked(lock_path: Path, refusal: str) -> Iterator[None]:
    """Hold a lock that the system frees if this process dies. If another holds it, fail with the `refusal`."""
    import filelock

    lock = filelock.FileLock(lock_path)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout as error:
        raise UserError(refusal) from error
    except OSError as error:
        raise WriteError(f"{lock_path.parent}: cannot be written: {error.strerror}") from error
    try:
        yield
    finally:
        if sys.platform == "win32":  # which cannot delete a file that is open
            lock.release()
        remove(lock_path)
        lock.release()


@contextmanager
def locked_folder(path: Path) -> Iterator[None]:
    """Make a folder for this process alone. If it is new and stays empty, it is removed again."""
    existed = path.exists()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(f"{path}: cannot be used as a folder for results: {error.strerror}") from error
    try:
        with locked(path / LOCK_FILE, f"{path}: another process is running in this folder"):
            yield
    finally:
        if not existed:
            with suppress(OSError):  # it is not empty
                path.rmdir()


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON, in which an undefined score is null."""
    write_text(path, json.dumps(without_nan(content), indent=2, allow_nan=False) + "\n")


def without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table in which no text can run as a spreadsheet formula."""
    text = {name: table[name].map(inert) for name in table if table[name].dtype.kind == "O"}
    with atomic_path(path) as scratch:
        headings = [inert(str(name)) for name in table]
        table.assign(**text).to_csv(scratch, index=False, header=headings, float_format="%.9g", lineterminator="\n")


def inert(text: str) -> str:
    """Text as a cell that no spreadsheet runs."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def read_csv_text(path: Path, text_columns: tuple[str, ...], other_columns: tuple[str, ...]) -> "pd.DataFrame":
    """Read back what `write_csv` wrote. Text stays text, so that patient 007 is not 7 and patient NA is not missing."""
    import pandas as pd

    try:
        table = pd.read_csv(path, converters=dict.fromkeys(text_columns, lambda text: text.removeprefix("'")))
        table[list(text_columns)], table[list(other_columns)].astype(float)
    except (OSError, ValueError, KeyError) as error:
        raise UserError(f"is missing, or no longer as doa_dl wrote it ({first_line(error)})") from error
    return table


def file_sha256(path: Path) -> str:
    """Hash a file without holding it in memory."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def files_like(folder: Path, patterns: Sequence[str]) -> list[Path]:
    """List what in a folder matches any of these patterns."""
    return [path for pattern in patterns for path in folder.glob(pattern)]


def require_free(folder: Path, patterns: Sequence[str], overwrite: bool) -> None:
    """Refuse a folder in which files like these would be replaced, unless that is asked for."""
    require(not folder.is_file(), f"{folder}: is a file, and must be a folder")
    if not overwrite and (found := files_like(folder, patterns)):
        raise UserError(f"{found[0]}: is there already. Choose another folder, or replace it with --overwrite")
