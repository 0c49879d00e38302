"""Whole runs against the labels beyond BIS and gas, on simulated patients."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lightning import Trainer
from sklearn.metrics import roc_auc_score

from doa_dl.callbacks import MakeLabels
from doa_dl.data import EegDataModule
from doa_dl.errors import UserError, UserNotice
from doa_dl.models import Lstm
from doa_dl.recordings import Track, simulate_patient
from doa_dl.runs import compare, evaluate, load_model, train
from tests.helpers import BRIEF, one_message

pytestmark = pytest.mark.painted

COHORT = ["data.patients=3", "data.minutes=24"]
QUICK = [*BRIEF, *COHORT, "model=linear"]


@pytest.fixture(scope="module")
def events_run():
    return train([*QUICK, "label=events", "label.margin_s=20", "report_traces=1"])


@pytest.fixture(scope="module")
def propofol():
    return {f"p{number}": simulate_patient(0, number, 14, agent="propofol").recording for number in range(3)}


def test_responsiveness_gets_its_own_scores_and_report(events_run):
    summary, points = events_run.metrics["summary"], events_run.predictions()
    by_patient = [
        roc_auc_score(*own.dropna(subset="index")[["reference", "index"]].T.values)
        for _, own in points.groupby("patient")
    ]
    assert summary["auroc"]["mean"] == pytest.approx(np.mean(by_patient))
    assert summary["auroc"]["mean"] > 0.9
    assert points["index"].dropna().between(0, 1).all()
    for key in ("sensitivity", "specificity", "brier", "calibration_error", "loss_delay_s"):
        assert summary[key]["low"] <= summary[key]["mean"] <= summary[key]["high"]
    assert abs(summary["loss_delay_s"]["mean"]) < 60
    assert "mae" not in summary
    page = (events_run.path / "report.html").read_text()
    assert all(text in page for text in ("Responsive or not", "BIS monitor", "Neither it nor the index is for dosing"))


def test_a_bis_model_and_bis_itself_are_ranked_against_responsiveness(events_run, cli, tmp_path):
    ranked = evaluate("pretrained", [*COHORT, "label=events", "label.margin_s=20", "report_traces=1"])
    assert (ranked.metrics["direction"], ranked.metrics["index"]["title"]) == ("same", "BIS")
    assert set(ranked.metrics["summary"]) == {"pk", "auroc", "rho", "coverage"}
    status, output, _ = cli("compare", events_run.path, ranked.path, "--out", tmp_path / "page.html")
    assert status == 0
    assert "p: AUROC against linear" in output
    assert "BIS monitor" in (tmp_path / "page.html").read_text()
    alone = compare([events_run.path])
    assert (list(alone.summaries), list(alone.monitors), alone.tests) == (["linear"], ["BIS monitor"], [])


def test_an_exported_probability_keeps_its_range_and_can_be_ranked_against_bis(events_run, cli, tmp_path):
    assert cli("export", events_run.path, "--out", tmp_path / "model.onnx")[0] == 0
    exported, recording = load_model(tmp_path / "model.onnx"), simulate_patient(3, minutes=8).recording
    assert exported.engine.card["label"]["range"] == [0, 1]
    expected = load_model(events_run.path).predict(recording)["index"]
    np.testing.assert_allclose(exported.predict(recording)["index"], expected, atol=2e-3)
    ranked = evaluate(events_run.path, [*COHORT, "label=bis", "report_traces=0"]).metrics
    assert ranked["summary"]["pk"]["mean"] > 0.6
    assert not {"confusion", "lead", "pooled", "monitors"} & set(ranked)


def test_a_network_that_learns_medians_is_given_the_squared_error_for_a_probability(simulated):
    data = EegDataModule.from_recordings(simulated, label="bis", overrides=["loader.steps_per_epoch=2"])
    data.use_label({"name": "effect_site"})
    model = Lstm.for_data(data, loss="l1")
    trainer = Trainer(max_epochs=1, callbacks=[MakeLabels("events")], logger=False, enable_checkpointing=False)
    with pytest.warns(UserNotice, match="cannot learn a probability"):
        trainer.fit(model, data)
    assert model.penalty(model.label_mean.new_tensor(-3)) == 9
    assert model.stored_settings["label"] == {"name": "events"}
    assert 0 < float(model.label_mean) < 1


def test_a_score_and_a_mix_of_gases_train(cli):
    scored = train([*QUICK, "label=score", "label.scale=rass"])
    assert scored.metrics["summary"]["pk"]["mean"] > 0.8
    assert scored.predictions()["index"].min() == -5
    mixed = train([*QUICK, "label=mac"]).metrics
    assert [fit["agent"] for fit in mixed["responses"].values()] == ["sevoflurane", "desflurane", "isoflurane"]
    assert mixed["summary"]["pk"]["mean"] > 0.7


def test_other_monitors_stand_beside_the_model_on_its_points(propofol):
    def with_psi(recording):
        bis = recording.tracks["bis"]
        return replace(recording, tracks=recording.tracks | {"PSI": Track(bis.time_s, 100 - bis.values)})

    recordings = {"p0": with_psi(propofol["p0"]), "p1": with_psi(propofol["p1"]), "p2": propofol["p2"]}
    settings = [*BRIEF, "model=linear", "label.agent=propofol"]
    run = train([*settings, "monitors=[bis,psi]"], recordings)
    recorded = pd.read_csv(run.path / "monitors.csv").query("monitor == 'BIS'")
    np.testing.assert_array_equal(recorded[["time_s", "reference"]], run.predictions()[["time_s", "reference"]])
    assert recorded.query("patient == 'p0' and time_s == 12")["index"].item() == propofol["p0"].tracks["bis"].values[1]
    comparison = compare([run.path])
    assert (
        comparison.monitors["BIS monitor"]["pk"]["mean"] > 0.8 > 0.2 > comparison.monitors["psi monitor"]["pk"]["mean"]
    )
    assert "psi monitor: is missing in 1 of the recordings, which its scores leave out." in comparison.cautions
    test = next(test for test in comparison.monitor_tests if (test["score"], test["second"]) == ("pk", "BIS monitor"))
    assert test["difference"] == pytest.approx(run.metrics["monitors"]["BIS"]["difference"])
    assert "mae" not in {test["score"] for test in comparison.monitor_tests}
    with pytest.raises(UserError, match="monitors has qcon, and no recording has it"):
        train([*settings, "monitors=[qcon]"], recordings)


def test_covariates_warn_and_stay_out_of_all_that_is_stored(propofol, tmp_path):
    heavy = {"age": 47.125, "sex": "female", "weight_kg": 113.625, "height_cm": 161.375}
    recordings = propofol | {
        "p0": replace(propofol["p0"], covariates=heavy),
        "p1": replace(propofol["p1"], covariates=heavy | {"height_cm": 1.61375}),
    }
    tracked = ["tracking.enabled=true", f"tracking.uri={tmp_path}/mlflow.db", f"output_dir={tmp_path}/run"]
    with pytest.warns(UserNotice, match="p0: at this patient's body mass index"):
        run = train([*BRIEF, *tracked, "model=linear", "label.agent=propofol", "data.skip_bad=true"], recordings)
    assert "height_cm must be" in run.metrics["cohort"]["skipped"][0]
    assert "1 recording was labelled with a doubt" in run.metrics["cautions"][-1]
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".csv")
    stored += json.dumps([(model := load_model(run.path)).card, model.settings]).encode()
    assert not [
        text for text in (b"47.125", b"113.625", b"61.375", b"61375,", b"female", b"body mass") if text in stored
    ]


def test_a_changed_covariate_stops_a_resumption(propofol, tmp_path):
    settings = [*BRIEF, "model=linear", "label.agent=propofol", "cv=none", f"output_dir={tmp_path}"]
    train(settings, propofol)
    state = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(state | {"finished": False}))
    older = replace(propofol["p0"], covariates=propofol["p0"].covariates | {"age": 79})
    with pytest.raises(UserError, match="other data"):
        train(settings, propofol | {"p0": older})


def test_a_direction_must_be_known_and_is_never_guessed(cli):
    column = ["label=column", "label.column=et_sevo", "data.patients=2", "data.minutes=8", "report_traces=0"]
    assert "direction=same, or direction=opposite" in one_message(cli("evaluate", "pretrained", *column))
    assert evaluate("pretrained", [*column, "direction=same"]).metrics["summary"]["pk"]["mean"] < 0.4
    assert evaluate("pretrained", [*column, "label.rises_with_depth=true"]).metrics["summary"]["pk"]["mean"] > 0.6
    assert "their direction is opposite" in one_message(cli("evaluate", "pretrained", "label=mac", "direction=same"))
    assert "has no use" in one_message(cli("evaluate", "pretrained", "direction=same"))
