import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import resample

from doa_dl.errors import UserNotice
from doa_dl.monitor import Monitor
from doa_dl.recordings import Recording, simulate_patient
from doa_dl.runs import load_model
from tests.devices import eeg_like_uv, kyoto_eeg
from tests.helpers import COMMAND, assert_same_readings, one_message, statuses, wait_until, write_edf, write_table


@pytest.mark.parametrize("amplifier", ["ntuh", None])
def test_the_shipped_graph_equals_its_checkpoint_on_a_whole_real_case(real_case, amplifier):
    table = load_model("pretrained").predict(replace(real_case, amplifier=amplifier))
    assert_same_readings(Monitor("pretrained", 125, amplifier).push(real_case.eeg_uv), table)


@pytest.mark.parametrize(("sfreq", "amplifier"), [(128, "bis"), (128, None), (89.077, None)])
def test_it_does_so_on_another_amplifier_and_at_sedlines_rate(kyoto_dir, sfreq, amplifier):
    eeg_uv = kyoto_eeg(kyoto_dir / "Sev_Case_04_EME30min.tsv")[-600 * 128 :]
    eeg_uv = resample(eeg_uv, round(600 * sfreq))
    table = load_model("pretrained").predict(Recording(eeg_uv, sfreq, amplifier=amplifier))
    assert_same_readings(Monitor("pretrained", sfreq, amplifier).push(eeg_uv), table)


def test_a_checkpoint_is_monitored_without_being_exported(quick_run):
    recording = simulate_patient(1, minutes=2).recording
    assert_same_readings(
        Monitor(quick_run.path, 128).push(recording.eeg_uv), load_model(quick_run.path).predict(recording)
    )


@pytest.mark.parametrize(
    ("fault", "status"),
    [(np.nan, "gap"), (np.inf, "gap"), (1e30, "gap"), (3000.0, "flat"), (np.repeat([500.0, -500] * 80, 8), "clipped")],
    ids=["nan", "inf", "absurd", "rail", "clipping"],
)
def test_a_fault_is_blank_with_its_reason_and_leaves_no_trace(fault, status):
    clean = eeg_like_uv(180)
    faulty = clean.copy()
    faulty[30 * 128 : 40 * 128] = fault
    readings, expected = (Monitor("pretrained", 128).push(eeg_uv) for eeg_uv in (faulty, clean))
    assert {reading.status for reading in readings[:10]} == {"warm_up"}
    assert {reading.status for reading in readings if 30 < reading.time_s <= 40} == {status}
    assert all(np.isnan(reading.index) == (reading.status != "ok") for reading in readings)
    assert {reading.status for reading in readings if reading.time_s >= 42} == {"ok"}
    assert readings[-1].index == pytest.approx(expected[-1].index, abs=0.1)


def test_a_replay_needs_no_torch_and_logs_what_predict_writes(cli, tmp_path):
    path = write_table(tmp_path / "eeg.csv", eeg_like_uv(30))
    for name in ("torch", "lightning", "hydra", "mlflow", "numba", "sklearn", "matplotlib", "rich"):
        (tmp_path / f"{name}.py").write_text("raise ImportError('not installed')")
    arguments = ["pretrained", path, "--amplifier", "bis"]
    subprocess.run([*COMMAND, "monitor", *arguments, "--speed", "0", "--out", "log.csv"], cwd=tmp_path, check=True)
    assert cli("predict", *arguments, "--out", tmp_path / "index.csv")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "log.csv"), pd.read_csv(tmp_path / "index.csv"), atol=0.05)


def test_standard_input_keeps_gaps_reports_a_stall_and_ends_whole_on_ctrl_c(start_monitor, tmp_path):
    log, eeg_uv = tmp_path / "log.csv", eeg_like_uv(40)
    lines = (
        write_table(tmp_path / "eeg.csv", eeg_uv, keep=np.r_[0 : 20 * 128, 25 * 128 : 40 * 128])
        .read_text()
        .splitlines(True)
    )
    process = start_monitor("-", "--sfreq", 128, "--out", log)
    process.stdin.writelines(lines[: 1 + 15 * 128])
    process.stdin.flush()
    wait_until(lambda: statuses(log)[-2:] == ["ok", "stalled"])
    process.stdin.writelines(lines[1 + 15 * 128 :])
    process.stdin.flush()
    wait_until(lambda: "\n40," in log.read_text())
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 0
    table = pd.read_csv(log)
    assert table["index"][table["status"] == "stalled"].isna().all()
    eeg_uv[20 * 128 : 25 * 128] = np.nan
    assert_same_readings(
        list(table[table["status"] != "stalled"].itertuples(index=False)),
        load_model("pretrained").predict(Recording(eeg_uv, 128)),
    )
    assert f"Saved {len(table)} readings in {log}" in process.stderr.read()
    assert "already holds a log" in start_monitor("-", "--sfreq", 128, "--out", log).communicate()[1]


@pytest.mark.parametrize("noise", ["?#f,~\n", "no end of line ", "1\n"], ids=["lines", "bytes", "trickle"])
def test_input_that_gives_no_reading_is_a_stall_whatever_its_bytes(start_monitor, tmp_path, noise):
    process = start_monitor("-", "--sfreq", 128, "--out", log := tmp_path / "log.csv")
    process.stdin.writelines(f"{value}\n" for value in eeg_like_uv(15))

    def is_stalled():
        process.stdin.write(noise)
        process.stdin.flush()
        time.sleep(0.1)
        return statuses(log)[-1:] == ["stalled"]

    wait_until(is_stalled)
    assert "stalled at" in process.communicate()[1]


def test_a_log_is_kept_under_another_name_with_its_events(cli, tmp_path):
    path, log = write_table(tmp_path / "eeg.csv", eeg_like_uv(5)), tmp_path / "log.csv"
    for number in (1, 2):
        log.write_text(f"patient {number}")
        (tmp_path / "log_events.csv").write_text(f"events {number}")
        status, _, said = cli("monitor", "pretrained", path, "--speed", 0, "--out", log)
        assert status == 0
        assert f"log_earlier{number}.csv" in said
    kept = {path.name: path.read_text() for path in tmp_path.glob("log_*")}
    assert kept == {
        "log_earlier1.csv": "patient 1",
        "log_earlier1_events.csv": "events 1",
        "log_earlier2.csv": "patient 2",
        "log_earlier2_events.csv": "events 2",
    }
    assert len(pd.read_csv(log)) == 4


def test_a_log_in_use_and_a_recordings_own_events_are_left_alone(cli, start_monitor, tmp_path):
    path = write_edf(tmp_path / "case.edf", {"Fp1": (eeg_like_uv(5), 128, "uV")})
    (tmp_path / "case_events.csv").write_text("time_s,event\n1,LOC\n")
    start_monitor("-", "--sfreq", 128, "--out", log := tmp_path / "case.csv")
    wait_until(log.exists)
    assert "another monitor" in one_message(cli("monitor", "pretrained", path, "--speed", 0, "--out", log))
    assert sorted(path.name for path in tmp_path.glob("case*")) == ["case.csv", "case.edf", "case_events.csv"]


@pytest.mark.parametrize(
    "flag", ["--port=9", "--overwrite", "--events=x.csv", "--decimal=comma", "--time-unit=ms", "--label-offset-s=0"]
)
def test_a_flag_that_has_no_effect_on_a_replay_is_named(cli, tmp_path, flag):
    path = write_edf(tmp_path / "case.edf", {"Fp1": (eeg_like_uv(5), 128, "uV")})
    with pytest.warns(UserNotice) as said:
        assert cli("monitor", "pretrained", path, "--speed", 0, flag)[0] == 0
    assert [str(one.message).split()[0] for one in said if "no effect" in str(one.message)] == [flag.split("=")[0]]


def test_a_stream_in_the_wrong_unit_or_at_the_wrong_rate_gives_no_number(start_monitor, tmp_path):
    start_monitor("-", "--sfreq", 128, "--out", tmp_path / "log.csv").communicate(
        "\n".join(map(str, 1000 * eeg_like_uv()))
    )
    assert statuses(tmp_path / "log.csv")[-1] == "implausible"
    text = write_table(tmp_path / "eeg.csv", eeg_like_uv()).read_text()
    said = start_monitor("-", "--sfreq", 256, "--speed", 1).communicate(text)[1]
    assert "time stamps say 128 Hz" in said
    assert "--speed has no effect" in said


def test_strong_mains_on_a_stream_is_no_wrong_unit(start_monitor, tmp_path):
    eeg_uv = eeg_like_uv(20) + 950 * np.sin(2 * np.pi * 50.1 * np.arange(20 * 128) / 128)
    start_monitor("-", "--sfreq", 128, "--out", tmp_path / "log.csv").communicate("\n".join(map(str, eeg_uv)))
    assert statuses(tmp_path / "log.csv")[-1] == "ok"
