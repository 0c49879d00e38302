"""Where each sample of a file lies on an even grid."""

from dataclasses import dataclass

import numpy as np

from doa_dl.errors import require
from doa_dl.recordings import limits

USUAL_RATES_HZ = (
    64, 89, 100, 125, 128, 160, 178, 200, 220, 240, 250, 256, 300, 400, 500, 512, 600, 1000, 1024, 2000, 2048
)  # fmt: skip


@dataclass(frozen=True)
class Timebase:
    """Runs of consecutive samples: run k holds `lengths[k]` of them, from sample `positions[k]` on.

    `slack_s` is how far the stamps leave a sample's time open. `notes` and `doubts` say what had to be inferred.
    """

    sfreq: float
    positions: np.ndarray
    lengths: np.ndarray
    slack_s: float = 0.0
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        limits.check_size(self.size, self.sfreq)

    @property
    def size(self) -> float:
        """Samples from the first to the last, with the lost ones."""
        return float((self.positions + self.lengths).max())

    def time_s(self, every: int = 1) -> np.ndarray:
        """The time of each sample that is there, or of each `every`-th."""
        lost = self.positions - (self.lengths.cumsum() - self.lengths)
        return (np.arange(0, self.lengths.sum(), every) + np.repeat(lost, self.lengths // every)) / self.sfreq

    def place(self, samples: np.ndarray) -> np.ndarray:
        if len(self.positions) == 1 and self.positions[0] == 0:
            return samples
        even = np.full(int(self.size), np.nan)
        for position, run in zip(self.positions, np.split(samples, np.cumsum(self.lengths)[:-1]), strict=True):
            even[int(position) : int(position) + len(run)] = run
        return even


def from_blocks(onsets_s: np.ndarray, lengths: np.ndarray, sfreq: float, jitter_s: float = 0.0) -> Timebase:
    """Blocks with a start time each. One that starts within `jitter_s` of the end of the last is joined to it."""
    require(np.isfinite(onsets_s).all(), "a block of samples has no valid time")
    positions, sizes = [round(onsets_s[0] * sfreq)], [0]
    for onset_s, length in zip(onsets_s.tolist(), lengths.tolist(), strict=True):
        if abs(onset_s * sfreq - positions[-1] - sizes[-1]) > max(0.5, jitter_s * sfreq):
            positions.append(round(onset_s * sfreq))
            sizes.append(0)
        sizes[-1] += length
    return Timebase(sfreq, np.array(positions, dtype=float), np.array(sizes))


def resolution_s(steps_s: np.ndarray) -> float:
    """The coarsest power of ten, from a second to a microsecond, to which these steps between stamps are rounded."""
    steps_s = steps_s[: 2**16]
    units = (10.0**-digits for digits in range(6))
    return next(
        (unit for unit in units if np.abs(steps_s - unit * np.round(steps_s / unit)).max() < min(1e-6, unit / 20)), 1e-6
    )
