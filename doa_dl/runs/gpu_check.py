"""The same work on a GPU and on the CPU, compared by its results and its time."""

import re
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from doa_dl.data.datamodule import EegDataModule
from doa_dl.errors import require
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.models.base import IndexModel
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.simulation.patient import simulate_patient
from doa_dl.settings.composition import compose
from doa_dl.training.devices import REMEDY, gpu_problem
from doa_dl.training.stack.fitting import make_stack

METHODS = ("sdae_lstm", "doa_net", "waveform_net")
_TOLERANCE = 0.01  # cuDNN multiplies with ten bits of mantissa by default
_STEPS = 5
_MEMBERS = 16


class Comparison(NamedTuple):
    work: str
    difference: float  # the RMS of the differences, over that of the values about their mean
    speed_ratio: float

    @property
    def agrees(self) -> bool:
        return self.difference <= _TOLERANCE


def usual_device() -> str:
    """The one that Lightning's `auto` would pick."""
    return "mps" if torch.backends.mps.is_available() else "cuda:0"


def check_device(device: str, minutes: float) -> list[Comparison]:
    """The features and the training step of each network, and the step of a stack."""
    require(re.fullmatch(r"cpu|mps|cuda(:\d+)?", device), f"--device must be one such as cuda:0 or mps, got {device}")
    require(device != "mps" or torch.backends.mps.is_available(), "torch finds no Apple GPU here")
    if device.startswith("cuda"):
        require(torch.cuda.device_count(), "torch finds no GPU here: `doa-dl doctor` says more")
        problem = gpu_problem([int(device.partition(":")[2] or 0)])
        require(not problem, f"{problem}. {REMEDY}")
    recording, rows = simulate_patient(0, minutes=minutes).recording, []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
        for method in METHODS:
            overrides = [f"experiment={method}", f"cache_dir={cache}"]
            data = EegDataModule.from_recordings({"simulated": recording}, overrides=overrides)
            pipeline = FeaturePipeline.of(data.recipe.method)
            if device != "mps":  # there, a run computes them on the CPU
                rows.append(_compare(f"features of {method}", partial(_features, pipeline, recording), device))
            model = IndexModel.from_settings(data.recipe.method)
            model.begin_fit(data)
            batch = next(iter(data.train_dataloader()))
            rows.append(_compare(f"steps of {method}", partial(_steps, model, batch.features), device))
            if method == "sdae_lstm":
                stack = make_stack(
                    replace(compose(overrides).fit, recipe=data.recipe), data.cases, [data.fold] * _MEMBERS
                )
                stack.stage_number = len(model.stages()) - 1
                rows.append(_compare(f"steps of a stack of {_MEMBERS}", partial(_stacked_steps, stack), device))
    return rows


def _compare(work: str, compute: Callable[[str], Tensor], device: str) -> Comparison:
    """The first call on each side compiles and loads. Results come back to the CPU, which waits for the GPU."""
    results, times_s = [], []
    for where in ("cpu", device):
        compute(where)
        started = time.perf_counter()
        results.append(compute(where).double().nan_to_num(nan=-1))
        times_s.append(time.perf_counter() - started)
    spread = results[0].std(0).clamp(min=1e-9)
    return Comparison(work, float(((results[1] - results[0]) / spread).square().mean().sqrt()), times_s[0] / times_s[1])


def _features(pipeline: FeaturePipeline, recording: Recording, device: str) -> Tensor:
    return torch.from_numpy(pipeline.extract(recording, device).values)


def _gradients(model: torch.nn.Module, loss: Callable[[], Tensor]) -> Tensor:
    for _ in range(_STEPS):
        model.zero_grad()
        loss().backward()
    return torch.cat([weight.grad.flatten() for weight in model.parameters() if weight.grad is not None]).cpu()


def _steps(model: IndexModel, features: Tensor, device: str) -> Tensor:
    """With no noise, since each device draws its own. cuDNN gives an LSTM's gradient only in training mode."""
    model.to(device).eval()
    for layer in model.modules():
        layer.training = isinstance(layer, torch.nn.LSTM)
    features = features.to(device)
    return _gradients(model, lambda: (model(features)[0][..., 0] / model.label_sd).square().mean())


def _stacked_steps(stack: Any, device: str) -> Tensor:
    batch = stack.to(device).table.draw((0, 0), True, 2**10)[0]
    return _gradients(stack, lambda: stack.training_step(batch, 0))
