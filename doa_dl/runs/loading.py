"""Opening a model, in either of its forms."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from doa_dl.errors import require
from doa_dl.locations import model_path
from doa_dl.monitor.opening import ExportedModel

if TYPE_CHECKING:
    from doa_dl.models.trained import TrainedModel


def load_model(model: str | Path) -> "TrainedModel | ExportedModel":
    """Open a trained model. No code of the file's choice is run, so load any plugin that it needs first.

    Args:
        model: A run's folder, a checkpoint, an `.onnx` file or `"pretrained"`.

    Returns:
        An object with `predict(recording)`, which gives the table that `doa-dl predict` writes, and `card`, which
        says what it was trained on.

    Raises:
        UserError: If the file is damaged, or needs a plugin that is not loaded. The message names it.

    Example:
        >>> from doa_dl.recordings import simulate_patient
        >>> from doa_dl.runs import load_model
        >>> table = load_model("pretrained").predict(simulate_patient(seed=0, minutes=1).recording)
        >>> list(table)
        ['time_s', 'index', 'quality', 'lower', 'upper', 'early_index', 'suppression_ratio', 'suppressed', 'status']
    """
    path = model_path(model, prefer_onnx=not all(map(find_spec, ("torch", "lightning"))))
    return ExportedModel(path) if path.suffix.lower() == ".onnx" else load_checkpoint(path)


def load_checkpoint(model: str | Path) -> "TrainedModel":
    path = model_path(model)
    require(path.suffix.lower() != ".onnx", f"{path}: is already exported; this needs a checkpoint or a run's folder")
    from doa_dl.models.trained import TrainedModel

    return TrainedModel.load(path)
