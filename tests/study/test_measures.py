import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mne.time_frequency import psd_array_multitaper
from scipy import signal, stats
from specparam import SpectralModel
from statsmodels.formula.api import ols
from statsmodels.stats.multitest import multipletests

from doa_dl.preprocess.quality import fault_shares_of
from doa_dl.preprocess.spectra import FREQUENCIES_HZ
from doa_dl.recordings import Recording, Track, from_array
from doa_dl.runs import load_model
from doa_dl.study import groups, measures, spectra
from tests.devices import anaesthetic_noise, suppression_noise
from tests.helpers import noise_uv


def spectrum_of(eeg_uv, sfreq, span_s=None, suppressed=None):
    faulty = fault_shares_of(eeg_uv, sfreq).sum(axis=1)
    table = pd.DataFrame({"time_s": np.arange(2.0, len(faulty) + 1), "status": "ok"})
    suppressed = np.zeros(len(faulty)) if suppressed is None else suppressed
    return spectra.spectrum_of(Recording(eeg_uv, sfreq), faulty, table, span_s or (0, len(faulty)), suppressed)


def power_law(exponent, alpha_db, seconds=600, sfreq=128, alpha_hz=10.0):
    hz = np.fft.rfftfreq(seconds * sfreq, 1 / sfreq).clip(0.3)
    density_db = 22 - 10 * exponent * np.log10(hz) + alpha_db * np.exp(-0.5 * ((hz - alpha_hz) / 1.5) ** 2)
    return np.fft.irfft(np.fft.rfft(noise_uv(seconds, sfreq) / 20) * np.sqrt(10 ** (density_db / 10) * sfreq / 2))


@pytest.mark.parametrize("sfreq", [100, 125, 256])
def test_the_spectral_figures_are_those_of_scipy(sfreq):
    eeg_uv = anaesthetic_noise(200, sfreq)
    found = spectrum_of(eeg_uv, sfreq)
    tapers = signal.windows.dpss(4 * sfreq, 3, 3)
    tapered = [signal.periodogram(eeg_uv.reshape(50, -1), sfreq, taper) for taper in tapers]
    hz = tapered[0][0]
    epochs = np.mean([power for _, power in tapered], axis=0)[:, np.isin(hz.round(6), FREQUENCIES_HZ)]
    np.testing.assert_allclose(found.median_db, 10 * np.log10(np.median(epochs, 0)), atol=1e-6)
    alpha = np.trapezoid(epochs[:, (FREQUENCIES_HZ >= 8) & (FREQUENCIES_HZ <= 12)], dx=0.5)
    assert found.figures["alpha_power_db"] == pytest.approx(10 * np.log10(np.median(alpha)))
    shares = epochs.cumsum(1) / epochs.sum(1, keepdims=True)
    assert found.figures["sef95_hz"] == np.median(FREQUENCIES_HZ[(shares >= 0.95).argmax(1)])


@pytest.mark.parametrize("sfreq", [100, 125, 256])
def test_the_spectral_figures_are_those_of_mne(sfreq):
    eeg_uv = anaesthetic_noise(400, sfreq)
    found = spectrum_of(eeg_uv, sfreq)
    settings = {"bandwidth": 1.5, "output": "complex", "verbose": "error"}
    tapered, hz, _ = psd_array_multitaper(eeg_uv.reshape(100, -1), sfreq, **settings)
    epochs = (2 * np.abs(tapered[:, :3]) ** 2 / sfreq).mean(axis=1)[:, np.isin(hz.round(6), FREQUENCIES_HZ)]
    # MNE's tapers are of the periodic kind, and so differ by one sample.
    np.testing.assert_allclose(found.median_db, 10 * np.log10(np.median(epochs, 0)), atol=0.25)
    alpha = np.trapezoid(epochs[:, (FREQUENCIES_HZ >= 8) & (FREQUENCIES_HZ <= 12)], dx=0.5)
    assert found.figures["alpha_power_db"] == pytest.approx(10 * np.log10(np.median(alpha)), abs=0.05)
    shares = epochs.cumsum(1) / epochs.sum(1, keepdims=True)
    assert found.figures["sef95_hz"] == np.median(FREQUENCIES_HZ[(shares >= 0.95).argmax(1)])
    assert sum(value for key, value in found.figures.items() if "relative" in key) == pytest.approx(1)


@pytest.mark.parametrize("exponent", [1, 2, 3])
@pytest.mark.parametrize("alpha_db", [0, 2.5, 12])
def test_the_exponent_and_the_peak_above_it_are_the_true_ones_and_those_of_specparam(exponent, alpha_db):
    found = spectrum_of(power_law(exponent, alpha_db), 128)
    peer = SpectralModel(peak_width_limits=(1, 8), max_n_peaks=4, min_peak_height=0.1, verbose=False)
    peer.fit(FREQUENCIES_HZ, 10 ** (found.median_db / 10), [2, 40])
    assert found.figures["aperiodic_exponent"] == pytest.approx(exponent, abs=0.1)
    assert found.figures["aperiodic_exponent"] == pytest.approx(peer.get_params("aperiodic", "exponent"), abs=0.1)
    assert found.figures["alpha_peak_hz"] == pytest.approx(10 if alpha_db else np.nan, abs=0.4, nan_ok=True)


def test_mains_does_not_leak_into_the_faint_gamma_band():
    eeg_uv = power_law(2.5, 8, 120)
    hum_uv = 100 * np.sin(2 * np.pi * 50.1 * np.arange(len(eeg_uv)) / 128)
    clean, humming = (spectrum_of(own, 128).figures["gamma_power_db"] for own in (eeg_uv, eeg_uv + hum_uv))
    assert humming == pytest.approx(clean, abs=0.5)


def test_a_sine_has_its_power_and_frequency_whatever_is_lost_beside_it():
    eeg_uv = 20 * np.sin(2 * np.pi * 10.3 * np.arange(178.3 * 300) / 178.3)
    eeg_uv += noise_uv(301, 178.3)[: len(eeg_uv)] / 20
    eeg_uv[2000:20_000], eeg_uv[20_000:40_000] = np.nan, 0
    figures = spectrum_of(eeg_uv, 178.3).figures
    assert (figures["alpha_power_db"], figures["alpha_peak_hz"]) == pytest.approx((10 * np.log10(200), 10.3), abs=0.1)
    assert np.isnan(list(spectrum_of(eeg_uv, 178.3, (20, 200)).figures.values())).all()


@pytest.mark.parametrize(("limit_uv", "episodes"), [(5, [[10, 8]]), (10, [[10, 8], [30, 4]])])
def test_the_conventional_count_is_by_amplitude_and_takes_no_flat_lead(limit_uv, episodes):
    size_uv = np.full(60, 40.0)
    size_uv[10:18], size_uv[30:34], size_uv[40:50] = 3, 8, 0
    time_s = np.arange(60 * 128) / 128
    eeg_uv = size_uv.repeat(128) * (np.cos(2 * np.pi * 9.1 * time_s) + 5 * time_s % 5)
    marks = measures.low_amplitude_seconds(Recording(eeg_uv, 128), fault_shares_of(eeg_uv, 128).sum(1), limit_uv)
    assert measures.episodes(marks, (0, 60)).tolist() == episodes


@given(st.lists(st.one_of(st.floats(0, 100), st.just(np.nan)), min_size=1), st.floats(0, 50), st.floats(1, 200))
def test_each_minute_is_blank_or_in_one_range(values, start_s, length_s):
    index = Track(5.0 * np.arange(1, len(values) + 1), values)
    found = measures.time_in_range(index, 5, (start_s, start_s + length_s), True)
    in_ranges = np.nansum([value for key, value in found.items() if key.startswith("minutes_")])
    assert (in_ranges, in_ranges + found["blank_minutes"]) == pytest.approx((found["usable_minutes"], length_s / 60))


def test_a_gap_in_bis_is_blank():
    found = measures.recorded_bis(Track(np.r_[5:601:5, 905:1201:5], np.r_[[30] * 120, [70] * 60]), (0, 1200))
    assert [found[f"bis_{key}"] for key in ("minutes_under_40", "minutes_over_60", "blank_minutes")] == pytest.approx(
        [10, 5, 5]
    )


def test_simulated_suppression_is_counted_and_weak_anaesthesia_is_not():
    eeg_uv, model = anaesthetic_noise(900), load_model("pretrained")
    weak = from_array(eeg_uv / 3, 128, amplifier="bis")
    for start_s, length_s in [(at_s, 8) for at_s in range(300, 500, 14)] + [(520, 30)]:
        eeg_uv[128 * start_s : 128 * (start_s + length_s)] = suppression_noise(length_s, 128, seed=start_s)
    found, without = (
        measures.suppression(measures.suppressed_seconds(model.predict(own), own.duration_s), (0, 900))
        for own in (from_array(eeg_uv, 128, amplifier="bis"), weak)
    )
    assert found == pytest.approx({"suppression_minutes": 2.5, "longest_suppression_s": 30}, rel=0.15)
    assert without["suppression_minutes"] < 0.1


def test_groups_are_compared_over_patients_as_scipy_does():
    rng, names = np.random.default_rng(0), ["a"] * 12 + ["b"] * 8
    values = pd.DataFrame(
        {"mean_index": rng.normal(40, 5, 20) + 8 * (np.arange(20) > 11), "minutes_under_40": rng.random(20)}
    )
    cases = pd.DataFrame(
        {"patient": [f"p{n}" for n in [0, 0, 1, 1, *range(2, 18)]], "usable_minutes": [30, 10, *[9] * 18]}
    )
    patients = groups.by_patient(values, cases, names)
    assert patients.loc["a", "p0"].tolist() == pytest.approx(
        [values.iloc[:2, 0] @ [0.75, 0.25], values.iloc[:2, 1].sum()]
    )
    first, second = (patients.loc[name].to_numpy().T for name in "ab")
    p = stats.mannwhitneyu(first[0], second[0]).pvalue, stats.ttest_ind(first[1], second[1], equal_var=False).pvalue
    np.testing.assert_allclose(groups.compared(patients)["holm_p"], multipletests(p, method="holm")[1])
    crossed = groups.compared(groups.by_patient(values, cases.assign(patient=[*range(12), *range(8)]), names))
    assert crossed.loc[0, ["design", "first_patients", "pairs"]].tolist() == ["partly paired", 12, 8]

    about = pd.DataFrame({"age": rng.uniform(20, 80, 18), "sex": rng.choice(["f", "m"], 18)}, patients.index)
    table = patients.join(about).reset_index()
    peer = ols("mean_index ~ C(group, Treatment('b')) + age + sex", table).fit()
    ours = groups.compared(patients, about).loc[0, ["difference", "low", "high", "p"]]
    assert ours.tolist() == pytest.approx([peer.params.iloc[1], *peer.conf_int().iloc[1], peer.pvalues.iloc[1]])


def test_the_noise_of_suppression_does_not_raise_the_spectral_edge():
    suppressed = np.arange(400) % 40 >= 12
    eeg_uv = np.where(suppressed.repeat(128), noise_uv(400) / 10, anaesthetic_noise(400))
    alone = spectrum_of(anaesthetic_noise(400), 128).figures["sef95_hz"]
    plain, told = (spectrum_of(eeg_uv, 128, suppressed=own).figures["sef95_hz"] for own in (None, suppressed))
    assert (plain > 40, told) == (True, pytest.approx(alone, abs=1))
