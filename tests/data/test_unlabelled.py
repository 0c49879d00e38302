from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer

from doa_dl.data import EegDataModule
from doa_dl.data.folds import plan_folds, split_patients
from doa_dl.data.unlabelled import unlabelled_cases
from doa_dl.errors import UserError, UserNotice
from doa_dl.models import Lstm, SdaeLstm
from doa_dl.recordings import Track, simulate_patient
from doa_dl.runs import evaluate, load_model, train
from doa_dl.settings.sections import CrossValidation
from tests.helpers import BRIEF, write_table

SETTINGS = [*BRIEF, "label=bis", "trainer.max_epochs=5"]


def bare(number):
    return replace(simulate_patient(7, number, minutes=6).recording, tracks={})


def weights(run, fold):
    network = load_model(run.path / "folds" / fold / "model.ckpt").network
    return torch.cat([parameter.flatten() for parameter in network.parameters()])


def test_unlabelled_eeg_pretrains_every_fold_but_its_own_patients(simulated):
    first, second = (
        train([*SETTINGS, "data.unlabelled=true"], simulated | {"p0": [simulated["p0"], bare(number)], "u": bare(2)})
        for number in (0, 1)
    )
    assert first.metrics["folds"][0]["test"] == ["p0"]
    assert torch.equal(weights(first, "fold01"), weights(second, "fold01"))
    assert not torch.equal(weights(first, "fold02"), weights(second, "fold02"))
    assert list(first.metrics["patients"]) == ["p0", "p1", "p2"]
    assert [item["recording"] for item in first.metrics["cohort"]["unlabelled"]] == ["p0#2", "u"]
    assert len(load_model(first.path).card["recordings"]) == 5


def test_only_the_unsupervised_stages_draw_it(simulated):
    class Drawn(Callback):
        def on_train_batch_end(self, trainer, model, outputs, batch, batch_idx):
            patients.setdefault(model.stage.name, set()).update(batch.patient.tolist())
            assert not batch.labelled[batch.patient == 2].any()

    patients, unlabelled = {}, {"u": bare(0), "p0": bare(1)}
    data = EegDataModule.from_recordings(
        simulated, test=["p0"], overrides=["loader.steps_per_epoch=2"], unlabelled=unlabelled
    )
    assert [case.patient for case in data.unlabelled] == ["u"]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=10, callbacks=[Drawn()], **quiet).fit(SdaeLstm.for_data(data), data)
    assert patients == {"autoencoder1": {0, 1, 2}, "autoencoder2": {0, 1, 2}, "lstm": {0, 1}, "fine_tuning": {0, 1}}
    with pytest.warns(UserNotice, match="does not read the unlabelled"):
        Trainer(max_epochs=1, **quiet).fit(Lstm.for_data(data), data)


def test_a_further_folder_is_never_scored_and_a_test_patients_copy_in_it_is_refused(simulated, tmp_path):
    write_table(tmp_path / "other.csv", np.nan_to_num(bare(0).eeg_uv))
    settings = [*SETTINGS, "cv=none", f"data.unlabelled_path={tmp_path}"]
    cohort = train(settings, simulated).metrics["cohort"]
    assert (cohort["patients"], [item["recording"] for item in cohort["unlabelled"]]) == (3, ["unlabelled/other"])
    write_table(tmp_path / "renamed.csv", np.nan_to_num(simulated["p1"].eeg_uv))
    with pytest.raises(UserError, match="unlabelled/renamed: holds the same EEG as p1"):
        train(settings, simulated)


def test_a_held_out_site_lends_no_eeg(simulated):
    data = EegDataModule.from_recordings(simulated, test=["p0"], unlabelled={"u": bare(0), "v": bare(1)})
    sites = {"p0": "North", "p1": "South", "p2": "South", "u": "north", "v": "south"}
    cases = [replace(case, site=sites[case.patient]) for case in data.cases]
    north, *_ = plan_folds(CrossValidation("by_site"), cases, 0, "the cohort")
    kept = unlabelled_cases(cases, north, with_withheld=False)
    assert [case.patient for case in kept] == ["v"]


def test_what_cannot_be_used_or_would_be_ignored_is_refused(simulated):
    with pytest.raises(UserError, match=r"u: has no track for bis.*data\.unlabelled=true"):
        train(SETTINGS, simulated | {"u": bare(0)})
    late = replace(bare(0), tracks={"bis": Track([9000, 9005], [40, 41])})
    with pytest.raises(UserError, match="do not overlap"):
        train([*SETTINGS, "data.unlabelled=true"], simulated | {"u": late})
    for choice in ("experiment=lstm", "model=linear", "model.pretraining_share=0"):
        with pytest.raises(UserError, match="no unsupervised stage"):
            train([*SETTINGS, "data.unlabelled=true", choice], simulated)
    with pytest.raises(UserError, match="evaluate fits nothing"):
        evaluate("pretrained", ["data.unlabelled=true"])


def test_the_folds_of_a_learning_curve_are_nested_and_keep_their_seeds():
    small, large, whole = (
        split_patients(CrossValidation(labelled_patients=count), "abcdefgh", 0) for count in (2, 4, None)
    )
    for few, more, everyone in zip(small[:-1], large[:-1], whole[:-1], strict=True):
        assert (len(few.train), few.seed, few.test) == (2, everyone.seed, everyone.test)
        assert set(few.train) < set(more.train)
        assert sorted(few.train + few.label_withheld) == list(everyone.train)
    assert small[-1] == whole[-1]
    with pytest.raises(UserError, match="trains on 7 patients"):
        split_patients(CrossValidation(labelled_patients=8), "abcdefgh", 0)


def test_a_withheld_label_changes_nothing_and_its_eeg_does(simulated):
    settings = [*SETTINGS, "cv.labelled_patients=1", "data.unlabelled=true"]
    first = train(settings, simulated)
    (withheld,) = first.metrics["folds"][0]["label_withheld"]
    bis = simulated[withheld].tracks["bis"]
    changed = simulated | {withheld: replace(simulated[withheld], tracks={"bis": Track(bis.time_s, bis.values[::-1])})}
    assert torch.equal(weights(first, "fold01"), weights(train(settings, changed), "fold01"))
    assert not torch.equal(weights(first, "fold01"), weights(train(settings[:-1], simulated), "fold01"))
