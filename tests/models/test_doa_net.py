import numpy as np
import pytest
import torch
from scipy import stats

from doa_dl.locations import PRETRAINED_DIR
from doa_dl.models.intervals import ConformalWidth, doubt
from doa_dl.recordings import Recording, Track, read_recording
from doa_dl.runs import evaluate, load_model, train
from tests.helpers import BRIEF
from tests.theatre import Theatre


@pytest.fixture(scope="module", params=["case4", "case13", "case18"])
def theatre(request, ntuh_dir):
    return Theatre(load_model("pretrained"), read_recording(ntuh_dir / f"{request.param}.mat"))


def test_started_in_mid_surgery(theatre):
    first_s, differences = np.transpose(list(theatre.late_start()))
    assert first_s.max() <= 30
    assert differences.max() < 3


def test_waking_shows_within_a_minute(theatre):
    assert max(theatre.waking()) <= 60


@pytest.mark.parametrize(("phase_s", "real"), [(0, False), (0.4, False), (0.4, True)])
def test_it_falls_with_suppression_and_never_reads_light(theatre, phase_s, real):
    settled, highest, shown = np.transpose(list(theatre.suppression(phase_s, real=real)))
    assert shown.min() > 0.9
    assert settled[1] < settled[0] + 1  # at 20% the rule gives 40, and so may leave the index where it is
    assert (np.diff(settled[1:]) < (2 if real else 0)).all()  # the network may read the bursts as deeper than the rule
    assert settled[-2:].max() < 20
    assert highest.max() <= 60


@pytest.mark.parametrize("gain", [0.5, 0.25])
def test_low_voltage_is_neither_suppression_nor_waking(theatre, gain):
    too_deep, too_light, _, anaesthesia_shown = theatre.low_voltage(gain)
    assert max(too_deep, too_light) < 0.03
    assert anaesthesia_shown > 0.8


def test_cautery_is_no_waking(theatre):
    assert max(theatre.cautery()) < 10


def test_mains_offset_gain_and_rate(theatre):
    changes = theatre.changes()
    assert max(changes[name] for name in ("50 Hz mains", "60 Hz mains", "offset")) < 1.5
    assert max(changes[name] for name in ("gain 0.7", "gain 1.4", "100 Hz", "256 Hz")) < 3


@pytest.mark.parametrize(
    ("fault", "reason"), [(np.zeros_like, "flat"), (lambda x: (100 * x).clip(-125, 125), "clipped")]
)
def test_a_flat_or_saturated_input_is_blank_and_not_deep(real_case, fault, reason):
    eeg_uv = real_case.eeg_uv[900 * 125 : 1100 * 125].copy()
    eeg_uv[100 * 125 :] = fault(eeg_uv[100 * 125 :])
    table = load_model("pretrained").predict(Recording(eeg_uv, 125)).set_index("time_s").loc[101:]
    assert table["status"].mode().item() == reason  # a second spent on one rail is flat
    assert table[["index", "lower", "upper"]].isna().all(axis=None)


def test_the_interval_covers_nine_in_ten():
    rng, width = np.random.default_rng(0), ConformalWidth()
    members = torch.from_numpy(rng.normal(size=(8000, 6)) * rng.uniform(0, 0.5, (8000, 1)))
    doubts = doubt(members, torch.zeros(8000))
    np.testing.assert_allclose(doubts, 0.07 + members.numpy().std(axis=1))
    assert width(doubts).isnan().all()
    errors = np.abs(rng.normal(0, doubts))
    width.calibrate((errors / doubts.numpy())[:4000], rng.integers(5, size=4000))
    assert width.factor.item() == pytest.approx(stats.norm.ppf(0.95), rel=0.05)
    assert (errors <= width(doubts).numpy())[4000:].mean() == pytest.approx(0.9, abs=0.02)


def test_a_calibration_member_never_learns_from_the_patients_that_it_is_judged_on(simulated):
    settings = [
        *BRIEF,
        "experiment=doa_net",
        "label=bis",
        "cv=none",
        "trainer.gradient_clip_val=null",
        "trainer.max_epochs=1",
        "augment.resting_share=0",  # which would carry the changed label into the scaling of the features
    ]
    own, bis = simulated["p0"], simulated["p0"].tracks["bis"]
    # Reversed, so that the label's mean and SD stay nearly as they were.
    relabelled = Recording(own.eeg_uv, own.sfreq, {"bis": Track(bis.time_s, bis.values[::-1])})
    first, second = (
        load_model(train(settings, cohort).path).network for cohort in (simulated, simulated | {"p0": relabelled})
    )
    moved = (first.head[0].weight - second.head[0].weight).abs().mean((1, 2)).sort()
    assert moved.indices[0] >= 3
    assert moved.values[0] < 0.2 * moved.values[1]


def test_the_shipped_model_is_small_and_knows_its_training_data(ntuh_dir, tmp_path):
    assert sum(path.stat().st_size for path in PRETRAINED_DIR.iterdir()) < 2_000_000
    for number, name in enumerate(("case22", "case24")):
        (tmp_path / f"case{number}.mat").symlink_to(ntuh_dir / f"{name}.mat")
    cohort = ["data=ntuh", f"data.path={tmp_path}"]
    scored, tuned = evaluate("pretrained", cohort), train([*BRIEF, "init_from=pretrained", *cohort, "augment.copies=0"])
    assert scored.metrics["seen_in_training"] == tuned.metrics["seen_in_training"] == ["case0", "case1"]
    assert tuned.metrics["summary"]["mae"]["mean"] < 5  # a few steps from scratch would be far off
    assert len(load_model(tuned.path).card["recordings"]) == 18
