"""Stretches of a recording in which nothing was lost, and the one rate that fits them all."""

from typing import NamedTuple

import numpy as np

from doa_dl.errors import require


class Runs(NamedTuple):
    """What was made of a file's stamps. Each point is a sample whose stamp can be trusted."""

    first_rows: np.ndarray  # of each run
    samples: np.ndarray  # each point's number
    time_s: np.ndarray
    run: np.ndarray  # that it lies in
    slack_s: float  # how far a stamp may be from its sample's time
    arrivals: bool = False  # whether stamps are only ever late, so that the earliest ones are the truest
    doubts: tuple[str, ...] = ()

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(self.run, values) / np.bincount(self.run))[self.run]

    def fit(self) -> tuple[float, float, float]:
        """The least-squares rate, how far from it the stamps leave the true one open, and the SD of the stamps in s."""
        samples, time_s = self._centred(self.samples), self._centred(self.time_s)
        require(samples @ time_s > 0, "its time stamps are too few to give a sampling rate")
        sfreq = float(samples @ samples / (samples @ time_s))
        misfit_s = time_s - samples / sfreq
        longest = self.run == np.bincount(self.run, samples**2).argmax()
        return (
            sfreq,
            sfreq * (np.ptp(misfit_s[longest]) + 1e-6) / np.ptp(samples[longest] / sfreq),
            float(misfit_s.std()),
        )

    def lags_s(self, sfreq: float) -> tuple[np.ndarray, float]:
        """How late each run is at this rate, and the most by which that varies within one."""
        lag_s, starts = self.time_s - self.samples / sfreq, np.flatnonzero(np.diff(self.run, prepend=-1))
        earliest, latest = np.minimum.reduceat(lag_s, starts), np.maximum.reduceat(lag_s, starts)
        typical = earliest if self.arrivals else np.bincount(self.run, lag_s) / np.bincount(self.run)
        return typical, float((latest - earliest).max())

    def without_losses_under(self, samples: float | np.ndarray) -> "Runs":
        """With the runs joined between which fewer than so many seem lost: those only came later."""
        sfreq = self.fit()[0]
        starts = np.append(True, np.diff(self.lags_s(sfreq)[0]) * sfreq >= samples)
        slack_s = self.slack_s if starts.all() else max(self.slack_s, np.max(samples) / sfreq / 2)
        return self._replace(first_rows=self.first_rows[starts], run=(starts.cumsum() - 1)[self.run], slack_s=slack_s)
