"""The shipped model on real recordings from amplifiers that it never saw, told which they are and with nothing said."""

from functools import cache

import pandas as pd
import pytest
from scipy import signal

from doa_dl.runs import load_model
from scripts.build_pretrained import ADULTS, UNSEEN_ADULTS
from tests import devices
from tests.helpers import missed

on_kyoto = cache(devices.on_kyoto)


@pytest.fixture(scope="module")
def model():
    return load_model("pretrained")


@pytest.mark.parametrize("amplifier", ["bis", None])
@pytest.mark.parametrize("case", ["02", "04", "06", "08", "10"])
def test_each_real_emergence_is_seen(model, kyoto_dir, case, amplifier):
    """Where the model-labelled estimate is 70 or more."""
    found = on_kyoto(model, kyoto_dir, amplifier)[0].loc[f"Sev_Case_{case}_EME30min"]
    assert found["light_missed"] <= 0.03 * found["light"]
    assert found["light_shown"] >= 0.8 * found["light"] > 0
    assert found["waking"] > 70


@pytest.mark.parametrize(("amplifier", "bias"), [("bis", 3), (None, 4)])
def test_bis_hardware_against_model_labelled_estimates(model, kyoto_dir, amplifier, bias):
    cases, induction = on_kyoto(model, kyoto_dir, amplifier)
    assert abs(cases["bias"].mean()) <= bias
    assert cases["inside"].mean() >= 0.8
    assert induction > 70
    assert cases["shown"].min() >= 0.85
    assert cases["shown"].mean() >= 0.97
    assert cases["low_voltage_shown"].min() > 0.95


@pytest.mark.parametrize(("amplifier", "difference"), [missed("bis", 5, by="5.1"), missed(None, 6, by="6.2")])
def test_it_differs_from_the_estimates_as_little_as_they_do(model, kyoto_dir, amplifier, difference):
    assert on_kyoto(model, kyoto_dir, amplifier)[0]["difference"].mean() <= difference


@pytest.mark.parametrize("amplifier", [missed("bis", by="429 s do"), missed(None, by="150 s do")])
def test_low_voltage_anaesthesia_never_reads_above_60(model, kyoto_dir, amplifier):
    assert on_kyoto(model, kyoto_dir, amplifier)[0]["low_voltage_above_60"].sum() == 0


@pytest.mark.parametrize(
    ("amplifier", "cut_off_hz", "gain"), [("flat", None, 1), (None, None, 1), (None, None, 0.5), (None, 30, 1)]
)
@pytest.mark.parametrize("channel", ["Fp1", "Fp1-F7", "Fp2-F8"])
def test_no_unseen_awake_adult_reads_as_anaesthetised(model, awake_dir, channel, amplifier, cut_off_hz, gain, request):
    if (channel, gain) == ("Fp2-F8", 0.5):
        request.applymarker(pytest.mark.xfail(strict=True, raises=AssertionError, reason="in one, 12% is missed"))
    assert model.card["patients"] == 16 + len(ADULTS) - len(UNSEEN_ADULTS)
    paths = [awake_dir / f"subject{number:02}.edf" for number in UNSEEN_ADULTS]
    adults = pd.DataFrame([devices.on_awake_adult(model, path, channel, amplifier, cut_off_hz, gain) for path in paths])
    assert adults["median"].min() > 60
    assert adults["shown"].mean() > (0.8 if channel == "Fp1" else 0.6)
    assert adults["missed"].max() <= 0.1


@pytest.mark.parametrize("amplifier", ["ntuh", None])
def test_real_mains_and_sedlines_rate(model, real_case, amplifier):
    changes = devices.mains_and_rate(model, real_case.eeg_uv, 125, amplifier)
    assert changes.pop("89 Hz") < 3
    assert max(changes.values()) < 1.5
    statuses = devices.read(model, real_case.eeg_uv, 125, amplifier)["status"]
    assert statuses.isin(["unfamiliar", "uncertain"]).sum() < 0.03 * (statuses == "ok").sum()


@pytest.mark.parametrize("amplifier", ["ntuh", None])
def test_a_wrong_gain_is_blank(model, real_case, amplifier):
    assert devices.blank_share(model, 10 * real_case.eeg_uv, 125, amplifier) > 0.9


@pytest.mark.parametrize("case", ["04", "08", "10"])
def test_a_real_emergence_is_not_missed_at_the_lowest_rate_with_an_index(model, kyoto_dir, case):
    path = kyoto_dir / f"Sev_Case_{case}_EME30min.tsv"
    table = devices.read(model, signal.resample_poly(devices.kyoto_eeg(path), 75, 128), 75)
    assert (devices.beside_estimates(table, path).query("estimate >= 70")["index"] <= 60).mean() <= 0.08


@pytest.mark.parametrize("amplifier", [missed("bis", by="it reaches 74"), missed(None, by="it reaches 77")])
def test_low_voltage_anaesthesia_stays_under_65(model, kyoto_dir, amplifier):
    assert on_kyoto(model, kyoto_dir, amplifier)[0]["low_voltage_highest"].max() < 65


@pytest.mark.parametrize(("amplifier", "cut_off_hz"), [("flat", None), (None, None), (None, 30)])
def test_no_adult_reads_as_anaesthetised_on_a_new_lead(model, awake_dir, amplifier, cut_off_hz):
    """It was trained on other leads of most of these adults."""
    paths = sorted(awake_dir.glob("*.edf"))
    adults = pd.DataFrame([devices.on_awake_adult(model, path, "Fp1-F8", amplifier, cut_off_hz) for path in paths])
    assert adults["median"].min() > 60
    assert adults["missed"].mean() <= 0.05
    assert adults["shown"].mean() > (0.7 if cut_off_hz else 0.8)


@pytest.mark.parametrize("start_s", [1450, missed(1650, by="8 light values are missed")])
def test_a_monitor_that_is_started_late_sees_a_real_emergence(model, kyoto_dir, start_s):
    path = kyoto_dir / "Sev_Case_08_EME30min.tsv"
    table = devices.read(model, devices.kyoto_eeg(path)[start_s * 128 :], 128, "bis")
    paired = devices.beside_estimates(table.set_axis(table.index + start_s), path)
    assert not (paired.query("estimate >= 70")["index"] <= 60).any()
