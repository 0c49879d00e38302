"""A folder of results. Its record says which files are doa_dl's, so that no other is ever overwritten."""

import json
from collections.abc import Iterable
from pathlib import Path

from doa_dl.errors import UserError, first_line, require
from doa_dl.files import remove, write_json
from doa_dl.locations import OUTPUT_RECORD

FORMAT_VERSION = 1


class Output:
    """`files` has a digest of what each file was made from, or None while that is unknown."""

    def __init__(self, path: Path, source: Path, made_by: str) -> None:
        require(not path.is_file(), f"{path}: is a file; give a folder")
        require(
            not (source if source.is_dir() else source.parent).resolve().is_relative_to(path.resolve())
            or (source.is_file() and source.parent.resolve() != path.resolve()),
            f"{path}: holds the recordings; give a folder of its own",
        )
        self.path, self._made_by = path, made_by
        self.files: dict[str, str | None] = {}
        if (record := path / OUTPUT_RECORD).exists():
            try:
                stored = json.loads(record.read_bytes())
                version, earlier, self.files = stored["format_version"], stored["made_by"], dict(stored["files"])
            except (ValueError, KeyError, TypeError) as error:
                raise UserError(f"{record}: cannot be read ({first_line(error)}): choose another folder") from error
            require(version == FORMAT_VERSION, f"{path}: was written by a later release: upgrade doa_dl")
            require(earlier == made_by, f"{path}: holds the results of another model or command: choose another folder")

    def claim(self, names: Iterable[str]) -> None:
        """Before these files are written."""
        for name in names:
            require(
                name in self.files or not (self.path / name).exists(),
                f"{self.path / name}: is already there, and is never overwritten: choose another folder",
            )
            self.files[name] = None
        self._save()

    def finish(self, name: str, digest: str) -> None:
        self.files[name] = digest
        self._save()

    def keep_only(self, names: Iterable[str]) -> None:
        """Delete what an earlier run wrote and this one did not, since it would pass for this one's."""
        for name in set(self.files) - set(names):
            if (self.path / name).resolve().is_relative_to(self.path.resolve()):
                remove(self.path / name)
            del self.files[name]
        self._save()

    def _save(self) -> None:
        record = {"format_version": FORMAT_VERSION, "made_by": self._made_by, "files": self.files}
        write_json(self.path / OUTPUT_RECORD, record)
