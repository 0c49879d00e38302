"""A stack's step on the CPU, a few members at a time: their values then fit the cache, and the cores share the work."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MEMBERS = 3  # in a part. Not set by the number of cores, so that the rounding is not either


def in_parts(losses_of: Callable[..., Tensor], weights: Iterable[Tensor], mapper: Callable[..., Any]) -> Tensor:
    """`losses_of(part, *weights of that part)` for all members. `mapper`, as `map`, runs each, backwards too."""
    return _InParts.apply(losses_of, mapper, *weights)


class _InParts(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, losses_of: Callable[..., Tensor], mapper: Callable[..., Any], *weights: Tensor) -> Tensor:
        trained = [place for place, needed in enumerate(context.needs_input_grad[2:]) if needed]

        def step(first: int) -> tuple[Tensor, ...]:
            part = slice(first, first + _MEMBERS)
            own = [weight.detach()[part].requires_grad_(place in trained) for place, weight in enumerate(weights)]
            with torch.enable_grad():
                losses = losses_of(part, *own)
                gradients = torch.autograd.grad(losses.sum(), [own[place] for place in trained], allow_unused=True)
            return losses.detach(), *gradients

        parts = zip(*mapper(step, range(0, len(weights[0]), _MEMBERS)), strict=True)
        losses, *gradients = (None if same[0] is None else torch.cat(same) for same in parts)
        context.gradients = dict(zip(trained, gradients, strict=True))
        assert losses is not None
        return losses

    @staticmethod
    def backward(context: Any, *d_losses: Tensor) -> tuple[Tensor | None, ...]:
        gradients = (context.gradients.get(place) for place in range(len(context.needs_input_grad) - 2))
        slope = d_losses[0]
        return None, None, *(own if own is None else own * slope.view(-1, *[1] * (own.ndim - 1)) for own in gradients)
