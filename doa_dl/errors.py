"""Mistakes that a user can mend."""

import difflib
import errno
import importlib
import re
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

__all__ = ["UserError"]

MEMORY_ADVICE = "close other programs, run fewer jobs at once, or use shorter recordings"


class UserError(ValueError):
    """Bad input or settings: a mistake that the user can mend.

    The message names the file or the setting, and the cause. The command line prints it alone, with no traceback.

    Example:
        >>> from doa_dl.recordings import read_recording
        >>> read_recording("absent.edf")
        Traceback (most recent call last):
        doa_dl.errors.UserError: absent.edf: no such file
    """


class WriteError(UserError):
    """A result could not be written. The message already names its file."""


class DivergedError(UserError):
    """A fit whose loss stopped being a number."""


class NotSelectedError(UserError):
    """A sound file that is not what a cohort asks for. It is left out and recorded, and stops nothing."""


class NoEegError(UserError):
    """A file in which no channel is named as EEG."""


class NoLabelError(UserError):
    """A recording has no value at all of the label."""


class NoRowsError(UserError):
    """A table with a header alone."""


class UserNotice(UserWarning):
    """Something that a user should know, and that stops nothing."""


def warn(message: str) -> None:
    warnings.warn(message, UserNotice, stacklevel=3)


def require(condition: object, message: str) -> None:
    if not condition:
        raise UserError(message)


@contextmanager
def prefix_errors(source: object) -> Iterator[None]:
    """Put the name of a file in front of any `UserError` raised inside."""
    try:
        yield
    except UserError as error:
        if isinstance(error, WriteError) or str(error).startswith(f"{source}: "):
            raise
        raise type(error)(f"{source}: {error}") from error


def did_you_mean(given: object, known: Iterable[str]) -> str:
    """The end of a message that offers the nearest name. Empty if none is near."""
    spellings = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(str(given).casefold(), spellings, 1)
    return f"; did you mean {spellings[near[0]]}?" if near else ""


def first_line(error: BaseException) -> str:
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__


def cause_of(error: Exception, otherwise: str) -> UserError:
    """Explain why a library failed on a file. Lack of memory is called that, since the file may well be sound."""
    is_memory = isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
    if is_memory or re.search("out of memory|allocate memory|bad_alloc", str(error)):
        return UserError(f"there is not enough memory to read it: {MEMORY_ADVICE}")
    return UserError(otherwise)


def import_extra(module: str, extra: str) -> Any:
    """Import a library that is installed only with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"this needs the {module} package: run `pip install '.[{extra}]'` in the doa_dl checkout"
        ) from error


def quiet_libraries() -> None:
    """For processes that doa_dl owns: print its own notices plainly, and drop what libraries say to developers."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"note: {message}", file=sys.stderr)

    def thread_died(failure: threading.ExceptHookArgs) -> None:
        # TensorBoard's writer raises a full disk again in the main thread, where it gets its one message.
        if not issubclass(failure.exc_type, OSError):
            threading.__excepthook__(failure)

    threading.excepthook = thread_died
    if not sys.warnoptions:  # PYTHONWARNINGS brings them back
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", UserNotice)
        warnings.showwarning = show
