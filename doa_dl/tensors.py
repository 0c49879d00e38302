"""What differs between the CPU, CUDA and Apple's GPUs: copies to them, and their random numbers."""

from contextlib import AbstractContextManager

import torch
from torch import Tensor


def sent(values: Tensor, device: torch.device) -> Tensor:
    """Copy host `values` to a device.

    For CUDA they are pinned first, so that the copy does not wait for the GPU. A copy to an Apple GPU must wait, since
    it may else read a temporary that has been freed.
    """
    if device.type == "cuda" and values.is_cpu:
        return values.pin_memory().to(device, non_blocking=True)
    return values.to(device)


def forked_generators(device: torch.device) -> AbstractContextManager[None]:
    """After the block, the generators of the CPU and of this device are as they were before it."""
    if device.type in ("cpu", "meta"):
        return torch.random.fork_rng(devices=[])
    return torch.random.fork_rng(devices=[device.index or 0], device_type=device.type)
