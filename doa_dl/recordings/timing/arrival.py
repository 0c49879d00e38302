"""Stamps that say when samples arrived: in bursts, with repeats, and with small steps back.

No sample arrives before it was taken. So the least delay from any moment on stays level while samples are only late,
and rises for good where some were lost.
"""

import numpy as np
from scipy import ndimage

from doa_dl.errors import require
from doa_dl.recordings.timing.runs import Runs
from doa_dl.recordings.timing.timebase import USUAL_RATES_HZ

_CATCH_UP_S = 30  # samples that are late for longer than this count as lost
_FEWEST_PACKETS, _SHORTEST_S = 8, 0.4  # for which a small rise must last
_LONGEST_HICCUP_S = 0.5
_LONGEST_SHIFT_S = 0.1  # by which a link's delay may change for good
_MOST_LOST = 0.2  # of the samples, if the rate is still to be found


class _Packets:
    """The last row of each packet or burst, which has waited the least."""

    def __init__(self, samples: np.ndarray, time_s: np.ndarray) -> None:
        steps_s = np.diff(time_s)
        ahead_s = np.sort(steps_s[steps_s > 0])
        ahead_s = ahead_s[ahead_s <= max(2, 3 * np.median(ahead_s))]  # without pauses
        self.interval_s = float(ahead_s[np.searchsorted(ahead_s.cumsum(), ahead_s.sum() / 2)])
        self.rows = np.append(np.flatnonzero(steps_s >= 0.3 * self.interval_s), len(time_s) - 1)
        require(len(self.rows) >= 4, "its time stamps are too few to give a sampling rate")
        self.samples, self.time_s = samples[self.rows], time_s[self.rows]
        self.sizes = np.diff(self.samples, prepend=0)
        self.shortfalls = (np.median(self.sizes) - self.sizes).clip(0)

    def mean_rate(self) -> float:
        """The median over spans of some seconds, which few gaps cannot move."""
        span = min(len(self.rows) // 3, max(_FEWEST_PACKETS, round(5 / self.interval_s)))
        seconds, samples = (values[span:] - values[:-span] for values in (self.time_s, self.samples))
        require(np.median(seconds) > 0, "its time stamps are too few to give a sampling rate")
        return float(1 / np.median(seconds / samples))

    def runs_at(self, sfreq: float) -> Runs:
        """Where samples were lost, if this is the rate."""
        lag_s = self.time_s - self.samples / sfreq
        jitter_s = max(0.0, -float(np.quantile(np.diff(lag_s), 0.005)))  # a loss only ever raises the lag
        lag_s = ndimage.median_filter(lag_s, 3, mode="nearest")  # one wrong stamp is no evidence
        horizon = max(2 * _FEWEST_PACKETS, round(_CATCH_UP_S / self.interval_s))
        least_s = ndimage.minimum_filter1d(lag_s, horizon, mode="nearest", origin=-(horizon // 2))
        floor_s = max(1.5 / sfreq, min(self.interval_s, 0.05) / 2)
        breaks = self._breaks(np.diff(least_s), floor_s, jitter_s, sfreq)
        run = np.searchsorted(breaks, np.arange(len(lag_s)))
        trusted = (lag_s - least_s <= jitter_s + floor_s) & (self.shortfalls <= sfreq * jitter_s + 1)
        trusted |= np.bincount(run, trusted)[run] == 0
        time_s = lag_s + self.samples / sfreq
        first_rows, slack_s = np.append(0, self.rows[breaks] + 1), self.interval_s + jitter_s
        return Runs(first_rows, self.samples[trusted], time_s[trusted], run[trusted], slack_s, arrivals=True)

    def by_whole_packets(self, runs: Runs) -> Runs:
        """A link loses whole packets. Where none came short, a smaller rise in the lag is a change in its delay."""
        size = np.quantile(self.sizes, 0.05, method="lower")
        came_short = ndimage.minimum_filter1d(self.sizes, 5)[np.searchsorted(self.rows, runs.first_rows[1:])] < size
        return runs.without_losses_under(np.where(came_short, 0, min(0.8 * size, _LONGEST_SHIFT_S * runs.fit()[0])))

    def _breaks(self, rises_s: np.ndarray, floor_s: float, jitter_s: float, sfreq: float) -> np.ndarray:
        """The packets after which samples were lost. Before a break, and at the end, the least lag rises anyway."""
        certain = rises_s > floor_s + 1.5 * jitter_s + self.shortfalls[1:] / sfreq
        least_s, reach = max(floor_s, 0.75 * jitter_s), max(_FEWEST_PACKETS, round(_SHORTEST_S / self.interval_s))
        places, breaks = np.flatnonzero(rises_s > least_s / 10), np.flatnonzero(certain).tolist()
        for cluster in np.split(places, 1 + np.flatnonzero(np.diff(places) > reach)):
            lasting = cluster[cluster < len(rises_s) - reach]
            if not certain[cluster].any() and rises_s[lasting].sum() > least_s:
                breaks.append(lasting[rises_s[lasting].argmax()])
        # Just before a pause or the end, a late packet has had no time to show that it was only late.
        found = np.sort(np.array(breaks, dtype=int))
        stops = np.append(found[rises_s[found] > _LONGEST_HICCUP_S], len(rises_s))
        to_stop = stops[np.searchsorted(stops, found)] - found
        return found[(to_stop == 0) | (to_stop > _FEWEST_PACKETS / 2)]


def arrival_runs(samples: np.ndarray, time_s: np.ndarray, expected_hz: float | None) -> Runs:
    """`samples` numbers each row's first sample. Frequent losses lower the mean rate, so usual rates are tried."""
    packets = _Packets(samples, time_s)
    mean_hz = packets.mean_rate()

    def borne_out(sfreq: float, tolerance: float) -> Runs | None:
        runs = packets.runs_at(sfreq)
        if (
            len(runs.first_rows) > 1 + len(packets.rows) / 3
            or abs((fitted_hz := runs.fit()[0]) / sfreq - 1) > tolerance
        ):
            return None
        return packets.runs_at(fitted_hz)

    if expected_hz and (runs := borne_out(expected_hz, 0.01)):
        return packets.by_whole_packets(runs)
    best = packets.runs_at(packets.runs_at(mean_hz).fit()[0])
    for sfreq in USUAL_RATES_HZ:
        if 0.99 < sfreq / mean_hz < 1 / (1 - _MOST_LOST) and (runs := borne_out(sfreq, 0.003)):
            best = runs if runs.fit()[2] < 0.8 * best.fit()[2] else best
    return packets.by_whole_packets(best)
