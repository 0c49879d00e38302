"""Several channels and covariates, from training to the monitor. All of it is simulated."""

import json
import re
import subprocess
from dataclasses import replace

import mlflow
import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

from doa_dl.data import EegDataModule
from doa_dl.errors import UserError, UserNotice
from doa_dl.monitor import Monitor
from doa_dl.recordings import Track, from_array, simulate_patient
from doa_dl.recordings.montage import as_array, each_channel, with_samples
from doa_dl.runs import evaluate, export, load_model, stress, train
from doa_dl.runs.tracking.mlflow_model import save_model
from tests.helpers import BRIEF, COMMAND, EXAMPLES, assert_same_readings, one_message, write_edf

SIDES = ["Fp1", "Fp2"]
INPUTS = ["data.channels=[Fp1,Fp2]", "data.covariates=[age,sex]"]
SETTINGS = [*BRIEF, "label=bis", "cv=none"]
AGES = (31.37, 44.71, 58.13, 77.93)


@pytest.fixture(scope="module")
def patients():
    recordings = (simulate_patient(3, number, minutes=10, channels=SIDES).recording for number in range(4))
    return {
        f"p{number}": replace(recording, covariates={"age": AGES[number], "sex": "MF"[number % 2]})
        for number, recording in enumerate(recordings)
    }


@pytest.fixture(scope="module")
def run(patients, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    tracked = ["tracking.enabled=true", f"tracking.uri={folder}/mlflow.db", "report_traces=1"]
    return train([*SETTINGS, *INPUTS, "states=beside", *tracked, f"output_dir={folder}/run"], patients)


@pytest.fixture(scope="module")
def exported(run, tmp_path_factory):
    export(run.path, path := tmp_path_factory.mktemp("exported") / "model.onnx")
    return path


def with_gap(recording, channel, start_s, stop_s, value=np.nan):
    rows = as_array(recording)
    rows[SIDES.index(channel), start_s * 128 : stop_s * 128] = value
    return with_samples(recording, dict(zip(SIDES, rows, strict=True)))


def test_each_channel_has_the_features_that_it_has_alone(patients):
    both = EegDataModule.from_recordings({"p": patients["p1"]}, overrides=[*INPUTS, "features.smoothing=null"])
    assert both.columns[:3] == ["age", "sex", f"{both.columns.features[0]}@Fp1"]
    series = both.cases[0].cached.series()
    usable = series.status == 0
    np.testing.assert_allclose(series.values[:, :2], np.tile([AGES[1], 0], (len(usable), 1)))
    for place, name in enumerate(SIDES):
        alone = EegDataModule.from_recordings(
            {"p": patients["p1"]}, overrides=[f"data.channels=[{name}]", "features.smoothing=null"]
        )
        own = series.values[usable, 2 + 46 * place :][:, :46]
        np.testing.assert_array_equal(own, alone.cases[0].cached.series().values[usable])


@pytest.mark.parametrize(
    "method",
    [
        "experiment=lstm stack=2",
        "experiment=sdae_lstm faults=broad augment.copies=1",
        "experiment=doa_net model.hidden_size=16 loader.crop_s=60",
        "experiment=waveform_net faults=broad",
        f"experiment=shallow_net plugins=[{EXAMPLES}/braindecode_plugin.py]",
        "experiment=spectral_entropy",
        "experiment=spectral_entropy model=published_index",
        "model=svr model.select_best=3",
        "model=knn",
        "model=boosted_trees model.trees=20",
    ],
)
def test_any_model_reads_every_input_and_streams_as_it_predicts(patients, method):
    path = train([*SETTINGS, *INPUTS, *method.split()], patients, EXAMPLES / "conf").path
    model, recording = load_model(path), with_gap(patients["p0"], "Fp2", 70, 82)
    recording = with_samples(recording, dict(zip(SIDES, as_array(recording)[:, : 130 * 128], strict=True)))
    table = model.predict(recording)
    assert table.loc[table["time_s"].between(73, 82), "status"].eq("gap").all()
    other_uv = {name: eeg_uv[::-1][: 130 * 128] for name, eeg_uv in zip(SIDES, as_array(patients["p1"]), strict=True)}
    changed = [
        with_samples(recording, dict(zip(SIDES, as_array(recording), strict=True)) | {name: other_uv[name]})
        for name in SIDES
    ]
    changed += [replace(recording, covariates={"age": 90, "sex": "f"})] * ("trees" not in method)
    for other in changed[-1:] if "select_best" in method else changed:
        assert (model.predict(other)["index"] - table["index"]).abs().max() > 1e-3
    assert_same_readings(Monitor(path, 128, covariates=recording.covariates).push(as_array(recording)), table)


@pytest.mark.parametrize("method", ["model=linear", "model=knn", "experiment=waveform_net trainer.max_epochs=25"])
def test_age_explains_what_the_eeg_cannot(patients, method):
    def shifted(recording):
        bis = recording.tracks["bis"]
        values = 20 + 0.5 * bis.values + 0.6 * (recording.covariates["age"] - 50)
        return replace(each_channel(recording)[0], tracks={"bis": Track(bis.time_s, values.clip(1))})

    more = [
        replace(simulate_patient(4, age, minutes=10).recording, covariates={"age": age}) for age in range(24, 80, 5)
    ]
    known, new = (
        {f"q{number}": shifted(own) for number, own in enumerate(more)},
        {name: shifted(own) for name, own in patients.items()},
    )
    blind, told = (
        evaluate(train([*SETTINGS, *method.split(), *inputs], known).path, ["report_traces=0"], new).metrics["summary"][
            "mae"
        ]["mean"]
        for inputs in ([], ["data.covariates=[age]"])
    )
    assert told < 0.7 * blind


def test_a_waveform_model_reads_the_one_channel_that_holds_eeg(patients):
    noise_uv = np.random.default_rng(0).normal(0, 20, (4, 600 * 128))
    one_sided = {
        name: replace(own, eeg_uv=noise) for (name, own), noise in zip(patients.items(), noise_uv, strict=True)
    }
    settings = [*SETTINGS, "experiment=waveform_net", "trainer.max_epochs=10", "cv=kfold", "cv.folds=2"]
    left, both = (
        train([*settings, channels], one_sided).metrics["summary"]["mae"]["mean"]
        for channels in ("data.channels=[Fp1]", INPUTS[0])
    )
    assert both < left / 2


def test_the_file_the_checkpoint_and_the_mlflow_model_agree_whatever_the_order(run, exported, patients, tmp_path):
    recording = with_gap(patients["p2"], "Fp1", 200, 215, 0)
    table = load_model(run.path).predict(recording)
    swapped = from_array(
        [*as_array(recording)[::-1], recording.eeg_uv],
        128,
        channels=["FP2", "EEG Fp1", "Cz"],
        covariates=recording.covariates,
    )
    for model in (run.path, exported):
        pd.testing.assert_frame_equal(load_model(model).predict(swapped), table, atol=0.01, check_dtype=False)
    save_model(run.path / "model.ckpt", tmp_path / "model")
    frame = pd.DataFrame(
        {"time_s": np.arange(600 * 128) / 128, **dict(zip(["Fp1_uv", "Fp2_uv"], as_array(recording), strict=True))}
    )
    served = mlflow.pyfunc.load_model(str(tmp_path / "model"))
    pd.testing.assert_frame_equal(served.predict(frame, params=dict(recording.covariates)), table, check_dtype=False)
    with pytest.raises(UserError, match="needs the patient's age: give it in params"):
        served.predict(frame, params={"sex": "male"})


def test_the_bare_graph_takes_both_and_blanks_an_impossible_patient(exported):
    session = onnxruntime.InferenceSession(exported)
    card = json.loads(session.get_modelmeta().custom_metadata_map["doa_dl.card"])
    assert (card["channels"], card["covariates"]) == (SIDES, ["age", "sex"])
    inputs = {
        "eeg_uv": np.random.default_rng(0).normal(0, 20, (2, card["block_samples"])),
        "state": np.zeros(card["state_size"]),
    }
    found = [
        session.run(["index", "status"], inputs | {"covariates": np.array([age, 1.0])}) for age in (54, np.nan, 540)
    ]
    assert [(bool(np.isnan(index[0])), card["statuses"][status[0]]) for index, status in found] == [
        (False, "ok"),
        *[(True, "unfamiliar")] * 2,
    ]


@pytest.mark.parametrize("form", ["checkpoint", "onnx"])
def test_what_is_missing_is_named(run, exported, patients, form):
    model, recording = run.path if form == "checkpoint" else exported, patients["p0"]
    for lacking, message in (
        (replace(recording, covariates={"sex": "m"}), "needs the patient's age"),
        (replace(recording, covariates={"age": "old", "sex": "m"}), "age must be a number"),
        (each_channel(recording)[0], "needs the channels Fp1, Fp2, but has no single channel 'Fp2'"),
        (replace(recording, channel="C3"), "no single channel 'Fp1'"),
    ):
        with pytest.raises(UserError, match=message):
            load_model(model).predict(lacking)
    with pytest.raises(UserError, match=r"must be \(channels, samples\) for Fp1, Fp2"):
        Monitor(model, 128, covariates=recording.covariates).push(np.zeros((128, 2)))


def test_the_commands_take_them_from_flags_and_from_a_manifest(cli, run, exported, patients, tmp_path):
    recording = patients["p0"]
    rows = np.nan_to_num(as_array(recording))
    path = write_edf(
        tmp_path / "a.edf", {name: (eeg_uv, 128, "uV") for name, eeg_uv in zip(["EEG1", "EEG2"], rows, strict=True)}
    )
    flags = ["--channels", "EEG1,EEG2", "--age", AGES[0], "--sex", "male"]
    assert cli("predict", run.path, path, "--out", tmp_path / "predicted.csv", *flags)[0] == 0
    assert cli("monitor", exported, path, "--speed", 0, "--out", tmp_path / "replayed.csv", *flags)[0] == 0
    lines = "Fp2,Fp1\n" + "".join(f"{right},{left}\n" for left, right in rows.T)
    piped = ["monitor", exported, "-", "--sfreq", 128, "--out", tmp_path / "piped.csv", *flags[2:]]
    subprocess.run([*COMMAND, *map(str, piped)], input=lines, text=True, check=True)
    table = pd.read_csv(tmp_path / "predicted.csv")
    for name in ("replayed", "piped"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / f"{name}.csv"), table, atol=0.2, check_dtype=False)
    assert "no single channel 'Fp1'" in one_message(
        cli("predict", exported, path, "--out", tmp_path / "x.csv", *flags[2:])
    )
    assert "needs the patient's sex" in one_message(cli("monitor", exported, path, *flags[:4]))
    assert "--age has no use" in one_message(cli("monitor", "pretrained", path, *flags[:4]))

    pd.DataFrame({"time_s": (bis := recording.tracks["bis"]).time_s, "bis": bis.values}).to_csv(
        tmp_path / "bis.csv", index=False
    )
    cohort = ["data=cohort", f"data.path={tmp_path}/manifest.csv", "data.channels=[EEG1,EEG2]"]
    (tmp_path / "manifest.csv").write_text(f"file,patient,labels,Age (years),Gender\na.edf,a,bis.csv,{AGES[0]},M\n")
    for model in (run.path, exported):
        points = evaluate(model, [*cohort, "report_traces=0"]).predictions().merge(table, on="time_s")
        np.testing.assert_allclose(*points.query("status == 'ok'")[["index_x", "index_y"]].to_numpy().T, atol=0.01)
    assert len(stress(run.path, [*cohort, "only=heart"]).table.dropna(subset="mae")) == 4
    (tmp_path / "manifest.csv").write_text("file,patient,labels,sex\na.edf,a,bis.csv,M\n")
    assert re.search(
        r"a\.edf: the model needs the patient's age.*manifest", one_message(cli("evaluate", run.path, *cohort))
    )


def test_no_patients_age_is_stored(run):
    files = [path for path in run.path.parent.rglob("*") if path.is_file()]
    assert {"mlflow.db", "model.ckpt", "report.html"} <= {path.name for path in files}
    forms = [form for age in AGES for form in (np.float32(age).tobytes(), np.float64(age).tobytes())]
    for path in files:
        content = path.read_bytes()
        assert not re.search(rb"(?<![\d.])(31\.37|44\.71|58\.13|77\.93)(?!\d)", content), path
        assert path.suffix != ".ckpt" or not any(form in content for form in forms), path
    assert "age" not in [row["feature"] for row in run.metrics["folds"][0]["findings"]["ranking"]]


@pytest.mark.parametrize("model", ["knn", "svr", "linear"])
def test_a_checkpoint_of_one_patient_is_the_same_whatever_their_age(patients, model):
    cohorts = [{"p": replace(patients["p0"], covariates={"age": age})} for age in (30, 70)]
    young, old = (
        load_model(train([*SETTINGS, f"model={model}", INPUTS[0], "data.covariates=[age]"], own).path)
        for own in cohorts
    )
    torch.testing.assert_close(young.network.state_dict(), old.network.state_dict(), atol=1e-3, rtol=1e-3)


def test_a_run_does_not_resume_with_another_age(patients, tmp_path):
    failing = [*SETTINGS, *INPUTS, "experiment=lstm", "model.learning_rate=1e30", f"output_dir={tmp_path}"]
    with pytest.raises(UserError, match="diverged"):
        train(failing, patients)
    with pytest.raises(UserError, match=r"other data[\s\S]*p1: was"):
        train(failing, patients | {"p1": replace(patients["p1"], covariates={"age": 45, "sex": "F"})})


def test_fine_tuning_keeps_the_inputs_and_refuses_others(run, patients):
    tuned = load_model(train([*SETTINGS, f"init_from={run.path}"], patients).path)
    assert (tuned.method.channels, tuned.method.covariates, tuned.method.states) == (
        tuple(SIDES),
        ("age", "sex"),
        "beside",
    )
    for other in ("data.channels=[Fp1]", "data.covariates=[sex,age]"):
        with pytest.raises(UserError, match=f"has other {other.partition('=')[0]} settings"):
            train([*SETTINGS, f"init_from={run.path}", other], patients)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.covariates=[agee]", "did you mean age"),
        ("data.covariates=[weight_kg]", "needs the patient's weight_kg"),
        ("data.channels=[Fp1,F8]", "no single channel 'F8'"),
        ("+features.channels=[Fp1]", r"did you mean data\.channels"),
    ],
)
def test_a_wrong_input_is_refused(patients, override, message):
    with pytest.raises(UserError, match=message):
        train([*SETTINGS, override], patients)


def test_a_run_that_names_no_channels_says_which_it_read(patients):
    with pytest.warns(UserNotice, match=r"only its channel Fp1 was read: data\.channels=\[Fp1,Fp2\]"):
        train([*SETTINGS, "model=linear"], patients)


@pytest.mark.parametrize("model", ["pretrained", "quick"])
def test_a_one_channel_model_reads_whichever_is_usable_and_says_which(patients, quick_run, model):
    model = quick_run.path if model == "quick" else model
    recording = with_gap(with_gap(patients["p0"], "Fp1", 100, 200, 0), "Fp2", 180, 230)
    table = load_model(model).predict(recording)
    left, right = (load_model(model).predict(own) for own in each_channel(recording))
    assert list(table)[-2:] == ["channel", "status"]
    expected = np.select([left["status"] == "ok", right["status"] == "ok"], SIDES, "")
    assert (table["channel"].tolist(), set(expected)) == (expected.tolist(), {"", *SIDES})
    np.testing.assert_array_equal(table["index"], left["index"].fillna(right["index"]))
    monitor = Monitor(model, 128, channels=SIDES)
    readings = [reading for chunk in np.array_split(as_array(recording), 37, axis=1) for reading in monitor.push(chunk)]
    assert [reading.channel for reading in readings] == expected.tolist()
    assert_same_readings(readings, table.drop(columns="channel"))


def test_evaluate_takes_recordings_in_memory_with_their_spare_channels(patients, quick_run):
    lost = {"p": with_gap(patients["p0"], "Fp1", 0, 600)}
    spare, right = (
        evaluate(quick_run.path, ["report_traces=0", *chosen], recordings=lost)
        for chosen in ([], ["data.channels=[Fp2]"])
    )
    assert spare.metrics["cohort"]["name"] == "in_memory"
    assert "first of a recording's channels" in " ".join(spare.metrics["cautions"])
    pd.testing.assert_frame_equal(spare.predictions(), right.predictions())
    points = right.predictions().merge(load_model(quick_run.path).predict(lost["p"]).dropna(), on="time_s")
    np.testing.assert_array_equal(points["index_x"], points["index_y"])
