from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from doa_dl.data.datamodule import EegDataModule
from doa_dl.data.folds import Fold, split_patients
from doa_dl.errors import UserError
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.recordings import Track
from doa_dl.settings.composition import compose
from doa_dl.settings.sections import CrossValidation
from tests.helpers import cases_of


@given(st.sampled_from(["lopo", "kfold"]), st.integers(3, 25), st.floats(0, 0.5), st.integers(0, 99))
def test_each_patient_is_tested_once_a_repeat_and_is_never_on_two_sides(scheme, count, share, seed):
    patients = [f"p{number}" for number in range(count)]
    *folds, final = split_patients(
        CrossValidation(scheme, folds=3, repeats=2, validation_share=share), patients * 2, seed
    )
    for fold in folds:
        assert sorted(fold.train + fold.validation + fold.test) == sorted(patients)
        assert fold.train
        assert bool(fold.validation) == (share > 0 and count - len(fold.test) > 1)
    for repeat in (0, 1):
        assert sorted(patient for fold in folds if fold.repeat == repeat for patient in fold.test) == sorted(patients)
    assert len({fold.seed for fold in folds}) == len(folds)
    assert sorted(final.train) == sorted(patients)


@pytest.fixture
def prepare(tmp_path, simulated, monkeypatch):
    """Prepare one case, and return it with the number of times that features have been computed."""
    calls, extract = [], FeaturePipeline.extract
    monkeypatch.setattr(FeaturePipeline, "extract", lambda *arguments: calls.append(1) or extract(*arguments))

    def run(*overrides, recording=simulated["p0"], name="a"):
        return cases_of({name: recording}, *overrides, f"cache_dir={tmp_path}")[0], len(calls)

    return run


def test_the_cache_is_keyed_by_content_and_settings(prepare, simulated):
    assert prepare()[1] == 1
    assert prepare("label=bis", "model=lstm", name="renamed")[1] == 1
    assert prepare("preprocess.butterworth_order=4")[1] == 2
    assert prepare("features.smoothing.levels=3")[1] == 3
    assert prepare(recording=replace(simulated["p0"], eeg_uv=simulated["p0"].eeg_uv * 1.01))[1] == 4


@pytest.mark.parametrize("suffix", [".f32", ".npz"])
@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: data[:900] + b"\x55" * 8 + data[908:]])
def test_a_damaged_entry_is_rebuilt(prepare, suffix, damage):
    case, _ = prepare()
    values, path = case.cached.series().values, case.cached.stem.with_suffix(suffix)
    path.write_bytes(damage(path.read_bytes()))
    assert prepare()[1] == 2
    np.testing.assert_array_equal(case.cached.series().values, values)


def test_batches_hold_no_nan_and_mask_missing_labels(prepare, simulated):
    recording = simulated["p0"]
    eeg_uv, bis = recording.eeg_uv.copy(), recording.tracks["bis"]
    eeg_uv[10_000:20_000], eeg_uv[40_000:42_000] = np.nan, 0
    labels = Track(bis.time_s[::2], bis.values[::2])
    case, _ = prepare("label=bis", recording=replace(recording, eeg_uv=eeg_uv, tracks={"bis": labels}))
    data = EegDataModule([case], Fold("f", 0, 0, ("a",)), compose(["label=bis"]).fit.recipe)
    batch = next(iter(data.train_dataloader()))
    assert batch.features.isfinite().all()
    assert 0.3 < batch.labelled.float().mean() < 0.6
    assert set(batch.target[batch.labelled].tolist()) <= set(labels.values)
    assert not batch.present.all()  # the stretch before the long gap is shorter than a crop


def test_a_copy_is_caught_at_another_rate_gain_and_length(simulated):
    original = simulated["p0"]
    resampled = signal.resample_poly(np.nan_to_num(original.eeg_uv), 2, 1)[:150_000]
    cohort = {**simulated, "again": replace(original, eeg_uv=1.3 * resampled, sfreq=256)}
    with pytest.raises(UserError, match=r"1 of 4 recordings[\s\S]*again: holds the same EEG as p0"):
        cases_of(cohort)


def test_crops_streamed_from_the_cache_equal_those_held_in_memory(prepare):
    case, batches = prepare("label=bis")[0], []
    for room_bytes in (0, 2**26):
        data = EegDataModule([case], Fold("f", 0, 0, ("a",)), compose(["label=bis"]).fit.recipe, room_bytes)
        assert (data.training[0].held is None) == (room_bytes == 0)
        batches.append(next(iter(data.train_dataloader())))
    np.testing.assert_array_equal(batches[0].features, batches[1].features)
