"""How doa_net's networks look back: after each block of five rows in training, and after every row of a recording.

Series are `(members, time, batch, channels)`, so that an average over time is one matrix product. The channel in front
of an average is its weight, which is 0 before the first row.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from doa_dl.models.trends import LEAST_WEIGHT

BLOCK_S = 5


class Averages(nn.Module):
    """Weighted sums of the past. `weights` is `(averages, ages)`; the result has them on an axis before the last."""

    weights: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.register_buffer("weights", functional.pad(weights, (0, 1)), persistent=False)  # 0 for all out of reach
        self.ages = weights.shape[1]

    def forward(self, series: Tensor) -> Tensor:
        times = torch.arange(series.shape[1], dtype=torch.int32, device=series.device)
        ages = times[:, None] - times
        places = torch.where((ages >= 0) & (ages < self.ages), ages, self.ages)
        table = self.weights.index_select(1, places.flatten()).reshape(-1, len(times))
        return (table @ series.flatten(2)).reshape(len(series), -1, *series.shape[1:]).permute(0, 2, 3, 1, 4)


def box(span: float) -> Tensor:
    """The weights of a plain mean over the last `span` steps, as `Averages` takes them."""
    return (span - torch.arange(int(span) + 1)).clamp(0, 1)[None] / span


def block_means(rows: Tensor) -> Tensor:
    """Over each `BLOCK_S` rows of `(..., time, batch, channels)`."""
    return rows.unflatten(-3, (-1, BLOCK_S)).sum(-3) / BLOCK_S  # the gradient of `mean` divides every row


class Blocks:
    """Crops that start from nothing, with a step for each block. That is a fifth of the work of `EachRow`."""

    def means(self, rows: Tensor) -> Tensor:
        """Of the block that ends at each step."""
        return block_means(rows)

    def newest(self, rows: Tensor) -> Tensor:
        """The last row of the block that ends at each step."""
        return rows[:, BLOCK_S - 1 :: BLOCK_S]

    def highest(self, series: Tensor, blocks: int) -> Tensor:
        """The greatest value of the last so many `blocks`, and 0 if that is greater."""
        reach = min(blocks, series.shape[1])
        return functional.pad(series, (0, 0, 0, 0, reach, 0)).unfold(1, reach, 1)[:, 1:].amax(-1).clamp(min=0)

    def sums(self, averages: Averages, series: Tensor, rows_apart: int) -> Tensor:
        return averages(series)

    def average(self, averages: Averages, series: Tensor, rows_apart: int = BLOCK_S) -> tuple[Tensor, Tensor]:
        """From each step's weight and its values times that, to each average's weight and means."""
        sums = self.sums(averages, series, rows_apart)
        return sums[..., :1], sums[..., 1:] / (sums[..., :1] + LEAST_WEIGHT)


class EachRow(Blocks):
    """Every row ends a block. What earlier rows gave is kept in the `state`, so that none is computed twice.

    With no `memory`, the rows are the first. Each part of it is `(batch, members, time, channels)`.
    """

    def __init__(self, memory: Sequence[Tensor] | None) -> None:
        self._memory, self.state = memory, list[Tensor]()

    def _windows(self, series: Tensor, count: int, rows_apart: int) -> Tensor:
        """`(members, time, batch, count, channels)`: each row, and those before it, the oldest first."""
        reach, series = (count - 1) * rows_apart, series.permute(2, 0, 1, 3)
        if self._memory is None:
            joined = functional.pad(series, (0, 0, reach, 0))
        else:
            joined = torch.cat([self._memory[len(self.state)], series], dim=2)
        self.state.append(joined[:, :, series.shape[2] :])
        starts, places = (torch.arange(size, device=series.device) for size in (series.shape[2], count))
        windows = joined.index_select(2, (starts[:, None] + rows_apart * places).flatten())
        return windows.unflatten(2, (-1, count)).permute(1, 2, 0, 3, 4)

    def means(self, rows: Tensor) -> Tensor:
        return self._windows(rows, BLOCK_S, 1).mean(-2)

    def newest(self, rows: Tensor) -> Tensor:
        return rows

    def highest(self, series: Tensor, blocks: int) -> Tensor:
        return self._windows(series, blocks, BLOCK_S).amax(-2)

    def sums(self, averages: Averages, series: Tensor, rows_apart: int) -> Tensor:
        return averages.weights[:, :-1].flip(1) @ self._windows(series, averages.ages, rows_apart)
