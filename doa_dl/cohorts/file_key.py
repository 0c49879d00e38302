"""Recognising a file that has not changed, without decoding it."""

import hashlib
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from doa_dl.files import file_sha256
from doa_dl.plugins.parts import built_in_code
from doa_dl.recordings import reading
from doa_dl.recordings.formats import vital
from doa_dl.recordings.label_files import all_label_files
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.reader import plugin_suffixes


def file_key(path: Path, options: ReadOptions) -> str | None:
    """A digest of all that decides what a `.vital` file is read as: its bytes, its label files', the options, the code.

    None if that cannot be told. Reading the file will then say why.
    """
    if path.name.lower().endswith(plugin_suffixes()):
        return None
    try:
        parts = [
            str(path),
            repr(options),
            version("vitaldb"),
            *(built_in_code(module.__name__).sha256 for module in (reading, vital)),
        ]
        parts += [other.name for other in reading.unread_companions(path, options)]
        for file in (path, *(file for _, file in all_label_files(path, options))):
            parts += [file.name, file_sha256(file)]
    except (OSError, PackageNotFoundError):
        return None
    return hashlib.sha256("\n".join(parts).encode(errors="backslashreplace")).hexdigest()
