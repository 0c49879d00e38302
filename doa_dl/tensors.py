"""Where torch would act otherwise on another device, or in another mode: copies, random numbers and attention."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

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


@contextmanager
def without_fast_attention() -> Iterator[None]:
    """In evaluation mode torch's attention takes a fast path, which gives other values with a mask of floats."""
    was_enabled = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_enabled)
