import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from mlflow import MlflowClient

from doa_dl.errors import UserError, UserNotice
from doa_dl.recordings import Track, simulate_patient
from doa_dl.runs import load_model, train
from doa_dl.runs.stack import fitting as fit
from doa_dl.runs.stack.model import Stack
from doa_dl.runs.stack.recurrence import as_one_lstm, stacked_lstm
from tests.helpers import BRIEF

pytestmark = pytest.mark.usefixtures("unpainted_reports")

SETTINGS = [*BRIEF, "label=bis", "trainer.max_epochs=5"]
WITHOUT_NOISE = [*SETTINGS, "model.input_noise_sd=0"]


def weights(run, fold):
    return load_model(run.path / "folds" / fold / "model.ckpt").network.state_dict()


@pytest.mark.parametrize("lstm", [stacked_lstm, as_one_lstm])
@pytest.mark.parametrize("size", [1, 30])
def test_values_and_gradients_are_those_of_torchs_own_lstm(lstm, size):
    torch.manual_seed(0)
    layers, x = (
        [torch.nn.LSTM(5, 7, batch_first=True) for _ in range(3)],
        (size * torch.randn(3, 4, 20, 5)).requires_grad_(),
    )
    own = [torch.stack(same) for same in zip(*(layer.parameters() for layer in layers), strict=True)]
    ours, theirs = lstm(x, own[0], own[1], own[2] + own[3]), torch.stack([layers[at](x[at])[0] for at in range(3)])
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=0)
    slope, wanted = torch.randn_like(ours), [x, *(weight for layer in layers for weight in layer.parameters())]
    gradients = (torch.autograd.grad(outputs, wanted, slope) for outputs in (ours, theirs))
    torch.testing.assert_close(*gradients, atol=2e-4 * size, rtol=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        "model.masking=0 data.unlabelled=true cv.labelled_patients=1",
        "model.masking=0 trainer.max_epochs=2 trainer.gradient_clip_val=0.05 loader.crop_s=600",
        "experiment=lstm model.inputs=[alpha_ratio,sample_entropy] model.loss=l1",
    ],
)
def test_without_noise_each_member_is_the_fit_that_it_would_be_by_itself(simulated, method):
    short = simulated | {"p3": simulate_patient(0, 3, minutes=5).recording}
    apart, stacked = (train([*WITHOUT_NOISE, *method.split(), f"stack={size}"], short) for size in ("null", 3))
    for fold in ("fold01", "fold04", "final"):
        torch.testing.assert_close(weights(stacked, fold), weights(apart, fold), atol=2e-3, rtol=0)
        curves = (
            json.loads((run.path / "folds" / fold / "result.json").read_text())["epochs"] for run in (apart, stacked)
        )
        for alone, together in zip(*curves, strict=True):
            assert together == pytest.approx(alone, rel=1e-3)
    np.testing.assert_allclose(stacked.predictions()["index"], apart.predictions()["index"], atol=0.1)


def test_changing_a_members_test_patient_changes_nothing_in_that_member(simulated):
    other = simulate_patient(9, 9, minutes=6).recording
    first, second = (train([*SETTINGS, "stack=4"], simulated | change) for change in ({}, {"p1": other}))
    assert first.metrics["folds"][1]["test"] == ["p1"]
    torch.testing.assert_close(weights(first, "fold02"), weights(second, "fold02"), atol=0, rtol=0)
    assert not torch.equal(weights(first, "fold01")["head.weight"], weights(second, "fold01")["head.weight"])


def test_an_interrupted_stack_resumes_to_the_same_end_and_mlflow_has_each_curve(simulated, tmp_path, monkeypatch):
    steps, original = [], Stack.training_step

    def interrupted(stack, *arguments):
        steps.append(stack.stage.name)
        if len(steps) == 12:
            raise KeyboardInterrupt
        return original(stack, *arguments)

    whole = train([*SETTINGS, "stack=4"], simulated)
    monkeypatch.setattr(Stack, "training_step", interrupted)
    settings = [*SETTINGS, "stack=4", "snapshot_s=0", "tracking.enabled=true", f"tracking.uri={tmp_path}/mlflow.db"]
    with pytest.raises(KeyboardInterrupt):
        train([*settings, f"output_dir={tmp_path}/run"], simulated)
    resumed = train([*settings, f"output_dir={tmp_path}/run"], simulated)
    assert len(steps) == 12 + 32
    assert resumed.predictions().equals(whole.predictions())
    assert not list(resumed.path.glob("folds/*/stack*"))
    assert len(list(resumed.path.glob("tensorboard/*"))) == 4
    client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    children = client.search_runs([client.get_experiment_by_name("doa_dl").experiment_id], "params.test = 'p1'")
    assert [len(client.get_metric_history(child.info.run_id, "fine_tuning/loss")) for child in children] == [3]


def test_a_member_that_diverges_leaves_the_others_to_be_fitted_by_themselves(simulated, monkeypatch):
    def poisoned(*arguments):
        stack = original(*arguments)
        stack.weights[0].data[1] = torch.nan
        return stack

    original = fit.make_stack
    monkeypatch.setattr(fit, "make_stack", poisoned)
    with pytest.warns(UserNotice, match="one by one"):
        run = train([*SETTINGS, "stack=4"], simulated)
    assert run.predictions().equals(train(SETTINGS, simulated).predictions())


def test_a_stack_fine_tunes_without_pretraining(simulated, quick_run):
    bis = simulated["p0"].tracks["bis"]
    cohort = simulated | {"p0": replace(simulated["p0"], tracks={"bis": Track(bis.time_s, bis.values * 0.9)})}
    run = train([*SETTINGS, f"init_from={quick_run.path}", "stack=4"], cohort)
    epochs = json.loads((run.path / "folds" / "final" / "result.json").read_text())["epochs"]
    assert [list(epoch) for epoch in epochs] == [["fine_tuning/loss"]] * 5


@pytest.mark.parametrize(
    "setting",
    [
        "model=mlp",
        "cv.validation_share=0.3",
        "optimizer=sgd",
        "callbacks=model_checkpoint",
        "trainer.precision=bf16-mixed",
    ],
)
def test_what_a_stack_would_ignore_is_refused(setting):
    with pytest.raises(UserError, match=rf"not for mlp|combined with (an )?{setting.partition('=')[0]}"):
        train([*SETTINGS, "stack=4", setting])
