"""Pretraining alone, and a later run that starts from it. All of it is simulated."""

import json

import numpy as np
import pytest
import torch

from doa_dl.errors import UserError
from doa_dl.models import SdaeLstm
from doa_dl.recordings import simulate_patient
from doa_dl.runs import evaluate, export, load_model, train
from tests.helpers import BRIEF, one_message, write_table


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for number in range(2):
        write_table(
            folder / f"u{number}.csv", np.nan_to_num(simulate_patient(6, number, minutes=6).recording.eeg_uv).round(2)
        )
    return ["data=cohort", f"data.path={folder}"]


@pytest.fixture(scope="module")
def pretrained(archive, tmp_path_factory):
    tracked = ["tracking.enabled=true", f"tracking.uri={tmp_path_factory.mktemp('store')}/mlflow.db"]
    return train([*BRIEF, *archive, *tracked, "label=none", "trainer.max_epochs=8", "report_traces=2"])


def stages_of(run):
    epochs = json.loads((run.path / "folds/final/result.json").read_text())["epochs"]
    return list(dict.fromkeys(key.partition("/")[0] for epoch in epochs for key in epoch))


def test_the_autoencoders_learn_and_nothing_else_does(pretrained):
    losses = pretrained.metrics["pretraining_losses"]
    assert {stage: (len(own), own[-1] < own[0]) for stage, own in losses.items()} == {
        "autoencoder1": (4, True),
        "autoencoder2": (4, True),
    }
    assert ("summary" in pretrained.metrics, pretrained.metrics["cohort"]["patients"]) == (False, 2)
    assert not json.loads((pretrained.path / "run.json").read_text())["tracking_pending"]
    assert "has learnt no index yet" in (pretrained.path / "report.html").read_text()


@pytest.mark.parametrize("further", [[], ["stack=2"], ["experiment=sdae_lstm"]])
def test_a_later_run_starts_from_them_at_the_full_rate(pretrained, simulated, further):
    later = [*BRIEF, "label=bis", "cv=none", "trainer.max_epochs=6", f"init_from={pretrained.path}", *further]
    run = train(later, simulated)
    parent, model = SdaeLstm.load_from_checkpoint(pretrained.path), load_model(run.path).network
    assert (stages_of(run), run.metrics["name"], model.learning_rate) == (
        ["lstm", "fine_tuning"],
        "sdae_lstm",
        parent.learning_rate,
    )
    assert torch.equal(model.feature_mean, parent.feature_mean)
    assert torch.equal(model.autoencoders[0].decoder.weight, parent.autoencoders[0].decoder.weight)
    assert not torch.equal(model.head.weight, parent.head.weight)
    assert (model.label_mean > 20, len(model.card["recordings"])) == (True, 5)


def test_a_patient_whose_eeg_pretrained_is_flagged(simulated):
    first = train([*BRIEF, "label=none", "faults=broad"], {"someone": simulated["p1"]})
    later = train([*BRIEF, "label=bis", f"init_from={first.path}"], simulated)
    assert later.metrics["seen_in_training"] == ["p1"]


def test_it_gives_no_index(pretrained, tmp_path):
    for use in (load_model, evaluate, lambda path: export(path, tmp_path / "model.onnx")):
        with pytest.raises(UserError, match="before any index was learnt: train on from it with init_from"):
            use(pretrained.path)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("data.unlabelled=true", "label=none pretrains"),
        ("label=none experiment=lstm", "has none to run"),
        ("label=none model=linear", "has none to run"),
        ("label=none cv=lopo", "takes cv=none"),
        ("label=none states=alone", "set label=bis"),
        ("label=none +search.grid.model.masking=[0,0.1]", "no use for search.grid"),
        ("label=none model.select_best=3", "ranks by the label"),
    ],
)
def test_what_needs_a_label_is_refused(cli, archive, overrides, message):
    assert message in one_message(cli("train", *BRIEF, *archive, *overrides.split()))
