"""What every method must do: train, save, load, predict, and never see the future."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from doa_dl.cohorts.cohort import cohort_of
from doa_dl.data.folds import Fold
from doa_dl.data.preparation import Preparation, prepare_for_training
from doa_dl.models.base import IndexModel
from doa_dl.models.contract import check_causal, check_streams
from doa_dl.models.trained import TrainedModel
from doa_dl.plugins.building import built_in_parts
from doa_dl.recordings import simulate_patient
from doa_dl.settings.composition import CONFIG_DIR, compose
from doa_dl.training.fitting import fit_fold
from tests.helpers import BRIEF, LITERAL_FORMS

METHODS = [
    "experiment=sdae_lstm",
    "experiment=lstm",
    "experiment=mlp_ann",
    "experiment=svr",
    "experiment=raw_eeg_ann",
    "experiment=spectral_entropy",
    "experiment=spectral_entropy model=polynomial_svr",
    "experiment=spectral_entropy model=rectifier_network",
    "experiment=spectral_entropy model=plain_network",
    "experiment=spectral_entropy model=published_index",
    "experiment=ar_wknn",
    "experiment=ar_wknn model=knn label=effect_site",
    "experiment=ar_wknn model=svc",
    "experiment=boosted_trees model.trees=20",
    "experiment=doa_net",
    "experiment=doa_net label=effect_site",
    "experiment=doa_net preprocess=gentle features=broadband",
    "experiment=fine_tune",
    "experiment=waveform_net",
]
ELSEWHERE = ["experiment=constant", *(f"experiment={name}_paper" for name in LITERAL_FORMS)]


def settings_of(method):
    return compose([*BRIEF, *(["label=bis"] if "label=" not in method else []), *method.split()])


def test_no_experiment_or_model_is_missing():
    tested = {method.split()[0] for method in METHODS + ELSEWHERE}
    assert tested == {f"experiment={path.stem}" for path in (CONFIG_DIR / "experiment").glob("*.yaml")}
    assert {settings_of(method).method.model_name for method in METHODS + ELSEWHERE} == set(built_in_parts(IndexModel))


@pytest.fixture(scope="module", params=METHODS)
def model(request, simulated, tmp_path_factory):
    settings = settings_of(request.param)
    method, cases, _ = prepare_for_training(cohort_of(simulated), Preparation.of(settings))
    fold = Fold("fold", 0, 0, tuple(simulated))
    return TrainedModel(fit_fold(settings.with_method(method).fit, cases, fold, tmp_path_factory.mktemp("fit")).network)


@pytest.fixture(scope="module")
def recording():
    whole = simulate_patient(4, minutes=7).recording
    whole.eeg_uv[20_000:21_500] = np.nan
    return whole


def test_it_is_saved_whole_and_is_causal(model, recording, tmp_path):
    table = model.predict(recording)
    assert table["index"].notna().equals(table["status"] == "ok")
    assert 0.6 < table["index"].notna().mean() < 1
    assert table["index"].nunique() > 1

    model.save(tmp_path / "model.ckpt")
    assert TrainedModel.load(tmp_path / "model.ckpt").predict(recording).equals(table)

    short = model.predict(replace(recording, eeg_uv=recording.eeg_uv[: 250 * 128]))
    assert short["time_s"].iloc[-1] == 250
    np.testing.assert_allclose(short["index"], table["index"][: len(short)], atol=1e-3)


def test_it_passes_the_checks_of_a_plugin(model):
    check_causal(model.network)
    check_streams(model.network)


@pytest.mark.parametrize(
    "device",
    ["meta", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"))],
)
def test_it_makes_no_tensor_on_another_device(model, device, tmp_path):
    model.save(tmp_path / "model.ckpt")
    moved = TrainedModel.load(tmp_path / "model.ckpt")
    pipeline, network = moved.pipeline.to(device), moved.network.to(device)
    windows = 20 * torch.randn(4, pipeline.window_s * pipeline.preprocessing.sfreq)
    with OneDevice(), torch.no_grad():
        features = pipeline(windows.to(device))
        rows = pipeline.smoother(features) if pipeline.smoother else features
        outputs, state = network(torch.nn.functional.pad(rows, (0, int(pipeline.amplifier_doubt)))[None])
    assert outputs.shape == (1, 4, len(network.outputs) + network.can_decline)
    assert {tensor.device.type for tensor in (outputs, *state)} == {device}
    if device == "cuda":
        torch.testing.assert_close(features.cpu(), model.pipeline(windows), atol=0.02, rtol=0.01)


class OneDevice(torch.overrides.TorchFunctionMode):
    """Fails on any call that mixes devices. The meta device alone lets some such calls pass."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        leaves = torch.utils._pytree.tree_leaves((arguments, options))
        devices = {leaf.device.type for leaf in leaves if isinstance(leaf, torch.Tensor) and leaf.ndim}
        assert len(devices) < 2 or function is torch.Tensor.to, f"{function} mixes {devices}"
        return function(*arguments, **(options or {}))
