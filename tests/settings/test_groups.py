"""Callbacks, loggers, optimisers and schedulers by `_target_`, and keys that nothing reads."""

import json
import math

import hydra
import pandas as pd
import pytest
import torch
from lightning import Callback

from doa_dl.errors import UserNotice
from doa_dl.runs import load_model, train
from doa_dl.settings.composition import CONFIG_DIR, compose
from tests.helpers import BRIEF, QUICK, one_message


class Watch(Callback):
    steps = None  # set by the fixture

    def on_train_batch_start(self, trainer, model, *_):
        (optimizer,) = trainer.optimizers
        Watch.steps.append(
            (type(optimizer), {key: value for key, value in optimizer.param_groups[0].items() if key != "params"})
        )


@pytest.fixture
def watched(simulated, monkeypatch):
    """Fit an LSTM for 24 steps, and return the optimiser's class and settings at each."""

    def run(*overrides):
        monkeypatch.setattr(Watch, "steps", [])
        train(
            [*BRIEF, "experiment=lstm", "cv=none", f"+callbacks.watch._target_={__name__}.Watch", *overrides], simulated
        )
        return [kind for kind, _ in Watch.steps], pd.DataFrame([group for _, group in Watch.steps])

    return run


@pytest.mark.parametrize("plus", ["", "+"])
def test_the_optimizer_is_the_target_with_the_rate_of_the_model(watched, plus):
    settings = [
        "optimizer._target_=torch.optim.RMSprop",
        "optimizer.alpha=0.8",
        "optimizer._partial_=true",
        "scheduler=none",
    ]
    kinds, groups = watched(
        *(plus + setting for setting in settings), "model.learning_rate=0.002", "model.weight_decay=0.03"
    )
    assert kinds == [torch.optim.RMSprop] * 24
    assert groups[["lr", "alpha", "weight_decay"]].drop_duplicates().to_numpy().tolist() == [[0.002, 0.8, 0.03]]


@pytest.mark.parametrize(
    ("overrides", "rate_at"),
    [
        (["scheduler=cosine"], lambda step: (1 + math.cos(math.pi * step / 24)) / 2),
        (
            ["scheduler._target_=torch.optim.lr_scheduler.StepLR", "scheduler.step_size=1", "scheduler.gamma=0.5"],
            lambda step: 0.5 ** (step // 8),
        ),
        (["scheduler=plateau", "scheduler.mode=max", "scheduler.patience=0"], lambda step: 0.3 ** (step // 16)),
    ],
)
def test_the_schedule_follows_its_closed_form(watched, overrides, rate_at):
    _, groups = watched("optimizer.lr=0.004", *overrides)
    assert groups["lr"].tolist() == pytest.approx([0.004 * rate_at(step) for step in range(24)])


def test_configs_of_the_template_work_and_each_fit_writes_into_its_own_folder(simulated, tmp_path):
    files = {
        "callbacks/best": "best:\n  _target_: lightning.pytorch.callbacks.ModelCheckpoint\n"
        "  dirpath: ${paths.output_dir}/kept\n  filename: best\n  monitor: val_mae",
        "optimizer/mine": "_target_: torch.optim.Adam\n_partial_: true\nlr: ${rate}",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / f"{name}.yaml").write_text(text)
    groups = [
        "callbacks=[best,early_stopping]",
        "optimizer=mine",
        "+rate=0.01",
        "+logger.csv._target_=lightning.pytorch.loggers.CSVLogger",
    ]
    stopping = ["callbacks.early_stopping.patience=1", "+callbacks.early_stopping.min_delta=1", "trainer.max_epochs=10"]
    run = train([*BRIEF, *groups, *stopping, "cv.validation_share=0.3"], simulated, tmp_path)
    epochs = {
        path.parent.name: len(json.loads(path.read_text())["epochs"]) for path in run.path.glob("folds/*/result.json")
    }
    assert epochs == {"fold01": 7, "fold02": 7, "fold03": 7, "final": 10}  # fine-tuning starts at the sixth
    for name in epochs:
        assert list(run.path.glob(f"folds/{name}/lightning_logs/*/metrics.csv"))
        assert list(run.path.glob(f"tensorboard/{name}/events.*"))
    kept = run.path / "folds/fold01/kept/best.ckpt"
    assert load_model(kept).predict(simulated["p0"])["index"].notna().any()
    assert "/p" not in str({key: value for key, value in torch.load(kept).items() if key != "callbacks"})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("+calbacks.mark._target_=x.Y", "nothing reads the setting calbacks; did you mean callbacks?"),
        ("+banana=1", "nothing reads the setting banana"),
        ("+data.chanel=Fp1", "did you mean data.channel?"),
        ("data.channel=Fp1", "data=simulated has none"),
        ("data.agent=xenon", "data.agent must be one of"),
        ("+cv.folds=3", "cv.folds is read with cv=kfold, and not with cv=lopo"),
        ("+tracking.url=x", "did you mean tracking.uri?"),
        ("+launcher.resources.mem_gb=8", "is read with launcher=slurm"),
        ("tracking.register_as=name", "needs tracking.enabled=true"),
        ("paths.output_dir=here", "did you mean output_dir?"),
        ("~seed", "cannot be deleted"),
        ("+model.hiden_size=3", "has no setting hiden_size; did you mean hidden_size?"),
        ("+model.learningrate=3", "did you mean learning_rate?"),
        ("+label.ke0=3", "effect_site has no setting ke0"),
        ("+loader.batchsize=3", "did you mean loader.batch_size?"),
        ("+features.windw_s=3", "did you mean window_s?"),
        ("+features.extractors.hybrid.sfreq=50", "set by preprocess.sfreq"),
        ("+preprocess.notch=3", "did you mean notch_hz?"),
        ("+trainer.max_step=3", "did you mean max_steps?"),
        ("+trainer.callbacks=[a]", "+callbacks.NAME._target_"),
        ("+callbacks.mark.target=x.Y", "callbacks.mark needs a _target_"),
        ("+callbacks._target_=x.Y", "give each of callbacks a name"),
        ("+callbacks.mark._target_=absent.Mark", "plugins=[FILE]"),
        ("+callbacks.mark._target_=torch.nn.ReLU", "is no Callback"),
        ("+logger.mine._target_=lightning.pytorch.loggers.CsvLogger", "did you mean CSVLogger?"),
        ("callbacks=early_stopping", "no fold has validation patients"),
        ("callbacks=early_stopping cv.validation_share=0.3 +callbacks.early_stopping.patiense=1", "mean patience?"),
        ("callbacks=early_stopping cv.validation_share=0.3 callbacks.early_stopping.mode=up", "`mode` can be"),
        ("optimizer._target_=torch.optim.RMSProp", "did you mean RMSprop?"),
        ("optimizer.bettas=1", "did you mean betas?"),
        ("optimizer.lr=0.1 model.learning_rate=0.2", "set one of them"),
        ("optimizer=adam +model.momentum=0.9", "Adam has no momentum"),
        ("optimizer=adam model=linear", "optimizer and scheduler are not read"),
        ("scheduler.gamma=0.5", "the built-in schedule has no setting gamma"),
        ("scheduler=cosine scheduler.interval=batch", "must be epoch or step"),
    ],
)
def test_a_key_that_nothing_reads_is_refused_before_any_work(cli, tmp_path, overrides, message):
    assert message in one_message(cli("train", *QUICK, f"output_dir={tmp_path}/run", *overrides.split()))
    assert not (tmp_path / "run").exists()


def test_a_config_that_the_package_hides_is_pointed_out(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/lstm.yaml").write_text("name: lstm\nhidden_size: 3")
    with pytest.warns(UserNotice, match=r"lstm\.yaml: is not read"):
        compose(["model=lstm"], tmp_path)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_config_in_another_encoding_is_named(cli, tmp_path, encoding):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/mine.yaml").write_text("name: lstm # Größe", encoding)
    assert "mine.yaml: is not in UTF-8" in one_message(cli("train", "--config-dir", tmp_path, "model=mine"))


def test_settings_compose_within_a_hydra_application():
    with hydra.initialize_config_dir(str(CONFIG_DIR / "cv"), version_base="1.3"):
        assert compose(["seed=4"]).seed == 4
        assert hydra.compose("kfold").folds == 5
