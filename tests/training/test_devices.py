"""Imitations of other people's GPUs. None of these has run on a real one."""

import signal
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from doa_dl.data import EegDataModule
from doa_dl.errors import UserError, UserNotice
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.models import IndexModel, Lstm
from doa_dl.runs import train
from doa_dl.settings.composition import compose
from doa_dl.settings.sections import FAMILIES
from doa_dl.tensors import forked_generators, sent
from doa_dl.training import devices, gpu_check, workers
from doa_dl.training.stack.data import CropTable, StackBatch, runs_of
from doa_dl.training.stack.module import Stack
from tests.helpers import BRIEF, QUICK, one_message

no_gpu = pytest.mark.skipif(torch.cuda.is_available() or not torch.version.cuda, reason="needs a CUDA build and no GPU")
# torch then counts a card, and fails to start it as it does with an old driver.
OLD_DRIVER = "import torch; torch.cuda._device_count_nvml = lambda: 1; from doa_dl.cli.main import main; main()"


@no_gpu
def test_with_an_old_driver_auto_warns_once_and_trains_on_the_cpu(tmp_path):
    command = [sys.executable, "-c", OLD_DRIVER, "train", *QUICK, f"output_dir={tmp_path}/run"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (done.stderr.count("so this run uses the CPU"), done.stderr.count("cu126")) == (1, 1)


@no_gpu
def test_with_an_old_driver_gpu_is_one_error_and_the_other_commands_say_so(cli, monkeypatch, simulated):
    monkeypatch.setattr(torch.cuda, "_device_count_nvml", lambda: 1)
    monkeypatch.setenv("PYTORCH_NVML_BASED_CUDA_CHECK", "1")  # as importing Lightning leaves it
    assert train([*BRIEF, "trainer.accelerator=cpu", "cv=none"], simulated).path.exists()
    assert "cu126" in one_message(cli("train", *QUICK, "trainer.accelerator=gpu"))
    assert "cu126" in one_message(cli("gpu-check"))
    status, output, _ = cli("doctor")
    assert (status, "cu126" in output) == (1, True)


def test_a_card_that_starts_and_has_no_kernels_is_noticed(monkeypatch):
    def add(_):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch, "ones", lambda *_, device: SimpleNamespace(add=add))
    with pytest.warns(UserNotice, match="GPU 1 does not start.*no kernel image"):
        settings = devices.on_working_hardware({"accelerator": "auto", "devices": [1], "precision": "16-mixed"})
    assert settings == {"accelerator": "cpu", "devices": 1, "precision": "32-true"}
    with pytest.raises(UserError, match=r"names the GPUs \[2\]"):
        devices.on_working_hardware({"accelerator": "auto", "devices": [2]})


@pytest.mark.parametrize(
    ("chosen", "device", "shared_out"), [("[1]", "cuda:1", []), ("'1,'", "cuda:1", []), ("1", "cuda:0", ["0", "1"])]
)
def test_the_chosen_card_holds_for_the_features_and_for_every_job(monkeypatch, simulated, chosen, device, shared_out):
    def prepare(cohort, how, *_):
        raise LookupError(how.device)

    pools = []
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(devices, "gpu_problem", lambda cards: None)
    monkeypatch.setattr(workers, "ProcessPoolExecutor", lambda *arguments: pools.append(arguments[-1][-1]))
    monkeypatch.setattr("doa_dl.runs.search.prepare_for_training", prepare)
    with pytest.raises(LookupError, match=device):
        train([*BRIEF, "jobs=2", f"trainer.devices={chosen}"], simulated)
    assert pools == [shared_out]


class Watch(TorchDispatchMode):
    """On the meta device, whatever would wait for a GPU's values fails by itself. This notes the rest."""

    def __init__(self):
        super().__init__()
        self.calls, self.largest_bytes, self.copies, self.types = 0, 0, 0, set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor) and result.is_meta:
            self.calls += 1
            self.largest_bytes = max(self.largest_bytes, 0 if function.is_view else result.nbytes)
            self.copies += any(isinstance(given, torch.Tensor) and given.is_cpu and given.ndim for given in arguments)
            self.types.add(result.dtype)
        return result


@pytest.mark.parametrize("method", ["sdae_lstm", "doa_net", "spectral_entropy"])
def test_features_come_in_large_batches_of_bounded_size(method):
    pipeline = FeaturePipeline.of(compose([f"experiment={method}"]).method).to("meta")
    size = pipeline.window_s * pipeline.preprocessing.sfreq
    with Watch() as watch:
        pipeline(torch.empty(2**22 // size, size, device="meta"))
    assert 2**24 <= watch.largest_bytes <= 2**29
    assert watch.calls < 2**22 / size / 2


@pytest.mark.parametrize("method", ["sdae_lstm", "lstm", "doa_net", "waveform_net", "stack"])
def test_a_training_step_waits_for_nothing_copies_nothing_and_needs_no_float64(simulated, method):
    """Apple's GPUs have no float64."""
    overrides = [f"experiment={method.replace('stack', 'sdae_lstm')}", "augment.copies=0", "loader.crop_s=40"]
    data = EegDataModule.from_recordings({"p0": simulated["p0"]}, overrides=overrides)
    model, batch = IndexModel.from_settings(data.config), next(iter(data.train_dataloader()))
    model.begin_fit(data)
    stages, batch = model.stages(), batch._make([*(part.to("meta") for part in batch[:-1]), 0])
    if method == "stack":
        model = Stack(partial(IndexModel.from_settings, data.config))
        model.make_members([data] * 2)
        table = CropTable([data] * 2, torch.device("meta"))
        batch = StackBatch(partial(table.batch, table.crops([np.zeros((1, 24))] * 2, True)[0]))
    for part in (model, *(model.members if method == "stack" else [])):
        part.to("meta")
    for number in range(len(stages)):
        model.enter_stage(number)
        with Watch() as watch:
            (model.training_step(batch, 0)["loss"] if method == "stack" else model.stage_loss(batch)).backward()
        assert (watch.copies, torch.float64 in watch.types) == (0, False)


def calls_of_an_epoch(recording, overrides):
    """A step's mean operator calls and copies to the device: drawing, faults, loss, backward pass and optimiser."""
    torch.manual_seed(0)
    data = EegDataModule.from_recordings({"p0": recording}, "bis", overrides=overrides)
    model, steps = IndexModel.from_settings(data.config), data.loading.steps_per_epoch
    model.begin_fit(data)
    model.to("meta").stage_number = len(model.stages()) - 1
    optimizer = model.default_optimizer(model.parameters(), lr=1e-3)
    with Watch() as watch:
        for batch in data.batch_drawer(model.learns_faults)(np.random.default_rng(0), steps, model.device):
            model.training_loss(
                batch._make(part.to("meta") if torch.is_tensor(part) else part for part in batch)
            ).backward()
            optimizer.step()
            optimizer.zero_grad()
    assert torch.float64 not in watch.types
    return watch.calls / steps, watch.copies / steps


@pytest.mark.parametrize("method", ["experiment=sdae_lstm faults=broad", "experiment=doa_net"])
def test_with_every_fault_a_step_waits_for_nothing_and_its_calls_do_not_grow_with_the_batch(simulated, method):
    brief = ["loader.crop_s=40", "loader.steps_per_epoch=2"]
    every_fault = [f"faults.{family}=1" for family in FAMILIES]
    small, large = (
        calls_of_an_epoch(simulated["p0"], [*method.split(), *every_fault, *brief, f"loader.batch_size={size}"])
        for size in (4, 128)
    )
    assert large == pytest.approx(small, rel=0.05)  # the features come in chunks of bounded size


def test_on_a_mac_gpu_check_takes_its_gpu_and_a_classical_model_stays_on_the_cpu(cli, monkeypatch):
    assert "no Apple GPU" in one_message(cli("gpu-check", "--device", "mps"))
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(gpu_check, "METHODS", ["lstm"])
    monkeypatch.setattr(
        gpu_check, "_compare_training", lambda work, _, device, __: [gpu_check.Comparison(f"{work} on {device}", 0, 1)]
    )
    status, output, _ = cli("gpu-check", "--minutes", 5)
    assert (status, "on mps" in output, "features of" in output) == (0, True, False)
    model = IndexModel.from_settings(compose(["model=linear"]).method)
    assert model.to("mps").to(device=torch.device("mps", 0)).device.type == "cpu"


def test_beyond_the_cpu_and_cuda_a_stack_cuts_its_crops_without_an_overlapping_view():
    values, starts, sizes = torch.empty(10**5, 46, device="meta"), torch.zeros(3, 8, dtype=int, device="meta"), []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            sizes.append((result := function(*arguments, **(options or {}))).numel())
            return result

    with Sizes():
        assert runs_of(values, starts, 48 * 46, 46).shape == (3, 8, 48 * 46)
    assert max(sizes) <= values.numel()


def test_gpu_check_passes_on_the_cpu_itself_and_fails_on_a_device_that_is_wrong(cli, monkeypatch):
    status, output, _ = cli("gpu-check", "--device", "cpu", "--minutes", 5)
    assert (status, output.count("yes"), "faults of doa_net" in output) == (0, 12, True)
    calls = iter(np.arange(1, 9.0))
    monkeypatch.setattr(gpu_check, "METHODS", ["lstm"])
    monkeypatch.setattr(gpu_check, "_features", lambda *_: torch.eye(3) * (1 + next(calls) / 20))
    assert "differs from the CPU in features of lstm:" in one_message(
        cli("gpu-check", "--device", "cpu", "--minutes", 5)
    )


@pytest.mark.parametrize(
    ("method", "weight", "factor", "message"),
    [
        ("doa_net", "fault_reader.marker.0.weight", 1.1, "differs from the CPU in gradients of doa_net"),
        ("lstm", "head.bias", torch.nan, "gradients of lstm are not finite"),
    ],
)
def test_gpu_check_fails_on_one_spoilt_gradient(cli, monkeypatch, method, weight, factor, message):
    def fit(model, data, device, callback):
        if getattr(callback, "_leader", None):
            model.get_parameter(weight).register_hook(lambda gradient: factor * gradient)
        original(model, data, device, callback)

    original = gpu_check._fit
    monkeypatch.setattr(gpu_check, "_fit", fit)
    monkeypatch.setattr(gpu_check, "METHODS", [method])
    monkeypatch.setattr(gpu_check, "_STEPS", 2)
    assert message in one_message(cli("gpu-check", "--device", "cpu", "--minutes", 5))


def test_only_a_copy_to_cuda_does_not_wait_and_a_macs_generator_is_put_back(monkeypatch):
    copies, states = [], []
    sent(SimpleNamespace(to=lambda device, **options: copies.append(options)), torch.device("mps"))
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda device: "before")
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state, device: states.append(state))
    with forked_generators(torch.device("mps")):
        pass
    assert (copies, states) == ([{}], ["before"])


def test_for_a_mac_faults_are_drawn_on_the_cpu(simulated):
    data = EegDataModule.from_recordings(simulated, overrides=["faults=broad", "loader.batch_size=4"])
    assert next(data.batch_drawer(False)(np.random.default_rng(0), 1, torch.device("mps"))).features.is_cpu


def test_a_fit_leaves_sigterm_to_a_cluster_that_has_taken_it(simulated, monkeypatch):
    """submitit ignores it, and requeues the task at the signal that follows."""
    received = []
    monkeypatch.setattr(Lstm, "on_train_epoch_end", lambda _: signal.raise_signal(signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, lambda *_: received.append(1))
    try:
        train([*BRIEF, "model=lstm", "cv=none"], simulated)
    except KeyboardInterrupt:
        pytest.fail("Lightning ended the fit")
    finally:
        signal.signal(signal.SIGTERM, before)
    assert len(received) == 3
