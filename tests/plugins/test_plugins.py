"""A researcher's own parts, through every command."""

import json
import shutil
import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd
import pytest
import torch

from doa_dl.errors import UserError, UserNotice
from doa_dl.monitor import Monitor
from doa_dl.plugins import load_plugins, loading
from doa_dl.plugins.provenance import sources_for_workers
from doa_dl.recordings import read_recording
from doa_dl.runs import evaluate, load_model, train
from doa_dl.settings.composition import compose
from doa_dl.training.jobs import FoldJob
from tests import forked
from tests.helpers import BRIEF, COMMAND, EXAMPLES, QUICK, one_message

PARTS = ["model=tiny", "label=wakefulness", "+features.extractors.line_length={}", "+features.denoisers.limit={}"]
HEAD = """
import torch
from doa_dl.features import Denoiser, Extractor
from doa_dl.labels import Label
from doa_dl.models import GradientModel
from doa_dl.recordings import Reader, Recording
"""


def write_plugin(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(HEAD + textwrap.dedent(body))
    return f"plugins=[{path}]"


@pytest.fixture(scope="module")
def lab(tmp_path_factory, simulated):
    """A folder with the example plugin, its configs, and a cohort in its format."""
    folder = tmp_path_factory.mktemp("Zoë's lab")
    shutil.copy(EXAMPLES / "my_lab.py", folder)
    shutil.copytree(EXAMPLES / "conf", folder / "conf")
    (folder / "study").mkdir()
    for name, recording in simulated.items():
        (10 * np.nan_to_num(recording.eeg_uv)).astype("<i2").tofile(folder / "study" / f"{name}.counts")
        bis = recording.tracks["bis"]
        pd.DataFrame({"time_s": bis.time_s, "bis": bis.values}).to_csv(folder / "study" / f"{name}.csv", index=False)
    return folder


def settings_of(lab):
    return [*BRIEF, *PARTS, "data=cohort", f"data.path={lab}/study", "cv=kfold", "cv.folds=2"]


@pytest.fixture(scope="module")
def run_dir(lab):
    """Trained by the command as the manual gives it, in workers, with a cache that they must fill."""
    callback = ["+callbacks.norm._target_=my_lab.WeightNorm", "jobs=2", "cache_dir=cache", "output_dir=run"]
    command = [*COMMAND, "train", "--config-dir", "conf", "plugins=[my_lab.py]", *settings_of(lab), *callback]
    done = subprocess.run(command, cwd=lab, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return lab / "run"


def test_workers_and_slurm_tasks_equal_one_process(lab, run_dir, monkeypatch):
    assert "fit/weight_norm" in json.loads((run_dir / "folds/final/result.json").read_text())["epochs"][0]
    monkeypatch.syspath_prepend(lab)
    __import__("my_lab")  # an ordinary import is enough, and tasks get it too
    try:
        for how in ([], ["launcher=slurm", "launcher.name=submitit_local"]):
            run = train([*settings_of(lab), *how], config_dir=lab / "conf")
            assert (run.path / "predictions.csv").read_text() == (run_dir / "predictions.csv").read_text()
    finally:
        del sys.modules["my_lab"]


def test_a_checkpoint_names_the_plugin_that_it_lacks_and_no_path(cli, lab, run_dir, tmp_path, monkeypatch):
    monkeypatch.chdir(lab)
    monkeypatch.syspath_prepend(lab)  # it could be imported, and must not be
    for command in (["evaluate", run_dir], ["export", run_dir, "--out", tmp_path / "model.onnx"]):
        errors = one_message(cli(*command))
        assert "model.ckpt: needs the model tiny and the label wakefulness" in errors
        assert "--plugin my_lab.py" in errors
    assert "my_lab" not in sys.modules
    assert lab.name not in str(torch.load(run_dir / "model.ckpt", weights_only=True))


def test_every_command_takes_the_plugin_and_the_exported_file_needs_none(cli, lab, run_dir, tmp_path):
    plugin, case = ["--plugin", lab / "my_lab.py"], lab / "study/p0.counts"
    assert "plugin's reader counts" in cli("inspect", case, *plugin)[1]
    assert cli("predict", run_dir, case, "--out", tmp_path / "index.csv", *plugin)[0] == 0
    assert cli("monitor", run_dir, case, "--speed", 0, "--out", tmp_path / "log.csv", *plugin)[0] == 0
    assert cli("export", run_dir, "--out", tmp_path / "model.onnx", *plugin)[0] == 0
    expected, recording = pd.read_csv(tmp_path / "index.csv"), read_recording(case)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "log.csv"), expected, atol=1e-3)
    cohort = ["data=cohort", f"data.path={lab}/study", "report_traces=0"]
    whole, halved = (evaluate(run_dir, [*cohort, *label]).predictions() for label in ([], ["label.full_scale=200"]))
    np.testing.assert_allclose(halved["reference"], whole["reference"] / 2, atol=1e-4)

    loading._forget("my_lab")
    pd.testing.assert_frame_equal(
        load_model(tmp_path / "model.onnx").predict(recording), expected, check_dtype=False, atol=1e-3
    )
    with pytest.raises(UserError, match="needs the label wakefulness, from the plugin"):  # for the reference alone
        evaluate(tmp_path / "model.onnx", cohort)


def test_an_exported_file_is_evaluated_without_its_plugin(cli, lab, tmp_path):
    parts = [part for part in PARTS if not part.startswith("label")]
    run = train([*QUICK, *parts, "cv=none", f"plugins=[{lab}/my_lab.py]"], config_dir=lab / "conf")
    assert cli("export", run.path, "--out", tmp_path / "model.onnx")[0] == 0
    cohort = ["data.patients=2", "data.minutes=8", "data.seed=3", "report_traces=0"]
    expected = evaluate(run.path, cohort).metrics
    loading._forget("my_lab")
    found = evaluate(tmp_path / "model.onnx", cohort).metrics
    assert found["summary"]["mae"]["mean"] == pytest.approx(expected["summary"]["mae"]["mean"], abs=1e-3)
    assert (bool(expected["single_features"]), found["single_features"]) == (True, {})


def test_doa_net_reads_an_added_feature(lab, simulated):
    settings = ["experiment=doa_net", "augment.copies=0", "cv=none", "+features.extractors.line_length={}"]
    model = load_model(train([*BRIEF, *settings, f"plugins=[{lab}/my_lab.py]"], {"p0": simulated["p0"]}).path)
    series = model.pipeline.extract(simulated["p1"])
    before = model.read(series)["index"]
    series.values[:, model.pipeline.columns.index("log_line_length_uv_per_s")] += 1
    assert (model.read(series)["index"] - before).abs().mean() > 1e-3


def test_an_installed_entry_point_needs_no_flag_and_a_broken_one_stops_nothing(lab, run_dir, tmp_path, monkeypatch):
    (metadata := tmp_path / "my_lab-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: my-lab\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[doa_dl.plugins]\nlab = my_lab\nbroken = not_there\n")
    shutil.copy(lab / "my_lab.py", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    status, errors = forked.run(forked.command, ["predict", run_dir, lab / "study/p0.counts", "--out", tmp_path / "i"])
    assert status == 0, errors
    assert errors.splitlines() == [
        "note: the installed plugin not_there does not load: ModuleNotFoundError: No module named 'not_there'"
    ]


SCALED = """
import helper_of_scaled

class Scaled(Extractor):
    name, columns, highest_hz = "scaled", ["scaled"], 30

    def forward(self, eeg_uv):
        return {factor} * helper_of_scaled.spread(eeg_uv)  # {comment}
"""


def test_an_edit_to_a_feature_or_its_helper_is_never_hidden_by_the_cache(simulated, tmp_path):
    def trained(factor=1, power=1, comment=""):
        (tmp_path / "helper_of_scaled.py").write_text(
            f"def spread(x):\n    return x.std(-1, keepdim=True) ** {power}\n"
        )
        plugin = write_plugin(tmp_path / "scaled.py", SCALED.format(factor=factor, comment=comment))
        settings = ["model=linear", "cv=none", "+features.extractors.scaled={}", f"cache_dir={tmp_path}/cache"]
        run = train([*BRIEF, plugin, *settings], {"p0": simulated["p0"]})
        return run.path, float(load_model(run.path).network.feature_mean[-1]), len(list(tmp_path.glob("cache/*.f32")))

    first, mean, _ = trained()
    assert trained(comment="no change")[1:] == (mean, 1)
    assert trained(factor=2)[1:] == (pytest.approx(2 * mean), 2)
    assert trained(factor=2, power=0.0)[1:] == (pytest.approx(2), 3)
    with pytest.warns(UserNotice, match=r"code of the plugin scaled\.py is not what this model was trained with"):
        load_model(first)


def test_a_run_resumes_with_its_plugin_unless_that_has_changed(lab, run_dir, tmp_path, monkeypatch):
    plugin = tmp_path / "my_lab.py"
    shutil.copy(lab / "my_lab.py", plugin)
    overrides = [*settings_of(lab), f"plugins=[{plugin}]", f"output_dir={tmp_path}/run"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
        run_fold = FoldJob.__call__
        patch.setattr(FoldJob, "__call__", lambda job: 1 / 0 if job.fold.name == "fold02" else run_fold(job))
        train(overrides, config_dir=lab / "conf")
    plugin.write_text((lab / "my_lab.py").read_text().replace(".tanh()", ".relu()"))
    with pytest.raises(UserError, match=r"other plugin code[\s\S]*model tiny: was"):
        train(overrides, config_dir=lab / "conf")
    shutil.copy(lab / "my_lab.py", plugin)
    resumed = train(overrides, config_dir=lab / "conf")
    assert (resumed.path / "predictions.csv").read_text() == (run_dir / "predictions.csv").read_text()


def model_of(estimate):
    return f"""
    class Mine(GradientModel):
        name = "mine"
        def __init__(self, **shared):
            super().__init__(**shared)
            self.layer = torch.nn.Linear(self.input_size, 1)
        def estimate(self, scaled, state):
            return {estimate}
    """


def extractor_of(forward, declared='columns, highest_hz = ["mine"], 30'):
    return f"""
    class Mine(Extractor):
        name = "mine"
        {declared}
        def forward(self, x):
            return {forward}
    """


MODEL, EXTRACTOR = "model=mine", "+features.extractors.mine={}"


@pytest.fixture
def mistaken(cli, tmp_path):
    (tmp_path / "conf/model").mkdir(parents=True)
    (tmp_path / "conf/model/mine.yaml").write_text("name: mine")

    def run(body, *overrides):
        plugin = write_plugin(tmp_path / "mine.py", body)
        settings = [*QUICK, "data.patients=1", "cv=none", f"output_dir={tmp_path}/run"]
        return cli("train", "--config-dir", tmp_path / "conf", plugin, *settings, *overrides)

    return run


@pytest.mark.parametrize(
    ("body", "override", "message"),
    [
        ("def broken(:", MODEL, "mine.py, line 7: SyntaxError"),
        ("import not_installed", MODEL, "mine.py, line 7: ModuleNotFoundError"),
        ("", MODEL, "there is no model named 'mine'"),
        (model_of("self.layer(scaled)[..., 0], state"), MODEL, "the model mine: must give (batch, rows, outputs)"),
        (model_of("self.layer(scaled)"), MODEL, "must return its outputs and its state"),
        (model_of("self.layer(scaled - scaled.mean(1, keepdim=True)), state"), MODEL, "from the past alone"),
        (model_of("self.layer(scaled).roll(-1, 1), state"), MODEL, "from the past alone"),
        (model_of("self.layr(scaled), state"), MODEL, "mine.py, line 14: AttributeError"),
        (model_of("0").replace('"mine"', '"sdae_lstm"'), "seed=0", "has the name of the built-in model sdae_lstm"),
        (model_of("0") + model_of("0").replace("Mine", "Other"), MODEL, "mine.Mine and mine.Other are both the model"),
        (extractor_of("x.std(-1)"), EXTRACTOR, "the extractor mine: must give a tensor of shape (3, 1)"),
        (extractor_of("x.std(-1, keepdim=True) / x.std()"), EXTRACTOR, "would see the future"),
        (extractor_of("x.sd()"), EXTRACTOR, "mine.py, line 12: AttributeError"),
        (extractor_of("x", "highest_hz = 30"), EXTRACTOR, "needs `columns`"),
        (extractor_of("x", "columns = ['a']"), EXTRACTOR, "needs `highest_hz`"),
        (extractor_of("x"), "+features.extractors.mine.order=3", "mine has no setting order"),
        (extractor_of("x"), "+features.extractors.mime={}", "did you mean mine?"),
    ],
    ids=lambda value: value[:24] if "\n" not in value else "",
)
def test_a_mistake_in_a_plugin_gives_one_message(mistaken, body, override, message):
    assert message in one_message(mistaken(body, override))


def test_a_model_whose_past_is_not_in_its_state_is_not_streamed(mistaken, tmp_path):
    with_a_state = """
        def initial_state(self, batch_size):
            return (self.label_mean.new_zeros(batch_size),)
    """
    assert mistaken(model_of("self.layer(scaled).cumsum(1), state") + with_a_state, MODEL)[0] == 0
    with pytest.raises(UserError, match="keep all that it needs of earlier rows in its state"):
        Monitor(tmp_path / "run", 128)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.py", "no such plugin file"),
        ("absent_module", "no such plugin"),
        ("notes.txt/", "is no plugin"),
        ("json.py", "the name of the library json"),
        ("torch.py", "the name of the library torch"),
    ],
)
def test_a_source_that_cannot_be_a_plugin_says_why(name, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for existing in ("json.py", "torch.py"):
        (tmp_path / "lab" / existing).parent.mkdir(exist_ok=True)
        (tmp_path / "lab" / existing).touch()
    with pytest.raises(UserError, match=message):
        load_plugins(f"lab/{name}" if name.endswith(".py") else name)


def test_a_file_within_a_package_reaches_workers_once(tmp_path):
    write_plugin(tmp_path / "lab_package/parts.py", extractor_of("x.std(-1, keepdim=True)") + "from . import sizes")
    for name in ("__init__.py", "sizes.py"):
        (tmp_path / "lab_package" / name).touch()
    settings = compose([f"plugins=[{tmp_path}/lab_package/parts.py]", EXTRACTOR]).with_plugins_loaded()
    assert load_plugins(sources_for_workers(settings.plugins, settings.method.parts)) == [
        str(tmp_path / "lab_package/parts.py")
    ]


def test_a_reader_offers_channels_and_may_leave_a_shared_suffix_to_the_built_in_one(tmp_path):
    body = """
    import numpy as np
    class Two(Reader):
        suffixes = (".csv",)
        def accepts(self, path):
            return path.read_text().startswith("TWO")
        def read(self, path):
            sizes = {"Fp1": 30, "F7": 10}
            return [Recording(np.tile([-size, size], 640), 128, channel=name) for name, size in sizes.items()]
    """
    write_plugin(tmp_path / "two.py", body)
    load_plugins(tmp_path / "two.py")
    (tmp_path / "a.csv").write_text("TWO")
    (tmp_path / "b.csv").write_text("eeg_uv\n" + "5\n-5\n" * 640)
    assert read_recording(tmp_path / "a.csv", channel="Fp1-F7").eeg_uv.max() == 20
    assert read_recording(tmp_path / "b.csv", sfreq=128).eeg_uv.max() == 5
    with pytest.raises(UserError, match=r"a\.csv: has several EEG channels"):
        read_recording(tmp_path / "a.csv")
