"""The rules around the shipped model, on simulated signals: they test the rules, and are no evidence of accuracy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from doa_dl.errors import UserNotice
from doa_dl.features.signs import COLUMNS, Signs, repetition
from doa_dl.models.guards import SpectralGuard, follow_suppression
from doa_dl.monitor import Monitor
from doa_dl.preprocess.suppression import SuppressionMeter, levels_db
from doa_dl.recordings import Recording
from doa_dl.runs import load_model
from tests.devices import anaesthetic_noise, not_eeg, read, shaped_noise, suppression_noise
from tests.helpers import assert_same_readings

# The weakest of the awake adults, between two near electrodes.
WEAK_WAKING_DB = {1: -2, 3: -9, 5: -10, 10: -9, 16: -13, 25: -18, 33: -22, 42: -27}


@pytest.fixture(scope="module")
def model():
    return load_model("pretrained")


def signs_of(eeg_uv):
    return Signs(100)(torch.from_numpy(eeg_uv).float().unfold(0, 200, 100))[None]


def verdict_on(features, rows=1000):
    guard, verdicts = SpectralGuard(), []
    state = guard.initial_state(features, 1)
    for chunk in features.split(rows, dim=1):
        verdict, state = guard(chunk, state)
        verdicts.append(torch.stack([part[0].float() for part in verdict]))
    return type(verdict)(*torch.cat(verdicts, dim=1))


def test_the_suppression_rule():
    ratios = torch.tensor([0.0, 10, 30, 50, 80, 100])
    assert follow_suppression(torch.full((6,), 45.0), ratios).tolist() == [45, 45, 40, 25, 10, 0]


def test_the_levels_are_densities_as_scipy_finds_them():
    eeg_uv = shaped_noise(600, 100, {1: 6, 50: -28})  # falls as 1 / f², through -14 dB at 10 Hz
    hz, density = signal.welch(eeg_uv, 100, nperseg=100)
    mean_db = 10 * (10 ** (signs_of(eeg_uv)[0] / 10)).mean(0).log10()
    assert mean_db[COLUMNS.index("fast_level_0s_ago_db")] == pytest.approx(-14, abs=0.2)
    gamma_db = 10 * np.log10(density[(hz >= 28) & (hz < 40)].mean())
    assert mean_db[COLUMNS.index("gamma_level_0s_ago_db")] == pytest.approx(gamma_db, abs=0.2)


def test_repetition_is_the_best_correlation():
    x = np.random.default_rng(0).normal(size=200)
    expected = max(np.corrcoef(x[-80:], x[-80 - lag : -lag])[0, 1] for lag in range(30, 121))
    assert repetition(torch.from_numpy(x), 80, 30).item() == pytest.approx(expected)


@given(st.integers(0, 1000), st.floats(0.3, 1.5), st.floats(0, 1), st.integers(1, 150))
def test_the_ratio_equals_that_of_the_plain_meter_in_any_chunks(seed, gain, share, rows):
    time_s = np.arange(15_000) / 100
    quiet = (time_s > 40) & (time_s % 9 < 9 * share)
    eeg_uv = np.where(quiet, suppression_noise(150, 100, seed=seed), gain * anaesthetic_noise(150, 100, seed))
    meter, features = SuppressionMeter(), signs_of(eeg_uv)
    features[..., COLUMNS.index("mid_level_db") :] = 0  # the meter knows nothing of oddities
    for end in range(125, len(eeg_uv) + 1, 25):
        meter.add(*levels_db(eeg_uv[end - 100 : end], 100))
    assert verdict_on(features, rows).suppressed_percent[-1].item() == pytest.approx(meter.ratio_percent(), abs=0.5)


def test_suppression_low_voltage_anaesthesia_and_low_voltage_waking_are_told_apart(model):
    before_uv = anaesthetic_noise(120)
    suppressed = read(model, np.r_[before_uv, suppression_noise(900, 128)], 128, "bis")["index"]
    assert suppressed.max() <= 60
    assert suppressed.loc[200:].notna().mean() > 0.95
    assert suppressed.loc[200:].max() < 15

    usual, low = (read(model, gain * anaesthetic_noise(300), 128, "bis")["index"] for gain in (1, 0.25))
    assert low.notna().mean() > 0.95
    assert low.mean() == pytest.approx(usual.mean(), abs=4)

    waking_uv = shaped_noise(300, 128, WEAK_WAKING_DB)
    assert not (read(model, waking_uv, 128, "flat")["index"] <= 60).any()
    assert not (read(model, np.r_[before_uv, waking_uv], 128, "flat")["index"].loc[140:] <= 60).any()


def test_started_within_suppression_it_waits_for_bursts(model):
    time_s = np.arange(400 * 128) / 128
    bursts = (time_s > 100) & (time_s % 10 < 3)
    table = read(model, np.where(bursts, anaesthetic_noise(400), suppression_noise(400, 128, 5)), 128, "bis")
    assert set(table["status"].loc[:100]) == {"unfamiliar"}
    assert table["index"].loc[250:].between(12, 20).all()


def test_a_long_burst_of_cautery_makes_no_suppression_of_low_voltage(model):
    eeg_uv = 0.2 * anaesthetic_noise(300)
    eeg_uv[100 * 128 : 160 * 128] += np.random.default_rng(0).normal(0, 15, 60 * 128)
    assert verdict_on(signs_of(signal.resample_poly(eeg_uv, 100, 128))).suppressed_percent.max() < 5


@pytest.mark.parametrize("amplifier", ["bis", None])
def test_what_is_not_eeg_is_blank(model, amplifier):
    for name, samples in (not_eeg(40) | {"EEG × 10": 10 * anaesthetic_noise(40)}).items():
        table = read(model, samples, 128, amplifier)
        assert (table["status"] == "unfamiliar").mean() > 0.9, name
        assert table[table["status"] != "ok"][["index", "lower", "upper"]].isna().all(axis=None)


def test_a_test_signal_between_eeg_leaves_the_index_alone_and_the_graph_agrees(model):
    clean_uv = anaesthetic_noise(200)
    eeg_uv = np.r_[clean_uv[: 60 * 128], not_eeg(80)["sine of 10 Hz"], clean_uv[140 * 128 :]]
    table = model.predict(Recording(eeg_uv, 128, amplifier="bis"))
    assert_same_readings(Monitor("pretrained", 128, amplifier="bis").push(eeg_uv), table)
    table = table.set_index("time_s")
    assert set(table["status"].loc[75:145]) == {"unfamiliar"}
    assert set(table["status"].loc[155:]) == {"ok"}
    changes = (table["index"] - read(model, clean_uv, 128, "bis")["index"]).abs()
    assert changes.loc[:75].max() < 3
    assert changes.loc[185:].max() < 5


def test_an_amplifier_that_cuts_off_waking_gives_no_number(model):
    with pytest.warns(UserNotice, match="cuts off at 30 Hz"):
        table = model.predict(Recording(anaesthetic_noise(30), 128, amplifier="0.5,30,none"))
    with pytest.warns(UserNotice, match="cuts off at 30 Hz"):
        assert_same_readings(Monitor("pretrained", 128, "0.5,30,none").push(anaesthetic_noise(30)), table)
    assert set(table["status"]) == {"unfamiliar"}


def test_a_cohort_of_large_eeg_raises_the_limit_of_size():
    features, guard = signs_of(6 * anaesthetic_noise(60, 100)), SpectralGuard()
    assert guard.screen(features)[1].all()
    guard.adapt(features[0].numpy())
    assert not guard.screen(features)[1].any()


def test_the_interval_is_wider_for_what_stays_unknown(model):
    told, untold = (read(model, anaesthetic_noise(100), 128, amplifier).loc[70:] for amplifier in ("bis", None))
    np.testing.assert_allclose(untold["index"], told["index"], atol=0.5)
    assert ((untold["upper"] - untold["lower"]) > 1.1 * (told["upper"] - told["lower"])).all()
