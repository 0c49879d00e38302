"""Opening a model by any of its names, on the engine that suits what it is wanted for."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Literal, overload

from doa_dl.errors import prefix_errors, require
from doa_dl.inference.engine import OnnxEngine
from doa_dl.inference.streamed import ExportedModel
from doa_dl.locations import model_path

if TYPE_CHECKING:
    from doa_dl.inference.bulk import BulkModel
    from doa_dl.models.trained import TrainedModel

_MAX_ONNX_BYTES = 2**30


@overload
def open_model(name: str | Path, need: Literal["weights"]) -> "TrainedModel": ...
@overload
def open_model(name: str | Path, need: Literal["stream"]) -> ExportedModel: ...
@overload
def open_model(name: str | Path, need: Literal["speed"]) -> "TrainedModel | ExportedModel | BulkModel": ...
@overload
def open_model(name: str | Path) -> "TrainedModel | ExportedModel": ...
def open_model(name: str | Path, need: str | None = None) -> "TrainedModel | ExportedModel | BulkModel":
    """Open a model. Only a checkpoint imports torch, which takes seconds.

    Args:
        name: Any that `model_path` knows.
        need: `weights` for the checkpoint itself, `stream` for an engine that computes one step, or `speed` for the
            quickest `predict`. By default it is the checkpoint, where there is one and torch is installed.
    """
    if name == "pretrained" and need == "speed":
        from doa_dl.inference.bulk import BulkModel

        return BulkModel()

    has_torch = find_spec("torch") and find_spec("lightning")
    path = model_path(name, prefer_onnx=need == "stream" or not (has_torch or need == "weights"))
    if path.suffix.lower() == ".onnx":
        with prefix_errors(path):
            require(need != "weights", "is already exported; this needs a checkpoint or a run's folder")
            require(path.stat().st_size <= _MAX_ONNX_BYTES, "is over the limit of 1 GiB")
            return ExportedModel(OnnxEngine(path.read_bytes()))

    from doa_dl.inference.step import TorchEngine
    from doa_dl.models.trained import TrainedModel

    model = TrainedModel.load(path)
    if need != "stream":
        return model
    with prefix_errors(path):
        return ExportedModel(TorchEngine(model))


def load_model(model: str | Path) -> "TrainedModel | ExportedModel":
    """Open a trained model. No code of the file's choice is run, so load any plugin that it needs first.

    Args:
        model: A run's folder, a checkpoint, an `.onnx` file, `"pretrained"`, or a name in MLflow such as
            `"models:/NAME/1"`.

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
    return open_model(model)
