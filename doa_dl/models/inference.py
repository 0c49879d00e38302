"""From a recording's features to its index: the one way that `predict`, scoring and a Trainer share."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from doa_dl.features.pipeline import FeatureSeries
from doa_dl.preprocess.quality import STATUSES, with_declined

State = tuple[Tensor, ...]
_CHUNK_ROWS, _CHUNK_VALUES = 4096, 2**19


class Network(Protocol):
    """What is read of an `IndexModel`."""

    label_mean: Tensor

    @property
    def reported(self) -> tuple[str, ...]: ...

    def report(self, outputs: Tensor) -> tuple[Tensor, Tensor | None]: ...

    def __call__(self, features: Tensor, state: State | None = None) -> tuple[Tensor, State]: ...


def run_through(network: Network, features: Tensor) -> Tensor:
    """The outputs of a whole sequence `(batch, rows, columns)`, a part at a time so that memory stays bounded."""
    state, parts = None, []
    for chunk in features.split(min(_CHUNK_ROWS, max(1, _CHUNK_VALUES // features.shape[-1])), dim=1):
        outputs, state = network(chunk.to(network.label_mean), state)
        parts.append(outputs)
    return torch.cat(parts, dim=1)


@torch.no_grad()
def index_table(
    network: Network, series: FeatureSeries, reset_after_s: float, limits: tuple[float, float]
) -> dict[str, np.ndarray]:
    """The columns of `predict`. An unusable window is blank, and leaves the network's state as it was."""
    outputs, declined = np.full((len(series.time_s), len(network.reported)), np.nan), np.zeros(len(series.time_s))
    for rows in series.stretches(reset_after_s):
        values, verdicts = network.report(run_through(network, torch.from_numpy(series.values[rows])[None])[0])
        outputs[rows], declined[rows] = (
            values.float().cpu().numpy(),
            0 if verdicts is None else verdicts.float().cpu().numpy(),
        )
    status = with_declined(series.status, declined)
    outputs[status != 0] = np.nan
    index, *others = outputs.clip(*limits).round(4).T
    named = dict(zip(network.reported[1:], others, strict=True))
    return {
        "time_s": series.time_s,
        "index": index,
        "quality": series.quality,
        **named,
        "status": np.array(STATUSES)[status],
    }
