"""From a folder of simulated recordings to its tables and figures."""

import os
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from doa_dl.errors import UserError
from doa_dl.recordings import simulate_patient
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
        rows.append({"file": f"p{number}.edf", "patient": f"+p{number}", "Arm": ARMS[number % 2]})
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
    page.goto((summary / "report.html").as_uri())
    assert ARMS[0] in page.inner_text(".answer")
    assert (
        page.evaluate("Promise.all([...document.images].map((one) => (one.loading = 'eager', one.decode())))")
        == [None] * 6
    )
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
