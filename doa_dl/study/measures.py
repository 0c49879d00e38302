"""The figures of one recording. Time that is blank counts as blank, and never as any state."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, signal

from doa_dl.preprocess.quality import fault_shares_of
from doa_dl.preprocess.spectra import FREQUENCIES_HZ, SEGMENT_S, band_power, decibels, densities, sef95_hz
from doa_dl.recordings.gaps import without_short_gaps
from doa_dl.recordings.recording import Recording, Track

BANDS_HZ = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 12), "beta": (12, 30), "gamma": (30, 45)}
ALPHA_PEAK_HZ, EPOCH_S = (7, 14), 4
_MOST_FAULTY, _PEAK_DB, _AT_ONCE = 0.1, 1, 512
Span = tuple[float, float]


def time_in_range(track: Track, lasting_s: np.ndarray | float, span_s: Span, has_states: bool) -> dict[str, float]:
    """Each value stands for the `lasting_s` up to its time, as far as those lie within the span."""
    given = np.isfinite(track.values)
    minutes = (track.time_s.clip(*span_s) - (track.time_s - lasting_s).clip(*span_s))[given] / 60
    values, usable = track.values[given], float(minutes.sum())
    parts = {"under_40": values < 40, "40_to_60": (values >= 40) & (values <= 60), "over_60": values > 60}
    return {
        "usable_minutes": usable,
        "blank_minutes": max(0.0, (span_s[1] - span_s[0]) / 60 - usable),
        "mean_index": float(values @ minutes / usable) if usable else math.nan,
        **{
            f"minutes_{name}": float(minutes @ inside) if usable else math.nan
            for name, inside in parts.items()
            if has_states
        },
    }


def recorded_bis(bis: Track, span_s: Span) -> dict[str, float]:
    """A value after a gap stands for one usual step, and not for the gap."""
    steps_s = np.diff(bis.time_s, prepend=-np.inf)
    usual_s = float(np.median(steps_s[1:])) if len(steps_s) > 1 else 1.0
    found = time_in_range(bis, np.where(steps_s <= 1.5 * usual_s, steps_s, usual_s), span_s, True)
    return {f"bis_{key.removesuffix('_index')}": value for key, value in found.items()}


def _each_second(table: pd.DataFrame, column: str, seconds: int) -> np.ndarray:
    """That of the row which covers each second."""
    rows = np.searchsorted(table["time_s"], np.arange(1, seconds + 1) - 1e-6)
    return table[column].to_numpy()[rows.clip(max=len(table) - 1)]


def _cut(eeg_uv: np.ndarray, sfreq: float, starts_s: np.ndarray, length_s: float) -> np.ndarray:
    places = np.round(starts_s * sfreq).astype(int)[..., None] + np.arange(round(length_s * sfreq))
    return eeg_uv[places.clip(max=len(eeg_uv) - 1)]


def suppressed_seconds(table: pd.DataFrame, duration_s: float) -> np.ndarray:
    """Return the model's mark of each second: 1, 0, or NaN if it is blank.

    There is no threshold in µV, since a fixed one finds half of real suppression, and takes weak waking EEG for it.
    """
    return _each_second(table, "suppressed", int(duration_s)).astype(float).round()


def suppression(suppressed: np.ndarray, span_s: Span) -> dict[str, float]:
    own = suppressed[math.ceil(span_s[0]) : math.floor(span_s[1])]
    if not np.isfinite(own).any():
        return {"suppression_minutes": math.nan, "longest_suppression_s": math.nan}
    lengths = np.bincount(ndimage.label(own == 1)[0])[1:]
    return {"suppression_minutes": lengths.sum() / 60, "longest_suppression_s": float(lengths.max(initial=0))}


class Spectrum(NamedTuple):
    median_db: np.ndarray  # at FREQUENCIES_HZ
    figures: dict[str, float]
    is_doubtful: bool  # since the model took nearly none of it for EEG


def spectrum_of(
    recording: Recording, table: pd.DataFrame, span_s: Span, suppressed: np.ndarray | None = None
) -> Spectrum:
    """Medians over the epochs that are sound and that the model takes for EEG. Each is by Welch's method.

    The edge leaves out those that are mostly `suppressed`, where it is that of noise, and as high as in waking.
    """
    sfreq, faulty = recording.sfreq, fault_shares_of(recording.eeg_uv, recording.sfreq).sum(axis=1)
    starts_s = np.arange(math.ceil(span_s[0]), min(math.floor(span_s[1]), len(faulty)) - EPOCH_S + 1, EPOCH_S)
    seconds = starts_s[:, None] + np.arange(EPOCH_S)
    sound = faulty[seconds].mean(axis=1) <= _MOST_FAULTY
    is_eeg = sound & (_each_second(table, "status", len(faulty))[seconds] != "unfamiliar").all(axis=1)
    is_doubtful = bool(is_eeg.sum() < sound.sum() / 10)
    starts_s, eeg_uv = starts_s[sound if is_doubtful else is_eeg], without_short_gaps(recording.eeg_uv, sfreq)
    offsets_s = np.arange(0, EPOCH_S - SEGMENT_S / 2, SEGMENT_S / 2)
    parts = np.array_split(starts_s, len(starts_s) // _AT_ONCE + 1)
    epochs = np.vstack(
        [densities(_cut(eeg_uv, sfreq, own[:, None] + offsets_s, SEGMENT_S), sfreq).mean(1) for own in parts]
    )
    starts_s, epochs = starts_s[whole := np.isfinite(epochs[:, 0])], epochs[whole]
    edges_hz = sef95_hz(epochs)
    if suppressed is not None:
        edges_hz = edges_hz[(suppressed[starts_s[:, None] + np.arange(EPOCH_S)] == 1).mean(axis=1) <= 0.5]
    if not len(epochs):
        epochs = np.full((1, len(FREQUENCIES_HZ)), np.nan)
    median_db = decibels(np.median(epochs, axis=0))
    figures = {f"{name}_power_db": float(decibels(np.median(band_power(epochs, *hz)))) for name, hz in BANDS_HZ.items()}
    figures |= {
        "alpha_peak_hz": _peak_hz(median_db),
        "sef95_hz": float(np.median(edges_hz)) if len(edges_hz) else math.nan,
    }
    return Spectrum(median_db, figures, is_doubtful)


def _peak_hz(power_db: np.ndarray) -> float:
    """The top of the parabola through the highest peak in the alpha range. A slope has none."""
    peaks = signal.find_peaks(np.nan_to_num(power_db, nan=-99), prominence=_PEAK_DB)[0]
    peaks = peaks[(FREQUENCIES_HZ[peaks] >= ALPHA_PEAK_HZ[0]) & (FREQUENCIES_HZ[peaks] <= ALPHA_PEAK_HZ[1])]
    if not len(peaks):
        return math.nan
    peak = peaks[power_db[peaks].argmax()]
    below, top, above = power_db[peak - 1 : peak + 2]
    return float(FREQUENCIES_HZ[peak] + 0.25 * (above - below) / max(2 * top - below - above, 1e-9))
