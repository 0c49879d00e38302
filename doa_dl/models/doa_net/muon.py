"""Muon (Jordan et al. 2024) for the matrices of an ensemble. Torch's own takes single matrices, in bfloat16."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_NEWTON_SCHULZ, _ITERATIONS = (3.4445, -4.775, 2.0315), 5
_ADAM_RMS = 0.2  # of a typical step, so that one learning rate serves both kinds of weight
_LEAST_SIDE = 9  # a layer of outputs has too few directions to even out


def orthogonalised(matrices: Tensor) -> Tensor:
    """`(count, rows, columns)` with each singular value brought near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    x, (first, third, fifth) = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7), _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=third, alpha=fifth), x, beta=first)
    return x


class Muon(torch.optim.AdamW):
    """AdamW, except that a weight `(members, inputs, outputs)` steps along its orthogonalised momentum.

    Rare faults then move it as much as common ones do, and doa_net learns in about half the steps.
    """

    def __init__(
        self, params: Any, lr: float = 1e-3, weight_decay: float = 0.01, stacked: bool = False, **options: Any
    ) -> None:
        """`stacked` weights have one more axis in front, with a fit for each of its places."""
        super().__init__(params, lr, weight_decay=weight_decay, **options)
        self._axes = 3 + stacked

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        matrices = [
            (group, weight, weight.grad)
            for group in self.param_groups
            for weight in group["params"]
            if weight.grad is not None and weight.ndim == self._axes and min(weight.shape[-2:]) >= _LEAST_SIDE
        ]
        for _, weight, _ in matrices:
            weight.grad = None
        super().step()
        for group, weight, gradient in matrices:
            state = self.state[weight]
            if not state:  # AdamW expects a step in every state that it loads
                state |= {"step": torch.zeros(()), "momentum": torch.zeros_like(weight)}
            ahead = gradient.lerp(state["momentum"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
            direction = orthogonalised(ahead.flatten(0, -3)).reshape(weight.shape)
            weight.mul_(1 - group["lr"] * group["weight_decay"])
            weight.sub_(direction, alpha=group["lr"] * _ADAM_RMS * max(weight.shape[-2:]) ** 0.5)
            weight.grad = gradient
        return loss
