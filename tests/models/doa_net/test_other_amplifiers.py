"""The shipped model on real recordings from amplifiers that it never saw, told which they are and with nothing said."""

import pandas as pd
import pytest

from doa_dl.runs import load_model
from tests import devices


@pytest.fixture(scope="module")
def model():
    return load_model("pretrained")


@pytest.mark.parametrize(("amplifier", "bias", "difference"), [("bis", 3, 6.5), (None, 4, 7)])
def test_bis_hardware_against_model_labelled_estimates(model, kyoto_dir, amplifier, bias, difference):
    cases, induction = devices.on_kyoto(model, kyoto_dir, amplifier)
    assert abs(cases["bias"].mean()) <= bias
    assert cases["difference"].mean() <= difference
    assert cases["inside"].mean() >= 0.8
    assert min(cases["waking"].min(), induction) > 70
    assert cases["shown"].min() >= 0.85
    assert cases["shown"].mean() >= 0.95
    assert cases["low_voltage_highest"].max() < 65
    assert cases["low_voltage_shown"].min() > 0.95


@pytest.mark.parametrize(("amplifier", "cut_off_hz"), [("flat", None), (None, None), (None, 30)])
def test_no_awake_adult_reads_as_anaesthetised(model, awake_dir, amplifier, cut_off_hz):
    """On a lead that it was not trained on, of adults that it was."""
    paths = sorted(awake_dir.glob("*.edf"))
    adults = pd.DataFrame([devices.on_awake_adult(model, path, "Fp1-F8", amplifier, cut_off_hz) for path in paths])
    assert adults["median"].min() > 60
    assert adults["missed"].mean() <= 0.05
    assert adults["shown"].mean() > (0.7 if cut_off_hz else 0.8)


@pytest.mark.parametrize("amplifier", ["ntuh", None])
def test_real_mains_sedlines_rate_and_a_wrong_gain(model, real_case, amplifier):
    changes = devices.mains_and_rate(model, real_case.eeg_uv, 125, amplifier)
    assert changes.pop("89 Hz") < 3
    assert max(changes.values()) < 1.5
    assert devices.blank_share(model, 10 * real_case.eeg_uv, 125, amplifier) > 0.9
    statuses = devices.read(model, real_case.eeg_uv, 125, amplifier)["status"]
    assert statuses.isin(["unfamiliar", "uncertain"]).sum() < 0.03 * (statuses == "ok").sum()
