"""All between a recording and its rows of features but the features themselves. It needs no torch.

- A raw sample is lost if it is missing, if its second is flat, or if it is one of three or more at an extreme of a
  second that spans 20 µV (clipped). A flat second has an SD under one step of its digitiser, which counts as at least
  `preprocess.flat_uv` and at most 0.5 µV.
- A window is usable if `features.min_quality` of it is sound, and half of its newest second.
- Gaps hold the last value, only so that the filters can go on.
- The EEG is resampled to twice `preprocess.sfreq`, so that the filters are the same for every device. It is filtered
  causally, and its rate is halved. That delays it by about 0.5 s.
- An unusable window gives no index, and leaves the model's memory as it was, until `features.reset_after_s`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from doa_dl.errors import prefix_errors, require
from doa_dl.plugins.building import construct
from doa_dl.preprocess.clues import AmplifierGuess
from doa_dl.preprocess.conversion import Converter
from doa_dl.preprocess.filters import Preprocessing, preprocess, unfiltered
from doa_dl.preprocess.mismatch import Mismatch, mismatch_of, warn_of_mismatch
from doa_dl.preprocess.quality import (
    STATUSES,
    UNCERTAIN,
    UNFAMILIAR,
    WARM_UP,
    is_too_slow_for_an_index,
    judge_windows,
    of_all_channels,
    warn_of_rate,
)
from doa_dl.preprocess.series import FeatureSeries
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.montage import each_channel
from doa_dl.recordings.recording import Recording

Features = Callable[[np.ndarray, int], np.ndarray]  # from filtered EEG to a row for each of its first so many windows
_SAME_RATE = 0.97  # so that 125 Hz serves for 128: the low-pass takes what lies between them anyway


class _Windows(NamedTuple):
    """Of one channel, before any smoothing."""

    values: np.ndarray
    quality: np.ndarray
    status: np.ndarray
    doubt: np.ndarray


class Windowing:
    """The arguments are settings of `preprocess` and `features`. A subclass says what its features need and give."""

    lowest_sfreq: float
    features_per_channel: int

    def __init__(
        self,
        preprocess: Mapping[str, Any],
        window_s: int,
        step_s: int,
        min_quality: float,
        reset_after_s: float,
        warm_up_rows: int,
        amplifier_doubt: bool,
    ) -> None:
        for key, value in (("window_s", window_s), ("step_s", step_s)):
            require(
                isinstance(value, int) and 1 <= value <= 600,
                f"features.{key} must be a whole number of seconds from 1 to 600, got {value!r}",
            )
        require(0 < min_quality <= 1, f"features.min_quality must be above 0 and at most 1, got {min_quality!r}")
        require(reset_after_s > 0, f"features.reset_after_s must be above 0, got {reset_after_s!r}")
        require(isinstance(warm_up_rows, int) and warm_up_rows >= 0, "features.warm_up_rows must be a whole number")
        self.preprocessing = construct(Preprocessing, preprocess, "preprocess")
        self.window_s, self.step_s = window_s, step_s
        self.min_quality, self.reset_after_s, self.warm_up_rows = min_quality, reset_after_s, warm_up_rows
        self.amplifier_doubt = amplifier_doubt

    @property
    def lowest_accepted_sfreq(self) -> float:
        if self.preprocessing.lowest_sfreq is not None:
            return self.preprocessing.lowest_sfreq
        fitted = self.preprocessing.sfreq * self.preprocessing.at_most_own_rate
        return max(self.lowest_sfreq, _SAME_RATE * fitted)

    def check_rate(self, sfreq: float) -> None:
        if self.preprocessing.lowest_sfreq is not None:
            lowest = self.lowest_accepted_sfreq
            require(
                sfreq >= lowest,
                f"its rate of {sfreq:g} Hz is too low: this model needs a rate of at least {lowest:g} Hz",
            )
            return
        require(
            sfreq >= self.lowest_sfreq,
            f"its rate of {sfreq:g} Hz holds nothing above {sfreq / 2:g} Hz, but these features read up to "
            f"{self.lowest_sfreq / 2:g} Hz: they need a rate of at least {self.lowest_sfreq:g} Hz",
        )
        require(
            sfreq >= self.lowest_accepted_sfreq,
            f"its rate of {sfreq:g} Hz is under the model's {self.preprocessing.sfreq} Hz, and upsampling would change "
            f"these features: train with preprocess.sfreq={int(sfreq)}",
        )

    def check(self, sfreq: float, duration_s: float) -> None:
        self.check_rate(sfreq)
        require(
            duration_s >= self.window_s,
            f"lasts {duration_s:.4g} s, which is shorter than one window of {self.window_s} s",
        )

    def series_of(self, recording: Recording, features_of: Features, reads_all_channels: bool) -> FeatureSeries:
        """Of all channels together, or else with each row from the first that is usable."""
        with prefix_errors(recording.source):
            self.check(recording.sfreq, recording.duration_s)
        channels = [self._windows(channel, features_of) for channel in each_channel(recording)]
        series, *spares = [self._series(channels)] if reads_all_channels else [self._series([one]) for one in channels]
        for spare in spares:
            rows = (series.status != 0) & (spare.status == 0)
            series.values[rows], series.quality[rows], series.status[rows] = spare.values[rows], spare.quality[rows], 0
        if is_too_slow_for_an_index(recording.sfreq, self.preprocessing.lowest_sfreq):
            series.status[series.status == 0] = UNCERTAIN
        return series

    def _windows(self, recording: Recording, features_of: Features) -> _Windows:
        eeg_uv, fault_shares, doubts, narrow = self._preprocess(recording)
        shares_by_window = sliding_window_view(fault_shares, self.window_s, axis=0)[:: self.step_s]
        quality, status = judge_windows(shares_by_window, self.min_quality)
        last_seconds = self.window_s - 1 + self.step_s * np.arange(len(quality))
        status[(status == 0) & narrow[last_seconds]] = UNFAMILIAR
        values = features_of(eeg_uv, len(quality))
        # Only samples too large for float32 get here.
        status[(status == 0) & ~np.isfinite(values).all(axis=1)] = STATUSES.index("clipped")
        return _Windows(values, quality, status, doubts[last_seconds])

    def _smoothed_rows(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def _series(self, channels: Sequence[_Windows]) -> FeatureSeries:
        quality, status, doubt = of_all_channels([(own.quality, own.status, own.doubt) for own in channels])
        time_s = self.window_s + self.step_s * np.arange(len(quality), dtype=np.float64)
        width = len(channels) * self.features_per_channel + self.amplifier_doubt
        smoothed = np.full((len(time_s), width), np.nan, dtype=np.float32)
        series = FeatureSeries(time_s, smoothed, quality, status.astype(np.uint8))
        for rows in series.stretches(self.reset_after_s):
            parts = [self._smoothed_rows(own.values[rows]) for own in channels]
            parts += [doubt[rows]] * self.amplifier_doubt
            smoothed[rows] = np.column_stack(parts) if len(parts) > 1 else parts[0]
            series.status[rows[: self.warm_up_rows]] = WARM_UP
        return series

    def mismatch(self, amplifier: Amplifier | None, sfreq: float) -> Mismatch:
        """How a recording from this amplifier, at this rate, is converted."""
        settings = self.preprocessing
        return mismatch_of(amplifier, settings.amplifier, sfreq, self.lowest_sfreq / 2, settings.guess_amplifier)

    def warn_of_mismatch(self, amplifier: Amplifier | None, sfreq: float = math.inf) -> None:
        settings = self.preprocessing
        warn_of_rate(sfreq, settings.lowest_sfreq)
        warn_of_mismatch(amplifier, settings.amplifier, sfreq, self.lowest_sfreq / 2, settings.guess_amplifier)

    def amplifier_guess(self, xp: ModuleType = np) -> AmplifierGuess | None:
        settings = self.preprocessing
        if settings.amplifier is None or not settings.guess_amplifier:
            return None
        return AmplifierGuess(settings.amplifier, settings.working_sfreq, self.amplifier_doubt, xp)

    @property
    def doubt_without_amplifier(self) -> float:
        """The `AMPLIFIER_DOUBT` of every recording, if the model does not know its own amplifier."""
        return float(not self.preprocessing.guess_amplifier)

    def unfiltered(self, recording: Recording) -> np.ndarray:
        """The EEG to which training adds faults, `(channels, time)`."""
        return np.stack(
            [
                unfiltered(own.eeg_uv, own.sfreq, self.preprocessing, self._converter(own))
                for own in each_channel(recording)
            ]
        )

    def _converter(self, recording: Recording) -> Converter | None:
        settings, expected = self.preprocessing, self.preprocessing.amplifier
        if expected is None or (recording.amplifier == expected and recording.sfreq >= self.lowest_sfreq):
            return None
        mismatch = self.mismatch(recording.amplifier, recording.sfreq)
        return Converter(expected, mismatch, settings.working_sfreq, self.amplifier_guess())

    def _preprocess(self, recording: Recording) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The filtered EEG, and each second's fault shares, `AMPLIFIER_DOUBT`, and whether it was cut off too low."""
        converter = self._converter(recording)
        eeg_uv, fault_shares = preprocess(recording.eeg_uv, recording.sfreq, self.preprocessing, converter)
        if converter is not None:
            return eeg_uv, fault_shares, *converter.verdicts()
        doubt = self.doubt_without_amplifier if self.preprocessing.amplifier is None else 0.0
        return eeg_uv, fault_shares, np.full(len(fault_shares), doubt), np.zeros(len(fault_shares), dtype=bool)
