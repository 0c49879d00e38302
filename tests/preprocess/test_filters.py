import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from doa_dl.preprocess import filters
from doa_dl.preprocess.filters import Preprocessing, preprocess
from doa_dl.preprocess.quality import QualityMeter, fault_shares_of, judge_windows
from doa_dl.preprocess.resample import DELAY_S, Resampler
from tests.helpers import noise_uv

RATES = [100, 125, 128, 178.154, 250, 256, 500]


def tone(hz, sfreq, seconds=30):
    return np.sin(2 * np.pi * hz * np.arange(round(seconds * sfreq)) / sfreq)


def gain(hz, sfreq):
    return np.sqrt(2) * preprocess(tone(hz, sfreq), sfreq, Preprocessing())[0][1000:3000].std()


@pytest.mark.parametrize("sfreq", [89.077, *RATES])
def test_resampling_gives_the_delayed_tone(sfreq):
    output = Resampler(sfreq, 200).push(tone(31, sfreq))
    expected = np.sin(2 * np.pi * 31 * (np.arange(len(output)) / 200 - DELAY_S))
    np.testing.assert_allclose(output[100:], expected[100:], atol=3e-3)


@pytest.mark.parametrize("sfreq", RATES)
@pytest.mark.parametrize("hz", [0.5, 0.8, 10, 40])
def test_gain_is_that_of_a_sixth_order_butterworth_at_every_rate(hz, sfreq):
    response = signal.sosfreqz(signal.butter(6, (0.8, 50), "bandpass", fs=200, output="sos"), [hz], fs=200)[1]
    assert gain(hz, sfreq) == pytest.approx(abs(response[0]), rel=0.02)


@pytest.mark.parametrize(
    ("hz", "sfreq"), [(50, 125), (60, 125), (60, 128), (55, 256), (70, 256), (100, 256), (180, 500)]
)
def test_mains_and_what_would_alias_are_removed(hz, sfreq):
    assert gain(hz, sfreq) < 1e-3


def test_an_offset_causes_no_transient():
    eeg_uv = noise_uv()
    eeg_uv[:50] = np.nan
    np.testing.assert_allclose(
        preprocess(eeg_uv + 5000, 128, Preprocessing())[0], preprocess(eeg_uv, 128, Preprocessing())[0], atol=1e-4
    )


@given(st.sampled_from(RATES), st.integers(150, 1900))
def test_no_output_depends_on_a_later_sample(sfreq, cut):
    eeg_uv = noise_uv(20, sfreq)
    whole, short = (preprocess(samples, sfreq, Preprocessing())[0] for samples in (eeg_uv, eeg_uv[:cut]))
    assert len(short) >= cut / sfreq * 100 - 1e-6
    np.testing.assert_allclose(short, whole[: len(short)], atol=1e-5)


@given(st.sampled_from(RATES), st.integers(7, 700))
def test_chunking_changes_nothing(sfreq, size):
    eeg_uv = noise_uv(6, sfreq)
    eeg_uv[200:330] = np.nan
    whole, shares = preprocess(eeg_uv, sfreq, Preprocessing())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(filters, "_CHUNK_SAMPLES", size)
        np.testing.assert_allclose(preprocess(eeg_uv, sfreq, Preprocessing())[0], whole, atol=1e-5)
    meter = QualityMeter(sfreq)
    pieces = [meter.push(eeg_uv[start : start + size]) for start in range(0, len(eeg_uv), size)]
    np.testing.assert_array_equal(np.concatenate(pieces), shares)


def test_each_fault_is_measured_and_suppression_is_none():
    seconds = noise_uv(6, 100).reshape(6, 100)
    seconds[1, :30] = np.nan
    seconds[2] = 7.0
    seconds[3, :25], seconds[3, 25:40] = 125, -125
    seconds[4] = (seconds[4] / 20).round()  # 1 µV of noise in steps of 1 µV
    expected = [[0, 0, 0], [0.3, 0, 0], [0, 1, 0], [0, 0, 0.4], [0, 0, 0], [0, 0, 0]]
    np.testing.assert_allclose(fault_shares_of(seconds.ravel(), 100), expected)


@pytest.mark.parametrize("sfreq", [63, 128, 500])
@pytest.mark.parametrize(
    ("sd_uv", "step_uv", "is_flat"),
    [(0.3, 0.05, False), (0.15, 1e-6, False), (0.3, 1, True), (0.03, 0.1, True), (0.02, 1e-6, True), (0, 0.05, True)],
)
def test_flat_is_a_constant_but_for_its_last_bit_and_no_quiet_suppression(sfreq, sd_uv, step_uv, is_flat):
    eeg_uv = 300 + (noise_uv(10, sfreq) * sd_uv / 20 / step_uv).round() * step_uv
    assert (fault_shares_of(eeg_uv, sfreq)[:, 1] == is_flat).all()
    assert (preprocess(eeg_uv, sfreq, Preprocessing())[1][:, 1] == 1).all()  # for a model that has not learnt it


def test_a_long_window_goes_blank_as_soon_as_the_lead_is_off():
    shares = np.zeros((61, 3))
    shares[60, 1] = 1
    quality, status = judge_windows(np.stack([shares[:60].T, shares[1:].T]), 0.85)
    assert quality == pytest.approx([1, 59 / 60], abs=1e-6)
    assert status.tolist() == [0, 2]
