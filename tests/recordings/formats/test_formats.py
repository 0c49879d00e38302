import gzip
import io
import sys
from dataclasses import replace
from datetime import datetime

import h5py
import hdf5storage
import mne
import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import signal

from doa_dl.errors import UserError
from doa_dl.recordings import from_array, from_mne, read_recording
from doa_dl.runs import load_model
from tests.helpers import noise_uv, write_edf, write_r2a, write_vital

SCALES = {"uV": 1, "mV": 1e-3, "V": 1e-6}


def raw_of(eeg_uv, sfreq):
    return mne.io.RawArray(
        np.stack([eeg_uv, eeg_uv[::-1]]) * 1e-6, mne.create_info(["Fp1", "O1"], sfreq, "eeg"), verbose="error"
    )


def write(path, eeg_uv, sfreq, unit):
    """Write with another library than the reader's, and return the options that the format needs."""
    samples, name, suffix = eeg_uv * SCALES[unit], f"eeg_{unit.lower()}", "".join(path.suffixes)
    if suffix in (".csv", ".tsv.gz"):
        frame = pd.DataFrame({"time_s": np.arange(len(samples)) / sfreq, name: samples})
        frame.to_csv(path, sep="," if suffix == ".csv" else "\t", index=False)
    elif suffix in (".edf", ".bdf"):
        write_edf(path, {"EEG Fp1": (samples, sfreq, unit), "ECG": (np.ones(len(samples) * 2), 2 * sfreq, "mV")})
    elif suffix == ".v5.mat":
        scipy_io.savemat(path, {name: samples, "Fs": sfreq})
    elif suffix == ".v73.mat":
        hdf5storage.savemat(str(path), {name: samples, "srate": float(sfreq), "note": "text"})
    elif suffix == ".npz":
        np.savez(path, **{name: samples, "sfreq": sfreq})
    elif suffix == ".npy":
        np.save(path, samples)
        return {"sfreq": sfreq, "unit": unit}
    elif suffix == ".vital":
        write_vital(path, eeg_uv, sfreq)
    elif suffix == ".r2a":
        write_r2a(path, eeg_uv, eeg_uv[::-1])
    elif suffix == ".fif":
        raw_of(eeg_uv, sfreq).save(path, verbose="error")
    else:
        mne.export.export_raw(path, raw_of(eeg_uv, sfreq), verbose="error")
    return {}


FORMS = [(suffix, unit) for suffix in (".csv", ".edf", ".v5.mat", ".npy") for unit in SCALES]
FORMS += [
    (suffix, "uV") for suffix in (".tsv.gz", ".bdf", ".v73.mat", ".npz", ".vital", ".r2a", ".fif", ".vhdr", ".set")
]


@pytest.mark.parametrize(("suffix", "unit"), FORMS)
def test_every_format_gives_back_the_samples(tmp_path, suffix, unit):
    eeg_uv, path = noise_uv(), tmp_path / f"case{suffix}"
    recording = read_recording(path, **write(path, eeg_uv, 128, unit))
    assert recording.sfreq == 128
    np.testing.assert_allclose(recording.eeg_uv, eeg_uv, atol=0.03)


def at_rate(recording, sfreq):
    eeg_uv = recording.eeg_uv[: int(recording.duration_s) * 125]
    return replace(recording, eeg_uv=signal.resample_poly(eeg_uv, sfreq, 125), sfreq=sfreq)


@pytest.fixture(scope="module")
def real_at_128(real_case, real_model):
    recording, model = at_rate(real_case, 128), load_model(real_model)
    recording = replace(recording, eeg_uv=recording.eeg_uv[: 600 * 128])
    return recording, model, model.predict(recording)["index"]


@pytest.mark.parametrize(("suffix", "unit"), FORMS)
def test_a_real_patient_has_one_index_in_every_format(real_at_128, tmp_path, suffix, unit):
    recording, model, expected = real_at_128
    path = tmp_path / f"case{suffix}"
    options = write(path, recording.eeg_uv, 128, unit)
    if suffix in (".vital", ".r2a"):  # which would say that it came from BIS hardware
        options |= {"amplifier": "ntuh"}
    index = model.predict(read_recording(path, **options))["index"]
    assert np.ptp(expected.dropna()) > 40
    assert (index.isna() == expected.isna()).mean() > 0.98
    assert (index - expected).abs().mean() < 0.1


@pytest.mark.parametrize("sfreq", [128, 250, 256, 500])
def test_a_real_patient_has_one_index_at_every_rate(real_case, real_model, sfreq):
    model = load_model(real_model)
    difference = model.predict(at_rate(real_case, sfreq))["index"] - model.predict(real_case)["index"]
    assert difference.notna().mean() > 0.95
    assert difference.abs().mean() < 1


def test_arrays_and_mne_objects():
    eeg_uv = noise_uv()
    np.testing.assert_allclose(from_array(eeg_uv / 1e6, 128, "V").eeg_uv, eeg_uv)
    np.testing.assert_allclose(from_mne(raw_of(eeg_uv, 128)).eeg_uv, eeg_uv)
    np.testing.assert_allclose(from_mne(raw_of(eeg_uv, 128), "Fp1-O1").eeg_uv, eeg_uv - eeg_uv[::-1], atol=1e-9)


def test_the_ntuh_set(ntuh_dir, real_case):
    with h5py.File(ntuh_dir / "case22.mat") as file:
        np.testing.assert_array_equal(real_case.eeg_uv, file["EEG"][0])
    assert real_case.sfreq == 125
    assert real_case.tracks["bis"].time_s[:2].tolist() == [5, 10]
    counts = read_recording(ntuh_dir / "case24.mat")
    assert (counts.eeg_uv.min(), counts.eeg_uv.max()) == (-125, 125)


def patched_edf(tmp_path, change):
    signals = {"Fp1": (noise_uv(), 128, "uV"), "BIS": (np.r_[np.zeros(2), np.full(18, 45.0)], 1, "")}
    path = write_edf(tmp_path / "case.edf", signals, patient="Secret_Name")
    path.write_bytes(change(path.read_bytes()))
    return path


def test_the_gaps_of_edf_plus_stay_gaps(tmp_path):
    def with_gap(data):
        for second in range(19, 9, -1):
            data = data.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 30))
        return data.replace(b"EDF+C", b"EDF+D")

    recording = read_recording(patched_edf(tmp_path, with_gap))
    assert np.isnan(recording.eeg_uv).nonzero()[0].tolist() == list(range(10 * 128, 40 * 128))
    np.testing.assert_allclose(recording.eeg_uv[40 * 128 :], noise_uv()[10 * 128 :], atol=0.01)
    assert recording.tracks["BIS"].time_s[9:11].tolist() == [9, 40]
    assert recording.tracks["BIS"].values[0] == 0


@pytest.mark.parametrize(
    ("change", "seconds"),
    [
        (lambda data: data[:236] + b"-1      " + data[244:], 20),
        (lambda data: data[:-100], 19),
        (lambda data: data.replace(b"uV      ", b"\xb5V      ", 1), 20),
        (lambda data: data.replace(b"uV      ", "μV     ".encode(), 1), 20),
    ],
    ids=["count of -1", "last record cut", "latin-1", "utf-8"],
)
def test_untidy_edf_headers(tmp_path, change, seconds):
    np.testing.assert_allclose(
        read_recording(patched_edf(tmp_path, change)).eeg_uv, noise_uv()[: seconds * 128], atol=0.01
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:600], "cut short"),
        (lambda data: data.replace(b"uV      ", b"        ", 1), "has no unit.*--unit"),
        (lambda data: data.replace(b"uV      ", b"mV      ", 1), "cannot be EEG"),
        (lambda data: data.replace(b"BIS     ", b"Fp1     ", 1).replace(b"Fp1", b"ECG"), "no EEG channel"),
    ],
)
def test_bad_edf_files_say_why_and_never_name_the_patient(tmp_path, change, message):
    with pytest.raises(UserError, match=message) as caught:
        read_recording(patched_edf(tmp_path, change))
    assert "Secret" not in str(caught.value)


def test_duplicate_edf_labels_can_be_told_apart(tmp_path):
    path = write_edf(tmp_path / "case.edf", {"EEG": (noise_uv(), 128, "uV"), "EEX": (noise_uv(seed=1), 128, "uV")})
    path.write_bytes(path.read_bytes().replace(b"EEX", b"EEG", 1))
    with pytest.raises(UserError, match="EEG#1, EEG#2"):
        read_recording(path)
    np.testing.assert_allclose(read_recording(path, channel="EEG#2").eeg_uv, noise_uv(seed=1), atol=0.01)


@pytest.mark.parametrize("packed", [False, True])
def test_vital_gaps_and_numbers(tmp_path, packed):
    numbers = {"Primus/EXP_SEVO": ([1.5, 8.5], [0.0, 2.0], "kPa")}
    recording = read_recording(write_vital(tmp_path / "1.vital", noise_uv(), 128, numbers, (5, 6), packed))
    assert np.isnan(recording.eeg_uv).nonzero()[0].tolist() == list(range(5 * 128, 7 * 128))
    gas = recording.tracks["Primus/EXP_SEVO"]
    assert (gas.time_s.tolist(), gas.values.tolist(), gas.unit) == ([1.5, 8.5], [0, 2], "kPa")


def test_real_vital_files_open_and_say_that_they_hold_no_eeg(vital_dir):
    import vitaldb

    paths = sorted(vital_dir.glob("*.vital"))
    assert paths
    for path in paths:
        with pytest.raises(UserError, match=r"has no EEG channel among .*Intellivue/ECG_II"):
            read_recording(path)
        recording = read_recording(path, channel="ECG_II")
        theirs = vitaldb.VitalFile(str(path)).to_numpy(["Intellivue/ECG_II"], 1 / 500)[:, 0] * 1000
        assert recording.sfreq == 500
        assert np.nanstd(recording.eeg_uv) == pytest.approx(np.nanstd(theirs), rel=0.01)
        assert recording.tracks


@pytest.mark.parametrize("blocks", [("Ch 1", "Ch 2", "Ch12"), ("Ch1", "Ch2")])
def test_vista_trends_come_from_the_last_resort_that_has_them(tmp_path, blocks):
    def line(*cells):
        return "|".join(f"{cell:>8}" for cell in cells) + "|\r\n"

    text = line("S_HDR3", "VISTA", *(cell for block in blocks for cell in (block, "")))
    text += line("Time", "SpSmooth", *["DB13U01", "SQI10"] * len(blocks))
    for clock, bis in (("03/01/2024 23:59:59", 41.5), ("03/02/2024 00:00:00", -3276.8), ("03/02/2024 00:00:02", 43)):
        text += line(clock, 1, *[-3276.8, -327.7] * (len(blocks) - 1), bis, 90)
    (tmp_path / "L03010000.spa").write_text(text)
    recording = read_recording(write_r2a(tmp_path / "L03010000.r2a", noise_uv(), noise_uv(seed=1)), channel="Ch1+Ch2")
    np.testing.assert_allclose(recording.eeg_uv, noise_uv() + noise_uv(seed=1), atol=0.06)
    np.testing.assert_array_equal(recording.tracks["bis"].values, [41.5, np.nan, 43])
    assert recording.tracks["sqi"].time_s.tolist() == [0, 1, 3]
    assert recording.start == datetime(2024, 3, 1, 23, 59, 59)


def test_lying_and_pickled_arrays_are_refused_before_they_are_loaded(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    (tmp_path / "lying.npy").write_bytes(header.getvalue())
    with h5py.File(tmp_path / "lying.mat", "w") as file:
        file.create_dataset("eeg_uv", (1, 10**12), "f8", chunks=(1, 1024))
    np.save(tmp_path / "pickled.npy", np.array([{}], dtype=object))
    (tmp_path / "other.vital").write_bytes(gzip.compress(b"something else"))
    messages = {
        "lying.npy": "over the limit",
        "lying.mat": "over the limit",
        "pickled.npy": "pickled",
        "other.vital": "not a Vital",
    }
    for name, message in messages.items():
        with pytest.raises(UserError, match=f"{name}: .*{message}"):
            read_recording(tmp_path / name, sfreq=128, unit="uV")


@pytest.mark.parametrize("suffix", [".v5.mat", ".v73.mat", ".npz", ".npy", ".vital", ".r2a", ".set"])
def test_a_file_cut_in_half_is_refused(tmp_path, suffix):
    path = tmp_path / f"case{suffix}"
    options = write(path, noise_uv(), 128, "uV")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 8 * 4 + 1])
    with pytest.raises(UserError, match=f"{path.name}: "):
        read_recording(path, **options)


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    path = write_vital(tmp_path / "1.vital", noise_uv(), 128)
    monkeypatch.setitem(sys.modules, "vitaldb", None)
    with pytest.raises(UserError, match=r"pip install '\.\[vital\]'"):
        read_recording(path)
