"""What a release stored opens in every later one. The samples in tests/stored are never regenerated."""

import json
import re
import shutil

import mlflow
import numpy as np
import pandas as pd
import pytest
from lightning import Trainer

from doa_dl.data import EegDataModule
from doa_dl.files import without_nan
from doa_dl.models import SdaeLstm
from doa_dl.plain import flatten, to_plain
from doa_dl.recordings import Recording, from_array, simulate_patient
from doa_dl.recordings.montage import as_array
from doa_dl.runs import compare, load_model, summarise
from doa_dl.runs.finished import Run, results_of
from tests.helpers import STORED, noise_uv, write_table


def probe():
    """A closed form, so that no change to the simulator or to a random generator can move it."""
    time_s = np.arange(100 * 128) / 128
    tones = [
        30 / hz**0.8 * np.sin(2 * np.pi * hz * time_s + hz**2) * (1.1 + np.sin(time_s * hz / 90))
        for hz in np.geomspace(1, 49, 60)
    ]
    return Recording(np.where((time_s > 70) & (time_s < 76), np.nan, np.sum(tones, axis=0) / 3), 128)


@pytest.mark.parametrize(
    "path",
    sorted([*STORED.glob("*/*.ckpt"), *STORED.glob("*/*.onnx")]),
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_a_stored_model_gives_the_index_that_it_gave(path):
    pd.testing.assert_frame_equal(
        load_model(path).predict(probe()), pd.read_csv(path.with_suffix(".csv")), check_dtype=False, atol=0.05
    )


def fading_probe():
    """The probe from a stated amplifier, with a fall to the level of suppression and then a plain tone."""
    eeg_uv = np.tile(probe().eeg_uv[: 70 * 128], 2)
    time_s = np.arange(len(eeg_uv)) / 128
    eeg_uv *= np.interp(time_s, (50, 51, 90, 91), (1, 0.09, 0.09, 1))
    return Recording(np.where(time_s < 115, eeg_uv, 20 * np.sin(2 * np.pi * 9 * time_s)), 128, amplifier="0.5,60,-25")


@pytest.mark.parametrize("name", ["v2/doa_net.ckpt", "v2/linear.onnx"])
def test_a_stored_model_converts_and_declines_as_it_did(name):
    path = STORED / name
    expected = pd.read_csv(path.with_name(f"{path.stem}_fading.csv"))
    pd.testing.assert_frame_equal(load_model(path).predict(fading_probe()), expected, check_dtype=False, atol=0.05)


@pytest.mark.parametrize("version", ["v3", "v4"])
@pytest.mark.parametrize("name", ["doa_net.ckpt", "doa_net.onnx"])
def test_a_stored_doa_net_converts_and_counts_suppression_as_it_did(name, version):
    """Up to the tone, in whose empty bands it reads the rounding errors of this machine."""
    found, expected = (
        load_model(STORED / version / name).predict(fading_probe()),
        STORED / version / "doa_net_fading.csv",
    )
    pd.testing.assert_frame_equal(found[:114], pd.read_csv(expected)[:114], check_dtype=False, atol=0.05)


def test_a_stored_run_keeps_its_sites():
    run = Run.open(STORED / "v2" / "run_by_site")
    errors = (run.predictions()["index"] - run.predictions()["reference"]).abs().groupby(run.predictions()["patient"])
    for site in run.metrics["sites"].values():
        assert site["summary"]["mae"]["mean"] == pytest.approx(errors.mean()[site["patients"]].mean())
    assert list(run.metrics["sites"]) == ["bis", "flat"]


def test_stored_runs_open_and_are_compared():
    runs = [Run.open(STORED / "v1" / name) for name in ("run_a", "run_b")]
    comparison = compare([run.path for run in runs])
    for run, summary in zip(runs, comparison.summaries.values(), strict=True):
        assert summary["mae"]["mean"] == pytest.approx(run.metrics["summary"]["mae"]["mean"])


def test_a_stored_checkpoint_of_a_trainer_is_resumed(simulated):
    data = EegDataModule.from_recordings(simulated, overrides=["loader.steps_per_epoch=8", "loader.batch_size=8"])
    model, trainer = SdaeLstm.for_data(data, code_sizes=[4, 3], hidden_size=3), Trainer(max_epochs=11, barebones=True)
    trainer.fit(model, data, ckpt_path=STORED / "v2" / "trainer.ckpt")
    assert (trainer.global_step, model.stage.name) == (88, "fine_tuning")


def test_a_stored_mlflow_model_gives_the_index_that_it_gave():
    eeg_uv = probe().eeg_uv
    frame = pd.DataFrame({"time_s": np.arange(len(eeg_uv)) / 128, "eeg_uv": eeg_uv})
    table = mlflow.pyfunc.load_model(str(STORED / "mlflow_v1" / "model")).predict(frame)
    pd.testing.assert_frame_equal(table, pd.read_csv(STORED / "mlflow_v1" / "model.csv"), check_dtype=False, atol=0.05)


@pytest.mark.parametrize("path", sorted(STORED.glob("*/*/metrics.json")), ids=lambda path: path.parent.name)
def test_typed_results_lose_nothing_of_a_stored_run(path):
    stored, again = (
        flatten(json.loads(path.read_text())),
        flatten(without_nan(to_plain(results_of(Run.open(path.parent))))),
    )
    for key, value in stored.items():
        assert len(again[key]) == len(value) if isinstance(value, list) else again.get(key) == value, key


def test_the_modules_that_a_manual_named_still_import():
    from doa_dl.runs.study.summarising import Study
    from doa_dl.scoring.comparison import Comparison
    from doa_dl.scoring.finished_run import Run as NamedRun
    from doa_dl.training.checkpoint import TrainedModel

    assert isinstance(compare([STORED / "v1" / "run_a", STORED / "v1" / "run_b"]), Comparison)
    assert isinstance(load_model("pretrained"), TrainedModel)
    assert NamedRun is Run
    assert Study.__module__ == summarise.__module__


@pytest.mark.parametrize("name", ["model.ckpt", "model.onnx"])
def test_a_stored_model_of_two_channels_an_age_and_classes_gives_what_it_gave(name):
    eeg_uv, folder = probe().eeg_uv, STORED / "v3" / "inputs"
    recording = from_array([eeg_uv, 2 * eeg_uv[::-1]], 128, channels=["Fp1", "Fp2"], covariates={"age": 61})
    pd.testing.assert_frame_equal(
        load_model(folder / name).predict(recording), pd.read_csv(folder / "model.csv"), check_dtype=False, atol=0.05
    )


@pytest.mark.parametrize("sample", ["predicted_v1", "predicted_v2"])
def test_a_stored_folder_of_predictions_is_taken_up_where_it_was_left(cli, tmp_path, sample):
    out, stored = tmp_path / "out", pd.read_csv(STORED / sample / "a.csv")
    shutil.copytree(STORED / sample, out)
    (tmp_path / "eeg").mkdir()
    write_table(tmp_path / "eeg/a.csv", noise_uv(30))
    assert "another model" in cli("predict", "pretrained", tmp_path / "eeg", "--out", out)[2]
    assert cli("predict", STORED / "v1/spectral_entropy.onnx", tmp_path / "eeg", "--out", out)[0] == 0
    longer = pd.read_csv(out / "a.csv")
    assert len(longer) == len(stored) + 10
    pd.testing.assert_frame_equal(longer[: len(stored)], stored, atol=0.05)


MODELS = sorted([*STORED.glob("v*/**/*.ckpt"), *STORED.glob("v*/**/*.onnx")])
RUNS = sorted(path.parent for path in STORED.glob("*/*/metrics.json"))


def name_of(path):
    return "-".join(path.relative_to(STORED).parts)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Two patients with all that any stored model reads, and with each label."""
    folder, rows = tmp_path_factory.mktemp("cohort"), ["path,patient,age"]
    for number in range(2):
        recording = simulate_patient(0, number, minutes=5, channels=["Fp1", "Fp2"]).recording
        table = pd.DataFrame(dict(zip(("Fp1_uv", "Fp2_uv"), as_array(recording).round(2), strict=True)))
        table.insert(0, "time_s", table.index / recording.sfreq)
        for name, track in recording.tracks.items():
            table[name] = pd.Series(track.values, np.round(track.time_s * recording.sfreq).astype(int))
        table.to_csv(folder / f"p{number}.csv", index=False)
        rows.append(f"p{number}.csv,p{number},{40 + number}")
    (folder / "manifest.csv").write_text("\n".join(rows))
    return folder


@pytest.mark.parametrize("path", MODELS, ids=name_of)
def test_every_command_that_takes_a_model_takes_each_stored_one(cli, cohort, tmp_path, path, monkeypatch):
    monkeypatch.setattr("doa_dl.report.plots.painted", lambda *_: bytes(24))
    method = load_model(path).method
    one = [cohort / "p0.csv", *(["--age", 40] if method.covariates else ["--channel", "Fp1"])]
    data = ["data=cohort", f"data.path={cohort}/manifest.csv", *([] if method.covariates else ["data.channel=Fp1"])]
    folder = [cohort / "manifest.csv", "--jobs", 1, *([] if method.covariates else ["--channel", "Fp1"])]
    commands = {
        "predict": [path, *one, "--out", tmp_path / "index.csv"],
        "monitor": [path, *one, "--speed", 0, "--out", tmp_path / "log.csv"],
        "summarise": [*folder, "--model", path, "--out", tmp_path / "summary"],
        "evaluate": [path, *data, "report_traces=0", f"output_dir={tmp_path}/scores"],
        "stress": [path, *data, "only=[low_gain]", "minutes=5", f"output_dir={tmp_path}/stress"],
    }
    if path.suffix == ".ckpt":
        commands["export"] = [path, "--out", tmp_path / "model.onnx"]
        tuning = ["cv=none", "trainer.max_epochs=1", "loader.steps_per_epoch=2", "loader.batch_size=4"]
        tuning += ["tracking.enabled=false", f"label={method.label_name}", f"output_dir={tmp_path}/tuned"]
        commands["train"] = [f"init_from={path}", *data, *tuning]
    for command, arguments in commands.items():
        status, _, errors = cli(command, *arguments)
        # No release could fine-tune a classical model, or export one without an ONNX form.
        assert not status or re.search("only networks can be fine-tuned|has no ONNX form", errors), (command, errors)


@pytest.mark.parametrize("path", RUNS, ids=name_of)
def test_each_stored_run_is_compared_on_a_page(cli, tmp_path, path):
    shutil.copytree(path, tmp_path / "copy")
    assert cli("compare", path, tmp_path / "copy", "--out", tmp_path / "page.html")[0] == 0
    assert path.name in (tmp_path / "page.html").read_text()
