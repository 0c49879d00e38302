"""The recipe of the manual, command by command, on a local imitation of VitalDB with simulated patients."""

import hashlib
import re
import shlex

import numpy as np
import pytest
import vitaldb

from doa_dl.cohorts.opening import open_cohort
from doa_dl.errors import NotSelectedError
from doa_dl.recordings import simulate_patient
from doa_dl.runs import compare
from doa_dl.runs.finished import Run
from doa_dl.settings.sections import DataSettings
from tests.helpers import BRIEF, ROOT, write_vital


def vital_case(number, folder):
    """Case 1 has the pump's own estimate, 2 its volume and rate alone, 3 its rate alone, and 4 had desflurane."""
    patient = simulate_patient(0, number, minutes=10, agent="desflurane" if number == 4 else "propofol")
    recording = patient.recording
    bis, drug = recording.tracks.values()
    numbers = {"Primus/EXP_DES": (drug.time_s, drug.values, "%")}
    if number < 4:
        pump = {
            "Orchestra/PPF20_CE": (patient.effect_site.time_s, patient.effect_site.values, ""),
            "Orchestra/PPF20_VOL": (drug.time_s, np.append(0, drug.values[:-1].cumsum()) / 30 / 20, "mL"),
            "Orchestra/PPF20_RATE": (drug.time_s, 3 * drug.values, "mL/h"),
        }
        numbers = dict(list(pump.items())[number - 1 :])
    path = write_vital(
        folder / "case.vital", recording.eeg_uv, 128, numbers | {"BIS/BIS": (bis.time_s, bis.values, "")}
    )
    age, sex, weight, height = recording.covariates.values()
    return path.read_bytes(), f"{number},{number + 50},{age},{sex[0].upper()},{height},{weight},General"


@pytest.fixture
def mirror(server, tmp_path, monkeypatch):
    cases = {number: vital_case(number, tmp_path) for number in range(1, 5)}
    rows = ["caseid,subjectid,age,sex,height,weight,ane_type", *(row for _, row in cases.values())]
    files = {f"vital_files/{number:04d}.vital": body for number, (body, _) in cases.items()}
    files["clinical_data.csv"] = "\n".join(rows).encode()
    sums = "".join(f"{hashlib.sha256(body).hexdigest()} {name}\n" for name, body in files.items())
    server.files = {f"/{name}": body for name, body in (files | {"SHA256SUMS.txt": sums.encode()}).items()}
    for name, listed in {"bis": {1, 2, 3, 4}, "sevo": set(), "des": {4}, "ppf": {1, 2, 3}}.items():
        monkeypatch.setattr(vitaldb, f"caseids_{name}", listed, raising=False)
    monkeypatch.chdir(tmp_path)
    return server.url


def test_from_the_download_to_the_table_of_models_and_bis(cli, mirror):
    section = (ROOT / "docs" / "guides" / "data.md").read_text("utf-8").partition("## Public data")[2]
    commands = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1].replace("\\\n", "").splitlines()
    for _, verb, *arguments in map(shlex.split, commands):
        brief = [*BRIEF, "cv.folds=3", "augment.copies=0", "trainer.max_epochs=2"]
        status, output, errors = cli(verb, *arguments, *{"fetch": ["--url", mirror], "train": brief}.get(verb, []))
        assert status == 0, errors
    assert re.search(r"sdae_lstm .*\n doa_net .*\n BIS monitor +– ", output)
    comparison = compare(arguments[:2])
    assert sorted(comparison.patients) == ["subject51", "subject52", "subject53"]
    assert comparison.monitors["BIS monitor"]["pk"]["mean"] > 0.8
    assert sum(test["score"] == "pk" for test in comparison.monitor_tests) == 2
    fits = Run.open(arguments[0]).metrics["responses"].values()
    assert [(fit["agent"], fit["unit"]) for fit in fits] == [("propofol", "µg/mL")] * 3


def test_the_volatile_cases_are_chosen_for_mac(cli, mirror):
    assert cli("fetch", "vitaldb", "--agent", "any", "--cases", 4, "--url", mirror)[0] == 0
    *others, gas = open_cohort(DataSettings.of({"name": "vitaldb", "agent": "volatile"})).entries
    assert set(gas.covariates) == {"age", "sex", "weight_kg", "height_cm"}
    assert "Primus/EXP_DES" in gas.load().tracks
    for entry in others:
        with pytest.raises(NotSelectedError, match="was maintained with propofol"):
            entry.load()
    assert "1 recordings" in cli("fetch", "vitaldb", "--agent", "volatile", "--cases", 1, "--url", mirror)[1]
