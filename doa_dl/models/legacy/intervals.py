"""90% intervals, calibrated on errors that the network could not learn."""

import numpy as np
import torch
from torch import Tensor, nn

LEVEL = 0.9
_MIN_ERRORS = 30
_LEAST_DOUBT_SD = 0.07


def doubt(indices: Tensor, movement: Tensor) -> Tensor:
    """How large an error to expect, up to a factor: more where members disagree, and while the index moves.

    The form is fixed. Fitted, it learns the quirks of a few patients and misleads on the next.
    """
    disagreement = (indices - indices.mean(-1, keepdim=True)).square().mean(-1).sqrt()
    return _LEAST_DOUBT_SD + disagreement + movement / 2


class ConformalWidth(nn.Module):
    """The factor by which `doubt` covers `LEVEL` of the errors."""

    factor: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("factor", torch.zeros(()))

    def forward(self, doubts: Tensor) -> Tensor:
        """The half-width, which is NaN if there was nothing to calibrate on."""
        return torch.where(self.factor > 0, self.factor * doubts, torch.nan)

    def calibrate(self, ratios: np.ndarray, patients: np.ndarray) -> None:
        """From |error| / doubt. Each patient weighs the same, or one long case would set the width."""
        self.factor.zero_()
        if len(ratios) >= _MIN_ERRORS and np.isfinite(ratios).all():
            weights = 1 / np.bincount(patients)[patients]
            self.factor.fill_(float(np.quantile(ratios, LEVEL, weights=weights, method="inverted_cdf")))
