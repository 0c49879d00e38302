"""From a folder of simulated recordings to its tables and figures."""

import os
import shutil
import subprocess
import sys
from datetime import datetime
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from doa_dl.errors import UserError, UserNotice
from doa_dl.recordings import read_recording, simulate_patient
from doa_dl.report import case_plot, journal, plots
from doa_dl.runs import summarise
from tests.helpers import STORED, assert_fits_laptop_and_tablet, one_message, write_edf

ARMS = ["=<i>deep</i> $x$", "_light"]
WITHOUT_TORCH = """
import sys
from importlib.machinery import PathFinder
find, absent = PathFinder.find_spec, ("torch", "lightning", "numba", "hydra", "omegaconf", "mlflow", "sklearn", "onnx")
PathFinder.find_spec = lambda name, *rest, **more: None if name in absent else find(name, *rest, **more)
from doa_dl.cli.main import main
main()
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("study"), []
    for number in range(4):
        recording = simulate_patient(1, number, minutes=4).recording
        eeg_uv = recording.eeg_uv * (1 + number % 2)
        eeg_uv[128 * 100 : 128 * 160] = 0
        write_edf(folder / f"p{number}.edf", {"Fp1": (np.nan_to_num(eeg_uv), 128, "uV")})
        (folder / f"p{number}_events.csv").write_text("time_s,event\n30,LOC\n200,<b>$cut$</b>\n")
        rows.append(
            {"file": f"p{number}.edf", "patient": f"+p{number}", "Arm": ARMS[number % 2], "=age": 30 + number**2}
        )
    (folder / "p0_bis.csv").write_text("time_s,bis,et_sevo\n" + "".join(f"{at},35,2\n" for at in range(5, 241, 5)))
    (folder / "broken.edf").write_text("no EDF")
    pd.DataFrame([*rows, {"file": "broken.edf", "patient": "x", "Arm": ARMS[0]}]).to_csv(
        folder / "manifest.csv", index=False
    )
    return folder


@pytest.fixture(scope="module")
def summary(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("summary")
    words = ["summarise", study, "--out", out, "--by", "arm", "--from", "LOC", "--jobs", "1"]
    done = subprocess.run([sys.executable, "-c", WITHOUT_TORCH, *words], capture_output=True, text=True)
    assert "1 of 5 recordings could not be used" in one_message((done.returncode, done.stdout, done.stderr))
    return out


def test_each_case_has_a_row_and_blank_time_is_in_no_range(summary):
    cases = pd.read_csv(summary / "cases.csv")
    assert cases["patient"].tolist() == [f"'+p{number}" for number in range(4)]
    in_ranges = cases[["minutes_under_40", "minutes_40_to_60", "minutes_over_60"]].sum(axis=1)
    np.testing.assert_allclose(in_ranges + cases["blank_minutes"], 3.5, atol=1e-3)
    assert cases["blank_minutes"].between(1, 2.5).all()
    np.testing.assert_array_equal(cases["bis_minutes_under_40"], [3.5, np.nan, np.nan, np.nan])
    assert cases["'=age"].tolist() == [30, 31, 34, 39]
    spectra = pd.read_csv(summary / "spectra.csv")
    assert spectra.groupby("recording").size().tolist() == [94] * 4
    course = pd.read_csv(summary / "time_course.csv")
    assert (course["time_min"].min(), course["time_min"].max()) == (0.25, 3.25)
    alpha = pd.read_csv(summary / "groups.csv").set_index("measure").loc["alpha_power_db"]
    assert (alpha["first"], alpha["second"], alpha["first_patients"]) == (f"'{ARMS[0]}", ARMS[1], 2)
    assert alpha["difference"] == pytest.approx(-6, abs=2)


def test_figures_have_real_text_at_a_journals_width_and_names_stay_text(summary, page):
    for name, width_mm, word in (("spectra", 85, ARMS[1]), ("groups", 175, ARMS[0]), ("cases/p0", 175, "<b>$cut$</b>")):
        drawing = ElementTree.parse(summary / "figures" / f"{name}.svg").getroot()
        assert float(drawing.get("width").removesuffix("pt")) * 25.4 / 72 == pytest.approx(width_mm, abs=0.1)
        assert any(word in text for text in drawing.itertext())
        assert b"/FontFile2" in (summary / "figures" / f"{name}.pdf").read_bytes()
    assert "4 recordings of 4 patients" in (methods := (summary / "methods.md").read_text())
    assert "from LOC to its end" in methods
    assert "has not been validated" in methods
    page.goto((summary / "report.html").as_uri())
    assert ARMS[0] in page.inner_text(".answer")
    assert (
        page.evaluate("Promise.all([...document.images].map((one) => (one.loading = 'eager', one.decode())))")
        == [None] * 8
    )
    assert page.inner_text("p").startswith("There is no clear difference between")
    assert page.inner_text("#accounting tr:nth-child(2)").split()[-4:] == ["3", "3", "2", "2"]
    for number in (3, 1):
        page.click(f"a:text-is('p{number}')")
        heading = page.locator(f"h3:has-text('p{number}')")
        assert 0 <= heading.bounding_box()["y"] < 50
        assert ARMS[1] in heading.inner_text()
    assert_fits_laptop_and_tablet(page)


@pytest.mark.filterwarnings("ignore")
def test_a_second_summary_leaves_nothing_stale_and_takes_any_model(study, summary, tmp_path):
    out = shutil.copytree(summary, tmp_path / "out")
    again = summarise(study, out, model=next((STORED / "v1").rglob("*.onnx")), to=90)
    assert (len(again.cases), len(again.problems), again.groups) == (4, 1, None)
    assert again.cases["suppression_minutes"].notna().all()
    assert not list(out.rglob("groups.*"))


def test_mistakes_are_refused_before_any_work(study, tmp_path):
    (tmp_path / "cases.csv").write_text("mine")
    for out, by, message in (
        (study, None, "holds the recordings"),
        (tmp_path, "arms", "did you mean Arm"),
        (tmp_path, None, "never overwritten"),
    ):
        with pytest.raises(UserError, match=message):
            summarise(study, out, by=by)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_folder_is_predicted_once_and_a_bad_file_stops_no_other(study, tmp_path, cli):
    folder = shutil.copytree(study, tmp_path / "study", ignore=shutil.ignore_patterns("manifest.csv"))
    words = "predict", "pretrained", folder, "--out", folder / "index"
    outcome = cli(*words, "--jobs", 2)
    assert "broken.edf" in one_message(outcome)
    assert "4 tables written" in outcome[1]
    assert cli("predict", "pretrained", folder / "p1.edf", "--out", tmp_path / "one.csv")[0] == 0
    assert (folder / "index" / "p1.csv").read_bytes() == (tmp_path / "one.csv").read_bytes()
    (folder / "broken.edf").unlink()
    os.utime(folder / "p2.edf", (0, 0))
    assert cli(*words)[:2] == (0, f"{folder / 'index'}: 1 table written, and 3 skipped as done\n")
    assert "another model" in one_message(cli("predict", next((STORED / "v1").rglob("*.onnx")), *words[2:]))


@pytest.fixture
def unpainted(monkeypatch):
    """Figures of cases take most of a summary's time, and are tested above."""
    figure = plots.new_figure(1, 1)
    monkeypatch.setattr(case_plot, "case", lambda *_: figure)


@pytest.mark.filterwarnings("ignore:.*mains")
def test_the_answer_names_the_deeper_group_and_what_could_mislead(tmp_path, unpainted):
    (folder := tmp_path / "study").mkdir()
    rows = ["ID,arm,age,amplifier"]
    for number in range(8):
        eeg_uv = simulate_patient(1, number, minutes=12).recording.eeg_uv
        first = 128 * (480 if number % 2 else 0)
        np.savez(folder / f"p{number}.npz", eeg_uv=eeg_uv[first : first + 128 * 100], sfreq=128)
        arm, age, amplifier = [("awake", 30, "flat"), ("麻酔", 70, "ntuh")][number % 2]
        rows.append(f"p{number},{arm},{age + number},{amplifier}")
    (folder / "patients.csv").write_text("\n".join(rows))
    with pytest.warns(UserNotice) as said:
        study = summarise(folder, tmp_path / "out", by="arm", to="2min")
    assert study.answer.startswith(
        "The group 麻酔 (4 patients) was deeper than awake (4 patients), from its start to 2min."
    )
    said = " ".join(str(one.message) for one in said)
    assert "differ in amplifier" in said
    assert "The span of 8 patients" in said
    assert ("no installed font" in said) == (journal._font_with("麻") is None)
    assert "as far as it was recorded" in (study.path / "methods.md").read_text()
    episodes = pd.read_csv(study.path / "episodes.csv")
    assert episodes["duration_s"].sum() / 60 == pytest.approx(study.cases["suppression_minutes"].sum(), abs=1e-3)

    with pytest.warns(UserNotice):
        study = summarise(folder, tmp_path / "out", by="age")
    line = stats.linregress(study.cases["age"], study.cases["mean_index"])
    row = study.groups.set_index("measure").loc["mean_index"]
    assert (row["slope"], row["p"]) == pytest.approx((line.slope, line.pvalue), rel=1e-3)
    assert study.answer.startswith("Anaesthesia was deeper with greater age, in 8 patients")


@pytest.mark.filterwarnings("ignore")
def test_a_case_in_parts_gives_what_it_does_whole_and_a_bad_stretch_is_blank(tmp_path, unpainted):
    eeg_uv = np.nan_to_num(simulate_patient(1, minutes=6).recording.eeg_uv)
    for patient, part_s in (("whole", 360), ("parts", 120)):
        (folder := tmp_path / "study" / patient).mkdir(parents=True)
        for first_s in range(0, 360, part_s):
            signals = {"Fp1": (eeg_uv[128 * first_s : 128 * (first_s + part_s)], 128, "uV")}
            write_edf(folder / f"{patient}{first_s}.edf", signals, datetime(2021, 3, 15, 9, first_s // 60))
        (folder / "events.csv").write_text("time,duration,event\n09:01:20,0,LOC\n09:02:10,40,BAD_x\n09:04:50,0,ROC")
    cases = summarise(tmp_path / "study", tmp_path / "out", from_="LOC", to="ROC").cases
    cases["index_minutes"] = cases["mean_index"] * cases["usable_minutes"]
    sums = cases.groupby("patient")[["usable_minutes", "blank_minutes", "marked_bad_s", "index_minutes"]].sum()
    assert sums.loc["parts"].tolist() == pytest.approx(sums.loc["whole"].tolist(), rel=0.01)
    assert sums.loc["whole", "marked_bad_s"] == 40
    assert sums.loc["whole", "blank_minutes"] >= 40 / 60


def test_patients_whom_the_model_was_trained_on_are_named(ntuh_dir, tmp_path, unpainted):
    (tmp_path / "study").mkdir()
    np.savez(tmp_path / "study/anon.npz", eeg_uv=read_recording(ntuh_dir / "case1.mat").eeg_uv[:50_000], sfreq=125)
    with pytest.warns(UserNotice, match=r"trained on 1 patient of this study \(anon\)"):
        summarise(tmp_path / "study", tmp_path / "out")


def test_a_copy_counts_once_and_an_end_needs_all_of_its_patients_files(study, tmp_path):
    for name in ("a/1.edf", "a/1 - Copy.edf", "b/1.edf"):
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(study / "p0.edf", tmp_path / "in" / name)
    (tmp_path / "in/b/2.edf").write_text("no EDF")
    with pytest.warns(UserNotice, match="blank for most of the span of 1 patient"):
        found = summarise(tmp_path / "in", tmp_path / "out", from_="end-150s", to="end-70s")
    assert list(found.cases["patient"]) == ["a"]
    assert "1 - Copy.edf: is a copy of 1.edf" in found.problems[0]
    assert "cannot be placed without 2.edf" in found.problems[1]
