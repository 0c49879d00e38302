"""A small spectrogram of a whole recording, for people to look at."""

from dataclasses import dataclass

import numpy as np

from doa_dl.preprocess.spectra import FREQUENCIES_HZ, SEGMENT_S, decibels, densities
from doa_dl.recordings.gaps import without_short_gaps
from doa_dl.recordings.recording import Recording

_COLUMNS = 600


@dataclass(frozen=True)
class Overview:
    power_db: np.ndarray  # (FREQUENCIES_HZ, columns); NaN in gaps and above the Nyquist frequency
    duration_s: float


def overview_of(recording: Recording) -> Overview:
    segment = max(2, min(round(SEGMENT_S * recording.sfreq), len(recording.eeg_uv)))
    columns = int(np.clip(len(recording.eeg_uv) // (2 * segment), 1, _COLUMNS))
    power_db = np.full((len(FREQUENCIES_HZ), columns), np.nan, dtype=np.float16)
    for column, stretch in enumerate(np.array_split(recording.eeg_uv, columns)):
        stretch = without_short_gaps(stretch, recording.sfreq)
        segments = stretch[: len(stretch) // segment * segment].reshape(-1, segment)
        segments = segments[np.isfinite(segments).all(axis=1)]
        if len(segments):
            power_db[:, column] = decibels(np.median(densities(segments, recording.sfreq), axis=0))
    return Overview(power_db, recording.duration_s)
