"""Units that a column states, mains that is no unit at all, and codes that are no samples."""

import numpy as np
import pytest
import vitaldb

from doa_dl.errors import UserError, UserNotice
from doa_dl.recordings import read_recording, reading
from tests.helpers import noise_uv, write_table

EEG_UV = noise_uv(10)


def write(path, header, pattern):
    rows = (pattern.format(t=place / 128, uv=value, mv=value / 1000) for place, value in enumerate(EEG_UV))
    path.write_text("\n".join([header, *rows]))
    return path


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("time_s,Fp1,Fp2,Unit", "{t},{mv},0,mV"),
        ("time_s,Einheit,Fp1", "{t},µV,{uv}"),
        ("time_s,Fp1,Fp1 unit,ECG,ECG unit", "{t},{uv},uV,1,mV"),
        ("time_s,ECG,Unit,Fp1,Unit", "{t},1,mV,{uv},microvolts"),
        ("time_s,Channel,Value,Unit", "{t},ECG,1,V\n{t},Fp1,{mv},mV\n{t},SpO2,99,%"),
    ],
)
def test_a_column_of_units_speaks_of_its_own_values(tmp_path, header, pattern):
    recording = read_recording(write(tmp_path / "case.csv", header, pattern), channel="Fp1")
    np.testing.assert_allclose(recording.eeg_uv, EEG_UV)


def test_a_unit_holds_until_the_next_and_the_users_overrules_it(tmp_path):
    units = {0: "uV", 600: "mV"}
    rows = [f"{at / 128},{value / (1000 if at >= 600 else 1)},{units.get(at, '')}" for at, value in enumerate(EEG_UV)]
    (tmp_path / "case.csv").write_text("\n".join(["time_s,EEG,unit", *rows]))
    np.testing.assert_allclose(read_recording(tmp_path / "case.csv").eeg_uv, EEG_UV)
    wrong = write(tmp_path / "wrong.csv", "time_s,EEG (uV),Unit", "{t},{uv},mV")
    with pytest.raises(UserError, match="another unit"):
        read_recording(wrong)
    np.testing.assert_allclose(read_recording(wrong, unit="uV").eeg_uv, EEG_UV)


@pytest.mark.parametrize("sfreq", [100, 128, 500])
@pytest.mark.parametrize(("mains_hz", "peak_uv"), [(49.8, 950), (60.1, 8000)])
def test_strong_mains_is_named_and_hides_no_unit_that_is_too_large(tmp_path, sfreq, mains_hz, peak_uv):
    eeg_uv = noise_uv(10, sfreq) + peak_uv * np.sin(2 * np.pi * mains_hz * np.arange(10 * sfreq) / sfreq)
    path = write_table(tmp_path / "case.csv", eeg_uv, sfreq)
    with pytest.warns(UserNotice, match="of mains"):
        np.testing.assert_allclose(read_recording(path).eeg_uv, eeg_uv)
    with pytest.raises(UserError, match="cannot be EEG"):
        read_recording(path, unit="mV")


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize(("kind", "form", "zero", "code"), [(np.int16, 5, 0, -32768), (np.uint16, 6, 32768, 65535)])
def test_the_code_for_a_missing_sample_is_a_gap_in_parquet(tmp_path, legacy, kind, form, zero, code):
    counts = (np.round(EEG_UV / 0.05) + zero).astype(kind)
    counts[300:420] = code
    file = vitaldb.VitalFile()
    file.add_track("BIS/EEG1_WAV", [{"dt": 1.7e9, "val": counts}], 128, "uV")
    track = file.trks["BIS/EEG1_WAV"]
    track.fmt, track.gain, track.offset, track.recs[0]["val"] = form, 0.05, -0.05 * zero, counts
    file.dtstart, file.dtend = 1.7e9, 1.7e9 + 10
    file.to_parquet(str(tmp_path / "case.parquet"), legacy=legacy)
    found_uv = read_recording(tmp_path / "case.parquet", unit="uV").eeg_uv
    np.testing.assert_allclose(found_uv, np.where(counts == code, np.nan, EEG_UV), atol=0.03)


def test_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "read_contents", lambda *_: np.empty(2**58))
    with pytest.raises(UserError, match=r"case\.csv: there is not enough memory"):
        read_recording(write_table(tmp_path / "case.csv", EEG_UV))
