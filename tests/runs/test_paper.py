"""From runs to a paper: repeats, tables, another tool's index, and what a model leans on."""

import shutil
import subprocess
from xml.etree import ElementTree

import mlflow
import numpy as np
import pandas as pd
import pytest
import torch

from doa_dl.errors import UserError, UserNotice
from doa_dl.features import Extractor
from doa_dl.models import ablation
from doa_dl.recordings import Recording, Track
from doa_dl.report import latex
from doa_dl.runs import compare, evaluate, explain, load_model, train
from tests.helpers import BRIEF

COHORT = ["data.patients=4", "data.minutes=8", "label=bis", "tracking.enabled=false", "report_traces=0"]
LINEAR = [*COHORT, "model=linear", "cv=kfold", "cv.folds=2"]
AWKWARD = r"[a_b&c 50% $x$ #1 {~^\input{x}} é 深"


@pytest.fixture(scope="module")
def repeated():
    return train([*LINEAR, "cv.repeats=3", "name=repeated"])


@pytest.fixture(scope="module")
def single():
    return train([*LINEAR, "seed=5", "name=single"])


def folds_of(run):
    return [fold["test"] for fold in run.metrics["folds"]]


def test_a_run_reports_the_spread_of_its_repeats(repeated):
    points = repeated.predictions()
    maes = (points["index"] - points["reference"]).abs().groupby([points["repeat"], points["patient"]]).mean()
    means = maes.groupby("repeat").mean()
    assert repeated.metrics["repeats"]["mae"] == {"means": pytest.approx(list(means)), "sd": pytest.approx(means.std())}
    assert "SD between repeats" in (repeated.path / "report.html").read_text()


def test_compare_speaks_of_seeds_and_folds_unless_those_are_held(single):
    other, held = (train([*LINEAR, "seed=1", *more]) for more in ([], ["cv.seed=5"]))
    assert folds_of(held) == folds_of(single) != folds_of(other)
    for run, differ in ((other, True), (held, False)):
        cautions = " ".join(compare([single.path, run.path]).cautions)
        assert "another seed can explain" in cautions
        assert ("The folds differ" in cautions) == differ


def test_tables_and_figures_for_a_paper(cli, repeated, single, tmp_path):
    words = ["compare", repeated.path, single.path, "--tables", tmp_path]
    status, output, _ = cli(*words)
    assert (status, output[:24]) == (0, "On 4 simulated patients,")
    scores, differences = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("scores", "differences"))
    assert list(scores["mae"]) == pytest.approx([run.metrics["summary"]["mae"]["mean"] for run in (repeated, single)])
    assert list(scores["parameters"]) == [47, 47]
    assert (scores[["fit_s", "step_ms"]] > 0).all(axis=None)
    assert differences["difference"][0] == pytest.approx(-scores["mae"].diff()[1])
    assert list(differences["p"] < 0.05) == list(differences["low"] * differences["high"] > 0)
    for stem in ("differences", "runs/single_agreement", "traces/simulated01"):
        assert (tmp_path / f"{stem}.pdf").read_bytes().startswith(b"%PDF")
        figure = ElementTree.parse(tmp_path / f"{stem}.svg").getroot()
        assert float(figure.get("width").removesuffix("pt")) == pytest.approx(175 / 25.4 * 72, abs=1)
        assert "simulated data" in "".join(figure.itertext())
    assert "is there already" in cli(*words)[2]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_the_tables_compile_whatever_a_run_is_called(repeated, single, tmp_path):
    for run, name in ((single, AWKWARD), (repeated, "*<b>|")):
        shutil.copytree(run.path, tmp_path / name)
        metrics = tmp_path / name / "metrics.json"
        metrics.write_text(metrics.read_text().replace(f'"{run.metrics["name"]}"', '"same"'))
    compare([tmp_path / AWKWARD, tmp_path / "*<b>|"], tables=tmp_path / "out")
    paper = r"\documentclass{article}\begin{document}\input{scores}\par\input{differences}\end{document}"
    (tmp_path / "out/paper.tex").write_text(paper)
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path / "out", check=True, capture_output=True)


def test_a_name_stays_text_in_latex():
    expected = (
        r"{[}a\_b\&c 50\% \$x\$ \#1 \{\textasciitilde{}\textasciicircum{}\textbackslash{}input\{x\}\} \'{e} {[}U+6DF1]"
    )
    assert latex.escaped(AWKWARD) == expected


@pytest.fixture
def tool(simulated, tmp_path):
    """Tables of nine tenths of BIS, with a code in place of ten values."""
    (tmp_path / "tool").mkdir()
    for name, recording in simulated.items():
        bis = recording.tracks["bis"]
        table = pd.DataFrame({"time_s": bis.time_s, "index": np.where(bis.values < 0, np.nan, 0.9 * bis.values)})
        table.loc[50:59, "index"] = -1
        table.to_csv(tmp_path / "tool" / f"{name}.csv", index=False)
    return tmp_path / "tool"


def test_another_tools_index_is_scored_on_fresh_values_and_tracked(tool, simulated, tmp_path):
    (tool / "p9.csv").write_text("time_s,index\n")
    with pytest.warns(UserNotice) as notices:
        run = evaluate(tool, ["report_traces=1", f"tracking.uri={tmp_path}/mlflow.db"], simulated)
    assert {"p9.csv", "-1"} <= {word.strip(",") for notice in notices for word in str(notice.message).split()}
    points = run.predictions()
    fresh = points[points["fresh"] == 1]
    assert len(points) - len(fresh) == 30
    assert run.metrics["agreement"]["bias"]["mean"] == pytest.approx(-0.1 * fresh["reference"].mean(), abs=1e-3)
    linear = train([*BRIEF, "label=bis", "model=linear"], simulated)
    assert compare([run.path, linear.path]).tests[0]["second"] == "linear"

    client = mlflow.MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    (tracked,) = client.search_runs([client.get_experiment_by_name("doa_dl").experiment_id])
    assert tracked.info.run_name.startswith("evaluate tool")
    assert tracked.data.metrics["mae/p1"] == pytest.approx(run.metrics["patients"]["p1"]["mae"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "lacks p1.csv"),
        ("time_s,index|5,40|20,41|10,42", "p1.csv: time runs backwards at line 4"),
        ("time_s,index|5000,40|10000,41", "p1.csv: .* count in seconds"),
        ("time_s,index|5,|10,-1", "p1.csv: has no value"),
        ("index,time_s,doa|0,5,40|1,10,41|2,15,40", "p1.csv: its column index only numbers"),
        ("time_s,bis|5,40|10,41", "p1.csv: needs the columns time_s and index"),
    ],
)
def test_a_table_that_cannot_be_scored_is_named(tool, simulated, text, message):
    (tool / "p1.csv").write_text(text.replace("|", "\n")) if text else (tool / "p1.csv").unlink()
    with pytest.raises(UserError, match=message):
        evaluate(tool, ["tracking.enabled=false"], simulated)


def test_a_tool_that_starts_late_wins_nothing_and_codes_are_blank_by_ranks_too(tool, simulated):
    quiet = ["tracking.enabled=false", "report_traces=0"]
    whole = evaluate(tool, [*quiet, "direction=same"], simulated)
    assert whole.predictions()["index"].min() >= 0
    assert "sdae_lstm" not in (whole.path / "config.yaml").read_text()
    for path in tool.iterdir():
        pd.read_csv(path).query("time_s > 600").to_csv(path, index=False)
    assert "cannot be compared fairly" in compare([evaluate(tool, quiet, simulated).path, whole.path]).answer


def loud_by_label(seed):
    """White noise whose level gives BIS away."""
    rng, time_s = np.random.default_rng(seed), np.arange(300 * 128) / 128
    bis = 55 + 30 * np.sin(time_s / 20 + seed)
    return Recording(bis / 3 * rng.normal(size=len(bis)), 128, {"bis": Track(time_s[::128], bis[::128])})


def test_an_input_that_knows_the_label_comes_first_and_a_coin_last(tmp_path):
    class Planted(Extractor):
        name, columns, highest_hz = "planted", ("coin", "knows"), 40.0

        def forward(self, eeg_uv):
            return torch.stack([(eeg_uv[:, -1] > 0).float(), eeg_uv.std(-1)], -1)

    recordings = {f"p{seed}": loud_by_label(seed) for seed in range(3)}
    own = ["+features.extractors.planted={}", "features.extractors.hybrid=null", "features.smoothing=null"]
    run = train([*BRIEF, "label=bis", "model=linear", *own], recordings)
    found = explain(run.path, tmp_path, "p1", recordings=recordings)
    knows, coin = pd.read_csv(tmp_path / "importance.csv").itertuples()
    assert (knows.input, coin.input) == ("knows", "coin")
    assert knows.low > 5 > 0.2 > abs(coin.mae_increase)
    assert found.mae == pytest.approx(run.metrics["summary"]["mae"]["mean"])
    course = pd.read_csv(tmp_path / "course.csv").dropna()
    assert course["knows"].corr(course["index"]) > 0.99
    with pytest.raises(UserError, match="p2 has gone or changed"):
        explain(run.path, tmp_path / "other", recordings=recordings | {"p2": loud_by_label(9)})


def test_a_band_is_taken_out_of_a_waveform(simulated):
    run = train([*BRIEF, "label=bis", "experiment=waveform_net", "cv=none", "trainer.max_epochs=1"], simulated)
    model = load_model(run.path)
    time_s = np.arange(len(model.pipeline.columns.features)) / model.pipeline.preprocessing.sfreq
    slow, alpha = (np.sin(2 * np.pi * hz * time_s + 1) for hz in (2.3, 10.4))
    left = ablation._replacement(model, (slow + alpha)[None], ablation.inputs_of(model)[0]["alpha"])
    assert np.std(left - slow) < 0.25 * np.std(alpha)
