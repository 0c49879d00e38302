import numpy as np
import pytest

from doa_dl.errors import UserError
from doa_dl.labels.base import reference_during, targets_at
from doa_dl.labels.bis import BisLabel
from doa_dl.labels.column import ColumnLabel
from doa_dl.labels.effect_site import EffectSiteLabel
from doa_dl.recordings import Track

TIME_S = np.arange(0, 1800, 6.0)
STEP = np.where(TIME_S > 0, 2.0, 0.0)


def test_bis_loses_its_missing_codes_and_poor_signal():
    tracks = {
        "BIS/BIS": Track(range(6), [-1, 0, -3276.8, np.nan, 40, 50]),
        "BIS/SQI": Track(np.arange(6) + 0.002, [90, 90, 90, 90, 20, 90]),
    }
    assert BisLabel().reference(tracks).values.tolist() == [50]
    assert BisLabel(min_sqi=15).reference(tracks).values.tolist() == [40, 50]


@pytest.mark.parametrize(
    ("agent", "heading", "unit", "scale", "ke0_per_min"),
    [
        ("sevoflurane", "Primus/EXP_SEVO", "kPa", 1.01325, 0.20),
        ("desflurane", "EtDes (mmHg)", "mmHg", 7.6, 0.61),
        ("isoflurane", "et_iso", "", 1, 0.22),
    ],
)
def test_each_agent_washes_in_at_its_ke0_whatever_the_unit(agent, heading, unit, scale, ke0_per_min):
    gas = STEP.copy()
    gas[100] = 7.5  # an analyser's spike
    reference = EffectSiteLabel(agent).reference({heading: Track(TIME_S, gas * scale, unit)})
    expected = 2 * (1 - np.exp(-ke0_per_min / 60 * (TIME_S - 3)))
    np.testing.assert_allclose(reference.values[1:], expected[1:], atol=1e-3)


def test_gas_that_was_already_on_is_unlabelled_until_the_guess_has_faded():
    reference = EffectSiteLabel().reference({"et_sevo": Track(TIME_S, np.full(len(TIME_S), 2.0))})
    assert reference.time_s[0] == 600
    np.testing.assert_allclose(reference.values, 2)


def test_a_pump_track_and_a_score_are_taken_as_they_are():
    tracks = {"Orchestra/PPF20_CE": Track([0, 1], [0, 3.5]), "RASS": Track([0, 1, 2], [-4, 99, 0])}
    assert EffectSiteLabel("propofol").reference(tracks).values.tolist() == [0, 3.5]
    assert ColumnLabel("rass", missing=(99,)).reference(tracks).values.tolist() == [-4, 0]


@pytest.mark.parametrize(
    ("label", "tracks", "message"),
    [
        (BisLabel(), {"bis": Track([5, 10], [-1, -1])}, "every value of its label .* is missing"),
        (BisLabel(), {"bis": Track([500, 505], [40, 40])}, "do not overlap the EEG"),
        (BisLabel(), {"et_sevo": Track([5], [1])}, "no track for bis; it has et_sevo"),
        (EffectSiteLabel(), {"et_sevo": Track(TIME_S, STEP * 7.6)}, "gas_unit"),
        (EffectSiteLabel(), {"et_sevo": Track(TIME_S, STEP * 0)}, "none was given"),
    ],
)
def test_unusable_labels_say_why(label, tracks, message):
    with pytest.raises(UserError, match=message):
        reference_during(label, tracks, 100)


def test_a_window_is_never_given_an_interpolated_label():
    targets = targets_at(Track([5, 17, 18], [1, 2, 3]), np.array([5.0, 10, 15, 20]), 5)
    np.testing.assert_array_equal(targets, [1, np.nan, 2, np.nan])
