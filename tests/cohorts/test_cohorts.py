import numpy as np
import openpyxl
import pytest

from doa_dl.cohorts.opening import open_cohort
from doa_dl.cohorts.public.vitaldb import rows_of_cases
from doa_dl.errors import UserError
from doa_dl.recordings import simulate_patient
from doa_dl.recordings.options import ReadOptions
from doa_dl.runs import train
from doa_dl.settings.sections import DataSettings
from tests.helpers import BRIEF, noise_uv, write_edf, write_table, write_vital


def listed(path):
    return [
        (entry.name, entry.patient)
        for entry in open_cohort(DataSettings.of({"name": "cohort", "path": str(path)})).entries
    ]


def test_a_folder_groups_subfolders_and_leaves_out_label_files(tmp_path):
    (tmp_path / "p3").mkdir()
    for name in (
        "p10.edf",
        "p10.csv",
        "p2.csv",
        "p2_labels.csv",
        "._p2.csv",
        "notes.docx",
        "p3/day1.edf",
        "p3/day2.edf",
    ):
        (tmp_path / name).touch()
    assert sorted(listed(tmp_path)) == [("day1", "p3"), ("day2", "p3"), ("p10", "p10"), ("p2", "p2")]


@pytest.mark.parametrize("form", ["plain", "excel csv", "workbook"])
def test_a_manifest_gives_each_row_its_settings(tmp_path, form):
    (tmp_path / "raw").mkdir()
    np.save(tmp_path / "raw" / "é.npy", noise_uv() / 1000)
    write_table(tmp_path / "b.csv", noise_uv(seed=1))
    rows = [
        ["File", "Patient ID", "sfreq", "unit", "age"],
        ["raw\\é.npy", "007", 178.15, "mV", 50],
        [],
        ["b.csv", "007"],
    ]
    path = tmp_path / ("list.xlsx" if form == "workbook" else "list.csv")
    if form == "workbook":
        book = openpyxl.Workbook()
        for row in [["Study 12"], *rows]:
            book.active.append(row)
        book.save(path)
    elif form == "plain":
        path.write_text("\n".join(",".join(map(str, row)) for row in rows))
    else:
        text = "Study 12\r\n" + "\r\n".join(";".join(map(str, [*row, "", "", ""][:5])) for row in rows)
        path.write_bytes(text.replace("178.15", "178,15").encode("cp1252"))
    first, second = open_cohort(DataSettings.of({"name": "cohort", "path": str(path)})).entries
    assert (first.patient, second.patient) == ("007", "007")
    assert (first.load().sfreq, second.load().sfreq) == (178.15, 128)
    np.testing.assert_allclose(first.load().eeg_uv, noise_uv())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,age\na.csv,3\n", "no column named patient"),
        ("file,patient\na.csv,\n,b\n", "line 2: has no patient; line 3: has no file"),
        ("file,patient,chanel\na.csv,a,Fp1\n", "rename it to channel"),
        ("file,patient\na.csv,P1\nb.csv,p1\n", "differ only in spelling"),
        ("file,patient,sfreq\na.csv,a,fast\n", "line 2: sfreq must be a number"),
    ],
)
def test_a_bad_manifest_says_why(tmp_path, text, message):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(UserError, match=rf"list\.csv: .*{message}"):
        listed(tmp_path / "list.csv")


def test_a_folder_of_edf_files_is_inspected_and_trained_on_without_leaking_a_name(cli, simulated, tmp_path):
    (data := tmp_path / "data").mkdir()
    for name, recording in simulated.items():
        write_edf(data / f"{name}.edf", {"Fp1": (np.nan_to_num(recording.eeg_uv), 128, "uV")}, patient="Secret_Name")
        bis = recording.tracks["bis"]
        np.savetxt(
            data / f"{name}_labels.csv", np.c_[bis.time_s, bis.values], "%g", ",", header="time_s,bis", comments=""
        )
    status, cohort, _ = cli("inspect", data, "--plot", tmp_path / "cohort.html")
    assert status == 0
    assert "3 recordings of 3 patients" in cohort
    assert "bis 99%" in cohort
    status, single, _ = cli("inspect", data / "p0.edf", "--plot", tmp_path / "p0.png")
    assert all(fact in single for fact in ("128 Hz", "0:14:00", "Fp1 was read in uV", "p0_labels.csv"))
    assert (tmp_path / "p0.png").read_bytes().startswith(b"\x89PNG")
    tracked = ["tracking.enabled=true", f"tracking.uri={tmp_path}/out/mlflow.db", f"output_dir={tmp_path}/out/run"]
    status, *printed = cli("train", *BRIEF, "data=cohort", f"data.path={data}", *tracked)
    assert status == 0
    written = [path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert not any(b"Secret" in content for content in [*written, str([cohort, single, printed]).encode()])


def test_vital_files_are_picked_by_agent_grouped_by_patient_and_trained_on(tmp_path):
    for case in range(1, 6):
        recording = simulate_patient(2, case, minutes=25).recording
        gas = recording.tracks["et_sevo"]
        given = {"SEVO": case != 5, "DES": case == 5}
        numbers = {f"Primus/EXP_{agent}": (gas.time_s[::3], gas.values[::3] * on, "kPa") for agent, on in given.items()}
        write_vital(tmp_path / "vital_files" / f"{case:04d}.vital", recording.eeg_uv, 128, numbers)
    (tmp_path / "clinical_data.csv").write_text("caseid,subjectid\n1,70\n2,71\n3,70\n4,72\n5,73\n")
    metrics = train([*BRIEF, "trainer.max_epochs=16", "data=vitaldb", f"data.path={tmp_path}/vital_files"]).metrics
    assert metrics["label"]["title"] == "effect-site sevoflurane"
    assert list(metrics["patients"]) == ["subject70", "subject71", "subject72"]
    assert "was maintained with desflurane" in metrics["cohort"]["skipped"][0]
    assert metrics["summary"]["pk"]["mean"] > 0.7


def test_vitaldbs_totals_of_boluses_reach_the_label(tmp_path):
    (tmp_path / "clinical_data.csv").write_text(
        "Case ID,subjectid,intraop_ppf,intraop_ftn,age\n1,7,120,100,50\n2,8,0,0,60\n"
    )
    rows = rows_of_cases(tmp_path, [tmp_path / "0001.vital", tmp_path / "0002.vital"], ReadOptions())
    assert [row.covariates for row in rows] == [
        {"unrecorded_bolus": "120", "opioids": "100", "age": "50"},
        {"age": "60"},
    ]
