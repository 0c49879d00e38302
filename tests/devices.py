"""Other people's amplifiers, simulated ones, and signals that are not EEG. None of this shares code with the product.

The tests bound what these functions measure, and scripts/card_tables.py prints it for the docs.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyedflib
from scipy import signal

from doa_dl.recordings import Recording, read_recording
from scripts.build_pretrained import TRAINED_NOISE_S, UNSEEN_EVERY

KYOTO_SFREQ = 128
MAINTENANCE_S = 1200  # of the 30 minutes before waking
AWAKE_BEFORE_INDUCTION_S = 200


def shaped_noise(seconds, sfreq, levels_db, seed=0):
    """Noise whose density in dB of 1 µV²/Hz passes through `levels_db`, which maps frequencies to levels."""
    size = round(seconds * sfreq)
    hz = np.fft.rfftfreq(size, 1 / sfreq)
    density_db = np.interp(np.log(hz.clip(1e-3)), np.log(list(levels_db)), list(levels_db.values()))
    white = np.fft.rfft(np.random.default_rng(seed).standard_normal(size))
    return np.fft.irfft(white * np.sqrt(10 ** (density_db / 10) * sfreq / 2), size)


def anaesthetic_noise(seconds, sfreq=128, seed=0):
    """With the spectrum of anaesthesia on an amplifier that has no floor."""
    return shaped_noise(seconds, sfreq, {1: 18, 5: 9, 10: 10, 20: -3, 30: -12, 45: -21, 60: -32}, seed)


def eeg_like_uv(seconds=20, seed=0):
    """At 128 Hz, for a model that leaves white noise blank."""
    return anaesthetic_noise(max(20, seconds), 128, seed)[: round(128 * seconds)].round(2)


def suppression_noise(seconds, sfreq, peak_uv=None, seed=0):
    """With the spectrum of real suppression on BIS hardware, and this median detrended peak in a second.

    By default the size wanders as it did between those seconds: 3.0, 5.0 and 9.2 µV at the 10th, 50th and 90th
    percentiles.
    """
    eeg_uv = shaped_noise(seconds, sfreq, {1: 5, 5: -9, 10: -14, 20: -20, 40: -26}, seed)
    whole = eeg_uv[: int(seconds) * int(sfreq)].reshape(int(seconds), -1)
    eeg_uv /= np.median(np.abs(signal.detrend(whole)).max(axis=1))
    if peak_uv is None:
        sizes_uv = 5.1 * np.exp(np.random.default_rng(seed).normal(0, 0.4, int(seconds) // 3 + 2))
        peak_uv = np.interp(np.arange(len(eeg_uv)) / sfreq / 3, np.arange(len(sizes_uv)), sizes_uv)
    return eeg_uv * peak_uv


def through(recording, high_pass_hz, low_pass_hz=None, own_high_pass_hz=2.0):
    """As an amplifier with these filters would have recorded it, with its amplifier unknown. A floor stays in."""
    exchange = signal.bilinear([1, 2 * np.pi * own_high_pass_hz], [1, 2 * np.pi * high_pass_hz], recording.sfreq)
    eeg_uv = signal.lfilter(*exchange, recording.eeg_uv - recording.eeg_uv.mean())
    if low_pass_hz:
        eeg_uv = signal.sosfilt(signal.butter(8, low_pass_hz, fs=recording.sfreq, output="sos"), eeg_uv)
    return replace(recording, eeg_uv=eeg_uv, amplifier=None)


def read(model, eeg_uv, sfreq, amplifier=None):
    """What `predict` gives once it has warmed up, by time."""
    table = model.predict(Recording(eeg_uv, sfreq, amplifier=amplifier)).set_index("time_s")
    return table[table["status"] != "warm_up"]


def kyoto_eeg(path):
    return pd.read_csv(path, sep="\t").iloc[:, 2:18].to_numpy(float).ravel()


def beside_estimates(table, path):
    """The rows at which a Kyoto case has a model-labelled `estimate`, which is every 5 s from the first minute."""
    estimates = pd.read_csv(path.with_name(f"{path.stem}_estimates.csv")).query("time_s >= 60")
    paired = table.reindex(estimates["time_s"].astype(float), method="ffill")
    return paired.assign(estimate=estimates["openeeg"].to_numpy()).dropna(subset="estimate")


def on_kyoto(model, folder, amplifier):
    """A row for each case that ends in waking, and the highest index at the start of the induction."""
    rows = {}
    for path in sorted(folder.glob("*EME30min.tsv")):
        eeg_uv = kyoto_eeg(path)
        table = read(model, eeg_uv, KYOTO_SFREQ, amplifier)
        paired = beside_estimates(table, path)
        light, paired = paired.query("estimate >= 70")["index"], paired.dropna(subset="index")
        maintenance_uv = 0.25 * eeg_uv[: MAINTENANCE_S * KYOTO_SFREQ]
        maintenance_uv += np.random.default_rng(0).normal(0, 0.3, len(maintenance_uv))
        low = read(model, maintenance_uv, KYOTO_SFREQ, amplifier)["index"]
        rows[path.stem] = {
            "bias": (paired["index"] - paired["estimate"]).mean(),
            "difference": (paired["index"] - paired["estimate"]).abs().mean(),
            "inside": paired["estimate"].between(paired["lower"], paired["upper"]).mean(),
            "waking": table["index"].iloc[-180:].max(),
            "light": len(light),
            "light_shown": light.notna().sum(),
            "light_missed": (light <= 60).sum(),
            "low_voltage_highest": low.max(),
            "low_voltage_above_60": (low > 60).sum(),
            "low_voltage_shown": low.notna().mean(),
            "shown": table["index"].notna().mean(),
        }
    inductions = [read(model, kyoto_eeg(path), KYOTO_SFREQ, amplifier) for path in folder.glob("*induction.tsv")]
    return pd.DataFrame(rows).T, min(table["index"].loc[:AWAKE_BEFORE_INDUCTION_S].max() for table in inductions)


def on_awake_adult(model, path, channel, amplifier, cut_off_hz=None, gain=1):
    """The median index, and the shares of the seconds that had one and that read as anaesthesia."""
    eeg_uv = gain * read_recording(path, channel=channel).eeg_uv
    index = read(model, band_passed(eeg_uv, 500, cut_off_hz) if cut_off_hz else eeg_uv, 500, amplifier)["index"]
    return {"median": index.median(), "shown": index.notna().mean(), "missed": (index <= 60).mean()}


def band_passed(eeg_uv, sfreq, cut_off_hz):
    """From 0.5 Hz, as a laboratory would save it."""
    return signal.sosfiltfilt(signal.butter(4, [0.5, cut_off_hz], "bandpass", fs=sfreq, output="sos"), eeg_uv)


def real_ecg(folder, number, size, sfreq):
    """One adult's ECG, repeated, with 1 as its largest deflection."""
    paths = sorted(folder.glob("*.edf"))
    with pyedflib.EdfReader(str(paths[number % len(paths)])) as file:
        ecg = signal.resample_poly(signal.detrend(file.readSignal(0)), sfreq, 500)
    return np.resize(ecg / np.abs(ecg).max(), size)


def unseen_ecg(folder, number, size, sfreq):
    """That of one of the four adults whom the shipped model never met."""
    return real_ecg(folder, UNSEEN_EVERY * number, size, sfreq)


def recorded_faults(eeg_uv, sfreq, folder, number):
    """A recording under a heart and under electrode motion that the shipped model never met, by name."""

    def looped(samples):
        return np.resize(signal.resample_poly(signal.detrend(samples.astype(float)), sfreq, 360), len(eeg_uv))

    with np.load(folder / "hearts.npz") as hearts, np.load(folder / "noise.npz") as noise:
        unseen = sorted(hearts)[::UNSEEN_EVERY]
        heart = looped(hearts[unseen[number % len(unseen)]][0])
        motion = looped(noise["electrode_motion"][number % 2, 360 * TRAINED_NOISE_S :])
    return {
        "50 µV of MIT-BIH's ECG": eeg_uv + 50 * heart / np.quantile(np.abs(heart), 0.9995),
        "30 µV RMS of electrode motion": eeg_uv + 30 * motion / motion.std(),
    }


def ordinary_faults(eeg_uv, sfreq, ecg_folder, number):
    """A recording under each, by name. `number` chooses the noise and the heart."""
    white = np.random.default_rng(number).normal(size=len(eeg_uv))
    return {
        "2 µV of white noise": eeg_uv + 2 * white,
        "3 µV of white noise": eeg_uv + 3 * white,
        "filtered to 0.5-40 Hz": band_passed(eeg_uv, sfreq, 40),
        "filtered to 0.5-30 Hz": band_passed(eeg_uv, sfreq, 30),
        "50 µV of a resting adult's ECG": eeg_uv + 50 * unseen_ecg(ecg_folder, number, len(eeg_uv), sfreq),
    }


def on_burst_suppression(model, kyoto_folder, ecg_folder):
    """Kyoto's anaesthesia, weakened, with `suppression_noise` in 50 or 80% of it: the seconds from the first minute."""
    tables, size = {}, 240 * KYOTO_SFREQ
    for number, path in enumerate(sorted(kyoto_folder.glob("*EME30min.tsv"))):
        rng, bursts_uv = np.random.default_rng(number), kyoto_eeg(path)[:size]
        for gain, share in ((1, 0.5), (0.4, 0.5), (0.6, 0.8)):
            episodes_s = rng.lognormal(1.7, 0.6, 100)
            edges_s = np.column_stack([episodes_s, episodes_s * (1 - share) / share]).cumsum()
            quiet = np.searchsorted(edges_s, np.arange(size) / KYOTO_SFREQ) % 2 == 0
            eeg_uv = np.where(quiet, suppression_noise(240, KYOTO_SFREQ, seed=number), gain * bursts_uv)
            planted = pd.Series(100 * quiet.reshape(240, -1).mean(1), np.arange(1.0, 241)).rolling(63).mean()
            for name, added_uv in (
                ("as it is", 0),
                ("2 µV of white noise", rng.normal(0, 2, size)),
                ("10 µV of real ECG", 10 * unseen_ecg(ecg_folder, 3 * number + round(10 * gain), size, KYOTO_SFREQ)),
            ):
                table = read(model, eeg_uv + added_uv, KYOTO_SFREQ).assign(planted=planted)
                tables.setdefault(name, []).append(table.loc[63:])
    return {name: pd.concat(own, ignore_index=True) for name, own in tables.items()}


def not_eeg(seconds=120, sfreq=128):
    """Test signals by name, each over 1 µV of noise."""
    time_s, rng = np.arange(seconds * sfreq) / sfreq, np.random.default_rng(0)
    signals = {f"sine of {hz} Hz": 30 * np.sin(2 * np.pi * hz * time_s) for hz in (1, 2.3, 6, 10, 21.7, 35)}
    signals |= {f"sawtooth of {hz} Hz": 50 * signal.sawtooth(2 * np.pi * hz * time_s) for hz in (0.5, 1, 3.1, 7)}
    signals["square wave"] = 40 * signal.square(2 * np.pi * 2 * time_s)
    for per_min, width_s in ((45, 0.01), (72, 0.02), (130, 0.015)):
        beats_s = np.cumsum(rng.normal(1, 0.04, seconds * 3)) * 60 / per_min
        since_s = time_s - np.append(-1, beats_s)[np.searchsorted(beats_s, time_s)]
        waves = np.exp(-0.5 * ((since_s - 0.08) / width_s) ** 2) + 0.2 * np.exp(-0.5 * ((since_s - 0.3) / 0.04) ** 2)
        signals[f"pulses at {per_min} a minute"] = 150 * waves
    signals["white noise"] = rng.normal(0, 10, len(time_s))
    return {name: samples + rng.normal(0, 1, len(time_s)) for name, samples in signals.items()}


def blank_share(model, eeg_uv, sfreq, amplifier):
    return read(model, eeg_uv, sfreq, amplifier)["index"].isna().mean()


def mains_and_rate(model, eeg_uv, sfreq, amplifier):
    """The mean change of the index under 100 µV of mains that is off its frequency, and at SedLine's rate."""
    time_s, clean = np.arange(len(eeg_uv)) / sfreq, read(model, eeg_uv, sfreq, amplifier)["index"]
    drift_hz = 0.2 * np.sin(2 * np.pi * time_s / 170)
    variants = {
        name: (eeg_uv + 100 * np.sin(2 * np.pi * np.cumsum(np.broadcast_to(hz, time_s.shape)) / sfreq), sfreq)
        for name, hz in (("49.8 Hz", 49.8), ("60.2 Hz", 60.2), ("50 Hz, drifting", 50 + drift_hz))
    }
    variants["89 Hz"] = (signal.resample_poly(eeg_uv, 89, round(sfreq)), 89)
    return {name: (read(model, *own, amplifier)["index"] - clean).abs().mean() for name, own in variants.items()}
