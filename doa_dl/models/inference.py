"""From a recording's features to its index: the one way that `predict`, scoring and a Trainer share."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from doa_dl.models.span import sliding_span
from doa_dl.preprocess.series import FeatureSeries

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
    read = sliding_span(network) or network
    state, parts = None, []
    for chunk in features.split(min(_CHUNK_ROWS, max(1, _CHUNK_VALUES // features.shape[-1])), dim=1):
        outputs, state = read(chunk.to(network.label_mean), state)
        parts.append(outputs)
    return torch.cat(parts, dim=1)


@torch.no_grad()
def index_table(
    network: Network, series: FeatureSeries, reset_after_s: float, limits: tuple[float, float]
) -> dict[str, np.ndarray]:
    """The columns of `predict`. An unusable window is blank, and leaves the network's state as it was."""

    def read(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        values, verdicts = network.report(run_through(network, torch.from_numpy(rows)[None])[0])
        return values.float().cpu().numpy(), 0 if verdicts is None else verdicts.float().cpu().numpy()

    return series.table(read, network.reported, reset_after_s, limits)
