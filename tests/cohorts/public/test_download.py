import hashlib
import json
import re
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import vitaldb

from doa_dl import __version__
from doa_dl.cohorts.opening import open_cohort
from doa_dl.cohorts.public import transfer
from doa_dl.settings.sections import DataSettings
from tests.helpers import noise_uv, one_message, write_vital


@pytest.fixture
def article(server):
    listed = []
    for number, name in enumerate(["case1.mat", "case2.mat", "../case3.mat"]):
        body = server.files[f"/files/{number}"] = f"content of {name}".encode()
        listed.append(
            {
                "name": name,
                "download_url": f"{server.url}/files/{number}",
                "computed_md5": hashlib.md5(body).hexdigest(),
            }
        )
    server.files["/v2/articles/5589841"] = json.dumps({"id": 5589841, "files": listed}).encode()
    return ["fetch", "ntuh", "--url", f"{server.url}/v2/articles/5589841"]


def test_ntuh_survives_faults_and_then_needs_no_path(cli, server, article, tmp_path):
    server.faults = {"/files/0": ["busy", "cut", "wrong"], "/v2/articles/5589841": ["busy"]}
    status, output, _ = cli(*article)
    assert status == 0
    assert "10.6084/m9.figshare.5589841" in output
    assert (tmp_path / "data" / "ntuh" / "case1.mat").read_bytes() == b"content of case1.mat"
    assert sorted(path.name for path in (tmp_path / "data").rglob("*")) == ["case1.mat", "case2.mat", "ntuh"]
    assert [entry.name for entry in open_cohort(DataSettings.of({"name": "ntuh"})).entries] == ["case1", "case2"]
    assert cli(*article)[0] == 0
    assert server.requests["/files/1"] == 1


@pytest.mark.parametrize(("fault", "message"), [("wrong", "checksum does not match"), ("cut", "connection failed")])
def test_a_lasting_fault_leaves_no_half_written_file(cli, server, article, tmp_path, fault, message):
    server.faults = {"/files/1": [fault] * 19}
    status, _, errors = cli(*article)
    assert status == 1
    assert message in errors
    assert [path.name for path in (tmp_path / "data" / "ntuh").glob("[!.]*")] == ["case1.mat"]


@pytest.mark.parametrize("ranges", [True, False])
def test_a_part_file_is_resumed_if_the_server_can(cli, server, article, tmp_path, ranges):
    server.ranges, folder = ranges, tmp_path / "data" / "ntuh"
    folder.mkdir(parents=True)
    (folder / ".case2.mat.part").write_bytes(b"content")
    assert cli(*article)[0] == 0
    assert server.offsets == [7] * ranges
    assert (folder / "case2.mat").read_bytes() == b"content of case2.mat"
    assert not list(folder.glob(".*"))


@pytest.fixture
def mirror(server, tmp_path, monkeypatch):
    """Case 1 had no general anaesthesia, 2 no gas, 3 a constant EEG, and 4 no place in the package's lists."""
    rows = ["caseid,subjectid,ane_type", "1,9,Spinal", *(f"{case},{case // 2},General" for case in range(2, 9))]
    files, time_s = {"clinical_data.csv": "\n".join(rows).encode()}, np.arange(0, 300, 7.0)
    for case in range(1, 9):
        gas = np.full(len(time_s), 0 if case == 2 else 2)
        numbers = {"Primus/EXP_SEVO": (time_s, gas, "kPa"), "BIS/BIS": (time_s, time_s * 0 + 45, "")}
        path = write_vital(tmp_path / "case.vital", noise_uv(300) * (case != 3), 128, numbers)
        files[f"vital_files/{case:04d}.vital"] = path.read_bytes()
    sums = "".join(f"{hashlib.sha256(body).hexdigest()} {name}\n" for name, body in files.items())
    server.files = {f"/mirror/{name}": body for name, body in (files | {"SHA256SUMS.txt": sums.encode()}).items()}
    lists = {"bis": set(range(1, 9)), "sevo": {1, 2, 3, 5, 6, 7, 8}, "des": set(), "ppf": {5}}
    for name, cases in lists.items():
        monkeypatch.setattr(vitaldb, f"caseids_{name}", cases)
    return ["fetch", "vitaldb", "--url", f"{server.url}/mirror"]


def fetched(server):
    return [server.requests[f"/mirror/vital_files/{case:04d}.vital"] for case in range(1, 9)]


def test_vitaldb_takes_the_listed_cases_that_had_the_agent_and_judges_each_once(cli, server, mirror):
    for _ in range(2):
        status, output, _ = cli(*mirror, "--cases", 2)
        assert status == 0
        assert "PhysioNet" in output
    entries = open_cohort(DataSettings.of({"name": "vitaldb", "agent": "sevoflurane"})).entries
    assert [(entry.name, entry.patient) for entry in entries] == [("0006", "subject3"), ("0007", "subject3")]
    assert fetched(server) == [0, 1, 1, 0, 0, 1, 1, 0]
    assert cli(*mirror, "--cases", 5)[0] == 0
    assert fetched(server) == [0, 1, 1, 1, 1, 1, 1, 1]


def test_cases_come_in_parallel_with_their_size_and_the_time_left(cli, server, mirror):
    together = threading.Barrier(3, timeout=30)
    server.before = lambda path: path.endswith(("2.vital", "3.vital", "6.vital")) and together.wait()
    status, output, errors = cli(*mirror, "--cases", 3, "--connections", 3)
    assert (status, together.broken) == (0, False)
    assert re.search(r"of about [\d.]+ MB, .* left", " ".join((output + errors).split()))


@pytest.mark.parametrize(("asked", "pause_s"), [("7", 7), ("Thu, 01 Jan 1970 00:01:00 GMT", 50), ("soon", 0)])
def test_it_names_itself_and_waits_as_long_as_the_server_asks(server, monkeypatch, asked, pause_s):
    pauses_s = []
    monkeypatch.setattr(transfer, "time", SimpleNamespace(sleep=pauses_s.append, time=lambda: 10))
    server.files, server.faults, server.retry_after = {"/a": b"text"}, {"/a": ["busy"]}, asked
    assert transfer.with_retries("a", lambda: transfer.get(f"{server.url}/a").content) == b"text"
    assert (pauses_s, server.agents) == ([pause_s], {f"doa_dl/{__version__}"})


def test_a_wait_of_hours_is_an_error_that_says_so(cli, server, article):
    server.faults, server.retry_after = {"/v2/articles/5589841": ["busy"]}, "7200"
    assert "try again in 120 minutes" in one_message(cli(*article))
