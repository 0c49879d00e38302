import json
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from mlflow import MlflowClient

from doa_dl.errors import UserNotice
from doa_dl.models import SdaeLstm
from doa_dl.progress import SILENT
from doa_dl.recordings import Track, simulate_patient
from doa_dl.runs import load_model, train
from doa_dl.runs.checking import check
from doa_dl.settings.composition import compose
from doa_dl.settings.sections import Launcher
from doa_dl.training.jobs import FoldJob
from doa_dl.training.runner import Runner
from doa_dl.training.stack.module import Stack
from doa_dl.training.stack.recurrence import as_one_lstm, stacked_lstm
from tests.helpers import BRIEF

SETTINGS = [*BRIEF, "label=bis", "trainer.max_epochs=5"]
WITHOUT_NOISE = [*SETTINGS, "model.input_noise_sd=0"]


def weights(run, fold):
    return load_model(run.path / "folds" / fold / "model.ckpt").network.state_dict()


@pytest.mark.parametrize("lstm", [stacked_lstm, as_one_lstm])
@pytest.mark.parametrize(("size", "start"), [(1, 0), (30, 0), (1, 1)])
def test_values_and_gradients_are_those_of_torchs_own_lstm(lstm, size, start):
    torch.manual_seed(0)
    layers, x = (
        [torch.nn.LSTM(5, 7, batch_first=True) for _ in range(3)],
        (size * torch.randn(3, 4, 20, 5)).requires_grad_(),
    )
    own = [torch.stack(same) for same in zip(*(layer.parameters() for layer in layers), strict=True)]
    state = start * torch.randn(2, 3, 4, 7)
    ours, our_cell = lstm(x, *state, own[0], own[1], own[2] + own[3])
    alone = [layers[at](x[at], tuple(state[:, at, None])) for at in range(3)]
    theirs = torch.stack([outputs for outputs, _ in alone])
    torch.testing.assert_close(our_cell, torch.cat([cell for _, (_, cell) in alone]), atol=1e-4, rtol=0)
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
    def poison(stack):
        stack.weights[0].data[1] = torch.nan

    monkeypatch.setattr(Stack, "on_fit_start", poison)
    with pytest.warns(UserNotice, match="one by one"):
        run = train([*SETTINGS, "stack=4"], simulated)
    assert run.predictions().equals(train([*SETTINGS, "stack=null"], simulated).predictions())


def test_a_stack_fine_tunes_without_pretraining(simulated, quick_run):
    bis = simulated["p0"].tracks["bis"]
    cohort = simulated | {"p0": replace(simulated["p0"], tracks={"bis": Track(bis.time_s, bis.values * 0.9)})}
    run = train([*SETTINGS, f"init_from={quick_run.path}", "stack=4"], cohort)
    epochs = json.loads((run.path / "folds" / "final" / "result.json").read_text())["epochs"]
    assert [list(epoch) for epoch in epochs] == [["fine_tuning/loss", "fine_tuning/learning_rate"]] * 5


@pytest.mark.parametrize(
    "setting",
    [
        "model=linear",
        "cv.validation_share=0.3",
        "optimizer=sgd",
        "callbacks=model_checkpoint",
        "trainer.precision=bf16-mixed",
    ],
)
def test_what_a_stack_would_ignore_falls_back_and_says_why(setting):
    with pytest.warns(UserNotice, match=rf"since (linear is not|.* combined with (an )?{setting.partition('=')[0]})"):
        assert check(compose([*SETTINGS, "stack=4", setting])).stack is None
    with warnings.catch_warnings(action="error", category=UserNotice):
        assert check(compose([*SETTINGS, setting])).stack is None


def test_many_folds_are_stacked_by_default_and_the_number_of_jobs_changes_no_member(simulated, monkeypatch):
    sizes = []
    monkeypatch.setattr(Stack, "on_fit_start", lambda stack: sizes.append(len(stack.members)))
    whole, parts = (
        train([*SETTINGS, "cv.repeats=3", *more], simulated) for more in ([], ["jobs=2", "stack_threads=3"])
    )
    assert sizes == [10]
    assert whole.predictions().equals(parts.predictions())


@pytest.mark.filterwarnings("error:.*one by one")
def test_a_stack_runs_the_models_own_losses(simulated, monkeypatch):
    settings, losses = [*WITHOUT_NOISE, "model.masking=0", "cv=kfold", "cv.folds=2"], SdaeLstm.stage_loss
    plain = train([*settings, "stack=3"], simulated)
    monkeypatch.setattr(SdaeLstm, "stage_loss", lambda model, batch: losses(model, batch) + model.head.bias.sum())
    apart, stacked = (train([*settings, f"stack={size}"], simulated) for size in ("null", 3))
    torch.testing.assert_close(weights(stacked, "fold02"), weights(apart, "fold02"), atol=2e-3, rtol=0)
    assert weights(stacked, "fold02")["head.bias"] < weights(plain, "fold02")["head.bias"] - 0.1


def test_a_stack_that_is_killed_while_its_members_are_saved_resumes_to_the_same_end(simulated, tmp_path, monkeypatch):
    def save_two(job, *arguments):
        if job.fold.name == "fold03":
            raise KeyboardInterrupt
        save(job, *arguments)

    settings, save = [*SETTINGS, "stack=4"], FoldJob.test_and_save
    whole = train(settings, simulated)
    with monkeypatch.context() as patch:
        patch.setattr(FoldJob, "test_and_save", save_two)
        with pytest.raises(KeyboardInterrupt):
            train([*settings, f"output_dir={tmp_path}"], simulated)
    resumed = train([*settings, "jobs=2", f"output_dir={tmp_path}"], simulated)  # which would cut two stacks
    assert resumed.predictions().equals(whole.predictions())


@pytest.mark.parametrize(
    ("stack", "gpus", "sizes"), [("auto", "", [17]), ("auto", "0123", [5, 4, 4, 4]), (9, "", [5, 4, 4, 4])]
)
def test_stacks_leave_no_gpu_idle_that_jobs_asks_for(tmp_path, stack, gpus, sizes):
    runner = Runner(Launcher("local"), stack, SimpleNamespace(count=4, gpus=gpus, run=None), tmp_path, SILENT)
    assert [len(places) for places in runner._cut([SimpleNamespace(fit=None)] * 17)] == sizes


OWN = """
import torch
from torch import nn
from doa_dl.models import GradientModel

class Own(GradientModel):
    name = "own"
    def __init__(self, kind="plain", **shared):
        super().__init__(**shared)
        self.kind, self.offset, self.gain = kind, 0.0, nn.Parameter(torch.tensor(1.0))
        self.layer, self.norm = nn.Linear(self.input_size, 1), nn.BatchNorm1d(1)
    def prepare(self, data):
        super().prepare(data)
        self.offset = float(self.feature_mean.sum() % 1) * (self.kind == "keeps_a_number")
    def estimate(self, scaled, state):
        index = self.gain * self.norm(self.layer(scaled).mT).mT + self.offset
        return index * (float(index.detach().std()) > -1 if self.kind == "reads_a_value" else 1), state
"""


@pytest.mark.parametrize(
    ("kind", "reason"),
    [("plain", None), ("keeps_a_number", "no parameter and no buffer"), ("reads_a_value", "cannot map")],
)
def test_a_users_model_is_stacked_to_the_same_fits_or_falls_back_and_says_why(simulated, tmp_path, kind, reason):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "own.yaml").write_text(f"name: own\nkind: {kind}\n")
    settings = [*SETTINGS, f"plugins=[{tmp_path}/own.py]", "model=own"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        apart, stacked = (train([*settings, f"stack={size}"], simulated, tmp_path) for size in ("null", 4))
    assert [reason in str(one.message) for one in caught if "one by one" in str(one.message)] == [True] * bool(reason)
    for fold in ("fold02", "final"):
        ours, theirs = (
            {key: value for key, value in weights(run, fold).items() if key != "layer.bias"} for run in (stacked, apart)
        )
        torch.testing.assert_close(ours, theirs, atol=2e-2, rtol=0)  # before a norm, a bias drifts with the rounding


@pytest.mark.filterwarnings("error:.*one by one")
def test_doa_net_is_stacked_with_its_own_optimiser_and_calibration(simulated):
    settings = [*SETTINGS, "experiment=doa_net", "model.hidden_size=32", "loader.crop_s=60", "cv=kfold", "cv.folds=2"]
    quiet = ["faults=none", "model.input_noise_sd=0", "model.gain_db=0"]
    apart, stacked = (train([*settings, *quiet, f"stack={size}"], simulated) for size in ("null", 3))
    for fold in ("fold02", "final"):
        torch.testing.assert_close(weights(stacked, fold), weights(apart, fold), atol=2e-2, rtol=0.05)
    assert (
        train([*settings, "stack=3", "trainer.max_epochs=1"], simulated)
        .predictions()["suppression_ratio"]
        .notna()
        .any()
    )


@pytest.mark.filterwarnings("error:.*one by one")
@pytest.mark.parametrize("extra", ["states=beside", "faults=broad"])
def test_a_stack_learns_from_states_and_faults_too(simulated, extra):
    settings = [*SETTINGS, "model=mlp", "cv=kfold", "cv.folds=2", "stack=3"]
    plain, other = (train([*settings, *more], simulated).predictions()["index"] for more in ([], [extra]))
    assert 1e-3 < (other - plain).abs().mean() < 15
