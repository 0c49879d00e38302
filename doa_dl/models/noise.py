"""The random numbers of training, as layers. So a stack of fits can hand them numbers that it has drawn before."""

import torch
from torch import Tensor, nn


class Noise(nn.Module):
    """Gives standard normal values in the shape of its input.

    Attributes:
        supply: Values that `draw` gave earlier, in a row. They are used up before any is drawn.
    """

    def __init__(self) -> None:
        super().__init__()
        self.supply: Tensor | None = None

    def draw(self, like: Tensor) -> Tensor:
        return torch.randn_like(like)

    def forward(self, like: Tensor) -> Tensor:
        if self.supply is None or self.supply.numel() < like.numel():
            return self.draw(like)
        values = self.supply[: like.numel()]
        self.supply = self.supply[like.numel() :]
        return values.view(like.shape)


class Mask(Noise):
    """Gives 0 for about this `share` of its input, and 1 for the rest."""

    def __init__(self, share: float) -> None:
        super().__init__()
        self.share = share

    def draw(self, like: Tensor) -> Tensor:
        return (torch.rand_like(like) >= self.share).to(like.dtype)
