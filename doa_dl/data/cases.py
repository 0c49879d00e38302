"""A recording as training and scoring know it."""

from dataclasses import dataclass

from doa_dl.cohorts.member import Member
from doa_dl.data.cache import CacheEntry
from doa_dl.recordings.chart import Chart
from doa_dl.recordings.recording import Track


@dataclass(frozen=True, eq=False, kw_only=True)
class Case(Member):
    """What is kept of a recording. Its features stay on disk."""

    sfreq: float
    has_spare_channels: bool  # for a one-channel model to fall back on
    tracks: Chart
    cached: CacheEntry
    augmented: tuple[CacheEntry, ...]
    labelled: bool  # if not, it serves the unsupervised stages alone
    doubts: tuple[str, ...]  # of its reader
    unused: tuple[str, ...]  # the parts of its files that this run does not read
    label_doubts: tuple[str, ...]  # never recorded, since they tell of the patient's covariates
    label_blank_s: dict[str, float]  # by the reason
    recorded_indices: dict[str, Track]
