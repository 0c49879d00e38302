"""The filters between a device's samples and the features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from doa_dl.errors import require
from doa_dl.preprocess.conversion import Converter
from doa_dl.preprocess.quality import COARSEST_STEP_UV, fault_shares_of
from doa_dl.preprocess.resample import GapFiller, Resampler
from doa_dl.recordings.amplifier import Amplifier, amplifier_of

OVERSAMPLING = 2
_CHUNK_SAMPLES = 2**19


@dataclass(frozen=True)
class Preprocessing:
    """Filter settings.

    Every device is first brought to twice `sfreq` and filtered there. An IIR filter designed at the
    device's own rate would respond differently on each device, most of all near 50 Hz.
    """

    sfreq: int = 100
    notch_hz: Sequence[float] = (50.0, 60.0)
    notch_quality_factor: float = 30.0
    band_hz: Sequence[float] | None = (0.8, 50.0)
    butterworth_order: int = 6
    fir_s: float | None = None  # a linear-phase band-pass of this length, in place of the Butterworth
    low_pass_hz: float | None = None  # of the steep filter before decimation; by default just under Nyquist
    amplifier: Amplifier | None = None  # what every recording is brought to; None converts nothing
    at_most_own_rate: bool = False  # training lowers `sfreq` to its slowest recording's, and a slower one is refused
    guess_amplifier: bool = True  # convert an unknown one as far as the EEG gives signs of it
    flat_uv: float = COARSEST_STEP_UV  # a second with a smaller SD is flat, however fine its digitiser's steps
    lowest_sfreq: float | None = None  # of a recording, for a model that has learnt to read through low-pass filters

    def __post_init__(self) -> None:
        require(
            isinstance(self.sfreq, int) and 20 <= self.sfreq <= 1000,
            f"preprocess.sfreq must be a whole number from 20 to 1000, got {self.sfreq!r}",
        )
        require(
            all(0 < hz < self.sfreq for hz in self.notch_hz),
            f"preprocess.notch_hz must lie between 0 and {self.sfreq} Hz, got {self.notch_hz}",
        )
        require(
            self.band_hz is None or (len(self.band_hz) == 2 and 0 < self.band_hz[0] < self.band_hz[1] < self.sfreq),
            f"preprocess.band_hz must be [low, high] between 0 and {self.sfreq} Hz, got {self.band_hz}",
        )
        for key in ("at_most_own_rate", "guess_amplifier"):
            require(isinstance(getattr(self, key), bool), f"preprocess.{key} must be true or false")
        require(
            0 < self.flat_uv <= COARSEST_STEP_UV, f"preprocess.flat_uv must be above 0 and at most {COARSEST_STEP_UV}"
        )
        require(self.lowest_sfreq is None or self.lowest_sfreq >= 20, "preprocess.lowest_sfreq must be at least 20")
        require(self.butterworth_order >= 1, "preprocess.butterworth_order must be at least 1")
        require(self.fir_s is None or 0 < self.fir_s <= 20, "preprocess.fir_s must be above 0 and at most 20")
        require(self.notch_quality_factor > 0, "preprocess.notch_quality_factor must be above 0")
        require(
            self.low_pass_hz is None or 0.1 * self.sfreq <= self.low_pass_hz <= 0.49 * self.sfreq,
            f"preprocess.low_pass_hz must be from {0.1 * self.sfreq:g} to {0.49 * self.sfreq:g} Hz",
        )
        object.__setattr__(self, "amplifier", amplifier_of(self.amplifier))

    @property
    def working_sfreq(self) -> int:
        return OVERSAMPLING * self.sfreq

    def iir_sections(self) -> np.ndarray:
        """Notches and band-pass as second-order sections at the working rate."""
        sections = [
            np.concatenate(signal.iirnotch(hz, self.notch_quality_factor, fs=self.working_sfreq))
            for hz in self.notch_hz
        ]
        if self.band_hz is not None and self.fir_s is None:
            order = self.butterworth_order
            sections.extend(signal.butter(order, self.band_hz, "bandpass", fs=self.working_sfreq, output="sos"))
        return np.array(sections) if sections else np.array([[1.0, 0, 0, 1, 0, 0]])

    def fir_taps(self) -> np.ndarray:
        """Any FIR band-pass, and the low-pass before decimation, which falls by 60 dB over 12% of the new Nyquist."""
        taps, beta = signal.kaiserord(62, 0.12 / OVERSAMPLING)
        edge = 0.98 / OVERSAMPLING if self.low_pass_hz is None else 2 * self.low_pass_hz / self.working_sfreq
        low_pass = signal.firwin(taps | 1, edge, window=("kaiser", beta))
        if self.band_hz is None or self.fir_s is None:
            return low_pass
        length = round(self.fir_s * self.working_sfreq) | 1
        # The difference of two low-passes of unit gain lets no offset through.
        low, high = (signal.firwin(length, edge_hz, fs=self.working_sfreq) for edge_hz in self.band_hz)
        return np.convolve(high - low, low_pass)

    def response(self, hz: np.ndarray) -> np.ndarray:
        """The complex gain of all these filters."""
        _, iir = signal.sosfreqz(self.iir_sections(), hz, fs=self.working_sfreq)
        return iir * signal.freqz(self.fir_taps(), 1, hz, fs=self.working_sfreq)[1]


def preprocess(
    eeg_uv: np.ndarray, sfreq: float, settings: Preprocessing, converter: Converter | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return float32 EEG at `settings.sfreq`, and the fault shares of each whole second."""
    sections, taps = settings.iir_sections(), settings.fir_taps()
    iir_state, fir_state = np.zeros((len(sections), 2)), np.zeros(len(taps) - 1)
    filtered, sent = [], 0
    for working in _working_chunks(eeg_uv, sfreq, settings, converter):
        working, iir_state = signal.sosfilt(sections, working, zi=iir_state)
        working, fir_state = signal.lfilter(taps, 1.0, working, zi=fir_state)
        filtered.append(working[-sent % OVERSAMPLING :: OVERSAMPLING].astype(np.float32))
        sent += len(working)
    return np.concatenate(filtered), fault_shares_of(eeg_uv, sfreq, settings.flat_uv)


def unfiltered(eeg_uv: np.ndarray, sfreq: float, settings: Preprocessing, converter: Converter | None) -> np.ndarray:
    """Float32 EEG at `settings.sfreq` as the filters get it. Training adds faults, and then their `response`."""
    working = np.concatenate([*_working_chunks(eeg_uv, sfreq, settings, converter)], dtype=np.float32)
    taps = signal.firwin(257, 1 / OVERSAMPLING, window=("kaiser", 7.0)).astype(np.float32)
    return signal.resample_poly(working, 1, OVERSAMPLING, window=taps)


def _working_chunks(
    eeg_uv: np.ndarray, sfreq: float, settings: Preprocessing, converter: Converter | None
) -> Iterator[np.ndarray]:
    filler, resampler = GapFiller(), Resampler(sfreq, settings.working_sfreq)
    for start in range(0, len(eeg_uv), _CHUNK_SAMPLES):
        working = resampler.push(filler.push(eeg_uv[start : start + _CHUNK_SAMPLES]))
        if converter is not None:
            working = converter.push(working)
        if len(working):
            yield working
