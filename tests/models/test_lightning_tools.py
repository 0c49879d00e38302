"""Each of Lightning's callbacks works, on a model with one stage and on one with several, or is refused by name."""

import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch import callbacks as shipped
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch import nn

from doa_dl.data import EegDataModule
from doa_dl.errors import UserError, UserNotice
from doa_dl.models import GradientModel, IndexModel, Lstm, SdaeLstm
from doa_dl.runs import load_model, train
from tests.helpers import BRIEF, fit_result

INPUTS = ["permutation_entropy", "alpha_ratio", "sample_entropy"]
EPOCHS, STEPS = 10, 4
LOADER = [f"loader.steps_per_epoch={STEPS}", "loader.batch_size=8", "loader.crop_s=60"]
SMALL = [*BRIEF, *LOADER, "label=bis", "cv=none", "logger=none"]


class Writer(shipped.BasePredictionWriter):
    def write_on_batch_end(self, *_):
        pass


class Thaw(shipped.BaseFinetuning):
    def freeze_before_training(self, pl_module):
        self.freeze(pl_module.lstm)

    def finetune_function(self, pl_module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(pl_module.lstm, optimizer, lr=0.01)


CALLBACKS = {
    "BackboneFinetuning": lambda _: shipped.BackboneFinetuning(1, backbone_initial_lr=0.01),
    "BaseFinetuning": lambda _: Thaw(),
    "BasePredictionWriter": lambda _: Writer(),
    "BatchSizeFinder": lambda _: shipped.BatchSizeFinder(max_trials=3, init_val=4),
    "Callback": lambda _: Callback(),
    "Checkpoint": lambda _: shipped.Checkpoint(),
    "DeviceStatsMonitor": lambda _: shipped.DeviceStatsMonitor(cpu_stats=False),
    "EarlyStopping": lambda _: shipped.EarlyStopping("train_loss", patience=3),
    "EMAWeightAveraging": lambda _: shipped.EMAWeightAveraging(decay=0.55),
    "GradientAccumulationScheduler": lambda _: shipped.GradientAccumulationScheduler({1: 3, 7: 1}),
    "LambdaCallback": lambda _: shipped.LambdaCallback(on_train_start=lambda *_: None),
    "LearningRateFinder": lambda _: shipped.LearningRateFinder(5e-3, 5e-2, 20),
    "LearningRateMonitor": lambda _: shipped.LearningRateMonitor(log_momentum=True),
    "ModelCheckpoint": lambda folder: shipped.ModelCheckpoint(folder, monitor="val_mae"),
    "ModelPruning": lambda _: shipped.ModelPruning("l1_unstructured", amount=0.01, use_lottery_ticket_hypothesis=False),
    "ModelSummary": lambda _: shipped.ModelSummary(),
    "OnExceptionCheckpoint": shipped.OnExceptionCheckpoint,
    "ProgressBar": lambda _: shipped.TQDMProgressBar(refresh_rate=0),  # the base class cannot be used by itself
    "RichModelSummary": lambda _: shipped.RichModelSummary(),
    "RichProgressBar": lambda _: shipped.RichProgressBar(),
    "SpikeDetection": lambda folder: shipped.SpikeDetection(window=4, rtol=3, exclude_batches_path=folder / "s.json"),
    "StochasticWeightAveraging": lambda _: shipped.StochasticWeightAveraging(0.01),
    "ThroughputMonitor": lambda _: shipped.ThroughputMonitor(lambda batch: len(batch.features)),
    "Timer": lambda _: shipped.Timer({"hours": 1}),
    "TQDMProgressBar": lambda _: shipped.TQDMProgressBar(),
    "WeightAveraging": lambda _: shipped.WeightAveraging(),
}


@pytest.fixture(scope="module")
def prepared(simulated):
    return EegDataModule.from_recordings(simulated, test=["p0"], validation=["p1"], overrides=LOADER)


@pytest.fixture
def data(prepared):
    return EegDataModule(prepared.cases, prepared.fold, prepared.recipe)


def trainer_of(folder, *callbacks, **options):
    def has(kind):
        return any(isinstance(callback, kind) for callback in callbacks)

    return Trainer(
        **{"max_epochs": EPOCHS, "num_sanity_val_steps": 0, "logger": False} | options,
        default_root_dir=folder,
        callbacks=list(callbacks),
        enable_progress_bar=has(shipped.ProgressBar),
        enable_model_summary=has(shipped.ModelSummary),
        enable_checkpointing=has(shipped.Checkpoint),
    )


def new(kind, data, **settings):
    torch.manual_seed(0)
    model = kind.for_data(data, inputs=INPUTS, learning_rate=0.03, **settings)
    vars(model)["backbone"] = model.lstm
    return model


def test_no_callback_of_lightnings_is_missing():
    assert set(CALLBACKS) == set(shipped.__all__)


@pytest.mark.parametrize("kind", [Lstm, SdaeLstm])
@pytest.mark.parametrize("name", CALLBACKS)
def test_with_each_callback_a_fit_leaves_a_whole_model_that_has_learnt(data, simulated, tmp_path, name, kind):
    model, fresh = new(kind, data), new(kind, data)
    fresh.begin_fit(data)
    trainer = trainer_of(tmp_path, CALLBACKS[name](tmp_path), logger=CSVLogger(tmp_path))
    trainer.fit(model, data)
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    opened = load_model(tmp_path / "model.ckpt").network

    assert opened.stage == model.stages()[-1]
    opened.card.pop("cautions", None)  # an even average over a whole stage does lag behind
    assert opened.card == fresh.card | {"plugins": [], "recipe": data.recipe.drawing()}
    for constant in ("chosen", "feature_mean", "feature_sd", "label_mean", "label_sd"):
        assert torch.equal(opened.get_buffer(constant), fresh.get_buffer(constant))
    torch.testing.assert_close(opened.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert not torch.equal(opened.lstm.weight_hh_l0, fresh.lstm.weight_hh_l0)
    with pytest.warns(UserNotice, match="simulated"):
        (scores,) = trainer_of(tmp_path).test(opened, data, verbose=False)
    assert scores["test_r"] > 0.8


class Steps(Callback):
    def __init__(self):
        self.rates, self.sizes, self.stages = [], set(), []

    def on_train_batch_end(self, trainer, model, outputs, batch, batch_idx):
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        self.sizes.add(len(batch.features))
        self.stages.append(model.stage.name)


@pytest.mark.parametrize("kind", [Lstm, SdaeLstm])
def test_what_the_finders_find_is_what_the_fit_uses(data, tmp_path, kind):
    model, steps = new(kind, data), Steps()
    finders = [CALLBACKS[name](tmp_path) for name in ("BatchSizeFinder", "LearningRateFinder")]
    trainer_of(tmp_path, *finders, steps).fit(model, data)
    assert steps.sizes == {16}
    assert max(steps.rates) == pytest.approx(finders[1].optimal_lr.suggestion()) != 0.03
    assert list(dict.fromkeys(steps.stages)) == [stage.name for stage in model.stages()]


def test_a_tuners_search_is_no_earlier_fit(data, tmp_path):
    model, trainer = new(SdaeLstm, data), trainer_of(tmp_path, steps := Steps())
    Tuner(trainer).lr_find(model, datamodule=data, num_training=15)
    trainer.fit(model, data)
    assert (steps.stages[0], len(steps.stages)) == ("autoencoder1", EPOCHS * STEPS)
    assert (model.card["fine_tuned_from"], len(model.card["recordings"])) == ({}, 2)


def test_a_schedule_of_accumulation_leaves_each_stage_its_epochs(data, tmp_path):
    trainer = trainer_of(tmp_path, shipped.GradientAccumulationScheduler({1: 3, 5: 4}), steps := Steps())
    trainer.fit(model := new(SdaeLstm, data), data)
    assert [steps.stages.count(stage.name) / STEPS for stage in model.stages()] == [2, 2, 1, 5]
    assert steps.rates[-1] == 0


@pytest.mark.parametrize(
    ("callback", "caution"),
    [
        (lambda: shipped.EMAWeightAveraging(update_starting_at_step=999), "ended with no average"),
        (lambda: shipped.EMAWeightAveraging(decay=0.9999), "may lag behind"),
        (lambda: shipped.ModelPruning("l1_unstructured", amount=0.1), "may reset the weights"),
    ],
)
def test_a_callback_that_would_leave_untrained_weights_is_named(data, tmp_path, callback, caution):
    with pytest.warns(UserNotice, match=caution):
        trainer_of(tmp_path, callback()).fit(new(Lstm, data), data)


def test_an_average_that_never_begins_changes_no_weight_and_no_checkpoint(data, tmp_path):
    plain, averaged = new(SdaeLstm, data), new(SdaeLstm, data)
    trainer_of(tmp_path).fit(plain, data)
    saved = shipped.ModelCheckpoint(tmp_path)
    trainer_of(tmp_path, shipped.EMAWeightAveraging(update_starting_at_epoch=99, update_every_n_steps=0), saved).fit(
        averaged, data
    )
    for model in (averaged, IndexModel.load_from_checkpoint(saved.best_model_path)):
        torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)


def test_an_average_over_pretraining_is_refused(data, tmp_path):
    with pytest.raises(UserError, match=r"StochasticWeightAveraging must begin within.*from 6 to 10"):
        trainer_of(tmp_path, shipped.StochasticWeightAveraging(0.01, 2)).fit(new(SdaeLstm, data), data)


def test_a_fit_that_ends_before_its_last_stage_is_no_finished_model(data, simulated, tmp_path):
    def stop(trainer, model):
        trainer.should_stop = model.stage.name == "lstm"

    trainer = trainer_of(tmp_path, shipped.LambdaCallback(on_train_epoch_end=stop))
    with pytest.warns(UserNotice, match="ended in the stage lstm, before fine_tuning"):
        trainer.fit(new(SdaeLstm, data), data)
    trainer.save_checkpoint(tmp_path / "early.ckpt")
    with pytest.warns(UserNotice, match="no finished model"):
        load_model(tmp_path / "early.ckpt")
    with pytest.raises(UserError, match=r"ended in the stage autoencoder1.*max_time"):
        train(
            [*SMALL, "trainer.max_epochs=99999", "+trainer.max_time={seconds:1}", f"output_dir={tmp_path}/run"],
            simulated,
        )
    assert not list((tmp_path / "run").rglob("model.ckpt"))


def test_a_compiled_model_compiles_once_for_each_stage(data, tmp_path):
    graphs, counts = [], []
    count = shipped.LambdaCallback(on_train_batch_end=lambda *_: counts.append(len(graphs)))
    torch.compiler.reset()
    model = torch.compile(new(SdaeLstm, data), backend=lambda graph, _: graphs.append(graph) or graph.forward)
    with torch._dynamo.config.patch(fail_on_recompile_limit_hit=True):
        trainer_of(tmp_path, count, limit_val_batches=0).fit(model, data)
    assert graphs
    assert set(np.flatnonzero(np.diff(counts)) + 1) <= {2 * STEPS, 4 * STEPS, 5 * STEPS}


class Probe(GradientModel):
    name = "probe"

    def __init__(self, **shared):
        super().__init__(**shared)
        self.encoder = nn.Sequential(nn.Linear(self.input_size, 4), nn.BatchNorm1d(4)).requires_grad_(False).eval()
        self.dropout, self.head = nn.Dropout(0.1), nn.Linear(4, 1)

    def estimate(self, scaled, state):
        return self.head(self.dropout(self.encoder(scaled.flatten(0, 1)))).unflatten(0, scaled.shape[:2]), state


@pytest.mark.filterwarnings("error:.*one by one")
def test_a_frozen_part_stays_frozen_in_every_kind_of_fit(data, simulated, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "probe.yaml").write_text("name: probe\n")
    run = train([*SMALL, "model=probe", "cv=kfold", "cv.folds=2", "stack=3"], simulated, tmp_path)
    first = load_model(run.path).network.encoder.state_dict()
    assert not first["1.running_mean"].any()

    tuned, loaded = train([*SMALL, f"init_from={run.path}"], simulated), Probe.load_from_checkpoint(run.path)
    trainer_of(tmp_path, shipped.EMAWeightAveraging(decay=0.3), max_epochs=2).fit(loaded, data)
    assert loaded.dropout.training
    for model in (load_model(tuned.path).network, loaded):
        torch.testing.assert_close(model.encoder.state_dict(), first, rtol=0, atol=0)


def target(name, kind, **arguments):
    settings = {"_target_": f"lightning.pytorch.callbacks.{kind}", **arguments}
    return [f"+callbacks.{name}.{key}={value}" for key, value in settings.items()]


def test_the_best_epoch_of_a_fold_is_that_of_its_average(simulated):
    settings = [*SMALL, "model=lstm", "cv=kfold", "cv.folds=3", "cv.validation_share=0.3", "trainer.max_epochs=1"]
    average = target("average", "EMAWeightAveraging", decay=0.9)
    best, last = (train([*settings, *average, f"patience={value}"], simulated) for value in (5, "null"))
    assert best.predictions().equals(last.predictions())


def test_doa_net_is_calibrated_after_its_average(simulated):
    settings = [*SMALL, "experiment=doa_net", "model.hidden_size=16", "faults=none", "trainer.max_epochs=2"]
    run = train([*settings, *target("average", "EMAWeightAveraging", decay=0.5)], simulated)
    assert load_model(run.path).network.calibration.usual_width > 0


class Interrupt(Callback):
    def __init__(self, sign):
        self.sign = Path(sign)

    def on_train_epoch_start(self, trainer, model):
        if trainer.current_epoch == 8 and self.sign.exists():
            self.sign.unlink()
            raise KeyboardInterrupt


@pytest.mark.parametrize(
    "callback",
    [
        target("it", "ModelPruning", pruning_fn="l1_unstructured", amount=0.1),
        target("it", "EMAWeightAveraging", decay=0.8),
        target("it", "StochasticWeightAveraging", swa_lrs=0.01, swa_epoch_start=7),
    ],
    ids=lambda settings: settings[0].rpartition(".")[2],
)
def test_an_interrupted_fit_ends_as_an_unbroken_one(simulated, tmp_path, callback, monkeypatch):
    monkeypatch.setattr(shipped, "Interrupt", Interrupt, raising=False)
    settings = [*SMALL, *callback, *target("stop", "Interrupt", sign=tmp_path / "armed"), "snapshot_s=0"]
    settings.append(f"trainer.max_epochs={EPOCHS}")
    whole = train(settings, simulated)
    (tmp_path / "armed").touch()
    with suppress(KeyboardInterrupt):
        train([*settings, f"output_dir={tmp_path}/run"], simulated)
    assert not (tmp_path / "armed").exists()
    resumed = train([*settings, f"output_dir={tmp_path}/run"], simulated)
    weights = (load_model(run.path).network.state_dict() for run in (whole, resumed))
    torch.testing.assert_close(*weights, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            target("it", "ModelPruning", pruning_fn="l1_unstructured", make_pruning_permanent="false"),
            "make_pruning_permanent",
        ),
        (target("it", "DeviceStatsMonitor"), "Lightning refuses.*DeviceStatsMonitor"),
        (target("it", "BackboneFinetuning"), "a part named backbone"),
        (["+callbacks.it._target_=doa_dl.callbacks.MakeLabels", "+callbacks.it.label=mac"], "label=NAME"),
    ],
)
def test_what_a_run_cannot_do_is_refused_by_name(simulated, settings, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(UserError, match=message):
        train([*SMALL, *settings], simulated)


@pytest.mark.parametrize("chain", ["SequentialLR", "ChainedScheduler"])
def test_schedulers_can_be_chained(data, simulated, chain):
    module = "torch.optim.lr_scheduler"
    links = f"[{{_target_:{module}.ConstantLR,factor:0.5,total_iters:2}},{{_target_:{module}.ExponentialLR,gamma:0.1}}]"
    settings = [f"scheduler._target_={module}.{chain}", f"scheduler.schedulers={links}", "trainer.max_epochs=4"]
    settings += ["scheduler.milestones=[2]"] if chain == "SequentialLR" else []
    run = train([*SMALL, "model=mlp", "model.learning_rate=0.01", *settings], simulated)
    rates = [epoch["fit/learning_rate"] for epoch in fit_result(run, "final")["epochs"]]
    assert rates == pytest.approx([5e-3, 5e-3, 1e-2, 1e-3] if chain == "SequentialLR" else [5e-3, 5e-4, 1e-4, 1e-5])


def test_numpys_numbers_serve_as_settings_and_anything_else_is_named(data):
    model = SdaeLstm.for_data(data, hidden_size=np.int64(5), code_sizes=np.array([4, 3]), masking=np.float32(0.25))
    assert model.stored_settings["model"]["code_sizes"] == [4, 3]
    with pytest.raises(UserError, match=r"model\.loss: settings must be"):
        SdaeLstm.for_data(data, loss=nn.L1Loss())


def test_a_fit_of_no_steps_or_on_a_spent_trainer_is_named(data, simulated, tmp_path):
    with pytest.raises(UserError, match="made no step"):
        train([*SMALL, "+trainer.limit_train_batches=0"], simulated)
    trainer = trainer_of(tmp_path, max_epochs=3)
    trainer.fit(new(Lstm, data), data)
    with pytest.warns(UserNotice, match="made no step"):
        trainer.fit(new(Lstm, data), data)
    trainer.fit_loop.max_epochs = 6
    with pytest.warns(UserNotice, match="12 steps are missing from the first stages"):
        trainer.fit(new(SdaeLstm, data), data)


@pytest.mark.parametrize("start", [0, 999])
def test_after_a_fit_with_an_average_its_trainer_scores_the_model_that_was_saved(data, tmp_path, start):
    average, saved = shipped.EMAWeightAveraging(decay=0.8, update_starting_at_step=start), shipped.ModelCheckpoint()
    model, trainer = new(Lstm, data), trainer_of(tmp_path, average, saved, check_val_every_n_epoch=3)
    trainer.fit(model, data)
    assert trainer.validate(model, data, verbose=False) == trainer_of(tmp_path).validate(model, data, verbose=False)
    opened = Lstm.load_from_checkpoint(saved.best_model_path)
    expected = trainer_of(tmp_path).test(opened, data, verbose=False)
    assert trainer.test(model, data, ckpt_path="best", verbose=False) == expected


def test_a_model_may_make_its_own_steps_and_the_settings_that_it_ignores_are_named(simulated, tmp_path):
    class Manual(Lstm):
        name = "manual"

        def __init__(self, **shared):
            super().__init__(**shared)
            self.automatic_optimization = False

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), self.learning_rate)

        def training_step(self, batch, batch_idx):
            self.optimizers().zero_grad()
            self.manual_backward(loss := self.stage_loss(batch))
            self.optimizers().step()
            return {"own_loss": loss.detach()}

    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "manual.yaml").write_text("name: manual\nlearning_rate: 0.01\nweight_decay: 0\n")
    with pytest.warns(UserNotice) as caught:
        train([*SMALL, "model=manual", "model.learning_rate=0.02", "model.weight_decay=0.1"], simulated, tmp_path)
    assert [str(one.message).split()[0] for one in caught if "no effect" in str(one.message)] == ["model.weight_decay"]
