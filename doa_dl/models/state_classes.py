"""The probabilities of the four states, for any network that gives an index on the scale of BIS."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from doa_dl.metrics.states import STATES, UPPER_EDGES

_EDGES = [edge + 0.5 for edge in UPPER_EDGES]  # BIS is rounded to find its state
_FIRST_WIDTH, _SHIFT_STEP = 4.0, 10.0  # in points of BIS


class StateClasses(nn.Module):
    """An ordinal head (continuation ratios): given that the patient is past one edge, the chance of the next.

    The states lie in order, so one number places a patient among them. Each edge learns its place and its width.
    """

    edges: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.shifts, self.log_widths = (nn.Parameter(torch.zeros(len(_EDGES))) for _ in range(2))
        self.register_buffer("edges", torch.tensor(_EDGES), persistent=False)

    def _logits(self, index: Tensor) -> Tensor:
        return (index - self.edges - _SHIFT_STEP * self.shifts) / (_FIRST_WIDTH * self.log_widths.exp())

    def forward(self, index: Tensor) -> Tensor:
        """From `(..., 1)` in points of BIS to the probabilities `(..., states)`."""
        past, left = self._logits(index).sigmoid().split(1, -1), [torch.ones_like(index)]
        for chance in past:  # ONNX has no cumulative product
            left.append(left[-1] * chance)
        reached = torch.cat(left, -1)
        return reached - functional.pad(reached[..., 1:], (0, 1))

    def cross_entropy(self, index: Tensor, target: Tensor) -> Tensor:
        """Of the state of `target`. All three are `(..., 1)`."""
        past = target >= self.edges
        asked = torch.arange(len(STATES) - 1, device=index.device) <= past.sum(-1, keepdim=True)
        logits = self._logits(index)
        return (asked * functional.softplus(torch.where(past, -logits, logits))).sum(-1, keepdim=True)
