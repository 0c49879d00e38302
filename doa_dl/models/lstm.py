"""An LSTM on the features themselves: the ablation without autoencoders in Li et al. 2020."""

from typing import Any

import torch
from torch import Tensor, nn

from doa_dl.errors import require
from doa_dl.models.gradient import GradientModel
from doa_dl.models.inference import State
from doa_dl.models.noise import Noise


class Lstm(GradientModel):
    """An LSTM on the features themselves: the ablation without autoencoders in Li et al. 2020.

    Args:
        hidden_size: Its units (paper: 18).
        input_noise_sd: Added to the standardised features in training.
        code_size: The size of what `encode` gives, for a subclass that has an encoder.
        **shared: The arguments of `GradientModel`.

    Example:
        >>> from doa_dl.data import EegDataModule
        >>> from doa_dl.models import Lstm
        >>> from doa_dl.recordings import simulate_patient
        >>> data = EegDataModule.from_recordings({"p0": simulate_patient(seed=0, minutes=5).recording})
        >>> Lstm.for_data(data, hidden_size=32).lstm
        LSTM(46, 32, batch_first=True)
    """

    name = "lstm"

    def __init__(
        self,
        hidden_size: int = 18,  # paper: 18
        input_noise_sd: float = 0.0,
        code_size: int | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        require(input_noise_sd >= 0, f"model.input_noise_sd must not be negative, got {input_noise_sd}")
        self.input_noise_sd = input_noise_sd
        self.noise = Noise()
        self.lstm = nn.LSTM(code_size or self.input_size, hidden_size, batch_first=True)
        self.head = nn.Linear(hidden_size, 1)

    def encode(self, scaled: Tensor) -> Tensor:
        """What the LSTM reads of the `scaled` features: here, all of them as they are."""
        return scaled

    def initial_state(self, batch_size: int) -> State:
        return tuple(self.label_mean.new_zeros(1, batch_size, self.lstm.hidden_size) for _ in range(2))

    def estimate(self, scaled: Tensor, state: State) -> tuple[Tensor, State]:
        if self.training:
            scaled = scaled.add(self.noise(scaled), alpha=self.input_noise_sd)
        codes = self.encode(scaled).to(self.head.weight.dtype)
        with torch.autocast("cpu", enabled=False):  # torch has no 16-bit LSTM kernel for many CPUs, and fails on them
            hidden, state = self.lstm(codes, state)
        return self.head(hidden), state
