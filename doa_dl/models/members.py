"""Layers for an ensemble whose members run side by side, as batched products."""

from itertools import pairwise

import torch
from torch import Tensor, nn


class MemberLinear(nn.Module):
    """A linear layer for each member of the ensemble, as one batched product on `(members, ..., inputs)`."""

    def __init__(self, members: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(0.7 * torch.randn(members, inputs, outputs) / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, x: Tensor) -> Tensor:
        y = torch.baddbmm(self.bias, x.flatten(1, -2), self.weight)
        return y if x.ndim == 3 else y.unflatten(1, x.shape[1:-1])


class MemberLayers(nn.Sequential):
    """Runs its layers on `(members, rows, inputs)`. A rectifier that worked in place on a view would copy it back."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.flatten(1, -2)).unflatten(1, x.shape[1:-1])


def member_layers(members: int, *sizes: int, dropout: float = 0.0) -> MemberLayers:
    """Linear layers from each of `sizes` to the next, with rectifiers between them and dropout before the last."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        layers += [nn.ReLU(inplace=True), MemberLinear(members, inputs, outputs)]
    return MemberLayers(*layers[1:-1], nn.Dropout(dropout), layers[-1])
