import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from doa_dl.preprocess.clues import AmplifierGuess
from doa_dl.preprocess.conversion import Converter
from doa_dl.preprocess.mismatch import mismatch_of, narrowest_amplifier
from doa_dl.preprocess.survey import suggested_amplifier
from doa_dl.recordings import Amplifier, Recording
from doa_dl.recordings.amplifier import NAMED
from tests.devices import anaesthetic_noise, shaped_noise, through
from tests.helpers import write_table

NTUH, BIS, FLAT = NAMED.values()
SFREQ = 200


def converted(eeg_uv, given, expected=NTUH, chunks=1, device_sfreq=SFREQ, guess=True):
    mismatch = mismatch_of(given, expected, device_sfreq, 43, guess)
    converter = Converter(expected, mismatch, SFREQ, AmplifierGuess(expected, SFREQ, True) if guess else None)
    return np.concatenate([converter.push(chunk) for chunk in np.array_split(eeg_uv, chunks)]), *converter.verdicts()


def density_db(eeg_uv, low_hz, high_hz):
    hz, density = signal.welch(eeg_uv[20 * SFREQ :], SFREQ, nperseg=8 * SFREQ)
    return 10 * np.log10(density[(hz >= low_hz) & (hz <= high_hz)].mean())


@pytest.fixture(scope="module")
def eeg_uv():
    """Of the size for which floors are stated: a slope of 580 µV/s."""
    samples = anaesthetic_noise(300, SFREQ)
    return samples * 580 / (SFREQ * np.diff(samples).std())


@pytest.mark.parametrize(("given_hz", "expected_hz"), [(0.25, 2), (2, 0.25), (0.5, 1)])
@pytest.mark.parametrize("hz", [0.5, 2, 10])
def test_the_high_pass_is_exchanged(given_hz, expected_hz, hz):
    tone = np.sin(2 * np.pi * hz * np.arange(40 * SFREQ) / SFREQ)
    result = converted(tone, Amplifier(given_hz), Amplifier(expected_hz))[0]
    gain = abs((1j * hz + given_hz) / (1j * hz + expected_hz))
    assert np.sqrt(2) * result[20 * SFREQ :].std() == pytest.approx(gain, rel=0.005)


def test_the_cut_off_is_applied_once():
    white = np.random.default_rng(0).normal(0, 10, 300 * SFREQ)
    cut = converted(white, Amplifier(0.25, None, -30), BIS)[0]
    assert density_db(cut, 30, 40) == pytest.approx(0, abs=0.2)
    assert density_db(cut, 55, 60) < -20
    np.testing.assert_array_equal(converted(white, Amplifier(0.25, 45, -30), BIS)[0], white)


@pytest.mark.parametrize(("own_db", "added_db"), [(None, -14), (-17, -17)])
def test_the_floor_is_topped_up(eeg_uv, own_db, added_db):
    added_uv = converted(eeg_uv, Amplifier(2, None, own_db))[0] - eeg_uv
    assert density_db(added_uv, 30, 60) == pytest.approx(added_db, abs=0.7)


@given(st.floats(0.05, 5), st.sampled_from([BIS, FLAT, None]))
def test_the_floor_follows_the_level_and_so_never_drowns_low_voltage(eeg_uv, gain, amplifier):
    short_uv = eeg_uv[: 20 * SFREQ]
    np.testing.assert_allclose(
        converted(gain * short_uv, amplifier)[0], gain * converted(short_uv, amplifier)[0], atol=1e-6
    )


def test_mains_drives_no_noise(eeg_uv):
    mains_uv = 100 * np.sin(2 * np.pi * 49.8 * np.arange(len(eeg_uv)) / SFREQ)
    for amplifier in (FLAT, None):
        levels_db = [density_db(converted(samples, amplifier)[0], 35, 43) for samples in (eeg_uv, eeg_uv + mains_uv)]
        assert levels_db[0] == pytest.approx(levels_db[1], abs=0.1)


@given(st.integers(1, 300), st.integers(1, 69), st.sampled_from([BIS, None]))
def test_it_is_causal_however_it_is_chunked(eeg_uv, chunks, seconds, amplifier):
    whole = converted(eeg_uv[: 70 * SFREQ], amplifier)[0]
    early = converted(eeg_uv[: seconds * SFREQ + 77], amplifier, chunks=chunks)[0]
    np.testing.assert_allclose(early, whole[: seconds * SFREQ], atol=1e-7)


def test_with_nothing_said_the_spectrum_decides(eeg_uv):
    like_ntuh = converted(eeg_uv, FLAT)[0]
    result, doubt, narrow = converted(like_ntuh, None)
    assert doubt[10:].max() == 0.5
    assert density_db(result, 35, 43) == pytest.approx(density_db(like_ntuh, 35, 43), abs=0.05)

    result, doubt, narrow = converted(eeg_uv, None)
    assert doubt[10:].min() == 1
    assert not narrow.any()
    assert density_db(result, 35, 43) == pytest.approx(density_db(like_ntuh, 35, 43), abs=0.2)


def test_slow_waves_show_a_low_high_pass_under_a_floor():
    noisy_uv = shaped_noise(300, SFREQ, {0.1: 30, 1: 18, 5: 9, 10: 10, 20: -3, 30: -9, 60: -10})
    result = converted(noisy_uv, None)[0]
    assert density_db(result, 0.5, 1) < density_db(noisy_uv, 0.5, 1) - 5
    assert density_db(result, 35, 43) == pytest.approx(density_db(noisy_uv, 35, 43), abs=0.1)


def test_a_low_rate_or_a_long_gap_is_no_evidence(eeg_uv):
    like_ntuh = converted(eeg_uv, FLAT)[0]
    from_89_hz = signal.resample_poly(signal.resample_poly(like_ntuh, 89, SFREQ), SFREQ, 89)
    assert converted(from_89_hz, None, device_sfreq=89)[1][20:].mean() < 0.55
    interrupted_uv = eeg_uv.copy()
    interrupted_uv[60 * SFREQ : 200 * SFREQ] = eeg_uv[60 * SFREQ]
    assert converted(interrupted_uv, None)[1][205:].min() == 1


def test_eeg_without_its_waking_band_is_marked(eeg_uv):
    filtered_uv = signal.lfilter(signal.firwin(201, 30, fs=SFREQ), 1, eeg_uv)
    assert converted(filtered_uv, None)[2][10:].all()
    assert converted(eeg_uv, Amplifier(0.5, 30))[2].all()
    assert not converted(filtered_uv, Amplifier(0.5, 30), Amplifier(0.5, 30))[2].any()
    assert not converted(filtered_uv, None, Amplifier(0.5, 30))[2].any()


def test_without_guessing_only_a_stated_amplifier_that_can_be_mended_is_converted(eeg_uv):
    samples, doubts, _ = converted(eeg_uv, BIS, guess=False)
    np.testing.assert_allclose(samples, converted(eeg_uv, BIS)[0])
    assert doubts.max() <= 0.5
    for amplifier in (None, Amplifier(0.5, 30), Amplifier(0.5, None, -5)):
        samples, doubts, narrow = converted(eeg_uv, amplifier, guess=False)
        np.testing.assert_array_equal(samples, eeg_uv)
        assert (set(doubts), narrow.any()) == ({1}, False)


def test_a_mixed_cohort_is_brought_to_the_narrowest():
    assert narrowest_amplifier([BIS, None, NTUH, FLAT]) == Amplifier(2, 47, -14)
    assert narrowest_amplifier([None]) is None


def test_inspect_shows_the_amplifier_beside_what_the_spectrum_suggests(cli, tmp_path):
    levels_db = {0.3: 22, 1: 17, 3: 11, 10: 10, 20: -3, 30: -12, 46: -21, 50: -40}
    path = write_table(tmp_path / "a.csv", shaped_noise(200, 128, levels_db))
    status, output, _ = cli("inspect", path, "--amplifier", "ntuh")
    assert status == 0
    assert "amplifier: ntuh (high-pass 2 Hz, no cut-off, noise floor -14 dB)" in output
    assert "suggests roughly: high-pass 0.1 Hz, cut-off 47 Hz, no noise floor" in output
    assert suggested_amplifier(Recording(np.zeros(128 * 200), 128)) is None


def test_the_suggestion_on_a_real_recording(real_case):
    own, wider = suggested_amplifier(real_case), suggested_amplifier(through(real_case, 0.1, 40))
    assert own.high_pass_hz >= 1
    assert own.noise_floor_db == pytest.approx(-14, abs=2)
    assert wider.low_pass_hz == pytest.approx(41, abs=2)
    assert wider.high_pass_hz <= 0.25
