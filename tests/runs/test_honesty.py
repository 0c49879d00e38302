"""What the protocol promises."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from doa_dl.recordings import Track, simulate_patient
from doa_dl.runs import load_model, train
from tests.helpers import BRIEF


def same_weights(first, second, fold):
    left, right = (torch.load(run.path / "folds" / fold / "model.ckpt")["state_dict"] for run in (first, second))
    return all(torch.equal(left[name], right[name]) for name in left)


def test_a_test_patient_changes_no_weight_of_its_fold(simulated):
    settings = [*BRIEF, "label=bis", "cv.validation_share=0.3"]
    own, bis = simulated["p0"], simulated["p0"].tracks["bis"]
    base = train(settings, simulated)
    relabelled = replace(own, tracks={"bis": Track(bis.time_s, 101 - bis.values)})
    rerecorded = replace(simulate_patient(9, 0, minutes=11).recording, tracks=own.tracks)
    for changed in (relabelled, rerecorded):
        run = train(settings, simulated | {"p0": changed})
        assert run.metrics["folds"][0]["test"] == ["p0"]
        assert same_weights(base, run, "fold01")
        assert not same_weights(base, run, "final")


def test_a_seed_repeats_a_run_and_another_does_not(simulated):
    first, again, other = (train([*BRIEF, "cv=kfold", "cv.folds=2", f"seed={seed}"], simulated) for seed in (0, 0, 1))
    assert first.path != again.path
    assert first.predictions().equals(again.predictions())
    assert same_weights(first, again, "final")
    assert not same_weights(first, other, "final")


def test_shuffled_labels_score_at_chance_where_true_ones_do_not():
    patients = {f"p{number}": simulate_patient(1, number, minutes=30).recording for number in range(6)}
    rng = np.random.default_rng(0)
    shuffled = {
        name: replace(own, tracks={"bis": Track(own.tracks["bis"].time_s, rng.permutation(own.tracks["bis"].values))})
        for name, own in patients.items()
    }
    settings = [*BRIEF, "label=bis", "cv=kfold", "cv.folds=2", "trainer.max_epochs=16"]
    true, chance = (train(settings, cohort).metrics["summary"]["pk"]["mean"] for cohort in (patients, shuffled))
    assert true > 0.8
    assert chance == pytest.approx(0.5, abs=0.03)


def test_offline_smoothing_does_see_the_future_and_says_so(simulated):
    run = train([*BRIEF, "cv=none", "features=hybrid_offline"], simulated)
    model, recording = load_model(run.path), simulated["p0"]
    short = model.predict(replace(recording, eeg_uv=recording.eeg_uv[:50_000]))["index"]
    assert not np.allclose(short, model.predict(recording)["index"][: len(short)], atol=1e-4, equal_nan=True)
    assert any("seen the future" in caution for caution in run.metrics["cautions"])
