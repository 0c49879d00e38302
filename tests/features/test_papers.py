"""The features and denoisers of the other three papers, against other people's code."""

import antropy
import emd
import numpy as np
import pytest
import pywt
import torch
from scipy import signal, special, stats
from skimage.restoration import denoise_nl_means
from statsmodels.regression.linear_model import burg as statsmodels_burg

from doa_dl.features import autoregression, bispectrum, denoisers, wavelets
from doa_dl.features.band_entropies import BandEntropies
from doa_dl.features.bis_parameters import BisParameters
from doa_dl.features.emd import EmdBaseline, remainder
from doa_dl.features.spectrum import segment_transforms
from doa_dl.preprocess.filters import Preprocessing, preprocess
from doa_dl.recordings import simulate_patient
from doa_dl.settings.composition import compose
from tests.references import synch_fast_slow


@pytest.fixture(params=["simulated", "real"])
def minutes(request):
    """Three clean minutes at 100 Hz: of a real patient under anaesthesia, or of a simulated one awake."""
    if request.param == "real":
        recording, chosen = request.getfixturevalue("real_case"), [26, 27, 32]
    else:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("doa_dl.recordings.simulation.patient.add_artefacts", lambda *_: None)
            recording, chosen = simulate_patient(3, minutes=25).recording, [21, 22, 23]
    eeg_uv = preprocess(recording.eeg_uv, recording.sfreq, Preprocessing())[0]
    return eeg_uv[: len(eeg_uv) // 6000 * 6000].reshape(-1, 6000)[chosen].astype(float)


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def test_the_four_parameters(minutes):
    features = BisParameters(100, orders=(3, 6))(torch.from_numpy(minutes))
    for ours, x in zip(features, minutes, strict=True):
        hz, power = signal.welch(x, 100, nperseg=200, detrend=False)
        running = np.cumsum(power[1:94])
        expected = [
            *(
                np.mean([antropy.perm_entropy(block, order, normalize=True) for block in x.reshape(6, -1)])
                for order in (3, 6)
            ),
            hz[1:94][np.searchsorted(running, 0.95 * running[-1])],
            np.log(power[(hz >= 30) & (hz < 47)].sum() / power[(hz >= 11) & (hz < 20)].sum()),
            synch_fast_slow(x),
        ]
        np.testing.assert_allclose(ours, expected, atol=1e-8)


def test_the_bispectrum_sees_phase_coupling_and_its_kernel_equals_its_torch_ops():
    time_s, rng = np.arange(6000) / 100, np.random.default_rng(0)
    first, second, free = rng.normal(0, 0.08, (3, 6000)).cumsum(axis=1)
    pair = np.cos(2 * np.pi * 30 * time_s + first) + np.cos(2 * np.pi * 13 * time_s + second) + rng.normal(0, 0.3, 6000)
    x = torch.from_numpy(np.stack([pair + np.cos(2 * np.pi * 43 * time_s + phase) for phase in (first + second, free)]))
    parts = [part.contiguous() for part in segment_transforms(x, 200, 100, 95)]
    sums = bispectrum.diagonal_sums(*parts)
    assert sums[0, 86] > 2 * sums[1, 86]
    np.testing.assert_allclose(bispectrum._sums_kernel(*(part.numpy() for part in parts)), sums)


def test_burg_matches_statsmodels(minutes):
    x = torch.from_numpy(minutes[:, :2560])
    np.testing.assert_allclose(
        autoregression.burg(x, 8), [-statsmodels_burg(row, 8)[0] for row in x.numpy()], atol=1e-8
    )
    torch.testing.assert_close(autoregression.plain_reflections(x, 8), autoregression.reflections(x, 8))


def test_band_entropies(minutes):
    x = minutes[0, :200]
    hz, power = signal.periodogram(x, 100, "hann", detrend=False)
    inside = (hz >= 13) & (hz < 30)
    wave = np.fft.irfft(np.fft.rfft(x) * inside)
    expected = [stats.entropy(bins) / np.log(inside.sum()) for bins in (np.sqrt(power[inside]), power[inside])]
    expected += [antropy.perm_entropy(series, 4, normalize=True) for series in (wave, wave**2)]
    np.testing.assert_allclose(
        BandEntropies(100, 2, {"beta": (13, 30)}, 4, True)(torch.from_numpy(x)), expected, atol=1e-8
    )
    parts = BandEntropies(100, 2, {"slow": (0.5, 13), "fast": (13, 47)})(torch.from_numpy(x))
    assert parts[2:4].sum().item() == pytest.approx(stats.entropy(power[1:94]) / np.log(93))
    assert parts[3].item() == pytest.approx(special.entr(power / power[1:94].sum())[26:94].sum() / np.log(93))


def test_the_fir_band_pass_has_its_band_and_a_linear_phase():
    taps = Preprocessing(band_hz=(0.5, 47), fir_s=4).fir_taps()
    np.testing.assert_allclose(
        np.abs(signal.freqz(taps, worN=[0, 0.5, 1.5, 20, 45, 49], fs=200)[1]), [0, 0.5, 1, 1, 1, 0], atol=0.02
    )
    np.testing.assert_allclose(taps, taps[::-1], atol=1e-12)


def test_outliers_match_their_definition(minutes):
    expected = minutes.mean(1, keepdims=True) + stats.zscore(minutes, 1).clip(-2, 2) * minutes.std(1, keepdims=True)
    np.testing.assert_allclose(denoisers.Outliers(100, 2)(torch.from_numpy(minutes)), expected, atol=1e-9)


def test_wavelet_eog_matches_pywavelets(minutes):
    x = minutes[0, :5888] + 150 * np.exp(-(((np.arange(5888) - 3000) / 12) ** 2))
    levels = pywt.swt(x, "sym3", 6, trim_approx=True)
    for ours, theirs in zip(wavelets.stationary_decompose(torch.from_numpy(x), "sym3", 6), levels, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)
    for level in levels[:5]:
        noise = np.quantile(np.abs(level[::4]), 0.5, method="lower") / 0.6745
        level[np.abs(level) > noise * np.sqrt(2 * np.log(len(x)))] = 0
    np.testing.assert_allclose(
        denoisers.WaveletEog(100)(torch.from_numpy(x)[None])[0], pywt.iswt(levels, "sym3"), atol=1e-7
    )


def test_the_inverse_filter_matches_statsmodels_and_scipy(minutes):
    from statsmodels.tsa.stattools import levinson_durbin_pacf, pacf_burg

    x = minutes[0].copy()
    x[2000:2300] += np.random.default_rng(0).normal(0, 40, 300)
    partial = np.quantile([pacf_burg(second, 8)[0] for second in x.reshape(60, 100)], 0.5, axis=0, method="higher")
    taps = np.r_[1, -levinson_durbin_pacf(partial)[0]]
    residual = signal.lfilter(taps, 1, x).reshape(60, 100)
    levels = np.sqrt(np.mean(residual**2, axis=1, keepdims=True))
    typical = np.quantile(levels, 0.5, method="lower")
    expected = signal.lfilter([1], taps, np.where(levels > 3 * typical, residual * typical / levels, residual).ravel())
    np.testing.assert_allclose(denoisers.InverseFilterEmg(100)(torch.from_numpy(x)[None])[0], expected, atol=1e-3)


def test_non_local_means_matches_scikit_image(minutes):
    x, denoiser = torch.from_numpy(minutes[:1, :256]), denoisers.NonLocalMeans(100, 3, 8, strength=2)
    # Its patches are two-dimensional and of another shape, so the two agree closely but not exactly.
    image = np.repeat(x.numpy(), 9, axis=0)
    theirs = denoise_nl_means(image, 7, 8, denoiser.bandwidth(x).item(), preserve_range=True)[4] - image[0]
    assert np.corrcoef((denoiser(x) - x)[0], theirs)[0, 1] > 0.9


def test_non_local_means_matches_a_plain_loop(minutes):
    x, denoiser = minutes[0, :100], denoisers.NonLocalMeans(100, 2, 5)
    padded, bandwidth = np.pad(x, 7, "reflect"), denoiser.bandwidth(torch.from_numpy(x)[None]).item()
    expected = []
    for at in range(7, 107):
        distances = [
            np.mean((padded[at - 2 : at + 3] - padded[other - 2 : other + 3]) ** 2) for other in range(at - 5, at + 6)
        ]
        expected.append(np.average(padded[at - 5 : at + 6], weights=np.exp(-np.array(distances) / bandwidth**2)))
    np.testing.assert_allclose(denoiser(torch.from_numpy(x)[None])[0], expected, atol=1e-8)


def test_sifting_matches_the_emd_package_away_from_the_ends(minutes):
    x = minutes[0, :2560]
    modes = emd.sift.sift(x, max_imfs=3, imf_opts={"stop_method": "fixed", "max_iters": 5})[:, :2]
    np.testing.assert_allclose(remainder(x, 5, 2, 0)[600:-600], (x - modes.sum(axis=1))[600:-600], atol=1e-3)


def non_local_means(sfreq):
    """As the experiment sets it up."""
    settings = compose(["experiment=spectral_entropy"]).method.features["denoisers"]["non_local_means"]
    return denoisers.NonLocalMeans(sfreq, **settings)


def test_the_noise_is_that_of_the_quietest_band_whatever_lies_in_the_others():
    noise = np.random.default_rng(0).normal(0, 3, (1, 60_000))
    waves = sum(40 * np.sin(2 * np.pi * hz * np.arange(60_000) / 100) for hz in (3, 14, 25, 44))
    assert non_local_means(100).bandwidth(torch.from_numpy(noise + waves)).item() == pytest.approx(3, rel=0.03)


def test_non_local_means_spares_real_waking(real_case):
    eeg_uv = preprocess(real_case.eeg_uv, real_case.sfreq, Preprocessing(128, band_hz=(0.5, 60)))[0]
    blocks = torch.from_numpy(eeg_uv[60 * 128 : 180 * 128].reshape(-1, 256))
    assert real_case.tracks["bis"].values[12:36].min() > 80
    assert ((non_local_means(128)(blocks) - blocks).std(-1) / blocks.std(-1)).median() < 0.05


def planted(kind):
    time_s, rng = np.arange(6000) / 100, np.random.default_rng(0)
    return {
        "spikes": 900.0 * (np.arange(6000) % 1500 == 700),
        "blinks": 250 * np.exp(-(((time_s % 20 - 9) / 0.12) ** 2)),
        "muscle": rng.normal(0, 50, 6000) * (time_s % 30 // 3 == 4),
        "drift": 150 * np.sin(2 * np.pi * 0.06 * time_s),
        "hiss": rng.normal(0, 12, 6000),
    }[kind]


@pytest.mark.parametrize(
    ("denoiser", "kind", "left"),
    [
        (denoisers.Outliers, "spikes", 0.2),
        (denoisers.WaveletEog, "blinks", 0.35),
        (denoisers.InverseFilterEmg, "muscle", 0.35),
        (EmdBaseline, "drift", 0.2),
        (non_local_means, "hiss", 0.75),
    ],
)
def test_each_denoiser_removes_its_artefact(minutes, denoiser, kind, left):
    artefact = planted(kind)
    assert rms(denoiser(100)(torch.from_numpy(minutes + artefact)).numpy() - minutes) < left * rms(artefact)


@pytest.mark.parametrize(
    "denoiser",
    [denoisers.Outliers, denoisers.WaveletEog, denoisers.InverseFilterEmg, EmdBaseline, non_local_means],
)
def test_each_denoiser_spares_clean_eeg(minutes, denoiser):
    taken = rms(denoiser(100)(torch.from_numpy(minutes)).numpy() - minutes) / rms(minutes)
    assert taken < 0.15
