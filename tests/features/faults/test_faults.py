"""Each fault against SciPy, a closed form or the published statistics."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from doa_dl.errors import UserError
from doa_dl.features.faults import arousal, devices, draws, sources, suppression
from doa_dl.features.faults.ladder import LADDERS, with_fault
from doa_dl.features.faults.mixture import FAMILIES, SOURCES, Context, Faults, draw_families, with_faults
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.recordings import Amplifier, Recording
from doa_dl.recordings.amplifier import NAMED
from doa_dl.settings.composition import compose
from doa_dl.settings.schema import section
from tests.devices import anaesthetic_noise
from tests.helpers import missed

SFREQ = 100


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def crops(count=1, seconds=120):
    return torch.from_numpy(np.array([anaesthetic_noise(seconds, SFREQ, seed) for seed in range(count)])).float()


def anywhere(eeg_uv, sfreq=SFREQ):
    return Context(sfreq, NAMED["ntuh"], {}, torch.ones_like(eeg_uv), torch.ones_like(eeg_uv))


def density_db(eeg_uv, sfreq=SFREQ):
    """At each whole Hz."""
    return 10 * np.log10(signal.welch(np.asarray(eeg_uv), sfreq, nperseg=sfreq, detrend=False)[1])


def test_noise_has_the_density_that_was_asked_for():
    like = torch.zeros(1, 200_000)
    found_db = density_db(draws.noise(like, SFREQ, draws.amplitude(6 - draws.frequencies_hz(like, SFREQ) / 2))[0])
    np.testing.assert_allclose(found_db[2:48], 6 - np.arange(2, 48) / 2, atol=0.4)


@pytest.mark.parametrize("sfreq", [89, 125, 500])
def test_a_size_means_the_same_at_any_rate(sfreq):
    like = torch.zeros(6, 200 * sfreq)
    assert density_db(sources.white_noise(like, sfreq), sfreq)[:, 5:40].mean() == pytest.approx(-17.96, abs=0.1)
    hz, density = signal.periodogram(sources.broad_noise(like, sfreq).numpy(), sfreq)
    np.testing.assert_allclose(density[:, (hz >= 5) & (hz <= 50)].sum(1) * hz[1], 1, rtol=0.15)
    np.testing.assert_allclose(sources.periodic(like, sfreq).abs().amax(1), 1, atol=0.02)


def test_the_heart_beats_at_a_human_rate_with_a_peak_of_about_1():
    ecg = sources.heart(torch.zeros(60, 60 * 250), 250).numpy()
    assert np.median(np.quantile(np.abs(ecg), 0.999, axis=1)) == pytest.approx(1.1, abs=0.2)
    beats = [
        len(signal.find_peaks(np.abs(np.diff(own)), np.abs(np.diff(own)).max() / 2, distance=80)[0]) for own in ecg
    ]
    assert 40 < np.quantile(beats, 0.1) < 65 < 110 < np.quantile(beats, 0.9) < 150


@given(st.floats(5, 45), st.integers(1, 10))
def test_the_filters_are_butterworths(corner_hz, order):
    hz = np.linspace(1, 50, 50)
    for kind, sign in (("lowpass", 1), ("highpass", -1)):
        expected = np.abs(signal.freqs(*signal.butter(order, corner_hz, kind, analog=True), hz)[1])
        np.testing.assert_allclose(devices.low_pass(torch.from_numpy(hz), corner_hz, sign * order), expected, atol=1e-9)


def test_taking_the_floor_out_lowers_the_top_alone_and_none_changes_nothing():
    floorless = crops()
    floorless *= 580 / (SFREQ * floorless.diff().std())  # the size for which floors are stated
    eeg_uv = floorless + 10 ** (-14 / 20) * (SFREQ / 2) ** 0.5 * torch.randn_like(floorless)
    floor_db = torch.tensor([[-14.0]])
    torch.testing.assert_close(devices.without_floor(eeg_uv, SFREQ, floor_db, 0 * floor_db), eeg_uv, atol=1e-3, rtol=0)
    after_db = density_db(devices.without_floor(eeg_uv, SFREQ, floor_db, torch.tensor([[18.0]]))[0])
    assert np.abs(after_db - density_db(eeg_uv[0]))[2:15].max() < 0.2
    assert (after_db - density_db(eeg_uv[0]))[40:46].mean() < -4
    assert (after_db - density_db(floorless[0]))[25:40].mean() == pytest.approx(0, abs=3)


def test_losses_take_their_share_and_invent_no_sample():
    ramp = torch.arange(1, 60_001.0).expand(40, -1)
    after = devices.with_losses(ramp, SFREQ, 0.1)
    skipping = (after.diff() < 0).any(1) & (after > 0).all(1)
    assert 3 < skipping.sum() < 25
    assert (after != ramp)[~skipping].float().mean() == pytest.approx(0.1, abs=0.01)
    assert (after - ramp)[skipping].abs().max() <= 0.6 * SFREQ  # so the EEG stays with its label


def test_planted_suppression_has_the_statistics_of_the_real_one():
    seconds = signal.detrend(suppression.suppressed_eeg(torch.zeros(300, 3000), SFREQ, False).reshape(-1, SFREQ))
    # A little smaller, since it also stands for a monitor with weaker slow waves.
    np.testing.assert_allclose(np.quantile(seconds.std(axis=1), (0.1, 0.5, 0.9)) / (1.3, 2.1, 5.0), 0.8, atol=0.2)
    typical_db = np.median(density_db(seconds), axis=0) + 1.6  # a periodogram's median lies so far under its mean
    np.testing.assert_allclose(typical_db[[5, 10, 20, 30, 40]], [-9, -13, -19, -23, -26], atol=1.5)


def test_the_deepest_suppression_goes_under_half_a_microvolt():
    sizes_uv = suppression.suppressed_eeg(torch.zeros(300, 3000), SFREQ, True).std(1)
    assert 0.15 < (sizes_uv < 0.5).float().mean() < 0.6


def test_an_interruption_lasts_seconds_and_leaves_no_eeg_in_it():
    eeg_uv = crops(30)
    after, within = devices.interrupted(eeg_uv, SFREQ)
    assert 2 <= within.sum(1).min() / SFREQ < within.sum(1).max() / SFREQ <= 14
    assert after.diff()[within[:, 1:] == 1].abs().median() < 0.15 * eeg_uv.diff().abs().median()
    assert torch.equal(after[:, : 12 * SFREQ], eeg_uv[:, : 12 * SFREQ])


@pytest.mark.parametrize(
    ("at_db", "published"), [missed(-10, 65, by="weak muscle is taught as 69, on the safe side"), (-5, 77), (0, 83)]
)
def test_arousal_follows_the_density_of_the_muscle_that_was_planted(at_db, published):
    silence = torch.zeros(200, 200 * SFREQ)
    allowed = (torch.arange(silence.shape[1]) >= 20 * SFREQ).float().expand_as(silence)
    muscle_uv, aroused = arousal.planted(silence, SFREQ, allowed, 7 * torch.randn_like(silence), silence)
    assert not muscle_uv[:, : 20 * SFREQ].any()
    pieces_uv, aroused = muscle_uv.reshape(-1, 5 * SFREQ), aroused.reshape(-1, 5 * SFREQ).mean(1)
    level_db = 10 * np.log10(signal.welch(pieces_uv.numpy(), SFREQ, nperseg=SFREQ)[1][:, 30:43].mean(1).clip(1e-9))
    bis = arousal.bis_under_arousal(torch.tensor(45.0), aroused).numpy()
    assert bis[level_db < -40].mean() == pytest.approx(45, abs=0.01)
    assert np.median(bis[np.abs(level_db - at_db) < 0.5]) == pytest.approx(published, abs=2)


@given(st.floats(0, 100), st.floats(0, 1))
def test_muscle_never_lowers_bis(bis, share):
    assert bis - 1e-4 <= arousal.bis_under_arousal(torch.tensor(bis), torch.tensor(share)) <= 100


def test_bis_trails_an_arousal_and_never_sees_its_future():
    trailing = arousal.as_bis_trails((torch.arange(100) >= 40).float()[None])[0]
    assert (trailing[:48].max(), trailing[66:].min()) == (0, 1)


@given(st.lists(st.floats(-40, 40), min_size=1, max_size=20))
def test_interpolation_is_numpys(values):
    found = draws.through_points(torch.tensor(values, dtype=torch.float64), {-20: 1, -3: -2, 0: 5, 10: 6})
    np.testing.assert_allclose(found, np.interp(values, [-20, -3, 0, 10], [1, -2, 5, 6]), atol=1e-9)


def test_suppression_is_planted_where_it_is_allowed_and_marked_where_it_is():
    eeg_uv = crops(40)
    allowed = (torch.arange(eeg_uv.shape[1]) >= 3000).float().expand_as(eeg_uv)
    after, marks = suppression.planted(eeg_uv, SFREQ, allowed, Amplifier(), torch.tensor(False))
    assert torch.equal(after[:, :3000], eeg_uv[:, :3000])
    assert not marks[:, :3000].any()
    assert after.diff()[marks[:, 1:] == 1].abs().median() < 0.2 * eeg_uv.diff().abs().median()
    assert marks[:, -3000:].mean(1).min() < 0.2 < 0.9 < marks[:, -3000:].mean(1).max()


@given(st.lists(st.floats(0, 1), min_size=1, max_size=150))
def test_the_ratio_is_the_share_of_the_last_63_seconds(shares):
    expected = [100 * np.mean(shares[max(0, end - 62) : end + 1]) for end in range(len(shares))]
    np.testing.assert_allclose(
        suppression.ratio_percent(torch.tensor(shares, dtype=torch.float64)), expected, atol=1e-9
    )


def test_bis_follows_the_ratio_down_and_never_up():
    ratios = torch.tensor([0.0, 10, 30, 50, 80, 100])
    assert suppression.bis_under_suppression(torch.full((6,), 45.0), ratios).tolist() == [45, 45, 40, 25, 10, 0]
    assert suppression.bis_under_suppression(torch.full((6,), 20.0), ratios).tolist() == [20, 20, 20, 20, 10, 0]


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_a_family_changes_the_crops_that_drew_it_and_no_other(family):
    eeg_uv, drawn = crops(12, 60), torch.zeros(12, len(FAMILIES), dtype=torch.bool)
    drawn[::2, FAMILIES.index(family)] = True
    faulty = with_faults(eeg_uv, drawn, anywhere(eeg_uv))
    assert torch.equal(faulty.eeg_uv[1::2], eeg_uv[1::2])
    assert ((faulty.eeg_uv - eeg_uv)[::2].abs().amax(1) > 0.1).sum() >= 4
    assert (faulty.suppressed.any(), faulty.no_eeg.any()) == (family == "suppression", family == "no_eeg")
    assert faulty.arousal.max() > 0.1 if family == "muscle" else faulty.arousal.max() == 0


@given(st.integers(0, 10_000), st.sampled_from([20, 89, 100, 256]), st.sampled_from([6, 15, 40]), st.booleans())
def test_any_mixture_is_finite(seed, sfreq, seconds, flat):
    torch.manual_seed(seed)
    eeg_uv = 20 * torch.randn(4, seconds * sfreq) * (not flat)
    drawn = draw_families(Faults(**dict.fromkeys(FAMILIES, 0.6)), 4)
    assert all(part.isfinite().all() for part in with_faults(eeg_uv, drawn, anywhere(eeg_uv, sfreq)))


def test_families_come_by_their_chances():
    shares = dict(
        zip(FAMILIES, draw_families(Faults(heart=0.2, filter=0.5), 20_000).float().mean(0).tolist(), strict=True)
    )
    assert shares == pytest.approx(dict.fromkeys(FAMILIES, 0) | {"heart": 0.2, "filter": 0.5}, abs=0.01)


@pytest.mark.parametrize("wrong", [{"heart": 1.5}, {"noise": "much"}, {"clean_share": -0.1}, {"reuse": 0}])
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(UserError, match=f"faults.{next(iter(wrong))} must be"):
        section(Faults, {"faults": wrong}, "faults")


@pytest.mark.parametrize("fault", LADDERS)
def test_a_ladder_rises_keeps_gaps_and_leaves_the_callers_seed_alone(fault):
    eeg_uv = anaesthetic_noise(301.3, 128)
    eeg_uv[5000:5400] = np.nan
    eeg_uv -= np.nanmedian(eeg_uv)
    state, strengths = torch.get_rng_state(), LADDERS[fault].strengths
    worse = [with_fault(eeg_uv + 500, 128, LADDERS[fault], strength, seed=3) for strength in strengths]
    assert torch.equal(state, torch.get_rng_state())
    assert all(np.array_equal(np.isnan(own), np.isnan(eeg_uv)) for own in worse)
    changes = [np.nanmean(np.abs(own - eeg_uv)) for own in worse]
    assert changes[0] > 0
    assert (np.diff(changes) > 0).all() or fault == "loss"  # of which one skip shifts all that follows
    assert list(strengths) == sorted(strengths)


def test_every_added_family_has_a_ladder():
    assert set(SOURCES) < set(LADDERS)


def test_a_made_up_signal_passes_through_an_amplifier_as_the_conversion_would_take_it():
    ntuh, eeg_uv = Amplifier(2, None, -14), anaesthetic_noise(200, 100)
    method = compose(["experiment=doa_net", "preprocess.amplifier=ntuh"]).method
    converted_uv = np.ravel(FeaturePipeline.of(method).unfiltered(Recording(eeg_uv, 100, amplifier="flat")))
    torch.manual_seed(0)
    ours_uv = devices.as_recorded_by(torch.from_numpy(eeg_uv)[None].float(), 100, ntuh)[0]
    signals_uv = np.array([one[:19000] for one in (ours_uv.numpy(), converted_uv, eeg_uv)])
    hz, (ours, converted, before) = signal.welch(signals_uv, 100, nperseg=100)
    for low_hz, high_hz in ((1, 3), (8, 14), (30, 40)):
        band = (hz >= low_hz) & (hz < high_hz)
        assert 10 * np.log10(ours[band].mean() / converted[band].mean()) == pytest.approx(0, abs=1)
    assert ours[band].mean() > 1.5 * before[band].mean()


@pytest.mark.parametrize(("rms_uv", "gain_db"), [(20, -20), (4, -6.02), (1, 0)])
def test_no_gain_takes_eeg_under_its_least_size(rms_uv, gain_db):
    tone_uv = rms_uv * 2**0.5 * torch.sin(2 * torch.pi * 10 * torch.arange(100 * SFREQ) / SFREQ)[None]
    tone_uv[:, : 11 * SFREQ] = 0  # a monitor's check
    assert float(devices.gain_down_to(tone_uv, SFREQ, 2)) == pytest.approx(gain_db, abs=0.05)
