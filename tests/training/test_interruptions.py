"""Parallel, distributed and interrupted runs must end as a plain one does."""

import json
import multiprocessing
import os
import resource
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from functools import partial

import hydra.core.plugins
import hydra.core.utils
import pytest
import requests
import torch

from doa_dl.data.folds import Fold
from doa_dl.errors import UserError, UserNotice
from doa_dl.labels.base import reference_during, targets_at
from doa_dl.metrics import prediction_probability
from doa_dl.mlflow_store import connect
from doa_dl.models.lstm import Lstm
from doa_dl.recordings import simulate_patient
from doa_dl.runs import load_model, train
from doa_dl.runs.finished import Run
from doa_dl.settings.composition import compose
from doa_dl.training import workers
from doa_dl.training.devices import visible_gpus
from doa_dl.training.jobs import FoldJob
from tests import forked
from tests.helpers import COMMAND, QUICK, cases_of, wait_until

SETTINGS = [*QUICK, "trainer.max_epochs=12", "cv=kfold", "cv.folds=2", "snapshot_s=0"]


@pytest.fixture(scope="module")
def plain():
    return train(SETTINGS)


def assert_same_results(path, plain):
    for name in ("predictions.csv", "metrics.json"):
        assert (path / name).read_text() == (plain.path / name).read_text()
    ours, theirs = (torch.load(folder / "model.ckpt")["state_dict"] for folder in (path, plain.path))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


def test_after_kill_9_at_any_stage_the_same_command_ends_the_same(plain, tmp_path):
    where = [f"output_dir={tmp_path}/run", f"cache_dir={tmp_path}/cache", f"tracking.uri={tmp_path}/mlflow.db"]
    overrides = [*SETTINGS, "tracking.enabled=true", *where]
    moments = [
        "os::fsync:4",  # in the middle of a cache entry
        "doa_dl.models.sdae_lstm:SparseDenoisingAutoencoder:losses:28",  # the second autoencoder's second epoch
        "doa_dl.models.lstm:Lstm:estimate:100",  # fine-tuning in the second fold
        "doa_dl.runs.analysis.concluding::write_json:1",  # between the report and metrics.json
    ]
    for number, moment in enumerate(moments):
        process = forked.start(tmp_path / "errors", forked.command, ["train", *overrides], moment)
        process.join()
        assert process.exitcode == -9, (tmp_path / "errors").read_text()
        if number == 2:
            assert (tmp_path / "run/folds/fold02/snapshot.ckpt").exists()
            first_fold = (tmp_path / "run/folds/fold01/result.json").read_text()
    with pytest.raises(UserError, match=r"other settings[\s\S]*seed: was 0, is now 1"):
        train([*overrides, "seed=1"])
    assert_same_results(train(overrides).path, plain)
    assert (tmp_path / "run/folds/fold01/result.json").read_text() == first_fold
    assert not [path for pattern in ("*.partial", "snapshot.ckpt") for path in (tmp_path / "run").rglob(pattern)]
    client = connect(f"sqlite:///{tmp_path}/mlflow.db")
    runs = client.search_runs([client.get_experiment_by_name("doa_dl").experiment_id])
    assert sorted((run.info.run_name.split()[0], run.info.status) for run in runs) == [
        (name, "FINISHED") for name in ("final", "fold01", "fold02", "sdae_lstm")
    ]


def test_a_failed_fold_gives_no_scores_and_resumes_only_on_the_same_data(simulated, tmp_path):
    overrides = [*QUICK, "experiment=lstm", "model.learning_rate=1e30", f"output_dir={tmp_path}"]
    with pytest.raises(UserError, match=r"4 fits failed[\s\S]*fold01: training diverged"):
        train(overrides, simulated)
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert (metrics["status"], "summary" in metrics, len(metrics["failed_folds"])) == ("failed", False, 4)
    with pytest.raises(UserError, match=r"other data[\s\S]*p1: was patient p1"):
        train(overrides, simulated | {"p1": simulate_patient(7, minutes=14).recording})


def test_folds_in_other_processes_give_the_same_results(plain):
    assert_same_results(train([*SETTINGS, "jobs=2"]).path, plain)


@pytest.mark.skipif(
    "DOA_DL_TEST_SLURM" not in os.environ, reason="needs a Slurm that it may use: set DOA_DL_TEST_SLURM"
)
def test_a_real_slurm_with_a_requeued_task_gives_the_same_results(plain, tmp_path):
    command = [*COMMAND, "train", *SETTINGS, "launcher=slurm", f"output_dir={tmp_path}"]
    with subprocess.Popen(command) as process:
        wait_until((tmp_path / "folds/fold01/snapshot.ckpt").exists, 200)
        task = next((tmp_path / "slurm").glob("*_0_0_log.out")).name.removesuffix("_0_log.out")
        subprocess.run(["scontrol", "requeue", task], check=True)
        # Slurm holds a requeued task back for two minutes.
        wait_until(lambda: not subprocess.run(["scontrol", "update", f"job={task}", "StartTime=now"]).returncode)
        assert process.wait(600) == 0
    assert_same_results(tmp_path, plain)


def test_workers_take_the_gpus_in_turn(monkeypatch):
    for name in ("die_with_parent", "quiet_libraries", "speed_up_steps"):
        monkeypatch.setattr(workers, name, lambda: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    gpus, started, given = visible_gpus(), multiprocessing.Value("i", 0), []
    for _ in range(3):
        workers._start_worker(torch.get_num_threads(), started, gpus)
        given.append(os.environ["CUDA_VISIBLE_DEVICES"])
    assert given == ["3", "5", "3"]


class Fatal:
    """Stands in for a fold. Unpickled in a worker, it is a call that ends that worker or returns."""

    def __init__(self, dies):
        self.dies = dies

    def __reduce__(self):
        return partial, ((os._exit, 1) if self.dies else (os.getenv, "NO_SUCH_VARIABLE"))


def test_a_worker_that_dies_fails_its_own_fold_alone():
    with workers.Workers(2, 1) as pool:
        outcomes = {job.dies: failure for job, failure in pool.run([Fatal(False), Fatal(True)])}
    assert outcomes == {False: None, True: "its process died, perhaps for lack of memory"}


def test_ddp_on_two_processes_scores_all_validation_patients(simulated, tmp_path, monkeypatch):
    (scratch := tmp_path / "José's 100% temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    cohort = simulated | {f"q{number}": simulate_patient(5, number, minutes=14).recording for number in range(3)}
    fit = compose([*QUICK, "trainer.devices=2", "trainer.accelerator=cpu", "patience=null"]).fit
    cases = cases_of(cohort)
    job = FoldJob(fit, cases, Fold("fold", 0, 0, tuple(simulated), ("q0", "q1", "q2")), tmp_path, ranks=2)
    assert job() is None
    model, last, scores = load_model(job.folder), job.result().epochs[-1], []
    for case in cases[3:]:
        series = case.cached.series()
        target = targets_at(reference_during(model.label, case.tracks, case.duration_s), series.time_s, 5)
        with torch.no_grad():
            index = model.network(torch.from_numpy(series.values[series.status == 0])[None])[0][0, :, 0]
        scores.append(prediction_probability(index, target[series.status == 0]))
        assert last[f"fine_tuning/val_pk/{case.patient}"] == pytest.approx(scores[-1], abs=1e-4)
    assert last["fine_tuning/val_pk"] == pytest.approx(sum(scores) / 3, abs=1e-4)


@pytest.mark.parametrize("experiment", ["lstm", "sdae_lstm", "doa_net"])
def test_mixed_precision_is_a_setting(simulated, experiment):
    settings = [*QUICK, "cv=none", f"experiment={experiment}", "trainer.max_epochs=1"]
    full, mixed = (
        load_model(train([*settings, f"trainer.precision={kind}"], {"p0": simulated["p0"]}).path)
        for kind in ("32-true", "bf16-mixed")
    )
    difference = (full.predict(simulated["p1"])["index"] - mixed.predict(simulated["p1"])["index"]).abs().mean()
    assert 0 < difference < 0.3


def test_the_lstm_stays_in_full_precision_on_any_cpu():
    network = Lstm(columns=["feature"], is_bis=True)
    with torch.autocast("cpu", torch.bfloat16):
        _, state = network.estimate(torch.zeros(1, 4, network.input_size), network.initial_state(1))
    assert [part.dtype for part in state] == [torch.float32, torch.float32]


def test_multirun_returns_each_metric_to_the_sweeper(cli, tmp_path, monkeypatch):
    returned, finish = [], hydra.core.utils.run_job

    def watched(*arguments, **options):
        returned.append(finish(*arguments, **options))
        return returned[-1]

    # What a launcher returns is what a sweeper gets.
    hydra.core.plugins.Plugins.instance()
    monkeypatch.setattr(sys.modules["hydra._internal.core_plugins.basic_launcher"], "run_job", watched)
    assert (
        cli("train", "-m", *QUICK, "model=knn", "model.neighbours=1,9", "sweep_metric=pk", f"output_dir={tmp_path}")[0]
        == 0
    )
    expected = [Run.open(tmp_path / str(number)).metrics["summary"]["pk"]["mean"] for number in range(2)]
    assert [job.return_value for job in returned] == expected
    assert expected[0] != expected[1]


def test_two_runs_at_once_share_a_new_cache_and_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["train", *QUICK, "model=linear", "tracking.enabled=true", f"cache_dir={tmp_path}/cache"]
    processes = {
        path: forked.start(path, forked.command, command) for path in (tmp_path / "first", tmp_path / "second")
    }
    for errors_path, process in processes.items():
        process.join()
        assert "MLflow" not in errors_path.read_text()
        assert process.exitcode == 0
    client = connect(f"sqlite:///{tmp_path}/outputs/mlflow.db")
    assert len(client.search_runs([client.get_experiment_by_name("doa_dl").experiment_id])) == 10


def on_a_small_disk(arguments):
    resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    forked.command(arguments)


def test_a_full_disk_gives_one_message_and_no_half_written_result(plain, tmp_path):
    overrides = [*SETTINGS, "report_traces=1", f"output_dir={tmp_path}"]
    status, errors = forked.run(on_a_small_disk, ["train", *overrides])
    assert status == 1
    assert errors.splitlines()[-1].endswith("report.html: cannot be written: File too large")
    assert "Traceback" not in errors
    assert not {"report.html", "metrics.json"} & {path.name for path in tmp_path.iterdir()}
    assert not list(tmp_path.rglob("*.partial"))
    assert_same_results(train([*overrides, "report_traces=0"]).path, plain)


@contextmanager
def mlflow_server(port, folder):
    connect(f"sqlite:///{folder}/server.db")
    command = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    command += ["--backend-store-uri", f"sqlite:///{folder}/server.db", "--artifacts-destination", str(folder)]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_MODEL_CATALOG_URI": ""}
    process = subprocess.Popen(command, env=environment, start_new_session=True)

    def stop():
        with suppress(ProcessLookupError):
            os.killpg(process.pid, 9)
        process.wait()

    def answers():
        with suppress(requests.ConnectionError):
            return requests.get(f"http://127.0.0.1:{port}/health").ok

    try:
        wait_until(answers)
        yield stop
    finally:
        stop()


def test_an_mlflow_server_that_goes_down_loses_nothing(plain, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    uri = f"http://127.0.0.1:{port}"
    overrides = [*SETTINGS, "tracking.enabled=true", f"tracking.uri={uri}", f"output_dir={tmp_path}/run"]
    overrides.append("tracking.register_as=kept")
    with mlflow_server(port, tmp_path) as stop, monkeypatch.context() as patch:
        run_fold = FoldJob.__call__
        patch.setattr(FoldJob, "__call__", lambda job: (job.fold.name == "fold02" and stop()) or run_fold(job))
        with pytest.warns(UserNotice, match="run the same command again"):
            assert_same_results(train(overrides).path, plain)
    with mlflow_server(port, tmp_path):
        train(overrides)
        client = connect(uri)
        runs = {
            run.info.run_name.split()[0]: run
            for run in client.search_runs([client.get_experiment_by_name("doa_dl").experiment_id])
        }
        assert [run.info.status for run in runs.values()] == ["FINISHED"] * 4
        assert {"report.html", "model"} <= {item.path for item in client.list_artifacts(runs["sdae_lstm"].info.run_id)}
        assert len(client.get_metric_history(runs["fold02"].info.run_id, "fine_tuning/loss")) == 6
        assert [version.name for version in client.search_model_versions()] == ["kept"]
