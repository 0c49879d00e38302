"""A setting that is given is used, or else named."""

import warnings

import pytest

from doa_dl.runs import train
from doa_dl.settings.composition import compose

QUIET = ["label=bis", "tracking.enabled=false", "report_traces=0", "logger=none"]
NETWORK = "loader.steps_per_epoch=2 loader.batch_size=4 loader.crop_s=40 trainer.max_epochs=5"
ONE_CYCLE = "scheduler._target_=torch.optim.lr_scheduler.OneCycleLR scheduler.max_lr=0.01"


def named_as_unused(settings, recordings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train([*QUIET, *settings.split()], recordings)
    return {str(one.message).split()[0] for one in caught if "had no effect" in str(one.message)}


@pytest.mark.parametrize(
    ("used", "unused"),
    [
        ("model=linear cv=none augment.copies=0", f"{NETWORK} cv.repeats=2 cv.validation_share=0.3 augment.mains_uv=5"),
        ("model=linear trainer.accelerator=cpu", "trainer.precision=64 snapshot_s=9 patience=2 tracking.experiment=a"),
        (f"model=mlp cv=none {NETWORK} trainer.gradient_clip_val=2", "patience=1 +trainer.limit_val_batches=1"),
        (f"model=mlp cv=none {NETWORK} faults=broad faults.reuse=2 faults.noise=0.5", "faults.no_eeg=0.5"),
        (f"model=mlp {NETWORK} cv.validation_share=0.3 patience=1 +trainer.limit_val_batches=1", "stack_threads=2"),
        (f"{NETWORK} stack=4 stack_threads=1 snapshot_s=9 model.lstm_share=0.2", "+trainer.limit_test_batches=1"),
        (f"{NETWORK} cv=none model.pretraining_share=0", "model.masking=0.2 +faults.reuse=2"),
        (f"model=mlp cv=none {NETWORK} {ONE_CYCLE} model.weight_decay=0.1", "model.learning_rate=0.7"),
        ("model=linear cv.repeats=2 augment.copies=1 augment.mains_uv=5 jobs=2", "loader.length_exponent=1"),
    ],
)
def test_a_run_names_the_settings_that_it_did_not_use_and_no_others(simulated, used, unused):
    keys = {setting.partition("=")[0].lstrip("+") for setting in unused.split()}
    assert named_as_unused(f"{used} {unused}", simulated) == keys


@pytest.mark.parametrize("text", ["pilot#2", "Narkose für Ältere", "麻醉深度", "a, b (c) = d's", "2024"])
def test_a_name_is_free_text(text):
    assert compose([f"name={text}"]).name == text


def test_any_other_value_that_hydra_cannot_read_is_text():
    assert compose(["+model.note=größer #1"]).method.model["note"] == "größer #1"
