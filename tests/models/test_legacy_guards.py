"""The rules of the earlier doa_net. Its stored samples, in test_stored_formats.py, hold its values as a whole."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from doa_dl.features.legacy.signs import COLUMNS, Signs, repetition
from doa_dl.features.peaks import DetrendedPeaks
from doa_dl.models import DoaNet
from doa_dl.models.legacy.guards import SpectralGuard, follow_suppression, ratio_percent
from doa_dl.models.legacy.intervals import ConformalWidth, doubt
from tests.devices import anaesthetic_noise, shaped_noise, suppression_noise
from tests.helpers import STORED, noise_uv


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
def test_the_ratio_is_the_same_in_any_chunks(seed, gain, share, rows):
    time_s = np.arange(15_000) / 100
    quiet = (time_s > 40) & (time_s % 9 < 9 * share)
    features = signs_of(
        np.where(quiet, suppression_noise(150, 100, seed=seed), gain * anaesthetic_noise(150, 100, seed))
    )
    torch.testing.assert_close(verdict_on(features, rows).suppressed_percent, verdict_on(features).suppressed_percent)


def test_a_long_burst_of_cautery_makes_no_suppression_of_low_voltage():
    eeg_uv = 0.2 * anaesthetic_noise(300)
    eeg_uv[100 * 128 : 160 * 128] += np.random.default_rng(0).normal(0, 15, 60 * 128)
    assert verdict_on(signs_of(signal.resample_poly(eeg_uv, 100, 128))).suppressed_percent.max() < 5


def test_a_cohort_of_large_eeg_raises_the_limit_of_size():
    features, guard = signs_of(6 * anaesthetic_noise(60, 100)), SpectralGuard()
    assert guard.screen(features)[1].all()
    guard.adapt(features[0].numpy())
    assert not guard.screen(features)[1].any()


@given(st.lists(st.tuples(*[st.booleans()] * 4), min_size=1, max_size=20))
def test_the_ratio_is_the_share_of_time_within_quiet_stretches(seconds):
    quiet = np.ravel(seconds)
    covered = {quarter for end in np.flatnonzero(quiet) for quarter in range(max(0, end - 3), end + 1)}
    expected = 100 * len(covered) / len(quiet)
    assert ratio_percent(torch.tensor(quiet).float(), torch.tensor(len(seconds))).item() == pytest.approx(expected)


def test_a_short_episode_counts_wherever_it_starts():
    eeg_uv = noise_uv(11, sfreq=100)
    eeg_uv[350:550] /= 20
    peaks_uv = DetrendedPeaks(100)(torch.from_numpy(eeg_uv).unfold(0, 200, 100))
    assert ratio_percent((peaks_uv[:, 1:] <= 5).flatten().float(), torch.tensor(10)) == 20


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


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_stored_one_is_a_doa_net_and_so_is_a_users_subclass(version):
    stored = DoaNet.load_from_checkpoint(STORED / version / "doa_net.ckpt")
    assert (stored.name, stored.outputs) == ("doa_net", ("index", "lower", "upper"))

    class Mine(DoaNet):
        name = "mine"

    arguments = {key: value for key, value in stored.stored_settings["model"].items() if key != "name"}
    mine = Mine(columns=stored.columns, is_bis=True, **arguments).eval()
    mine.load_state_dict(stored.state_dict())
    features = stored.feature_mean + stored.feature_sd * torch.randn(1, 20, len(stored.columns))
    assert isinstance(mine, Mine)
    torch.testing.assert_close(mine(features)[0], stored(features)[0], equal_nan=True)
