"""Faults of the operating theatre, planted in a real recording. Each function returns what it measured."""

from functools import cached_property

import numpy as np
from scipy import signal

from doa_dl.recordings import Recording
from tests.devices import read, suppression_noise

SFREQ = 125


def index_of(model, eeg_uv, sfreq=SFREQ):
    """With nothing said of the amplifier."""
    return model.predict(Recording(eeg_uv, sfreq)).set_index("time_s")["index"]


class Theatre:
    def __init__(self, model, recording):
        self.model, self.recording, self.eeg_uv = model, recording, recording.eeg_uv
        self.rng = np.random.default_rng(0)
        self.bis = recording.tracks["bis"]

    @cached_property
    def clean(self):
        return index_of(self.model, self.eeg_uv)

    def seconds(self, start_s, length_s):
        return self.eeg_uv[start_s * SFREQ : (start_s + length_s) * SFREQ].copy()

    def starts_s(self, low, high, length_s, count):
        """Up to `count` evenly spread stretches in which BIS stays within these limits."""
        values = length_s // 5
        inside = np.convolve((self.bis.values >= low) & (self.bis.values <= high), np.ones(values), "valid") == values
        starts = self.bis.time_s[: len(inside)][inside].astype(int)
        starts = starts[starts + length_s < self.recording.duration_s]
        return starts[np.unique(np.linspace(0, len(starts) - 1, count).astype(int))].tolist() if len(starts) else []

    def late_start(self):
        """For each start: seconds to the first value, and the mean difference in the minute from 2 min on."""
        for start_s in (np.array([0.2, 0.4, 0.6, 0.8]) * self.recording.duration_s).astype(int):
            index = index_of(self.model, self.seconds(start_s, 180))
            difference = index.set_axis(index.index + start_s) - self.clean
            yield index.first_valid_index(), difference.loc[start_s + 120 :].abs().mean()

    def waking(self):
        """Seconds until the index and the early index pass 70, once awake EEG follows anaesthesia at once."""
        for awake_s in self.starts_s(85, 100, 90, 1):
            for start_s in self.starts_s(1, 50, 130, 3):
                table = read(self.model, np.r_[self.seconds(start_s, 130), self.seconds(awake_s, 90)], SFREQ).loc[131:]
                yield [min(table.index[table[key] > 70], default=np.inf) - 130 for key in ("index", "early_index")]

    def suppression(self, phase_s=0.0, percents=(0, 20, 40, 60, 80, 100), real=False, peak_uv=None, gain=1.0):
        """For each ratio: the mean index once it has lasted 80 s, the highest since it began, and the share shown.

        It is 1 µV of white noise or, if `real`, `suppression_noise`. `gain` applies to the EEG around it.
        """
        start_s = self.starts_s(1, 55, 300, 3)[1]
        for percent in percents:
            eeg_uv = gain * self.seconds(start_s, 300)
            since_s = np.arange(len(eeg_uv)) / SFREQ - 120 - phase_s
            quiet = (since_s % 10 < percent / 10) & (since_s >= 0)
            noise_uv = suppression_noise(300, SFREQ, peak_uv, percent) if real else self.rng.normal(0, 1, len(quiet))
            eeg_uv[quiet] = noise_uv[quiet]
            index = index_of(self.model, eeg_uv)
            yield index.loc[200:].mean(), index.loc[120:].max(), index.loc[120:].notna().mean()

    def low_voltage(self, gain):
        """With all of the EEG scaled: the shares of waking read as 60 or under and of anaesthesia read above 60.

        Then the share of each that is shown.
        """
        index = index_of(self.model, gain * self.eeg_uv).reindex(self.bis.time_s)
        awake, deep = index[self.bis.values > 80], index[(self.bis.values > 0) & (self.bis.values < 50)]
        return (awake <= 60).mean(), (deep > 60).mean(), awake.notna().mean(), deep.notna().mean()

    def cautery(self):
        """The largest change that 10 s of broadband noise makes, at three strengths, clipped and not."""
        for start_s in self.starts_s(1, 55, 240, 2):
            clean = index_of(self.model, self.seconds(start_s, 240))
            for rms_uv, rail_uv in ((30, np.inf), (100, 125), (300, np.inf)):
                eeg_uv = self.seconds(start_s, 240)
                eeg_uv[120 * SFREQ : 130 * SFREQ] += self.rng.normal(0, rms_uv, 10 * SFREQ)
                yield (index_of(self.model, eeg_uv.clip(-rail_uv, rail_uv)) - clean).abs().max()

    def changes(self):
        """The mean change of the index under each difference of device or environment."""
        time_s = np.arange(len(self.eeg_uv)) / SFREQ
        variants = {
            "50 Hz mains": (self.eeg_uv + 100 * np.sin(2 * np.pi * 50 * time_s), SFREQ),
            "60 Hz mains": (self.eeg_uv + 100 * np.sin(2 * np.pi * 60 * time_s), SFREQ),
            "offset": (self.eeg_uv + 1000, SFREQ),
            "gain 0.7": (0.7 * self.eeg_uv, SFREQ),
            "gain 1.4": (1.4 * self.eeg_uv, SFREQ),
            "100 Hz": (signal.resample_poly(self.eeg_uv, 4, 5), 100),
            "256 Hz": (signal.resample_poly(self.eeg_uv, 256, SFREQ), 256),
        }
        return {name: (index_of(self.model, *variant) - self.clean).abs().mean() for name, variant in variants.items()}
