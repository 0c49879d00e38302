"""The spectrum of one recording by multitaper, and what is read from it."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate, ndimage, optimize, signal

from doa_dl.preprocess.spectra import FREQUENCIES_HZ, band_power, decibels, densities, sef95_hz
from doa_dl.recordings.gaps import without_short_gaps
from doa_dl.recordings.recording import Recording
from doa_dl.study.measures import AT_ONCE, MOST_FAULTY, Span, cut, each_second

BANDS_HZ = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 12), "beta": (12, 30), "gamma": (30, 45)}
ALPHA_PEAK_HZ = (7, 14)
APERIODIC_HZ = (2, 40)  # above the amplifiers' high-pass filters, and below their cut-offs and the mains
EPOCH_S = 4
TIME_BANDWIDTH = 3
N_TAPERS = 3  # of the usual five, the last two would let slow waves and mains leak into the faint gamma band
LOWEST_PEAK_DB = 1.0  # above the aperiodic line
_CREST_DB = 1.5  # below the top of a peak
_MOST_PEAKS = 4
_PEAK_SD_HZ = (0.4, 4.0)
_WIDTH_IN_SD = 2.355  # of a bell, at half its height


class Spectrum(NamedTuple):
    """The median spectrum of a recording, its measures, and how much EEG they rest on."""

    median_db: np.ndarray  # at FREQUENCIES_HZ
    figures: dict[str, float]
    n_epochs: int
    n_rejected: int
    filled_s: float  # in short gaps, by a straight line
    is_doubtful: bool  # since the model took nearly none of it for EEG


def multitaper(epochs_uv: np.ndarray, sfreq: float) -> np.ndarray:
    """Turn `(epochs, time)` into `(epochs, FREQUENCIES_HZ)` in µV²/Hz, by Thomson's method."""
    tapers = signal.windows.dpss(epochs_uv.shape[-1], TIME_BANDWIDTH, N_TAPERS)
    return np.mean([densities(epochs_uv, sfreq, taper) for taper in tapers], axis=0)


def spectrum_of(
    recording: Recording, faulty: np.ndarray, table: pd.DataFrame, span_s: Span, suppressed: np.ndarray
) -> Spectrum:
    """Take medians over the epochs that are sound and that the model takes for EEG.

    Args:
        recording: Its first channel is read.
        faulty: The share of each second's samples that are lost, flat or clipped.
        table: The model's readings.
        span_s: The part to sum up.
        suppressed: The mark of each second. The spectral edge leaves out epochs that are mostly suppressed, where it
            is that of noise, and as high as in waking.
    """
    starts_s = np.arange(math.ceil(span_s[0]), min(math.floor(span_s[1]), len(faulty)) - EPOCH_S + 1, EPOCH_S)
    seconds = starts_s[:, None] + np.arange(EPOCH_S)
    is_sound = faulty[seconds].mean(axis=1) <= MOST_FAULTY
    is_eeg = is_sound & (each_second(table, "status", len(faulty))[seconds] != "unfamiliar").all(axis=1)
    is_doubtful = bool(is_eeg.sum() < is_sound.sum() / 10)
    kept_s, epochs, filled_s = _epoch_spectra(recording, starts_s[is_sound if is_doubtful else is_eeg])
    is_suppressed = (suppressed[kept_s[:, None] + np.arange(EPOCH_S)] == 1).mean(axis=1) > 0.5
    edges_hz = sef95_hz(epochs[~is_suppressed])
    if not len(epochs):
        epochs = np.full((1, len(FREQUENCIES_HZ)), np.nan)

    median_db = decibels(np.median(epochs, axis=0))
    powers = {band: float(np.median(band_power(epochs, *hz))) for band, hz in BANDS_HZ.items()}
    exponent, alpha_peak_hz = aperiodic_fit(median_db)
    figures = {f"{band}_power_db": float(decibels(np.array(power))) for band, power in powers.items()}
    figures["alpha_peak_hz"] = alpha_peak_hz
    figures["sef95_hz"] = float(np.median(edges_hz)) if len(edges_hz) else math.nan
    figures |= {f"{band}_relative_power": power / sum(powers.values()) for band, power in powers.items()}
    figures["aperiodic_exponent"] = exponent
    return Spectrum(median_db, figures, len(kept_s), len(starts_s) - len(kept_s), filled_s, is_doubtful)


def _epoch_spectra(recording: Recording, starts_s: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The starts and spectra of the epochs that are whole once short gaps are bridged, and the seconds so filled."""
    sfreq = recording.sfreq
    bridged_uv = without_short_gaps(recording.eeg_uv, sfreq)
    spectra, n_missing = [], []
    for some_s in np.array_split(starts_s, len(starts_s) // AT_ONCE + 1):
        spectra.append(multitaper(cut(bridged_uv, sfreq, some_s, EPOCH_S), sfreq))
        n_missing.append(np.isnan(cut(recording.eeg_uv, sfreq, some_s, EPOCH_S)).sum(axis=1))
    epochs = np.vstack(spectra)
    is_whole = np.isfinite(epochs[:, 0])
    return starts_s[is_whole], epochs[is_whole], float(np.concatenate(n_missing)[is_whole].sum() / sfreq)


def aperiodic_fit(power_db: np.ndarray) -> tuple[float, float]:
    """Fit a power law with bell-shaped peaks on it, which is the model of Donoghue et al. (2020).

    Returns:
        The exponent, such that power falls as frequency to minus this; and the frequency of the highest peak above
        that background within `ALPHA_PEAK_HZ`, which is NaN if there is none.
    """
    inside = (APERIODIC_HZ[0] <= FREQUENCIES_HZ) & (APERIODIC_HZ[1] >= FREQUENCIES_HZ) & np.isfinite(power_db)
    hz, level_db = FREQUENCIES_HZ[inside], power_db[inside]
    if not len(hz) or hz[-1] < 2 * ALPHA_PEAK_HZ[1]:
        return math.nan, math.nan
    frequency_db = 10 * np.log10(hz)
    line = np.polyfit(frequency_db, level_db, 1)
    under = level_db <= np.polyval(line, frequency_db)  # peaks only ever lie above the background
    line = np.polyfit(frequency_db[under], level_db[under], 1) if under.sum() > 2 else line
    peaks = _fit_peaks(hz, level_db - np.polyval(line, frequency_db))
    line = np.polyfit(frequency_db, level_db - _bells(hz, peaks), 1)
    return float(-line[0]), _alpha_peak_hz(hz, level_db - np.polyval(line, frequency_db))


def _alpha_peak_hz(hz: np.ndarray, excess_db: np.ndarray) -> float:
    """The centre of the highest peak's crest. That of a whole bell would be drawn up towards beta."""
    smooth_db = ndimage.gaussian_filter1d(excess_db, 1)
    places = signal.find_peaks(smooth_db, height=LOWEST_PEAK_DB, prominence=LOWEST_PEAK_DB)[0]
    places = places[(hz[places] >= ALPHA_PEAK_HZ[0]) & (hz[places] <= ALPHA_PEAK_HZ[1])]
    if not len(places):
        return math.nan
    place = places[smooth_db[places].argmax()]
    # A narrow crest lies between two bins.
    fine_hz = np.linspace(hz[0], hz[-1], 10 * (len(hz) - 1) + 1)
    fine_db = interpolate.CubicSpline(hz, smooth_db)(fine_hz)
    crest_db = (fine_db - smooth_db[place] + min(_CREST_DB, smooth_db[place] / 2)).clip(0)
    stretches = ndimage.label(crest_db)[0]
    return float(np.average(fine_hz, weights=crest_db * (stretches == stretches[10 * place])))


def _bells(hz: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """The sum of the peaks, each of which is a centre in Hz, a height in dB and an SD in Hz."""
    centres_hz, heights_db, sds_hz = np.reshape(peaks, (-1, 3)).T
    return np.exp(-0.5 * ((hz[:, None] - centres_hz) / sds_hz) ** 2) @ heights_db


def _fit_peaks(hz: np.ndarray, excess_db: np.ndarray) -> np.ndarray:
    """Start from the highest local maxima, and fit them together. A slope towards either end is no peak."""
    places, found = signal.find_peaks(excess_db, height=LOWEST_PEAK_DB, prominence=LOWEST_PEAK_DB, width=0)
    highest = np.argsort(-found["peak_heights"])[:_MOST_PEAKS]
    if not len(highest):
        return np.empty((0, 3))
    sds_hz = np.clip(found["widths"][highest] * (hz[1] - hz[0]) / _WIDTH_IN_SD, *_PEAK_SD_HZ)
    guess = np.column_stack([hz[places[highest]], found["peak_heights"][highest], sds_hz])
    low, high = guess.copy(), guess.copy()
    low[:, 0] -= sds_hz
    high[:, 0] += sds_hz
    low[:, 1:] = 0, _PEAK_SD_HZ[0]
    high[:, 1:] = np.inf, _PEAK_SD_HZ[1]
    fit = optimize.least_squares(
        lambda peaks: _bells(hz, peaks) - excess_db, guess.ravel(), bounds=(low.ravel(), high.ravel()), ftol=1e-4
    )
    return fit.x.reshape(-1, 3)
