"""Propofol's label, from typed tables and from a pump's tracks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doa_dl.errors import UserError
from doa_dl.labels.base import build_label
from doa_dl.pkpd import propofol_effect_site
from doa_dl.recordings import Track, read_recording
from doa_dl.recordings.chart import Chart
from tests.helpers import noise_uv

PATIENT = {"age": 40, "weight_kg": 80, "height_cm": 180, "sex": "male"}
TIME_S = np.arange(901.0)
RATES = np.select([TIME_S < 120, TIME_S < 300, TIME_S < 600], [0, 12, 8], 0.0)  # mg/min
BOLUS = 160.0 * (TIME_S == 60)
INFUSED = propofol_effect_site(TIME_S, RATES, **PATIENT)
VOLUME_ML = np.append(0, RATES[:-1].cumsum()) / 60 / 20


def label_of(**settings):
    return build_label({"name": "effect_site", "agent": "propofol", **settings})


def chart_of(tracks):
    return Chart(tracks, 900, covariates=PATIENT)


@pytest.fixture(scope="module")
def typed(tmp_path_factory):
    eeg_uv = noise_uv(900, 100)

    def read(text, name="p_doses.csv", **options):
        folder = tmp_path_factory.mktemp("doses")
        np.savez(folder / "p.npz", eeg_uv=eeg_uv, sfreq=100)
        (folder / name).write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return Chart.of(read_recording(folder / "p.npz", **options)).with_covariates(PATIENT)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "time_s,dose,unit / 60,160,mg / 120,9,mg/kg/h / 300,100,µg/kg/min / 600,0,mg/h",
        "time (min);dose;unit;strength / 1;16;mL;1% / 2;36;ml/hr;20 mg/mL / 5;0,1;mg/kg/min; / 10;stop;;",
        "time_s,dose / 60,2 mg/kg / 120,720 mg/h / 300,100 mcg/kg/min / 600,off",
        "time_s,bolus (mg/kg),rate (mg·kg⁻¹·h⁻¹) / 60,2, / 120,,9 / 300,,6 / 600,,0",
        "time_s,bolus_mg,rate_ml_per_h,concentration (%) / 60,160,, / 120,,72,1 / 300,,24,2 / 600,,0,2",
        "time_s,bolus,bolus_unit,rate,rate_unit / 60,160,mg,0,mg/h / 120,,,12,mg/min / 300,,,6,mg/kg/h / 600,,,0,",
        "# chart / time,drug,type,amount,unit / 00:00:30,fentanyl,bolus,100,ug / 00:01:00,Propofol 2%,bolus,8,mL / "
        "00:02:00,propofol,infusion,9,mg/kg/h / 00:05:00,propofol,rate,8,mg/min / 00:10:00,propofol,stop,,",
        "start (min),stop (min),dose,unit / 1,,160,mg / 2,5,12,mg/min / 5,10,8,mg/min",
        "StartTime,EndTime,dose,unit / 00:01:00,00:01:00,160,mg / 00:02:00,00:05:00,36,mg / 00:05:00,00:10:00,40,mg",
        "time_s,dose,unit,duration (min) / 60,160,mg, / 120,720,mg/h,3 / 300,480,mg/h,5",
        "time_s,dose,unit,given over / 60,160,mg, / 120,36,mg,180 s / 300,40,mg,5 min",
        "time_s,dose,unit,MAR / 60,160,mg,Given / 90,50,mg,Not Given / 120,12,mg/min,New Bag / "
        "300,8,mg/min,Rate Change / 600,8,mg/min,Paused",
        "time_s,dose,unit,what / 60,160,mg,bolus / 120,12,mg/min,started / 200,,,paused / 200,,,resumed / "
        "300,8,mg/min,decreased / 600,,,discontinued",
        "time_s,Medikament,dose,unit / 50,Rocuronium,50,mg / 60,Diprivan,160,mg / 120,PROPOFOL 10 MG/ML,72,mL/h / "
        "200,Ringer,500,mL / 300,propofol,8,mg/min / 400,Cefazolin,2,g / 600,propofol,0,mg/min",
        "ID,TIME (min),AMT (mg),RATE,DV,EVID / 7,1,160,0,.,1 / 7,2,36,12,.,1 / 7,3,0,0,2.4,0 / 7,5,40,8,.,1",
        "time,dose,unit / 1 min,160 000,ug / 2.0 min,12 000,ug/min / 300 s,8 000,ug/min / 10 min,0,ug/min",
    ],
)
@pytest.mark.parametrize("name", ["p_doses.csv", "p_labels.csv"])
def test_a_typed_table_in_the_units_that_people_use(typed, text, name):
    reference = label_of().reference(typed(text, name))
    np.testing.assert_array_equal(reference.time_s, TIME_S)
    np.testing.assert_allclose(reference.values, propofol_effect_site(TIME_S, RATES, **PATIENT, bolus_mg=BOLUS))


PER_MG_PER_MIN = {"mg/min": 1, "mg/h": 60, "mg/kg/h": 0.75, "ug/kg/min": 12.5, "mL/h": 6}


@given(
    st.lists(
        st.tuples(st.integers(21, 120), st.integers(4, 30), st.sampled_from(list(PER_MG_PER_MIN))),
        min_size=1,
        max_size=6,
    )
)
def test_any_mix_of_units_gives_the_same_label(typed, changes):
    times_s = np.cumsum([step_s for step_s, _, _ in changes])
    rows = [f"{at},{rate * PER_MG_PER_MIN[unit]},{unit}" for at, (_, rate, unit) in zip(times_s, changes, strict=True)]
    rates = np.array([0, *(rate for _, rate, _ in changes)])[np.searchsorted(times_s, TIME_S, side="right")]
    reference = label_of(strength_mg_per_ml=10, pk_model="eleveld").reference(
        typed(" / ".join(["time_s,dose,unit", *rows]))
    )
    np.testing.assert_allclose(reference.values, propofol_effect_site(TIME_S, rates, "eleveld", **PATIENT))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,dose / 60,160", "line 2: 160 in column dose has no unit"),
        ("time_s,dose,unit / 60,160,mg/m", "line 2: the unit 'mg/m' is unknown or ambiguous"),
        ("time_s,rate (mg/kg) / 60,6", "a rate cannot be in mg/kg"),
        ("time_s,type,dose,unit / 60,bolus,6,mg/h", "a bolus cannot be in mg/h"),
        ("time_s,dose (mg),unit / 60,16,mL", "two units"),
        ("time_s,dose,unit / 60,16,mL", "set label.strength_mg_per_ml"),
        ("time_s,dose,unit,strength / 60,16,mL,2", "strength 2 is ambiguous"),
        ("time_s,dose,unit / 300,160,mg / 60,9,mg/kg/h", "p_doses.csv: time runs backwards at line 3"),
        ("time_s,dose,unit / 60,160,mg / 120,-9,mg/kg/h", "line 3: a dose cannot be negative"),
        ("time_s,dose,unit / 60,160,mg / ,9,mg/kg/h", "line 3 has no time"),
        ("time,dose,unit / 1,160,mg / 2,9,mg/kg/h", "seconds or in minutes"),
        ("time_s;dose;unit / 60;1,200;mg/h", "two ways"),
        ("time_s,dose,unit / 60,100,mg/kg/min", "line 2: no pump gives 100 mg/kg/min"),
        ("time_s,dose,unit / 60,160,ug", "no clinical concentration"),
        ("time_s,dose,unit / 60,much,mg", "'much' in column dose is no dose"),
        ("time_s,dose,unit / 5000,160,mg", "first propofol is at 5000 s"),
        ("time_s,rate (mL/h),strength / 60,100000,1%", "line 2: no pump gives 100,000 mL/h"),
        ("time_s,dose,unit / 60,160000,mg", "line 2: no syringe holds"),
        ("time_s,dose,unit,until_s / 120,12,mg/min,60", "line 2: the dose ends before it starts"),
        ("time_s,dose,unit,duration / 120,12,mg/min,3", "its duration has no unit"),
        ("start (min),dose,unit / about 2,12,mg/min / 5,8,mg/min", "line 2: 'about 2' in column start"),
        ("time_s,end,dose,unit / 60,100,12,mg/min / 300,ongoing,8,mg/min", "line 3: 'ongoing' in column end"),
        ("time_s,duration,dose,unit / 60,ten minutes,12,mg/min", "line 2: 'ten minutes' in column duration"),
        ("time_s,Ende (s),dose,unit / 60,100,12,mg/min / 300,offen,8,mg/min", "column Ende .s. is a second time"),
        ("time_s,dose,unit,bis_wann (s) / 120,12,mg/min,300", "column bis_wann.*ignore-columns"),
        ("time_s,dose,unit,Dauer / 120,12,mg/min,3 / 300,8,mg/min,5", "column Dauer may say how long"),
        ("time_s,dose,unit,status / 60,160,mg,given / 90,20,mg,unclear", "line 3: its column status says 'unclear'"),
        ("time_s,dose,unit,valid / 60,160,mg,yes / 90,20,mg,no", "column valid marks some doses"),
        ("ID,time_s,dose,unit / 1,60,160,mg / 1,70,10,mg / 2,90,20,mg", "column ID may part the doses"),
        ("time_s,dose,unit,comment / 50,9,mg,slowly / 60,160,mg,not given", "column comment says 'not given'"),
        ("TIME (min),AMT (mg),RATE,ADDL / 1,160,0,3", "ADDL is not read"),
        ("TIME (min),AMT (mg),RATE / 1,160,-2", "leaves the rate to NONMEM's model"),
        ("start_s,end_s,dose,unit / 60,400,9,mg/min / 300,600,8,mg/min", "line 3: starts before the infusion above"),
        ("time_s,drug,dose,unit / 60,propofol,160,mg / 90,porpofol,20,mg", "line 3: write the drug"),
        ("time_s,drug,dose,unit / 60,propofol,160,mg / 90,fentanyl,1,mg / 95,,1,mg", "line 4: has a dose and no drug"),
        ("time_s,dose,unit / 60,160,mg / 90,,mg/h", "line 3: has a unit and no dose"),
        ("time_s,given / 60,160", "no column named dose"),
    ],
)
def test_a_bad_table_stops_this_label_and_not_the_reading(typed, text, message):
    chart = typed(text)
    with pytest.raises(UserError, match=message):
        label_of().reference(chart)


def test_a_refused_column_is_settled_by_ignoring_it(typed):
    chart = typed("time_s,dose,unit,valid / 60,100,mg,yes / 60,60,mg,no", ignore_columns="valid")
    expected = propofol_effect_site(TIME_S, 0 * RATES, **PATIENT, bolus_mg=BOLUS)
    np.testing.assert_allclose(label_of().reference(chart).values, expected)


def test_a_dose_before_the_eeg_counts_and_a_named_file_is_read(typed):
    chart = typed("time_s,dose,unit / 0,160,mg", "drugs.csv", doses="drugs.csv", label_offset_s=-100)
    expected = propofol_effect_site([0, 100], [0, 0], **PATIENT, bolus_mg=[160, 0])[1]
    assert label_of().reference(chart).values[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("tracks", "settings"),
    [
        ({"Orchestra/PPF20_RATE": Track(TIME_S, 3 * RATES, "mL/h")}, {}),
        ({"Orchestra/PPF20_RATE": Track(TIME_S, 3 * RATES)}, {}),
        ({"Orchestra/PPF20_VOL": Track(TIME_S, VOLUME_ML, "mL"), "Orchestra/PPF20_RATE": Track([0], [5], "mL/h")}, {}),
        ({"propofol (mg/kg/h)": Track(TIME_S, 0.75 * RATES, "mg/kg/h")}, {}),
        ({"propofol_rate": Track(TIME_S[:700], RATES[:700])}, {"dose_unit": "mg/min"}),
        ({"pump2": Track(TIME_S, 6 * RATES, "mL/h")}, {"column": "pump2", "strength_mg_per_ml": 10}),
        ({"PPF20_CE": Track([0, 9], [1, 2]), "PPF20_VOL": Track(TIME_S, VOLUME_ML)}, {"pk_model": "schnider"}),
        ({"PPF20_CE": Track([0, 9], [0, 0]), "PPF20_VOL": Track(TIME_S, VOLUME_ML)}, {}),
        # A new syringe, and then a reading that was lost.
        ({"PPF20_VOL": Track(TIME_S, VOLUME_ML - (TIME_S > 400) * VOLUME_ML[400])}, {}),
        ({"PPF20_VOL": Track(TIME_S, VOLUME_ML * (TIME_S != 400))}, {}),
    ],
)
def test_a_pumps_rate_or_volume(tracks, settings):
    reference = label_of(**settings).reference(chart_of(tracks))
    np.testing.assert_allclose(reference.values, INFUSED, atol=1e-9)


def test_the_pumps_own_estimate_is_the_default_and_needs_no_covariate():
    chart = Chart({"PPF20_CE": Track([0, 9], [1, 2]), "PPF20_VOL": Track(TIME_S, VOLUME_ML)}, 900)
    assert label_of().reference(chart).values.tolist() == [1, 2]
    assert "label.ke0_per_min is not read" in label_of(ke0_per_min=0.3).doubts(chart)[0]
    with pytest.raises(UserError, match="marsh model needs the patient's weight_kg: give a column"):
        label_of(pk_model="marsh").reference(chart)


def test_a_volume_that_began_earlier_gives_no_label_until_its_timing_hardly_matters():
    time_s = np.arange(3001.0)
    rates = np.where(time_s < 40, 240, 10.0)
    truth, total = propofol_effect_site(time_s, rates, **PATIENT), np.append(0, rates[:-1].cumsum()) / 60
    chart = Chart({"propofol_total": Track(time_s[300:] - 300, total[300:], "mg")}, 2700, covariates=PATIENT)
    reference = label_of().reference(chart)
    assert 300 < reference.time_s[0] < 2400
    np.testing.assert_allclose(reference.values, truth[reference.time_s.astype(int) + 300], rtol=0.1)


def test_a_log_that_breaks_off_ends_the_label():
    kept = (TIME_S <= 200) | (TIME_S > 500)
    label, chart = label_of(max_gap_s=60), chart_of({"propofol_rate": Track(TIME_S[kept], RATES[kept], "mg/min")})
    assert label.reference(chart).time_s[-1] == 200
    assert "breaks off at 200 s" in label.doubts(chart)[0]
    running = chart_of({"propofol_rate": Track(TIME_S[150:400], RATES[150:400], "mg/min")})
    assert label.reference(running).time_s[[0, -1]].tolist() == [150, 399]
    assert "runs from its first value" in label.doubts(running)[0]
    counted = label.reference(chart_of({"PPF20_VOL": Track(TIME_S[kept], VOLUME_ML[kept])}))
    np.testing.assert_array_equal(counted.time_s, TIME_S[kept])


@pytest.mark.parametrize(
    ("tracks", "message"),
    [
        ({"propofol_rate": Track(TIME_S, RATES)}, "has no unit"),
        ({"propofol (mg)": Track([60, 90], [100, 150], "mg")}, "boluses or a running total"),
        ({"PPF20_RATE": Track(TIME_S, -RATES)}, "at 120 s is negative"),
        ({"PPF20_VOL": Track([0, 300, 500], [0, 9, 7])}, "falls at 500 s"),
        ({"PPF20_VOL": Track(TIME_S, 1000 * VOLUME_ML)}, "jumps at 121 s"),
        ({"PPF20_RATE": Track(TIME_S, RATES), "PPF10_RATE": Track(TIME_S, RATES)}, "several tracks"),
        ({"propofol_bolus": Track(TIME_S, BOLUS, "mg")}, "a value on every row"),
        ({"Orchestra/PPF20_CT": Track([0], [3]), "RFTN20_RATE": Track([0], [9])}, "has no propofol"),
    ],
)
def test_a_bad_track_is_named(tracks, message):
    with pytest.raises(UserError, match=message):
        label_of().reference(chart_of(tracks))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"agent": "sevoflurane", "pk_model": "marsh"}, "needs label.agent=propofol"),
        ({"pk_model": "minto"}, "label.pk_model must be one of"),
        ({"dose_unit": "drops"}, "label.dose_unit"),
        ({"pk_model": "marsh", "column": "PPF20_CE"}, "has no use"),
    ],
)
def test_no_setting_is_ignored(settings, message):
    with pytest.raises(UserError, match=message):
        label_of(**settings)
