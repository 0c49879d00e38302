import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from doa_dl.features.broadband import BroadbandSpectrum
from doa_dl.features.robust_spectrum import RobustSpectrum
from tests.devices import anaesthetic_noise

EEG_UV, TIME_S = anaesthetic_noise(200, 100), np.arange(20_000) / 100


def mean_of(extractor, eeg_uv):
    return dict(
        zip(extractor.columns, extractor(torch.from_numpy(eeg_uv).reshape(-1, 200)).mean(0).numpy(), strict=True)
    )


def test_the_medians_are_those_of_scipys_spectrum():
    window = EEG_UV[:200]
    hz, density = signal.periodogram(window, 100, "hann", detrend=False)
    low, middle, top = (
        10 * np.log10(np.quantile(density[(hz >= start) & (hz < stop)], 0.5, method="lower"))
        for start, stop in ((4, 13), (11, 20), (33, 43))
    )
    assert mean_of(RobustSpectrum(100), window)["median_33_43hz_db"] == pytest.approx(top - (low + middle) / 2)


def test_the_moments_are_those_of_a_plain_loop():
    steps_uv, taper = np.diff(EEG_UV[:200]), signal.windows.hann(27)[1:-1]
    powers = np.array(
        [
            [
                abs(np.fft.fft(taper * steps_uv[start : start + 25], 100)[hz]) ** 2
                for hz in (6, 11, 16, 21, 26, 31, 36, 40)
            ]
            for start in range(6, 175, 12)
        ]
    )
    fast, slower = powers[:, 2:].sum(1), powers[:, :3].mean(1)
    quiet = np.average(powers, axis=0, weights=1 / (1 + (fast / (2 * np.median(fast))) ** 4))
    found = mean_of(RobustSpectrum(100), EEG_UV[:200])
    assert found["quiet_31hz_db"] == pytest.approx(10 * np.log10(quiet[5] / quiet[:3].mean()), abs=1e-4)
    assert found["least_slower_db"] == pytest.approx(10 * np.log10(slower.min() / slower.mean()), abs=1e-4)
    assert found["quarter_4_db"] == pytest.approx(10 * np.log10(slower[-1] / slower.mean()), abs=1e-4)


@given(st.floats(0.05, 50))
def test_no_column_depends_on_gain(gain):
    extractor = RobustSpectrum(100)
    assert mean_of(extractor, gain * EEG_UV[:2000]) == pytest.approx(mean_of(extractor, EEG_UV[:2000]), abs=1e-6)


@pytest.mark.parametrize(
    ("column", "added_uv"),
    [
        ("quiet_36hz_db", 60.0 * (np.arange(20_000) % 83 == 0)),
        ("median_33_43hz_db", 10 * np.sin(2 * np.pi * 37 * TIME_S)),
    ],
)
def test_spikes_and_tones_move_it_far_less_than_the_mean_of_a_band(column, added_uv):
    robust, plain = (
        mean_of(extractor, EEG_UV + added_uv)[name] - mean_of(extractor, EEG_UV)[name]
        for extractor, name in (
            (RobustSpectrum(100), column),
            (BroadbandSpectrum(100, 43, (4, 21)), "power_30_43hz_db"),
        )
    )
    assert abs(robust) < plain / 3
    assert plain > 10
