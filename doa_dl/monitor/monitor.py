"""A model on a stream of EEG."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from doa_dl.inference.engine import Engine
from doa_dl.inference.opening import open_model
from doa_dl.inference.streamed import ChannelStreams
from doa_dl.recordings.amplifier import Amplifier


class Monitor(ChannelStreams):
    """Gives what `predict` gives, as the samples arrive, however they are cut into chunks.

    Args:
        model: An `.onnx` file, `"pretrained"`, a checkpoint or a run's folder.
        sfreq: The device's rate in Hz.
        amplifier: The device's: `ntuh`, `bis`, `flat`, `unknown` or its numbers. By default, the one that the file was
            exported for, if any.
        covariates: The patient's, such as `{"age": 54}`, for a model that reads any.
        channels: The name of each row that `push` gets. By default they are the model's own, in its order. A
            one-channel model that is given several reads the first that is usable, and each reading names it.

    Attributes:
        card: What the model is, and how it was trained.

    Example:
        >>> from doa_dl.monitor import Monitor
        >>> from doa_dl.recordings import simulate_patient
        >>> eeg_uv = simulate_patient(seed=0, minutes=1, sfreq=128).recording.eeg_uv
        >>> monitor = Monitor("pretrained", sfreq=128, amplifier="flat")
        >>> [(reading.time_s, reading.status) for reading in monitor.push(eeg_uv[: 3 * 128])]
        [(2.0, 'warm_up'), (3.0, 'warm_up')]
    """

    def __init__(
        self,
        model: str | Path | Engine,
        sfreq: float,
        amplifier: str | Amplifier | None = None,
        covariates: Mapping[str, Any] | None = None,
        channels: Sequence[str] | None = None,
    ) -> None:
        engine = open_model(model, "stream").engine if isinstance(model, str | Path) else model
        super().__init__(engine, sfreq, amplifier, covariates, channels)
