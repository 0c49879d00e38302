"""MAC, responsiveness and sedation scores, and where their events are read from."""

import edfio
import mne
import numpy as np
import pytest

from doa_dl.cohorts.opening import open_cohort
from doa_dl.errors import NoLabelError, UserError
from doa_dl.labels.base import build_label, reference_during
from doa_dl.recordings import Track, from_array, from_mne, read_recording, simulate_patient
from doa_dl.recordings.chart import Chart
from doa_dl.settings.sections import DataSettings
from tests.helpers import noise_uv

EVENTS = [(100.0, "LOC"), (250.5, "ROC")]


def label_of(name, **settings):
    return build_label({"name": name, **settings})


def write_annotated(path, events=()):
    signal = edfio.EdfSignal(noise_uv(300), 128, label="Fp1", physical_dimension="uV")
    edfio.Edf([signal], annotations=[edfio.EdfAnnotation(at, None, text) for at, text in events] or None).write(path)
    return path


def test_mac_is_one_scale_for_every_gas_and_age():
    time_s = np.arange(0, 3000, 7.0)
    for name, percent in {"et_sevo": 1.8, "Primus/EXP_DES": 6.6, "EtIso": 1.17}.items():
        tracks = {"et_sevo": Track(time_s, 3.0 * (time_s == 70))} | {name: Track(time_s, percent * (time_s > 0))}
        at_40, at_80 = (
            label_of("mac", unrecorded_bolus=False).reference(Chart(tracks, 3000, covariates={"age": age}))
            for age in (40, "80")
        )
        assert (at_40.values[0], at_40.values[-1]) == pytest.approx((0, 1), abs=1e-3)
        assert at_80.values[-1] == pytest.approx(10 ** (0.00269 * 40), abs=1e-3)
    with pytest.raises(UserError, match="label=mac needs the patient's age"):
        label_of("mac").reference(tracks)
    with pytest.raises(NoLabelError, match="no end-tidal gas"):
        label_of("mac").reference({"et_sevo": Track(time_s, 0 * time_s)})


def test_two_gases_add_up_and_nitrous_oxide_is_a_doubt():
    time_s = np.arange(0, 6000, 5.0)
    late_s = time_s[time_s >= 3000]
    tracks = {"et_sevo": Track(time_s, 0.9 * (time_s > 0)), "et_des": Track(late_s, 3.3 * (late_s > 3000))}
    chart = Chart(tracks | {"Primus/FEN2O": Track(time_s, 50 + 0 * time_s)}, 6000, covariates={"age": 40})
    reference = label_of("mac").reference(chart)
    assert np.interp([2900, 5900], reference.time_s, reference.values) == pytest.approx([0.5, 1], abs=1e-3)
    assert label_of("mac").doubts(chart) == ["nitrous oxide was given, and is not counted in the MAC fraction"]


def test_events_give_a_state_outside_their_margins():
    events = [(20, "intubation"), (100, "Loss of consciousness (LOC)"), (101, "LOC"), (250, "Comment/ROR")]
    reference = label_of("events", margin_s=10).reference(Chart({}, 300, events))
    expected = {**dict.fromkeys(range(91), 1), **dict.fromkeys(range(110, 241), 0), **dict.fromkeys(range(260, 301), 1)}
    assert dict(zip(reference.time_s, reference.values, strict=True)) == expected
    own = label_of("events", loss_event=["asleep", 10], return_event="eyes open", margin_s=0)
    chart = Chart({}, 300, [(50, "10"), (60, "LOC"), (90, "Eyes Open"), (200, "asleep")])
    assert own.transitions(chart) == [(50, 0), (90, 1), (200, 0)]
    assert own.doubts(chart) == ["no return is marked after 200 s, so all from then counts as unresponsive"]
    assert label_of("events").reference(Chart({}, 300, [(200, "ROC")])).values[0] == 0


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([(100, "LOC"), (200, "LOC")], "at 100 s and again at 200 s, with no return between"),
        ([(100, "Mr Somebody asleep"), (120, "ROC 50 mg"), (130, "no LOC")], "none of its 3 events"),
        ([(4000, "LOC"), (5000, "ROC")], "do not overlap"),
    ],
)
def test_events_that_tell_no_state_are_refused_without_their_text(events, message):
    with pytest.raises(UserError, match=message) as raised:
        label_of("events").reference(Chart({}, 300, events))
    assert "Somebody" not in str(raised.value)


def test_events_come_from_every_source(tmp_path):
    found = {"edf": read_recording(write_annotated(tmp_path / "a.edf", EVENTS))}
    raw = mne.io.RawArray(noise_uv(310)[None] * 1e-6, mne.create_info(["Fp1"], 128, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([at + 10 for at, _ in EVENTS], 0, [text for _, text in EVENTS]))
    found["mne"] = from_mne(raw.crop(10))
    (tmp_path / "sub-1_task-x_events.tsv").write_text("onset\tduration\ttrial_type\n100\t0\tLOC\n250.5\tn/a\tROC\n")
    found["bids"] = read_recording(write_annotated(tmp_path / "sub-1_task-x_eeg.edf", EVENTS))
    tables = {
        "b_events.csv": "Time;Event\n00:01:40;LOC\n00:04:10,5;ROC\n",
        "c_labels.csv": "time_s,bis,comment\n5,97,\n100,80,LOC\n250.5,70,ROC\n",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
        found[name] = read_recording(write_annotated(tmp_path / f"{name[0]}.edf"))
    rows = (f"{at / 128},{value},{dict(EVENTS).get(at / 128, '')}" for at, value in enumerate(noise_uv(300)))
    (tmp_path / "d.csv").write_text("\n".join(["time_s,eeg_uv,event", *rows]))
    found["beside the samples"] = read_recording(tmp_path / "d.csv")
    found["array"] = from_array(noise_uv(300), 128, events=EVENTS[::-1])
    assert {source: list(recording.events) for source, recording in found.items()} == dict.fromkeys(found, EVENTS)
    assert read_recording(tmp_path / "a.edf", label_offset_s=5).events[0] == (105, "LOC")


def test_a_cohort_finds_events_doses_and_covariates(tmp_path, cli):
    (tmp_path / "p2").mkdir()
    for path in (tmp_path / "p1.edf", tmp_path / "p2" / "eeg.edf"):
        write_annotated(path)
    for name in ("p1_events.csv", "p2/events.csv"):
        (tmp_path / name).write_text("time_s,event\n100,LOC\n250.5,ROC\n")
    (tmp_path / "p1_doses.csv").write_text("what,ever\n")
    entries = open_cohort(DataSettings.of({"name": "cohort", "path": str(tmp_path)})).entries
    assert [(entry.patient, list(entry.load().events)) for entry in entries] == [("p1", EVENTS), ("p2", EVENTS)]

    (tmp_path / "given.csv").write_text("time_s,dose,unit\n60,2,mg/kg\n")
    (tmp_path / "manifest.csv").write_text(
        "file,patient,Age,sex,weight (kg),dose,events,doses\n"
        "p1.edf,p1,61,F,70.5,high,2,given.csv\np2/eeg.edf,p2,old,,,,,\n"
    )
    first, second = open_cohort(DataSettings.of({"name": "cohort", "path": str(tmp_path)})).entries
    assert (first.covariates, second.covariates) == ({"age": "61", "sex": "F", "weight_kg": "70.5 kg"}, {"age": "old"})
    assert first.load().tracks["doses/propofol_bolus (mg/kg)"].values.tolist() == [2]
    assert "propofol bolus, 2 events, age, sex, weight_kg" in cli("inspect", tmp_path)[1]
    assert "250.5 s" in cli("inspect", tmp_path / "p1.edf")[1]


def test_a_bad_table_of_events_stops_no_other_label(tmp_path):
    (tmp_path / "p_labels.csv").write_text("time_s,bis\n5,97\n10,96\n")
    (tmp_path / "p_events.csv").write_text("time,event\n2,LOC\n4,ROC\n")
    chart = Chart.of(read_recording(write_annotated(tmp_path / "p.edf")))
    assert label_of("bis").reference(chart).values.tolist() == [97, 96]
    with pytest.raises(UserError, match=r"p_events\.csv: its times could be in seconds or in minutes"):
        label_of("events").reference(chart)
    assert read_recording(tmp_path / "p.edf", label_time_unit="min").events == ((120, "LOC"), (240, "ROC"))
    (tmp_path / "p_events.csv").write_text("time_s,event\n100,LOC\n,ROC\n")
    assert read_recording(tmp_path / "p.edf").label_problems["events"].endswith("line 3 has no time")


def test_a_score_holds_for_its_time_or_until_the_next(tmp_path):
    (tmp_path / "p_scores.csv").write_text("time_s,MOAA/S,RASS\n10,5,+1\n25,3,−2\n100,99,\n105,0,-5\n")
    chart = Chart.of(read_recording(write_annotated(tmp_path / "p.edf")))
    reference = label_of("score", valid_s=20, missing=[99]).reference(chart)
    expected = {
        **dict.fromkeys(range(10, 25), 5),
        **dict.fromkeys(range(25, 45), 3),
        **dict.fromkeys(range(105, 125), 0),
    }
    assert dict(zip(reference.time_s, reference.values, strict=True)) == expected
    before = label_of("score", scale="RASS", valid_s=0, before_s=2).reference(chart)
    assert (before.time_s.tolist(), before.values.tolist()) == ([8, 9, 23, 24, 103, 104], [1, 1, -2, -2, -5, -5])
    with pytest.raises(UserError, match="MOAA/S is 99 at 100 s"):
        label_of("score").reference(chart)


def test_a_score_from_events_from_a_plain_column_and_on_a_scale_of_ones_own():
    noted = Chart({}, 60, [(1, "MOAA/S: 4"), (2, "RASS -3"), (3, "propofol 20"), (4, "moaas=2")])
    assert label_of("score", valid_s=1).reference(noted).values.tolist() == [4, 2]
    assert label_of("score", scale="rass", valid_s=1).reference(noted).values.tolist() == [-3]
    own = label_of("score", scale="UMSS", awake=0, deepest=4, valid_s=1)
    assert own.reference(Chart({"score": Track([1, 2], [0, 4])}, 60)).values.tolist() == [0, 4]
    assert (own.limits, own.rises_with_depth, label_of("score").rises_with_depth) == ((0, 4), True, False)
    with pytest.raises(UserError, match="do not overlap"):
        reference_during(own, Chart({"score": Track([900], [1])}, 60), 60)
    with pytest.raises(UserError, match=r"label\.awake and label\.deepest"):
        label_of("score", scale="UMSS")


@pytest.mark.parametrize("agent", ["sevoflurane", "desflurane", "isoflurane", "propofol"])
def test_the_labels_of_a_simulated_patient_match_its_truth(agent):
    patient = simulate_patient(1, minutes=30, sfreq=100, agent=agent)
    chart = Chart.of(patient.recording)
    label = label_of("effect_site", agent=agent, ke0_per_min=patient.ke0_per_min)
    reference, truth = label.reference(chart), patient.effect_site
    expected = np.interp(reference.time_s, truth.time_s, truth.values)
    np.testing.assert_allclose(reference.values, expected, atol=0.02 * truth.values.max())
    assert label.doubts(chart) == []
    assert [state for _, state in label_of("events").transitions(chart)] == [0, 1]
    assert label_of("score").reference(chart).values[0] == 5
    assert label_of("score").reference(chart).values.min() == 0
