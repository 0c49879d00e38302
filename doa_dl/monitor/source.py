"""What every source of a monitor's samples gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from doa_dl.errors import require
from doa_dl.recordings import limits
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.recording import Event, Track

POLL_S = 0.1


@dataclass
class Source:
    """`chunks` are in µV, with a row for each of any `channels`. An empty one means `POLL_S` of silence."""

    name: str
    sfreq: float
    chunks: Iterator[np.ndarray]
    reference: Track | None = None
    live: bool = True
    amplifier: Amplifier | None = None  # as its file states it
    simulated: bool = False
    channels: tuple[str, ...] | None = None
    events: Sequence[Event] = ()  # of a replay


def with_gaps(
    time_s: np.ndarray, eeg_uv: np.ndarray, last_s: float, sfreq: float, jitter_s: float
) -> Iterator[np.ndarray]:
    """The samples, with NaN wherever their stamps show that some were lost."""
    late_s = np.diff(time_s, prepend=last_s) - 1 / sfreq
    start = 0
    for place in np.flatnonzero(late_s > jitter_s).tolist():
        require(late_s[place] <= limits.MAX_DURATION_S, f"its time jumps by {late_s[place]:g} s")
        yield eeg_uv[..., start:place]
        for remaining in range(round(late_s[place] * sfreq), 0, -(2**15)):
            yield np.full((*eeg_uv.shape[:-1], min(remaining, 2**15)), np.nan)
        start = place
    yield eeg_uv[..., start:]
