"""A folder of results. Its record says which files are doa_dl's, so that no other is ever overwritten."""

import hashlib
import json
import os
import shutil
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from doa_dl.errors import UserError, first_line, require
from doa_dl.files import locked_folder, remove, remove_leftovers, replace, write_json
from doa_dl.locations import OUTPUT_RECORD
from doa_dl.study.naming import stems_for

# 1 has no `stems`, and its digests do not cover the result itself, so its results are made again.
FORMAT_VERSION = 2
_DRAFT = ".draft.partial"
_SAVE_EVERY_S = 1.0


class Output:
    """A folder that this process alone may write. Get one from `open_output`.

    Attributes:
        files: A digest of each result and of what it was made from, or None while that is unknown.
    """

    def __init__(self, path: Path, source: Path, made_by: str) -> None:
        self.path = path
        self.files: dict[str, str | None] = {}
        self._made_by = made_by
        self._source = _relative(source, path)
        # By folder or manifest and then by recording. One that has gone keeps its name from any other.
        self._stems: dict[str, dict[str, str]] = {}
        self._saved_at_s = 0.0
        if (path / OUTPUT_RECORD).exists():
            self._load(path / OUTPUT_RECORD)

    def _load(self, record: Path) -> None:
        try:
            stored = json.loads(record.read_bytes())
            version = stored["format_version"]
            made_by = stored["made_by"]
            self.files = dict(stored["files"])
            self._stems = {source: dict(stems) for source, stems in dict(stored.get("stems", {})).items()}
        except (ValueError, KeyError, TypeError) as error:
            raise UserError(f"{record}: cannot be read ({first_line(error)}): choose another folder") from error
        require(version in (1, FORMAT_VERSION), f"{self.path}: was written by a later release: upgrade doa_dl")
        require(
            made_by == self._made_by,
            f"{self.path}: holds the results of another model or command: choose another folder",
        )

    def follow_move(self, inputs: Mapping[str, str], ending: str) -> None:
        """Take over the names of a folder that is no longer there, if its results were made from these very inputs.

        Args:
            inputs: The digest of each recording, by its key.
            ending: Of the files of its results.
        """
        for source, stems in list(self._stems.items()):
            is_gone = source != self._source and not (self.path / source).exists()
            if is_gone and any(self.is_done(stems[key] + ending, inputs[key]) for key in stems.keys() & inputs.keys()):
                self._stems[self._source] = self._stems.pop(source) | self._stems.get(self._source, {})

    def name(self, titles: Mapping[str, str]) -> dict[str, str]:
        """Return the name of each recording's files, as `stems_for` does."""
        earlier = self._stems.get(self._source, {})
        stems = stems_for(titles, earlier, self.stems_of_other_sources())
        self._stems[self._source] = earlier | stems
        return stems

    def stems_of_other_sources(self) -> set[str]:
        """Return the names that were given to the recordings of other folders."""
        return {stem for source, stems in self._stems.items() if source != self._source for stem in stems.values()}

    def forget_other_sources(self) -> None:
        """Free the names of other folders' recordings, whose results are to be replaced."""
        self._stems = {self._source: self._stems.get(self._source, {})}

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse if any of these files is there and is not doa_dl's."""
        for name in names:
            require(
                name in self.files or not (self.path / name).exists(),
                f"{self.path / name}: is already there, and is never overwritten: choose another folder",
            )

    def claim(self, names: Collection[str]) -> None:
        """Record these files as doa_dl's, before they are written."""
        self.require_free(names)
        self.files |= dict.fromkeys(names)
        self.save()

    def finish(self, name: str, inputs: str) -> None:
        """Record that a file has been made from the inputs of this digest."""
        self.files[name] = self._digest(name, inputs)
        if time.monotonic() - self._saved_at_s > _SAVE_EVERY_S:
            self.save()

    def is_done(self, name: str, inputs: str) -> bool:
        """Tell whether a file was made from these inputs, and is still as it was written."""
        return (self.path / name).is_file() and self.files.get(name) == self._digest(name, inputs)

    def _digest(self, name: str, inputs: str) -> str:
        return hashlib.sha256(inputs.encode() + (self.path / name).read_bytes()).hexdigest()

    def keep_only(self, names: Iterable[str]) -> list[str]:
        """Delete what an earlier run wrote and this one did not, since it would pass for this one's. Return that."""
        stale = sorted(set(self.files) - set(names))
        deleted = [name for name in stale if (self.path / name).exists()]
        for name in stale:
            self._delete(name)
            del self.files[name]
        self.save()
        return deleted

    def _delete(self, name: str) -> None:
        if (self.path / name).resolve().is_relative_to(self.path.resolve()):
            remove(self.path / name)

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """Yield a scratch folder for results that belong together, which `publish` then puts in place."""
        try:
            yield self.path / _DRAFT
        finally:
            shutil.rmtree(self.path / _DRAFT, ignore_errors=True)

    def publish(self, names: Sequence[str], front_page: str) -> None:
        """Replace all earlier results by these of the draft. The `front_page` is there only while the rest is whole."""
        self.claim(names)
        for name in (front_page, *self.files):
            self._delete(name)
        for name in sorted(names, key=lambda name: name == front_page):
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            replace(self.path / _DRAFT / name, self.path / name)
        self.keep_only(names)

    def save(self) -> None:
        """Write the record."""
        record = {"format_version": FORMAT_VERSION, "made_by": self._made_by, "files": self.files, "stems": self._stems}
        write_json(self.path / OUTPUT_RECORD, record)
        self._saved_at_s = time.monotonic()


@contextmanager
def open_output(path: Path, source: Path, made_by: str) -> Iterator[Output]:
    """Lock the folder `path` for the results of the recordings in `source`, and clear what a killed run left there."""
    require(not path.is_file(), f"{path}: is a file; give a folder")
    if source.is_dir():
        holds_recordings = source.resolve().is_relative_to(path.resolve())
    else:
        holds_recordings = source.parent.resolve() == path.resolve()
    require(not holds_recordings, f"{path}: holds the recordings; give a folder of its own")
    with locked_folder(path):
        output = Output(path, source, made_by)
        shutil.rmtree(path / _DRAFT, ignore_errors=True)
        for folder in {path, *((path / name).parent for name in output.files)}:
            if folder.resolve().is_relative_to(path.resolve()):
                remove_leftovers(folder)
        yield output


def _relative(source: Path, out: Path) -> str:
    """So that both can be moved together."""
    try:
        return Path(os.path.relpath(source.resolve(), out.resolve())).as_posix()
    except ValueError:  # on another drive
        return source.resolve().as_posix()
