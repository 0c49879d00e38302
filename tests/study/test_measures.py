from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from statsmodels.stats.multitest import multipletests

from doa_dl.errors import UserError
from doa_dl.preprocess.spectra import FREQUENCIES_HZ
from doa_dl.recordings import Recording, Track, from_array
from doa_dl.runs import load_model
from doa_dl.study import groups, measures
from doa_dl.study.span import Span
from tests.devices import anaesthetic_noise, suppression_noise
from tests.helpers import noise_uv


def all_ok(seconds):
    return pd.DataFrame({"time_s": np.arange(2.0, seconds + 1), "status": "ok"})


@pytest.mark.parametrize("sfreq", [100, 125, 256])
def test_the_spectral_figures_are_those_of_scipy(sfreq):
    eeg_uv = anaesthetic_noise(200, sfreq)
    found = measures.spectrum_of(Recording(eeg_uv, sfreq), all_ok(200), (0, 200))
    hz, epochs = signal.welch(eeg_uv.reshape(50, -1), sfreq, nperseg=2 * sfreq)
    np.testing.assert_allclose(
        found.median_db, 10 * np.log10(np.median(epochs, 0))[np.isin(hz, FREQUENCIES_HZ)], atol=1e-6
    )
    alpha = np.trapezoid(epochs[:, (hz >= 8) & (hz <= 12)], dx=0.5)
    assert found.figures["alpha_power_db"] == pytest.approx(10 * np.log10(np.median(alpha)))
    shares = epochs[:, 1:95].cumsum(1) / epochs[:, 1:95].sum(1, keepdims=True)
    assert found.figures["sef95_hz"] == np.median(hz[1:95][(shares >= 0.95).argmax(1)])


def test_a_sine_has_its_power_and_frequency_whatever_is_lost_beside_it():
    eeg_uv = 20 * np.sin(2 * np.pi * 10.3 * np.arange(178.3 * 300) / 178.3)
    eeg_uv += noise_uv(301, 178.3)[: len(eeg_uv)] / 20
    eeg_uv[2000:20_000], eeg_uv[20_000:40_000] = np.nan, 0
    figures = measures.spectrum_of(Recording(eeg_uv, 178.3), all_ok(300), (0, 300)).figures
    assert (figures["alpha_power_db"], figures["alpha_peak_hz"]) == pytest.approx((10 * np.log10(200), 10.3), abs=0.1)
    nothing = measures.spectrum_of(Recording(eeg_uv, 178.3), all_ok(300), (20, 200)).figures
    assert np.isnan(list(nothing.values())).all()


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


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        (("LOC", "roc"), (100, 500)),
        (("LOC+1min", "ROC - 30 s"), (160, 470)),
        ((60, "0:05:00"), (60, 300)),
        ((None, "2h"), (0, 600)),
    ],
)
def test_a_span_by_events_or_times(ends, expected):
    recording = Recording(np.zeros(600), 1, events=[(100, "Comment/LOC"), (200, "ROC"), (300, "LOC"), (500, "ROC")])
    assert Span.of(*ends).within(recording) == expected
    for wrong, message in (
        (("10:00", None), "must be an event"),
        ((9, 3), "must lie after"),
        (("cut", None), "no event"),
    ):
        with pytest.raises(UserError, match=message):
            Span.of(*wrong).within(recording)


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
    table, samples = groups.compared(patients), [patients.loc[name].to_numpy() for name in "ab"]
    np.testing.assert_allclose(table["holm_p"], multipletests(stats.mannwhitneyu(*samples).pvalue, method="holm")[1])
    peer = stats.bootstrap(
        samples, lambda a, b, axis: np.median(a, axis) - np.median(b, axis), method="percentile", rng=0
    )
    np.testing.assert_allclose(table[["low", "high"]].T, peer.confidence_interval, rtol=0.15, atol=0.05)
    crossed = groups.compared(groups.by_patient(values, cases.assign(patient=[*range(12), *range(8)]), names))
    assert crossed["p"][0] == pytest.approx(
        stats.wilcoxon(values.iloc[:8, 0].tolist(), values.iloc[12:, 0].tolist()).pvalue
    )


def test_a_group_is_one_however_it_was_typed():
    cells = ["Deep arm", "deep\u00a0ARM ", "Light", "\uff2cight.", ""]
    subjects = [SimpleNamespace(row=SimpleNamespace(cells={"Arm": cell})) for cell in cells]
    assert groups.groups_of(subjects, "arm") == ["Deep arm", "Deep arm", "Light", "Light", ""]


def test_the_noise_of_suppression_does_not_raise_the_spectral_edge():
    suppressed = np.arange(400) % 40 >= 12
    recording = Recording(np.where(suppressed.repeat(128), noise_uv(400) / 10, anaesthetic_noise(400)), 128)
    alone = measures.spectrum_of(Recording(anaesthetic_noise(400), 128), all_ok(400), (0, 400)).figures["sef95_hz"]
    plain, told = (
        measures.spectrum_of(recording, all_ok(400), (0, 400), own).figures["sef95_hz"] for own in (None, suppressed)
    )
    assert (plain > 40, told) == (True, pytest.approx(alone, abs=1))
