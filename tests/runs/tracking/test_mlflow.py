import json
import shutil
import subprocess

import mlflow
import numpy as np
import pandas as pd
import pytest
from lightning import Callback

from doa_dl.errors import UserNotice
from doa_dl.mlflow_store import connect
from doa_dl.runs import load_model, train
from tests import forked
from tests.helpers import EXAMPLES, QUICK, wait_until, write_table


def tracked(folder):
    return [*QUICK, "tracking.enabled=true", f"tracking.uri={folder}/mlflow.db", f"output_dir={folder}/run"]


def record_of(run):
    record = json.loads((run.path / "run.json").read_text())["mlflow"]
    return record["uri"], record["run_id"]


class WaitsForItsCurve(Callback):
    """Holds a fit in its third epoch until MLflow shows the first two."""

    def __init__(self, uri, fit):
        self.uri, self.fit = uri, fit

    def on_train_epoch_start(self, trainer, model):
        def shown():
            client = connect(self.uri)
            runs = client.search_runs([client.get_experiment_by_name("doa_dl").experiment_id])
            running = [run.info.run_id for run in runs if (run.info.run_name, run.info.status) == (self.fit, "RUNNING")]
            return running and len(client.get_metric_history(running[0], "fit/loss")) == 2

        if trainer.current_epoch == 2:
            wait_until(shown, 60)


@pytest.mark.parametrize("jobs", [1, 2])
def test_curves_show_while_a_fit_runs_and_no_point_twice(tmp_path, jobs):
    waiting = {
        "_target_": f"{__name__}.WaitsForItsCurve",
        "uri": f"'sqlite:///{tmp_path}/mlflow.db'",
        "fit": "${paths.fit_name}",
    }
    callback = [f"+callbacks.wait.{key}={value}" for key, value in waiting.items()]
    run = train([*tracked(tmp_path), "experiment=lstm", "cv=none", f"jobs={jobs}", *callback])
    uri, run_id = record_of(run)
    client = connect(uri)
    (child,) = client.search_runs([client.get_run(run_id).info.experiment_id], f"tags.mlflow.parentRunId = '{run_id}'")
    epochs = json.loads((run.path / "folds/final/result.json").read_text())["epochs"]
    curve = [(point.step, point.value) for point in client.get_metric_history(child.info.run_id, "fit/loss")]
    assert sorted(curve) == [(step, epoch["fit/loss"]) for step, epoch in enumerate(epochs)]
    assert child.info.status == "FINISHED"


def test_each_side_of_a_split_is_an_input(quick_run):
    uri, run_id = record_of(quick_run)
    client = connect(uri)

    def patients(run):
        inputs = client.get_run(run.info.run_id).inputs.dataset_inputs
        return {item.tags[0].value: json.loads(item.dataset.profile)["patients"] for item in inputs}

    found = {
        run.info.run_name.split()[0]: patients(run)
        for run in client.search_runs([client.get_run(run_id).info.experiment_id])
    }
    assert found["sdae_lstm"] == found["final"] == {"training": 3}
    assert found["fold02"] == {"training": 1, "validation": 1, "testing": 1}


def test_the_model_has_a_signature_and_equals_predict(cli, quick_run, simulated, tmp_path, mlflow_uri):
    uri, run_id = record_of(quick_run)
    mlflow_uri(uri)
    keep = np.r_[0 : 100 * 128, 130 * 128 : 300 * 128]
    path = write_table(tmp_path / "eeg.csv", simulated["p1"].eeg_uv[: 300 * 128], keep=keep)
    assert cli("predict", f"runs:/{run_id}/model", path, "--out", tmp_path / "index.csv")[0] == 0
    model, expected = mlflow.pyfunc.load_model(f"runs:/{run_id}/model"), pd.read_csv(tmp_path / "index.csv")
    pd.testing.assert_frame_equal(model.predict(pd.read_csv(path)), expected, check_dtype=False)
    assert (expected["status"] == "gap").any()
    assert model.metadata.get_input_schema().input_names() == ["time_s", "eeg_uv"]
    assert model.metadata.get_output_schema().input_names() == list(expected)
    with pytest.raises(ValueError, match="runs backwards"):
        model.predict(pd.read_csv(path)[::-1])
    with pytest.raises(ValueError, match="cannot be EEG"):
        model.predict(pd.read_csv(path) * [1, 1e-6])


def serve(model, path, out):
    mlflow.pyfunc.load_model(model).predict(pd.read_csv(path), {"amplifier": "bis"}).to_csv(out, index=False)


def test_a_registered_model_of_a_plugin_loads_in_a_new_process(cli, simulated, tmp_path, monkeypatch):
    parts = [
        f"plugins=[{EXAMPLES}/my_lab.py]",
        "model=tiny",
        "cv=none",
        "data.amplifier=ntuh",
        "tracking.register_as=my model",
    ]
    run = train([*tracked(tmp_path), *parts], config_dir=EXAMPLES / "conf")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", record_of(run)[0])
    path = write_table(tmp_path / "eeg.csv", simulated["p1"].eeg_uv[: 100 * 128])
    assert cli("predict", "models:/my model/1", path, "--amplifier", "bis", "--out", tmp_path / "index.csv")[0] == 0
    status, errors = forked.run(serve, "models:/my model/1", path, tmp_path / "served.csv")
    assert status == 0, errors
    served, expected = (pd.read_csv(tmp_path / name) for name in ("served.csv", "index.csv"))
    pd.testing.assert_frame_equal(served, expected, check_dtype=False)


def test_a_file_address_gets_a_database_in_its_folder_and_only_a_store_that_has_the_run_is_printed(cli, tmp_path):
    settings = ["train", *QUICK, "model=constant", "cv=none", "tracking.enabled=true"]
    status, output, _ = cli(*settings, f"tracking.uri='{(tmp_path / 'my runs').as_uri()}'")
    (uri,) = (line.removeprefix("MLflow: ") for line in output.splitlines() if line.startswith("MLflow"))
    assert (status, uri) == (0, f"sqlite:///{tmp_path}/my runs/mlflow.db")
    assert connect(uri).search_runs([connect(uri).get_experiment_by_name("doa_dl").experiment_id])
    with pytest.warns(UserNotice, match="MLflow"):
        status, output, _ = cli(*settings, "tracking.uri=nowhere://store", f"output_dir={tmp_path}/other")
    assert (status, "MLflow" in output) == (0, False)


@pytest.mark.parametrize("relocate", [shutil.move, shutil.copytree])
def test_a_project_that_is_moved_or_copied_keeps_its_models_and_its_files(cli, tmp_path, monkeypatch, relocate):
    old, new = tmp_path / "pilot", tmp_path / "Studie ü 2"
    settings = [*QUICK, "model=linear", "experiment=spectral_entropy", "cv=none", "tracking.enabled=true"]
    old.mkdir()
    monkeypatch.chdir(old)
    # In a process of its own, since MLflow remembers where a run's files were.
    first = ["train", *settings, "tracking.register_as=depth", "output_dir=outputs/first"]
    assert forked.run(forked.command, first)[0] == 0
    relocate(old, new)
    monkeypatch.chdir(new)
    left_behind = sorted(old.rglob("*"))

    assert load_model("models:/depth/1").card["name"] == "spectral_entropy"
    assert cli("export", "outputs/first", "--out", "model.onnx", "--mlflow")[0] == 0
    train([*settings, "output_dir=outputs/second"])
    assert sorted(old.rglob("*")) == left_behind
    assert len(list((new / "outputs" / "mlartifacts").rglob("report.html"))) == 2
    assert list((new / "outputs" / "mlartifacts").rglob("model.onnx"))


def test_a_run_is_told_apart_by_its_overrides_commit_and_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    author = ["-c", "user.name=x", "-c", "user.email=x@localhost"]
    subprocess.run(["git", "init", "-q"], check=True)
    subprocess.run(["git", *author, "commit", "-q", "--allow-empty", "-m", "x"], check=True)
    run = train(["experiment=spectral_entropy", "data.patients=2", "data.minutes=8", "seed=3", "report_traces=0"])
    noted = json.loads((run.path / "run.json").read_text())["mlflow"]
    tracked = mlflow.MlflowClient(noted["uri"]).get_run(noted["run_id"])
    assert tracked.info.run_name == "spectral_entropy data.patients=2 data.minutes=8 seed=3"
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    assert tracked.data.tags["mlflow.source.git.commit"] == commit
    assert tracked.data.metrics["parameters"] == 3
    assert tracked.data.metrics["mae/simulated01"] == pytest.approx(run.metrics["patients"]["simulated01"]["mae"])
