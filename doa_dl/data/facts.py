"""All of a recording but its samples. It is kept in the cache for files that are slow to decode."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from doa_dl.cohorts.cohort import Entry
from doa_dl.cohorts.identity import Fingerprint, fingerprint
from doa_dl.errors import NotSelectedError
from doa_dl.files import atomic_path
from doa_dl.plugins.parts import built_in_code
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.montage import samples_of
from doa_dl.recordings.recording import Recording, Track

DAMAGE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True, eq=False)
class Facts:
    source: str
    sfreq: float
    duration_s: float
    eeg_hash: str
    simulated: bool
    doubts: tuple[str, ...]
    unused: tuple[str, ...]
    amplifier: Amplifier | None
    channels: list[str]
    tracks: Chart
    fingerprint: Fingerprint

    @classmethod
    def of(cls, recording: Recording) -> "Facts":
        plain = recording.source, recording.sfreq, recording.duration_s, recording.content_hash(), recording.simulated
        return cls(
            *plain,
            recording.doubts,
            recording.unused,
            recording.amplifier,
            list(samples_of(recording)),
            Chart.of(recording),
            fingerprint(recording),
        )


def facts_of(entry: Entry, load: Callable[[], Recording], cache_dir: Path, channels: Sequence[str]) -> Facts:
    """From the cache if the entry's file is unchanged, else through `load`. That it was not selected is kept too.

    `channels` are those of the model, for which `load` has arranged the recording.
    """
    if entry.key is None or (key := entry.key()) is None:
        return Facts.of(load())
    digest = hashlib.sha256(f"{key} {channels} {built_in_code(__name__).sha256}".encode())
    path = cache_dir / f"{digest.hexdigest()[:40]}.facts"
    try:
        return _read(path)
    except NotSelectedError:
        raise
    except DAMAGE:  # or not there yet
        pass
    try:
        facts = Facts.of(load())
    except NotSelectedError as error:
        _write(path, {"not_selected": str(error)}, {})
        raise
    plain = {name: value for name, value in vars(facts).items() if name not in ("tracks", "fingerprint")}
    plain |= {
        "amplifier": facts.amplifier and asdict(facts.amplifier),
        "tracks": {name: track.unit for name, track in facts.tracks.items()},
        "events": facts.tracks.events,
        "problems": facts.tracks.problems,
        "fingerprint": [facts.fingerprint.excerpts, facts.fingerprint.seconds],
    }
    arrays = {str(place): np.stack([track.time_s, track.values]) for place, track in enumerate(facts.tracks.values())}
    _write(path, plain, arrays | {"louder": facts.fingerprint.louder})
    return facts


def _write(path: Path, plain: dict, arrays: dict[str, np.ndarray]) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, facts=json.dumps(plain), allow_pickle=False, **arrays)


def _read(path: Path) -> Facts:
    with path.open("rb") as file, np.load(file) as stored:
        plain = json.loads(str(stored["facts"]))
        if "not_selected" in plain:
            raise NotSelectedError(plain["not_selected"])
        tracks = {}
        for place, (name, unit) in enumerate(plain["tracks"].items()):
            time_s, values = stored[str(place)]
            tracks[name] = Track(time_s, values, unit)
        excerpts, seconds = plain["fingerprint"]
        events = [(time_s, text) for time_s, text in plain.pop("events")]
        chart = Chart(tracks, plain["duration_s"], events, None, plain.pop("problems"))
        plain |= {"tracks": chart, "fingerprint": Fingerprint(excerpts, stored["louder"], seconds)}
    amplifier = plain["amplifier"] and Amplifier(**plain["amplifier"])
    return Facts(**plain | {"amplifier": amplifier, "doubts": tuple(plain["doubts"]), "unused": tuple(plain["unused"])})
