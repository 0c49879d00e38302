"""Which device a run really gets. Lightning only counts the GPUs, and would pick one that cannot start."""

import os
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch

from doa_dl.errors import first_line, require, warn
from doa_dl.settings.schema import Arguments
from doa_dl.settings.sections import Launcher
from doa_dl.training.trainer import make_trainer

REMEDY = (
    "A torch built for CUDA 13 needs driver 580 or newer, and a card of compute capability 7.5 or more. Update the "
    "driver, or install the CUDA 12.6 build (cu126) of torch and torchaudio from PyTorch's install page, which also "
    "runs on a V100 and with drivers from 525 on"
)


def gpu_problem(cards: Iterable[int]) -> str | None:
    """Why one of these cards cannot compute, if it cannot."""
    for card in cards:
        try:
            with warnings.catch_warnings(action="ignore"):
                torch.ones(1, device=f"cuda:{card}").add(1).item()  # an old card starts, and fails at its first kernel
        except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
            return f"GPU {card} does not start with torch {torch.__version__} ({first_line(error)})"
    return None


def _named_cards(devices: Any) -> list[int] | None:
    """The cards that `trainer.devices` names, as in [1] or "1,2". None if it only says how many."""
    if isinstance(devices, str) and "," in devices:
        devices = [int(card) if card.strip().isdigit() else card for card in devices.split(",") if card.strip()]
    return list(devices) if isinstance(devices, list | tuple) else None


def on_working_hardware(trainer: Arguments) -> Arguments:
    """The `trainer` settings. If its GPU cannot start, `auto` becomes the CPU, and `gpu` is refused."""
    # Lightning sets this. With it torch calls a GPU available that cannot start, and even a fit on the CPU tries it.
    os.environ.pop("PYTORCH_NVML_BASED_CUDA_CHECK", None)
    accelerator, count = trainer.get("accelerator", "auto"), torch.cuda.device_count()
    if accelerator not in ("auto", "gpu", "cuda") or not count:
        return trainer
    cards = _named_cards(trainer.get("devices")) or [0]
    require(
        all(card in range(count) for card in cards),
        f"trainer.devices names the GPUs {cards}, and this machine has {list(range(count))}",
    )
    if (problem := gpu_problem(cards)) is None:
        return trainer
    require(accelerator == "auto", f"{problem}. {REMEDY}. trainer.accelerator=cpu trains without it")
    warn(f"{problem}, so this run uses the CPU. {REMEDY}")
    on_cpu = {"accelerator": "cpu", "devices": 1}
    return {**trainer, **on_cpu} | ({"precision": "32-true"} if str(trainer.get("precision")).startswith("16") else {})


class Hardware(NamedTuple):
    ranks: int  # of each fit
    device: str  # for the features. They need float64, which Apple's GPUs lack
    backend: str  # through which the ranks talk
    gpus: list[str]  # the cards among which the jobs are shared out, if they are


def hardware_of(settings: Arguments, launcher: Launcher, is_network: bool) -> Hardware:
    """What the `trainer` and `launcher` settings come to."""
    require(settings.get("num_nodes", 1) == 1, "trainer.num_nodes must be 1: a fit runs on the devices of one machine")
    if launcher.is_local:
        trainer = make_trainer(settings)
        ranks, root = trainer.world_size, trainer.strategy.root_device
        device = str(root) if root.type == "cuda" else "cpu"
        has_nccl = root.type == "cuda" and torch.distributed.is_nccl_available()  # Windows has none
    else:  # the machine that submits need not have what the tasks will
        ranks, device, has_nccl = settings["devices"], "cpu", bool((launcher.resources or {}).get("gpus_per_node"))
        require(isinstance(ranks, int) and ranks >= 1, "on a cluster, trainer.devices must be a number of devices")
    ranks = ranks if is_network else 1
    is_shared_out = device != "cpu" and ranks == 1 and not _named_cards(settings.get("devices"))
    return Hardware(ranks, device, "nccl" if has_nccl else "gloo", visible_gpus() if is_shared_out else [])


def visible_gpus() -> list[str]:
    """The cards that this process sees, as $CUDA_VISIBLE_DEVICES would name them."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    count = torch.cuda.device_count()
    return listed.split(",")[:count] if listed else [str(number) for number in range(count)]
