"""A report reads well whatever is missing."""

import html
import re
from dataclasses import replace

import pytest

from doa_dl.recordings import Track, simulate_patient
from doa_dl.runs import compare, evaluate, train
from tests.helpers import BRIEF, assert_fits_laptop_and_tablet

pytestmark = pytest.mark.filterwarnings("ignore")
BROKEN = r"\b(None|nan|inf)\b|–(?! \d)|(?<![\d.,])\b1 (further |simulated |other |such )?[a-z]+[^s\W]s\b|\(\)| [.,;] "


def sentences(path):
    """A dash in a table's cell is a missing value. In a sentence it is a fault."""
    page = re.sub(r"(?s)<(style|pre)>.*?</\1>|(?<=>)–(?=<)", "", path.read_text())
    return html.unescape(re.sub(r"</?(b|small|code)>", "", page))


def assert_reads_well(path):
    text = sentences(path)
    assert [text[max(0, hit.start() - 40) : hit.end() + 20] for hit in re.finditer(BROKEN, text)] == []


def steady(recording):
    """With no transition, so that Pk and r are missing."""
    tracks = {
        name: Track(own.time_s, 0 * own.values + (45 if name == "bis" else 2), own.unit)
        for name, own in recording.tracks.items()
    }
    return replace(recording, tracks=tracks, events=[(-50, "LOC"), (1, "MOAA/S 1"), (999, "ROC")])


@pytest.mark.parametrize("changes", [True, False])
@pytest.mark.parametrize("label", ["bis", "effect_site", "mac", "events", "score", "column", "propofol_remifentanil"])
def test_one_patient_with_or_without_a_transition(label, changes):
    agent = "propofol" if "propofol" in label else "sevoflurane"
    recording = simulate_patient(0, minutes=11, agent=agent).recording
    settings = [f"label={label}", "report_traces=0"]
    settings += ["label.column=bis", "label.rises_with_depth=false"] * (label == "column")
    run = evaluate("pretrained", settings, recordings={"p": recording if changes else steady(recording)})
    assert_reads_well(run.path / "report.html")


def test_a_report_opens_with_its_answer_and_then_the_worst_patients(quick_run):
    text, patients = sentences(quick_run.path / "report.html"), quick_run.metrics["patients"]
    assert_reads_well(quick_run.path / "report.html")
    key = "mae" if quick_run.metrics["label"]["has_states"] else "pk"
    worst = (max if key == "mae" else min)(patients, key=lambda name: patients[name][key])
    assert re.search(r'<p class="answer">On 3 simulated patients, the \w+ of \w+ is [\d.]+ .* for a constant', text)
    assert text.index('answer">') < text.index("The worst patients") < text.index("All scores")
    assert re.search(r"<td>(\w+)</td>", text[text.index("The worst patients") :])[1] == worst


def test_runs_with_fewer_labels_get_a_learning_curve(simulated, tmp_path, page):
    cohort = simulated | {f"q{n}": simulate_patient(9, n, minutes=8).recording for n in range(2)}
    settings = [*BRIEF, "model=linear", "label=bis"]
    runs = [train([*settings, f"cv.labelled_patients={n}", f"output_dir={tmp_path}/{n}"], cohort) for n in (1, 2)]
    compare([run.path for run in runs], tmp_path / "compared.html")
    assert "Learning curve" in sentences(tmp_path / "compared.html")
    for path in (tmp_path / "compared.html", runs[0].path / "report.html"):
        assert_reads_well(path)
        page.goto(path.as_uri())
        assert_fits_laptop_and_tablet(page)
