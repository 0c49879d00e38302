"""The formats that are read through MNE, pyxdf and wfdb."""

import struct
from datetime import datetime

import mne
import numpy as np
import pytest
import wfdb
from scipy import io as scipy_io

from doa_dl.errors import UserError
from doa_dl.recordings import from_mne, read_recording
from tests.helpers import noise_uv, write_xdf

EEG_UV = noise_uv()
BIS = np.repeat([97.0, 100, 45, 0, 38.5], 4 * 128)


def assert_labelled(recording):
    np.testing.assert_allclose(recording.eeg_uv, EEG_UV, atol=0.06)
    np.testing.assert_allclose(recording.tracks["BIS"].values, BIS[::128], atol=1e-3)
    np.testing.assert_allclose(recording.tracks["et_sevo"].values, BIS[::128] / 50, atol=1e-3)
    assert (recording.sfreq, recording.doubts) == (128, ())


@pytest.mark.parametrize("suffix", [".set", ".vhdr", ".fif", None])
def test_a_label_keeps_its_value_through_mne(tmp_path, suffix):
    """Each writer turns these volts into µV, so the file holds the label's own numbers."""
    info = mne.create_info(["Fp1", "BIS", "et_sevo"], 128, "eeg")
    raw = mne.io.RawArray(np.stack([EEG_UV, BIS, BIS / 50]) * 1e-6, info, verbose="error")
    path = tmp_path / f"case_raw{suffix}"
    if suffix == ".fif":
        raw.save(path, verbose="error")
    elif suffix:
        mne.export.export_raw(path, raw, verbose="error")
    assert_labelled(read_recording(path) if suffix else from_mne(raw))


def test_a_label_that_mne_left_alone_is_left_alone():
    info = mne.create_info(["Fp1", "BIS", "et_sevo"], 128, ["eeg", "misc", "misc"])
    assert_labelled(from_mne(mne.io.RawArray(np.stack([EEG_UV * 1e-6, BIS, BIS / 50]), info, verbose="error")))


def test_pieces_that_mne_has_joined_are_a_doubt():
    raw = mne.io.RawArray(EEG_UV[None] * 1e-6, mne.create_info(["Fp1"], 128, "eeg"), verbose="error")
    assert "closed up" in from_mne(mne.concatenate_raws([raw.copy(), raw])).doubts[0]


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_fieldtrip_has_no_unit_so_it_is_inferred_with_a_doubt(tmp_path, scale):
    trial, time_s = np.empty(1, object), np.empty(1, object)
    trial[0], time_s[0] = np.stack([EEG_UV * scale, BIS]), np.arange(len(EEG_UV))[None] / 128
    labels = np.array([["Fp1"], ["BIS"]], object)
    scipy_io.savemat(tmp_path / "ft.mat", {"data": {"label": labels, "fsample": 128.0, "trial": trial, "time": time_s}})
    recording = read_recording(tmp_path / "ft.mat")
    np.testing.assert_allclose(recording.eeg_uv, EEG_UV)
    np.testing.assert_allclose(recording.tracks["BIS"].values, BIS[::128])
    assert "states no unit" in recording.doubts[0]


def write_nihon_kohden(path, eeg_uv):
    """One control block, one data block, and the channels Fp1 and O1 at 100 Hz."""
    header = bytearray(0x2000)
    header[:16] = header[0x81:0x91] = b"EEG-1100A V01.00"
    header[0x91], header[0x17FE] = 1, 1
    struct.pack_into("<I", header, 0x92, 0x400)
    header[0x400 + 17] = 1
    struct.pack_into("<I", header, 0x400 + 18, 0x17FE)
    struct.pack_into("<HI", header, 0x17FE + 0x1A, 100, len(eeg_uv) // 10)
    header[0x17FE + 0x26], header[0x17FE + 0x27], header[0x17FE + 0x31] = 2, 0, 8
    counts = np.column_stack([eeg_uv / (6400 / 65536), 0 * eeg_uv, 0 * eeg_uv]).round() + 32768
    path.write_bytes(header[: 0x17FE + 0x27 + 20] + counts.astype("<u2").tobytes())
    return path


def test_nihon_kohden(tmp_path):
    recording = read_recording(write_nihon_kohden(tmp_path / "CA0001.EEG", noise_uv(20, 100)))
    assert recording.sfreq == 100
    np.testing.assert_allclose(recording.eeg_uv, noise_uv(20, 100), atol=0.06)


def test_xdf_keeps_a_short_pause_and_aligns_another_stream(tmp_path):
    kept = np.r_[0:1000, 1064 : len(EEG_UV)]
    eeg = ("EEG", 128, [("Fp1", "microvolts")], 500 + kept / 128, EEG_UV[kept, None])
    monitor = ("Misc", 0, [("BIS", "")], [503, 508], [[97], [45]])
    recording = read_recording(write_xdf(tmp_path / "case.xdf", {"monitor": monitor, "amp": eeg}))
    assert np.isfinite(recording.eeg_uv).nonzero()[0].tolist() == kept.tolist()
    np.testing.assert_array_equal(recording.eeg_uv[kept], EEG_UV[kept])
    assert (recording.tracks["BIS"].time_s.tolist(), recording.tracks["BIS"].values.tolist()) == ([3, 8], [97, 45])


def test_of_two_eeg_streams_in_an_xdf_file_none_is_guessed(tmp_path):
    streams = {
        name: ("EEG", 128, [("Fp1", "uV")], np.arange(len(EEG_UV)) / 128, sign * EEG_UV[:, None])
        for name, sign in (("bed1", 1), ("bed2", -1))
    }
    path = write_xdf(tmp_path / "case.xdf", streams)
    with pytest.raises(UserError, match="bed1/Fp1, bed2/Fp1"):
        read_recording(path)
    np.testing.assert_array_equal(read_recording(path, channel="bed2/Fp1").eeg_uv, -EEG_UV)


@pytest.mark.parametrize("suffix", [".hea", ".dat"])
def test_wfdb(tmp_path, suffix):
    wfdb.wrsamp(
        "case",
        fs=128,
        units=["mV", "NU", "%"],
        sig_name=["EEG Fp1", "BIS", "et_sevo"],
        p_signal=np.column_stack([EEG_UV / 1000, BIS, BIS / 50]),
        fmt=["16"] * 3,
        adc_gain=[1e5, 10, 100],
        baseline=[0] * 3,
        base_datetime=datetime(2024, 3, 15, 10),
        write_dir=str(tmp_path),
    )
    recording = read_recording(tmp_path / f"case{suffix}")
    assert_labelled(recording)
    assert recording.start == datetime(2024, 3, 15, 10)
    (tmp_path / "case.dat").unlink()
    with pytest.raises(UserError, match=r"case\.dat is missing"):
        read_recording(tmp_path / "case.hea")
