import json
import os
import re
import subprocess
import sys

import pandas as pd
import pytest
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from doa_dl.errors import UserError
from doa_dl.mlflow_store import connect
from doa_dl.runs import evaluate, train
from tests.helpers import BRIEF, QUICK

pytestmark = pytest.mark.painted


def test_the_scores_can_be_recomputed_from_the_predictions(quick_run):
    patients = [own.dropna() for _, own in pd.read_csv(quick_run.path / "predictions.csv").groupby("patient")]
    expected = {
        "mae": [(own["index"] - own["reference"]).abs().mean() for own in patients],
        "r": [own["index"].corr(own["reference"]) for own in patients],
        "pk": [(1 + stats.somersd(own["reference"], own["index"]).statistic) / 2 for own in patients],
    }
    metrics = json.loads((quick_run.path / "metrics.json").read_text())
    for key, scores in expected.items():
        assert metrics["summary"][key]["mean"] == pytest.approx(sum(scores) / 3)
    assert len(metrics["single_features"]) == 46
    assert set(metrics["responses"]) == set(metrics["patients"])


def test_mlflow_has_a_parent_with_a_child_for_each_fit(quick_run):
    client = connect(f"sqlite:///{quick_run.path.parent}/mlflow.db")
    runs = {
        run.info.run_name.split()[0]: run
        for run in client.search_runs([client.get_experiment_by_name("doa_dl").experiment_id])
    }
    parent = runs.pop("sdae_lstm")
    assert sorted(runs) == ["final", "fold01", "fold02", "fold03"]
    assert {run.data.tags["mlflow.parentRunId"] for run in runs.values()} == {parent.info.run_id}
    assert {run.info.status for run in [parent, *runs.values()]} == {"FINISHED"}
    assert parent.data.metrics["mae"] == pytest.approx(quick_run.metrics["summary"]["mae"]["mean"])
    assert runs["fold02"].data.metrics["pk/simulated02"] == pytest.approx(
        quick_run.metrics["patients"]["simulated02"]["pk"]
    )
    assert parent.data.params["model.hidden_size"] == "18"
    assert len(parent.data.params["data.sha256"]) == 64
    assert {"report.html", "model.ckpt", "config.yaml"} <= {
        item.path for item in client.list_artifacts(parent.info.run_id)
    }


def test_telemetry_is_off_even_outside_ci():
    # The switches are read, and neither library is started: nothing could be sent if this test failed.
    code = "import doa_dl, os; print(os.environ['MLFLOW_DISABLE_TELEMETRY'], os.environ['ORT_DISABLE_TELEMETRY'])"
    environment = os.environ | {"MLFLOW_DISABLE_TELEMETRY": "false", "ORT_DISABLE_TELEMETRY": "0"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "true 1\n"


def test_tensorboard_has_the_curves(quick_run):
    events = EventAccumulator(str(quick_run.path / "tensorboard" / "fold01")).Reload()
    assert {"autoencoder1/loss", "fine_tuning/loss", "train_loss", "val_mae", "val_pk"} <= set(events.Tags()["scalars"])


def test_a_finished_run_or_a_folder_of_other_files_is_never_overwritten(quick_run, tmp_path):
    with pytest.raises(UserError, match="already holds a finished run"):
        train([*QUICK, f"output_dir={quick_run.path}"])
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(UserError, match="is not empty"):
        train([*QUICK, f"output_dir={tmp_path}"])
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.txt"]


def test_names_stay_text_in_the_report_and_the_table(simulated):
    names = ["<script>alert(1)</script>", "=cmd|'/c calc'!A1", "$\\broken{$", "007"]
    first = simulated["p0"]
    cohort = dict(zip(names, [*simulated.values(), type(first)(first.eeg_uv[::-1], 128, first.tracks)], strict=True))
    run = train([*BRIEF, "cv=kfold", "cv.folds=2", "tracking.enabled=true", "report_traces=4"], cohort)
    page = (run.path / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert not re.search(r"(src|href)=\"(?!data:)", page)
    assert "simulated" in page.split("</title>")[0]
    assert not pd.read_csv(run.path / "predictions.csv", dtype=str)["patient"].str.startswith("=").any()
    assert set(run.predictions()["patient"]) == set(names)
    assert not json.loads((run.path / "run.json").read_text())["tracking_pending"]


def test_evaluate_flags_recordings_that_the_model_was_trained_on(quick_run):
    seen = evaluate(quick_run.path, ["data.patients=4", "data.minutes=14", "report_traces=0"])
    assert seen.metrics["seen_in_training"] == ["simulated01", "simulated02", "simulated03"]
    assert seen.metrics["label"]["title"] == "BIS"
    assert "trained on 3 of these 4" in (seen.path / "report.html").read_text()
    ranked = evaluate(quick_run.path, ["label=effect_site", "data.patients=2", "data.minutes=14", "report_traces=0"])
    assert (ranked.metrics["direction"], "mae" in ranked.metrics["summary"]) == ("opposite", False)
