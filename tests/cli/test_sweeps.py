"""Sweeps, with Hydra's real Optuna sweeper."""

import pytest
import yaml

from doa_dl.runs.finished import Run
from tests.helpers import QUICK, one_message

OPTUNA = ["hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_jobs=1"]
SWEEP = ["train", "-m", *QUICK, "model=knn", "model.neighbours=choice(5,300)", *OPTUNA]


@pytest.mark.parametrize(
    ("metric", "best", "stated"), [("pk", max, []), ("mae", min, []), ("r", max, ["hydra.sweeper.direction=maximize"])]
)
def test_the_best_model_wins_and_the_result_is_in_output_dir(cli, tmp_path, monkeypatch, metric, best, stated):
    monkeypatch.chdir(tmp_path)
    command = [*SWEEP, f"sweep_metric={metric}", *stated, "output_dir=my sweep"]
    status, output, _ = cli(*command)
    scores = [Run.open(f"my sweep/{number}").metrics["summary"][metric]["mean"] for number in range(2)]
    result = yaml.safe_load((tmp_path / "my sweep/optimization_results.yaml").read_text())
    assert (status, result["best_params"], result["best_value"]) == (0, {"model.neighbours": 5}, best(scores))
    assert scores[0] != scores[1]
    assert "with model.neighbours=5" in output
    assert [path.name for path in tmp_path.iterdir()] == ["my sweep"]
    assert "already holds a finished sweep" in one_message(cli(*command))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("sweep_metric=pk hydra.sweeper.direction=minimize", "set it to maximize"),
        ("hydra.sweeper.direction=maximize", "set it to minimize"),
        ("sweep_metric=pk,mae", "cannot vary"),
        ("sweep_metric=accuracy", "sweep_metric is accuracy, and this run is scored by"),
        ("cv=none", "needs scores"),
    ],
)
def test_a_sweep_that_cannot_find_the_best_is_refused_before_any_run(cli, tmp_path, overrides, message):
    assert message in one_message(cli(*SWEEP, *overrides.split(), f"output_dir={tmp_path}"))
    assert not list(tmp_path.rglob("run.json"))


def test_a_direction_in_a_config_file_is_checked_too(cli, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/tuned.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /hydra/sweeper: optuna\nsweep_metric: pk\n"
        "hydra:\n  mode: MULTIRUN\n  sweeper:\n    direction: minimize\n    params:\n      seed: 0,1\n"
    )
    assert "set it to maximize" in one_message(cli("train", "--config-dir", tmp_path, "experiment=tuned"))


def test_a_storage_that_optuna_cannot_keep_is_refused_with_its_cause(cli, tmp_path):
    storage = f"hydra.sweeper.storage=sqlite:///{tmp_path}/study.db"
    assert "cannot keep a database with SQLAlchemy" in one_message(cli(*SWEEP, storage, f"output_dir={tmp_path}"))
    assert not (tmp_path / "study.db").exists()
