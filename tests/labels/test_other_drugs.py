"""Where a drug's label is blank, and the label of two drugs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doa_dl.errors import UserError
from doa_dl.labels.base import build_label
from doa_dl.labels.other_drugs import BOLUS
from doa_dl.pkpd import propofol_effect_site, remifentanil_effect_site
from doa_dl.pkpd.covariates import covariates_in
from doa_dl.recordings import Track, read_recording
from doa_dl.recordings.chart import Chart
from scripts import drug_study
from tests.helpers import noise_uv

PATIENT = {"age": 40, "weight_kg": 80, "height_cm": 180, "sex": "male"}
TIME_S = np.arange(5401.0)
GAS = {"et_sevo": Track(TIME_S, 2.0 * (TIME_S >= 300))}
ML_PER_H = 30.0 * ((TIME_S >= 60) & (TIME_S < 5000))
PUMPS = {"Orchestra/PPF20_RATE": Track(TIME_S, ML_PER_H), "Orchestra/RFTN20_RATE": Track(TIME_S, ML_PER_H)}


def chart_of(tracks, duration_s=5400, **row):
    return Chart(tracks, duration_s, covariates=PATIENT | covariates_in(row))


def label_of(name="effect_site", **settings):
    return build_label({"name": name, **settings})


def blank_times_s(reference):
    return np.setdiff1d(TIME_S, reference.time_s)


@pytest.mark.parametrize("name", ["effect_site", "mac"])
@pytest.mark.parametrize(
    ("duration_s", "row", "settings", "first_s"),
    [
        (5400, {}, {}, 1201),
        (5400, {"intraop_ppf": "0"}, {"washout_min": 5}, 601),
        (5400, {"unrecorded_bolus": "no"}, {}, 0),
        (5400, {"intraop_ppf": "120"}, {"unrecorded_bolus": False}, 0),
        (2000, {}, {}, 0),
        (2000, {"intraop_ppf": "120"}, {}, 1201),
    ],
)
def test_the_start_is_blank_where_a_bolus_is_known_or_likely(name, duration_s, row, settings, first_s):
    label, chart = label_of(name, **settings), chart_of(GAS, duration_s, **row)
    reference, whole = label.reference(chart), label_of(name, washout_min=0).reference(chart)
    np.testing.assert_array_equal(reference.values, whole.values[first_s:])
    assert label.blank_s(chart).get(BOLUS, 0) == first_s


def test_a_bis_that_is_deep_before_the_gas_is_a_doubt_and_changes_nothing():
    chart, label = chart_of(GAS | {"bis": Track(TIME_S, np.where(TIME_S < 100, 95, 40))}, 2000), label_of()
    assert len(label.reference(chart).values) == len(TIME_S)
    assert "label.unrecorded_bolus=true" in label.doubts(chart)[0]
    assert not label_of(unrecorded_bolus=True).doubts(chart)


@pytest.mark.parametrize(
    ("tracks", "start_s", "stop_s"),
    [
        ({"Orchestra/PPF20_RATE": Track(TIME_S, 30.0 * (abs(TIME_S - 2500) < 500))}, 2000, 3900),
        ({"propofol_total (mg)": Track(TIME_S, (TIME_S - 2000).clip(0, 1000))}, 2000, 3900),
        ({"Orchestra/PPF20_CE": Track(TIME_S, 2.0 * (abs(TIME_S - 2500) < 500))}, 2000, 3000),
        ({"midazolam_bolus (mg)": Track([2000], [2])}, 2000, 2900),
        ({"Orchestra/DEX2_RATE": Track(TIME_S, 9.0 * (TIME_S > 4000))}, 4000, 5400),
        ({"et_des": Track(TIME_S, 6.0 * (abs(TIME_S - 2500) < 500))}, 2012, 3217),
    ],
)
def test_the_label_is_blank_while_another_hypnotic_acts(tracks, start_s, stop_s):
    chart = chart_of(GAS | tracks | {"fentanyl_bolus (ug)": Track([1000], [100])}, unrecorded_bolus="no")
    blank_s = blank_times_s(label_of().reference(chart))
    assert (blank_s[0], blank_s[-1], len(blank_s)) == pytest.approx((start_s, stop_s, stop_s - start_s), abs=2)


def test_gas_makes_propofols_label_blank_and_a_second_gas_counts_towards_mac():
    late = Track(TIME_S, 6.0 * (TIME_S > 4000))
    assert label_of(agent="propofol").reference(chart_of(PUMPS | {"et_des": late})).time_s[-1] < 4020
    assert label_of("mac").reference(chart_of(GAS | {"et_des": late})).time_s[-1] == 5400
    with pytest.raises(UserError, match="is free of propofol"):
        label_of().reference(chart_of(GAS | {"propofol_ce": Track(TIME_S, 3 + 0 * TIME_S)}, unrecorded_bolus="no"))


@pytest.mark.parametrize(
    ("tracks", "row", "opioids"),
    [
        (PUMPS, {}, True),
        (dict(list(PUMPS.items())[:1]), {}, False),
        (dict(list(PUMPS.items())[:1]), {"intraop_ftn": 50}, True),
    ],
)
def test_opioids_follow_the_record(tracks, row, opioids):
    chart, settings = chart_of(tracks, **row), {"agent": "propofol", "pk_model": "eleveld"}
    expected = propofol_effect_site(TIME_S, ML_PER_H / 3, "eleveld", **PATIENT, opioids=opioids)
    np.testing.assert_allclose(label_of(**settings).reference(chart).values, expected)
    assert any("label.opioids is false" in one for one in label_of(**settings, opioids=False).doubts(chart)) == opioids
    assert any("remifentanil was given" in one for one in label_of(**settings).doubts(chart)) == (len(tracks) == 2)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (None, {}),
        (
            "time_s,drug,dose,unit / 60,propofol,600,mg/h / 60,Remifentanil 50 µg/mL,12,mL/h / 5000,propofol,stop, / "
            "5000,Ultiva,0,ug/min",
            {},
        ),
        ("time_s,propofol (mg/min),remifentanil (µg/kg/min),action / 60,10,0.125,start / 5000,,,stop", {}),
        (
            "time_s,propofol_ml_per_h,remi_ml_per_h / 60,60,24 / 5000,0,0",
            {"strength_mg_per_ml": 10, "remifentanil_ug_per_ml": 25},
        ),
    ],
)
def test_both_drugs_add_up_on_bouillons_surface(tmp_path, text, settings):
    chart = chart_of(PUMPS)
    if text:
        np.savez(tmp_path / "p.npz", eeg_uv=noise_uv(5400, 100), sfreq=100)
        (tmp_path / "p_doses.csv").write_text(text.replace(" / ", "\n"), encoding="utf-8")
        chart = Chart.of(read_recording(tmp_path / "p.npz")).with_covariates(PATIENT)
    propofol, remifentanil = (
        model(TIME_S, ML_PER_H / 3, **PATIENT) for model in (propofol_effect_site, remifentanil_effect_site)
    )
    potency = label_of("propofol_remifentanil", **settings).reference(chart).values / 4.47
    np.testing.assert_allclose(potency, propofol / 4.47 + remifentanil / 19.3)


def test_a_fault_in_another_drugs_rows_stops_only_the_label_that_needs_it(tmp_path):
    np.savez(tmp_path / "p.npz", eeg_uv=noise_uv(600, 100), sfreq=100)
    (tmp_path / "p_doses.csv").write_text("time_s,drug,dose,unit\n60,propofol,160,mg\n70,remifentanil,1,mg/kg/min\n")
    chart = Chart.of(read_recording(tmp_path / "p.npz")).with_covariates(PATIENT)
    assert any("cannot be read" in doubt for doubt in label_of(agent="propofol").doubts(chart))
    with pytest.raises(UserError, match="line 3: no pump gives"):
        label_of("propofol_remifentanil").reference(chart)


@given(
    st.sampled_from(["PPF20", "RFTN20"]),
    st.sampled_from(["RATE", "VOL"]),
    st.integers(61, 4000),
    st.integers(1, 4),
    st.sampled_from([1500.0, 65535.0, 3e38, np.inf, -5.0]),
)
def test_a_corrupt_pump_value_costs_a_stretch_and_is_a_doubt(pump, kind, at_s, count, value):
    values = ML_PER_H.copy() if kind == "RATE" else np.append(0, ML_PER_H[:-1].cumsum()) / 3600
    label, name = label_of(agent="propofol" if pump == "PPF20" else "remifentanil"), f"Orchestra/{pump}_{kind}"
    truth = label.reference(chart_of({name: Track(TIME_S, values.copy())})).values
    values[at_s : at_s + count] = value
    chart = chart_of({name: Track(TIME_S, values)})
    reference = label.reference(chart)
    assert at_s in blank_times_s(reference)
    assert sum(label.blank_s(chart).values()) == len(blank_times_s(reference)) < 900
    np.testing.assert_allclose(reference.values, truth[reference.time_s.astype(int)], rtol=0.1, atol=0.05)
    assert "no pump can give" in label.doubts(chart)[0]


def test_a_spike_in_a_pumps_own_estimate_is_left_out_with_a_doubt():
    chart = chart_of({"Orchestra/PPF20_CE": Track(TIME_S, np.where(TIME_S == 900, 14, 3.0))})
    assert blank_times_s(label_of(agent="propofol").reference(chart)).tolist() == [900]
    assert "spikes" in label_of(agent="propofol").doubts(chart)[0]


def test_on_real_operations_few_are_deep_without_gas_and_most_are_pinned_down(drugs_dir):
    charts = drug_study.charts_of(drugs_dir, "sevoflurane")
    points = drug_study.points_of(charts)
    assert drug_study.share_deep_without_gas(points) < 0.1
    assert drug_study.share_deep_without_gas(drug_study.points_of(charts, washout_min=0)) > 0.25
    fits = [drug_study.fit_response(*series) for series in drug_study.series_of(charts, points).values()]
    assert np.mean([not fit.at_bound for fit in fits]) >= 0.7
    assert all(0 <= fit.emin <= 100 and 0 <= fit.emax <= 100 for fit in fits)


@pytest.mark.filterwarnings("ignore")
def test_the_models_predict_measured_plasma_as_well_as_published(drugs_dir):
    errors = [row for row in drug_study.performance_errors(drugs_dir) if row["group"] == "adults, arterial"]
    for model, most in (("marsh", 45), ("schnider", 30), ("eleveld", 30)):
        assert np.median([row["MDAPE"] for row in errors if row["model"] == model]) < most
