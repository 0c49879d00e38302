"""doa_net's long memory: how the EEG stands against the recording's baseline, which `features.baseline` describes."""

import torch
from torch import Tensor, nn

from doa_dl.features.baseline import BASELINE_S, FLOOR_S, BaselineColumns, power_of
from doa_dl.features.spectrum import decibels
from doa_dl.models.doa_net.past import BLOCK_S, Averages, Blocks, box

_CEILING_DB = 200.0  # the floor is kept as its depth under this, so that an empty memory of zeros has none
_USUAL_FLOOR_DB, _STEP_DB = -15.0, 5.0


class Baseline(nn.Module):
    """It has no weights, and gives `SIZE` inputs at each step.

    They are the floor, the fast power above it, the level against the usual one, and how much past these rest on.
    """

    SIZE = 4

    def __init__(self, columns: BaselineColumns) -> None:
        super().__init__()
        self._columns = columns
        self.recent = Averages(box(FLOOR_S / BLOCK_S)[:, :-1])
        self.half_hour = Averages(torch.ones(1, BASELINE_S // BLOCK_S))

    def forward(self, features: Tensor, past: Blocks, earlier: Tensor) -> Tensor:
        """Read unscaled `features`, `(1, time, batch, columns)`. `earlier` is a `MarkedBatch`'s baseline, or zeros."""
        earlier_floor_db, earlier_level_db, earlier_s = earlier.split(1, -1)
        fast_db, level_db = self._columns.levels_db(features)
        blocks = past.means(torch.cat([torch.ones_like(level_db), power_of(fast_db), level_db, fast_db], -1))
        filled, power, level_db, fast_db = blocks.split(1, -1)

        share, power = past.sums(self.recent, torch.cat([filled, power], -1), BLOCK_S)[..., 0, :].split(1, -1)
        depth_db = past.highest((share > 0.99) * (_CEILING_DB - decibels(power)), BASELINE_S // BLOCK_S)
        depth_db = depth_db.maximum((earlier_s > 0) * (_CEILING_DB - earlier_floor_db))
        floor_db = torch.where(depth_db > 0, _CEILING_DB - depth_db, fast_db / filled)

        sums = BLOCK_S * past.sums(self.half_hour, torch.cat([filled, level_db], -1), BLOCK_S)[..., 0, :]
        seconds = sums[..., :1] + earlier_s
        usual_db = (sums[..., 1:] + earlier_s * earlier_level_db) / seconds

        differences_db = [floor_db - _USUAL_FLOOR_DB, fast_db / filled - floor_db, level_db / filled - usual_db]
        known = 2 * (seconds / BASELINE_S).clamp(max=1).sqrt() - 1
        return torch.cat([(torch.cat(differences_db, -1) / _STEP_DB).asinh(), known], -1)
