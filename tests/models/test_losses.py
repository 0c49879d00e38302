"""Losses and outputs of one's own."""

import re

import numpy as np
import pytest
import torch
from lightning import Trainer
from scipy import special

from doa_dl.data import Batch, EegDataModule
from doa_dl.errors import UserError, UserNotice
from doa_dl.models import Lstm
from doa_dl.monitor import Monitor
from doa_dl.runs import export, load_model, train
from doa_dl.runs.fine_tuning import with_method_of_parent
from doa_dl.settings.composition import compose
from tests.helpers import BRIEF, ROOT

TARGET = torch.tensor([[30.0, 60.4, 60.5, 90.0, 0.0]])
ERRORS = np.array([1.0, -12.0, 3.0, -20.0]) / 10
ONCE = [*BRIEF, "label=bis", "cv=none"]


def loss_of(**settings):
    model = Lstm(columns=["a"], is_bis=True, **settings)
    model.label_mean += 50
    model.label_sd *= 10
    batch = Batch(torch.zeros(1, 5, 1), TARGET, TARGET > 0, TARGET > 0, torch.tensor([0]))
    return float(model.index_loss(TARGET + 10 * torch.tensor([*ERRORS, 99.0]).float(), batch))


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        ("huber", special.huber(0.5, ERRORS) / 0.5),
        ({"_target_": "torch.nn.HuberLoss", "delta": 0.3}, special.huber(0.3, ERRORS)),
        ({"_target_": "torch.nn.functional.mse_loss"}, ERRORS**2),
    ],
)
def test_a_loss_counts_the_labelled_rows_by_their_state(loss, expected):
    assert loss_of(loss=loss) == pytest.approx(expected.mean(), rel=1e-5)
    weighted = loss_of(loss=loss, state_weights={"light": 2, "awake": 5})
    assert weighted == pytest.approx(np.average(expected, weights=[1, 1, 2, 5]), rel=1e-5)


def test_a_loss_may_give_its_mean_unless_the_states_are_weighted():
    loss = {"_target_": "torch.nn.L1Loss", "reduction": "mean"}
    assert loss_of(loss=loss) == pytest.approx(np.abs(ERRORS).mean(), rel=1e-5)
    with pytest.raises(UserError, match="one for each value"):
        loss_of(loss=loss, state_weights={"awake": 2})


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.loss=hubert", "must be one of"),
        ("model.loss._target_=torch.nn.Hubert", "cannot be imported"),
        ("model.state_weights.asleep=2", "some of deep, general, light, awake"),
    ],
)
def test_a_wrong_loss_is_refused_before_any_fit(setting, message):
    with pytest.raises(UserError, match=message):
        train([*ONCE, "experiment=lstm", setting])


def test_a_checkpoint_never_imports_its_loss(simulated):
    run = train([*ONCE, "experiment=lstm", "model.loss._target_=torch.nn.HuberLoss"], simulated)
    with pytest.warns(UserNotice, match="give model.loss again"):
        assert "loss" not in compose(with_method_of_parent([f"init_from={run.path}"])).method.model
    data = EegDataModule.from_recordings(simulated, label="bis", overrides=["experiment=lstm"])
    with pytest.raises(UserError, match="must be given again"):
        Trainer(max_steps=1, logger=False, enable_checkpointing=False).fit(Lstm.load_from_checkpoint(run.path), data)


def test_the_guides_model_pretrains_and_its_own_output_reaches_the_exported_file(simulated, tmp_path):
    guide = (ROOT / "docs/guides/own_model.md").read_text()
    (tmp_path / "restoring.py").write_text(re.search(r"```python\n(import torch\n.*?)```", guide, re.DOTALL)[1])
    (tmp_path / "model").mkdir()
    (tmp_path / "model/restoring.yaml").write_text("name: restoring\n")
    own = [f"plugins=[{tmp_path}/restoring.py]", "model=restoring", "model.state_weights.awake=3"]
    run = train([*ONCE, *own], simulated, tmp_path)
    model, recording = load_model(run.path), simulated["p0"]
    table = model.predict(recording)

    network, shown = model.network, table["status"] == "ok"
    scaled = network.scale(torch.from_numpy(model.pipeline.extract(recording).values[shown]))
    with torch.no_grad():
        novelty = (network.decoder(network.encoder(scaled)) - scaled).square().mean(-1)
    np.testing.assert_allclose(table["novelty"][shown], novelty, atol=1e-3)
    export(run.path, tmp_path / "model.onnx")
    readings = Monitor(tmp_path / "model.onnx", 128).push(recording.eeg_uv[: 128 * 60])
    np.testing.assert_allclose(
        [one.further["novelty"] for one in readings], table["novelty"][: len(readings)], atol=0.01
    )
