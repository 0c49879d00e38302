import gzip
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doa_dl.errors import UserError
from doa_dl.recordings import read_recording
from doa_dl.recordings.tables import layout
from doa_dl.recordings.timing.stamps import from_stamps
from tests.helpers import noise_uv, write_edf, write_table

EEG_UV = noise_uv()


def table(header="time_s,eeg_uv", row="{t:.6f},{x}", newline="\n"):
    start = datetime(2024, 2, 1, 23, 59, 50)
    rows = (
        row.format(t=n / 128, ms=n / 0.128, x=x, mv=x / 1000, clock=start + timedelta(seconds=n / 128))
        for n, x in enumerate(EEG_UV)
    )
    return newline.join([header, *rows]) + newline


def german(text):
    return text.replace(",", ";").replace(".", ",")


AS_SAVED = {
    "bom": table().encode("utf-8-sig"),
    "utf16": table(newline="\r\n").replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": table().encode("utf-16-le"),
    "code page": table("Time (s),EEG (µV)").encode("cp1252"),
    "decimal commas": german(table()).encode(),
    "sep line": ("sep=;\n" + table().replace(",", ";")).encode(),
    "letter case": table("TIME_S, EEG_UV ").encode(),
    "title": ("Case 7, theatre 2\nRate,128\n\n" + table()).encode(),
    "empty rows": table(newline="\n\n,\n").encode(),
    "units row": table("Time,EEG\nms,mV", "{ms:.4f},{mv:.5f}").encode(),
    "blank units row": table("time_s,eeg_uv\ns,-").encode(),
    "matlab dates": table("time,eeg_uv", "{clock:%d-%b-%Y %H:%M:%S.%f},{x}").encode(),
    "milliseconds": table("time_ms,eeg_uv", "{ms:.0f},{x}").encode(),
    "coarse stamps": table(row="{t:.1f},{x}").encode(),
    "hundredths": table(row="{t:.2f},{x}").encode(),
    "quoted": table('"time_s","eeg_uv"', '"{t:.6f}","{x}"').encode(),
    "trailing comma": table("time_s,eeg_uv,", "{t:.6f},{x},").encode(),
    "clock across midnight": table("time,eeg_uv", "{clock:%H:%M:%S.%f},{x}").encode(),
    "dates across midnight": table("Date,Time,eeg_uv", "{clock:%d/%m/%Y,%I:%M:%S.%f %p},{x}").encode(),
    "gzipped": gzip.compress(table().encode()),
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_table_as_people_save_it_equals_the_clean_one(tmp_path, form, monkeypatch):
    monkeypatch.setattr(layout, "_CHUNK_CELLS", 1500)
    (tmp_path / "eeg.csv").write_bytes(AS_SAVED[form])
    recording = read_recording(tmp_path / "eeg.csv")
    assert recording.sfreq == 128
    np.testing.assert_allclose(recording.eeg_uv, EEG_UV, atol=1e-9)


@given(st.sampled_from([89.077, 100, 125, 128, 178.154, 250, 256, 500]), st.integers(2, 6), st.integers(20, 2000))
def test_the_rate_and_a_gap_survive_rounded_stamps(sfreq, decimals, lost):
    kept = np.r_[0:9000, 9000 + lost : 20_000]
    timebase = from_stamps((1000 + kept / sfreq).round(decimals), None)
    assert timebase.sfreq == pytest.approx(sfreq, rel=2e-4)
    placed = timebase.place(kept.astype(float))
    assert np.isnan(placed).sum() == pytest.approx(lost, abs=2 if decimals == 2 else 0)
    assert np.nanmax(np.abs(placed - np.arange(len(placed)))) <= 2


def test_one_lost_sample_is_a_gap_and_jitter_is_none():
    time_s = np.arange(5000) / 125
    assert np.isnan(from_stamps(np.delete(time_s, 700), None).place(np.ones(4999))).nonzero()[0].tolist() == [700]
    jittered = from_stamps(time_s + np.random.default_rng(0).uniform(-0.002, 0.002, 5000), None)
    assert (jittered.sfreq, len(jittered.positions)) == (125, 1)


@pytest.mark.parametrize(
    ("text", "message", "settles"),
    [
        (table("eeg_uv", "{x}"), "--sfreq", {"sfreq": 128}),
        (table("time_s,eeg"), "--unit", {"unit": "µV"}),
        (table(row="{t:.6f},{mv:.5f}"), "cannot be EEG.*--unit", {"unit": "mV"}),
        (table("time,eeg_uv", "{ms:.4f},{x}"), "--time-unit", {"time_unit": "ms"}),
        (table("time_s,Fp1 (uV),Fp2 (uV)", "{t:.6f},{x},1"), "several EEG channels.*--channel", {"channel": "fp1"}),
        (table("time,eeg_uv", "01/02/2024 10:00:{t:09.6f},{x}"), "--date-order", {"date_order": "dmy"}),
    ],
    ids=["rate", "no unit", "wrong unit", "time unit", "channel", "date"],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, text, message, settles):
    (tmp_path / "eeg.csv").write_text(text)
    with pytest.raises(UserError, match=rf"eeg\.csv: .*{message}"):
        read_recording(tmp_path / "eeg.csv")
    recording = read_recording(tmp_path / "eeg.csv", **settles)
    assert recording.sfreq == 128
    np.testing.assert_allclose(recording.eeg_uv, EEG_UV, atol=1e-9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"time_s,eeg_uv\n", "no rows of numbers"),
        (table().replace("\n2.000000,", "\n1.000000,").encode(), "backwards at line 258"),
        (table().replace("\n2.000000,", "\n2.000000,x").encode(), "line 258: .* is not a number"),
        (table().replace("\n2.000000,", "\n2.000000,1,").encode(), "line 258 has 3 cells"),
        (table().replace("\n2.000000,", "\n#REF!,").encode(), "line 258: '#REF!'"),
        (table().encode() + b"900000000,1\n", "over the limit"),
        (gzip.compress(table().encode())[:-900], "cut short"),
        (bytes(range(256)) * 9, "not a text table"),
    ],
    ids=["empty", "header", "backwards", "text", "cells", "error", "lying", "cut", "binary"],
)
def test_a_bad_table_says_what_is_wrong(tmp_path, content, message):
    (tmp_path / "eeg.csv").write_bytes(content)
    with pytest.raises(UserError, match=rf"eeg\.csv: .*{message}"):
        read_recording(tmp_path / "eeg.csv")


@pytest.mark.parametrize(("channel", "sign"), [("Fp1-F7", -1), ("fp1 + f7", 1)])
def test_a_pair_and_a_sum(tmp_path, channel, sign):
    (tmp_path / "eeg.csv").write_text(table("time_s,Fp1 (uV),F7 (mV)", "{t:.6f},{x},{mv:.5f}"))
    np.testing.assert_allclose(
        read_recording(tmp_path / "eeg.csv", channel=channel).eeg_uv, EEG_UV * (1 + sign), atol=1e-9
    )


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ("time_s,BIS\n5,40.5\n15,60\n", {}),
        ("Zeit [ms];bis\n5000;40,5\n15000;60\n", {}),
        ("time,bis\n23:59:55,40.5\n00:00:05,60\n", {}),
        ("time,bis\n2024-02-01T23:59:55,40.5\n2024-02-02T00:00:05,60\n", {}),
        ("time,bis\n02/01/2024 11:59:55 PM,40.5\n02/02/2024 12:00:05 AM,60\n", {}),
        ("time,bis\n2024-02-01T22:59:55Z,40.5\n2024-02-01T23:00:05Z,60\n", {"start": "2024-02-01T23:59:50+01:00"}),
        ("time_s,bis,event\n35,40.5,intubation\n45,60,\n", {"label_offset_s": -30}),
    ],
)
def test_labels_beside_the_eeg_come_onto_its_clock(tmp_path, labels, options):
    path = write_edf(tmp_path / "p1.edf", {"Fp1": (EEG_UV, 128, "uV")}, datetime(2024, 2, 1, 23, 59, 50))
    (tmp_path / "p1_labels.csv").write_text(labels)
    (bis,) = read_recording(path, **options).tracks.values()
    assert (bis.time_s.tolist(), bis.values.tolist()) == ([5, 15], [40.5, 60])


def test_labels_in_a_workbook_and_in_the_same_table(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Gas log"], [], ["Time", "EtSevo (kPa)"], [datetime(2024, 2, 1, 8, 0, 5), 1.5]):
        book.active.append(row)
    book.save(tmp_path / "eeg_gas.xlsx")
    (tmp_path / "eeg.csv").write_text(table("time_s,eeg_uv,bis", "{t:.6f},{x},{t:.0f}"))
    with pytest.raises(UserError, match=r"eeg_gas\.xlsx: has clock times.*--start"):
        read_recording(tmp_path / "eeg.csv")
    tracks = read_recording(tmp_path / "eeg.csv", start="08:00:00").tracks
    assert tracks["bis"].time_s.tolist() == tracks["bis"].values.tolist() == list(range(20))
    assert (tracks["EtSevo (kPa)"].time_s.tolist(), tracks["EtSevo (kPa)"].unit) == ([5], "kPa")


def test_a_comma_that_may_part_thousands_is_not_guessed(tmp_path):
    path = write_table(tmp_path / "eeg.csv", EEG_UV)
    (tmp_path / "eeg_bis.csv").write_text("time_ms;bis\n5,000;40\n15,000;60\n")
    with pytest.raises(UserError, match="--decimal"):
        read_recording(path)
    assert read_recording(path, decimal="point").tracks["bis"].time_s.tolist() == [5, 15]
