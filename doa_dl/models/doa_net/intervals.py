"""90% intervals: learnt as quantiles, and then calibrated on errors that the network could not learn."""

import numpy as np
import torch
from scipy import optimize
from torch import Tensor, nn

_SIDE_LEVEL = 0.95
_LEAST_ERRORS = 30
_CLEAN_WEIGHT = 6.0  # most crops have faults, and most real EEG has none


def quantile_loss(reaches: Tensor, errors: Tensor) -> Tensor:
    """Least where `reaches` `(..., 2)`, down and up from the index, each leave out 5% of its `errors` `(..., 1)`."""
    beyond = torch.cat([errors, -errors], -1) - reaches
    return torch.maximum(_SIDE_LEVEL * beyond, (_SIDE_LEVEL - 1) * beyond).sum(-1, keepdim=True)


class Calibration(nn.Module):
    """A network's quantiles are too narrow for a new patient. This widens each by an offset and a factor."""

    line: Tensor
    usual_width: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("line", torch.full((2,), -1.0))
        self.register_buffer("usual_width", torch.zeros(()))

    def forward(self, reaches: Tensor) -> Tensor:
        """The calibrated reaches, which are NaN if there was nothing to calibrate on."""
        return torch.where(self.line[0] >= 0, self.line[0] + self.line[1] * reaches, torch.nan)

    def fit(self, reaches: Tensor, errors: Tensor, clean: Tensor) -> None:
        """From `(points, 2)` and `(points, 1)`. The usual width is the median of the points that are `clean`."""
        self.line.fill_(-1)
        if len(errors) < _LEAST_ERRORS or not (reaches + errors).isfinite().all():
            return

        weights = torch.where(clean, _CLEAN_WEIGHT, 1.0)[:, None]

        def loss(line: np.ndarray) -> float:
            return float((weights * quantile_loss(line[0] + line[1] * reaches, errors)).mean())

        best = optimize.minimize(loss, [0.1, 1.0], method="Nelder-Mead", bounds=[(0, None)] * 2)
        self.line.copy_(torch.from_numpy(best.x))
        self.usual_width.copy_(self(reaches[clean] if clean.any() else reaches).sum(-1).median())
