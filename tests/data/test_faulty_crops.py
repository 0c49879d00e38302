"""Training crops with faults, on simulated patients."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from doa_dl.data import Batch, EegDataModule
from doa_dl.data.batches import Crop, MarkedBatch, batch_of
from doa_dl.data.faulty_crops import FaultyCrops
from doa_dl.data.muscle import waking_muscle
from doa_dl.data.stock import from_stock
from doa_dl.features.faults.mixture import FAMILIES, Context, Faults, with_faults
from doa_dl.features.faults.recorded import Recorded
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.recordings import Recording, Track
from doa_dl.recordings.amplifier import NAMED
from doa_dl.recordings.artefacts import Artefact
from doa_dl.runs import load_model, train
from tests.devices import anaesthetic_noise, shaped_noise
from tests.helpers import BRIEF, EXAMPLES, noise_uv, one_message
from tests.training.test_devices import Watch

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def waking():
    """Five minutes at a BIS of 45, and five awake."""
    time_s = np.arange(5, 600, 5)
    eeg_uv = np.r_[anaesthetic_noise(300), shaped_noise(300, 128, {1: 10, 10: 0, 60: -3})] + 400
    return Recording(eeg_uv, 128, {"bis": Track(time_s, np.where(time_s <= 300, 45, 95))}, amplifier="ntuh")


def with_only(recording, faults, experiment="doa_net", starts=(3,), label="bis"):
    """Crops from these rows, as they are and with these faults."""
    torch.manual_seed(0)
    data = EegDataModule.from_recordings(
        {"p": recording}, label, overrides=[f"experiment={experiment}", "faults=broad"]
    )
    maker = FaultyCrops(faults, FeaturePipeline.of(data.recipe.method), data.label, data.crop_rows, True, {})
    crops = [Crop(data.training[0], start, start + data.crop_rows) for start in starts]
    return batch_of(crops), maker.faulty(crops, 0, CPU), data


@pytest.mark.parametrize(("experiment", "start"), [("doa_net", 200), ("waveform_net", 100), ("sdae_lstm", 40)])
def test_with_no_fault_a_crop_has_the_features_of_predict(waking, experiment, start):
    eeg_uv = waking.eeg_uv.copy()
    eeg_uv[250 * 128 : 262 * 128] = np.nan  # so the crop's rows are not consecutive
    clean, again, _ = with_only(replace(waking, eeg_uv=eeg_uv), Faults(), experiment, [start])
    settled = again.present & (torch.arange(again.present.shape[1]) >= 16)  # a smoother starts afresh in each crop
    assert settled.float().mean() > 0.55
    errors = (again.features - clean.features)[settled].abs() / clean.features[settled].std(0).clamp(min=1e-3)
    assert errors.mean() < 0.02
    assert torch.equal(again.target[settled], clean.target[settled])


def test_suppression_lowers_the_label_by_its_marks_and_is_never_planted_in_waking(waking):
    clean, faulty, data = with_only(waking, Faults(suppression=1), starts=[20] * 20 + [200] * 10 + [400] * 10)
    assert not faulty.suppressed[20:].any()
    assert torch.equal(faulty.target[20:], clean.target[20:])
    ratio = 100 * faulty.suppressed[:20].unfold(1, 63, 1).mean(-1)
    high = faulty.labelled[:20, 62:] & (ratio > 50)
    assert high.sum() > 50
    torch.testing.assert_close(faulty.target[:20, 62:][high], 50 - ratio[high] / 2, atol=0.01, rtol=0)
    level_db = faulty.features[:20, 1:, data.columns.index("level_db")]
    assert level_db[(faulty.suppressed[:20, 1:] == 1) & (faulty.suppressed[:20, :-1] == 1)].median() < -10


def test_muscle_raises_the_label_after_the_fast_power_and_is_not_added_under_another_label(waking):
    clean, faulty, data = with_only(waking, Faults(muscle=1), starts=[20] * 40)
    fast_db = [
        batch.features[..., data.columns.index("power_30_43hz_db")]
        + batch.features[..., data.columns.index("level_db")]
        for batch in (clean, faulty)
    ]
    risen_db = (fast_db[1] - fast_db[0]).unfold(1, 19, 1).mean(-1)[:, :-8]  # from 26 to 8 s before each label
    labelled, target = faulty.labelled[:, 26:], faulty.target[:, 26:]
    assert target[labelled].min() == pytest.approx(45, abs=0.01)
    assert target[labelled & (risen_db < 0.2)].max() < 50
    assert target[labelled & (risen_db > 14)].min() > 70
    clean, of_column, _ = with_only(waking, Faults(muscle=1), starts=[20], label={"name": "column", "column": "bis"})
    assert (of_column.features - clean.features)[:, 16:].abs().mean() < 0.1


def test_the_floor_before_a_crop_has_the_crops_noise_and_not_its_muscle(waking):
    def floors_db(faults, start):
        floor_db, _, seconds = with_only(waking, faults, starts=[start] * 60)[1].baseline.T
        return floor_db[seconds == 1800]

    hz, density = signal.welch(waking.eeg_uv[: 300 * 128], 128, nperseg=256)
    anaesthetised_db = 10 * np.log10(density[(hz >= 30) & (hz < 43)].mean())
    assert floors_db(Faults(), 400).median() == pytest.approx(anaesthetised_db - 1.5, abs=1.5)  # though it is awake now
    assert floors_db(Faults(muscle=1), 100).max() < anaesthetised_db + 1
    assert floors_db(Faults(noise=1), 100).quantile(0.8) > anaesthetised_db + 3


@pytest.mark.parametrize("start", [0, 400])
def test_a_crop_may_have_no_baseline_or_a_whole_one_wherever_it_lies(waking, start):
    seconds = with_only(waking, Faults(), starts=[start] * 40)[1].baseline[:, 2]
    assert (seconds.min(), seconds.max()) == (0, 1800)


def test_muscle_comes_from_the_waking_of_training_patients_alone(waking):
    time_s = np.arange(len(waking.eeg_uv)) / 128

    def with_tones(asleep_hz, awake_hz):
        tones_uv = 20 * np.sin(2 * np.pi * np.where(time_s < 280, asleep_hz, awake_hz) * time_s)
        return replace(waking, eeg_uv=np.roll(waking.eeg_uv, asleep_hz) + tones_uv)

    recordings = {"trained": with_tones(20, 25), "tested": with_tones(30, 35)}
    data = EegDataModule.from_recordings(recordings, test=["tested"], overrides=["experiment=doa_net"])
    muscle = np.concatenate([one.samples for one in waking_muscle(data.training, 100, 1, seed=0)])
    density = signal.welch(muscle, 100, nperseg=100)[1]
    assert density[25] > 30 * density[[20, 30, 35]].max()


@given(st.lists(st.integers(0, 9), max_size=30), st.integers(1, 6), st.integers(1, 12))
def test_each_step_gets_its_count_from_the_stock_and_no_crop_serves_too_often(counts, reuse, part_size):
    made = []

    def plan(count):
        numbers = len(made) + torch.arange(count)
        made.extend(numbers.tolist())
        assert count <= part_size
        return lambda: MarkedBatch.of(Batch(numbers, numbers[:, None], numbers[:, None] > 0, numbers, numbers))

    steps = [
        [crop for part in parts for crop in part.patient.tolist()]
        for parts in from_stock(plan, counts, reuse, part_size, CPU)
    ]
    assert list(map(len, steps)) == counts
    assert np.bincount(np.concatenate([[0], *steps]).astype(int)[1:], minlength=1).max() <= reuse
    assert len(made) <= max([*counts, -(-sum(counts) // reuse)])


def test_after_a_join_the_label_is_that_of_the_new_eeg(waking):
    _, faulty, data = with_only(waking, Faults(join=1), starts=[20] * 10 + [400] * 10)
    looks_awake = faulty.features[..., data.columns.index("power_30_43hz_db")] > -9
    assert (looks_awake[:, 0] != looks_awake[:, 150]).sum() > 6
    assert (looks_awake == (faulty.target > 80))[faulty.labelled].float().mean() > 0.98


def test_what_is_no_eeg_has_no_label_and_another_label_gets_no_suppression(waking):
    _, faulty, _ = with_only(waking, Faults(no_eeg=1), starts=[20] * 10)
    assert faulty.no_eeg.mean() > 0.4
    assert not (faulty.labelled & (faulty.no_eeg > 0)).any()
    column = {"name": "column", "column": "bis"}
    assert not with_only(waking, Faults(suppression=1), starts=[20] * 5, label=column)[1].suppressed.any()


def test_a_batch_has_its_clean_share_and_an_exchanged_amplifier_is_never_stated(waking):
    settings = [
        "experiment=doa_net",
        "loader.batch_size=5",
        "loader.crop_s=40",
        "faults.gain=1",
        "faults.clean_share=0.3",
    ]
    data = EegDataModule.from_recordings({"p": waking}, overrides=settings)
    batches = list(data.batch_drawer(marked=True)(np.random.default_rng(0), 40, CPU))
    families, stated = (
        torch.cat([one.families for one in batches]),
        torch.cat([one.features[:, 0, -1] < 1 for one in batches]),
    )
    assert (~families.any(1)).float().mean() == pytest.approx(0.3, abs=0.01)
    assert stated[~families.any(1)].float().mean() == pytest.approx(0.6, abs=0.2)
    assert not stated[families[:, FAMILIES.index("amplifier")]].any()
    assert type(next(iter(data.train_dataloader()))) is Batch


def test_on_a_device_the_faults_wait_for_nothing_and_take_as_many_calls_for_any_batch():
    calls = []
    recorded = {"heart": Recorded.of("heart", [Artefact(anaesthetic_noise(10), 128)], 100).to(torch.device("meta"))}
    for count in (4, 64):
        eeg_uv, drawn = torch.empty(count, 3000, device="meta"), torch.ones(count, len(FAMILIES), dtype=torch.bool)
        with Watch() as watch:
            assert with_faults(eeg_uv, drawn, Context(100, NAMED["ntuh"], recorded, eeg_uv, eeg_uv)).eeg_uv.is_meta
        assert torch.float64 not in watch.types  # which Apple's GPUs lack
        calls.append(watch.calls)
    assert calls[0] == calls[1]


def test_a_users_model_trains_with_faults_the_same_each_time(simulated):
    settings = [*BRIEF, "label=bis", "cv=none", f"plugins=[{EXAMPLES}/my_lab.py]", "model=tiny"]
    first, again, plain = (
        load_model(train([*settings, f"faults={faults}"], simulated, EXAMPLES / "conf").path).predict(simulated["p0"])
        for faults in ("broad", "broad", "none")
    )
    assert first.equals(again)
    assert (first["index"] - plain["index"]).abs().mean() > 0.1


def test_a_damaged_cache_of_eeg_is_made_again(waking):
    cached = with_only(waking, Faults())[2].cases[0].cached
    whole = (path := cached.stem.with_suffix(".eeg")).read_bytes()
    path.write_bytes(whole[:1000] + bytes(400) + whole[1400:])
    with_only(waking, Faults())
    assert path.read_bytes() == whole


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["model=linear"], "cannot use faults"),
        (["+faults.hart=1"], "did you mean faults.heart"),
    ],
)
def test_faults_are_never_ignored(cli, settings, message):
    assert message in one_message(cli("train", "faults=broad", *settings))


def test_a_join_to_another_patients_waking_keeps_the_covariates(waking):
    recordings = {
        f"p{age}": replace(
            waking, eeg_uv=np.r_[anaesthetic_noise(300, seed=age), noise_uv(300, seed=age)], covariates={"age": age}
        )
        for age in (20, 80)
    }
    settings = ["experiment=doa_net", "data.covariates=[age]", "faults.join=1", "faults.reuse=1", "loader.crop_s=60"]
    ages = next(iter(EegDataModule.from_recordings(recordings, overrides=settings).train_dataloader())).features[..., 0]
    assert [set(crop.tolist()) - {0} for crop in ages] == [{crop[0].item()} for crop in ages]
