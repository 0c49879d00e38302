"""`init_from`, and the label that a trained model may be scored against."""

import json

import numpy as np
import pytest
import torch

from doa_dl.errors import UserError
from doa_dl.runs import evaluate, load_model, train
from doa_dl.runs.fine_tuning import with_method_of_parent
from doa_dl.settings.composition import compose
from tests.devices import anaesthetic_noise, read, suppression_noise
from tests.helpers import BRIEF, EXAMPLES, QUICK, STORED, one_message

ALONE = [*QUICK, "cv=none", "label=bis"]


def stages_of(path):
    epochs = json.loads((path / "folds/final/result.json").read_text())["epochs"]
    return {key.partition("/")[0] for epoch in epochs for key in epoch}


def test_null_changes_nothing_and_pretrained_is_the_experiment_fine_tune():
    assert compose(with_method_of_parent(["init_from=null"])) == compose([])
    inherited, listed = (
        compose(with_method_of_parent(["init_from=pretrained"])).record,
        compose(["experiment=fine_tune"]).record,
    )
    assert inherited["preprocess"].pop("amplifier") == "ntuh"
    assert listed["preprocess"].pop("amplifier") is None
    assert inherited == listed


@pytest.mark.parametrize("experiment", [[], ["experiment=fine_tune"], ["experiment=sdae_lstm"]])
def test_sdae_lstm_is_fine_tuned_from_its_weights_without_pretraining(cli, quick_run, tmp_path, experiment):
    command = ["train", *ALONE, *experiment, f"init_from={quick_run.path}", "model.learning_rate=1e-7"]
    assert cli(*command, f"output_dir={tmp_path}")[0] == 0
    assert stages_of(tmp_path) == {"fine_tuning"}
    parent, tuned = (load_model(path).network.state_dict() for path in (quick_run.path, tmp_path))
    torch.testing.assert_close(tuned, parent, rtol=0, atol=1e-4)
    assert not torch.equal(tuned["head.weight"], parent["head.weight"])


@pytest.mark.parametrize(
    "method",
    [
        "experiment=mlp_ann model.hidden_sizes=[3] features.step_s=20",
        "experiment=waveform_net model.bands=8",
        "model=tiny model.width=3 +features.extractors.line_length={}",
    ],
)
def test_the_method_comes_from_the_checkpoint(simulated, method):
    shared = [*BRIEF, "cv=none", "label=bis", f"plugins=[{EXAMPLES}/my_lab.py]"]
    parent = load_model(path := train([*shared, *method.split()], simulated, EXAMPLES / "conf").path)
    tuned = load_model(train([*shared, f"init_from={path}"], simulated).path)
    assert tuned.settings["model"].pop("learning_rate") == pytest.approx(
        parent.settings["model"].pop("learning_rate") / 3, 1e-4
    )
    assert (tuned.settings, tuned.card["recipe"]) == (parent.settings, parent.card["recipe"])


@pytest.mark.parametrize("name", ["sdae_lstm", "doa_net"])
def test_a_checkpoint_of_the_first_release_is_fine_tuned(simulated, name):
    tuned = load_model(train([*ALONE, f"init_from={STORED}/v1/{name}.ckpt", "augment.copies=0"], simulated).path)
    assert tuned.settings["features"] == load_model(STORED / "v1" / f"{name}.ckpt").settings["features"]


@pytest.mark.parametrize(
    ("name", "message"), [("svr.ckpt", "only networks can be fine-tuned"), ("spectral_entropy.onnx", "is exported")]
)
def test_what_cannot_be_fine_tuned_says_so(cli, name, message):
    assert f"{name}: {message}" in one_message(cli("train", *ALONE, f"init_from={STORED}/v1/{name}"))


def test_a_model_is_scored_against_its_own_agent_alone(simulated):
    path = train([*QUICK, "cv=none", "model=linear"], simulated).path
    cohort = ["data.patients=1", "data.minutes=14", "report_traces=0"]
    for agent in ("desflurane", "isoflurane"):
        with pytest.raises(UserError, match=f"gives effect-site sevoflurane, so it cannot be scored against .*{agent}"):
            evaluate(path, [*cohort, f"label.agent={agent}", "label.column=gas"])
    with pytest.raises(UserError, match=r"label\.column=et_des is desflurane"):
        evaluate(path, [*cohort, "label.column=et_des"])
    assert evaluate(path, [*cohort, "label.ke0_per_min=0.3"]).metrics["summary"]["pk"]["mean"] > 0.8


def test_it_says_what_it_gained_and_mixing_keeps_the_start(quick_run, simulated):
    start = evaluate(quick_run.path, ["tracking.enabled=false", "report_traces=0"], simulated).metrics["summary"]["mae"]
    reckless = [*BRIEF, "label=bis", f"init_from={quick_run.path}", "model.learning_rate=30"]
    spoilt, kept = (train([*reckless, f"init_share={share}"], simulated) for share in (0, 1))
    assert spoilt.metrics["before_fine_tuning"]["mae"] == pytest.approx(start)
    assert spoilt.metrics["cautions"][0].startswith("Fine-tuning did harm")
    assert "before fine-tuning" in (spoilt.path / "report.html").read_text().partition('class="answer"')[2][:300]
    assert kept.metrics["summary"]["mae"]["mean"] == pytest.approx(start["mean"], abs=1e-3)


def test_the_tuned_shipped_model_still_sees_suppression_and_waking(real_case):
    run = train([*BRIEF, "label=bis", "cv=none", "init_from=pretrained", "loader.steps_per_epoch=2"], {"p": real_case})
    model = load_model(run.path)
    assert run.metrics["folds"][0]["findings"]["init_share"] > 0.9
    suppressed = read(model, np.r_[anaesthetic_noise(120), suppression_noise(200, 128)], 128, "bis")
    assert suppressed["index"].loc[200:].max() < 25
    assert read(model, real_case.eeg_uv[: 128 * 60], real_case.sfreq, "ntuh")["index"].median() > 80
