"""Real streams of Lab Streaming Layer, from processes that the tests start."""

import os
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import pytest

from doa_dl.recordings import Recording
from doa_dl.runs import load_model
from tests.devices import eeg_like_uv
from tests.helpers import assert_same_readings, statuses, wait_until

# Discovery is multicast by default. These settings keep it to this machine's loopback address.
SETTINGS = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
SessionID = %s
"""
OUTLET = """
import sys, time, numpy, pylsl
name, source, samples, start_s = sys.argv[1:]
info = pylsl.StreamInfo(name, "EEG", 2, 128, "double64", source)
info.set_channel_labels(["O1", "Fp1"])
info.set_channel_units("millivolts")
outlet = pylsl.StreamOutlet(info)
print("ready", flush=True)
assert outlet.wait_for_consumers(90)
for number, value in enumerate(numpy.load(samples)):
    if numpy.isfinite(value):
        outlet.push_sample([0, value / 1000], float(start_s) + number / 128)
time.sleep(90)
"""


@pytest.fixture
def environment(tmp_path):
    (tmp_path / "lsl.cfg").write_text(SETTINGS % uuid.uuid4().hex)
    return os.environ | {"LSLAPICFG": str(tmp_path / "lsl.cfg")}


@pytest.fixture
def start_outlet(environment, tmp_path):
    processes = []

    def start(source, eeg_uv, start_s=100):
        np.save(samples := tmp_path / f"{len(processes)}.npy", eeg_uv)
        command = [sys.executable, "-c", OUTLET, "amplifier", source, samples, str(start_s)]
        processes.append(subprocess.Popen(command, env=environment, stdout=subprocess.PIPE))
        assert processes[-1].stdout.readline()
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def test_of_two_streams_none_is_guessed_and_either_can_be_chosen(start_monitor, start_outlet, environment, tmp_path):
    log, eeg_uv = tmp_path / "log.csv", eeg_like_uv(30)
    eeg_uv[18 * 128 : 21 * 128] = np.nan
    start_outlet("bed1", eeg_like_uv(30, seed=1))
    start_outlet("bed2", eeg_uv)
    undecided = [start_monitor(wanted, env=environment) for wanted in ("lsl", "lsl:amplifier")]
    start_monitor("lsl:bed2", "--out", log, env=environment)
    for process in undecided:
        errors = process.communicate(timeout=60)[1]
        assert (process.returncode, "lsl:bed1" in errors, "lsl:bed2" in errors) == (1, True, True)
    wait_until(lambda: statuses(log)[-2:] == ["ok", "stalled"] and "\n30," in log.read_text())
    table = pd.read_csv(log)
    assert_same_readings(
        list(table[table["status"] != "stalled"].itertuples(index=False)),
        load_model("pretrained").predict(Recording(eeg_uv, 128)),
    )


def test_a_lost_stream_is_taken_up_from_its_own_source_and_never_from_a_namesake(
    start_monitor, start_outlet, environment, tmp_path
):
    log, first = tmp_path / "log.csv", start_outlet("bed1", eeg_like_uv(20))
    start_monitor("lsl:amplifier", "--out", log, env=environment)
    wait_until(lambda: statuses(log)[-2:] == ["ok", "stalled"] and "\n20," in log.read_text())
    first.kill()
    start_outlet("bed2", np.zeros(20 * 128), start_s=120)
    start_outlet("bed1", eeg_like_uv(20, seed=1), start_s=125)
    wait_until(lambda: "\n45," in log.read_text())
    assert "gap" in statuses(log)
    assert "flat" not in statuses(log)


def test_a_spare_channel_of_a_stream_stands_in_for_a_flat_one(start_monitor, start_outlet, environment, tmp_path):
    log, eeg_uv = tmp_path / "log.csv", eeg_like_uv(20)
    start_outlet("bed1", eeg_uv)
    start_monitor("lsl", "--channels", "O1,Fp1", "--out", log, env=environment)
    wait_until(lambda: statuses(log)[-2:] == ["ok", "stalled"])
    found, expected = (
        table.query("status == 'ok'")
        for table in (pd.read_csv(log), load_model("pretrained").predict(Recording(eeg_uv, 128)))
    )
    assert set(found["channel"]) == {"Fp1"}
    np.testing.assert_allclose(found["index"], expected["index"], atol=0.05)
