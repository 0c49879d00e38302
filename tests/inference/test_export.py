import json

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doa_dl.errors import UserError
from doa_dl.inference import onnx_file
from doa_dl.models import IndexModel
from doa_dl.models.trained import TrainedModel
from doa_dl.monitor import Monitor
from doa_dl.recordings import Recording, simulate_patient
from doa_dl.runs import evaluate, export, exporting, load_model, train
from doa_dl.settings.composition import compose
from tests.devices import anaesthetic_noise
from tests.helpers import BRIEF, ROOT, STORED, assert_same_readings, noise_uv, write_table


@pytest.fixture(scope="module")
def exported(quick_run):
    path = quick_run.path.parent / "model.onnx"
    export(quick_run.path, path, log_to_mlflow=True)
    return path


def test_the_loop_in_the_docs_runs_on_onnx_runtime_alone(exported, quick_run):
    code = (ROOT / "docs/guides/deploy.md").read_text().split("```python\n")[1].split("```")[0]
    recording = simulate_patient(8, minutes=3, sfreq=200).recording
    recording.eeg_uv[9000:11_000] = np.nan
    shown = []
    blocks = recording.eeg_uv.reshape(-1, 1000)
    exec(
        code.replace("model.onnx", str(exported)),
        {"blocks": lambda size: blocks, "print": lambda *row: shown.append(row)},
    )
    table = load_model(quick_run.path).predict(recording)
    np.testing.assert_allclose([row[0] for row in shown], table["index"], atol=0.05)
    assert [row[1] for row in shown] == table["status"].tolist()


def test_the_file_is_valid_has_its_card_and_no_path_of_this_machine(exported):
    onnx.checker.check_model(exported)
    card = json.loads(onnxruntime.InferenceSession(exported).get_modelmeta().custom_metadata_map["doa_dl.card"])
    assert (card["format_version"], card["sfreq"], card["block_samples"], card["label"]["unit"]) == (
        4,
        200,
        1000,
        "BIS",
    )
    assert "Research use only" in card["intended_use"]
    assert card["training"]["simulated"]
    assert card["training"]["summary"]["mae"]["mean"] > 0
    assert str(ROOT).encode() not in exported.read_bytes()


def test_no_transpose_meets_a_product_in_float64_which_the_oldest_runtime_would_fuse(exported):
    graph = onnx.shape_inference.infer_shapes(onnx.load(exported)).graph
    doubles = {value.name for value in graph.value_info if value.type.tensor_type.elem_type == onnx.TensorProto.DOUBLE}
    transposed = {node.output[0] for node in graph.node if node.op_type == "Transpose"}
    factors = {name for node in graph.node if node.op_type == "MatMul" for name in node.input} & doubles
    assert factors
    assert not factors & transposed


@pytest.fixture(scope="module")
def both(exported, quick_run):
    return load_model(exported).engine, load_model(quick_run.path)


@given(
    st.sampled_from([100, 125, 178.154, 200, 256]), st.lists(st.integers(0, 4000), max_size=25), st.integers(0, 6000)
)
def test_any_chunking_at_any_rate_equals_predict(both, sfreq, cuts, gap_at):
    engine, model = both
    recording = simulate_patient(1, minutes=1, sfreq=sfreq).recording
    recording.eeg_uv[gap_at : gap_at + 300] = np.nan
    monitor = Monitor(engine, sfreq)
    readings = [
        reading for chunk in np.split(recording.eeg_uv, np.cumsum(cuts, dtype=int)) for reading in monitor.push(chunk)
    ]
    assert_same_readings(readings, model.predict(recording))


def test_the_graph_converts_as_predict_does_for_any_method(cli, simulated, tmp_path):
    settings = [*BRIEF, "label=bis", "cv=none", "experiment=spectral_entropy", "data.amplifier=1,47,-18"]
    run, path = train(settings, {"p0": simulated["p0"]}), tmp_path / "model.onnx"
    assert cli("export", run.path, "--out", path, "--sfreq", 128, "--amplifier", "flat")[0] == 0
    eeg_uv, model, means = anaesthetic_noise(120), load_model(run.path), []
    for told, meant in ((None, "flat"), ("0.5,none,-25", "0.5,none,-25"), ("1,47,-18", "1,47,-18"), ("unknown", None)):
        table = model.predict(Recording(eeg_uv, 128, amplifier=meant))
        assert_same_readings(Monitor(path, 128, told).push(eeg_uv), table)
        means.append(table["index"].mean())
    assert abs(means[0] - means[2]) > 1


def test_an_amplifier_that_a_model_cannot_use_is_refused(quick_run, tmp_path):
    with pytest.raises(UserError, match="does not know its own amplifier"):
        export(quick_run.path, tmp_path / "model.onnx", amplifier="bis")
    with pytest.raises(UserError, match="every reading would be blank"):
        export(STORED / "v2" / "doa_net.ckpt", tmp_path / "model.onnx", amplifier="0.5,30,none")


def test_a_whole_real_case_equals_predict(real_model, real_case, tmp_path):
    export(real_model, tmp_path / "model.onnx")
    assert_same_readings(
        Monitor(tmp_path / "model.onnx", 125).push(real_case.eeg_uv), load_model(real_model).predict(real_case)
    )


def test_it_is_evaluated_like_its_checkpoint_and_loads_from_mlflow(cli, exported, quick_run, tmp_path, monkeypatch):
    cohort = ["data.patients=1", "data.minutes=8", "data.seed=3"]
    errors = [evaluate(model, cohort).metrics["summary"]["mae"]["mean"] for model in (exported, quick_run.path)]
    assert errors[0] == pytest.approx(errors[1], abs=0.01)
    tracked = json.loads((quick_run.path / "run.json").read_text())["mlflow"]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracked["uri"])
    path = write_table(tmp_path / "eeg.csv", noise_uv())
    for name, model in (("a", f"runs:/{tracked['run_id']}/model.onnx"), ("b", exported)):
        assert cli("predict", model, path, "--out", tmp_path / name)[0] == 0
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()


@pytest.mark.parametrize(
    ("method", "sfreq"),
    [
        ("experiment=lstm", 128),
        ("experiment=mlp_ann", None),
        # Their denoisers are those of mlp_ann, and take most of its time.
        ("experiment=svr features.denoisers=null features.step_s=2", None),
        ("experiment=raw_eeg_ann features.denoisers=null features.step_s=2", None),
        ("experiment=waveform_net data.amplifier=bis", None),
    ],
)
def test_the_other_methods_pass_the_self_check(simulated, tmp_path, method, sfreq):
    run = train([*BRIEF, "label=bis", "cv=none", *method.split()], {"p0": simulated["p0"]})
    assert export(run.path, tmp_path / "model.onnx", sfreq) < 0.05
    if sfreq:
        with pytest.raises(UserError, match="exported for 128 Hz"):
            Monitor(tmp_path / "model.onnx", 256)


@pytest.mark.parametrize(
    ("override", "step"),
    [
        ("experiment=ar_wknn", "emd_baseline"),
        ("model=knn", "knn"),
        ("features=hybrid_offline", "offline_wavelet_threshold"),
    ],
)
def test_what_cannot_be_exported_names_the_step(override, step):
    with pytest.raises(UserError, match=step):
        onnx_file.serialised(TrainedModel(IndexModel.from_settings(compose([override]).method)))


@pytest.mark.parametrize(("shift", "message"), [(0.2, "differs from the checkpoint"), (np.nan, "gives NaN")])
def test_a_failed_self_check_writes_nothing(exported, quick_run, tmp_path, monkeypatch, shift, message):
    monkeypatch.setattr(exporting, "serialised", lambda *_: exported.read_bytes())
    model = load_model(quick_run.path)
    model.network.label_mean += shift
    monkeypatch.setattr(exporting, "open_model", lambda *_: model)
    with pytest.raises(UserError, match=message):
        exporting.export(quick_run.path, tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


def test_a_damaged_file_says_so(exported, tmp_path):
    (tmp_path / "cut.onnx").write_bytes(exported.read_bytes()[:5000])
    with pytest.raises(UserError, match=r"cut\.onnx: is not a readable ONNX file"):
        Monitor(tmp_path / "cut.onnx", 128)
