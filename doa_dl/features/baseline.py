"""A recording's baseline: how quiet its fast power has been in the last half hour, and its usual level.

Steady muscle and an amplifier's noise look alike. But a noise floor belongs to the recording, and muscle arrives.
Likewise a long suppression lies far under the usual level, and a low-voltage EEG does not.
"""

import torch
from torch import Tensor

from doa_dl.features.broadband import LEVEL
from doa_dl.features.columns import Columns

BASELINE_S = 1800
FLOOR_S = 20  # the floor is the least mean power over so long, which a monitor's check hardly lowers
_FAST_BAND = "power_30_4"  # it ends at the features' highest frequency


class BaselineColumns:
    """Finds what a baseline is taken of among the features. It is false if they have no `broadband_spectrum`."""

    def __init__(self, columns: Columns) -> None:
        fast_band = next((name for name in columns.features if name.startswith(_FAST_BAND)), _FAST_BAND)
        self._fast_places = columns.places(fast_band)
        self._level_places = columns.places(LEVEL)

    def __bool__(self) -> bool:
        return bool(self._fast_places and self._level_places)

    def levels_db(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fast power and the level of `(..., columns)`, each as `(..., 1)` and a mean over the channels."""
        level_db = _mean_of(features, self._level_places)
        return level_db + _mean_of(features, self._fast_places), level_db


def _mean_of(features: Tensor, places: list[int]) -> Tensor:
    return torch.cat([features[..., place : place + 1] for place in places], -1).mean(-1, keepdim=True)


def power_of(level_db: Tensor) -> Tensor:
    """Undo `decibels`. The clamp keeps a sum finite, whatever a fault does."""
    return 10 ** (level_db.clamp(-100, 100) / 10)
