"""The same work on a GPU and on the CPU, compared by its results and its time.

Training is a brief, real fit through all of a model's stages. Both devices get the same random numbers. Each step on
the GPU starts from the CPU's weights, crops and gradients, so that a difference shows where it arises, and cannot grow.
"""

import math
import re
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning import Callback, Trainer
from torch import Tensor
from torch.overrides import TorchFunctionMode

from doa_dl.data.datamodule import EegDataModule
from doa_dl.errors import require
from doa_dl.features.pipeline import FeaturePipeline
from doa_dl.models.base import IndexModel
from doa_dl.models.run_stages import FinishFit
from doa_dl.recordings.recording import Recording
from doa_dl.recordings.simulation.patient import simulate_patient
from doa_dl.training.devices import REMEDY, gpu_problem
from doa_dl.training.stack.data import StackData
from doa_dl.training.stack.module import Stack
from doa_dl.training.trainer import lightning_at_work, make_trainer

METHODS = ("sdae_lstm", "doa_net", "waveform_net")
_TOLERANCE = 0.01  # cuDNN multiplies with ten bits of mantissa by default
_STEPS = 10  # which give each of SDAE-LSTM's stages one or more
_CROPS, _MEMBERS = 8, 16
_FEATURE_QUANTILE = 0.9  # a fault's sharp edge may fall on another sample, which changes a few windows outright
_LEAST_SIZE = 0.05  # of a step's typical tensor. A smaller one is mostly rounding, and is held against this
Record = dict[str, list[list[Tensor]]]  # by what was noted, the tensors of each step


class Comparison(NamedTuple):
    work: str
    difference: float  # relative to the size of the values; NaN if any is not finite, or if all are 0
    speed_ratio: float

    @property
    def agrees(self) -> bool:
        return self.difference <= _TOLERANCE


def usual_device() -> str:
    """The one that Lightning's `auto` would pick."""
    return "mps" if torch.backends.mps.is_available() else "cuda:0"


def check_device(device: str, minutes: float) -> list[Comparison]:
    """Compare the features of each network, its faults, gradients and optimiser, and those of a stack."""
    require(re.fullmatch(r"cpu|mps|cuda(:\d+)?", device), f"--device must be one such as cuda:0 or mps, got {device}")
    require(device != "mps" or torch.backends.mps.is_available(), "torch finds no Apple GPU here")
    if device.startswith("cuda"):
        require(torch.cuda.device_count(), "torch finds no GPU here: `doa-dl doctor` says more")
        problem = gpu_problem([int(device.partition(":")[2] or 0)])
        require(not problem, f"{problem}. {REMEDY}")
    recording, rows = simulate_patient(0, minutes=minutes).recording, []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
        for method in METHODS:
            brief = [f"loader.steps_per_epoch={_STEPS}", f"loader.batch_size={_CROPS}", f"cache_dir={cache}"]
            data = EegDataModule.from_recordings({"simulated": recording}, overrides=[f"experiment={method}", *brief])
            if device != "mps":  # there, a run computes them on the CPU
                rows.append(_compare_features(f"features of {method}", data, recording, device))
            rows += _compare_training(method, partial(_fit_alone, data), device, bool(data.faults))
            if method == "sdae_lstm":
                rows += _compare_training(f"a stack of {_MEMBERS}", partial(_fit_stack, data), device, False)
    return rows


def _compare_features(work: str, data: EegDataModule, recording: Recording, device: str) -> Comparison:
    pipeline, results, times_s = FeaturePipeline.of(data.recipe.method), [], []
    for where in ("cpu", device):
        _features(pipeline, recording, where)  # the first call compiles and loads
        started = time.perf_counter()
        results.append(_features(pipeline, recording, where).double())
        times_s.append(time.perf_counter() - started)
    expected, found = results
    return Comparison(work, float(_in_spreads(expected, found).square().mean().sqrt()), times_s[0] / times_s[1])


def _features(pipeline: FeaturePipeline, recording: Recording, device: str) -> Tensor:
    """Of the usable windows, which their samples alone decide."""
    series = pipeline.extract(recording, device)
    return torch.from_numpy(series.values[series.status == 0])


def _in_spreads(expected: Tensor, found: Tensor) -> Tensor:
    """The differences of `(rows, columns)`, in each column's SD."""
    return (found - expected).abs() / expected.std(0).clamp(min=1e-6)


def _compare_training(name: str, fit: Callable[..., None], device: str, has_faults: bool) -> list[Comparison]:
    on_cpu = _Recorder()
    on_device = _Recorder(on_cpu.record)
    for where, recorder in (("cpu", on_cpu), (device, on_device)):
        with _HostNumbers():
            fit(where, recorder, is_compared=True)
    clocks = _Clock(), _Clock()
    for where, clock in zip(("cpu", device), clocks, strict=True):
        fit(where, clock, is_compared=False)
    speed_ratio = clocks[0].elapsed_s / clocks[1].elapsed_s

    differences = {}
    if has_faults:
        expected, found = (torch.cat([step[0] for step in one.record["crops"]]) for one in (on_cpu, on_device))
        spreads = _in_spreads(expected.flatten(0, 1), found.flatten(0, 1))
        differences["faults"] = float(spreads.mean(1).quantile(_FEATURE_QUANTILE))
    for what in ("gradients", "optimiser"):
        steps = zip(on_cpu.record[what], on_device.record[what], strict=True)
        differences[what] = float(torch.tensor([_worst_difference(*step) for step in steps]).max())
    return [Comparison(f"{what} of {name}", difference, speed_ratio) for what, difference in differences.items()]


def _worst_difference(expected: Sequence[Tensor], found: Sequence[Tensor]) -> float:
    """Compare a step's tensors one by one, so that a large one cannot hide a small one that is wrong."""
    if len(expected) != len(found):
        return math.nan
    sizes = torch.stack([tensor.square().mean().sqrt() for tensor in expected])
    errors = torch.stack([(one - other).square().mean().sqrt() for one, other in zip(expected, found, strict=True)])
    return float((errors / sizes.maximum(_LEAST_SIZE * sizes.mean())).max())


def _fit_alone(data: EegDataModule, device: str, callback: Callback, is_compared: bool) -> None:
    torch.manual_seed(0)
    _fit(IndexModel.from_settings(data.recipe.method), data, device, callback)


def _fit_stack(data: EegDataModule, device: str, callback: Callback, is_compared: bool) -> None:
    stack = Stack(partial(IndexModel.from_settings, data.recipe.method), tabled_noise=not is_compared)
    _fit(stack, StackData(data.cases, [data.fold] * _MEMBERS, data.recipe), device, callback)


def _fit(model: Any, data: Any, device: str, callback: Callback) -> None:
    kind, _, card = device.partition(":")
    settings = {"accelerator": kind, "devices": [int(card or 0)] if kind == "cuda" else 1, "gradient_clip_val": 1.0}
    with lightning_at_work():
        make_trainer(settings, [callback, FinishFit(warns=False)], max_epochs=1).fit(model, datamodule=data)


class _Recorder(Callback):
    """Notes each step's crops, gradients and change of the weights. Then it puts any `leader`'s in their place."""

    def __init__(self, leader: Record | None = None) -> None:
        self.record: Record = defaultdict(list)
        self._leader = leader

    def _note(self, what: str, tensors: Sequence[Tensor]) -> None:
        self.record[what].append([tensor.detach().cpu().clone() for tensor in tensors])
        if self._leader is not None:
            for tensor, leaders in zip(tensors, self._leader[what][len(self.record[what]) - 1], strict=False):
                if tensor.shape == leaders.shape:
                    tensor.data.copy_(leaders)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if isinstance(batch, tuple):  # a stack cuts its crops later, and adds no faults here
            self._note("crops", [part for part in batch if isinstance(part, Tensor)])
        self._note("weights", list(pl_module.parameters()))

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Any, optimizer: Any) -> None:
        self._trained = [weight for group in optimizer.param_groups for weight in group["params"]]
        self._before = [weight.detach().clone() for weight in self._trained]
        self._note("gradients", [weight.grad for weight in self._trained if weight.grad is not None])

    def on_train_batch_end(self, *_: Any) -> None:
        changes = [weight.detach() - before for weight, before in zip(self._trained, self._before, strict=True)]
        self.record["optimiser"].append([change.cpu() for change in changes])


class _Clock(Callback):
    """Times an epoch's steps. Reading a weight waits for the device."""

    def on_train_epoch_start(self, *_: Any) -> None:
        self._started = time.perf_counter()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        float(next(pl_module.parameters()).detach().sum())
        self.elapsed_s = time.perf_counter() - self._started


class _HostNumbers(TorchFunctionMode):
    """Draws every random number on the CPU, and sends it to the device that asked. Each has a generator of its own."""

    def __init__(self) -> None:
        super().__init__()
        self._generators: dict[torch.Generator, torch.Generator] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if func in (torch.rand_like, torch.randn_like):
            draw = torch.rand if func is torch.rand_like else torch.randn
            return draw(args[0].shape, dtype=args[0].dtype).to(args[0].device)
        if func not in (torch.rand, torch.randn):
            return func(*args, **kwargs)
        device = kwargs.pop("device", None) or "cpu"
        if (generator := kwargs.get("generator")) is not None and generator.device.type != "cpu":
            on_host = torch.Generator().manual_seed(generator.initial_seed())
            kwargs["generator"] = self._generators.setdefault(generator, on_host)
        return func(*args, **kwargs).to(device)
