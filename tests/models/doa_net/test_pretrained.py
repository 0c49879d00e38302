"""The shipped model. It was trained on these NTUH patients, so the bounds here guard against breakage alone."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from doa_dl.errors import UserNotice
from doa_dl.inference.bulk import BulkModel
from doa_dl.locations import PRETRAINED_DIR
from doa_dl.monitor import Monitor
from doa_dl.recordings import Recording, read_recording, simulate_patient
from doa_dl.runs import evaluate, load_model, train
from tests import devices
from tests.devices import anaesthetic_noise, not_eeg, read, shaped_noise, suppression_noise
from tests.helpers import BRIEF, assert_same_readings, missed
from tests.theatre import Theatre

# The weakest of the awake adults, between two near electrodes.
WEAK_WAKING_DB = {1: -2, 3: -9, 5: -10, 10: -9, 16: -13, 25: -18, 33: -22, 42: -27}


@pytest.fixture(scope="module")
def model():
    return load_model("pretrained")


@pytest.fixture(scope="module", params=["case4", "case13", "case18"])
def theatre(request, ntuh_dir, model):
    return Theatre(model, read_recording(ntuh_dir / f"{request.param}.mat"))


def test_started_in_mid_surgery(theatre):
    first_s, differences = np.transpose(list(theatre.late_start()))
    assert first_s.max() <= 30
    assert differences.max() < 3


def test_waking_shows_in_the_early_index_first(theatre):
    index_s, early_s = np.transpose(list(theatre.waking()))
    assert index_s.max() <= 60
    assert np.median(early_s) <= min(20, np.median(index_s))


@pytest.mark.parametrize(("phase_s", "real"), [(0, False), (0.4, False), (0.4, True)])
def test_it_falls_with_suppression_and_never_reads_light(theatre, phase_s, real):
    settled, highest, shown = np.transpose(list(theatre.suppression(phase_s, real=real)))
    assert shown.min() > 0.9
    assert settled[1] < settled[0] + 1  # at 20% BIS blends into 40, and so may leave the index where it is
    assert (np.diff(settled[1:]) < (2 if real else 0)).all()
    assert settled[-2:].max() < 20
    assert highest.max() <= 60


@pytest.mark.parametrize("gain", [0.5, 0.25])
def test_low_voltage_is_neither_suppression_nor_waking(theatre, gain):
    too_deep, too_light, _, anaesthesia_shown = theatre.low_voltage(gain)
    assert max(too_deep, too_light) < 0.03
    assert anaesthesia_shown > 0.8


def test_cautery_is_no_waking(theatre):
    assert max(theatre.cautery()) < 10


def test_mains_offset_gain_and_rate(theatre):
    changes = theatre.changes()
    assert max(changes[name] for name in ("50 Hz mains", "60 Hz mains", "offset")) < 1.5
    assert max(changes[name] for name in ("gain 0.7", "gain 1.4", "100 Hz", "256 Hz")) < 3


@pytest.mark.parametrize(
    ("fault", "reason"), [(np.zeros_like, "flat"), (lambda x: (100 * x).clip(-125, 125), "clipped")]
)
def test_a_flat_or_saturated_input_is_blank_and_not_deep(real_case, fault, reason):
    eeg_uv = real_case.eeg_uv[900 * 125 : 1100 * 125].copy()
    eeg_uv[100 * 125 :] = fault(eeg_uv[100 * 125 :])
    table = load_model("pretrained").predict(Recording(eeg_uv, 125)).set_index("time_s").loc[101:]
    assert table["status"].mode().item() == reason  # a second spent on one rail is flat
    assert table[["index", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize(
    "fault",
    [
        missed("2 µV of white noise", by="the MAE is 6.4"),
        missed("3 µV of white noise", by="the MAE is 6.6"),
        "filtered to 0.5-40 Hz",
        "filtered to 0.5-30 Hz",
        "50 µV of a resting adult's ECG",
        "50 µV of MIT-BIH's ECG",
        "30 µV RMS of electrode motion",
    ],
)
def test_it_reads_through_ordinary_faults_and_widens_its_interval(model, real_case, ecg_dir, artefacts_dir, fault):
    bis = real_case.tracks["bis"].where(real_case.tracks["bis"].values > 0)
    faults = devices.ordinary_faults(real_case.eeg_uv, 125, ecg_dir, 0)
    faults |= devices.recorded_faults(real_case.eeg_uv, 125, artefacts_dir, 0)
    clean, table = (read(model, eeg_uv, 125) for eeg_uv in (real_case.eeg_uv, faults[fault]))
    paired = table.reindex(bis.time_s).assign(bis=bis.values).dropna()
    assert len(paired) > 0.85 * len(bis.values)
    assert (paired["index"] - paired["bis"]).abs().mean() < 6
    assert paired.eval("lower <= bis <= upper").mean() > 0.85
    assert paired.query("bis > 80").eval("index <= 60").mean() <= 0.03
    assert table.eval("upper - lower").mean() > clean.eval("upper - lower").mean()


@pytest.fixture(scope="module")
def planted(model, kyoto_dir, ecg_dir):
    return devices.on_burst_suppression(model, kyoto_dir, ecg_dir)


def test_planted_suppression_never_reads_light_under_noise_or_ecg(planted):
    for name, table in planted.items():
        assert (table["index"] > 60).mean() <= 0.02, name
        assert (table["suppression_ratio"] - table["planted"]).abs().median() < 15, name


@pytest.mark.parametrize("added", ["as it is", "2 µV of white noise", missed("10 µV of real ECG", by="86%")])
def test_planted_suppression_reads_deep(planted, added):
    assert (planted[added]["index"] < 35).mean() >= 0.93


def test_low_voltage_anaesthesia_is_no_suppression(model):
    usual, low = (read(model, gain * anaesthetic_noise(300), 128, "bis") for gain in (1, 0.25))
    assert low["index"].notna().mean() > 0.95
    assert low["index"].mean() == pytest.approx(usual["index"].mean(), abs=4)
    assert max(usual["suppression_ratio"].max(), low["suppression_ratio"].max()) < 5


def test_weak_waking_is_no_suppression(model):
    waking_uv = shaped_noise(300, 128, WEAK_WAKING_DB)
    assert not (read(model, waking_uv, 128, "flat")["index"] <= 60).any()
    assert not (read(model, np.r_[anaesthetic_noise(120), waking_uv], 128, "flat")["index"].loc[180:] <= 60).any()


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="it takes 22 s")
def test_a_sudden_fall_to_weak_waking_shows_within_20_seconds(model):
    waking_uv = shaped_noise(300, 128, WEAK_WAKING_DB)
    assert not (read(model, np.r_[anaesthetic_noise(120), waking_uv], 128, "flat")["index"].loc[140:] <= 60).any()


NOT_EEG = not_eeg(40) | {"EEG × 10": 10 * anaesthetic_noise(40)}
MISSED = {("sine of 1 Hz", "bis"): "86% is blank", ("sine of 35 Hz", "bis"): "76% is blank"}


@pytest.mark.parametrize(
    ("name", "amplifier"),
    [missed(*case, by=MISSED[case]) if case in MISSED else case for case in product(NOT_EEG, ["bis", None])],
)
def test_what_is_not_eeg_is_blank(model, name, amplifier):
    table = read(model, NOT_EEG[name], 128, amplifier)
    assert table[table["status"] != "ok"][["index", "lower", "upper", "early_index"]].isna().all(axis=None)
    assert table[table["status"] == "unfamiliar"][["suppression_ratio", "suppressed"]].isna().all(axis=None)
    assert table["status"].isin(["unfamiliar", "uncertain"]).mean() > 0.9


@pytest.mark.parametrize("noise_db", [28, missed(15, by="no second under this noise is uncertain")])
def test_each_kind_of_blank_is_the_same_in_the_graph_and_passes(model, noise_db):
    clean_uv, noise_uv = anaesthetic_noise(420), shaped_noise(120, 128, {1: noise_db, 60: 0})
    eeg_uv = np.r_[clean_uv[: 60 * 128], not_eeg(60)["sine of 10 Hz"], clean_uv[120 * 128 :]]
    eeg_uv[180 * 128 : 300 * 128] += noise_uv
    table = model.predict(Recording(eeg_uv, 128))
    assert_same_readings(Monitor("pretrained", 128).push(eeg_uv), table)
    table = table.set_index("time_s")
    assert set(table["status"].loc[75:120]) == {"unfamiliar"}
    assert "uncertain" in set(table["status"].loc[180:300])
    assert set(table["status"].loc[360:]) == {"ok"}
    assert (table["index"] - read(model, clean_uv, 128)["index"]).abs().loc[390:].max() < 5


@pytest.mark.parametrize(("sfreq", "amplifier"), [(128, None), (250, "bis"), (100, "flat")])
def test_without_torch_a_whole_recording_reads_as_by_the_checkpoint(model, sfreq, amplifier):
    eeg_uv = simulate_patient(1, minutes=40, sfreq=sfreq).recording.eeg_uv.copy()
    eeg_uv[300 * sfreq : 310 * sfreq], eeg_uv[600 * sfreq : 700 * sfreq] = 0, np.nan
    for seconds in (2, 13, 2400):
        recording = Recording(eeg_uv[: seconds * sfreq], sfreq, amplifier=amplifier)
        pd.testing.assert_frame_equal(
            BulkModel().predict(recording), model.predict(recording), atol=0.01, check_dtype=False
        )


def test_a_stated_cut_off_that_cannot_be_mended_is_read_as_unknown(model):
    eeg_uv = devices.band_passed(anaesthetic_noise(60), 128, 30)
    with pytest.warns(UserNotice, match="read as unknown"):
        table = model.predict(Recording(eeg_uv, 128, amplifier="0.5,30,none"))
    with pytest.warns(UserNotice, match="read as unknown"):
        assert_same_readings(Monitor("pretrained", 128, "0.5,30,none").push(eeg_uv), table)
    pd.testing.assert_frame_equal(table, model.predict(Recording(eeg_uv, 128)), atol=1e-3)
    assert table["index"].notna().mean() > 0.5


def test_the_shipped_model_is_small_and_knows_its_training_data(ntuh_dir, tmp_path):
    assert sum(path.stat().st_size for path in PRETRAINED_DIR.iterdir()) < 2_000_000
    for number, name in enumerate(("case22", "case24")):
        (tmp_path / f"case{number}.mat").symlink_to(ntuh_dir / f"{name}.mat")
    cohort = ["data=ntuh", f"data.path={tmp_path}"]
    scored, tuned = evaluate("pretrained", cohort), train([*BRIEF, "init_from=pretrained", *cohort])
    assert scored.metrics["seen_in_training"] == tuned.metrics["seen_in_training"] == ["case0", "case1"]
    assert tuned.metrics["summary"]["mae"]["mean"] < 5  # a few steps from scratch would be far off
    assert len(load_model(tuned.path).card["recordings"]) == 16 + 3 * 20 + 2


@pytest.mark.parametrize("fault", ["2 µV of white noise", "3 µV of white noise"])
def test_noise_hides_no_waking_and_widens_the_interval(model, real_case, ecg_dir, fault):
    bis = real_case.tracks["bis"].where(real_case.tracks["bis"].values > 0)
    clean = read(model, real_case.eeg_uv, 125)
    table = read(model, devices.ordinary_faults(real_case.eeg_uv, 125, ecg_dir, 0)[fault], 125)
    paired = table.reindex(bis.time_s).assign(bis=bis.values).dropna()
    assert len(paired) > 0.85 * len(bis.values)
    assert paired.eval("lower <= bis <= upper").mean() > 0.85
    assert paired.query("bis > 80").eval("index <= 60").mean() <= 0.03
    assert table.eval("upper - lower").mean() > clean.eval("upper - lower").mean()


def test_planted_suppression_under_ecg_mostly_reads_deep(planted):
    assert (planted["10 µV of real ECG"]["index"] < 35).mean() >= 0.85


@pytest.fixture(scope="module")
def unbroken(model):
    return read(model, np.r_[anaesthetic_noise(120), suppression_noise(400, 128)], 128, "bis")


def test_unbroken_suppression_never_reads_light(unbroken):
    assert unbroken["index"].max() <= 60
    assert unbroken["index"].loc[200:].max() < 25


def test_unbroken_suppression_is_shown_for_two_minutes(unbroken):
    assert unbroken["index"].loc[60:240].notna().all()


def test_unbroken_suppression_keeps_its_ratio(unbroken):
    assert unbroken["suppression_ratio"].loc[200:].median() > 80
