"""A search that never sees the test patients. All of it is simulated."""

import json
from dataclasses import replace

import pytest

from doa_dl.errors import UserError
from doa_dl.mlflow_store import connect
from doa_dl.recordings import simulate_patient
from doa_dl.runs import load_model, train
from doa_dl.settings.composition import compose
from doa_dl.training.jobs import FoldJob
from tests.helpers import BRIEF

SETTINGS = [*BRIEF, "label=bis", "cv=kfold", "cv.folds=2", "search.folds=2", "logger=none"]
NEIGHBOURS = [*SETTINGS, "model=knn", "+search.grid.model.neighbours=[150,1,9]"]
RATES = [*SETTINGS, "experiment=lstm", "+search.grid.model.learning_rate=[1e-7,0.03]"]


@pytest.fixture(scope="module")
def patients():
    return {f"p{number}": simulate_patient(1, number, minutes=14).recording for number in range(4)}


@pytest.fixture(scope="module")
def searched(patients, tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    return train(
        [*NEIGHBOURS, "tracking.enabled=true", f"tracking.uri={folder}/mlflow.db", f"output_dir={folder}/run"], patients
    )


def test_each_fold_chooses_as_plain_runs_on_its_training_patients_would(searched, patients):
    assert [choice["test"] for choice in searched.metrics["search"]] == [
        fold["test"] for fold in searched.metrics["folds"][:-1]
    ]
    choice = searched.metrics["search"][0]
    assert sorted(choice["test"] + choice["judged_on"]) == list(patients)
    plain = [*BRIEF, "label=bis", "model=knn"]
    own = {name: patients[name] for name in choice["judged_on"]}
    errors = {
        count: train([*plain, f"model.neighbours={count}"], own).metrics["summary"]["mae"]["mean"]
        for count in (150, 1, 9)
    }
    assert choice["scores"] == pytest.approx(list(errors.values()))
    best = min(errors, key=errors.get)
    assert choice["chosen"] == {"model.neighbours": best}
    fixed = train([*plain, "cv=kfold", "cv.folds=2", f"model.neighbours={best}"], patients)
    for name in choice["test"]:
        assert searched.metrics["patients"][name]["mae"] == fixed.metrics["patients"][name]["mae"]


def test_the_choice_is_in_the_final_model_the_report_and_mlflow(searched):
    final = searched.metrics["search_grid"]["final"]
    assert (final["test"], len(final["judged_on"])) == ([], 4)
    assert load_model(searched.path).settings["model"]["neighbours"] == final["chosen"]["model.neighbours"]
    assert "What the search chose" in (searched.path / "report.html").read_text()
    client = connect(f"sqlite:///{searched.path.parent}/mlflow.db")
    runs = {
        run.info.run_name: run for run in client.search_runs([client.get_experiment_by_name("doa_dl").experiment_id])
    }
    assert runs["fold01"].data.params["model.neighbours"] == str(
        searched.metrics["search"][0]["chosen"]["model.neighbours"]
    )


def test_nothing_of_a_test_patient_reaches_its_folds_search(patients):
    def searched_with(seed):
        other = simulate_patient(seed, minutes=14).recording
        settings = [*SETTINGS, "data.unlabelled=true", "+search.grid.model.masking=[0,0.5]", "stack=4"]
        return train(
            settings, patients | {"p0": [other, replace(simulate_patient(seed, 1, minutes=5).recording, tracks={})]}
        )

    first, second = (
        {"p0" in choice["test"]: choice for choice in searched_with(seed).metrics["search"]} for seed in (8, 9)
    )
    assert first[True] == second[True]
    assert first[False]["scores"] != second[False]["scores"]


def test_it_follows_the_direction_of_its_metric_and_a_point_that_diverges_loses(patients):
    run = train([*RATES[:-1], "+search.grid.model.learning_rate=[1e30,1e-7,0.03]", "sweep_metric=r"], patients)
    assert run.metrics["search_grid"]["metric"] == "r"
    for choice in json.loads((run.path / "metrics.json").read_text())["search"]:
        diverged, idle, trained = choice["scores"]
        assert (diverged, trained > idle, choice["chosen"]) == (None, True, {"model.learning_rate": 0.03})


def test_it_resumes_and_runs_in_parallel_to_the_same_end(patients, tmp_path, monkeypatch):
    apart = [*RATES, "stack=null"]
    plain, calls, fit = train(apart, patients), [], FoldJob._run

    def dying(job):
        calls.append(job.fold.name)
        assert len(calls) != 5, "out of memory"
        fit(job)

    monkeypatch.setattr(FoldJob, "_run", dying)
    with pytest.raises(UserError, match=r"1 fits failed[\s\S]*point1/final-inner1"):
        train([*apart, f"output_dir={tmp_path}"], patients)
    resumed = train([*apart, f"output_dir={tmp_path}"], patients)
    assert calls[12:] == ["final-inner1", "fold01", "fold02", "final"]
    for other in (resumed, train([*apart, "jobs=2"], patients)):
        assert (other.path / "metrics.json").read_text() == (plain.path / "metrics.json").read_text()


def test_features_are_searched_with_the_settings_that_follow_them(patients):
    variants = compose(["experiment=waveform_net", "+search.grid.features.window_s=[2,4]"]).variants
    assert variants[1].groups["features"]["extractors"]["waveform"]["window_s"] == 4
    run = train([*SETTINGS, "model=linear", "+search.grid.features.window_s=[2,10]"], patients)
    for choice in run.metrics["search"]:
        assert (
            load_model(run.path / "folds" / choice["fold"]).pipeline.window_s == choice["chosen"]["features.window_s"]
        )
        assert len(set(choice["scores"])) == 2


def test_a_choice_that_sees_the_future_is_flagged(patients):
    smoothers = "[{name:mean,rows:60},{name:offline_wavelet_threshold}]"
    run = train([*SETTINGS, "model=linear", f"+search.grid.features.smoothing={smoothers}"], patients)
    assert run.metrics["search_grid"]["final"]["chosen"] == {
        "features.smoothing": {"name": "offline_wavelet_threshold"}
    }
    assert "seen the future" in " ".join(run.metrics["cautions"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("+search.grid.model.lerning_rate=[1,2]", "did you mean learning_rate"),
        ("+search.grid.model.learning_rate=[0.1,-1]", "at model.learning_rate=-1: model.learning_rate must be above 0"),
        ("+search.grid.model.learning_rate=0.1", "must list values"),
        ("+search.grid.model=[lstm,mlp]", "is a whole group"),
        ("+search.grid.label.ahead_s=[0,5]", "cannot change label.ahead_s"),
        ("+search.grid.seed=[0,5]", "cannot change seed"),
        ("+search.grid.patince=[1,5]", "did you mean patience"),
        ("+search.grid.model.masking=[0,0.1] model.masking=0.3", "takes the place of model.masking"),
        ("+search.grid.model.learning_rate=[1,2] optimizer.lr=3", "takes the place of model.learning_rate"),
        ("+search.grid.model.masking=[0,0.1] search.metric=auroc", "search.metric is auroc"),
        ("+search.grid.model.masking=[0,0.1] cv=leaky_epochs", "splits by patient"),
        ("+search.grid.model.masking=[0,0.1] data.patients=2 data.minutes=3", "needs two training patients"),
        (f"+search.grid.model.hidden_size=[{','.join(map(str, range(1, 300)))}]", "over the limit of 256"),
        ("search.folds=4", "only with a search.grid"),
    ],
    ids=lambda text: text[:60],
)
def test_a_wrong_grid_is_refused_before_any_fit(overrides, message, monkeypatch):
    monkeypatch.delattr(FoldJob, "_run")
    with pytest.raises(UserError, match=message):
        train([*BRIEF, *overrides.split()])
