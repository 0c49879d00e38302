"""EEG, and the slow tracks recorded beside it."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from doa_dl.errors import require
from doa_dl.pkpd.covariates import require_covariate_names
from doa_dl.recordings.amplifier import Amplifier, amplifier_of
from doa_dl.recordings.limits import check_size
from doa_dl.recordings.tables import names

_LARGEST_UV = 1e7
Event = tuple[float, str]


def as_samples(eeg_uv: np.ndarray) -> np.ndarray:
    """No amplifier gives 10 V. Such a value is a code for a lost sample, and would ring in the filters for minutes."""
    impossible = (eeg_uv > _LARGEST_UV) | (eeg_uv < -_LARGEST_UV)
    return np.where(impossible, np.nan, eeg_uv) if impossible.any() else eeg_uv


@dataclass(frozen=True, eq=False)
class Track:
    """Values at uneven times beside the EEG, such as BIS or end-tidal gas.

    Args:
        time_s: In seconds from the first EEG sample, never running backwards.
        values: One for each time. NaN is a missing value.
        unit: Such as `vol%`. Empty if it has none.

    Example:
        >>> from doa_dl.recordings import Track
        >>> bis = Track([5, 10, 15], [97, -1, 60])
        >>> bis.where(bis.values > 0).time_s
        array([ 5., 15.])
    """

    time_s: np.ndarray
    values: np.ndarray
    unit: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "time_s", np.asarray(self.time_s, dtype=np.float64))
        object.__setattr__(self, "values", np.asarray(self.values, dtype=np.float64))
        require(
            self.time_s.ndim == 1 and self.time_s.shape == self.values.shape,
            f"a track needs one value for each time, got shapes {self.time_s.shape} and {self.values.shape}",
        )
        require(np.isfinite(self.time_s).all(), "a track has a missing time")
        require((np.diff(self.time_s) >= 0).all(), "a track's time runs backwards")

    def where(self, keep: np.ndarray) -> "Track":
        """The part of this track at which the mask `keep` is True."""
        return Track(self.time_s[keep], self.values[keep], self.unit)


class NamedTracks(dict[str, Track]):
    """Tracks by the names that their files give. Any other spelling finds the one that it fits: `bis` finds `BIS`."""

    def _heading(self, wanted: object) -> str | None:
        found = [name for name in self if isinstance(wanted, str) and names.matches(name, wanted)]
        return found[0] if len(found) == 1 else None

    def __missing__(self, wanted: str) -> Track:
        if (name := self._heading(wanted)) is None:
            raise KeyError(wanted)
        return self[name]

    def __contains__(self, wanted: object) -> bool:
        return super().__contains__(wanted) or self._heading(wanted) is not None

    def get(self, wanted: str, default: Any = None) -> Any:
        return self[wanted] if wanted in self else default  # noqa: SIM401


@dataclass(frozen=True, eq=False)
class Recording:
    """Evenly sampled EEG, with the slow tracks that were recorded beside it.

    `read_recording` and `from_array` make one, and also check that its size is that of EEG.

    Args:
        eeg_uv: Its first channel, `(samples,)` in µV, with NaN in its gaps.
        sfreq: Its rate in Hz, whole or not.
        tracks: Labels, named as a file would name them: `bis`, `et_sevo`. Letter case does not matter.
        source: What messages call it.
        channel: The name of that channel, or of the pair.
        channels: All that its file offered.
        start: When it began, if that is known.
        notes: What its reader had to decide.
        simulated: Whether it is. Every result from it then says so.
        amplifier: An `Amplifier` or its name. None where it is unknown.
        doubts: What its reader had to decide, and may have got wrong. Every command warns of these.
        events: Pairs of a time in seconds and a text, such as `(95.0, "LOC")`.
        covariates: The patient's `age`, `sex`, `weight_kg` and `height_cm`, for the labels and models that need them.
        label_problems: Why its `events`, its `doses` or a column could not be read. Each stops only a label that
            needs it.
        further_eeg_uv: Any other channels, by name, each as `eeg_uv`.
        unused: Each column, track, stream or file of its source that has no part in it, or that no label knows.
        bad_spans_s: The start and the end of each stretch that an annotation such as `BAD_muscle` rejects. `summarise`
            counts them as blank.

    Example:
        >>> import numpy as np
        >>> from doa_dl.recordings import Recording, Track
        >>> recording = Recording(np.zeros(1280), sfreq=128, tracks={"bis": Track([5, 10], [97, 96])})
        >>> recording.duration_s
        10.0
    """

    eeg_uv: np.ndarray
    sfreq: float
    tracks: dict[str, Track] = field(default_factory=dict)
    source: str = "recording"
    channel: str = "EEG"
    channels: tuple[str, ...] = ()
    start: datetime | None = None
    notes: tuple[str, ...] = ()
    simulated: bool = False
    amplifier: Amplifier | None = None
    doubts: tuple[str, ...] = ()
    events: Sequence[Event] = ()
    covariates: Mapping[str, Any] = field(default_factory=dict, repr=False)
    label_problems: Mapping[str, str] = field(default_factory=dict)
    further_eeg_uv: Mapping[str, np.ndarray] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    bad_spans_s: Sequence[tuple[float, float]] = ()

    def __post_init__(self) -> None:
        eeg_uv = np.ascontiguousarray(self.eeg_uv, dtype=np.float64)
        require(eeg_uv.ndim == 1, f"eeg_uv must be one channel, got shape {eeg_uv.shape}")
        check_size(len(eeg_uv), self.sfreq)
        object.__setattr__(self, "eeg_uv", as_samples(eeg_uv))
        further = {name: np.ascontiguousarray(own, dtype=np.float64) for name, own in self.further_eeg_uv.items()}
        require(self.channel not in further, f"two channels are called {self.channel}")
        for name, own in further.items():
            require(own.shape == eeg_uv.shape, f"channel {name} has shape {own.shape}, and eeg_uv has {eeg_uv.shape}")
        object.__setattr__(self, "further_eeg_uv", {name: as_samples(own) for name, own in further.items()})
        object.__setattr__(self, "tracks", NamedTracks(self.tracks))
        object.__setattr__(self, "sfreq", float(self.sfreq))
        object.__setattr__(self, "amplifier", amplifier_of(self.amplifier))
        object.__setattr__(self, "events", tuple(sorted((float(time_s), str(text)) for time_s, text in self.events)))
        require(np.isfinite([time_s for time_s, _ in self.events]).all(), "an event has a missing time")
        require_covariate_names(self.covariates, for_labels=True)

    @property
    def duration_s(self) -> float:
        """Its length in seconds, with its gaps."""
        return len(self.eeg_uv) / self.sfreq

    def content_hash(self) -> str:
        """SHA-256 of the samples and their rate, whatever the file was called."""
        digest = hashlib.sha256(f"{self.sfreq:.6f}".encode())
        for eeg_uv in (self.eeg_uv, *self.further_eeg_uv.values()):
            digest.update(eeg_uv.data)
        return digest.hexdigest()
