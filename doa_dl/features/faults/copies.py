"""Copies of a recording as other devices and noisier theatres would have made it. They only ever train."""

import numpy as np

from doa_dl.features.faults.resting import at_rest, waking_shares
from doa_dl.recordings.montage import each_channel, with_samples
from doa_dl.recordings.recording import Recording
from doa_dl.settings.sections import Augmentation

_STRETCH_S = 300  # each gets a device of its own


def augmented_copy(recording: Recording, augment: Augmentation, content_hash: str, number: int) -> Recording:
    """Seeded by the recording alone, so it is the same in every fold and can be cached. Its channels share the seed."""
    seed = [int(content_hash[:8], 16), number]
    return with_samples(
        recording, {own.channel: _copy_uv(own, augment, np.random.default_rng(seed)) for own in each_channel(recording)}
    )


def _copy_uv(recording: Recording, augment: Augmentation, rng: np.random.Generator) -> np.ndarray:
    count = max(1, round(recording.duration_s / _STRETCH_S))
    stretches = np.array_split(recording.eeg_uv, count)
    if augment.resting_share:
        for place, waking in enumerate(np.array_split(waking_shares(recording), count)):
            if rng.random() < augment.resting_share and waking.any():
                stretches[place] = at_rest(stretches[place], waking, recording, rng)
    return np.concatenate([_changed(part, augment, recording.sfreq, rng) for part in stretches])


def _changed(original_uv: np.ndarray, augment: Augmentation, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    size, missing = len(original_uv), np.isnan(original_uv)
    if missing.all():
        return original_uv
    offset_uv, hz = np.nanmedian(original_uv), np.fft.rfftfreq(size, 1 / sfreq)
    response = np.ones(len(hz), dtype=complex)
    if rng.random() < augment.high_pass_share:
        # Undo the recording device's first-order high-pass, and apply a lower one as most amplifiers have.
        response = (1j * hz + augment.high_pass_hz) / (1j * hz + augment.high_pass_hz * 10 ** rng.uniform(-1, -0.4))
    spectrum = np.fft.rfft(np.nan_to_num(original_uv - offset_uv)) * response
    eeg_uv = np.fft.irfft(spectrum, size) + offset_uv
    # Noise is stated as its RMS under 50 Hz, so that it means the same at any rate.
    eeg_uv += rng.normal(0, rng.random() ** 2 * augment.noise_floor_uv * np.sqrt(sfreq / 100), size)
    if rng.random() < 0.2 and sfreq > 120:
        mains_hz = rng.choice((50, 60)) + rng.normal(0, 0.03)
        eeg_uv += rng.random() * augment.mains_uv * np.sin(2 * np.pi * mains_hz * np.arange(size) / sfreq)
    # A flat stretch stays flat: no noise or mains may disguise it as EEG.
    flat = np.append(False, np.diff(original_uv) == 0)
    flat = np.convolve(flat, np.ones(round(sfreq / 2)), "same")[:size] >= 0.75 * round(sfreq / 2)
    eeg_uv[flat | missing] = original_uv[flat | missing]

    minutes = size / sfreq / 60
    for start in rng.integers(size, size=rng.poisson(augment.cautery_per_min * minutes)):
        burst = eeg_uv[start:][: round(rng.uniform(1, 14) * sfreq)]
        noise = rng.standard_normal(len(burst) + 1)
        burst += (noise[1:] + rng.uniform(-1, 1) * noise[:-1]) * 10 ** rng.uniform(1.2, 2.7)
        if rng.random() < 0.3:
            rail_uv = rng.uniform(100, 400)
            burst[:] = burst.clip(offset_uv - rail_uv, offset_uv + rail_uv)
    for start in rng.integers(size, size=rng.poisson(augment.dropouts_per_min * minutes)):
        eeg_uv[start:][: round(rng.uniform(0.1, 5) * sfreq)] = np.nan
    return eeg_uv
