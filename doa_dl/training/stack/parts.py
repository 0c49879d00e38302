"""A stack's step on the CPU, some members at a time: their values then fit the cache, and the cores share the work."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

_MOST_MEMBERS = 9  # in a part. Each part also costs a millisecond or two of Python, so they are no smaller than needed


class Parts:
    """Shares the members among so many `threads`."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        # A new thread takes on torch's limit on threads when it first asks for it.
        self._pool = ThreadPoolExecutor(threads, initializer=torch.get_num_threads)

    def losses(self, losses_of: Callable[..., Tensor], weights: Iterable[Tensor], at_once: bool) -> Tensor:
        """Call `losses_of(part, *weights of that part)` for all members. Each part's backward pass follows at once.

        Unless the parts may run `at_once`, they run in turn, and are cut alike on any machine.
        """
        weights = list(weights)
        members = len(weights[0])
        threads = self._threads if at_once else 1
        count = min(members, threads * math.ceil(members / _MOST_MEMBERS / threads))
        edges = [members * number // count for number in range(count + 1)]
        parts = [slice(first, stop) for first, stop in pairwise(edges)]
        return _InParts.apply(losses_of, parts, self._pool.map if at_once else map, *weights)

    def close(self) -> None:
        self._pool.shutdown()


class _InParts(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, losses_of: Any, parts: list[slice], mapper: Any, *weights: Tensor) -> Tensor:
        trained = [place for place, weight in enumerate(weights) if weight.requires_grad]

        def step(part: slice) -> tuple[Tensor, ...]:
            own = [weight.detach()[part].requires_grad_(weight.requires_grad) for weight in weights]
            with torch.enable_grad():
                losses = losses_of(part, *own)
                gradients = torch.autograd.grad(losses.sum(), [own[place] for place in trained], allow_unused=True)
            return losses.detach(), *gradients

        losses, *gradients = zip(*mapper(step, parts), strict=True)
        context.gradients = [None] * len(weights)
        for place, of_parts in zip(trained, gradients, strict=True):
            if of_parts[0] is not None:
                context.gradients[place] = torch.cat(of_parts)
        return torch.cat(losses)

    @staticmethod
    def backward(context: Any, *d_losses: Tensor) -> tuple[Tensor | None, ...]:
        slope = d_losses[0]
        scaled = [
            None if gradient is None else gradient * slope.view(-1, *[1] * (gradient.ndim - 1))
            for gradient in context.gradients
        ]
        return None, None, None, *scaled
