"""Chunks of EEG in, readings out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from doa_dl.errors import require
from doa_dl.export.engine import Card, Engine
from doa_dl.preprocess.mismatch import mismatch_of, warn_of_mismatch
from doa_dl.preprocess.quality import FAULTS, STATUSES, QualityMeter
from doa_dl.preprocess.resample import GapFiller, Resampler
from doa_dl.recordings.amplifier import Amplifier, amplifier_of
from doa_dl.recordings.limits import check_size
from doa_dl.recordings.recording import as_samples

_SLICE_SAMPLES = 2**15


@dataclass(frozen=True)
class Reading:
    """What a monitor reads at one step.

    Attributes:
        time_s: The end of the newest data used, from the first sample.
        index: In the label's unit. NaN unless `status` is `ok`.
        quality: The window's share of sound samples, from 0 to 1.
        status: `ok`, or why there is no index: `warm_up`, `gap`, `flat`, `clipped`, `unfamiliar` (no EEG) or
            `uncertain` (the interval is too wide to use).
        lower: The lower end of the 90% interval, if the model gives one.
        upper: Its upper end.
        vote: The middle of the state that the neighbours vote for, if the model has any.
        early_index: What the label will be a little later (for `pretrained`, BIS in 25 s), if the model forecasts it.
        suppression_ratio: The share of the last 63 s that was suppressed, in %, if the model has learnt it.

    Example:
        >>> import numpy as np
        >>> from doa_dl.monitor import Monitor
        >>> reading = Monitor("pretrained", sfreq=128).push(np.zeros(20 * 128))[-1]
        >>> reading.time_s, reading.index, reading.status
        (20.0, nan, 'flat')
    """

    time_s: float
    index: float
    quality: float
    status: str
    lower: float = math.nan
    upper: float = math.nan
    vote: float = math.nan
    early_index: float = math.nan
    suppression_ratio: float = math.nan

    def outputs(self, names: Sequence[str]) -> list[float]:
        """The values of the fields that have these `names`."""
        return [getattr(self, name) for name in names]


class Stream:
    """Feeds an engine whole blocks at its rate, however the samples arrive. `monitor.Monitor` describes it."""

    def __init__(self, engine: Engine, sfreq: float, amplifier: str | Amplifier | None = None) -> None:
        self._engine = engine
        self.card, self.sfreq = self._engine.card, sfreq
        card = self.card
        check_size(0, sfreq)
        require(
            sfreq >= (lowest := card.get("lowest_accepted_sfreq", card["lowest_sfreq"])),
            f"its rate of {sfreq:g} Hz is too low: this model needs a rate of at least {lowest:g} Hz",
        )
        require(
            not card["resamples"] or sfreq == card["sfreq"],
            f"is at {sfreq:g} Hz, but the model was exported for {card['sfreq']} Hz: export it without --sfreq",
        )
        self._meter, self._filler = QualityMeter(sfreq), GapFiller()
        self._resampler = None if card["resamples"] else Resampler(sfreq, card["sfreq"])
        self._samples, self._shares = np.empty(0), np.empty((0, len(FAULTS)))
        self._state, self._time_s = np.zeros(card["state_size"]), 0
        self.amplifier = amplifier_of(card.get("amplifier") if amplifier is None else amplifier)
        settings, highest_hz = card["settings"]["preprocess"], card["lowest_sfreq"] / 2
        expected, guess = amplifier_of(settings.get("amplifier")), settings.get("guess_amplifier", True)
        warn_of_mismatch(self.amplifier, expected, highest_hz, guess)
        if expected is not None:
            inlet = [1, *mismatch_of(self.amplifier, expected, sfreq, highest_hz, guess)]
            start = 1 + card["step_s"] * len(FAULTS)
            self._state[start : start + len(inlet)] = inlet

    def push(self, eeg_uv: ArrayLike) -> list[Reading]:
        """Take the next samples.

        Args:
            eeg_uv: `(samples,)` in µV, of any length, with NaN for any that were lost.

        Returns:
            The readings that are now due, oldest first. Often there is none.
        """
        chunk = np.asarray(eeg_uv, dtype=np.float64)
        require(chunk.ndim == 1, f"eeg_uv must be one channel, got shape {chunk.shape}")
        readings = []
        for start in range(0, len(chunk), _SLICE_SAMPLES):
            readings += self._push(as_samples(chunk[start : start + _SLICE_SAMPLES]))
        return readings

    def _push(self, chunk: np.ndarray) -> list[Reading]:
        self._shares = np.concatenate([self._shares, self._meter.push(chunk)])
        resampled = chunk if self._resampler is None else self._resampler.push(self._filler.push(chunk))
        self._samples = np.concatenate([self._samples, resampled])
        step_s, size, readings = self.card["step_s"], self.card["block_samples"], []
        while len(self._shares) >= step_s and len(self._samples) >= size:
            inlet = np.append(1, self._shares[:step_s])
            self._state[: len(inlet)] = inlet
            *outputs, quality, status, self._state = self._engine.run(self._samples[:size], self._state)
            self._samples, self._shares = self._samples[size:], self._shares[step_s:]
            self._time_s += step_s
            if self._time_s >= self.card["window_s"]:
                values = {
                    name: round(float(output[0]), 4) for name, output in zip(self.card["outputs"], outputs, strict=True)
                }
                readings.append(
                    Reading(
                        float(self._time_s), quality=round(float(quality[0]), 6), status=STATUSES[status[0]], **values
                    )
                )
        return readings


def columns_of(card: Card) -> list[str]:
    return ["time_s", "index", "quality", *card["outputs"][1:], "status"]
