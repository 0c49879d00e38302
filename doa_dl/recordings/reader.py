"""A plugin's reader, for a format that doa_dl does not know."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from doa_dl.errors import require
from doa_dl.plugins.building import construct, plugin_parts
from doa_dl.plugins.loading import plugin_errors
from doa_dl.plugins.parts import Part
from doa_dl.recordings.channels import Channel, Contents
from doa_dl.recordings.ledger import NOT_USED
from doa_dl.recordings.montage import each_channel
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.tables.names import distinct_labels


class Reader(Part):
    """Base of a reader for your own file format.

    A subclass lists its `suffixes` and implements `read`. Every command then opens such files, alone or in a cohort,
    with the usual options, label files and checks. It is asked before the built-in readers.

    Attributes:
        name: What messages call it.
        suffixes: The endings of its files, such as `(".raw",)`.

    Example:
        >>> import numpy as np
        >>> import tempfile
        >>> from doa_dl.recordings import Reader, Recording
        >>> class Counts(Reader):
        ...     name, suffixes = "counts", (".counts",)
        ...     def read(self, path):
        ...         return Recording(0.5 * np.fromfile(path, "<i2"), sfreq=250)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.tile([-40, 40], 500).astype("<i2").tofile(f"{folder}/case.counts")
        ...     Counts().read(f"{folder}/case.counts").duration_s
        4.0
    """

    part_kind = "reader"
    suffixes: Sequence[str] = ()

    def accepts(self, path: Path) -> bool:
        """Whether this reader takes `path`, which has one of its suffixes. Look inside if others share the suffix."""
        return True

    def read(self, path: Path) -> Recording | Sequence[Recording]:
        """Read one file.

        Args:
            path: It exists, and is not empty.

        Returns:
            Its EEG in µV, with any tracks. Of several channels, one recording each, named by its `channel`.

        Raises:
            UserError: If the file cannot be read. Its name is put in front of the message.
        """
        raise NotImplementedError


def _suffixes(reader: type[Reader]) -> tuple[str, ...]:
    listed = [reader.suffixes] if isinstance(reader.suffixes, str) else reader.suffixes
    return tuple(suffix.lower() for suffix in listed)


def plugin_suffixes() -> tuple[str, ...]:
    """The endings that the plugins' readers take."""
    return tuple(suffix for reader in plugin_parts("reader").values() for suffix in _suffixes(reader))


def read_with_plugin(path: Path) -> Contents | None:
    """None if no plugin takes this file."""
    kinds = [kind for kind in plugin_parts("reader").values() if path.name.lower().endswith(_suffixes(kind))]
    with plugin_errors():
        readers = [reader for kind in kinds if (reader := construct(kind, {}, kind.name)).accepts(path)]
        require(len(readers) < 2, f"several plugins read it: {', '.join(reader.name for reader in readers)}")
        if not readers:
            return None
        found = readers[0].read(path)
    recordings = list(found) if isinstance(found, Sequence) else [found]
    require(
        recordings and all(isinstance(recording, Recording) for recording in recordings),
        f"the reader {readers[0].name} must give a Recording, got {type(found).__name__}",
    )
    recordings = [one for recording in recordings for one in each_channel(recording)]
    contents = Contents([], start=recordings[0].start, notes=[f"was read by the plugin's reader {readers[0].name}"])
    contents.default_channel = recordings[0].channel if len(recordings) == 1 else None
    for name, recording in zip(distinct_labels([one.channel for one in recordings]), recordings, strict=True):
        samples = partial(getattr, recording, "eeg_uv")
        contents.channels.append(Channel(name, recording.sfreq, "uV", samples, recording.amplifier))
        contents.tracks |= recording.tracks
        contents.events = list({*contents.events, *recording.events})
        contents.bad_spans_s += recording.bad_spans_s
        contents.notes += [note for note in recording.notes if not note.startswith(NOT_USED)]
        contents.unused += [part for part in recording.unused if not part.startswith("track ")]
        contents.doubts += recording.doubts
    return contents
