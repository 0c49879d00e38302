"""Networks that read the filtered EEG itself."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from doa_dl.data.datamodule import EegDataModule
from doa_dl.errors import require
from doa_dl.features.waveform import sample_columns
from doa_dl.models.gradient import GradientModel
from doa_dl.models.inference import State
from doa_dl.preprocess.outputs import ON_THE_LABEL, own_outputs

_SCALING_WINDOWS = 5000
_LIMIT_SDS = 20.0
_SHARE_SPEED = 4.0  # so that a short fit can turn from a channel altogether


class _Mixer(nn.Module):
    """Weighs the channels' standardised outputs, and adjusts them for the covariates. It starts as their plain mean."""

    def __init__(self, channels: int, covariates: int) -> None:
        super().__init__()
        self.shares = nn.Parameter(torch.zeros(channels, 1, 1))
        self.effects = nn.Parameter(torch.zeros(covariates, 2)) if covariates else None

    def forward(self, outputs: Tensor, covariates: Tensor) -> Tensor:
        """From `(batch, channels, rows, outputs)` and `(batch, rows, covariates)` to `(batch, rows, outputs)`."""
        mean = ((_SHARE_SPEED * self.shares).softmax(0) * outputs).sum(1)
        if self.effects is None:
            return mean
        offset, log_gain = (covariates @ self.effects).split(1, -1)
        return mean * log_gain.exp() + offset


class WaveformModel(GradientModel):
    """Base of a network on the waveform. It needs `features=waveform`, or any extractor `waveform` by itself.

    `estimate` gets `(batch, rows, samples)`: each row is a window of `features.window_s` at `preprocess.sfreq`, and
    rows are `features.step_s` apart. All samples share one scale, the median SD of a training window, and are kept
    within 20 times that. Training reads its crops from the cache on disk, beyond the first 64 MB.

    A subclass is written for one channel. Given several, the same network reads each, and the index is a learnt
    weighted mean of theirs. Covariates give that index a learnt offset and gain. An output of its own is the plain
    mean over the channels.

    Args:
        **shared: The arguments of `GradientModel`.

    Attributes:
        input_size: The samples in a window.

    Example:
        >>> import torch
        >>> from doa_dl.data import EegDataModule
        >>> from doa_dl.models import WaveformModel
        >>> from doa_dl.recordings import simulate_patient
        >>> class Loudness(WaveformModel):
        ...     name = "loudness"
        ...     def __init__(self, **shared):
        ...         super().__init__(**shared)
        ...         self.head = torch.nn.Linear(1, 1)
        ...     def estimate(self, scaled, state):
        ...         return self.head(scaled.std(-1, keepdim=True)), state
        >>> recordings = {"p0": simulate_patient(seed=0, minutes=5).recording}
        >>> data = EegDataModule.from_recordings(recordings, overrides=["features=waveform"])
        >>> Loudness.for_data(data)(torch.randn(4, 30, 200))[0].shape
        torch.Size([4, 30, 1])
    """

    def __init__(self, **shared: Any) -> None:
        super().__init__(**shared)
        columns = self.columns
        self.input_size = len(columns.features)
        require(
            columns.features == sample_columns(self.input_size)
            and self.select_best is None
            and self.candidates == list(range(len(columns.covariates) + columns.channel_count * self.input_size)),
            f"model={self.name} reads every sample of features=waveform, and no other column",
        )
        is_plain = len(columns) == self.input_size
        self.output_mixer = None if is_plain else _Mixer(columns.channel_count, len(columns.covariates))

    def prepare(self, data: EegDataModule) -> None:
        scaled, first = self.scaled_for is not None, len(self.columns.covariates)
        super().prepare(data)
        if not scaled:
            windows = data.training_rows(_SCALING_WINDOWS)[0][:, first:].reshape(-1, self.input_size)
            self.feature_mean[first:] = 0
            self.feature_sd[first:] = max(1e-6, float(np.median(windows.std(axis=1))))

    def scale(self, features: Tensor) -> Tensor:
        """The samples in `features`, from µV to the one scale that all share."""
        return (features / self.feature_sd[-1]).clamp(-_LIMIT_SDS, _LIMIT_SDS)

    def amplified(self, features: Tensor, gain: Tensor) -> Tensor:
        """`features` with their samples times `gain`, and their covariates as they are."""
        first = len(self.columns.covariates)
        return torch.cat([features[..., :first], features[..., first:] * gain], -1) if first else features * gain

    def first_state(self, batch_size: int) -> State:
        return self.initial_state(batch_size * self.columns.channel_count)

    def forward(self, features: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        if self.output_mixer is None:
            return super().forward(features, state)
        first, count = len(self.columns.covariates), self.columns.channel_count
        windows = features[..., first:].unflatten(-1, (count, -1)).transpose(1, 2).flatten(0, 1)
        outputs, state = super().forward(windows, state)
        outputs = outputs.unflatten(0, (-1, count))
        covariates = (features[..., :first] - self.feature_mean[:first]) / self.feature_sd[:first]
        mixed = (
            self.output_mixer((outputs - self.label_mean) / self.label_sd, covariates) * self.label_sd + self.label_mean
        )
        parts, own = [], dict(zip(self.outputs, own_outputs(self.outputs), strict=True))
        for place, name in enumerate((*self.outputs, *["declined"] * self.can_decline)):
            if name in ON_THE_LABEL:
                parts.append(mixed[..., place])
            elif own.get(name):
                parts.append(outputs[..., place].mean(1))
            else:  # a suppression ratio, or a refusal, is that of the worst channel
                parts.append(outputs[..., place].amax(1))
        return torch.stack(parts, -1), state

    def added_parameters(self) -> list[nn.Parameter]:
        return [*super().added_parameters(), *(self.output_mixer.parameters() if self.output_mixer else ())]
