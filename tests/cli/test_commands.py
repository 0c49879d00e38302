import shutil
import subprocess
import sys
import zipfile

import hdf5storage
import numpy as np
import pandas as pd
import pytest

from doa_dl.settings.composition import CONFIG_DIR, compose
from doa_dl.training.start import starting_model
from tests.helpers import BRIEF, QUICK, ROOT, noise_uv, one_message, write_table


def write_case(path, seed=0, seconds=120, bis=40.0):
    content = {"EEG": noise_uv(seconds, 125, seed)[:, None], "bis": np.full((24, 1), bis)}
    hdf5storage.savemat(str(path), content, store_python_metadata=False)


def test_help_loads_no_heavy_library():
    code = "import sys; from doa_dl.cli.main import build_parser; build_parser().format_help(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "doa_dl.cli.train" in loaded
    assert not loaded & {"torch", "lightning", "numpy", "pandas", "hydra"}


def test_train_prints_scores_and_the_report(cli, tmp_path):
    out = tmp_path / "Zoë's run (1), a=b"
    status, output, _ = cli("train", *QUICK, "cv=kfold", "cv.folds=2", f"output_dir={out}")
    assert status == 0
    assert "Pk" in output
    assert "Simulated data" in output
    assert str(out / "report.html") in output
    assert {"metrics.json", "predictions.csv", "model.ckpt", "config.yaml"} <= {path.name for path in out.iterdir()}


def test_predict_and_features_are_blank_in_a_gap(cli, quick_run, tmp_path):
    keep = np.r_[0 : 20 * 128, 30 * 128 : 62 * 128]
    path = write_table(tmp_path / "eeg.csv", noise_uv(62), keep=keep)
    assert cli("predict", quick_run.path, path, "--out", tmp_path / "index.csv")[0] == 0
    table = pd.read_csv(tmp_path / "index.csv")
    assert list(table)[:3] == ["time_s", "index", "quality"]
    assert table["time_s"].tolist() == list(range(5, 61, 5))
    assert table["time_s"][table["index"].isna()].tolist() == [25, 30]
    assert table["status"][4] == "gap"
    assert cli("features", path, "--out", tmp_path / "features.csv")[0] == 0
    features = pd.read_csv(tmp_path / "features.csv")
    assert features.shape == (12, 48)
    assert features["sample_entropy"].isna().equals(table["index"].isna())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["trainer.max_epoch=2"], "did you mean trainer.max_epochs?"),
        (["experimnt=lstm"], "did you mean experiment?"),
        (["experiment=sdae"], "there is no experiment=sdae; choose from"),
        (["lstm"], "KEY=VALUE"),
        (["seed=abc"], "seed must be a whole number"),
        (["seed=1,2"], "Ambiguous value"),
        (["model.hidden_size=big"], "the settings of model sdae_lstm"),
        (["trainer.max_epochs=0"], "trainer.max_epochs must be"),
        (["trainer.accelerator=abacus"], "trainer"),
        (["data.path=somewhere"], "data.path needs data=cohort"),
        (["data=ntuh", "data.path=/no/such place"], "/no/such place: no such folder"),
        (["data=ntuh"], "run `doa-dl fetch ntuh`"),
        (["data.patients=1", "data.minutes=10"], "has 1 patient, and cv=lopo needs at least 2"),
    ],
)
def test_a_wrong_override_gives_one_message(cli, overrides, message):
    assert message in one_message(cli("train", *overrides))


def test_all_bad_files_are_listed_and_skipping_them_is_recorded(cli, tmp_path):
    for number in range(1, 4):
        write_case(tmp_path / f"case{number}.mat", number)
    (tmp_path / "case3.mat").write_bytes((tmp_path / "case3.mat").read_bytes()[:5000])
    write_case(tmp_path / "case4.mat", 4, bis=-1.0)
    write_case(tmp_path / "case5.mat", 5, seconds=3)
    shutil.copy(tmp_path / "case1.mat", tmp_path / "case6.mat")
    command = ["train", *BRIEF, "data=ntuh", f"data.path={tmp_path}", f"output_dir={tmp_path}/run"]
    errors = one_message(cli(*command))
    assert "case3.mat: is damaged or cut short" in errors
    assert "case4.mat: every value of its label (BIS) is missing" in errors
    assert "case5.mat: lasts 3 s, which is shorter than one window" in errors
    assert "case6: holds the same EEG as case1" in errors
    assert not (tmp_path / "run").exists()
    assert cli(*command, "data.skip_bad=true")[0] == 0
    assert "case3.mat" in (tmp_path / "run" / "metrics.json").read_text()


@pytest.mark.parametrize(
    ("seconds", "sfreq", "message"), [(3, 128, "shorter than one window"), (20, 89.077, "a rate of at least 100 Hz")]
)
def test_a_recording_that_the_model_cannot_read_says_why(cli, quick_run, tmp_path, seconds, sfreq, message):
    path = write_table(tmp_path / "eeg.csv", noise_uv(seconds, sfreq), sfreq)
    errors = one_message(cli("predict", quick_run.path, path, "--out", tmp_path / "out.csv"))
    assert "eeg.csv: " in errors
    assert message in errors
    assert not (tmp_path / "out.csv").exists()


def test_an_input_is_never_the_output(cli, quick_run, tmp_path):
    path = write_table(tmp_path / "eeg.csv", noise_uv())
    assert "never overwritten" in one_message(cli("predict", quick_run.path, path, "--out", path))
    assert "belongs to a run" in one_message(cli("features", path, "--out", quick_run.path / "predictions.csv"))


def test_a_broken_torchaudio_is_named(tmp_path):
    (tmp_path / "torchaudio.py").write_text("raise OSError('libtorch_cuda.so: cannot open shared object file')")
    path = write_table(tmp_path / "eeg.csv", noise_uv())
    command = [sys.executable, "-m", "doa_dl", "features", path, "--out", "out.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "torchaudio does not load beside torch" in one_message((done.returncode, "", done.stderr))


@pytest.mark.parametrize(
    "path", sorted(CONFIG_DIR.glob("*/*.yaml")), ids=lambda path: f"{path.parent.name}={path.stem}"
)
def test_every_config_builds(path):
    from doa_dl.models.trained import TrainedModel
    from doa_dl.training.tools import check_fit_settings

    needs = {"column": ["label.column=score"], "svc": ["label=bis"], "published_index": ["experiment=spectral_entropy"]}
    needs |= {"doa_net": ["features=broadband"], "waveform_net": ["features=waveform"]}
    extra = needs.get(path.stem, [])
    settings = compose([f"{path.parent.name}={path.stem}", "cv.validation_share=0.2", *extra])
    model = TrainedModel(starting_model(settings.fit))
    check_fit_settings(settings.fit, model.network, settings.cv)
    assert model.pipeline.columns


def test_ntuh_implies_bis_unless_told_otherwise():
    assert compose(["data=ntuh"]).method.label_name == "bis"
    assert compose(["data=ntuh", "label=effect_site"]).method.label_name == "effect_site"


def test_the_wheel_trains_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    code = "from doa_dl.settings.composition import CONFIG_DIR; print(CONFIG_DIR); "
    code += "from doa_dl.cli.main import main; main()"
    command = [sys.executable, "-c", code, "train", *QUICK, "cv=none", "output_dir=run"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.startswith(str(tmp_path / "doa_dl" / "conf"))
    assert (tmp_path / "run" / "report.html").exists()
    assert "warn" not in done.stderr.lower()
