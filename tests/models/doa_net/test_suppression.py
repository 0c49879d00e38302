"""The shipped model's mark of each suppressed second, on simulated episodes, and all that comes from it."""

import numpy as np
import pytest
from scipy import signal

from doa_dl.errors import UserError, UserNotice
from doa_dl.inference.bulk import BulkModel
from doa_dl.monitor import Monitor
from doa_dl.recordings import Recording, read_recording
from doa_dl.runs import export, load_model, summarise
from tests.devices import anaesthetic_noise, read, suppression_noise
from tests.helpers import STORED, assert_same_readings, missed, noise_uv, write_table


@pytest.fixture(scope="module")
def model():
    return load_model("pretrained")


def burst_suppression(sfreq=128, gain=1.0):
    """Two minutes of anaesthesia, and then three in which 7 s of every 12 are suppressed."""
    time_s = np.arange(300 * 128) / 128
    suppressed = (time_s >= 120) & (time_s % 12 < 7)
    eeg_uv = np.where(suppressed, gain * suppression_noise(300, 128), anaesthetic_noise(300))
    return signal.resample_poly(eeg_uv, sfreq, 128)


def test_the_ratio_and_a_studys_minutes_come_from_the_marks(model, tmp_path):
    eeg_uv = burst_suppression().round(2)
    table = read(model, eeg_uv, 128)
    assert table["suppressed"].isin([0, 1]).mean() > 0.97
    rolling = 100 * table["suppressed"].rolling(63).mean()
    np.testing.assert_allclose(table["suppression_ratio"].iloc[62:], rolling.iloc[62:], atol=0.01)
    assert table["suppressed"].sum() == pytest.approx(15 * 7, rel=0.15)

    (tmp_path / "eeg").mkdir()
    write_table(tmp_path / "eeg" / "case.csv", eeg_uv)
    case = summarise(tmp_path / "eeg", out=tmp_path / "summary").cases.iloc[0]
    assert 60 * case["suppression_minutes"] == pytest.approx(table["suppressed"].round().sum(), abs=0.1)
    assert 6 <= case["longest_suppression_s"] <= 8


@pytest.mark.parametrize("amplifier", ["bis", None])
@pytest.mark.parametrize("gain", [1, 0.4, 0.12])
def test_a_quarter_of_an_hour_without_a_burst_stays_suppression(model, gain, amplifier):
    """At the lowest gain it is about 0.25 µV, in the steps of BIS hardware."""
    eeg_uv = 0.05 * (np.r_[anaesthetic_noise(120), gain * suppression_noise(900, 128)] / 0.05).round()
    table = read(model, eeg_uv, 128, amplifier)
    assert table["index"].max() <= 60
    assert table["index"].loc[200:].notna().mean() > 0.95
    assert table["index"].loc[200:].max() < 15
    assert table["suppression_ratio"].loc[200:].min() > 80


def test_a_quiet_amplifiers_episodes_count(model):
    assert read(model, burst_suppression(gain=0.12), 128)["suppression_ratio"].loc[190:].mean() == pytest.approx(
        58, abs=8
    )


@pytest.mark.parametrize("last_bit_uv", [0, 0.05, 1])
def test_a_constant_is_still_a_lead_that_is_off(model, last_bit_uv):
    constant_uv = 12 + last_bit_uv * (np.random.default_rng(0).random(60 * 128) < 0.2)
    assert set(read(model, np.r_[anaesthetic_noise(60), constant_uv], 128)["status"].loc[62:]) == {"flat"}


@pytest.mark.parametrize(("length_s", "noise_uv", "step_uv"), [(4, 0, 0), (3, 0.2, 0), (5, 0.5, 80), (11, 0.1, 120)])
def test_a_monitors_check_is_no_suppression(model, length_s, noise_uv, step_uv):
    eeg_uv = anaesthetic_noise(300)
    check = slice(200 * 128, (200 + length_s) * 128)
    eeg_uv[check] = np.random.default_rng(0).normal(0, noise_uv, length_s * 128)
    for edge in (check.start, check.stop):
        eeg_uv[edge:] += step_uv * np.exp(-np.arange(len(eeg_uv) - edge) / 12)
    assert read(model, eeg_uv, 128)["suppressed"].sum() <= 1


def test_the_real_checks_of_a_monitor_are_no_suppression(model, real_case):
    table = read(model, real_case.eeg_uv, 125, "ntuh")
    near_a_check = (table["status"] == "flat").rolling(21, center=True, min_periods=1).max() > 0
    assert near_a_check.sum() > 100
    assert table["suppressed"][near_a_check].sum() < 1


@pytest.mark.filterwarnings("ignore:a rate of")
@pytest.mark.parametrize(("sfreq", "amplifier"), [(50, None), (63, "ntuh"), (80, "bis")])
def test_from_50_hz_up_it_gives_the_ratio_in_every_form(model, sfreq, amplifier):
    recording = Recording(burst_suppression(sfreq), sfreq, amplifier=amplifier)
    table = model.predict(recording)
    assert_same_readings(Monitor("pretrained", sfreq, amplifier).push(recording.eeg_uv), table)
    np.testing.assert_allclose(
        BulkModel().predict(recording)["suppression_ratio"], table["suppression_ratio"], atol=0.05
    )
    ratio = table.set_index("time_s")["suppression_ratio"]
    assert ratio.loc[20:].notna().mean() > 0.95
    assert table["index"].notna().any() == (sfreq >= 75)
    assert ratio.loc[:120].max() < 5
    assert ratio.loc[190:].mean() == pytest.approx(100 * 7 / 12, abs=8)


def test_at_a_low_rate_a_stated_amplifier_is_read_as_unknown(model):
    with pytest.warns(UserNotice, match="63 Hz .* read as unknown"):
        stated = model.predict(Recording(burst_suppression(63), 63, amplifier="ntuh"))
    assert stated.equals(model.predict(Recording(burst_suppression(63), 63)))


def test_a_rate_that_cannot_show_muscle_says_why_it_has_no_index(model, tmp_path):
    with pytest.warns(UserNotice, match="55 Hz cannot show the muscle of waking"):
        assert set(read(model, burst_suppression(55), 55)["status"]) == {"uncertain"}
    with pytest.raises(UserError, match="no index under 75 Hz"):
        export("pretrained", tmp_path / "model.onnx", sfreq=55)


@pytest.mark.parametrize(("size_uv", "top_hz"), [(0.2, 30), (0.7, 40), (1.2, 25)])
def test_episodes_of_flat_noise_between_bursts_never_read_light(model, size_uv, top_hz):
    noise = signal.sosfilt(signal.butter(8, top_hz, fs=128, output="sos"), noise_uv(400))
    time_s = np.arange(400 * 128) / 128
    eeg_uv = np.where((time_s >= 120) & (time_s % 20 < 12), size_uv * noise / noise.std(), anaesthetic_noise(400))
    table = read(model, eeg_uv, 128)
    assert table["index"].max() <= 60
    assert table["suppression_ratio"].loc[200:].mean() == pytest.approx(60, abs=12)


def test_a_file_of_quiet_suppression_with_a_burst_a_minute_is_read(model, tmp_path):
    is_burst = np.arange(360 * 128) / 128 % 60 < 3
    eeg_uv = np.where(is_burst, anaesthetic_noise(360), 0.12 * suppression_noise(360, 128))
    table = model.predict(read_recording(write_table(tmp_path / "deep.csv", eeg_uv.round(3))))
    assert table["suppression_ratio"].median() > 85
    with pytest.raises(UserError, match="cannot be EEG"):
        read_recording(write_table(tmp_path / "in_mv.csv", anaesthetic_noise(360) / 1000))


def test_a_rate_that_a_model_has_not_learnt_is_refused(model):
    with pytest.raises(UserError, match="at least 50 Hz"):
        model.predict(Recording(burst_suppression(49), 49))
    with pytest.raises(UserError, match="at least 86 Hz"):
        load_model(STORED / "v3" / "doa_net.ckpt").predict(Recording(burst_suppression(63), 63))


@pytest.mark.parametrize("noise_rms_uv", [0, missed(2, by="about a third reads light")])
def test_suppression_from_the_first_second_never_reads_light(model, noise_rms_uv):
    for seed in range(6):
        eeg_uv = suppression_noise(180, 128, seed=seed) + noise_rms_uv * noise_uv(180, seed=100 + seed) / 20
        assert not (read(model, eeg_uv, 128, "bis")["index"] > 60).any()
