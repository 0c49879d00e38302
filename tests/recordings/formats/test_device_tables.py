"""Tables in the layouts of real loggers, with samples of our own."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from doa_dl.errors import UserError, UserNotice
from doa_dl.recordings import read_recording
from tests.helpers import noise_uv, one_message, write_edf, write_table

START = datetime(2024, 3, 15, 10)
EEG_UV = signal.lfilter([0.4], [1, -0.9], noise_uv(60)).round(2)
PAUSED = np.r_[0 : 20 * 128, 30 * 128 : 60 * 128]


def written(path, lines):
    path.write_text("\n".join(lines) + "\n", encoding="utf-8-sig")
    return path


def stamp(seconds, pattern="%Y-%m-%d %H:%M:%S.%f"):
    return (START + timedelta(seconds=float(seconds))).strftime(pattern).removesuffix("000")


def assert_holds(recording, kept=slice(None), sfreq=128):
    expected = np.full(len(EEG_UV), np.nan)
    expected[kept] = EEG_UV[kept]
    assert recording.sfreq == sfreq
    np.testing.assert_allclose(recording.eeg_uv, expected, atol=0.01)


def vscapture_waves(folder):
    """No header, a stamp for each packet, and a counter of seconds that does not see the pause."""
    rows = (
        f"{stamp(number // 16 / 8, '%d-%m-%Y %H:%M:%S.%f')},{0.008 * row:.3f},{EEG_UV[number]},"
        for row, number in enumerate(PAUSED)
    )
    return written(folder / "EEG1WaveExport.csv", rows)


def test_a_wall_clock_is_believed_before_a_counter_and_the_user_is_told_why(tmp_path):
    labels = written(tmp_path / "numerics.csv", ["Time,BIS", f"{stamp(40, '%d-%m-%Y %H:%M:%S')},44"])
    with pytest.warns(UserNotice, match="time columns disagree"):
        recording = read_recording(vscapture_waves(tmp_path), unit="uV", labels=str(labels))
    assert_holds(recording, PAUSED)
    assert recording.tracks["BIS"].time_s.tolist() == [40]
    (doubt,) = recording.doubts
    assert "column1 (128 Hz, 10 s lost) was believed, and not column2 (125 Hz, nothing lost), since" in doubt


def test_the_user_can_choose_the_clock_or_none(tmp_path):
    path = vscapture_waves(tmp_path)
    assert read_recording(path, unit="uV", time_column="column2", channel="column3").sfreq == 125
    joined = read_recording(path, unit="uV", time_column="none", sfreq=128, channel="column3")
    np.testing.assert_array_equal(joined.eeg_uv, EEG_UV[PAUSED])
    with pytest.raises(UserError, match="has no column 'clock'"):
        read_recording(path, time_column="clock")


@pytest.mark.parametrize(
    ("heading", "text"),
    [
        ("SystemLocalTime", stamp),
        ("wann", lambda at: stamp(at, "%H:%M:%S.%f")),
        ("x", lambda at: f"{at:.6f}"),
        ("host", lambda at: f"{1710496800000 + 1000 * at:.0f}"),
        ("ticks", lambda at: f"{8000 * at:.0f}"),
    ],
)
def test_a_clock_under_any_heading_keeps_a_pause_open(tmp_path, heading, text):
    lines = [f"{heading},eeg_uv", *(f"{text(number / 128)},{EEG_UV[number]}" for number in PAUSED)]
    assert_holds(read_recording(written(tmp_path / "case.csv", lines), sfreq=128), PAUSED)


def test_a_clock_that_cannot_be_read_is_not_dropped(tmp_path):
    lines = ["when,eeg_uv", *(f"10:{number // 128:02d}:7{number % 10},{value}" for number, value in enumerate(EEG_UV))]
    with pytest.raises(UserError, match="time-column"):
        read_recording(written(tmp_path / "case.csv", lines), sfreq=128)


def test_bursts_with_event_rows_and_band_powers_as_mind_monitor_writes_them(tmp_path):
    lines = ["TimeStamp,Delta_AF7,RAW_TP9,RAW_AF7,RAW_AF8,Elements"]
    for number, value in enumerate(EEG_UV):
        at = stamp(round(number // 12 * 12 / 128 + 0.0004 * (number % 12), 3))
        lines.append(f"{at},0.5,1,{value},2,")
        lines += [f"{at},,,,,/muse/elements/blink"] * (number % 500 == 7)
    recording = read_recording(written(tmp_path / "mind.csv", lines), channel="AF7", unit="uV")
    assert_holds(recording)
    assert recording.doubts == ()


def test_a_stated_rate_and_a_counter_that_wraps_as_openbci_writes_them(tmp_path):
    kept = np.r_[0:1000, 1003 : len(EEG_UV)]
    lines = ["%OpenBCI Raw EXG Data", "%Sample Rate = 128 Hz", "Sample Index, EXG Channel 0, EXG Channel 1, Timestamp"]
    lines += [f"{number % 256}.0, {EEG_UV[number]}, 7, {1710496800 + number // 60 * 60 / 128:.3f}" for number in kept]
    assert_holds(read_recording(written(tmp_path / "raw.txt", lines), channel="EXG Channel 0", unit="uV"), kept)


@pytest.mark.parametrize("comment", ["#", "%", "//", ";", "!", "*"])
@pytest.mark.parametrize("statement", ["Sampling frequency: 128 Hz", "fs=128", "sample_rate (Hz),128"])
def test_comments_and_the_rate_that_they_state(tmp_path, comment, statement):
    lines = [f"{comment} {statement}", "eeg_uv", *map(str, EEG_UV[:99]), f"{comment} incision", *map(str, EEG_UV[99:])]
    assert_holds(read_recording(written(tmp_path / "case.txt", lines)))


def test_a_time_on_the_first_two_rows_and_the_last_alone(tmp_path):
    times = {0: "0", 1: "0.0078125", len(EEG_UV) - 1: str((len(EEG_UV) - 1) / 128)}
    kept = np.r_[0:300, 700 : len(EEG_UV)]
    cells = np.where(np.isin(np.arange(len(EEG_UV)), kept), EEG_UV.astype(str), "")
    lines = ["Time,BIS/EEG1_WAV", *(f"{times.get(number, '')},{cell}" for number, cell in enumerate(cells))]
    assert_holds(read_recording(written(tmp_path / "track.csv", lines), unit="uV"), kept)
    with pytest.raises(UserError, match=r"nothing says where|too far apart"):
        read_recording(written(tmp_path / "cut.csv", lines[:2000] + lines[3000:]), unit="uV")


def packed_rows(path, channels=("ch1",)):
    lines = ["\t".join(["Ch", "Time", *(f"ch[{place}]" for place in range(16))])]
    for row, values in enumerate(EEG_UV.reshape(-1, 16)):
        for sign, name in zip((1, -1), channels, strict=False):
            lines.append("\t".join([f"{name}:", stamp(row // 24 * 3, "%H:%M:%S"), *map(str, sign * values)]))
    return written(path, lines)


def test_several_samples_in_a_row(tmp_path):
    assert_holds(read_recording(packed_rows(tmp_path / "one.tsv"), unit="uV"))
    two = packed_rows(tmp_path / "two.tsv", ("ch1", "ch2"))
    np.testing.assert_array_equal(read_recording(two, unit="uV", channel="ch2").eeg_uv, -EEG_UV)
    with pytest.raises(UserError, match="ch1, ch2"):
        read_recording(two, unit="uV")


@pytest.mark.parametrize("place", [0, 7, 15])
def test_a_bad_cell_does_not_drop_its_column_from_packed_rows(tmp_path, place):
    frame = pd.read_csv(packed_rows(tmp_path / "case.tsv"), sep="\t", dtype=str)
    frame.iloc[:, ::-1].to_csv(tmp_path / "reversed.csv", index=False)
    assert_holds(read_recording(tmp_path / "reversed.csv", unit="uV"))
    frame.loc[3, f"ch[{place}]"] = "about 3"
    frame.to_csv(tmp_path / "dirty.csv", index=False)
    with pytest.raises(UserError, match="line 5: 'about 3'"):
        read_recording(tmp_path / "dirty.csv", unit="uV")


def test_a_counter_is_not_taken_quietly_for_the_eeg(tmp_path):
    path = write_table(tmp_path / "case.csv", np.arange(2000) % 256, header="time_s,count")
    assert "rises like a counter" in read_recording(path, unit="uV").doubts[0]


def test_numbered_channels_are_not_taken_for_packed_samples(tmp_path):
    frame = pd.DataFrame({f"eeg{number}": np.roll(EEG_UV, 500 * number) for number in range(8)})
    frame.to_csv(tmp_path / "bare.csv", index=False)
    frame.assign(time=np.arange(len(frame)) / 128).to_csv(tmp_path / "timed.csv", index=False)
    for name in ("bare.csv", "timed.csv"):
        assert_holds(read_recording(tmp_path / name, channel="eeg0", unit="uV", sfreq=128))


def test_the_real_kyoto_files_give_every_sample_at_128_hz(kyoto_dir):
    paths = sorted(kyoto_dir.glob("*.tsv"))
    assert len(paths) == 6
    for path in paths:
        recording, rows = read_recording(path, unit="uV"), pd.read_csv(path, sep="\t")
        present = np.isfinite(recording.eeg_uv)
        assert recording.sfreq == 128
        np.testing.assert_array_equal(recording.eeg_uv[present], rows.iloc[:, 2:18].to_numpy().ravel())
        clock_s = pd.to_timedelta(rows["Time"]).dt.total_seconds()
        assert recording.duration_s == pytest.approx(clock_s.iloc[-1] - clock_s.iloc[0] + 3, abs=3)


def test_the_monitor_replays_a_kyoto_file_as_it_is(cli, kyoto_dir, tmp_path):
    arguments = ["pretrained", kyoto_dir / "Sev_Case_04_EME30min.tsv", "--unit", "uV", "--speed", 0]
    assert cli("monitor", *arguments, "--out", tmp_path / "log.csv")[0] == 0
    index = pd.read_csv(tmp_path / "log.csv")["index"]
    assert index.notna().mean() > 0.95
    assert index[:1200].median() < 60 < index[-60:].max()


def test_parquet_with_a_clock_or_durations_as_its_index(tmp_path):
    elapsed = pd.to_timedelta(PAUSED / 128, "s")
    for index in (elapsed, (START + elapsed).rename("time"), (START + elapsed).tz_localize("Europe/Paris")):
        pd.DataFrame({"Fp1 (uV)": EEG_UV[PAUSED].astype("f4"), "bis": 45}, index).to_parquet(tmp_path / "case.parquet")
        recording = read_recording(tmp_path / "case.parquet")
        assert_holds(recording, PAUSED)
        assert set(recording.tracks["bis"].values) == {45}


def test_labels_with_serial_dates_or_a_header_alone(tmp_path):
    path = write_edf(tmp_path / "case.edf", {"Fp1": (EEG_UV, 128, "uV")}, START)
    written(tmp_path / "case_bis.csv", ["Time,BIS", *(f"{45366 + (36000 + at) / 86400:.8f},50" for at in (5, 10, 15))])
    np.testing.assert_allclose(read_recording(path).tracks["BIS"].time_s, [5, 10, 15], atol=0.01)
    written(tmp_path / "case_bis.csv", ["Time,BIS"])
    recording = read_recording(path)
    assert recording.tracks == {}
    assert "case_bis.csv has a header alone, and no labels" in recording.notes


@pytest.mark.parametrize(
    ("heading", "value", "doubt"),
    [("bis", 450, "above 100"), ("bis", 0.45, "other scale"), ("et_sevo", 250, "above"), ("et_sevo", 2e-6, "scale")],
)
def test_an_impossible_label_is_never_taken_quietly(tmp_path, heading, value, doubt):
    written(tmp_path / "case_labels.csv", [f"time_s,{heading}", f"5,{value}", f"10,{value}"])
    assert doubt in read_recording(write_table(tmp_path / "case.csv", EEG_UV)).doubts[0]


def test_a_doubt_shows_in_inspect_and_warns_in_predict(cli, tmp_path):
    arguments = [vscapture_waves(tmp_path), "--unit", "uV"]
    status, output, _ = cli("inspect", *arguments)
    assert status == 0
    for inferred in ("was fitted to its time stamps", "its time is in column1", "read in uV", "time columns disagree"):
        assert inferred in " ".join(output.split())
    with pytest.warns(UserNotice, match="time columns disagree"):
        assert cli("predict", "pretrained", *arguments, "--out", tmp_path / "index.csv")[0] == 0
    assert "--unit" in one_message(cli("inspect", arguments[0]))
