"""Chunks of EEG in, readings out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from doa_dl.errors import require
from doa_dl.inference.engine import Card, Engine
from doa_dl.pkpd.covariates import model_inputs, require_covariate_names
from doa_dl.preprocess.mismatch import mismatch_of, warn_of_mismatch
from doa_dl.preprocess.outputs import own_outputs
from doa_dl.preprocess.quality import (
    COARSEST_STEP_UV,
    FAULTS,
    STATUSES,
    UNCERTAIN,
    QualityMeter,
    is_too_slow_for_an_index,
    shown_if_uncertain,
    warn_of_rate,
)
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
            `uncertain` (the interval is too wide to use, or the patient may be waking).
        lower: The lower end of the 90% interval, if the model gives one.
        upper: Its upper end.
        vote: The middle of the state that the neighbours vote for, if the model has any.
        early_index: What the label will be a little later (for `pretrained`, BIS in 25 s), if the model forecasts it.
        suppression_ratio: The share of the last 63 s that was suppressed, in %, if the model has learnt it.
        p_deep: The probability of that state, if the model has learnt the states as classes.
        p_general: Likewise.
        p_light: Likewise.
        p_awake: Likewise.
        channel: The one that gave the index, where a one-channel model is given several.
        suppressed: 1 if the newest second was suppressed and 0 if not, if the model marks that. A close call lies
            between them. The ratio is then the mean of these marks, and both stay when `status` is `uncertain`.
        further: Any outputs that the model's author has named, by name.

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
    p_deep: float = math.nan
    p_general: float = math.nan
    p_light: float = math.nan
    p_awake: float = math.nan
    channel: str = ""
    suppressed: float = math.nan
    further: Mapping[str, float] = field(default_factory=dict, hash=False)

    def outputs(self, names: Sequence[str]) -> list[float]:
        """The values of the fields, or of the `further` outputs, that have these `names`."""
        return [self.further[name] if name in self.further else getattr(self, name) for name in names]


class _Channel:
    """One channel's samples at the engine's rate, and the fault shares of its seconds, until a block is whole."""

    def __init__(self, sfreq: float, card: Card) -> None:
        self._meter = QualityMeter(sfreq, card["settings"]["preprocess"].get("flat_uv", COARSEST_STEP_UV))
        self._filler = GapFiller()
        self._resampler = None if card["resamples"] else Resampler(sfreq, card["sfreq"])
        self.samples, self.shares = np.empty(0), np.empty((0, len(FAULTS)))

    def push(self, chunk: np.ndarray) -> None:
        self.shares = np.concatenate([self.shares, self._meter.push(chunk)])
        resampled = chunk if self._resampler is None else self._resampler.push(self._filler.push(chunk))
        self.samples = np.concatenate([self.samples, resampled])

    def take(self, size: int, seconds: int) -> tuple[np.ndarray, np.ndarray]:
        block = self.samples[:size], self.shares[:seconds]
        self.samples, self.shares = self.samples[size:], self.shares[seconds:]
        return block


class Stream:
    """Feeds an engine whole blocks at its rate, however the samples arrive. `monitor.Monitor` describes it."""

    def __init__(
        self,
        engine: Engine,
        sfreq: float,
        amplifier: str | Amplifier | None = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> None:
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
        self._channels = [_Channel(sfreq, card) for _ in card.get("channels") or [""]]
        require_covariate_names(covariates or {})
        needed = card.get("covariates", [])
        self._covariates = np.array(model_inputs(covariates or {}, needed)) if needed else None
        self._own_outputs = list(compress(card["outputs"], own_outputs(card["outputs"])))
        self._state, self._time_s = np.zeros(card["state_size"]), 0
        self.amplifier = amplifier_of(card.get("amplifier") if amplifier is None else amplifier)
        settings, highest_hz = card["settings"]["preprocess"], card["lowest_sfreq"] / 2
        expected, guess = amplifier_of(settings.get("amplifier")), settings.get("guess_amplifier", True)
        self._gives_no_index = is_too_slow_for_an_index(sfreq, settings.get("lowest_sfreq"))
        warn_of_rate(sfreq, settings.get("lowest_sfreq"))
        warn_of_mismatch(self.amplifier, expected, sfreq, highest_hz, guess)
        if expected is not None:
            inlet = [1, *mismatch_of(self.amplifier, expected, sfreq, highest_hz, guess)]
            start = 1 + len(self._channels) * card["step_s"] * len(FAULTS)
            self._state[start : start + len(inlet)] = inlet

    def push(self, eeg_uv: np.ndarray) -> list[Reading]:
        """From `(channels, samples)`, in the order of the model's channels. One channel needs no first axis."""
        rows, readings = np.atleast_2d(eeg_uv), []
        for start in range(0, rows.shape[1], _SLICE_SAMPLES):
            for channel, row in zip(self._channels, rows, strict=True):
                channel.push(as_samples(row[start : start + _SLICE_SAMPLES]))
            readings += self._due()
        return readings

    def _due(self) -> list[Reading]:
        step_s, size, first, readings = self.card["step_s"], self.card["block_samples"], self._channels[0], []
        while len(first.shares) >= step_s and len(first.samples) >= size:
            blocks, shares = zip(*(channel.take(size, step_s) for channel in self._channels), strict=True)
            inlet = np.append(1, shares)
            self._state[: len(inlet)] = inlet
            block = np.stack(blocks) if len(blocks) > 1 else blocks[0]
            *outputs, quality, status, self._state = self._engine.run(block, self._state, self._covariates)
            self._time_s += step_s
            if self._gives_no_index and status[0] == 0:  # behind a resampler, the graph cannot know the device's rate
                status = np.array([UNCERTAIN])
                outputs = list(np.where(shown_if_uncertain(self.card["outputs"])[:, None], outputs, np.nan))
            if self._time_s >= self.card["window_s"]:
                values: dict[str, Any] = {
                    name: round(float(output[0]), 4) for name, output in zip(self.card["outputs"], outputs, strict=True)
                }
                values["further"] = {name: values.pop(name) for name in self._own_outputs}
                readings.append(
                    Reading(
                        float(self._time_s), quality=round(float(quality[0]), 6), status=STATUSES[status[0]], **values
                    )
                )
        return readings
