"""Opening a model for a stream: an ONNX file, or a checkpoint."""

from pathlib import Path
from typing import TYPE_CHECKING

from doa_dl.errors import prefix_errors, require
from doa_dl.export.engine import Engine, OnnxEngine
from doa_dl.locations import model_path
from doa_dl.monitor.stream import Stream, columns_of
from doa_dl.recordings.amplifier import Amplifier
from doa_dl.recordings.recording import Recording
from doa_dl.settings.method import Method

if TYPE_CHECKING:
    import pandas as pd

_MAX_BYTES = 2**30


def open_engine(model: str | Path) -> Engine:
    """Only a checkpoint imports torch."""
    path = model_path(model, prefer_onnx=True)
    with prefix_errors(path):
        if path.suffix.lower() == ".onnx":
            require(path.stat().st_size <= _MAX_BYTES, "is over the limit of 1 GiB")
            return OnnxEngine(path.read_bytes())
        from doa_dl.export.step import TorchEngine
        from doa_dl.models.trained import TrainedModel

        return TorchEngine(TrainedModel.load(path))


class Monitor(Stream):
    """Gives what `predict` gives, as the samples arrive, however they are cut into chunks.

    Args:
        model: An `.onnx` file, `"pretrained"`, a checkpoint or a run's folder.
        sfreq: The device's rate in Hz.
        amplifier: The device's: `ntuh`, `bis`, `flat`, `unknown` or its numbers. By default, the one that the file was
            exported for, if any.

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

    def __init__(self, model: str | Path | Engine, sfreq: float, amplifier: str | Amplifier | None = None) -> None:
        super().__init__(open_engine(model) if isinstance(model, str | Path) else model, sfreq, amplifier)


class ExportedModel:
    """An `.onnx` file with the `predict` of a checkpoint."""

    def __init__(self, path: Path) -> None:
        self.engine = open_engine(path)
        self.card, self.method = self.engine.card["training"], Method.of(self.engine.card["settings"])

    def predict(self, recording: Recording, amplifier: str | None = None) -> "pd.DataFrame":
        """`amplifier="unknown"` overrules the one that the file was exported for."""
        import pandas as pd

        card = self.engine.card
        with prefix_errors(recording.source):
            readings = Monitor(self.engine, recording.sfreq, amplifier or recording.amplifier).push(recording.eeg_uv)
            require(
                readings,
                f"lasts {recording.duration_s:.4g} s, which is shorter than one window of {card['window_s']} s",
            )
        return pd.DataFrame([vars(reading) for reading in readings])[columns_of(card)]
